"""Correction of the diffusion signal for gradient non-linearity.

Where the gradients are not linear, a voxel is encoded by the b-tensor M B Mᵀ instead of the nominal
B (Bammer et al. 2003). This module estimates the signal that the nominal b-tensors would have
given, so that every model can use one gradient table for all voxels.

With G = log M, the path B(t) = e^(tG) B e^(tGᵀ) leads from the nominal b-tensor (t = 0) to the
actual one (t = 1). Along it, the signal S changes at the rate dS/dt = A(G) S. The linear operator A
is learnt from simulated tissue, separately for each of many tissue classes. One step of the
midpoint method goes back to t = 0:

    S(0) ≈ S(1) − A(G) [S(1) − A(G) S(1) / 2]

Signals are divided by S0. Diffusivities are in µm²/ms and b-tensors in ms/µm². Tensors and G are
flattened to 9 elements.
"""

import numpy as np
from scipy.cluster.vq import vq

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.runtime.parallel import for_each, single_blas_thread, spans
from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.core.types import Array

# The number of simulated voxels. More cover the range of tissue better, and take longer.
_EXAMPLES = 16_000
# The number of tissue classes. A is linear only among similar tissue, so each class has its own.
_CLASSES = 96
# Each regression uses this many nearest examples: several for each component, yet still similar.
_EXAMPLES_PER_CLASS = 400
# Fibre directions in a simulated voxel. More give smoother dispersion, and take longer.
_FIBRES = 16
# Principal components of the signal on which A acts. The limit bounds the cost for long scans.
_COMPONENTS = 90
# The fraction of examples that are single tensors. With one shell all are, because one shell holds
# no information on kurtosis.
_GAUSSIAN_FRACTION = 0.1
# b-values within this ratio are too close to show kurtosis, and count as one shell.
_ONE_SHELL_RATIO = 1.3
# In µm²/ms. If the scan's diffusivity is lower, as ex vivo, the simulated one is scaled to match.
_LOWEST_IN_VIVO_MD = 0.55
# The noise SD over S0 that the ridge regression assumes. More would bias it towards the simulated
# tissue. The noise that it passes on is multiplied by G, which is small.
_RIDGE_NOISE = 0.003
# Voxels that a thread corrects at once, which bounds the memory.
_CHUNK_VOXELS = 8192
# At most this many voxels estimate the scan's diffusivity; only their median is needed.
_SAMPLE_VOXELS = 5000
# The series of log M stops before this order. M is near the identity, so it converges fast.
_LOGARITHM_TERMS = 8


