"""A brain's mirror image, and its use to fill a lesion before registration."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.affine import register_linearly
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import Volume, sample


def mirror_matrix(brain: Volume) -> Array:
    """Find the left-right reflection (4, 4), in world mm, that best maps a brain onto itself."""
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = 2 * brain.points[:, 0].mean()
    flipped = replace(brain, affine=flip @ brain.affine)
    return np.asarray(register_linearly(brain, flipped, 6, start=np.eye(4)) @ flip)


def filled(channels: Sequence[Volume], lesion: Array) -> tuple[list[Volume], Array]:
    """Replace a `lesion` (x, y, z) by its mirror image, in each of a scan's `channels`.

    Also returns the mask of the part that has no healthy mirror image. That part gets a smooth
    continuation of the brain around it. The cost leaves it out, but smoothing and interpolation
    would still carry its values into the voxels beside it.
    """
    scan = channels[0]
    healthy = scan.mask & ~lesion
    if not healthy.any():
        raise DataError("the lesion mask covers the whole brain, so nothing is left to register.")
    nearest = ndimage.distance_transform_edt(
        ~healthy, sampling=scan.voxel_size, return_distances=False, return_indices=True
    )
    images = [
        np.where(lesion, ndimage.gaussian_filter(brain[tuple(nearest)], 1), brain)
        for brain in (channel.brain for channel in channels)
    ]
    mirror = mirror_matrix(replace(scan, values=images[0]))
    opposite = apply_matrix(mirror @ scan.affine, np.argwhere(lesion))
    has_mirror = sample(healthy, scan.affine, opposite, 0)
    for image in images:
        image[lesion] = np.where(has_mirror, sample(image, scan.affine, opposite, 1), image[lesion])
    unmirrored = lesion.copy()
    unmirrored[lesion] = ~has_mirror
    return [replace(scan, values=image) for image in images], unmirrored
