"""The time and the memory of --study-template, on deformed copies of a real head at 2 mm."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.brains import deformed, fit_real_heads, read_brain, write_brain
from benchmarks.cohorts import write_columns
from benchmarks.memory import measured
from benchmarks.speed.whole_subject import APP
from benchmarks.tables import table
from benchmarks.timing import scratch

SUBJECTS = (10, 100)


def at_2_mm(head):
    zoom = np.linalg.norm(head.affine[:3, :3], axis=0) / 2
    fa, md, mask = (
        ndimage.zoom(image.astype(np.float32), zoom, order=1, mode="nearest", grid_mode=True)
        for image in (head.fa, head.md, head.mask)
    )
    affine, mask = head.affine @ np.diag([*1 / zoom, 1]), mask > 0.5
    return replace(head, fa=fa, md=md, mask=mask, lesion=mask & False, affine=affine, acquired_mm=2)


def write_study(folder, head, count):
    """Each subject has the five scalar maps of DTI."""
    rng, sources = np.random.default_rng(0), [f"sub-{index:03d}" for index in range(count)]
    for source in sources:
        copy = deformed(head, rng, size=rng.uniform(0.92, 1.08))[0]
        others = {f"dti_{name}": copy.md for name in ("ad", "rd", "nrmse")}
        write_brain(folder / "out", source, copy, **others)
    write_columns(folder / "bids/participants.tsv", participant_id=sources)


def study_template():
    with scratch() as folder:
        fit_real_heads(folder)
        head = at_2_mm(read_brain(folder / "out", "sub-sagittal"))
    columns = ["Subjects", "CPU seconds", "Minutes on two cores", "Peak memory, GB"]
    return table(columns, [timed_study(head, count) for count in SUBJECTS], 1)


def timed_study(head, count):
    with scratch() as folder:
        write_study(folder, head, count)
        level = folder / "bids", folder / "out", "group"
        use = measured(*APP, *level, "--study-template", "--nprocs", 2)
    return [count, use.cpu, use.wall / 60, use.gigabytes]


CASES = [study_template]
