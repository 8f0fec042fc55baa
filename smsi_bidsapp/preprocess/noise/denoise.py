"""Denoising by Marchenko–Pastur PCA, or MP-PCA (Veraart et al. 2016).

A patch of voxels forms a matrix (voxels, volumes). Its signal has a low rank, and the eigenvalues
of its noise follow the Marchenko–Pastur law. The components that fit this law give the noise level,
and are removed.

Every voxel of a patch is reconstructed, not only its centre, so patches need only overlap by half.
That takes 27 to 64 times fewer decompositions, and averaging the patches lowers the error.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.runtime.parallel import ordered_map
from smsi_bidsapp.core.solvers.eigen import eigenvalues_of, leading_vectors, tridiagonalise
from smsi_bidsapp.core.types import Array

# With fewer volumes, there are too few eigenvalues to separate noise from signal.
FEWEST_VOLUMES = 6
# A patch with fewer valid voxels is skipped, for the same reason.
_FEWEST_VOXELS = 8
# The size of the patches that a thread takes at once. It trades memory against overhead per call.
_BATCH_BYTES = 2**23


@dataclass(frozen=True)
class Denoised:
    """The result of MP-PCA.

    Attributes
    ----------
    data : array (x, y, z, volumes)
        The denoised data.
    sigma : array (x, y, z)
        The SD of the noise before denoising, in the data's units.
    sigma_left : array (x, y, z)
        The SD of the noise that remains.
    rank : array (x, y, z)
        The number of signal components, averaged over the patches that hold the voxel.
    """

    data: Array
    sigma: Array
    sigma_left: Array
    rank: Array


def patch_shape(shape: tuple[int, ...], volumes: int) -> tuple[int, ...]:
    """Choose the smallest cube of odd side, 5 or more, with at least as many voxels as volumes.

    If the image is thinner than the cube, the patch is cut to fit and grows along the other axes.
    """
    for size in range(5, max(*shape, 5) + 2, 2):
        patch = tuple(min(size, length) for length in shape)
        if np.prod(patch) >= volumes:
            break
    return patch


def mppca(
    data: Array, mask: Array | None = None, *, threads: int = 1, overwrite: bool = False
) -> Denoised:
    """Denoise by MP-PCA (Veraart et al. 2016).

    Parameters
    ----------
    data : array (x, y, z, volumes)
        In any units.
    mask : boolean array (x, y, z), optional
        Voxels outside it, all zero or not finite stay as they are.
    threads : int
        Results do not depend on it.
    overwrite : bool
        Change float32 data in place, which halves the memory needed.

    Returns
    -------
    Denoised
        `data` (x, y, z, volumes), and three maps (x, y, z): `sigma`, the noise SD before
        denoising, in the data's units; `sigma_left`, the SD after it; `rank`, the number of
        components kept. For magnitude data, `floor_sigma` converts `sigma` to the Gaussian σ.
    """
    if data.ndim != 4 or data.shape[3] < FEWEST_VOLUMES:
        raise DataError(f"MP-PCA needs a 4D image of at least {FEWEST_VOLUMES} volumes.")
    shape, volumes = data.shape[:3], data.shape[3]
    if mask is not None and mask.shape != shape:
        raise DataError(f"the mask has shape {mask.shape} but the data {shape}.")
    wanted = np.ones(shape, dtype=bool) if mask is None else mask > 0
    result = data if overwrite and data.dtype == np.float32 else np.array(data, dtype=np.float32)
    maps = np.zeros((*shape, 3), dtype=np.float32)
    patch = patch_shape(shape, volumes)
    depth, layers = patch[2], _patch_starts(shape[2], patch[2])
    # Patches are processed in layers along z. For the slices of one layer, this holds the weighted
    # sums of the volumes and of the three maps, and then the sum of the weights.
    sums = np.zeros((*shape[:2], depth, volumes + 4), dtype=np.float32)
    for first, following in zip(layers, [*layers[1:], shape[2]], strict=True):
        layer = slice(first, first + depth)
        _add_layer(result[:, :, layer], wanted[:, :, layer], patch, sums, threads)
        # No later patch reads these slices, so they can be overwritten.
        done = following - first
        finished = (sums[:, :, :done, -1] > 0) & wanted[:, :, first:following]
        totals = sums[:, :, :done][finished]
        totals /= totals[:, -1:]
        result[:, :, first:following][finished] = totals[:, :volumes]
        maps[:, :, first:following][finished] = totals[:, volumes:-1]
        sums[:, :, : depth - done] = sums[:, :, done:]
        sums[:, :, depth - done :] = 0
    return Denoised(result, maps[..., 0], maps[..., 1], maps[..., 2])


def mppca_interleaved(
    data: Array, mask: Array, spacing: int, slice_axis: int, *, threads: int = 1
) -> Denoised:
    """Run `mppca`, in place, on each lattice of voxels that lie `spacing` apart within a slice.

    Zero-filling k-space correlates the noise of neighbours, and MP-PCA would keep such noise as
    signal. Within one lattice the noise is independent. Shapes are as for `mppca`. Data that is
    not float32 is copied, and stays as it is.
    """
    if spacing == 1:
        return mppca(data, mask, threads=threads, overwrite=True)
    data = np.asarray(data, dtype=np.float32)
    strides = [1 if axis == slice_axis else spacing for axis in range(3)]
    sigma, sigma_left, rank = np.zeros((3, *mask.shape), dtype=np.float32)
    for offsets in np.ndindex(*strides):
        lattice = tuple(slice(first, None, n) for first, n in zip(offsets, strides, strict=True))
        part = mppca(data[lattice], mask[lattice], threads=threads, overwrite=True)
        sigma[lattice], sigma_left[lattice], rank[lattice] = part.sigma, part.sigma_left, part.rank
    return Denoised(data, sigma, sigma_left, rank)


def _patch_starts(length: int, size: int) -> list[int]:
    """List the first indices of patches that cover an axis and overlap by about half.

    They lie symmetrically about the middle, so it does not matter which way a file stores the axis.
    """
    last = length - size
    gaps = max(-(-last // ((size + 1) // 2)), 1)
    lower = {index * last // gaps for index in range(gaps // 2 + 1)}
    return sorted(lower | {last - start for start in lower})


def _add_layer(
    slab: Array, wanted: Array, patch: tuple[int, ...], sums: Array, threads: int
) -> None:
    """Denoise the patches of `slab` (x, y, patch depth, volumes), and add them to `sums`."""
    slab = np.array(slab, order="C")
    valid = np.asarray(np.isfinite(slab).all(axis=3) & slab.any(axis=3))
    slab[~valid] = 0
    needed = np.asarray(sliding_window_view(wanted & valid, patch).any(axis=(2, 3, 4, 5)))
    starts = [
        _patch_starts(length, batch_size)
        for length, batch_size in zip(slab.shape[:2], patch, strict=False)
    ]
    corners = np.array([(x, y) for x in starts[0] for y in starts[1] if needed[x, y]])
    # A voxel's weight falls linearly from the centre of a patch to its edge.
    tents = [
        np.minimum(np.arange(batch_size), np.arange(batch_size)[::-1]) + 1.0 for batch_size in patch
    ]
    weights = np.einsum("i,j,k->ijk", *tents)
    batch_size = max(1, _BATCH_BYTES // (8 * weights.size * slab.shape[3]))
    batches = [corners[start : start + batch_size] for start in range(0, len(corners), batch_size)]

    def denoise(batch: Array) -> tuple[Array, Array, Array]:
        return _denoise_patches(*_gather_patches(slab, valid, batch, patch[0], patch[1]))

    for batch, parts in zip(batches, ordered_map(denoise, batches, threads), strict=True):
        _accumulate_patches(*parts, batch, valid, weights, sums)


def _denoise_patches(centred: Array, means: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Project centred patches (patches, voxels, volumes) on their signal components.

    Returns the projections, the unchanged `means`, and the estimates of `_split_spectra`.
    """
    basis, estimates = _signal_components(centred.transpose(0, 2, 1) @ centred, counts)
    return (centred @ basis.transpose(0, 2, 1)) @ basis, means, estimates


