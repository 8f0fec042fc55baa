"""Trilinear interpolation, and small operations on points, boxes and volumes.

Coordinates are in voxels, with voxel centres at the integers. Outside an image, interpolation
returns the value at the nearest edge.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.runtime.compiled import kernel, kernel_template
from smsi_bidsapp.core.types import Array


@kernel_template
def trilinear(image: Array, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """Interpolate an image at one point; return the value and its x, y, z derivatives per voxel."""
    nx, ny, nz = image.shape[0] - 1, image.shape[1] - 1, image.shape[2] - 1
    x, y, z = min(max(x, 0.0), nx), min(max(y, 0.0), ny), min(max(z, 0.0), nz)
    i, j, k = int(x), int(y), int(z)
    i1, j1, k1, u, v, w = min(i + 1, nx), min(j + 1, ny), min(k + 1, nz), x - i, y - j, z - k
    d00, d01 = image[i, j, k1] - image[i, j, k], image[i, j1, k1] - image[i, j1, k]
    d10, d11 = image[i1, j, k1] - image[i1, j, k], image[i1, j1, k1] - image[i1, j1, k]
    c00, c01 = image[i, j, k] + w * d00, image[i, j1, k] + w * d01
    c10, c11 = image[i1, j, k] + w * d10, image[i1, j1, k] + w * d11
    near, far = c00 + v * (c01 - c00), c10 + v * (c11 - c10)
    gradient_y = (1 - u) * (c01 - c00) + u * (c11 - c10)
    gradient_z = (1 - u) * (d00 + v * (d01 - d00)) + u * (d10 + v * (d11 - d10))
    return near + u * (far - near), far - near, gradient_y, gradient_z


@kernel_template
def _cell(position: float, length: int) -> tuple[Any, Any]:
    """The lower of the two voxels around a position on one axis, and the upper one's weight."""
    position = min(length - 1.0, max(0.0, position))
    lower = min(np.int32(position), np.int32(max(length - 2, 0)))
    return lower, np.float32(position - lower)


@kernel_template
def locate_cell(shape: Any, x: float, y: float, z: float) -> tuple[Any, Any, Any, Any]:
    """The flat index of the lowest of the 8 voxels around a point, and the 3 weights (0 to 1)."""
    (i, u), (j, v), (k, w) = _cell(x, shape[0]), _cell(y, shape[1]), _cell(z, shape[2])
    return np.uint32((i * shape[1] + j) * shape[2] + k), u, v, w


@kernel_template
def interpolate_cell(flat: Array, shape: Any, offset: int, u: float, v: float, w: float) -> float:
    """Interpolate between the 8 voxels that start at `offset` in a flattened image.

    The indices are unsigned, which spares Numba's checks for negative indices.
    """
    di = np.uint64(shape[1] * shape[2] * (shape[0] > 1))
    dj, dk = np.uint64(shape[2] * (shape[1] > 1)), np.uint64(shape[2] > 1)
    a = np.uint64(offset)
    b, c, d = a + dj, a + di, a + di + dj
    c00, c01 = flat[a] + w * (flat[a + dk] - flat[a]), flat[b] + w * (flat[b + dk] - flat[b])
    c10, c11 = flat[c] + w * (flat[c + dk] - flat[c]), flat[d] + w * (flat[d + dk] - flat[d])
    near, far = c00 + v * (c01 - c00), c10 + v * (c11 - c10)
    return near + u * (far - near)


@kernel_template
def interpolated(flat: Array, shape: Any, x: float, y: float, z: float) -> float:
    """Interpolate at one point, without the gradient. `flat` is the image flattened in C order."""
    offset, u, v, w = locate_cell(shape, x, y, z)
    return interpolate_cell(flat, shape, offset, u, v, w)


@kernel_template
def transformed(matrix: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Apply an affine matrix (4, 4) to one point."""
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3],
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3],
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3],
    )


@kernel_template
def is_inside(image: Array, x: float, y: float, z: float) -> bool:
    """Whether a point lies in the field of view, which ends half a voxel past the last centres."""
    nx, ny, nz = image.shape[0], image.shape[1], image.shape[2]
    return -0.5 <= x < nx - 0.5 and -0.5 <= y < ny - 0.5 and -0.5 <= z < nz - 0.5


@kernel
def resample(image: Array, matrix: Array, shape: tuple[int, int, int]) -> Array:
    """Resample an image onto a grid of `shape`, trilinearly and in float32.

    `matrix` (4, 4) maps the voxels of the new grid to the voxels of `image` (x, y, z).
    """
    result, flat = np.empty(shape, dtype=np.float32), image.ravel()
    offsets, weights = np.empty(shape[2], np.uint32), np.empty((3, shape[2]), np.float32)
    u, v, w = weights[0], weights[1], weights[2]
    dx, dy, dz = matrix[0, 2], matrix[1, 2], matrix[2, 2]
    for i in range(shape[0]):
        for j in range(shape[1]):
            (x, y, z), line = transformed(matrix, i, j, 0), result[i, j]
            # Locating is a loop apart from the scattered reads, so that it can be vectorised.
            for k in range(shape[2]):
                along = np.int32(k)
                offsets[k], u[k], v[k], w[k] = locate_cell(
                    image.shape, x + along * dx, y + along * dy, z + along * dz
                )
            for k in range(shape[2]):
                line[k] = interpolate_cell(flat, image.shape, offsets[k], u[k], v[k], w[k])
    return result


@kernel
def values_at(image: Array, points: Array) -> Array:
    """Interpolate an image (x, y, z) at voxel coordinates (n, 3); the result (n,) is float32."""
    values = np.empty(len(points), dtype=np.float32)
    for p in range(len(points)):
        values[p] = trilinear(image, points[p, 0], points[p, 1], points[p, 2])[0]
    return values


def apply_matrix(matrix: Array, points: Array) -> Array:
    """Apply an affine matrix (4, 4) to points (…, 3)."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def bounding_box(region: Array, margin: Array | int) -> tuple[slice, ...]:
    """Return the index slices that enclose a boolean region and `margin` voxels around it.

    `margin` is one number, or one for each axis. An empty region gives a box at the first corner.
    """
    (tight,) = ndimage.find_objects(region.astype(np.uint8)) or [(slice(0, 1),) * region.ndim]
    margins = np.broadcast_to(margin, region.ndim).tolist()
    return tuple(
        slice(max(side.start - extra, 0), side.stop + extra)
        for side, extra in zip(tight, margins, strict=True)
    )


def mean_volume(data: Array, volumes: Array) -> Array:
    """Average the volumes with the indices `volumes` of `data` (x, y, z, n), without copying them.

    Values that are not finite count as 0. The result (x, y, z) is float32.
    """
    total = np.zeros(data.shape[:3], dtype=np.float32, order="F" if np.isfortran(data) else "C")
    for volume in volumes:
        total += np.where(np.isfinite(data[..., volume]), data[..., volume], 0)
    return total / len(volumes)
