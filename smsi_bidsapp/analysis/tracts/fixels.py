"""Fixels, the fibre populations of each voxel, and how streamlines run through them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.runtime.parallel import spans
from smsi_bidsapp.core.signal.harmonics import harmonics, hemisphere, order_of
from smsi_bidsapp.core.types import Array

# An fODF's lobes are found on this many axes, about 9° apart.
_AXES = 256
# Each axis has about six neighbours on the sphere.
_NEIGHBOURS = 6
# Order 8 can hardly resolve more lobes than this.
_MOST_LOBES = 4
# A lower peak is taken for noise. In MRtrix3's scale, a pure bundle's peak is about 1.
_LOWEST_PEAK = 0.1
# Voxels whose amplitudes are computed at once, which bounds the memory.
_CHUNK_VOXELS = 4096


class Visits(NamedTuple):
    """Streamline s takes `steps[i]` steps in `fixels[i]`, for i from `starts[s]` to the next."""

    starts: Array
    fixels: Array
    steps: Array

    @property
    def streamlines(self) -> int:
        """The number of streamlines."""
        return len(self.starts) - 1


@dataclass(frozen=True)
class Fixels:
    """The fixels of the voxels of `mask` (x, y, z), on a grid that `affine` maps to world mm.

    `axes` (voxels, n, 3) are unit vectors in the world, and are 0 for a fixel that is absent.
    `shares` (voxels, n) is the part of its voxel that each fills. Fixels are numbered along the
    flattened `shares`. `rows` (x, y, z) has each voxel's index, and −1 outside the mask.
    """

    rows: Array
    affine: Array
    axes: Array
    shares: Array

    @classmethod
    def of(cls, mask: Array, affine: Array, axes: Array, shares: Array) -> Self:
        """`axes` and `shares` belong to the voxels of `mask`, and may be NaN for absent fixels."""
        rows = np.full(mask.shape, -1, np.int32)
        rows[mask] = np.arange(len(shares))
        is_present = np.isfinite(axes).all(axis=-1) & (shares > 0)
        axes, shares = np.where(is_present[..., None], axes, 0), np.where(is_present, shares, 0)
        return cls(rows, affine, axes.astype(np.float32, order="C"), shares)

    @classmethod
    def whole_voxels(cls, mask: Array, affine: Array) -> Self:
        """One fixel for each voxel, whatever a streamline's direction."""
        count = np.count_nonzero(mask)
        return cls.of(mask, affine, np.full((count, 1, 3), 3**-0.5), np.ones((count, 1)))

    @classmethod
    def of_fodfs(cls, fod: Array, mask: Array, affine: Array) -> Self:
        """The lobes of fODFs (x, y, z, coefficients). A lobe's share is its integral."""
        points = hemisphere(_AXES)
        neighbours = np.argsort(-np.abs(points @ points.T), axis=1)[:, 1 : 1 + _NEIGHBOURS].copy()
        basis = harmonics(points, order_of(fod.shape[-1])).T.astype(np.float32)
        coefficients = np.nan_to_num(fod[mask]).astype(np.float32)
        axes = np.zeros((len(coefficients), _MOST_LOBES, 3))
        sums = np.zeros(axes.shape[:2])
        for span in spans(len(coefficients), _CHUNK_VOXELS):
            _find_lobes(coefficients[span] @ basis, points, neighbours, axes[span], sums[span])
        return cls.of(mask, affine, axes, sums * 4 * np.pi / _AXES)

    def visits(self, lines: Streamlines) -> Visits:
        """Give each step to the most aligned fixel of the voxel that holds its middle."""
        to_voxels = np.linalg.inv(self.affine)
        return Visits(*_visits(lines.points, lines.counts, to_voxels, self.rows, self.axes))


def means_along(visits: Visits, values: Array) -> Array:
    """Average `values` (fixels, maps) over each streamline's steps, as (streamlines, maps).

    NaN is left out. A streamline that meets nothing else gets NaN.
    """
    return _means_along(*visits, np.ascontiguousarray(values, np.float32))