@kernel
def _signal_components(grams: Array, counts: Array) -> tuple[Array, Array]:
    """Find the signal's eigenvectors from the Gram matrices XᵀX (patches, volumes, volumes).

    Returns the vectors as rows (patches, largest rank, volumes), with zeros beyond each patch's
    rank, and the estimates of `_split_spectra`. `grams` is overwritten.
    """
    count, volumes, _ = grams.shape
    diagonals, off_diagonals = np.empty((count, volumes)), np.empty((count, volumes))
    eigenvalues = np.empty((count, volumes))
    for patch in range(count):
        diagonals[patch], off_diagonals[patch] = tridiagonalise(grams[patch])
        eigenvalues[patch] = eigenvalues_of(diagonals[patch], off_diagonals[patch])
    estimates = _split_spectra(eigenvalues, counts)
    basis = np.zeros((count, max(int(estimates[:, 2].max()), 1), volumes))
    for patch in range(count):
        signal_vectors = basis[patch, : max(int(estimates[patch, 2]), 0)]
        leading_vectors(
            grams[patch], diagonals[patch], off_diagonals[patch], eigenvalues[patch], signal_vectors
        )
    return basis, estimates


@kernel
def _split_spectra(eigenvalues: Array, counts: Array) -> Array:
    """Split each patch's ascending eigenvalues (patches, volumes) into noise and signal.

    By the Marchenko–Pastur law, noise eigenvalues have the mean σ² and span 4 √γ σ², where γ is the
    aspect ratio of the noise matrix. The noise is the largest set of lowest eigenvalues that spans
    less than this. γ discounts the signal's rank (Cordero-Grande et al. 2019).

    `counts` (patches,) are the numbers of valid voxels. The result (patches, 3) holds σ, the SD
    that remains after denoising, and the rank. It is −1 for a patch with too few voxels.
    """
    volumes = eigenvalues.shape[1]
    estimates = np.full((len(counts), 3), -1.0)
    for patch in range(len(counts)):
        if counts[patch] < _FEWEST_VOXELS:
            continue
        # Subtracting the mean costs one degree of freedom.
        short, long = min(volumes, counts[patch] - 1), max(volumes, counts[patch] - 1)
        values = np.maximum(eigenvalues[patch, volumes - short :], 0.0) / long
        total, variance, rank = 0.0, 0.0, short
        for noise_count in range(1, short + 1):
            total += values[noise_count - 1]
            aspect_ratio = noise_count / (long - short + noise_count)
            if (
                values[noise_count - 1] - values[0]
                < 4 * np.sqrt(aspect_ratio) * total / noise_count
            ):
                variance, rank = total / noise_count, short - noise_count
        # The fraction of the noise variance that lies in the discarded components.
        removed = (1 - rank / volumes) * (1 - (rank + 1) / counts[patch])
        estimates[patch, 0] = np.sqrt(variance)
        estimates[patch, 1] = np.sqrt(variance * (1 - removed))
        estimates[patch, 2] = rank
    return estimates


