from benchmarks.tables import main
from benchmarks.validation import smsi

main([*smsi.CASES], "validation.md")
