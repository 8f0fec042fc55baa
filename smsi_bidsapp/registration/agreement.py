"""How well the fine anatomy of two registered images agrees.

Any two heads of similar size can be registered: their outlines, ventricles and large tracts match.
The folds of the cortex do not, because they differ between people as fingerprints do. So both
images are band-pass filtered to the width of a sulcus, and then correlated inside the brain.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.brain_size import adult_spacing
from smsi_bidsapp.registration.volume import Volume, sample, world_points

# The lengths are in mm for an adult. The band-pass filter is the difference of two Gaussians.
# The narrow one removes noise, and detail that only the sharper image has.
_NARROW_SD_MM = 1.5
# The wide one removes the shapes that all brains share, and the coil's bias field.
_WIDE_SD_MM = 4.0
# The Gaussian window of the local correlation holds a few folds.
_WINDOW_SD_MM = 10.0
# The brain's surface is left out, because registration matches it for any two heads.
_SURFACE_MM = 4.0
# Voxels that are larger than this cannot show so fine a band, so all lengths grow with them.
_COARSEST_VOXEL_MM = 3.0
# A correlation over fewer voxels is mostly chance.
_FEWEST_VOXELS = 200


def detail_agreement(
    scan: Volume, contrasts: Sequence[Array], image: Array, affine: Array
) -> float | None:
    """Measure the agreement, from 0 to 1, of an anatomical image's detail with a scan's.

    `contrasts` (x, y, z) are images on the grid of `scan`, and the one that agrees best counts.
    `affine` (4, 4) maps the voxels of `image` to the scan's world, in mm. The result is the
    absolute median of the local correlation, so it does not matter which tissue is bright. It is
    None if the two images share too few voxels inside the brain.
    """
    scan_voxel, image_voxel = (np.linalg.norm(a[:3, :3], axis=0) for a in (scan.affine, affine))
    spacing = adult_spacing(scan.mask, scan_voxel)
    spacing /= max(1, np.cbrt(spacing.prod()) / _COARSEST_VOXEL_MM)
    points = world_points(scan.mask.shape, scan.affine)
    # Smoothing to the scan's resolution avoids aliasing.
    smoothed = ndimage.gaussian_filter(image, scan_voxel.min() / image_voxel / 3, output="f4")
    on_scan = sample(smoothed, affine, points, 1, "nearest")
    is_shared = scan.mask & (sample(np.ones(image.shape, np.uint8), affine, points, 0) > 0)
    interior = ndimage.distance_transform_edt(np.pad(is_shared, 1), spacing) > _SURFACE_MM
    interior = interior[1:-1, 1:-1, 1:-1]
    if interior.sum() < _FEWEST_VOXELS:
        return None
    detail = _band_passed(on_scan, interior, spacing)
    return max(
        abs(_median_correlation(_band_passed(other, interior, spacing), detail, interior, spacing))
        for other in contrasts
    )


def _local_mean(image: Array, region: Array, widths: Array) -> Array:
    """Average the voxels of `region` with Gaussian weights of SDs `widths` (3,), in voxels."""
    total = ndimage.gaussian_filter(np.where(region, np.nan_to_num(image), 0.0), widths)
    return np.asarray(total / np.maximum(ndimage.gaussian_filter(1.0 * region, widths), 1e-6))


def _band_passed(image: Array, region: Array, spacing: Array) -> Array:
    narrow = _local_mean(image, region, _NARROW_SD_MM / spacing)
    return np.asarray(narrow - _local_mean(image, region, _WIDE_SD_MM / spacing))


def _median_correlation(first: Array, second: Array, region: Array, spacing: Array) -> float:
    """The median over `region` of the local correlation of two band-passed images.

    A median ignores the parts that are distorted or lesioned. Each voxel is weighted by the local
    SD of `first`, because uniform tissue has only noise to correlate.
    """
    covariance, first_variance, second_variance = (
        _local_mean(product, region, _WINDOW_SD_MM / spacing)[region]
        for product in (first * second, first**2, second**2)
    )
    correlation = covariance / np.maximum(np.sqrt(first_variance * second_variance), 1e-30)
    order = np.argsort(correlation)
    weights = np.cumsum(np.sqrt(first_variance)[order])
    return float(correlation[order[np.searchsorted(weights, weights[-1] / 2)]])
