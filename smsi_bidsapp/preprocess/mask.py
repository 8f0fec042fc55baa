"""Brain extraction from the diffusion data alone.

Diffusion weighting leaves little signal in eyes, muscle and fat, so a threshold on the mean
diffusion-weighted image finds the brain. A morphological opening cuts it from the scalp. The b0
image then adds the CSF in and around it. Lengths are fractions of the brain's radius, so that heads
of any size are treated alike.

In this module, images and masks are (x, y, z), `spacing` (3,) is the voxel size in mm, and
`is_thick` (3,) says along which axes the image has enough voxels for 3D morphology.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.filters import blurred
from smsi_bidsapp.registration.sampling import mean_volume

# Radius of the opening that cuts bridges to the scalp, as a fraction of the brain's radius. A
# larger one cuts thicker bridges, but also thin parts of the brain.
_OPENING_RADIUS = 0.075
# With fewer voxels along an axis, the image is a slab and is processed slice by slice, since an
# erosion across the slices would leave little of it.
_FEWEST_SLICES_FOR_3D = 8
# SD of the Gaussian that estimates the local intensity, as a fraction of the brain's radius. It
# must be narrow enough to follow the coils' sensitivity, and too wide to follow the anatomy.
_BIAS_FIELD_SD = 0.18
# Tissue exceeds this fraction of the local diffusion-weighted intensity. A lower value keeps more
# dark tissue, and more scalp.
_TISSUE_FRACTION = 0.45
# The local threshold stays above this fraction of the global one, to keep the background out.
_LOWEST_LOCAL_THRESHOLD = 0.6
# CSF exceeds this fraction of the brain's local b0 intensity; the skull next to it is darker.
_CSF_FRACTION = 0.7
# The range of b-values, in s/mm², that outline the brain. Below it the scalp and eyes keep too much
# signal, and above it the brain keeps too little.
_LOWEST_USEFUL_B = 500
_HIGHEST_USEFUL_B = 3100
# Where the global threshold lies between the background (0) and the tissue (1). It is below the
# middle so that darker tissue is kept.
_THRESHOLD_POSITION = 0.36
# In a slab, a component is kept if it has this fraction of the largest one's voxels. A lower value
# keeps smaller pieces of brain, and more that is not brain.
_SMALLEST_COMPONENT = 0.15
# Background keeps more than this fraction of its b0 signal under diffusion weighting. It would keep
# all of it but for chance, and even fixed tissue keeps less at b = 1000.
_UNDIMMED = 0.95
# Signal exceeds the noise floor by this factor. A higher one loses dark tissue at a low SNR.
ABOVE_FLOOR = 1.25
# An image has a background if this share of its voxels look like one. Chance gives far fewer.
_LEAST_BACKGROUND = 0.1
# A slice spacing, in mm, at which no distance that matters reaches from one slice to the next.
FAR_APART = 1e4


def brain_mask(data: Array, acquisition: Acquisition, voxel_size: Sequence[float]) -> Array:
    """Compute a brain mask from the diffusion data alone.

    Parameters
    ----------
    data : array (x, y, z, volumes)
        In any units.
    acquisition : Acquisition
        One entry per volume.
    voxel_size : three numbers
        In mm.

    Returns
    -------
    boolean array (x, y, z)
        The brain, with the CSF in and around it.
    """
    spacing = np.array(voxel_size[:3], dtype=float)
    is_thick = thick_axes(data.shape)
    b0, weighted = mean_images(data, acquisition)
    if not (b0 > 0).any():
        raise DataError("the image has no signal.")
    floor = noise_floor(b0, weighted)
    if _has_no_background(b0) and not floor:
        return b0 > 0
    threshold = tissue_threshold(weighted)
    tissue = weighted > threshold
    if not tissue.any():
        raise DataError("no brain was found in the image; supply a mask.")
    # The slices of a slab may not be adjacent. A huge spacing makes each one independent.
    spacing[~is_thick] = FAR_APART
    brain_radius = longest_radius(tissue, spacing, is_thick)
    # Coils are most sensitive near the surface, so the scalp can be brighter than the brainstem.
    # The threshold therefore follows the local intensity.
    lowest_threshold = np.clip(ABOVE_FLOOR * floor, _LOWEST_LOCAL_THRESHOLD * threshold, threshold)
    for _ in range(2):
        local_mean = _local_mean(weighted, tissue, _BIAS_FIELD_SD * brain_radius / spacing)
        tissue = weighted > np.maximum(_TISSUE_FRACTION * local_mean, lowest_threshold)
    tissue, opening_radius = _fill_holes(tissue, is_thick), _OPENING_RADIUS * brain_radius
    # Opening: erode, keep the largest component, and dilate it again within the tissue.
    core = _largest_components(distance_to(~tissue, spacing) > opening_radius, is_thick)
    brain = tissue & (distance_to(core, spacing) <= 1.5 * opening_radius) if core.any() else tissue
    # CSF is looked for in the gaps that a closing fills, and in a thin rim around the brain.
    closed = (
        distance_to(distance_to(brain, spacing) > 1.5 * opening_radius, spacing)
        > 1.5 * opening_radius
    )
    rim = distance_to(brain, spacing) <= max(0.8 * opening_radius, spacing.min())
    is_csf = b0 > _CSF_FRACTION * _local_mean(b0, brain, _BIAS_FIELD_SD * brain_radius / spacing)
    return _largest_components(_fill_holes(brain | ((closed | rim) & is_csf), is_thick), is_thick)


def thick_axes(shape: Sequence[int]) -> Array:
    """Say along which axes (3,) an image has enough voxels for 3D morphology."""
    return np.array(shape[:3]) >= _FEWEST_SLICES_FOR_3D


def mean_images(data: Array, acquisition: Acquisition) -> tuple[Array, Array]:
    """Compute the mean b0 image and the mean diffusion-weighted image, both median-filtered."""
    window = np.where(thick_axes(data.shape), 3, 1)
    b0 = ndimage.median_filter(mean_volume(data, acquisition.b0.volumes), window)
    weighted = ndimage.median_filter(mean_volume(data, _contrast_volumes(acquisition)), window)
    return b0, weighted


def _local_mean(image: Array, region: Array, widths: Array) -> Array:
    """Compute a smooth local mean of `image` within `region`, weighted by the intensity.

    The weighting lets bright voxels dominate. `widths` (3,) are the Gaussian's SDs in voxels.
    """
    # Relative intensities keep the squares within float32's range.
    relative = image / (mean := image[region].mean())
    weights = relative * region
    total, weight = blurred(weights * relative, widths), blurred(weights, widths)
    # Far from the region, the result tends to the region's overall mean.
    prior_weight = 1e-3 * weight.max() + 1e-30
    return np.asarray(mean * (total + prior_weight) / (weight + prior_weight))


def _contrast_volumes(acquisition: Acquisition) -> Array:
    """Choose the volumes whose mean best separates the brain from other tissue."""
    useful = np.flatnonzero(
        (acquisition.bvals >= _LOWEST_USEFUL_B) & (acquisition.bvals <= _HIGHEST_USEFUL_B)
    )
    return (
        useful
        if len(useful) >= 6
        else np.flatnonzero(acquisition.bvals >= acquisition.bvals.mean())
    )


def _has_no_background(b0: Array) -> bool:
    """Test whether the image is all tissue or already masked: no non-zero voxel is dark."""
    low, median = np.percentile(b0[b0 > 0], [2, 50])
    return bool(low > 0.5 * median and not _is_mostly_noise(b0))


def noise_floor(b0: Array, weighted: Array) -> float:
    """Measure the background's intensity in the `mean_images`; 0 if they have no background.

    At any SNR, background is darker than the brain and diffusion weighting does not dim it.
    """
    is_measured = b0 > 0
    if not is_measured.any():
        return 0.0
    is_dark = b0 < 0.5 * np.percentile(b0[is_measured], 95)
    is_background = is_measured & is_dark & (weighted > _UNDIMMED * b0)
    if is_background.sum() < _LEAST_BACKGROUND * is_measured.sum():
        return 0.0
    return float(np.median(weighted[is_background]))


def _is_mostly_noise(b0: Array) -> bool:
    """Test whether the median voxel is background, far below the brightest voxels."""
    values = b0[b0 > 0]
    return bool(np.percentile(values, 99.5) > 5 * np.median(values))


def tissue_threshold(image: Array) -> float:
    """Compute an intensity threshold between background and tissue; 0 if there is only one class.

    Otsu's method splits the histogram, and the threshold lies between the two classes' medians.
    """
    values = image[image > 0]
    if not len(values):
        return 0.0
    counts, edges = np.histogram(np.minimum(values, np.percentile(values, 99)), 256)
    count_below, sum_below = np.cumsum(counts), np.cumsum(counts * edges[:-1])
    # Otsu's criterion: the variance between the two classes, up to a constant factor.
    between_variance = (
        sum_below[-1] * count_below / count_below[-1] - sum_below
    ) ** 2 / np.maximum(count_below * (count_below[-1] - count_below), 1)
    split = edges[np.argmax(between_variance) + 1]
    if not (values > split).any() or not (image <= split).any():
        return 0.0
    background, tissue = np.median(image[image <= split]), np.median(values[values > split])
    return float(background + _THRESHOLD_POSITION * (tissue - background))


def longest_radius(mask: Array, spacing: Array, is_thick: Array) -> float:
    """Estimate the mask's longest semi-axis in mm. In a solid ellipsoid it is √5 times the SD."""
    spreads = np.argwhere(mask).std(axis=0) * spacing
    return float(np.sqrt(5) * spreads[is_thick].max(initial=0))