def to_nominal_table(
    data: Array,
    acquisition: Acquisition,
    mask: Array,
    matrices: Array,
    threads: int = 1,
) -> None:
    """Replace each voxel's signal, in place, by the signal of the nominal b-tensors.

    `data` is (x, y, z, volumes) and `mask` is (x, y, z). `matrices` (voxels, 3, 3) holds M in the
    axes of the gradient table, for the voxels in the order of `mask.T`. The correction that is
    added is smooth, so the noise stays as it is.
    """
    voxels = np.nonzero(mask.T)[::-1]
    sample = tuple(index[:: 1 + len(index) // _SAMPLE_VOXELS] for index in voxels)
    signal, s0 = _normalise_by_b0(data[sample], acquisition)
    if not (s0 > 0).any():
        return
    with single_blas_thread():
        rate = _SignalRate(acquisition, _diffusivity_scale(signal[s0[:, 0] > 0], acquisition))

    def correct(span: slice) -> None:
        chunk, generators = (
            tuple(index[span] for index in voxels),
            _matrix_logarithm(matrices[span]),
        )
        signal, s0 = _normalise_by_b0(data[chunk], acquisition)
        midpoint = signal - rate(signal, generators) / 2
        data[chunk] -= s0 * rate(midpoint, generators)

    for_each(correct, spans(len(matrices), _CHUNK_VOXELS), threads)


def _normalise_by_b0(values: Array, acquisition: Acquisition) -> tuple[Array, Array]:
    """Compute S/S0 and S0, each (voxels, volumes). Both are 0 where the signal is invalid.

    Each volume has the S0 of its own echo time.
    """
    s0 = np.empty_like(values)
    for group in acquisition.groups:
        b0 = values[:, acquisition.b0_at(group.echo_time).volumes]
        s0[:, group.volumes] = np.nan_to_num(b0, posinf=0, neginf=0).mean(axis=1, keepdims=True)
    is_valid = (np.isfinite(values) & (s0 > 0)).all(axis=1, keepdims=True)
    return np.where(is_valid, values, 0) / np.where(is_valid, s0, 1), np.where(is_valid, s0, 0)


def _diffusivity_scale(signal: Array, acquisition: Acquisition) -> float:
    """Compute the factor, at most 1, for the simulated diffusivities.

    It compares the scan's median apparent diffusivity on the lowest shell with that of living
    brain.
    """
    shell = acquisition.shells[0]
    attenuation = np.clip(np.median(signal[:, shell.volumes].mean(axis=1)), 1e-3, 0.99)
    return min(float(-np.log(attenuation) / (shell.b / 1000)) / _LOWEST_IN_VIVO_MD, 1.0)


def _matrix_logarithm(matrices: Array) -> Array:
    """Compute G = log M (voxels, 9) by the series X − X²/2 + X³/3 − …, with X = M − I."""
    deviation = matrices - np.eye(3, dtype=np.float32)
    power, total = deviation, deviation.copy()
    for order in range(2, _LOGARITHM_TERMS):
        power = -power @ deviation
        total += power / order
    return total.reshape(-1, 9)


class _SignalRate:
    """The rate of change dS/dt = A(G) S, learnt for one acquisition.

    For each tissue class it holds a matrix (9 × components, volumes). That maps the products of G's
    elements with the signal's principal components to the rate in each volume.
    """

    def __init__(self, acquisition: Acquisition, diffusivity_scale: float) -> None:
        is_weighted, weighted_bvals = ~acquisition.is_b0, acquisition.bvals[~acquisition.is_b0]
        self._btensors = (acquisition.btensors / 1000 * is_weighted[:, None, None]).astype("f4")
        self._shell_averaging = np.eye(len(acquisition.groups), dtype="f4")[
            acquisition.group_of_volume
        ]
        self._shell_averaging /= acquisition.group_counts
        self._shell_weights = np.sqrt(acquisition.group_counts / len(acquisition))
        is_one_shell = weighted_bvals.max() < _ONE_SHELL_RATIO * weighted_bvals.min()
        tensors, fractions = _random_tissue(1 if is_one_shell else _GAUSSIAN_FRACTION)
        tensors *= diffusivity_scale
        signal = np.vstack(
            [
                self._compartment_signals(tensors[s], fractions[s]).sum(1)
                for s in spans(_EXAMPLES, 500)
            ]
        )
        self._principal_axes = np.linalg.eigh(signal.T @ signal.astype(float))[1][
            :, -_COMPONENTS:
        ].astype("f4")
        features = self._features(signal)
        self._centres = _centres(features)
        self._matrices = []
        for centre in self._centres:
            nearest = np.argsort(np.sum((features - centre) ** 2, axis=1))[:_EXAMPLES_PER_CLASS]
            self._matrices.append(self._fit_operator(tensors[nearest], fractions[nearest]))

    def __call__(self, signal: Array, generators: Array) -> Array:
        """Compute dS/dt (voxels, volumes) from S (voxels, volumes) and G (voxels, 9)."""
        classes, rates = vq(self._features(signal), self._centres)[0], np.empty_like(signal)
        components = signal @ self._principal_axes
        for tissue_class in np.unique(classes):
            rows = classes == tissue_class
            products = generators[rows, :, None] * components[rows, None]
            rates[rows] = products.reshape(len(products), -1) @ self._matrices[tissue_class]
        return rates

    def _features(self, signal: Array) -> Array:
        """Compute the features (voxels, shells + 1) by which tissue is classified.

        They are the root of each shell's spherical mean, and the SD about these means.
        """
        means = signal @ self._shell_averaging
        anisotropy = np.sqrt(
            np.maximum(signal**2 @ self._shell_averaging - means**2, 0) @ self._shell_weights**2
        )
        return np.column_stack(
            [np.sqrt(np.maximum(means, 0)) * self._shell_weights, anisotropy / 2]
        )

    def _compartment_signals(self, tensors: Array, fractions: Array) -> Array:
        """Compute each compartment's signal f exp(−B : D), as (voxels, compartments, volumes)."""
        return fractions[..., None] * np.exp(-tensors @ self._btensors.reshape(-1, 9).T)

    def _fit_operator(self, tensors: Array, fractions: Array) -> Array:
        """Fit the matrix of one tissue class to its examples.

        A compartment with tensor D and signal s changes at the rate ds/dt = −2 G : (D B) s.
        """
        signals = self._compartment_signals(tensors, fractions)
        weighted_tensors = (signals.transpose(0, 2, 1) @ tensors).reshape(len(signals), -1)
        components = (signals.sum(axis=1) @ self._principal_axes).astype(float)
        # Ridge regression of Σ f exp(−B : D) D on the principal components of the signal.
        normal = components.T @ components + len(signals) * _RIDGE_NOISE**2 * np.eye(
            components.shape[1]
        )
        coefficients = np.linalg.solve(normal, components.T).astype(np.float32) @ weighted_tensors
        rates = -2 * coefficients.reshape(len(normal), -1, 3, 3) @ self._btensors
        return np.concatenate(rates.reshape(len(normal), -1, 9).transpose(2, 0, 1))


def _centres(features: Array) -> Array:
    """Choose class centres (classes, features) by farthest-point sampling and one k-means step."""
    chosen, distances = [0], np.full(len(features), np.inf)
    for _ in range(_CLASSES - 1):
        distances = np.minimum(distances, np.sum((features - features[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(distances.argmax()))
    classes = vq(features, features[chosen])[0]
    return np.array(
        [features[classes == tissue_class].mean(axis=0) for tissue_class in np.unique(classes)]
    )


def _random_tissue(gaussian_fraction: float) -> tuple[Array, Array]:
    """Simulate tensors (voxels, compartments, 9) and their signal fractions (voxels, compartments).

    A voxel has two dispersed bundles of sticks and zeppelins, and one isotropic compartment. In
    `gaussian_fraction` of the voxels, all compartments are given the voxel's mean tensor.
    """
    rng, count, per_voxel = np.random.default_rng(0), _EXAMPLES, (_EXAMPLES, 1, 1, 1)
    bundle = np.arange(_FIBRES) % 2
    axes = unit(rng.normal(size=(count, 2, 3)))[:, bundle]
    dispersion = rng.random((count, 1, 1)) ** 2
    axes = unit(axes + dispersion * rng.normal(size=axes.shape))
    projectors, radial = axes[..., :, None] * axes[..., None, :], rng.uniform(0.35, 1.15, per_voxel)
    sticks = rng.uniform(1.3, 2.7, per_voxel) * projectors
    zeppelins = radial * np.eye(3) + (rng.uniform(1.2, 2.5, per_voxel) - radial) * projectors
    # The more dispersed the fibres, the more often the isotropic pool is slow, as in grey matter.
    is_grey = rng.random(per_voxel) < dispersion[..., None]
    water = np.where(is_grey, rng.uniform(0.5, 1.5, per_voxel), 3) * np.eye(3)
    tensors = np.concatenate([sticks, zeppelins, water], axis=1).reshape(count, -1, 9)
    tensors *= rng.uniform(0.8, 1.25, (count, 1, 1))

    second_bundle, intra_axonal = rng.random((count, 1)) ** 3, rng.uniform(0.1, 0.8, (count, 1))
    isotropic = np.minimum(1.1 * rng.random((count, 1)) ** 4, 1)
    fibres = (1 - isotropic) * np.where(bundle, second_bundle, 1 - second_bundle) * 2 / _FIBRES
    fractions = np.hstack([intra_axonal * fibres, (1 - intra_axonal) * fibres, isotropic])
    is_gaussian = rng.random(count) < gaussian_fraction
    tensors[is_gaussian] = np.sum(fractions[..., None] * tensors, axis=1, keepdims=True)[
        is_gaussian
    ]
    return tensors.astype(np.float32), fractions.astype(np.float32)
