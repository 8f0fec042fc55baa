"""The signal level of each volume, and how much it varies in a scan that has no drift.

A level is the natural logarithm of a volume's brightness, relative to the volumes of the same
b-value. So a difference of 0.01 between two levels is 1%.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.harmonics import band, harmonics
from smsi_bidsapp.core.types import Array

# About this many voxels are sampled. More would take longer, and noise is not the limit by then.
_SAMPLE_VOXELS = 30_000
# The most isotropic share of the voxels is used. A larger share depends more on the direction.
_ISOTROPIC_SHARE = 0.3
# Voxels are averaged in parts of this size: many enough to average out noise, and few enough that
# a dropout spoils only some parts.
_PART_VOXELS = 100
# The b0 volumes of a small mask get smaller parts, because a median and its error need this many.
_FEWEST_PARTS = 30
# In s/mm². Under the b0 threshold, a gap this wide separates two b-values. Scanners jitter by 5 or
# 10, while 20 attenuates tissue by about 1.5%, which is as much as a drift that we correct.
_LOW_B_GAP = 20.0
# In mm²/s: the diffusivity of tissue, for the effect of b-values that differ within a group.
_DIFFUSIVITY = 1e-3
# The least SD of the b0 levels of a steady scan. It allows for what all voxels share, and what
# their disagreement therefore cannot show.
_B0_SCATTER = 0.003
# The same for weighted volumes, which eddy currents and pulsation also affect.
_WEIGHTED_SCATTER = 0.006
# The SD of the angular pattern of each harmonic order, over the SD of a shell's levels. The values
# are generous, so that no order of directions passes for drift. Larger ones would hide real drift.
_PATTERN_BY_ORDER = {2: 4.0, 4: 0.2, 6: 0.05}
# Opposite directions differ by about this much, through cross terms with the imaging gradients and
# through eddy currents. A table that runs from one pole to the other makes that look like drift.
_POLARITY_EFFECT = 0.01
# With fewer volumes, a shell cannot show how large its angular pattern is.
_FEWEST_FOR_PATTERN = 9
# With fewer volumes, a single step would decide the median of their second differences.
_FEWEST_FOR_SCATTER = 7
# The SD of a normal distribution over its median absolute deviation.
_SD_PER_MAD = 1.4826


class Levels(NamedTuple):
    """Each volume's level (volumes,), and its standard error from the voxels' disagreement.

    The error is 0 for weighted volumes, in which voxels disagree because of their fibres.
    """

    values: Array
    errors: Array


class LevelGroup(NamedTuple):
    """The `volumes` (n,) of one b-value in one run, counted from the start of the run.

    `covariance` (n, n) is that of their levels if the scan is steady. `scatter` is the SD of its
    part that is independent from volume to volume.
    """

    volumes: Array
    covariance: Array
    scatter: float
    is_b0: bool


def equal_b_volumes(acquisition: Acquisition) -> list[Array]:
    """List the volumes of each b-value: first those under the b0 threshold, and then the shells.

    A volume at b = 90 counts as a b0 elsewhere, but it is 7% darker than one at b = 0. Each echo
    time has its own lists, so that T2 decay is no change of level.
    """
    groups: list[Array] = []
    for b0 in acquisition.b0_groups:
        low = b0.volumes[np.argsort(acquisition.bvals[b0.volumes])]
        breaks = np.flatnonzero(np.diff(acquisition.bvals[low]) >= _LOW_B_GAP) + 1
        groups += map(np.sort, np.split(low, breaks))
    return [*groups, *(shell.volumes for shell in acquisition.shells)]


def volume_levels(data: Array, acquisition: Acquisition, mask: Array) -> Levels:
    """Measure the levels of `data` (x, y, z, volumes) in the most isotropic tissue of `mask`.

    A change of gain scales all voxels alike, while motion, pulsation and dropouts do not. So the
    level is the median over parts of the tissue, and their disagreement gives its error.
    """
    signals = _isotropic_signals(data, acquisition, mask)
    values, errors = np.zeros((2, len(acquisition)))
    for volumes in equal_b_volumes(acquisition):
        is_b0 = acquisition.is_b0[volumes[0]]
        # Weighted volumes keep large parts, in which the directions of fibres average out.
        count = max(1 + len(signals) // _PART_VOXELS, _FEWEST_PARTS if is_b0 else 1)
        parts = np.array_split(signals[:, volumes], count)
        sums = np.array([part.sum(axis=0) for part in parts])
        sums = sums[sums.mean(axis=1) > 0]
        if not len(sums):
            continue
        logs = np.log(np.maximum(sums / sums.mean(axis=1, keepdims=True), 1e-3))
        values[volumes] = np.median(logs, axis=0)
        if is_b0:
            errors[volumes] = _error_of_median(logs)
    return Levels(values, errors)


def _error_of_median(logs: Array) -> Array:
    """Estimate the standard error (volumes,) of the median of `logs` (parts, volumes)."""
    spreads = _SD_PER_MAD * np.median(np.abs(logs - np.median(logs, axis=0)), axis=0)
    parts, volumes = logs.shape
    # Each part was divided by its mean over the volumes, which took one degree of freedom.
    spreads *= np.sqrt(volumes / max(volumes - 1, 1))
    # The spread of few parts is itself noisy, so none is believed to be below the typical one.
    return np.asarray(np.maximum(spreads, np.median(spreads)) * np.sqrt(np.pi / 2 / parts))


def _isotropic_signals(data: Array, acquisition: Acquisition, mask: Array) -> Array:
    """Return the signals (voxels, volumes) that depend least on direction, slice after slice."""
    core = ndimage.binary_erosion(mask, iterations=2)
    core = core if core.sum() > 0.2 * mask.sum() else mask
    stride = 1 + core.sum() // _SAMPLE_VOXELS
    places = tuple(index[::stride] for index in np.nonzero(core.T))[::-1]
    signals = np.nan_to_num(data[places], posinf=0, neginf=0).astype(float)
    if len(signals) <= _FEWEST_PARTS:
        return signals
    anisotropy = np.zeros(len(signals))
    for shell in acquisition.shells:
        # Drift is taken out through the mean of all voxels. Fitting a curve in time to each voxel
        # would instead favour the voxels whose anisotropy happens to look like such a curve.
        in_shell = signals[:, shell.volumes]
        relative = in_shell / np.maximum(in_shell.mean(axis=0), 1e-20)
        means = relative.mean(axis=1)
        variation = relative.var(axis=1) / np.maximum(means, 1e-20) ** 2
        anisotropy += np.where(means > 0, shell.count * variation, np.inf)
    count = max(round(_ISOTROPIC_SHARE * len(signals)), _FEWEST_PARTS)
    return signals[np.sort(np.argsort(anisotropy, kind="stable")[:count])]


def steady_groups(levels: Levels, acquisition: Acquisition, run: slice) -> list[LevelGroup]:
    """Describe how the levels of each b-value would vary in `run` if the scanner were steady."""
    in_run = np.arange(len(acquisition))[run]
    groups = []
    for all_volumes in equal_b_volumes(acquisition):
        volumes = np.intersect1d(all_volumes, in_run)
        if not len(volumes):
            continue
        values, vectors = levels.values[volumes], acquisition.bvecs[volumes]
        bvals, is_b0 = acquisition.bvals[volumes], bool(acquisition.is_b0[volumes[0]])
        if is_b0:
            pattern = _angular_pattern(vectors) * _low_b_spread(levels, acquisition, bvals.mean())
            scatters = np.maximum(_b0_scatters(values), levels.errors[volumes])
        else:
            pattern = np.hstack(
                [_angular_pattern(vectors) * _spread(values), _POLARITY_EFFECT * vectors]
            )
            scatters = np.full(len(volumes), _weighted_scatter(values, vectors))
        effects = np.column_stack([pattern, _DIFFUSIVITY * (bvals - bvals.mean())])
        covariance = effects @ effects.T + np.diag(scatters**2)
        groups.append(
            LevelGroup(volumes - in_run[0], covariance, float(np.median(scatters)), is_b0)
        )
    return groups


def _angular_pattern(vectors: Array) -> Array:
    """Return harmonics (volumes, terms), scaled so that each order has its expected SD."""
    basis = harmonics(vectors, max(_PATTERN_BY_ORDER)) * np.sqrt(4 * np.pi)
    return np.hstack(
        [
            size * basis[:, band(order)] / np.sqrt(2 * order + 1)
            for order, size in _PATTERN_BY_ORDER.items()
        ]
    )


def _spread(values: Array) -> float:
    """Return the SD of a shell's levels about a parabola in time, or a high guess for few."""
    if len(values) < _FEWEST_FOR_PATTERN:
        return 0.5
    return max(_detrended_sd(values), _WEIGHTED_SCATTER)


