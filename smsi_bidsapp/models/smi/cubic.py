"""The paper's cubic regression on the invariants, trained for each noise level that occurs."""

import threading
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.runtime.parallel import spans
from smsi_bidsapp.core.signal.invariants import Invariants
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.learned.noisy_projection import NoisyProjection
from smsi_bidsapp.models.smi.echo_times import with_gain_errors
from smsi_bidsapp.models.smi.prior import Prior, Signals, is_prolate

SNR_LEVELS = np.geomspace(3.125, 800, 13)
DRAWS = 36_000
_BLOCK = 2000
# With many shells, the cubic sees only this many principal components of S_0, S_2 and S_4.
_COMPONENTS = {0: 3, 2: 3, 4: 2}
# With several echo times it sees more, because the two T2 shape the invariants too.
_COMPONENTS_WITH_T2 = {0: 5, 2: 4, 4: 2}
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True)
class _Level:
    """`weights` give the posterior means and then the variances, which have a floor."""

    centre: Array
    whitening: Array
    weights: Array
    floor: Array

    def __call__(self, invariants: Array) -> Array:
        # A cubic runs away outside the training data, as in CSF without a free-water compartment.
        features = np.clip((invariants - self.centre) @ self.whitening, -6, 6)
        return np.maximum(_cubic_terms(features) @ self.weights, self.floor)


class CubicRegression:
    """Posterior means and standard deviations of the columns of `Prior.draw`."""

    snr_range = float(SNR_LEVELS[0]), float(SNR_LEVELS[-1])

    def __init__(self, acquisition: Acquisition, prior: Prior, magnitude: bool, seed: int) -> None:
        self.invariants = Invariants(acquisition, 4, 6)
        rng, operator = np.random.default_rng(seed), self.invariants.operator
        draws, axes = prior.draw(DRAWS, rng), rng.normal(size=(DRAWS, 3))
        kept = is_prolate(draws)
        self._truth, axes = draws[kept], axes[kept]
        self._blocks = spans(len(self._truth), _BLOCK)
        signals = Signals(acquisition, prior.water, prior.t2)
        self._signals = [
            with_gain_errors(signals(self._truth[block], axes[block]), acquisition, rng)
            for block in self._blocks
        ]
        self._noise = rng.standard_normal((DRAWS, len(operator)), np.float32)[kept]
        self._measure = NoisyProjection(acquisition, operator, magnitude)
        self._components = _COMPONENTS_WITH_T2 if prior.t2 else _COMPONENTS
        self._extra_components = int(len(set(np.round(acquisition.group_shapes, 1))) > 1)
        self._levels: dict[int, _Level] = {}
        self._lock = threading.Lock()

    def __call__(self, signal: Array, sigma: Array) -> tuple[Array, Array]:
        """Each voxel is interpolated between the two noise levels around its own."""
        invariants = self.invariants(signal)[:, 1:]
        snr = np.log(1 / np.maximum(sigma, 1e-9))
        position = np.interp(snr, np.log(SNR_LEVELS), np.arange(len(SNR_LEVELS)))
        result = np.zeros((len(signal), 2 * self._truth.shape[1]))
        for index in range(int(position.min()), int(np.ceil(position.max())) + 1):
            share = 1 - np.abs(position - index)
            if len(rows := np.flatnonzero(share > 0)):
                result[rows] += share[rows, None] * self._level(index)(invariants[rows])
        means, variances = np.hsplit(result, 2)
        return means, np.sqrt(variances)

    def _level(self, index: int) -> _Level:
        with self._lock:
            if index not in self._levels:
                self._levels[index] = self._train(1 / SNR_LEVELS[index])
            return self._levels[index]

    def _train(self, sigma: float) -> _Level:
        """Noise goes on the measurements, so the invariants' upward bias is learned too."""
        measured = [
            self._measure(signal.copy(), np.full(len(signal), sigma), self._noise[block])
            for signal, block in zip(self._signals, self._blocks, strict=True)
        ]
        invariants = np.vstack([self.invariants.of_coefficients(part) for part in measured])
        invariants = invariants[:, 1:].astype(np.float64) / np.maximum(invariants[:, :1], 0.2)
        centre = invariants.mean(axis=0)
        whitening = self._whitening(invariants - centre)
        terms = _cubic_terms(np.clip((invariants - centre) @ whitening, -6, 6))
        factor = cho_factor(terms.T @ terms + 1e-6 * len(terms) * np.eye(terms.shape[1]))
        means = cho_solve(factor, terms.T @ self._truth)
        squares = (self._truth - terms @ means) ** 2
        weights = np.hstack([means, cho_solve(factor, terms.T @ squares)])
        floor = np.r_[np.full(means.shape[1], -np.inf), _LEAST_VARIANCE * squares.mean(axis=0)]
        return _Level(centre, whitening, weights, floor)

    def _whitening(self, centred: Array) -> Array:
        """Per degree, the components that stand out most from the noise; then decorrelated."""
        covariance, blocks = centred.T @ centred / len(centred), []
        precision = 1 / np.sqrt(self.invariants.noise_power[1:])
        for degree, count in self._components.items():
            members = np.diag(precision)[:, self.invariants.degrees[1:] == degree]
            components = np.linalg.eigh(members.T @ covariance @ members)[1][:, ::-1]
            blocks.append(members @ components[:, : count + self._extra_components * (degree == 0)])
        projection = np.hstack(blocks)
        return (
            projection @ np.linalg.inv(np.linalg.cholesky(projection.T @ covariance @ projection)).T
        )


@kernel
def _cubic_terms(features: Array) -> Array:
    count, size = features.shape
    terms = np.empty((count, (size + 1) * (size + 2) * (size + 3) // 6))
    padded = np.ones(size + 1)
    for row in range(count):
        for i in range(size):
            padded[i] = features[row, i]
        column = 0
        for i in range(size + 1):
            for j in range(i + 1):
                pair = padded[i] * padded[j]
                for k in range(j + 1):
                    terms[row, column] = pair * padded[k]
                    column += 1
    return terms
