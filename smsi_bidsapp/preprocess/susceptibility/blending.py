"""Blending of runs with reverse phase encoding, after they are corrected and on one grid.

Where one phase-encoding direction compressed the anatomy, signal piled up and detail is lost. The
reverse direction stretched the same place, and kept the detail. There, each volume is blended with
a prediction from the reverse runs for its diffusion gradient. Elsewhere it is not changed, so that
the noise of the volumes stays independent.
"""

import numpy as np
from scipy.special import eval_legendre

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.runtime.parallel import for_each
from smsi_bidsapp.core.types import Array

# Prior variance of each Legendre order. The signal is antipodally symmetric and smooth on the
# sphere, so only even orders occur, and their variance falls quickly.
_ANGULAR_VARIANCES = {0: 1.0, 2: 0.1, 4: 0.02, 6: 0.004, 8: 0.001}
# So small that a direction which both runs measured is in effect copied, not smoothed.
_NOISE_VARIANCE = 1e-3
# A volume whose prediction has a larger posterior variance is not blended: the reverse runs have no
# direction near enough, and angular contrast would be lost.
_MAX_PREDICTION_VARIANCE = 0.012
# Above this ratio of the two Jacobians, too little detail is lost to give up independent noise.
_RATIO_FULLY_KEPT = 0.8
# Below this ratio, the reverse run has about three times the resolution, and is used alone.
_RATIO_FULLY_REPLACED = 0.35


def own_share(stretch: Array, other: Array) -> Array:
    """Compute the weight (0 to 1) that a run's measured signal keeps in each voxel.

    `stretch` (x, y, z) is the Jacobian of this run's distortion, and `other` is the reverse run's.
    """
    return np.clip(
        (stretch / other - _RATIO_FULLY_REPLACED) / (_RATIO_FULLY_KEPT - _RATIO_FULLY_REPLACED),
        0,
        1,
    )


def counterparts(acquisition: Acquisition, is_first: Array) -> Array:
    """Compute weights (volumes, volumes) that predict each volume from the reverse runs.

    `is_first` (volumes,) marks the volumes of the first phase-encoding direction. Within each
    shell, the prediction is the mean of a Gaussian process with the covariance Σ vₙ Pₙ(cos θ). Pₙ
    is a Legendre polynomial, and θ the angle between two gradients; b0 volumes and spherical
    encoding have no direction. A volume that cannot be predicted gets its row of the identity
    matrix.
    """
    weights = np.eye(len(acquisition))
    for group in acquisition.groups:
        vectors = acquisition.bvecs[group.volumes]
        has_direction = not acquisition.is_b0[group.volumes[0]] and abs(group.shape) > 0.1
        cosines = vectors @ vectors.T if has_direction else np.ones((group.count,) * 2)
        covariance = np.sum(
            [v * eval_legendre(n, cosines) for n, v in _ANGULAR_VARIANCES.items()], axis=0
        )
        for is_target in (is_first[group.volumes], ~is_first[group.volumes]):
            cross_covariance, source_covariance = (
                covariance[np.ix_(is_target, ~is_target)],
                covariance[np.ix_(~is_target, ~is_target)],
            )
            predictors = cross_covariance @ np.linalg.inv(
                source_covariance + _NOISE_VARIANCE * np.eye(len(source_covariance))
            )
            is_predictable = (
                np.diag(covariance)[is_target] - np.sum(predictors * cross_covariance, axis=1)
                < _MAX_PREDICTION_VARIANCE
            )
            rows = group.volumes[is_target][is_predictable]
            weights[rows] = 0
            weights[np.ix_(rows, group.volumes[~is_target])] = predictors[is_predictable]
    return weights


def blend(
    data: Array, weights: Array, is_first: Array, shares: tuple[Array, Array], threads: int = 1
) -> None:
    """Blend `data` (x, y, z, volumes) in place with its prediction from the reverse runs.

    `weights` comes from `counterparts`. `shares` holds `own_share` (x, y, z) for the volumes marked
    in `is_first` (volumes,), and then for the other volumes.
    """
    weights = weights.astype(np.float32)

    def blend_slice(z: int) -> None:
        is_compressed = (shares[0][..., z] < 1) | (shares[1][..., z] < 1)
        values = data[:, :, z][is_compressed]
        kept = np.where(is_first, *(share[..., z][is_compressed, None] for share in shares))
        predicted = np.nan_to_num(values, posinf=0, neginf=0) @ weights.T
        data[:, :, z][is_compressed] = predicted + kept * (values - predicted)

    for_each(blend_slice, range(data.shape[2]), threads)
