from benchmarks.speed import (
    estimators,
    group,
    nonlinear,
    preprocessing,
    registration,
    signal_models,
    template,
    tracking,
    whole_subject,
)
from benchmarks.tables import main

main(
    [
        estimators.against_amico,
        estimators.against_others,
        signal_models.named_estimators,
        nonlinear.against_scipy,
        preprocessing.denoising,
        preprocessing.unringing_and_motion,
        preprocessing.against_pyhysco,
        registration.against_syn,
        tracking.tracking,
        tracking.tracking_costs,
        *whole_subject.CASES,
        *group.CASES,
        *template.CASES,
    ],
    "performance.md",
)
