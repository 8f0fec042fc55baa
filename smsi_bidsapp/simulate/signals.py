"""Signals summed tensor by tensor. Nothing here is shared with the estimators' kernels."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import i0e

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array

_COSINES = np.linspace(0, 1, 201)


def isotropic_signal(acquisition: Acquisition, diffusivity: ArrayLike) -> Array:
    """exp(−bD).

    Parameters
    ----------
    acquisition : Acquisition
        One entry per volume.
    diffusivity : number or array (...)
        In µm²/ms.

    Returns
    -------
    array (..., volumes)
        The signal over S0.
    """
    return np.exp(-np.multiply.outer(diffusivity, acquisition.bvals / 1000))


def fibre_signal(
    acquisition: Acquisition,
    direction: ArrayLike,
    axial: float,
    radial: float,
    kappa: float = np.inf,
) -> Array:
    """The signal of zeppelins in a Watson distribution.

    Parameters
    ----------
    acquisition : Acquisition
        One entry per volume.
    direction : array (..., 3)
        Unit vectors: the mean axes.
    axial, radial : float
        Diffusivities in µm²/ms. A stick has a radial one of 0.
    kappa : float
        The concentration, unitless. By default all are aligned.

    Returns
    -------
    array (..., volumes)
        The signal over S0.
    """
    cosines = np.abs(np.asarray(direction) @ acquisition.bvecs.T)
    b = acquisition.bvals / 1000
    shapes = acquisition.bshapes * acquisition.bvecs.any(axis=1)
    level = np.exp(-b * (radial + (axial - radial) * (1 - shapes) / 3))
    sharpness = b * shapes * (axial - radial)
    if np.isinf(kappa):
        return level * np.exp(-sharpness * cosines**2)
    signal = np.empty_like(cosines)
    for value in np.unique(sharpness):
        volumes = sharpness == value
        signal[..., volumes] = np.interp(cosines[..., volumes], _COSINES, _dispersed(value, kappa))
    return level * signal


@lru_cache(maxsize=4096)
def _dispersed(sharpness: float, kappa: float) -> Array:
    """The Watson average of exp(−s (g·n)²), against the cosine between g and the mean axis.

    The product of the two is a Bingham density, exp(λ1 x² + λ2 y²), with a Bessel integral.
    """
    half = (kappa - sharpness) / 2
    root = np.sqrt(np.maximum(half**2 + kappa * sharpness * (1 - _COSINES**2), 0))
    nodes, weights = np.polynomial.legendre.leggauss(200)
    sines = 1 - ((nodes + 1) / 2) ** 2

    def integral(first: Array, second: Array) -> Array:
        exponent = np.multiply.outer(first, sines) - kappa
        return (np.exp(exponent) * i0e(np.multiply.outer((first - second) / 2, sines))) @ weights

    return integral(half + root, half - root) / integral(np.array(kappa), np.array(0.0))


def add_noise(
    signal: Array, sigma: ArrayLike, rng: np.random.Generator, *, rician: bool = True
) -> Array:
    """Add complex Gaussian noise, and take the magnitude.

    Parameters
    ----------
    signal : array of any shape
        In any units.
    sigma : number, or array that broadcasts to the signal
        Of the real and of the imaginary part, in the signal's units.
    rng : numpy.random.Generator
        The source of the draws.
    rician : bool
        If false, take the real part instead.

    Returns
    -------
    array of the signal's shape
        In its units.
    """
    noisy = signal + np.multiply(sigma, rng.standard_normal(signal.shape))
    return (
        np.hypot(noisy, np.multiply(sigma, rng.standard_normal(signal.shape))) if rician else noisy
    )
