from benchmarks.speed import estimators, preprocessing
from benchmarks.tables import main

main(
    [estimators.against_amico, estimators.against_others, preprocessing.denoising], "performance.md"
)
