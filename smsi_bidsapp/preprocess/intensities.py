"""Faults within a volume that no step repairs: clipped values, and dropout in the only b0."""

import numpy as np
from scipy.ndimage import grey_closing

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import mean_volume

# The number of voxels at the highest value is compared with that at this many values below it.
_VALUES_BELOW = 10
# Clipping piles up this many times more voxels than those values have. Chance does not.
_LEAST_PILE = 10
# Clipped voxels differ in other volumes by more than this share of the ceiling. In a simulation
# without noise, the voxels of the brightest tissue are all alike.
_LEAST_SPREAD = 1e-4
# Slices with less than this share of the largest slice's voxels are mostly the brain's edge.
_SMALLEST_SLICE = 0.2
# A slice with fewer voxels has too noisy a median to be judged.
_FEWEST_VOXELS = 50
# Dips of up to two slices are found. A wider window would take anatomy for dropout.
_WINDOW = 3


def clipped_voxels(data: Array, mask: Array) -> Array:
    """Mark the voxels (x, y, z) of `mask` that sit at the scanner's ceiling in any volume.

    `data` (x, y, z, volumes) is one run. Its highest value is a ceiling if voxels pile up there.
    """
    highest = np.full(int(mask.sum()), -np.inf, dtype=np.float32)
    lowest = -highest
    for volume in range(data.shape[3]):
        values = data[..., volume][mask]
        highest, lowest = np.fmax(highest, values), np.fmin(lowest, values)
    levels, counts = np.unique(highest[np.isfinite(highest)], return_counts=True)
    is_clipped = np.zeros(mask.shape, dtype=bool)
    if len(levels) > _VALUES_BELOW:
        at_ceiling = highest == levels[-1]
        is_piled = counts[-1] > _LEAST_PILE * counts[-1 - _VALUES_BELOW : -1].mean()
        if is_piled and np.ptp(lowest[at_ceiling]) > _LEAST_SPREAD * levels[-1]:
            is_clipped[mask] = at_ceiling
    return is_clipped


def b0_slice_losses(data: Array, acquisition: Acquisition, mask: Array, slice_axis: int) -> Array:
    """Compute the share of its signal that each slice of the mean b0 image has lost, as (slices,).

    `data` is (x, y, z, volumes). A loss is a dip against the slices on both sides. It must show in
    the b0's median within `mask`, and also in its ratio to the mean weighted image, which has the
    same anatomy and coil profile. The smaller of the two dips is returned.
    """
    b0, weighted = (
        np.moveaxis(mean_volume(data, volumes), slice_axis, 0)
        for volumes in (acquisition.b0.volumes, np.flatnonzero(~acquisition.is_b0))
    )
    usable = np.moveaxis(mask, slice_axis, 0) & (weighted > 0) & np.isfinite(b0 + weighted)
    counts = usable.sum(axis=(1, 2))
    judged = np.flatnonzero(counts >= max(_FEWEST_VOXELS, _SMALLEST_SLICE * counts.max()))
    losses = np.zeros(len(counts))
    if len(judged) < _WINDOW:
        return losses
    levels = [np.median(b0[z][usable[z]]) for z in judged]
    ratios = [np.median(b0[z][usable[z]] / weighted[z][usable[z]]) for z in judged]
    dips = [
        1 - profile / grey_closing(profile, _WINDOW, mode="nearest")
        for profile in np.maximum([levels, ratios], 1e-30)
    ]
    losses[judged] = np.minimum(*dips)
    return losses
