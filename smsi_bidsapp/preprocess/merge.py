"""Bringing merged runs to one intensity level."""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.sampling import mean_volume
from smsi_bidsapp.core.types import Array


def b0_scales(data: Array, acquisition: Acquisition, run_of_volume: Array) -> Array:
    """The factor that takes each run's b0 to the first one's; NaN for a run without a b0."""
    scales = np.full(run_of_volume.max() + 1, np.nan)
    reference = None
    for run in np.unique(run_of_volume[acquisition.is_b0]):
        image = mean_volume(data, np.flatnonzero(acquisition.is_b0 & (run_of_volume == run)))
        reference = image if reference is None else reference
        # Judged on both images, so that noise in neither one biases the choice of voxels.
        both = image / max(image.mean(), 1e-30) + reference / max(reference.mean(), 1e-30)
        bright = (both >= both.mean()) & (image > 0) & (reference > 0)
        if bright.any():
            scales[run] = np.median(reference[bright] / image[bright])
    return scales
