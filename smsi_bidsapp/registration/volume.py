"""An image with its place in the world, and its values at world points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import apply_matrix, values_at


@dataclass(frozen=True)
class Volume:
    """An image `values` (x, y, z), its `affine` (4, 4) from voxels to mm, and its brain `mask`."""

    values: Array
    affine: Array
    mask: Array

    def at(self, points: Array, order: int = 1) -> Array:
        """Interpolate the image at world points (…, 3), with a spline of this order."""
        return sample(self.values, self.affine, points, order)

    @cached_property
    def points(self) -> Array:
        """The world coordinates (n, 3) of the brain's voxels, in mm."""
        return apply_matrix(self.affine, np.argwhere(self.mask))

    @property
    def voxel_size(self) -> Array:
        """The voxel's edges (3,), in mm."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def brain(self) -> Array:
        """The values as float32, with 0 outside the mask and where they are not finite."""
        return np.where(self.mask & np.isfinite(self.values), self.values, 0).astype(np.float32)

    def upright(self) -> "Volume":
        """The same image, with its axes swapped and flipped to point right, forward and up.

        Nothing is interpolated. A computation on the result does not depend on the order in which
        a file stored the voxels.
        """
        _, axes = linear_sum_assignment(np.abs(self.affine[:3, :3]) / self.voxel_size, True)
        affine = self.affine[:, [*axes, 3]].astype(float)
        flipped = np.flatnonzero(np.diag(affine)[:3] < 0)
        affine[:, 3] += affine[:, flipped] @ (np.array(self.mask.shape)[axes][flipped] - 1)
        affine[:, flipped] *= -1
        values, mask = (
            np.ascontiguousarray(np.flip(image.transpose(axes), tuple(flipped.tolist())))
            for image in (self.values, self.mask)
        )
        return Volume(values, affine, mask)


def sample(
    image: Array, affine: Array, points: Array, order: int, mode: str = "grid-constant"
) -> Array:
    """Interpolate an image (x, y, z) at world points (…, 3), in mm.

    `affine` (4, 4) maps the image's voxels to mm. `order` and `mode` are those of SciPy's
    `map_coordinates`; by default the image is 0 outside its field of view.
    """
    voxels = apply_matrix(np.linalg.inv(affine), points)
    if order == 1 and image.dtype == np.float32 and mode in ("grid-constant", "nearest"):
        padding = int(mode == "grid-constant")
        padded = np.ascontiguousarray(np.pad(image, padding))
        return values_at(padded, voxels.reshape(-1, 3) + padding).reshape(voxels.shape[:-1])
    indices = np.moveaxis(voxels, -1, 0)
    return np.asarray(ndimage.map_coordinates(image, indices, order=order, mode=mode))


def world_points(shape: tuple[int, ...], affine: Array) -> Array:
    """The world coordinates (x, y, z, 3) of every voxel of a grid, in mm."""
    return apply_matrix(affine, np.moveaxis(np.indices(shape, dtype=np.float32), 0, -1))