@kernel
def _gather_patches(
    slab: Array, valid: Array, corners: Array, width: int, height: int
) -> tuple[Array, Array, Array]:
    """Copy the valid voxels of the patches at `corners` (patches, 2), and subtract their mean.

    Returns the centred patches (patches, voxels, volumes), padded with rows of zeros; the means
    (patches, volumes); and the numbers of valid voxels (patches,).
    """
    depth, volumes = slab.shape[2], slab.shape[3]
    centred = np.zeros((len(corners), width * height * depth, volumes))
    means, counts = np.zeros((len(corners), volumes)), np.zeros(len(corners), dtype=np.int64)
    for patch in range(len(corners)):
        rows, mean, count = centred[patch], means[patch], 0
        for x in range(corners[patch, 0], corners[patch, 0] + width):
            for y in range(corners[patch, 1], corners[patch, 1] + height):
                for z in range(depth):
                    if valid[x, y, z]:
                        for volume in range(volumes):
                            rows[count, volume] = slab[x, y, z, volume]
                            mean[volume] += slab[x, y, z, volume]
                        count += 1
        for volume in range(volumes):
            mean[volume] /= count
        for row in range(count):
            for volume in range(volumes):
                rows[row, volume] -= mean[volume]
        counts[patch] = count
    return centred, means, counts


@kernel
def _accumulate_patches(
    projected: Array, means: Array, estimates: Array,
    corners: Array, valid: Array, weights: Array, sums: Array,
) -> None:  # fmt: skip
    """Add the valid voxels of each denoised patch, and its estimates, to the weighted `sums`."""
    volumes = means.shape[1]
    for patch in range(len(corners)):
        if estimates[patch, 2] < 0:
            continue
        row = 0
        for i, j, z in np.ndindex(weights.shape):
            x, y, weight = corners[patch, 0] + i, corners[patch, 1] + j, weights[i, j, z]
            if valid[x, y, z]:
                target = sums[x, y, z]
                for volume in range(volumes):
                    target[volume] += weight * (
                        projected[patch, row, volume] + means[patch, volume]
                    )
                for index in range(3):
                    target[volumes + index] += weight * estimates[patch, index]
                target[volumes + 3] += weight
                row += 1
