"""Compiled separable filters for float32 images, and the sharing of planes between threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from smsi_bidsapp.core.runtime.compiled import kernel, kernel_template
from smsi_bidsapp.core.runtime.parallel import spans
from smsi_bidsapp.core.types import Array

# A Gaussian is cut at this many SDs, where its weight is 4% of the peak. The cost of a filter grows
# with its width.
_GAUSSIAN_REACH = 2.5


class Planes:
    """Runs kernels whose last two arguments are the first and the end of a range of x planes.

    Each plane's result must depend on the inputs alone. It then does not matter how the planes are
    shared out, and so not how many threads there are. The threads live as long as the context,
    because a registration calls thousands of short kernels.
    """

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def run(self, function: Callable[..., None], count: int, *arguments: Any) -> None:
        """Call `function(*arguments, first, end)` for ranges that cover `count` planes."""
        if self._pool is None:
            function(*arguments, 0, count)
            return
        parts = spans(count, -(-count // self._threads))
        for task in [self._pool.submit(function, *arguments, p.start, p.stop) for p in parts]:
            task.result()

    def filter(self, images: Array, taps: Array, result: Array) -> Array:
        """Filter `images` (n, x, y, z) along all three axes into `result`, and return that.

        `taps` are the weights from the centre outwards. Edge values extend beyond the image.
        """
        self.run(_filter, images.shape[1], images, taps, taps, taps, result)
        return result


def blurred(image: Array, widths: Array) -> Array:
    """Filter an image (x, y, z) by a Gaussian with the SDs `widths` (3,), in voxels."""
    images = np.ascontiguousarray(image, np.float32)[None]
    result = np.empty_like(images)
    x_taps, y_taps, z_taps = map(gaussian_taps, widths)
    _filter(images, x_taps, y_taps, z_taps, result, 0, len(image))
    return np.asarray(result[0])


def gaussian_taps(sd: float) -> Array:
    """The weights of a Gaussian filter from its centre outwards. `sd` is in voxels."""
    offsets = np.arange(int(_GAUSSIAN_REACH * sd) + 2)
    # The last weight fades in, so that the filter changes smoothly with the SD.
    taps = np.exp(-0.5 * (offsets / max(sd, 1e-3)) ** 2)
    taps[-1] *= _GAUSSIAN_REACH * sd % 1
    taps = np.trim_zeros(taps, "b")
    return np.asarray(taps / (2 * taps.sum() - taps[0]), np.float32)


def box_taps(radius: int) -> Array:
    """The weights of the mean over 2 `radius` + 1 voxels, from the centre outwards."""
    return np.full(radius + 1, 1 / (2 * radius + 1), np.float32)


@kernel_template
def _add_pair(total: Array, weight: np.float32, first: Array, second: Array) -> None:
    for index in range(len(total)):
        total[index] += weight * (first[index] + second[index])


@kernel_template
def _scale_into(total: Array, weight: np.float32, values: Array) -> None:
    for index in range(len(total)):
        total[index] = weight * values[index]


@kernel
def _filter(
    images: Array, x_taps: Array, y_taps: Array, z_taps: Array, result: Array, first: int, end: int
) -> None:
    """Each plane is filtered along x, y and z while it is in the processor's cache.

    The plane is padded and flattened, so that every pass is one long loop that vectorises.
    """
    count, nx, ny, nz = images.shape
    y_radius, z_radius = len(y_taps) - 1, len(z_taps) - 1
    width = nz + 2 * z_radius
    size, top = ny * width, y_radius * width
    along_x, padded = np.empty(ny * nz, np.float32), np.empty(size + 2 * top, np.float32)
    along_y, along_z = np.zeros(size + 2 * z_radius, np.float32), np.empty(size, np.float32)
    for image in range(count):
        planes = images[image].reshape(nx, ny * nz)
        for i in range(first, end):
            _scale_into(along_x, x_taps[0], planes[i])
            for t in range(1, len(x_taps)):
                _add_pair(along_x, x_taps[t], planes[max(i - t, 0)], planes[min(i + t, nx - 1)])
            for j in range(ny + 2 * y_radius):
                source, row = along_x[min(max(j - y_radius, 0), ny - 1) * nz :], padded[j * width :]
                _scale_into(row[z_radius : z_radius + nz], np.float32(1), source)
                for t in range(z_radius):
                    row[t], row[z_radius + nz + t] = source[0], source[nz - 1]
            _scale_into(along_y[:size], y_taps[0], padded[top:])
            for t in range(1, y_radius + 1):
                before, after = padded[top - t * width :], padded[top + t * width :]
                _add_pair(along_y[:size], y_taps[t], before, after)
            _scale_into(along_z, z_taps[0], along_y[z_radius:])
            for t in range(1, z_radius + 1):
                _add_pair(along_z, z_taps[t], along_y[z_radius - t :], along_y[z_radius + t :])
            for j in range(ny):
                _scale_into(result[image, i, j], np.float32(1), along_z[j * width :])
