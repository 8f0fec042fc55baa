"""Compiled operations on displacement fields.

A field u (3, x, y, z) is float32 and in voxels, and stands for the mapping x → x + u(x). Kernels
that end in `first` and `end` work on that range of x planes, for `Planes.run`.
"""

import numpy as np

from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import interpolate_cell, locate_cell, trilinear

# Newton's method needs about three steps. The rest are for voxels beside a strong compression.
_MOST_INVERSE_STEPS = 40
# In voxels. The error of the inverse at which its search stops, near float32's rounding.
_INVERSE_TOLERANCE = 1e-4
# A step of Newton's method is only good within about one cell of the trilinear interpolation.
_LONGEST_INVERSE_STEP = 0.7


@kernel
def warp(images: Array, field: Array, result: Array, first: int, end: int) -> None:
    """Set `result` (n, x, y, z) to `images`, of the same shape, at x + u(x)."""
    shape, length = images.shape[1:], images.shape[3]
    offsets, weights = np.empty(length, np.uint32), np.empty((3, length), np.float32)
    u, v, w = weights[0], weights[1], weights[2]
    flat = images.reshape(len(images), -1)
    for i in range(first, end):
        for j in range(shape[1]):
            dx, dy, dz = field[0, i, j], field[1, i, j], field[2, i, j]
            x, y = np.float32(i), np.float32(j)
            # Locating is a loop apart from the scattered reads, so that it can be vectorised.
            for k in range(length):
                z = np.float32(np.int32(k))
                offsets[k], u[k], v[k], w[k] = locate_cell(shape, x + dx[k], y + dy[k], z + dz[k])
            for n in range(len(images)):
                image, line = flat[n], result[n, i, j]
                for k in range(length):
                    line[k] = interpolate_cell(image, shape, offsets[k], u[k], v[k], w[k])


@kernel
def invert(field: Array, inverse: Array, first: int, end: int) -> None:
    """Solve v(x) + u(x + v(x)) = 0 for the `inverse` v of the `field` u, by Newton's method."""
    ux, uy, uz = field[0], field[1], field[2]
    for i in range(first, end):
        for j in range(field.shape[2]):
            # Each voxel starts from the solution of the one before it.
            x, y, z = -float(ux[i, j, 0]), -float(uy[i, j, 0]), -float(uz[i, j, 0])
            for k in range(field.shape[3]):
                for step in range(_MOST_INVERSE_STEPS):
                    rx, a, b, c = trilinear(ux, i + x, j + y, k + z)
                    ry, d, e, f = trilinear(uy, i + x, j + y, k + z)
                    rz, g, h, m = trilinear(uz, i + x, j + y, k + z)
                    rx, ry, rz, a, e, m = rx + x, ry + y, rz + z, a + 1, e + 1, m + 1
                    if abs(rx) + abs(ry) + abs(rz) < _INVERSE_TOLERANCE:
                        break
                    # Cramer's rule, for the Jacobian with the rows (a b c), (d e f) and (g h m).
                    p, q, r = e * m - f * h, f * g - d * m, d * h - e * g
                    determinant = max(a * p + b * q + c * r, 1e-3)
                    sx = (p * rx + (c * h - b * m) * ry + (b * f - c * e) * rz) / determinant
                    sy = (q * rx + (a * m - c * g) * ry + (c * d - a * f) * rz) / determinant
                    sz = (r * rx + (b * g - a * h) * ry + (a * e - b * d) * rz) / determinant
                    # Late steps are shortened, in case the search jumps between two cells.
                    share = min(1, 6 / (step + 1))
                    share *= min(1, _LONGEST_INVERSE_STEP / max(abs(sx), abs(sy), abs(sz)))
                    x, y, z = x - share * sx, y - share * sy, z - share * sz
                inverse[0, i, j, k], inverse[1, i, j, k], inverse[2, i, j, k] = x, y, z


@kernel
def vectors_at(field: Array, voxels: Array) -> Array:
    """Interpolate a field (x, y, z, 3) at voxel coordinates (n, 3). Edge values extend outwards."""
    result, shape = np.empty(voxels.shape), field.shape[:3]
    ux, uy, uz = field.ravel(), field.ravel()[1:], field.ravel()[2:]
    ux, uy, uz = ux[::3], uy[::3], uz[::3]
    for p in range(len(voxels)):
        offset, u, v, w = locate_cell(shape, voxels[p, 0], voxels[p, 1], voxels[p, 2])
        result[p, 0] = interpolate_cell(ux, shape, offset, u, v, w)
        result[p, 1] = interpolate_cell(uy, shape, offset, u, v, w)
        result[p, 2] = interpolate_cell(uz, shape, offset, u, v, w)
    return result
