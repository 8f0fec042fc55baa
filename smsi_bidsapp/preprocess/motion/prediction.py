"""Prediction of each volume from the other volumes, by a Gaussian process over q-space.

The prediction has the volume's own contrast, so it can serve as a registration target or as a
reference for outliers. The covariance of volumes i and j is

    k(i, j) = exp(−(xᵢ − xⱼ)² / 2ℓ²) [1 + Σₗ vₗ (Δᵢ Δⱼ)^(l/2) Pₗ(gᵢ · gⱼ)]

where x = log(b + offset), g is the gradient direction, Δ is the b-tensor's shape, and Pₗ is a
Legendre polynomial. The b0 volumes are independent of the others, and so are volumes of different
echo times. All variances are relative to that of the isotropic term.
"""

import numpy as np
from scipy.special import eval_legendre

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array

# The variance vₗ of each angular order l. Higher orders could reproduce misalignment.
_ANGULAR_VARIANCES = {2: 0.1, 4: 0.02}
# A larger noise variance spreads the weights over more volumes, and smooths the prediction.
_NOISE_VARIANCE = 0.03
# The length scale ℓ. A longer one lets more distant shells predict each other.
_LENGTH_IN_LOG_B = 0.5
# In s/mm². It keeps low b-values, whose contrast is similar, close together on the log scale.
_B_OFFSET = 300.0
# A volume whose predictive variance is larger has no similar volume, as with a single b0.
_LARGEST_PREDICTIVE_VARIANCE = 0.35


def prediction_weights(
    acquisition: Acquisition, *, directional: bool = True
) -> tuple[Array, Array]:
    """Compute the leave-one-out weights (volumes, volumes), and which volumes can be predicted.

    Row i predicts volume i from the others, once all are scaled to a common mean. The row of a
    predictable volume sums to 1. Unless `directional`, the weights depend on the b-values alone.
    """
    log_b, is_b0 = np.log(acquisition.bvals + _B_OFFSET), acquisition.is_b0
    radial = np.exp(-(np.subtract.outer(log_b, log_b) ** 2) / (2 * _LENGTH_IN_LOG_B**2))
    shapes, cosines = acquisition.bshapes * ~is_b0, acquisition.bvecs @ acquisition.bvecs.T
    angular = sum(
        variance * np.outer(shapes, shapes) ** (degree // 2) * eval_legendre(degree, cosines)
        for degree, variance in _ANGULAR_VARIANCES.items()
    )
    covariance = radial * (1 + directional * angular) * (is_b0[:, None] == is_b0)
    covariance *= acquisition.echo_of_volume[:, None] == acquisition.echo_of_volume
    precision = np.linalg.inv(covariance + _NOISE_VARIANCE * np.eye(len(acquisition)))
    # With the precision matrix P, the leave-one-out weights are −Pᵢⱼ/Pᵢᵢ and the variance 1/Pᵢᵢ.
    weights = np.eye(len(acquisition)) - precision / np.diag(precision)[:, None]
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0.1, totals, 1), 1 / np.diag(
        precision
    ) < _LARGEST_PREDICTIVE_VARIANCE
