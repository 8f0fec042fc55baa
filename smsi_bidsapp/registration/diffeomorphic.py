"""Diffeomorphic registration of images on one grid, by their local cross-correlation.

The warp φ is built from coarse to fine, by composing many small and smooth steps s (Christensen et
al. 1996; Vercauteren et al. 2009): φ ← φ ∘ (x + s). Each step is invertible, and so φ is.

A step is a fixed multiple of the smoothed force, with momentum. It shrinks as the images come
into line, so a tiny change in the images makes a tiny change in the warp. Steps of a fixed length,
which are more usual, never settle, and amplify rounding errors to a fraction of a voxel.
"""

from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.correlation import LocalCorrelation
from smsi_bidsapp.registration.fields import invert, warp
from smsi_bidsapp.registration.filters import Planes, gaussian_taps
from smsi_bidsapp.registration.sampling import resample

# Iterations from coarse to fine. Each level halves the voxels' size and costs eight times the last.
_ITERATIONS = (20, 25, 30)
# The two Gaussians were chosen on known warps and on three real heads. A narrower one for the steps
# makes heads look more alike, by fitting their noise, and recovers a known warp less well.
_STEP_SMOOTHING = gaussian_taps(2.0)
# This one smooths the whole warp after each step, which keeps it far from folding.
_WARP_SMOOTHING = gaussian_taps(0.6)
# The step over the force, in voxels². A higher rate needs fewer iterations, and distorts more.
_RATE = 1.5
# The weight of each channel after the first. With FA first, MD then settles the ventricles and the
# outline, and FA the tracts.
_FURTHER_CHANNEL = 0.5
# The share of each step that is carried into the next. It speeds up slow, wide movements.
_MOMENTUM = 0.6
# In voxels. No step is longer, which at the steps' smoothness keeps each one invertible.
_LONGEST_STEP = 1.0
# The SD in voxels that removes the detail that a grid of twice the voxel size cannot hold.
_ANTIALIASING = gaussian_taps(0.9)


class Deformation(NamedTuple):
    """Two float32 fields (3, x, y, z), in voxels, each the inverse of the other.

    The fixed image's voxel x matches the point x + `to_moving`(x) of the moving image.
    """

    to_moving: Array
    to_fixed: Array


def deform(fixed: Array, moving: Array, weights: Array, threads: int = 1) -> Deformation:
    """Find the warp that best maps the channels `moving` onto `fixed`, both (channels, x, y, z).

    Each channel should have a variance of about 1 in the brain. `weights` (x, y, z) belongs to the
    moving image, and is 0 where its values must not count and 1 elsewhere. There the warp follows
    from the tissue around. The result does not depend on the number of `threads`.
    """
    with Planes(threads) as planes:
        stack = np.concatenate([fixed, moving, weights[None]], dtype=np.float32)
        pyramid = [np.ascontiguousarray(stack)]
        for _ in _ITERATIONS[1:]:
            smooth = planes.filter(pyramid[0], _ANTIALIASING, np.empty_like(pyramid[0]))
            pyramid.insert(0, np.ascontiguousarray(smooth[:, ::2, ::2, ::2]))
        field = np.zeros((3, *pyramid[0].shape[1:]), np.float32)
        for images, iterations in zip(pyramid, _ITERATIONS, strict=True):
            if field.shape[1:] != images.shape[1:]:
                halving = np.diag([0.5, 0.5, 0.5, 1])
                field = 2 * np.stack([resample(part, halving, images.shape[1:]) for part in field])
            _refine(field, images, iterations, planes)
        inverse = np.empty_like(field)
        planes.run(invert, field.shape[1], field, inverse)
    return Deformation(field, inverse)


def _refine(field: Array, images: Array, iterations: int, planes: Planes) -> None:
    """Improve `field` in place. `images` holds the fixed channels, the moving ones, and weights."""
    channels, count = len(images) // 2, images.shape[1]
    fixed, moving = images[:channels], images[channels:-1]
    weights, warped = np.empty_like(images[-1:]), np.empty_like(moving)
    planes.run(warp, count, images[-1:], field, weights)
    measures = [
        LocalCorrelation(image, weights[0], _FURTHER_CHANNEL if index else 1, planes)
        for index, image in enumerate(fixed)
    ]
    force, step, scratch = np.zeros_like(field), np.zeros_like(field), np.stack([field, field])
    rate, momentum, longest = map(np.float32, (_RATE, _MOMENTUM, _LONGEST_STEP))
    for _ in range(iterations):
        planes.run(warp, count, moving, field, warped)
        force.fill(0)
        for measure, image in zip(measures, warped, strict=True):
            measure.add_force(image, force, scratch)
        smooth, composed = planes.filter(force, _STEP_SMOOTHING, scratch[0]), scratch[1]
        planes.run(_next_step, count, smooth, step, rate, momentum, longest)
        planes.run(warp, count, field, step, composed)
        composed += step
        planes.filter(composed, _WARP_SMOOTHING, field)


@kernel
def _next_step(
    force: Array, step: Array, rate: float, momentum: float, longest: float, first: int, end: int
) -> None:
    """Update `step` in place. Its length approaches `longest` smoothly, and never reaches it."""
    for i in range(first, end):
        gx, gy, gz = force[0, i].ravel(), force[1, i].ravel(), force[2, i].ravel()
        sx, sy, sz = step[0, i].ravel(), step[1, i].ravel(), step[2, i].ravel()
        for p in range(len(gx)):
            x = momentum * sx[p] + rate * gx[p]
            y = momentum * sy[p] + rate * gy[p]
            z = momentum * sz[p] + rate * gz[p]
            share = longest / np.sqrt(longest * longest + x * x + y * y + z * z)
            sx[p], sy[p], sz[p] = share * x, share * y, share * z
