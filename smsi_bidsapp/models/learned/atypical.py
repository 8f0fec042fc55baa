"""The `atypical` map: how far a voxel's signal lies from every signal of the prior.

A trained regression gives an answer for any input, but outside its prior that answer means nothing.
So the prior's noise-free signals are summarised by a mixture of Gaussians, and each voxel gets its
Mahalanobis distance from the nearest component. The distance allows for the voxel's noise, and for
the small errors that any model makes in real tissue.
"""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.core.signal.relaxation import group_echo_times, is_b0_group
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Values
from smsi_bidsapp.models.declaration import Parameter

ATYPICAL = Parameter(
    "atypical",
    "Atypical",
    "Distance of the signal from the prior; above 1, the other maps should not be trusted",
    display=(0, 2),
    limits=(0, np.inf),
    headline=True,
)
# The number of prior samples to which the mixture is fitted: about 200 for each cluster.
DRAWS = 8192
# More clusters would follow the prior more closely, with fewer samples for each covariance.
_CLUSTERS = 40
# Rounds of k-means. The clusters need only cover the prior, so they need not converge.
_CLUSTERING_ROUNDS = 6
# The shell means vary smoothly with b, so they are reduced to this many principal components.
_MEAN_MODES = 3
# With several echo times there is one more for each compartment's T2.
_MEAN_MODES_WITH_RELAXATION = 5
# The allowance for model error in real tissue, as a fraction of S0. Without it, healthy tissue
# would be atypical at high SNR.
_MODEL_ERROR = 0.01
# The allowance for Rician bias that is uncorrected or imperfectly corrected, in units of σ.
_FLOOR_ERROR = 0.3
# The distance, in standard deviations, at which the map is 1. It was set between the distances of
# real scans and those of simulated fixed tissue (docs/validation.md).
_LIMIT = 3.2


