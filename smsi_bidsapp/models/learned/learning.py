"""Posterior means and SDs for one protocol, from networks trained on simulated voxels.

Voxels are drawn from a prior, given noise, and reduced to rotation-invariant features. A network
that is trained to predict the true parameters from those features approximates their posterior
mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.core.signal.relaxation import group_echo_times
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.learned.network import Ensemble, Examples, train_ensemble
from smsi_bidsapp.models.learned.network_cache import stored_or_trained
from smsi_bidsapp.models.learned.noisy_projection import NoisyProjection

# Voxels are simulated in blocks of this size. Larger blocks have less overhead and use more memory.
BLOCK_SIZE = 1024
# Rows of Gaussian noise are drawn once, and each block reuses a random stretch of them. More rows
# would repeat less often, and take longer to draw.
_NOISE_BANK = 48_000
# The σ of a real voxel is itself an estimate, so training adds an error of this SD to ln σ.
_LOG_SIGMA_ERROR = 0.1
# A fraction of S0 that is added to signals in a denominator or a logarithm, so that a signal near
# zero gives no extreme feature.
_SIGNAL_OFFSET = 0.02


class Draws(NamedTuple):
    """A block of samples from a prior.

    `signals` (draws, volumes) is noise-free, float32 and relative to S0. `targets` (draws, targets)
    holds the true parameters, scaled to lie between 0 and 1. `weights` has the same shape, and
    gives the weight of each in the training loss.
    """

    signals: Array
    targets: Array
    weights: Array


class Teacher(Protocol):
    """A prior that supplies training samples.

    Its `repr` is part of the key under which networks are cached, so it must include everything
    that the samples depend on.
    """

    def draws(self, acquisition: Acquisition, rng: np.random.Generator) -> Iterator[Draws]:
        """Yield blocks of `BLOCK_SIZE` samples, without end."""


@dataclass(frozen=True)
class Training:
    """The settings of one training.

    `degree` is the highest harmonic degree l among the features. `snr_range` is the lowest and the
    highest b0 SNR that is simulated. `blocks` is the number of blocks of samples. `networks` is the
    size of the ensemble, and each network is trained for `steps` steps. `floor_doubt` is the SD of
    the simulated error in the Rician bias, as a fraction of that bias.
    """

    degree: int
    snr_range: tuple[float, float]
    blocks: int
    networks: int
    steps: int
    floor_doubt: float = 0.0


class LearnedPosterior:
    """An ensemble of networks for one protocol and one prior, valid over a range of SNR.

    It is trained, or loaded from the cache, on construction. The simulated noise is Rician if
    `magnitude` is true, and Gaussian otherwise.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        teacher: Teacher,
        training: Training,
        magnitude: bool,
        seed: int,
        threads: int,
    ) -> None:
        self._decomposition, self._training = decomposition, training
        self._bands = [band for band in decomposition.bands if band.degree <= training.degree]
        acquisition, rng = decomposition.acquisition, np.random.default_rng(seed)

        def train() -> Ensemble:
            examples = self._examples(teacher.draws(acquisition, rng), magnitude, rng)
            return train_ensemble(
                examples, rng, networks=training.networks, steps=training.steps, threads=threads
            )

        encoding = acquisition.btensors, acquisition.group_of_volume, group_echo_times(acquisition)
        table = [part.tolist() for part in encoding]
        self._ensemble = stored_or_trained(repr((table, teacher, training, magnitude, seed)), train)

    def __call__(self, coefficients: Array, sigma: Array) -> tuple[Array, Array]:
        """The posterior mean and SD of each target: two arrays (voxels, targets), scaled to 0–1.

        `coefficients` is the result of the decomposition, and `sigma` (voxels,) is the noise level.
        Both are relative to S0.
        """
        return self._ensemble(self._features(coefficients, sigma))

    def _examples(
        self, draws: Iterator[Draws], magnitude: bool, rng: np.random.Generator
    ) -> Examples:
        """Simulate the training set: add noise to the draws, and compute their features."""
        last = self._bands[-1].columns.stop if self._bands else self._decomposition.group_count
        operator = self._decomposition.operator[:last]
        measure = NoisyProjection(self._decomposition.acquisition, operator, magnitude)
        noise = rng.standard_normal((_NOISE_BANK, len(operator)), np.float32)
        low, high = np.log(self._training.snr_range)
        blocks, floor_sd = [], self._training.floor_doubt
        for first in rng.integers(0, _NOISE_BANK - BLOCK_SIZE, self._training.blocks):
            signals, targets, weights = next(draws)
            # ln SNR follows a Beta(2, 2) distribution, which favours the middle of the range.
            sigma = np.exp(-low - (high - low) * rng.beta(2, 2, BLOCK_SIZE))
            floor_error = floor_sd * rng.standard_normal(BLOCK_SIZE) if floor_sd else None
            coefficients = measure(signals, sigma, noise[first : first + BLOCK_SIZE], floor_error)
            # Real signals are divided by their noisy mean b0, so these are too.
            b0_mean = np.maximum(coefficients[:, :1], 0.2)
            stated = sigma * np.exp(rng.normal(0, _LOG_SIGMA_ERROR, BLOCK_SIZE)) / b0_mean[:, 0]
            blocks.append((self._features(coefficients / b0_mean, stated), targets, weights))
        parts = zip(*blocks, strict=True)
        return Examples(*(np.concatenate(part, dtype=np.float32) for part in parts))

    def _features(self, coefficients: Array, sigma: Array) -> Array:
        """The rotation-invariant inputs of the networks, as float32 (voxels, features).

        They are the shell means, ln σ, each degree's radial modes projected on the direction of its
        first mode, and the total power of the first modes. Most are also given as logarithms.
        """
        decomposition, (lowest_snr, highest_snr) = self._decomposition, self._training.snr_range
        sigma = np.clip(sigma, 1 / highest_snr, 1 / lowest_snr)[:, None]
        noise_size = sigma / np.sqrt(len(decomposition.acquisition))
        means = coefficients[:, 1 : decomposition.group_count]
        # Signal fractions show in ratios of signals, which a small network is slow to learn.
        level = np.maximum(means.mean(axis=1, keepdims=True), 0) + _SIGNAL_OFFSET
        features = [means, np.log(np.maximum(means, 0) + _SIGNAL_OFFSET), np.log(sigma)]
        power = noise_size**2
        for band in self._bands:
            modes = band.of(coefficients)
            along = np.einsum("vrm,vm->vr", modes, unit(modes[:, 0]))
            leading = along[:, :1]
            features += [along, np.log(leading + noise_size), np.arcsinh(10 * leading / level)]
            power = power + (2 * band.degree + 1) * leading**2
        return np.hstack([*features, np.sqrt(power), np.log(power)], dtype=np.float32)
