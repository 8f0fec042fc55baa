"""A weight for each streamline, so that their density matches that of the fibres.

This follows SIFT2 (Smith et al. 2015). With a weight exp(F) for each streamline, TD the weighted
length through a fixel and FD its fibres' volume, it minimises

    Σ (μ TD − FD)² + λ A Σ R(F).

The first sum is over fixels, and μ makes the totals equal at F = 0. The second is over streamlines.
R penalises a weight that differs from those in the fixels on its way, and A = Σ FD² / streamlines.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.analysis.tracts.fixels import Visits
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.types import Array

# λ, as in the paper. Without it, a few streamlines would take nearly all the weight.
_REGULARISATION = 0.1
# By then the weight of an edge changes by well under 1% in a pass.
_PASSES = 25
# Each step assumes that all streamlines of a fixel move alike, and so is too cautious. Below 2,
# this factor keeps the descent stable.
_OVER_RELAXATION = 1.6
# A weight changes by at most a factor of e in one pass, since the cost is not quadratic in F.
_LONGEST_STEP = 1.0
# A fixel that has less than this share of the streamlines that it should have is left out. It would
# give those few an enormous weight.
_LEAST_FILLING = 0.1
# In bytes. Visits beyond this are kept on disk.
_MOST_IN_MEMORY = 400 * 2**20


class VisitStore:
    """Batches of visits that can be read many times. What memory cannot hold goes to `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._bytes = folder, 0
        self._batches: list[Visits | Path] = []

    def add(self, visits: Visits) -> None:
        self._bytes += sum(part.nbytes for part in visits)
        if self._bytes <= _MOST_IN_MEMORY:
            self._batches.append(visits)
            return
        path = self._folder / f"visits{len(self._batches)}.npy"
        with path.open("wb") as stream:
            for part in visits:
                np.save(stream, part)
        self._batches.append(path)

    def __iter__(self) -> Iterator[Visits]:
        for batch in self._batches:
            if isinstance(batch, Path):
                with batch.open("rb") as stream:
                    yield Visits(np.load(stream), np.load(stream), np.load(stream))
            else:
                yield batch

    def clear(self) -> None:
        for batch in self._batches:
            if isinstance(batch, Path):
                batch.unlink()
        self._batches, self._bytes = [], 0


class Weights(NamedTuple):
    """`areas` (streamlines,) is the cross-section of the fibres that each stands for, in mm².

    `misfits` are the sums of squares Σ (μ TD − FD)² / Σ FD², without the weights and with them.
    """

    areas: Array
    misfits: tuple[float, float]


def streamline_weights(store: VisitStore, volumes: Array, step: float) -> Weights:
    """Fit the weights. `volumes` (fixels,) is FD in mm³, and is 0 for a fixel that must not count.

    `step` is the length of a step in mm.
    """
    logarithms = np.zeros(count := sum(visits.streamlines for visits in store), np.float32)
    # For each fixel: μ TD − FD, μ TD, and the mean of F with its exponential.
    table = np.zeros((len(volumes), 4), np.float32)
    table[:, 3] = 1
    steps = _pass(store, logarithms, table, 0, 0)[:, 0]
    if not (total := steps[volumes > 0].sum()):
        return Weights(np.zeros(count, np.float32), (np.nan, np.nan))
    # In units of the mean fixel, so that nothing is too small for float32.
    unit = volumes[volumes > 0].mean()
    target = volumes / unit
    per_step = target.sum() / total
    is_fitted = (target > 0) & (per_step * steps >= _LEAST_FILLING * target)
    penalty = _REGULARISATION * np.sum(target**2) / count
    sums, misfits = np.column_stack([steps, np.zeros_like(steps)]), []
    for turn in range(_PASSES + 1):
        density = per_step * sums[:, 0] * is_fitted
        table[:, 0], table[:, 1] = density - target * is_fitted, density
        table[:, 2] = sums[:, 1] / np.maximum(steps, 1)
        table[:, 3] = np.exp(table[:, 2])
        misfits.append(float(np.sum(table[:, 0] ** 2.0) / np.sum(target[is_fitted] ** 2)))
        if turn < _PASSES:
            sums = _pass(store, logarithms, table, per_step, penalty)
    areas = np.exp(logarithms) * np.float32(per_step * unit / step)
    return Weights(areas, (misfits[0], misfits[-1]))


def _pass(
    store: VisitStore, logarithms: Array, table: Array, per_step: float, penalty: float
) -> Array:
    """Improve every F, and return each fixel's sums (fixels, 2) of exp(F) and of F over steps."""
    sums, first = np.zeros((len(table), 2)), 0
    for visits in store:
        part = logarithms[first : first + visits.streamlines]
        _improve(*visits, part, table, float(per_step), float(penalty), sums)
        first += visits.streamlines
    return sums


@kernel
def _improve(
    starts: Array,
    fixels: Array,
    steps: Array,
    logarithms: Array,
    table: Array,
    per_step: float,
    penalty: float,
    sums: Array,
) -> None:
    """Take one Gauss-Newton step for each streamline's F, and add it to the fixels' `sums`.

    R is (F − F̄)² below a fixel's mean F̄, and the steeper (exp F − exp F̄)² above it.
    """
    for line in range(len(logarithms)):
        log_weight = float(logarithms[line])
        weight = np.exp(log_weight)
        excess, density, pull, stiffness, length = 0.0, 0.0, 0.0, 0.0, 0.0
        for visit in range(starts[line], starts[line + 1]):
            fixel, count = np.uint32(fixels[visit]), float(steps[visit])
            is_above = log_weight > table[fixel, 2]
            excess, density = excess + count * table[fixel, 0], density + count * table[fixel, 1]
            above, below = weight * (weight - table[fixel, 3]), log_weight - table[fixel, 2]
            pull += count * (above if is_above else below)
            stiffness += count * (weight * weight if is_above else 1.0)
            length += count
        if length and penalty:
            slope = per_step * weight * excess + penalty * pull / length
            curvature = per_step * weight * density + penalty * stiffness / length
            change = _OVER_RELAXATION * slope / curvature
            log_weight -= min(max(change, -_LONGEST_STEP), _LONGEST_STEP)
            logarithms[line], weight = log_weight, np.exp(log_weight)
        for visit in range(starts[line], starts[line + 1]):
            fixel = np.uint32(fixels[visit])
            sums[fixel, 0] += steps[visit] * weight
            sums[fixel, 1] += steps[visit] * log_weight
