"""The local cross-correlation of two images, and the force that raises it.

In the window around each voxel, with the covariance A and the variances B and C of the fixed image
I and the moving image J,

    CC = A |A| / (B C).

This is the measure of Avants et al. (2008), but with the sign kept, so that an edge is not drawn to
its own negative. Each voxel enters its windows with a weight w, which is 0 where it must not count.

The force treats both images alike. One from the moving image alone gives a rougher warp.
"""

import numpy as np

from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.filters import Planes, box_taps

# Windows are 5 voxels wide, about 10 mm in an adult, so that each holds a tract and its two sides.
_WINDOW = box_taps(2)
# This is added to the variances, as a fraction of the whole brain's. Without it, the noise in
# uniform tissue would pull as hard as an edge.
_LEAST_VARIANCE = np.float32(0.03)
# A variance below this is float32's rounding error.
_ROUNDING = np.float32(1e-5)
# Keeps the means finite in a window that has no weight.
_LEAST_WEIGHT = np.float32(1e-3)


class LocalCorrelation:
    """`fixed` (x, y, z) has a variance of about 1 in the brain. `weights` has the same shape.

    `importance` multiplies the force.
    """

    def __init__(self, fixed: Array, weights: Array, importance: float, planes: Planes) -> None:
        self._importance = np.float32(importance)
        self._fixed, self._weights, self._planes = fixed, weights, planes
        products = np.stack([weights, weights * fixed, weights * fixed**2])
        self._fixed_sums = planes.filter(products, _WINDOW, np.empty_like(products))

    def add_force(self, moving: Array, force: Array, scratch: Array) -> None:
        """Add to `force` (3, x, y, z) the displacement of the image `moving` that raises CC.

        `scratch` (2, 3, x, y, z) is overwritten.
        """
        planes, (terms, sums) = self._planes, scratch
        images, count = (self._fixed, moving, self._weights), len(moving)
        planes.run(_moving_products, count, *images, terms)
        planes.filter(terms, _WINDOW, sums)
        planes.run(_add_force, count, *images, self._fixed_sums, sums, self._importance, force)


@kernel
def _moving_products(
    fixed: Array, moving: Array, weights: Array, products: Array, first: int, end: int
) -> None:
    """Set `products` (3, x, y, z) to w J, w J² and w I J."""
    for i in range(first, end):
        f, m, w = fixed[i].ravel(), moving[i].ravel(), weights[i].ravel()
        wm, wmm, wfm = products[0, i].ravel(), products[1, i].ravel(), products[2, i].ravel()
        for p in range(len(f)):
            weighted = w[p] * m[p]
            wm[p], wmm[p], wfm[p] = weighted, weighted * m[p], weighted * f[p]


@kernel
def _add_force(
    fixed: Array,
    moving: Array,
    weights: Array,
    fixed_sums: Array,
    moving_sums: Array,
    importance: np.float32,
    force: Array,
    first: int,
    end: int,
) -> None:
    """Add w (∂CC/∂J ∇J − ∂CC/∂I ∇I) / 2 to `force`, from each voxel's own window.

    The image gradients are central differences, and the grid's faces get nothing.
    """
    nx, ny, nz = moving.shape
    of_moving, of_fixed = np.empty(nz - 2, np.float32), np.empty(nz - 2, np.float32)
    zero, half = np.float32(0), np.float32(0.5) * importance
    for i in range(max(first, 1), min(end, nx - 1)):
        for j in range(1, ny - 1):
            f, m, weight = fixed[i, j, 1:], moving[i, j, 1:], weights[i, j, 1:]
            w, wf, wff = fixed_sums[0, i, j, 1:], fixed_sums[1, i, j, 1:], fixed_sums[2, i, j, 1:]
            wm, wmm = moving_sums[0, i, j, 1:], moving_sums[1, i, j, 1:]
            wfm = moving_sums[2, i, j, 1:]
            for k in range(nz - 2):
                inverse = np.float32(1) / (w[k] + _LEAST_WEIGHT)
                fixed_mean, moving_mean = wf[k] * inverse, wm[k] * inverse
                covariance = wfm[k] - fixed_mean * wm[k]
                fixed_variance = max(wff[k] - fixed_mean * wf[k], zero) + _ROUNDING
                moving_variance = max(wmm[k] - moving_mean * wm[k], zero) + _ROUNDING
                strength = half * weight[k] * abs(covariance)
                strength /= (fixed_variance + _LEAST_VARIANCE) * (moving_variance + _LEAST_VARIANCE)
                # The residuals use the true variances, or the warp would move to raise contrast.
                centred_f, centred_m = f[k] - fixed_mean, m[k] - moving_mean
                of_moving[k] = strength * (centred_f - covariance / moving_variance * centred_m)
                of_fixed[k] = strength * (centred_m - covariance / fixed_variance * centred_f)
            for axis, di, dj, dk in ((0, 1, 0, 0), (1, 0, 1, 0), (2, 0, 0, 1)):
                m_after, m_before = (
                    moving[i + di, j + dj, 1 + dk :],
                    moving[i - di, j - dj, 1 - dk :],
                )
                f_after, f_before = fixed[i + di, j + dj, 1 + dk :], fixed[i - di, j - dj, 1 - dk :]
                total = force[axis, i, j, 1:]
                for k in range(nz - 2):
                    total[k] += of_moving[k] * (m_after[k] - m_before[k])
                    total[k] -= of_fixed[k] * (f_after[k] - f_before[k])
