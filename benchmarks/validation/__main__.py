from benchmarks.tables import main
from benchmarks.validation import smsi, standard_model

main([*smsi.CASES, *standard_model.CASES], "validation.md")
