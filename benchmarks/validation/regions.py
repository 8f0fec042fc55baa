"""Registration under a known warp."""

import numpy as np

from benchmarks.registration import jhu, known_warp
from benchmarks.tables import table
from smsi_bidsapp.registration.nonlinear import register


def dice_after_registration(name, rng, scale=1.05):
    """Each JHU region's Dice, and the round trip's mean error in mm."""
    labels, template = jhu("labels-1mm"), jhu(name)
    scan, shown = known_warp(template, rng, scale)
    result = register(scan, template)
    moved = result.to_template(scan.points)
    truth, found = labels.at(shown[scan.mask], 0), labels.at(moved, 0)
    dice = [
        2 * np.sum((truth == i) & (found == i)) / (np.sum(truth == i) + np.sum(found == i))
        for i in range(1, 49)
    ]
    return dice, np.linalg.norm(result.to_scan(moved) - scan.points, axis=1).mean()


def registration():
    rows = []
    for title, name, scale in (
        ("FA", "FA-2mm", 1.05),
        ("FA, infant-sized head", "FA-2mm", 1.5),
        ("FA, mouse-sized head", "FA-2mm", 13),
        ("T2w", "T2-2mm", 1.05),
    ):
        dice, error = dice_after_registration(name, np.random.default_rng(0), scale)
        rows.append([title, np.median(dice), min(dice), error])
    return table(["Image", "Median Dice", "Lowest", "Round trip (mm)"], rows)


CASES = [registration]