def _low_b_spread(levels: Levels, acquisition: Acquisition, b: float) -> float:
    """Predict the SD over directions at a low `b` from the lowest shell, in proportion to b."""
    shells = [shell for shell in acquisition.shells if shell.count >= _FEWEST_FOR_PATTERN]
    return _detrended_sd(levels.values[shells[0].volumes]) * b / shells[0].b if shells else 0.0


def _detrended_sd(values: Array) -> float:
    powers = np.vander(np.linspace(-1, 1, len(values)), 3)
    return float(np.std(values - powers @ np.linalg.lstsq(powers, values)[0]))


def _b0_scatters(values: Array) -> Array:
    """Estimate the SD (volumes,) of each b0 level. It is high for one unlike both its neighbours.

    Among many b0 volumes, a lone bright or dark one shows pulsation or motion, and no new gain.
    """
    if len(values) < _FEWEST_FOR_SCATTER:
        return np.full(len(values), _B0_SCATTER)
    departures = np.abs(values - ndimage.median_filter(values, 3, mode="nearest"))
    return np.asarray(np.maximum(departures, max(_scatter(values), _B0_SCATTER)))


def _weighted_scatter(values: Array, vectors: Array) -> float:
    """Estimate the SD of a shell's levels about a tensor's pattern and a line in time."""
    design = np.column_stack([harmonics(vectors, 2), np.linspace(-1, 1, len(values))])
    coefficients, _, rank, _ = np.linalg.lstsq(design, values)
    if len(values) < _FEWEST_FOR_SCATTER or len(values) == rank:
        return _WEIGHTED_SCATTER
    # The fit has absorbed a part of the scatter.
    scatter = _scatter(values - design @ coefficients) / np.sqrt(1 - rank / len(values))
    return float(max(scatter, _WEIGHTED_SCATTER))


def _scatter(values: Array) -> float:
    """Estimate the SD from one volume to the next.

    Second differences do not see a drift, and their median does not see a step.
    """
    return float(_SD_PER_MAD * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6))
