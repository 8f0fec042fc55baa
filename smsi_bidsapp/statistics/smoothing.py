"""Gaussian smoothing of subjects' maps that have missing values."""

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.runtime.parallel import for_each
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import bounding_box

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def smooth_maps(
    values: Array, mask: Array, fwhm: Array, *, has_anatomy: bool = True, threads: int = 1
) -> None:
    """Smooth `values` (subjects, voxels of `mask`) in place. `fwhm` (3,) is in voxels.

    Each value becomes the weighted mean of the subject's known values in `mask` (x, y, z), which is
    a normalised convolution. A missing value (NaN) has no weight, and stays missing.

    That alone would bias a lesion's surroundings: beside a bright tract, they would take in the
    tract in controls, and not in patients. So the subjects' mean image and each subject's deviation
    from it are smoothed separately, and added. This changes nothing for complete maps. Maps of
    changes within subjects need no such care, and are passed with `has_anatomy` false.
    """
    inside = mask[bounding_box(mask, 0)]

    def blurred(row: Array) -> Array:
        image = np.zeros(inside.shape, np.float32)
        image[inside] = row
        return np.asarray(
            ndimage.gaussian_filter(image, fwhm / _FWHM_PER_SIGMA, mode="constant")[inside]
        )

    all_weights = blurred(np.ones(values.shape[1]))

    def smoothed(row: Array) -> Array:
        is_known = np.isfinite(row)
        weights = all_weights if is_known.all() else blurred(is_known)
        return blurred(np.where(is_known, row, 0)) / np.where(is_known, weights, np.nan)

    anatomy = _mean_of_known(values) if has_anatomy else np.zeros(values.shape[1])
    smoothed_anatomy = smoothed(anatomy)

    def smooth(row: Array) -> None:
        row[:] = smoothed_anatomy + smoothed(row - anatomy)

    for_each(smooth, values, threads)


def _mean_of_known(values: Array) -> Array:
    """As `np.nanmean` over the subjects, but with no copy of `values` (subjects, voxels)."""
    totals, counts = np.zeros((2, values.shape[1]))
    for row in values:
        is_known = np.isfinite(row)
        totals += np.where(is_known, row, 0)
        counts += is_known
    return np.asarray(totals / np.where(counts > 0, counts, np.nan))
