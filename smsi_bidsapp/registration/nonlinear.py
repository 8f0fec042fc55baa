"""Registration of a scan to a template: affine, and then diffeomorphic.

Lengths follow the size of the template's brain, so the same settings serve newborns and animals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.affine import register_linearly, require_brain
from smsi_bidsapp.registration.diffeomorphic import deform
from smsi_bidsapp.registration.fields import vectors_at
from smsi_bidsapp.registration.filters import blurred
from smsi_bidsapp.registration.mirror import filled
from smsi_bidsapp.registration.sampling import apply_matrix, resample
from smsi_bidsapp.registration.volume import Volume

# Voxels of the working grid across the template's geometric mean width. This gives 2 mm in an
# adult, about the resolution of a diffusion scan, and bounds the cost for any template.
_STEPS_ACROSS = 78
# The extent of a finer template is taken from about this many of its voxels, to save time.
_OUTLINE_VOXELS = 100_000
# Empty voxels around the brain, so that the warp can move its surface outwards.
_MARGIN_VOXELS = 5
# The coarsest level of the warp has a quarter of the voxels, and must still hold a window.
_SHORTEST_SIDE = 24
# The SD in voxels by which the template is blurred, as two trilinear interpolations blur the scan.
# Without it, the warp widens the template's sharper tracts to fit.
_INTERPOLATION_BLUR = np.full(3, 0.6)
# Brighter values are clipped to this percentile, so that a few failed fits cannot dominate.
_BRIGHTEST = 99.9


@dataclass(frozen=True)
class Registration:
    """The transform between a template and a scan, in both directions.

    A template point is first displaced by `towards_scan`, and then mapped to the scan's world by
    the affine `matrix` (4, 4). `towards_template` is the inverse displacement. Both fields (x, y,
    z, 3) are in voxels of the working grid, which `grid` (4, 4) maps to the template's mm.
    """

    matrix: Array
    grid: Array
    towards_scan: Array
    towards_template: Array

    def to_scan(self, points: Array) -> Array:
        """Map world points (…, 3) of the template to the scan's world, in mm."""
        voxels = apply_matrix(np.linalg.inv(self.grid), points)
        return apply_matrix(self.matrix @ self.grid, _displaced(voxels, self.towards_scan))

    def to_template(self, points: Array) -> Array:
        """Map world points (…, 3) of the scan to the template's world, in mm."""
        voxels = apply_matrix(np.linalg.inv(self.matrix @ self.grid), points)
        return apply_matrix(self.grid, _displaced(voxels, self.towards_template))


def _displaced(voxels: Array, field: Array) -> Array:
    steps = vectors_at(np.ascontiguousarray(field, np.float32), voxels.reshape(-1, 3))
    return voxels + steps.reshape(voxels.shape)


def register(
    scan: Volume,
    template: Volume,
    *,
    lesion: Array | None = None,
    channels: Sequence[tuple[Array, Array]] = (),
    start: Array | None = None,
    threads: int = 1,
) -> Registration:
    """Register a scan to a template.

    Both images should be bright in the same places, as FA and a white-matter map are. `channels`
    are further pairs of images, such as MD, on the scan's grid and on the template's; they guide
    the warp too. `start` (4, 4) is a known affine from the template's world to the scan's, which
    spares the search for the pose.

    The scan's values in the mask `lesion` (x, y, z) have no effect on the result. They are replaced
    by their mirror image where that is healthy, and are left out of the cost elsewhere.
    """
    pairs = [(scan.values, template.values), *channels]
    scans = [_brain_of(replace(scan, values=image)) for image, _ in pairs]
    templates = [_brain_of(replace(template, values=image)) for _, image in pairs]
    ignored = np.zeros(scans[0].mask.shape, bool)
    if lesion is not None and lesion.any():
        scans, ignored = filled(scans, replace(scan, mask=lesion).upright().mask)
    grid, shape = _working_grid(templates[0])
    brain = _on_grid(templates[0].mask, templates[0].affine, grid, shape) > 0.5
    templates = [Volume(_on_grid(v.values, v.affine, grid, shape), grid, brain) for v in templates]
    scans, templates = [*map(_normalised, scans)], [*map(_normalised, templates)]
    matrix = register_linearly(scans[0], templates[0], lesion=ignored, start=start)
    fixed = np.stack([blurred(image.values, _INTERPOLATION_BLUR) for image in templates])
    moving = np.stack([_on_grid(v.values, v.affine, matrix @ grid, shape, "edge") for v in scans])
    # What the scan's field of view cut off has no weight, so it is not pulled in from elsewhere.
    weights = _on_grid(~ignored, scans[0].affine, matrix @ grid, shape)
    fields = deform(fixed, moving, weights, threads)
    to_scan, to_template = (np.ascontiguousarray(np.moveaxis(field, 0, -1)) for field in fields)
    return Registration(matrix, grid, to_scan, to_template)


def _brain_of(image: Volume) -> Volume:
    require_brain(image)
    return replace(image, values=image.brain).upright()


def _normalised(image: Volume) -> Volume:
    """The image without extreme values, and scaled to a variance of 1 in the brain."""
    brain = np.clip(image.values, 0, np.percentile(image.values[image.mask], _BRIGHTEST))
    return replace(image, values=brain / (float(brain[image.mask].std()) or 1))


def _working_grid(template: Volume) -> tuple[Array, tuple[int, int, int]]:
    """Choose the affine and shape of an isotropic grid around the template's brain.

    The grid is never finer than the template itself.
    """
    stride = max(int(np.cbrt(template.mask.sum() / _OUTLINE_VOXELS)), 1)
    points = apply_matrix(
        template.affine, stride * np.argwhere(template.mask[::stride, ::stride, ::stride])
    )
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    step = max(np.cbrt(extent.prod()) / _STEPS_ACROSS, template.voxel_size.min())
    grid = np.diag([step, step, step, 1])
    grid[:3, 3] = low - _MARGIN_VOXELS * step
    x, y, z = (max(round(side / step) + 2 * _MARGIN_VOXELS + 1, _SHORTEST_SIDE) for side in extent)
    return grid, (x, y, z)


def _on_grid(
    image: Array,
    affine: Array,
    grid: Array,
    shape: tuple[int, int, int],
    beyond: Literal["constant", "edge"] = "constant",
) -> Array:
    """Resample an image with `affine` onto `grid`, smoothing first to avoid aliasing.

    Beyond its field of view the image is 0, or has its nearest value if `beyond` is "edge".
    """
    matrix = np.linalg.inv(affine) @ grid
    widths = np.sqrt(np.maximum(np.sum(matrix[:3, :3] ** 2, axis=1) - 1, 0)) / 2.4
    matrix[:3, 3] += 1
    return resample(np.pad(blurred(image, widths), 1, beyond), matrix, shape)
