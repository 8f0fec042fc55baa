from benchmarks.tables import main
from benchmarks.validation import bootstrap, diamond, rotinv, smsi, standard_model

main(
    [*smsi.CASES, *standard_model.CASES, *rotinv.CASES, *diamond.CASES, *bootstrap.CASES],
    "validation.md",
)
