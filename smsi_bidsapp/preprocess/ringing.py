"""Removal of Gibbs ringing by local subvoxel shifts (Kellner et al. 2016).

Ringing vanishes where an edge is sampled at the zeros of its sinc. Each line is resampled at
many shifts, and every voxel takes the one under which its neighbourhood oscillates least.
"""

from functools import cache

import numpy as np
from scipy import fft

from smsi_bidsapp.core.compiled import kernel
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.parallel import for_each, spans
from smsi_bidsapp.core.types import Array

SHORTEST_LINE = 8
_SHIFTS = np.r_[0:21, -1:-21:-1].astype(np.float32) / 40
_LINES = 256


def unring(data: Array, slice_axis: int = 2, *, threads: int = 1, overwrite: bool = False) -> Array:
    """Remove Gibbs ringing from each slice (Kellner et al. 2016).

    Parameters
    ----------
    data : array (x, y, z, volumes)
        In any units. Values that are zero or not finite stay as they are.
    slice_axis : 0, 1 or 2
        The axis along which slices were stacked.
    threads : int
        Results do not depend on it.
    overwrite : bool
        Change float32 data in place, which halves the memory needed.

    Returns
    -------
    float32 array (x, y, z, volumes)
        In the data's units.
    """
    if data.ndim != 4 or np.delete(data.shape[:3], slice_axis).min() < SHORTEST_LINE:
        raise DataError(f"unringing needs a 4D image whose slices are {SHORTEST_LINE} voxels wide.")
    result = data if overwrite and data.dtype == np.float32 else np.array(data, dtype=np.float32)

    def correct(volume: int) -> None:
        slices = np.moveaxis(result[..., volume], slice_axis, 2)
        measured = np.isfinite(slices) & (slices != 0)
        occupied = measured.any(axis=(0, 1))
        corrected = np.zeros(slices.shape, dtype=np.float32)
        if occupied.any():
            corrected[..., occupied] = _unring_slices(np.where(measured, slices, 0)[..., occupied])
        np.copyto(slices, corrected, where=measured)

    for_each(correct, range(data.shape[3]), threads)
    return result


def _unring_slices(slices: Array) -> Array:
    """Split into two images that ring along one axis each, and correct those line by line."""
    rows, columns = (
        1 + np.cos(2 * np.pi * f(n))
        for f, n in zip((fft.fftfreq, fft.rfftfreq), slices.shape, strict=False)
    )
    total = rows[:, None] + columns
    share = np.where(total > 1e-9, columns / np.maximum(total, 1e-9), 0.5).astype(np.float32)
    first = fft.irfft2(fft.rfft2(slices, axes=(0, 1)) * share[..., None], slices.shape[:2], (0, 1))
    second = (slices - first).swapaxes(0, 1)
    return _unring_lines(first) + _unring_lines(second).swapaxes(0, 1)


def _unring_lines(image: Array) -> Array:
    lines = image.reshape(len(image), -1)
    result, shifters = np.empty(lines.shape, dtype=np.float32), _shifters(len(image))
    for span in spans(lines.shape[1], _LINES):
        shifted = (shifters @ lines[:, span]).reshape(len(_SHIFTS), len(image), -1)
        result[:, span] = _least_oscillating(shifted, _SHIFTS)
    return result.reshape(image.shape)


@cache
def _shifters(length: int) -> Array:
    """The matrices that shift a line by each fraction of a voxel, stacked."""
    phases = np.exp(2j * np.pi * _SHIFTS[:, None] * fft.rfftfreq(length))
    if length % 2 == 0:
        phases[1:, -1] = 0
    offsets = np.subtract.outer(np.arange(length), np.arange(length)) % length
    return fft.irfft(phases, length)[:, offsets].reshape(-1, length).astype(np.float32)


@kernel
def _least_oscillating(shifted: Array, shifts: Array) -> Array:
    """Oscillation is the total variation over voxels 1 to 4 away, on the quieter side."""
    _, length, lines = shifted.shape
    result, lowest = (
        np.zeros((length, lines), np.float32),
        np.full((length, lines), np.inf, np.float32),
    )
    variation = np.empty((length, lines), np.float32)
    for index in range(len(shifts)):
        line, weight, side = shifted[index], abs(shifts[index]), -1 if shifts[index] > 0 else 1
        for i in range(length):
            a, b, c, d = (
                line[i],
                line[(i + 1) % length],
                line[(i + 2) % length],
                line[(i + 3) % length],
            )
            for k in range(lines):
                variation[i, k] = abs(a[k] - b[k]) + abs(b[k] - c[k]) + abs(c[k] - d[k])
        for i in range(length):
            before, after = variation[(i - 4) % length], variation[(i + 1) % length]
            here, beside, best, chosen = line[i], line[(i + side) % length], lowest[i], result[i]
            for k in range(lines):
                score, value = min(before[k], after[k]), here[k] + weight * (beside[k] - here[k])
                chosen[k] = value if score < best[k] else chosen[k]
                best[k] = min(score, best[k])
    return result
