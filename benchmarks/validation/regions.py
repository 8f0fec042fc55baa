"""Registration under a known warp, and the group statistics on simulated cohorts."""

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.scans import data_folder
from benchmarks.tables import table
from benchmarks.timing import timed
from smsi_bidsapp.analysis.comparison import Groups, compare_groups
from smsi_bidsapp.analysis.growth import fit_growth
from smsi_bidsapp.analysis.registration import Volume, register, sample, world_points
from smsi_bidsapp.io.derivatives.output_dataset import STATS_COLUMNS


def jhu(name):
    image = nib.load(data_folder() / f"fsl/data/atlases/JHU/JHU-ICBM-{name}.nii.gz")
    values = image.get_fdata(dtype=np.float32)
    return Volume(values, image.affine, ndimage.binary_fill_holes(values > 0.02 * values.max()))


def warped(volume, points, rng, noise=0.03):
    values = volume.at(points) / volume.values.max()
    return values + rng.normal(0, noise, values.shape), sample(
        volume.mask, volume.affine, points, 0
    )


def known_warp(rng, scale=1.05):
    """A 2 mm grid, and the template point that each of its voxels shows."""
    shape, affine = (90, 108, 88), nib.affines.from_matvec(np.diag([2.0, 2, 2]), [-85, -120, -70])
    affine = np.diag([1.05 / scale] * 3 + [1]) @ affine
    field = ndimage.gaussian_filter(rng.normal(size=(*shape, 3)), (7, 7, 7, 0))
    turn = Rotation.from_euler("xyz", [10, -5, 8], degrees=True).as_matrix()
    return affine, scale * world_points(shape, affine) @ turn.T + [
        -4,
        3,
        -5,
    ] + 2 * field / field.std()


def dice_after_registration(name, rng, scale=1.05):
    """Each JHU region's Dice, the round trip's error in mm, and the CPU seconds."""
    (affine, points), labels, template = known_warp(rng, scale), jhu("labels-1mm"), jhu(name)
    values, mask = warped(template, points, rng)
    seconds, result = timed(
        register, Volume(values, affine, mask), template, same_contrast="FA" in name
    )
    inside = world_points(mask.shape, affine)[mask]
    truth, found = labels.at(points[mask], 0), labels.at(result.to_template(inside), 0)
    dice = [
        2 * np.sum((truth == i) & (found == i)) / (np.sum(truth == i) + np.sum(found == i))
        for i in range(1, 49)
    ]
    return (
        dice,
        np.linalg.norm(result.to_scan(result.to_template(inside)) - inside, axis=1).mean(),
        seconds,
    )


def registration():
    rows = []
    for title, name, scale in (
        ("FA", "FA-2mm", 1.05),
        ("FA, infant-sized head", "FA-2mm", 1.5),
        ("T2w", "T2-2mm", 1.05),
    ):
        dice, error, seconds = dice_after_registration(name, np.random.default_rng(0), scale)
        rows.append([title, np.median(dice), min(dice), error, f"{seconds:.0f}"])
    return table(["Image", "Median Dice", "Lowest", "Round trip (mm)", "CPU-seconds"], rows)


def null_rate(rng, sessions):
    """False positives among 2,000 measures of 30 subjects, whose groups differ in age."""
    subjects = np.repeat(np.arange(30), sessions)
    ages = (rng.normal(40, 8, 30) + 6 * (np.arange(30) % 2))[subjects]
    values = (
        rng.normal(size=(30, 2000))[subjects]
        + 0.3 * rng.normal(size=(len(ages), 2000))
        + 0.1 * ages[:, None]
    )
    groups = Groups.of_visits(
        list(map(str, subjects)), list(map(str, subjects % 2)), values, ages[:, None]
    )
    return np.mean([result["p"] < 0.05 for _, result in compare_groups(groups)])


def growth_coverage(rng, sessions, count=400):
    """The median τ where the truth is 8, and how often its interval holds that."""
    subjects, fits = np.repeat(np.arange(60), sessions), []
    for _ in range(count):
        ages = rng.uniform(0, 30, 60)[subjects] + np.tile(3 * np.arange(sessions), 60)
        noise = rng.normal(0, 0.02, 60)[subjects] + rng.normal(0, 0.008, len(ages))
        fits.append(fit_growth(ages, 0.6 - 0.3 * np.exp(-ages / 8) + noise, subjects))
    return np.median([fit.tau for fit in fits]), np.mean(
        [fit.tau_ci_low < 8 < fit.tau_ci_high for fit in fits]
    )


def group_statistics():
    rng, rows = np.random.default_rng(0), []
    for sessions in (1, 3):
        tau, coverage = growth_coverage(rng, sessions)
        rows.append([sessions, f"{null_rate(rng, sessions):.1%}", tau, f"{coverage:.1%}"])
    return table(
        ["Sessions a subject", "Null: p < 0.05", "Median τ (8)", "τ inside its 95% interval"], rows
    )


def write_tables(output, source, means, atlas="A", maps=("fa", "md")):
    """A scan's stats table, from means of shape (maps, regions)."""
    levels = [part for part in source.split("_") if part[:4] in ("sub-", "ses-")]
    folder, lines = output.joinpath(*levels, "dwi"), ["\t".join(STATS_COLUMNS)]
    for name, row in zip(maps, means, strict=True):
        lines += [
            f"dti\t{name}\t{i}\tRegion {i}\t90\t80\t{x:.8g}\t{x:.6g}\t0.1\tunitless"
            for i, x in enumerate(row, 1)
        ]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{source}_atlas-{atlas}_stats.tsv").write_text("\n".join(lines) + "\n")
    return folder


CASES = [registration, group_statistics]
