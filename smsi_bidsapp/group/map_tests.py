"""The permutation test of one contrast in one map, voxel by voxel."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from smsi_bidsapp.core.runtime.parallel import for_each
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.design import Contrast
from smsi_bidsapp.group.formula_contrast import FormulaContrast
from smsi_bidsapp.group.questions import Questions
from smsi_bidsapp.io.derivatives.template_maps import Coverage
from smsi_bidsapp.reports.bars import Bar, Bars
from smsi_bidsapp.reports.group.voxelwise import MapResult
from smsi_bidsapp.statistics.linear import Design
from smsi_bidsapp.statistics.smoothing import smooth_maps
from smsi_bidsapp.statistics.tools import codes_of, pooled, summing
from smsi_bidsapp.statistics.voxel_clusters import SHEET, VOLUME

log = logging.getLogger("smsi_bidsapp")


class SubjectRows(NamedTuple):
    """`weights` (subjects, scans) combine the `scans` into the rows of the `design`."""

    scans: Array
    weights: sparse.csr_array
    design: Design
    is_within: bool


@dataclass(frozen=True)
class MapStack:
    """One map of many scans in a common space.

    `paths` has the file for the index of each scan that has the map. `mask` (x, y, z) flags the
    voxels to test. The maps are smoothed within it, by a Gaussian whose FWHM is `fwhm_mm`.
    `is_skeleton` says that they are projections on a skeleton.
    """

    paths: Mapping[int, Path]
    coverage: Coverage
    mask: Array
    fwhm_mm: float = 0.0
    is_skeleton: bool = False

    def test(
        self,
        title: str,
        contrast: Contrast,
        is_kept: Array,
        permutations: int,
        questions: Questions,
    ) -> MapResult | None:
        """Test over the contrast's scans that `is_kept` flags. None if they are too few."""
        # This imports SciPy's distributions, which would slow the start of every command.
        from smsi_bidsapp.statistics.permutation import is_testable, permutation_test

        subjects = by_subject(contrast, is_kept)
        if subjects is None or not self.mask.any() or not is_testable(subjects.design):
            return None
        settings = SHEET if self.is_skeleton else VOLUME
        with permutation_progress(title, permutations) as progress:
            tests = permutation_test(
                self._read(subjects, questions.threads), subjects.design, self.mask, permutations,
                seed=questions.seed, variances=questions.variances, settings=settings,
                threads=questions.threads, progress=progress,
            )  # fmt: skip
        if not tests.is_tested.any():
            return None
        return MapResult(
            effect=self._image(tests.effect, outside=0),
            t=self._image(tests.t, outside=0),
            p=self._image(tests.p, outside=1),
            voxels=int(tests.is_tested.sum()),
            subjects=len(subjects.design.column),
            is_within=subjects.is_within,
            resampling=resampling_of(contrast, subjects, is_flipped=tests.is_flipped),
            tfce=settings,
            has_clusters=subjects.design.clusters is not None,
        )

    def _read(self, subjects: SubjectRows, threads: int) -> Array:
        """Read the maps into (subjects, voxels of the mask), a scan at a time, and smooth them."""
        weights = subjects.weights
        values = np.zeros((weights.shape[0], self.mask.sum()), np.float32)

        def read(row: int) -> None:
            entries = slice(weights.indptr[row], weights.indptr[row + 1])
            scans = subjects.scans[weights.indices[entries]]
            for scan, weight in zip(scans, weights.data[entries], strict=True):
                values[row] += weight * self.coverage.values(scan, self.paths[scan], self.mask)

        for_each(read, range(len(values)), threads)
        if self.fwhm_mm:
            fwhm, has_anatomy = self.fwhm_mm / self.coverage.grid.voxel_size, not subjects.is_within
            smooth_maps(values, self.mask, fwhm, has_anatomy=has_anatomy, threads=threads)
        return values

    def _image(self, values: Array, outside: float) -> Array:
        image = np.full(self.mask.shape, outside, np.float32)
        image[self.mask] = values
        return image


def by_subject(contrast: Contrast, is_kept: Array) -> SubjectRows | None:
    """Reduce the kept scans to one row for each subject, or return None if too few are left.

    The row is the subject's mean. If the tested column varies mostly within subjects, it is the
    subject's change along that column.
    """
    if not is_kept.any():
        return None
    if isinstance(contrast, FormulaContrast):
        return _by_formula(contrast, is_kept)
    visits, subjects = contrast.visits[is_kept], codes_of(contrast.subjects[is_kept].tolist())
    column, others = contrast.design.column[visits], contrast.design.others[visits]
    means = pooled(column[:, None], subjects)[:, 0]
    changes, sums = column - means[subjects], summing(subjects)
    is_within = bool(changes @ changes > np.sum((means[subjects] - column.mean()) ** 2))
    if is_within:
        lengths = np.sqrt(sums @ changes**2)
        weights = (sums * (changes / np.maximum(lengths, 1e-300)[subjects])).tocsr()
        rows = np.flatnonzero(lengths > 1e-9 * lengths.max())
        weights = weights[rows]
        # A covariate that changes in step with the tested column in every subject, as age does
        # between visits, is collinear with it and is dropped. The tolerances allow for rounding.
        relative = weights @ others / (weights @ column)[:, None]
        others = others[
            :, np.ptp(relative, axis=0) > 1e-6 * np.ptp(others, axis=0) / np.ptp(column) + 1e-9
        ]
    else:
        weights = (sums * (1 / np.bincount(subjects))[subjects]).tocsr()
        rows = np.arange(weights.shape[0])
    units = contrast.design.units[visits]
    clusters = _shared_clusters(units[np.unique(subjects, return_index=True)[1][rows]])
    design = Design(weights @ column, weights @ others, np.arange(len(rows)), clusters)
    sizes = [len(set(units[column == side])) for side in range(len(contrast.groups))]
    if min(sizes, default=2) < 2:
        return None
    return SubjectRows(contrast.scans[is_kept], weights, design, is_within)


def resampling_of(contrast: Contrast, subjects: SubjectRows, *, is_flipped: bool) -> str:
    """How the null distribution was drawn, in words."""
    resampling = "sign flips" if is_flipped else "permutations"
    if subjects.design.clusters is not None:
        resampling += f" of whole clusters ({contrast.cluster_column})"
    return resampling


def _by_formula(contrast: FormulaContrast, is_kept: Array) -> SubjectRows | None:
    """A coefficient of a formula chooses its own reduction, since it knows its interactions."""
    if (reduction := contrast.by_subject(is_kept)) is None:
        return None
    units = contrast.design.units[contrast.visits[is_kept]]
    design = replace(reduction.design, clusters=_shared_clusters(units[reduction.first_scans]))
    return SubjectRows(contrast.scans[is_kept], reduction.weights, design, reduction.is_within)


def _shared_clusters(labels: Array) -> Array | None:
    """Code the subjects' cluster `labels` (subjects,) as 0, 1, …. None if no two share one."""
    clusters = codes_of(labels.tolist())
    return clusters if clusters.max() + 1 < len(clusters) else None


@contextmanager
def permutation_progress(title: str, count: int) -> Iterator[Callable[[int], None]]:
    def tell(done: int) -> None:
        seconds = time.monotonic() - start
        bars.show([Bar(f"{title}, {done:,} permutations", seconds, seconds * (count / done - 1))])

    start = time.monotonic()
    with Bars() as bars:
        yield tell
    log.info("%s: %d of %d permutations", title, count, count)
