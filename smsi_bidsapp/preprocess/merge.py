"""Intensity matching of joined runs, and a measure of how well two images agree."""

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import mean_volume

# The largest `disagreement` that is accepted. Two aligned b0 images of one head lie well below it.
WORST_MATCH = 0.2
# SD in voxels of the Gaussian that smooths a difference image, so that noise counts little.
_SMOOTHING_SD = 0.7


def b0_scales(data: Array, acquisition: Acquisition, run_of_volume: Array) -> Array:
    """Compute the factor that scales each run's b0 intensity to that of the first run with a b0.

    `data` is (x, y, z, volumes), and `run_of_volume` (volumes,) numbers the runs from 0. A factor
    is the median ratio of the two mean b0 images over their bright voxels. The result is (runs,),
    with NaN for a run that has no b0.

    Only b0 images of the same echo time are compared, so that the T2 decay stays. A run that shares
    no echo time with an earlier run gets the factor 1.
    """
    scales = np.full(run_of_volume.max() + 1, np.nan)
    references: dict[int, Array] = {}
    for run in np.unique(run_of_volume[acquisition.is_b0]):
        images = {
            echo: mean_volume(data, volumes)
            for echo, b0 in enumerate(acquisition.b0_groups)
            if len(volumes := b0.volumes[run_of_volume[b0.volumes] == run])
        }
        shared = min((echo for echo in images if echo in references), default=min(images))
        scales[run] = _median_ratio(references.get(shared, images[shared]), images[shared])
        if np.isfinite(scales[run]):
            references = {echo: float(scales[run]) * x for echo, x in images.items()} | references
    return scales


def _median_ratio(reference: Array, image: Array) -> float:
    """The median of `reference` over `image` in their bright voxels; NaN if there are none."""
    # The voxels are chosen on the sum of both images, so that noise in neither biases the ratio.
    normalised_sum = image / max(image.mean(), 1e-30) + reference / max(reference.mean(), 1e-30)
    bright = (normalised_sum >= normalised_sum.mean()) & (image > 0) & (reference > 0)
    return float(np.median(reference[bright] / image[bright])) if bright.any() else np.nan


def with_contrast_of(reference: Array, image: Array, mask: Array) -> Array:
    """Map the intensities of `image` so that its histogram in `mask` is that of `reference`.

    All arrays are (x, y, z). This makes b0 images of two echo times comparable, because tissue
    that is brighter in one is mostly brighter in the other too.
    """
    known = mask & np.isfinite(reference + image)
    if not known.any():
        return image
    # The point (0, 0) keeps the background dark.
    old, new = (np.sort(np.append(each[known], 0)) for each in (image, reference))
    return np.asarray(np.interp(image, old, new))


def disagreement(first: Array, second: Array, mask: Array) -> float:
    """Compute the RMS of the smoothed difference of two images, divided by their mean signal.

    All arrays are (x, y, z). Only finite voxels in `mask` count. The result has no unit, and is
    infinite if there is no signal to compare.
    """
    known = mask & np.isfinite(first + second)
    difference = ndimage.gaussian_filter(np.nan_to_num(first - second), _SMOOTHING_SD)[known]
    if not known.any() or not (mean_signal := np.mean(first[known] + second[known]) / 2) > 0:
        return np.inf
    return float(np.sqrt(np.mean(difference**2)) / mean_signal)
