"""A small regression network. Trained on draws from a prior, it gives posterior means."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from smsi_bidsapp.core.types import Array

_BATCH = 1024
_PEAK_RATE = 0.01
_MOMENTUM = 0.8
_DAMPING = 1e-3
_REFRESH = 10


@dataclass(frozen=True)
class Network:
    """Standardisation, then dense layers. The last row of each layer is its bias."""

    centre: Array
    scale: Array
    layers: list[Array]

    def __call__(self, features: Array) -> Array:
        # Far outside its training data a network extrapolates without bound.
        values = np.clip((features - self.centre) / self.scale, -8, 8)
        return _forward(self.layers, values)[0][-1]


class _Curvature:
    """A layer's Gauss–Newton matrix as a Kronecker product (Martens and Grosse 2015)."""

    def __init__(self) -> None:
        self._moments: list[Array] = []
        self._inverses: list[Array] = []

    def update(self, inputs: Array, sensitivities: Array) -> None:
        padded = np.column_stack([inputs, np.ones(len(inputs), dtype=inputs.dtype)])
        fresh = [(x.T @ x).astype(np.float64) / len(x) for x in (padded, sensitivities)]
        self._moments = [(a + b) / 2 for a, b in zip(fresh, self._moments or fresh, strict=True)]
        self._inverses = [
            np.linalg.inv(m + _DAMPING * np.trace(m) / len(m) * np.eye(len(m))).astype(np.float32)
            for m in self._moments
        ]

    def solve(self, gradient: Array) -> Array:
        """The natural gradient, scaled to change the network's outputs by about 1."""
        direction = self._inverses[0] @ gradient @ self._inverses[1]
        return direction / np.sqrt(np.vdot(direction, gradient) + 1e-20)


def train_network(
    features: Array,
    targets: Array,
    weights: Array,
    rng: np.random.Generator,
    *,
    width: int = 40,
    steps: int = 1000,
) -> Network:
    """Minimise the weighted squared error by natural-gradient descent."""
    centre, scale = features.mean(axis=0), np.maximum(features.std(axis=0), 1e-6)
    inputs = ((features - centre) / scale).astype(np.float32)
    targets, weights = targets.astype(np.float32), weights.astype(np.float32)
    sizes = [inputs.shape[1], width, width, targets.shape[1]]
    layers = [
        rng.normal(0, 1 / np.sqrt(rows), (rows + 1, columns)).astype(np.float32)
        for rows, columns in pairwise(sizes)
    ]
    layers[-1] *= 0.03
    layers[-1][-1] = targets.mean(axis=0)
    curvatures, velocities = [_Curvature() for _ in layers], [0 * layer for layer in layers]
    ones = np.ones(_BATCH, dtype=np.float32)

    for step in range(steps):
        first = step * _BATCH % (len(inputs) - _BATCH)
        batch = slice(first, first + _BATCH)
        outputs, slopes = _forward(layers, inputs[batch])
        if step % _REFRESH == 0 or step < _REFRESH:
            probe = rng.standard_normal(outputs[-1].shape, np.float32) * np.sqrt(weights[batch])
            for index, sensitivities in enumerate(_backward(layers, slopes, probe)):
                curvatures[index].update(outputs[index], sensitivities)
        errors = _backward(layers, slopes, (outputs[-1] - targets[batch]) * weights[batch] / _BATCH)
        rate = _PEAK_RATE * min((step + 1) / 50, (steps - step) / (steps - 50))
        for index, error in enumerate(errors):
            gradient = np.vstack([outputs[index].T @ error, ones @ error])
            velocities[index] *= _MOMENTUM
            velocities[index] += (1 - _MOMENTUM) * curvatures[index].solve(gradient)
            layers[index] -= rate * velocities[index]
    return Network(centre, scale, [layer.astype(np.float64) for layer in layers])


def _forward(layers: list[Array], inputs: Array) -> tuple[list[Array], list[Array]]:
    """Each layer's output, and the slopes of the smooth rectifier x + √(x² + 1)."""
    outputs, slopes = [inputs], []
    for layer in layers:
        values = outputs[-1] @ layer[:-1]
        values += layer[-1]
        if layer is not layers[-1]:
            root = values * values
            root += 1
            values += np.sqrt(root, out=root)
            slopes.append(np.divide(values, root, out=root))
        outputs.append(values)
    return outputs, slopes


def _backward(layers: list[Array], slopes: list[Array], error: Array) -> list[Array]:
    """The error at each layer's output, before its rectifier."""
    errors = [error]
    for layer, slope in zip(layers[:0:-1], slopes[::-1], strict=True):
        errors.append(errors[-1] @ layer[:-1].T * slope)
    return errors[::-1]