class Atypicality:
    """The distance from one prior, on one protocol.

    `signals` (draws, volumes) are noise-free samples of the prior, relative to S0, on the protocol
    of `decomposition`.

    A broad prior has a long tail of slow diffusion, within which fixed tissue would look typical.
    So there is a second distance, from the signal's decay alone. It is about 1 for a signal that
    has decayed as little as the slowest fraction `slow_tail` of the draws. The map is the larger of
    the two.
    """

    def __init__(self, decomposition: Decomposition, signals: Array, slow_tail: float) -> None:
        self._decomposition = decomposition
        acquisition = decomposition.acquisition
        counts = acquisition.group_counts
        self._low_b = slice(1, 1 + (len(acquisition.shells) + 1) // 2)
        self._b0_weights = _b0_weights(acquisition, self._low_b)
        mode_count = _MEAN_MODES_WITH_RELAXATION if len(acquisition.echoes) > 1 else _MEAN_MODES
        coefficients = decomposition(signals)
        # Measured signals are relative to the b0 volumes, whose b-value need not be 0.
        coefficients = coefficients / coefficients[:, :1]
        shares = np.sqrt(counts[1:] / counts[1:].sum())
        means = coefficients[:, 1 : decomposition.group_count] * shares
        curves = np.linalg.eigh(np.cov(means.T))[1][:, ::-1][:, :mode_count]
        self._curves = shares[:, None] * curves
        self._noise_share = 1 / counts[1:].sum()
        self._b0_share = 1 / counts[0]
        low_b_signal = self._low_b_signal(coefficients)
        self._median_signal, self._slowest = np.quantile(low_b_signal, [0.5, 1 - slow_tail])
        self._fit_mixture(self._features(coefficients, np.zeros(len(signals))))

    def __call__(self, coefficients: Array, sigma: Array) -> Array:
        """The distance (voxels,). Above 1, a voxel is atypical.

        `coefficients` is the result of the decomposition, and `sigma` (voxels,) is the noise level.
        Both are relative to S0.
        """
        features = self._features(coefficients, sigma)
        # An error in the mean b0 scales every feature.
        scaling = self._b0_share * np.sum(features**2, axis=1) / features.shape[1]
        noise_variance = sigma**2 * (self._noise_share + scaling + _FLOOR_ERROR**2)
        error_variance = _MODEL_ERROR**2 + noise_variance
        offsets = (features @ self._axes - self._centres).reshape(-1, *self._variances.shape)
        squares = np.sum(offsets**2 / (self._variances + error_variance[:, None, None]), axis=2)
        distance = np.sqrt(np.min(squares + self._rarities, axis=1)) / _LIMIT
        decay_scale = np.sqrt((self._slowest - self._median_signal) ** 2 + 4 * error_variance)
        decay_distance = (self._low_b_signal(coefficients) - self._median_signal) / decay_scale
        return np.maximum(distance, decay_distance)

    def _low_b_signal(self, coefficients: Array) -> Array:
        """The mean signal (voxels,) over the half of the shells that have the lowest b-values.

        Relaxation is divided out, so that a long T2 is not taken for slow diffusion.
        """
        relaxation = (
            coefficients[:, : len(self._b0_weights)] @ self._b0_weights / coefficients[:, 0]
        )
        return coefficients[:, self._low_b].mean(axis=1) / np.maximum(relaxation, _MODEL_ERROR)

    def _features(self, coefficients: Array, sigma: Array) -> Array:
        """Rotation-invariant features (voxels, features).

        They are the principal components of the shell means and, for l = 2 and l = 4, the first two
        radial modes, each projected on the direction of the first.
        """
        decomposition = self._decomposition
        parts = [coefficients[:, 1 : decomposition.group_count] @ self._curves]
        for band in decomposition.bands[:2]:
            modes = band.of(coefficients)[:, :2]
            along = np.einsum("vrm,vm->vr", modes, unit(modes[:, 0]))
            # Noise adds to the squared norm of the first mode, so that bias is subtracted.
            power = along[:, 0] ** 2 - self._noise_share * sigma**2
            along[:, 0] = np.sqrt(np.maximum(power, 0))
            parts.append(np.sqrt(2 * band.degree + 1) * along)
        return np.hstack(parts)

    def _fit_mixture(self, features: Array) -> None:
        """Cluster the features by k-means, and find each cluster's principal axes and variances.

        A cluster that is smaller than the median gets a penalty on its squared distance.
        """
        centres = features[:_CLUSTERS]
        for _ in range(_CLUSTERING_ROUNDS):
            nearest = np.argmin(np.sum(centres**2, axis=1) - 2 * features @ centres.T, axis=1)
            clusters = [features[nearest == label] for label in np.unique(nearest)]
            clusters = [cluster for cluster in clusters if len(cluster) > features.shape[1]]
            centres = np.array([cluster.mean(axis=0) for cluster in clusters])
        variances, axes = np.linalg.eigh([np.cov(cluster.T) for cluster in clusters])
        self._variances = np.maximum(variances, 0)
        self._axes = np.hstack(list(axes))
        self._centres = np.einsum("kf,kfa->ka", centres, axes).ravel()
        sizes = np.array([len(cluster) for cluster in clusters])
        self._rarities = 2 * np.log(np.maximum(np.median(sizes) / sizes, 1))


def _b0_weights(acquisition: Acquisition, shells: slice) -> Array:
    """Weights (groups,) on the group means that give the mean b0 at the echo times of `shells`.

    An echo time without b0 volumes is interpolated from its neighbours.
    """
    times, is_b0 = group_echo_times(acquisition), is_b0_group(acquisition)
    rows = np.eye(len(times))[:, is_b0]
    return np.array([np.interp(times[shells], times[is_b0], row).mean() for row in rows])


def with_flag(distance: Array) -> Values:
    """The `atypical` map, and the flag that marks the voxels where it exceeds 1."""
    return {"atypical": distance, "flag_atypical": distance > 1}
