"""Removal of Rician bias. `sigma` is the σ that sets the floor; where it is 0 nothing changes."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chndtr, ndtri

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.compiled import kernel
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.parallel import for_each, ordered_map
from smsi_bidsapp.core.rician import signal_given_mean
from smsi_bidsapp.core.types import Array

# All in units of σ.
_CORRECTED_BELOW = 5.0
_SIMILAR = np.sqrt(2.0)
_STEPS = 32
_BINS = int((_CORRECTED_BELOW + _SIMILAR) * _STEPS) + 2


def debias_moments(
    data: Array, sigma: ArrayLike, *, threads: int = 1, overwrite: bool = False
) -> Array:
    """Invert E[M] (Koay and Basser 2006). It suits denoised data, which is near its expectation.

    Parameters
    ----------
    data : array (x, y, z, volumes)
        In any units.
    sigma : number or array (x, y, z)
        The σ that sets the floor, in the data's units; where it is 0 nothing changes.
    threads : int
        Results do not depend on it.
    overwrite : bool
        Change float32 data in place, which halves the memory needed.

    Returns
    -------
    float32 array (x, y, z, volumes)
        In the data's units.
    """
    result, sigmas = _prepared(data, sigma, overwrite)

    def correct(z: int) -> None:
        result[:, :, z] = _invert_means(
            np.array(result[:, :, z], order="C"), sigmas[:, :, z].copy()
        )

    for_each(correct, range(result.shape[2]), threads)
    return result


def debias_transform(
    data: Array,
    acquisition: Acquisition,
    sigma: ArrayLike,
    *,
    threads: int = 1,
    overwrite: bool = False,
) -> Array:
    """Turn Rician noise into Gaussian noise of the same σ (Huynh et al. 2020, Sec. II-B5).

    For each measurement below 5σ, similar ones in the same shell and the 3 × 3 × 3 block give
    E[S²] and so Ŝ = √(E[S²] − 2σ²). The measurement's quantile in the Rician distribution about
    Ŝ is then taken in the Gaussian one.

    Parameters
    ----------
    data : array (x, y, z, volumes)
        In any units.
    acquisition : Acquisition
        One entry per volume.
    sigma : number or array (x, y, z)
        The σ that sets the floor, in the data's units; where it is 0 nothing changes.
    threads : int
        Results do not depend on it.
    overwrite : bool
        Change float32 data in place, which halves the memory needed.

    Returns
    -------
    float32 array (x, y, z, volumes)
        In the data's units.
    """
    result, sigmas = _prepared(data, sigma, overwrite)
    if result.shape[3] != len(acquisition):
        raise DataError(f"the data has {result.shape[3]} volumes, not {len(acquisition)}.")
    order = np.concatenate([group.volumes for group in acquisition.groups])
    bounds = np.cumsum([0, *acquisition.group_counts])
    table, depth = _gaussian_table(), result.shape[2]

    def correct(z: int) -> Array:
        block = np.ascontiguousarray(result[:, :, max(z - 1, 0) : z + 2][..., order])
        return _transform_slice(block, min(z, 1), sigmas[:, :, z].copy(), bounds, table)

    # A slice is stored only once the next one, which reads it, is finished.
    restore, waiting = np.argsort(order), None
    for z, corrected in enumerate(ordered_map(correct, range(depth), threads)):
        if waiting is not None:
            result[:, :, z - 1] = waiting
        waiting = corrected[..., restore]
    result[:, :, depth - 1] = waiting
    return result


def _prepared(data: Array, sigma: ArrayLike, overwrite: bool) -> tuple[Array, Array]:
    if data.ndim != 4:
        raise DataError(f"debiasing needs a 4D image, not one of shape {data.shape}.")
    if np.shape(sigma) not in ((), data.shape[:3]):
        raise DataError(f"sigma must be one number or a map of shape {data.shape[:3]}.")
    result = data if overwrite and data.dtype == np.float32 else np.array(data, dtype=np.float32)
    return result, np.broadcast_to(np.asarray(sigma, dtype=np.float64), data.shape[:3])


@kernel
def _invert_means(values: Array, sigma: Array) -> Array:
    for x, y in np.ndindex(sigma.shape):
        if sigma[x, y] > 0:
            for volume in range(values.shape[2]):
                if np.isfinite(values[x, y, volume]):
                    ratio = values[x, y, volume] / sigma[x, y]
                    values[x, y, volume] = sigma[x, y] * signal_given_mean(ratio)
    return values


@cache
def _gaussian_table() -> Array:
    """The transformed measurement, by true signal (rows) and measurement (columns)."""
    signal, measured = np.ogrid[: _BINS + 1, : _BINS + 1]
    # Interpolation and rounding make exact zeros, whose quantile would be −∞.
    quantile = chndtr(np.maximum(measured / _STEPS, 0.15) ** 2, 2, (signal / _STEPS) ** 2)
    return signal / _STEPS + ndtri(np.clip(quantile, 1e-9, 1 - 1e-9))


@kernel
def _transform_slice(block: Array, centre: int, sigma: Array, bounds: Array, table: Array) -> Array:
    result = block[:, :, centre].copy()
    counts, powers = np.empty(_BINS + 1), np.empty(_BINS + 1)
    for x, y in np.ndindex(sigma.shape):
        scale, own = sigma[x, y], result[x, y]
        if not scale > 0 or not own.any():
            continue
        for group in range(len(bounds) - 1):
            first, last = bounds[group], bounds[group + 1]
            if not own[first:last].min() < _CORRECTED_BELOW * scale:
                continue
            _accumulate(block, x, y, first, last, float(1 / scale), counts, powers)
            for volume in range(first, last):
                measured = max(own[volume] / scale, 0.0)
                if measured < _CORRECTED_BELOW:
                    low = int(max(measured - _SIMILAR, 0.0) * _STEPS + 0.5)
                    high = int((measured + _SIMILAR) * _STEPS + 0.5)
                    power = (powers[high] - powers[low]) / max(counts[high] - counts[low], 1.0)
                    own[volume] = scale * _lookup(table, np.sqrt(max(power - 2, 0.0)), measured)
    return result


@kernel
def _accumulate(
    block: Array, x: int, y: int, first: int, last: int, inverse_sigma: float,
    counts: Array, powers: Array,
) -> None:  # fmt: skip
    """Cumulative histograms of a neighbourhood, so that any window's E[S²] is a difference."""
    counts[:], powers[:] = 0, 0
    for i in range(max(x - 1, 0), min(x + 2, block.shape[0])):
        for j in range(max(y - 1, 0), min(y + 2, block.shape[1])):
            for k in range(block.shape[2]):
                for volume in range(first, last):
                    value = block[i, j, k, volume] * inverse_sigma
                    if 0 < value < (_BINS - 1) / _STEPS:
                        index = int(value * _STEPS) + 1
                        counts[index] += 1
                        powers[index] += value * value
    for index in range(_BINS):
        counts[index + 1] += counts[index]
        powers[index + 1] += powers[index]


@kernel
def _lookup(table: Array, signal: float, measured: float) -> float:
    row, column = int(signal * _STEPS), int(measured * _STEPS)
    down, across = signal * _STEPS - row, measured * _STEPS - column
    upper = table[row, column] + across * (table[row, column + 1] - table[row, column])
    lower = table[row + 1, column] + across * (table[row + 1, column + 1] - table[row + 1, column])
    return upper + down * (lower - upper)