def distance_to(mask: Array, spacing: Array) -> Array:
    """Compute each voxel's distance in mm to the nearest voxel of `mask`."""
    if not mask.any():
        return np.full(mask.shape, np.inf)
    return ndimage.distance_transform_edt(~mask, sampling=spacing)


def _neighbours(axes: Array) -> Array:
    """Build the (3, 3, 3) structuring element of face neighbours along the `axes` that are true."""
    structure = ndimage.generate_binary_structure(3, 1)
    for axis in np.flatnonzero(~axes):
        np.moveaxis(structure, axis, 0)[::2] = False
    return structure


def _fill_holes(mask: Array, is_thick: Array) -> Array:
    """Fill the holes of a mask, including the ventricles.

    The ventricles are open to the outside in 3D. So a voxel is filled if it is enclosed in at least
    two of its axial, coronal and sagittal planes.
    """
    if not is_thick.all():
        return ndimage.binary_fill_holes(mask, _neighbours(is_thick))
    enclosed = sum(
        ndimage.binary_fill_holes(mask, _neighbours(np.arange(3) != axis)).astype(np.int8)
        for axis in range(3)
    )
    return ndimage.binary_fill_holes(enclosed >= 2)


def _largest_components(mask: Array, is_thick: Array) -> Array:
    """Keep the largest connected component, or all large ones in a slab that cuts the brain."""
    labels, count = ndimage.label(mask, _neighbours(is_thick))
    if not count:
        return mask
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes >= sizes.max() * (1 if is_thick.all() else _SMALLEST_COMPONENT))[labels]


def outline_misfit(mask: Array, reference: Array) -> float:
    """Compute the SD, in voxels, of the signed distance from one mask's outline to another's.

    A mask that is only dilated or eroded evenly scores near 0. One without an outline scores ∞.
    """
    outline = mask & ~ndimage.binary_erosion(mask, border_value=1)
    if not outline.any():
        return np.inf
    inward, outward = (ndimage.distance_transform_edt(side) for side in (reference, ~reference))
    return float(np.where(reference, 0.5 - inward, outward - 0.5)[outline].std())
