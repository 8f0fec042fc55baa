from benchmarks.tables import main
from benchmarks.validation import (
    bootstrap,
    diamond,
    motion,
    regions,
    rotinv,
    smsi,
    standard_model,
    tracts,
)

main(
    [
        *smsi.CASES,
        *standard_model.CASES,
        *rotinv.CASES,
        *diamond.CASES,
        *bootstrap.CASES,
        *motion.CASES,
        *regions.CASES,
        *tracts.CASES,
    ],
    "validation.md",
)
