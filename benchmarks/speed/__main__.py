from benchmarks.speed import estimators, preprocessing
from benchmarks.tables import main

main([estimators.against_amico, preprocessing.denoising], "performance.md")