@kernel
def _find_lobes(
    amplitudes: Array, points: Array, neighbours: Array, axes: Array, sums: Array
) -> None:
    """Split each voxel's positive `amplitudes` (voxels, points) by the peak that they climb to.

    The largest lobes' mean `axes` (voxels, n, 3) and `sums` (voxels, n) of amplitudes are filled
    in.
    """
    uphill, totals = np.empty(len(points), np.int64), np.empty((len(points), 4))
    for voxel in range(len(amplitudes)):
        values = amplitudes[voxel]
        for p in range(len(points)):
            uphill[p] = p
            if values[p] > 0:
                for q in neighbours[p]:
                    uphill[p] = q if values[q] > values[uphill[p]] else uphill[p]
        totals[:] = 0
        for p in range(len(points)):
            peak = p
            while uphill[peak] != peak:
                peak = uphill[peak]
            if values[p] > 0 and values[peak] > _LOWEST_PEAK:
                a, b = points[p], points[peak]
                signed = values[p] if a[0] * b[0] + a[1] * b[1] + a[2] * b[2] > 0 else -values[p]
                totals[peak, 3] += values[p]
                for axis in range(3):
                    totals[peak, axis] += signed * a[axis]
        for lobe in range(sums.shape[1]):
            best = totals[np.argmax(totals[:, 3])]
            if best[3] <= 0:
                break
            length = np.sqrt(best[0] ** 2 + best[1] ** 2 + best[2] ** 2)
            for axis in range(3):
                axes[voxel, lobe, axis] = best[axis] / length
            sums[voxel, lobe], best[3] = best[3], 0


@kernel
def _visits(
    points: Array, counts: Array, to_voxels: Array, rows: Array, axes: Array
) -> tuple[Array, Array, Array]:
    starts = np.zeros(len(counts) + 1, np.int32)
    fixels, steps = np.empty(len(points), np.int32), np.empty(len(points), np.uint8)
    m, (nx, ny, nz), per_voxel = to_voxels, rows.shape, axes.shape[1]
    first, used = 0, 0
    for line in range(len(counts)):
        last_fixel = -1
        for p in range(first, first + counts[line] - 1):
            x, y, z = points[p, 0], points[p, 1], points[p, 2]
            dx, dy, dz = points[p + 1, 0] - x, points[p + 1, 1] - y, points[p + 1, 2] - z
            x, y, z = x + dx / 2, y + dy / 2, z + dz / 2
            i = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3] + 0.5
            j = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3] + 0.5
            k = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3] + 0.5
            if not (0 <= i < nx and 0 <= j < ny and 0 <= k < nz):
                continue
            row, fixel, best = rows[np.uint64(i), np.uint64(j), np.uint64(k)], -1, -1.0
            for n in range(per_voxel if row >= 0 else 0):
                a, b, c = axes[row, n, 0], axes[row, n, 1], axes[row, n, 2]
                alignment = abs(a * dx + b * dy + c * dz)
                if alignment > best and (a != 0 or b != 0 or c != 0):
                    fixel, best = row * per_voxel + n, alignment
            if fixel < 0:
                continue
            if fixel == last_fixel and steps[used - 1] < 255:
                steps[used - 1] += 1
            else:
                fixels[used], steps[used], used, last_fixel = fixel, 1, used + 1, fixel
        first, starts[line + 1] = first + counts[line], used
    return starts, fixels[:used].copy(), steps[:used].copy()


@kernel
def _means_along(starts: Array, fixels: Array, steps: Array, values: Array) -> Array:
    means = np.empty((len(starts) - 1, values.shape[1]), np.float32)
    totals, weights = np.empty((2, values.shape[1]), np.float32)
    zero = np.float32(0)
    for line in range(len(means)):
        totals[:], weights[:] = 0, 0
        for visit in range(starts[line], starts[line + 1]):
            row, weight = values[fixels[visit]], np.float32(steps[visit])
            for column in range(len(row)):
                is_known = row[column] == row[column]
                totals[column] += weight * row[column] if is_known else zero
                weights[column] += weight if is_known else zero
        for column in range(len(totals)):
            means[line, column] = totals[column] / weights[column]
    return means
