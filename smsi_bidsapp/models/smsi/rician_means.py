"""Shell means of magnitude data without their Rician bias, whatever the fibres' orientations.

True shell means do not depend on the fibres' orientations, but their Rician bias does. Along a
single bundle the signal lies on the noise floor, while evenly spread fibres keep it above the floor
in every direction. So the excess bias that follows from a shell's variance over directions is
removed first. The bias that is left depends on the true mean alone, and is inverted. Correcting
each measurement instead would fail near the floor, where a single value says almost nothing.
"""

from functools import cache

import numpy as np
from scipy.ndimage import map_coordinates

from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.rician import exact_mean, mean_variance_factor, signals_given_means
from smsi_bidsapp.core.types import Array

# The table's rows: shell means over σ, from the noise floor to where its bias no longer matters.
_MEANS = np.geomspace(np.sqrt(np.pi / 2), 60, 96)
# Its columns: the variance over directions, divided by the squared mean. Only sticks at very high
# b and far above the noise floor pass the last one.
_SPREADS = np.linspace(0, 2, 201)
# The highest b (λ∥ − λ⊥) in the table. It is that of a fast stick at b = 10,000 s/mm².
_SHARPEST = 25.0


class RicianMeans:
    """The correction for one acquisition."""

    def __init__(self, decomposition: Decomposition) -> None:
        acquisition, self._groups = decomposition.acquisition, decomposition.group_count
        self._acquisition, self._excess = acquisition, _excess_table()
        self._design = decomposition.design[:, self._groups :]
        membership = np.eye(self._groups)[acquisition.group_of_volume]
        self._averaging = membership / acquisition.group_counts
        # The variance over each group's directions that noise of unit variance gives the fit.
        smoother = self._design @ decomposition.operator[self._groups :]
        self._noise_gain = np.sum(smoother**2, axis=1) @ self._averaging

    def __call__(self, coefficients: Array, sigma: Array) -> Array:
        """The unbiased means (voxels, groups), relative to that of the b0 volumes.

        `coefficients` is the result of the decomposition, and `sigma` (voxels,) is the noise level.
        Both are relative to S0.
        """
        means = coefficients[:, : self._groups]
        angular = coefficients[:, self._groups :] @ self._design.T
        smooth = means[:, self._acquisition.group_of_volume] + angular
        noise_variance = sigma**2 * mean_variance_factor(smooth, sigma)
        variance = angular**2 @ self._averaging - np.outer(noise_variance, self._noise_gain)
        spread = variance / np.maximum(means**2, 1e-12)
        snr = means / np.maximum(sigma, 1e-9)[:, None]
        row = np.interp(snr, _MEANS, np.arange(len(_MEANS)))
        column = np.interp(np.abs(spread), _SPREADS, np.arange(len(_SPREADS)))
        excess = map_coordinates(self._excess, [row, column], order=1, mode="nearest")
        # Noise makes some variances negative. They keep their sign, so that it averages out.
        unbiased = signals_given_means(snr - np.sign(spread) * excess)
        # Where even b0 is lost in the noise, the result stays finite.
        return np.asarray(unbiased / np.maximum(unbiased[:, :1], np.minimum(snr[:, :1], 1)))


@cache
def _excess_table() -> Array:
    """⟨E[M]⟩ over directions minus E[M] of the true mean, in units of σ: (_MEANS, _SPREADS).

    It is computed for the profile of a zeppelin, exp(−b (λ∥ − λ⊥) cos²θ). Other profiles with the
    same mean and variance have nearly the same bias.
    """
    cosines = (np.arange(32) + 0.5) / 32
    profiles = np.exp(-_SHARPEST * np.linspace(0, 1, 32)[:, None] ** 2 * cosines**2)
    true_means = np.r_[0, np.geomspace(0.1, _MEANS[-1], 64)]
    spreads, excesses = [], []
    for profile in profiles:
        magnitudes = exact_mean(np.outer(true_means, profile / profile.mean()))
        means = magnitudes.mean(axis=1)
        spreads.append(np.interp(_MEANS, means, magnitudes.var(axis=1) / means**2))
        excesses.append(np.interp(_MEANS, means, means - exact_mean(true_means)))
    by_mean = zip(np.transpose(spreads), np.transpose(excesses), strict=True)
    return np.array([np.interp(_SPREADS, spread, excess) for spread, excess in by_mean])
