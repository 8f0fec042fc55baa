"""Interpolation of a map that has no values outside the brain, or where its fit failed."""

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.volume import Volume, sample

# Where less than this share of the interpolation's weight falls on voxels with an estimate, the
# result would be an extrapolation, and is NaN.
_LEAST_WEIGHT = 0.25


def sample_within_mask(image: Volume, points: Array, *, is_discrete: bool = False) -> Array:
    """Interpolate a map at world points (…, 3), in mm, from the finite values in its mask.

    The weights of trilinear interpolation are normalised over those voxels, so the zeros around the
    brain do not darken its edge. A discrete map takes the value of the nearest voxel.
    """
    is_valid, order = image.mask & np.isfinite(image.values), int(not is_discrete)
    weights = sample(is_valid.astype(np.float32), image.affine, points, order)
    totals = sample(np.where(is_valid, image.values, 0), image.affine, points, order)
    return np.asarray(totals / np.where(weights > _LEAST_WEIGHT, weights, np.nan))
