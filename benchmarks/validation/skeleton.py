"""Tests on the skeleton, in simulated studies whose scans are one FA image, warped and noisy."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from benchmarks.cohorts import smooth_noise
from benchmarks.scans import data_folder, read
from benchmarks.tables import table
from smsi_bidsapp.analysis.skeleton import Skeleton, projected
from smsi_bidsapp.statistics.linear import Design
from smsi_bidsapp.statistics.permutation import permutation_test
from smsi_bidsapp.statistics.smoothing import smooth_maps
from smsi_bidsapp.statistics.voxel_clusters import SHEET, VOLUME

VOXEL_MM = 2.0
METHODS = ("Skeleton", "Voxelwise", "`--smooth 6`")


@dataclass(frozen=True)
class Anatomy:
    """The true `fa` and the `brain`, both (x, y, z), with voxels of 2 mm."""

    fa: np.ndarray
    brain: np.ndarray

    def displacement(self, rng, mm):
        """A smooth field (3, x, y, z) in voxels, with this SD along each axis."""
        return mm / VOXEL_MM * smooth_noise(rng, 3, self.fa.shape, width=4)

    def scans(self, rng, count, factor=1.0, shared_displacement=0.0):
        """(count, x, y, z): FA times `factor`, misaligned by 1 mm, with noise of 0.03."""
        places = np.indices(self.fa.shape) + shared_displacement
        warped = [
            ndimage.map_coordinates(
                self.fa * factor, places + self.displacement(rng, 1), order=1, mode="nearest"
            )
            for _ in range(count)
        ]
        return np.float32(warped + 0.03 * smooth_noise(rng, count, self.fa.shape, width=0.7))

    def ball(self, centre, radius_mm):
        offsets = np.indices(self.fa.shape).T - centre
        return radius_mm >= VOXEL_MM * np.linalg.norm(offsets, axis=-1).T

    def findings(self, scans, method, seed=0):
        """The significant voxels and the tested ones. The second half of `scans` are patients."""
        mask, settings = self.brain, VOLUME
        if method == "Skeleton":
            skeleton = Skeleton.of(np.nanmean(scans, axis=0), mask, np.full(3, VOXEL_MM))
            values = np.array([projected(scan, skeleton.sources(scan)) for scan in scans])
            mask, settings = skeleton.mask, SHEET
        else:
            values = scans[:, mask]
        if method == "`--smooth 6`":
            smooth_maps(values, mask, np.full(3, 6 / VOXEL_MM))
        subjects = np.arange(len(scans))
        design = Design(1.0 * (subjects >= len(scans) / 2), np.ones((len(scans), 1)), subjects)
        is_found = np.zeros(mask.shape, bool)
        tests = permutation_test(values, design, mask, 39, seed=seed, settings=settings)
        is_found[mask] = tests.p <= 0.05
        return is_found, mask

    def family_wise_error(self, rng, count, method, lesion_centre=None):
        """Groups of 12 are drawn from 200 scans. Patients may have lesions around one place."""
        pool, found = self.scans(rng, 200), 0
        for seed in range(count):
            scans = pool[rng.choice(len(pool), 24, replace=False)]
            for scan in scans[12:] if lesion_centre else ():
                scan[self.ball(lesion_centre + rng.normal(0, 1, 3), rng.uniform(4, 8))] = np.nan
            found += self.findings(scans, method, seed)[0].any()
        return found / count


@cache
def jhu_slab():
    """Eight slices of one hemisphere of JHU's FA template, through the corona radiata."""
    fa = read(data_folder() / "fsl/data/atlases/JHU/JHU-ICBM-FA-2mm.nii.gz")[10:46, 10:98, 46:54]
    return Anatomy(fa, fa > 0.05)


# A voxel of the slab in the superior corona radiata.
IN_TRACT = (22, 45, 3)


def skeleton_error_rates():
    rows = []
    for method, centre in ((METHODS[0], None), (METHODS[0], IN_TRACT), (METHODS[2], IN_TRACT)):
        rate = jhu_slab().family_wise_error(np.random.default_rng(0), 1000, method, centre)
        rows.append([method, "In every patient" if centre else "None", f"{rate:.1%}"])
    return table(["Test", "Lesions", "Family-wise error"], rows)


def skeleton_findings(count=20):
    anatomy, rng = jhu_slab(), np.random.default_rng(0)
    changed = anatomy.ball(IN_TRACT, 12)
    results = np.zeros((count, len(METHODS), 4))
    for study in range(count):
        controls = anatomy.scans(rng, 20)
        lowered = anatomy.scans(rng, 20, factor=1 - 0.1 * changed)
        moved = anatomy.scans(rng, 20, shared_displacement=anatomy.displacement(rng, 1))
        for index, method in enumerate(METHODS):
            found, tested = anatomy.findings(np.r_[controls, lowered], method, study)
            false, tested_too = anatomy.findings(np.r_[controls, moved], method, study)
            results[study, index] = (
                found[changed].any(), found[changed & tested].mean(),
                false[tested_too & (anatomy.fa > 0.2)].mean(), false.sum(),
            )  # fmt: skip
    columns = [
        "Test", "Change: studies that find it", "Its voxels found",
        "Misalignment: tested white matter found", "All voxels found",
    ]  # fmt: skip
    rows = [
        [method, *(f"{share:.0%}" for share in shares), f"{voxels:,.0f}"]
        for method, (*shares, voxels) in zip(METHODS, results.mean(axis=0), strict=True)
    ]
    return table(columns, rows)


CASES = [skeleton_error_rates, skeleton_findings]
