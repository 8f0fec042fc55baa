"""Estimation of σ from the noise floor in CSF, for data that was denoised elsewhere.

Denoising removes the variance of the noise and leaves its floor. Where the true signal is zero, as
in CSF at a high b-value, the mean magnitude is still σ √(π/2) = 1.253 σ. Real CSF voxels often hold
some tissue, so the estimate is an upper bound.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import mean_volume

# The mean magnitude of pure noise, in units of σ.
_RAYLEIGH_MEAN = np.sqrt(np.pi / 2)
# The fraction of the brain that is taken as pure CSF. More voxels would hold more tissue.
_PURE_CSF_FRACTION = 0.003
# The median of fewer voxels would be too noisy.
_FEWEST_CSF_VOXELS = 8
# Interpolation undershoots beside a bright edge. A voxel counts as away from such an edge if its
# brightest neighbour is within this factor of it.
_EDGE_RATIO = 1.6
# Pure CSF lies within this factor of one level. A wider band admits more partial volume.
_PLATEAU_RATIO = 1.6
# If free water's true signal exceeds this fraction of the measured one, it hides the floor.
_LARGEST_WATER_FRACTION = 0.6
# CSF decays faster than tissue: its S/S0 on the highest shell is below this fraction of the brain's
# typical S/S0.
_CSF_DECAY_RATIO = 0.7
# The factor by which σ may differ from its typical value. It bounds the quadratic's extrapolation.
_MOST_VARIATION = 1.6
# The mean of Rayleigh noise, which is one channel's floor, over its SD.
_RAYLEIGH_MEAN_OVER_SD = np.sqrt(np.pi / (4 - np.pi))
# With fewer volumes on the highest shell, a voxel's SD is too uncertain to be used.
_FEWEST_FOR_SD = 6
# The share of zeros in the darkest voxels. Real magnitude scans have up to 4%, from rounding, and a
# scan that was clipped at zero has about 40%.
_MOST_ROUNDED_ZEROS = 0.12


def sigma_from_floor(
    data: Array, acquisition: Acquisition, mask: Array, profile: Array
) -> Array | None:
    """Estimate a map of σ from the darkest CSF on the highest shell, assuming one channel.

    `data` is (x, y, z, volumes). `profile` (x, y, z) is the relative variation of σ, as
    `smooth_profile` gives it. The result is `profile` times one factor, in the data's units. It is
    None if there is too little CSF, or if the b-value is too low for the floor to show.
    """
    top_shell = max(acquisition.shells, key=lambda shell: shell.b)
    b0 = mean_volume(data, acquisition.b0_at(top_shell.echo_time).volumes)
    weighted = mean_volume(data, top_shell.volumes)
    median_b0, median_weighted = np.median(b0[mask]), np.median(weighted[mask])
    has_decayed = (weighted > 0) & (weighted * median_b0 < _CSF_DECAY_RATIO * median_weighted * b0)
    csf_indices = np.flatnonzero(mask & (b0 >= median_b0) & has_decayed)
    count = max(round(_PURE_CSF_FRACTION * mask.sum()), _FEWEST_CSF_VOXELS)
    if len(csf_indices) < count:
        return None

    def lowest(image: Array) -> tuple[Array, ...]:
        return np.unravel_index(
            csf_indices[np.argsort((image / profile).flat[csf_indices])[:count]], mask.shape
        )

    # Voxels are ranked by their brightest neighbour. Ranking them by their own value would select
    # those whose noise happens to be negative.
    neighbours = ndimage.generate_binary_structure(3, 1)
    neighbours[1, 1, 1] = False
    brightest = ndimage.maximum_filter(weighted, footprint=neighbours)
    purest = lowest(np.maximum(brightest, weighted / _EDGE_RATIO))
    if np.median(brightest[purest] / weighted[purest]) > _EDGE_RATIO:
        purest = lowest(weighted)
    purest = _plateau(weighted / profile, purest, csf_indices)
    measured, water = weighted[purest], b0[purest] * np.exp(-FREE_WATER * top_shell.b / 1000)
    if np.median(water / measured) > _LARGEST_WATER_FRACTION:
        return None
    # For a true signal S, E[M]² ≈ floor² + (π/4) S² while S is small.
    floors = np.sqrt(np.maximum(measured**2 - np.pi / 4 * water**2, 0)) / profile[purest]
    return np.asarray(profile * np.median(floors) / _RAYLEIGH_MEAN, dtype=np.float32)


def floor_over_scatter(data: Array, acquisition: Acquisition, floor: float) -> float | None:
    """Measure how high the darkest voxels of the highest shell lie above their own scatter.

    The result is their mean over their SD, relative to that of Rayleigh noise. It is 1 for one
    channel and about √N for a sum of squares over N, and filtering raises it. So a floor that is
    truly raised shows here too, whereas tissue that was mistaken for CSF does not: the air around
    it has an ordinary floor, or its signal varies with the direction.

    `data` is (x, y, z, volumes). The darkest voxels are those up to the supposed `floor`, a mean
    magnitude in the data's units, in or outside the brain. None means that there are too few.
    """
    top_shell = max(acquisition.shells, key=lambda shell: shell.b)
    means = mean_volume(data, top_shell.volumes)
    darkest = np.nonzero((means > 0) & (means < _PLATEAU_RATIO * floor))
    signals = np.column_stack([data[..., volume][darkest] for volume in top_shell.volumes])
    # Background that the scanner has partly set to zero says nothing about the noise.
    signals = signals[(signals != 0).all(axis=1) & (np.ptp(signals, axis=1) > 0)]
    if top_shell.count < _FEWEST_FOR_SD or len(signals) < _FEWEST_CSF_VOXELS:
        return None
    ratios = signals.mean(axis=1) / signals.std(axis=1, ddof=1)
    return float(np.median(ratios) / _RAYLEIGH_MEAN_OVER_SD)


def has_only_stray_zeros(data: Array, acquisition: Acquisition, mask: Array) -> bool:
    """Test whether `data` (x, y, z, volumes) is never negative, and seldom 0, as magnitudes are.

    Clipping at zero gathers its zeros in the darkest voxels of the highest shell. Unlike a count of
    the expected negative values, this test needs no σ, so it also suits scans of few volumes.
    """
    top_shell = max(acquisition.shells, key=lambda shell: shell.b)
    signals = np.column_stack([data[..., volume][mask] for volume in top_shell.volumes])
    if (signals < 0).any():
        return False
    signals = signals[signals.any(axis=1)]
    count = max(round(_PURE_CSF_FRACTION * len(signals)), _FEWEST_CSF_VOXELS)
    darkest = signals[np.argsort(signals.mean(axis=1))[:count]]
    return bool(np.sum(darkest == 0) < _MOST_ROUNDED_ZEROS * darkest.size)


def _plateau(levels: Array, lowest: tuple[Array, ...], csf_indices: Array) -> tuple[Array, ...]:
    """Extend the `lowest` voxels to all CSF of about their level, if few voxels are a bit brighter.

    Where there is much pure CSF, the very lowest voxels are those with the largest error in their
    noise or profile, and would bias σ downwards. `levels` is (x, y, z), and `csf_indices` are flat
    indices into it. `lowest` and the result are tuples of x, y and z indices.
    """
    ratios = levels.flat[csf_indices] / np.median(levels[lowest])
    is_on_plateau = (ratios > 1 / _PLATEAU_RATIO) & (ratios < _PLATEAU_RATIO)
    is_brighter = (ratios >= _PLATEAU_RATIO) & (ratios < _PLATEAU_RATIO**2)
    if is_brighter.sum() < 0.5 * is_on_plateau.sum():
        return np.unravel_index(csf_indices[is_on_plateau], levels.shape)
    return lowest


def smooth_profile(scatter: Array, mask: Array) -> Array:
    """Estimate the relative variation of σ across the head, as a map (x, y, z) of values near 1.

    A quadratic polynomial of position is fitted to the logarithm of `scatter` (x, y, z), which is
    any map of the noise SD; its scale does not matter. With too few voxels the profile is flat.
    """
    known = np.argwhere(mask & (scatter > 0))
    known = known[:: max(len(known) // 20_000, 1)]
    if len(known) < 200:
        return np.ones(mask.shape, dtype=np.float32)
    logs, centre, size = np.log(scatter[tuple(known.T)]), known.mean(axis=0), np.ptp(known) + 1
    pairs = list(combinations_with_replacement(range(4), 2))
    factors = [np.ones(len(known)), *((known - centre) / size).T]
    design = np.column_stack([factors[i] * factors[j] for i, j in pairs])
    coefficients = np.linalg.lstsq(design, logs - logs.mean(), rcond=1e-3)[0]
    axes = np.indices(mask.shape, sparse=True)
    grid = [np.ones(1), *((axes[axis] - centre[axis]) / size for axis in range(3))]
    fitted = sum(
        coefficient * grid[i] * grid[j]
        for coefficient, (i, j) in zip(coefficients, pairs, strict=True)
    )
    return np.clip(np.exp(fitted), 1 / _MOST_VARIATION, _MOST_VARIATION).astype(np.float32)
