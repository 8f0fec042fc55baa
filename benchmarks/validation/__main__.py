from benchmarks.tables import main
from benchmarks.validation import rotinv, smsi, standard_model

main([*smsi.CASES, *standard_model.CASES, *rotinv.CASES], "validation.md")
