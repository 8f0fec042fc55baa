"""Spherical means and spherical harmonic coefficients, fitted to all shells together.

Every shell sees the same fibres, so the harmonic coefficients of degree l vary smoothly with b:

    s_lm(b) = Σ_r c_lrm φ_lr(b).

The few functions φ_lr are called radial modes. The coefficients c are fitted by ridge regression,
that is, under a weak Gaussian prior that prefers no direction. This fit is well posed even for
shells of three directions. It also removes from each shell's mean the error that unevenly spread
directions would cause. For a dense, uniform shell the mean is the plain average.

A "group" is a set of b0 volumes or one shell, as in `Acquisition.groups`. With several echo times
the radial modes are functions of the echo time too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.special import chdtri

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.signal.fibre_kernel import zeppelin_coefficients
from smsi_bidsapp.core.signal.harmonics import band, signal_basis
from smsi_bidsapp.core.signal.relaxation import group_echo_times, is_b0_group
from smsi_bidsapp.core.signal.rician import mean_variance_factor
from smsi_bidsapp.core.types import Array

# The highest harmonic degree l. It is also the order of the fODFs that are written.
ORDER = 8
# The most radial modes for each degree. Higher degrees carry less signal, so they get fewer.
_MODES = {2: 3, 4: 2, 6: 2, 8: 1}
# With several echo times there are more, because the compartments' T2 shape the kernel too.
_MODES_WITH_RELAXATION = {2: 5, 4: 3, 6: 3, 8: 2}
# In ms: the T2 of the fibres from which those modes are found.
_PLAUSIBLE_T2 = (40.0, 70.0, 140.0)
# The prior's size for each degree: typical ODF invariants p_l of white matter.
TYPICAL_ODF = {2: 0.6, 4: 0.45, 6: 0.3, 8: 0.2}
# The b0 SNR at which the prior is weighed against the data. A lower value would shrink more.
_TYPICAL_SNR = 50.0


@dataclass(frozen=True)
class Band:
    """The part of a decomposition that belongs to one harmonic degree l.

    `modes` holds the radial modes φ_lr, as (groups, modes). `columns` says where the coefficients
    c_lrm are in the decomposition's result.
    """

    degree: int
    modes: Array
    columns: slice

    def of(self, coefficients: Array) -> Array:
        """Select this band's c_lrm from (voxels, coefficients), as (voxels, modes, 2l + 1)."""
        return coefficients[:, self.columns].reshape(len(coefficients), -1, 2 * self.degree + 1)


class Decomposition:
    """The linear fit for one acquisition.

    Its coefficients are the spherical mean of each group, followed by the c_lrm of each of `bands`.
    `design` (volumes, coefficients) predicts a signal from them, and `operator`
    (coefficients, volumes) is its regularised inverse. `residual_freedom` is the effective number
    of degrees of freedom in the residuals of the diffusion-weighted volumes.
    """

    def __init__(self, acquisition: Acquisition) -> None:
        self.acquisition = acquisition
        self.group_count = len(acquisition.groups)
        group = acquisition.group_of_volume
        basis = signal_basis(acquisition.bvecs, ORDER)
        blocks, penalties = [np.eye(self.group_count)[group]], [np.zeros(self.group_count)]
        self.bands: list[Band] = []
        for degree in _MODES:
            modes, variances = _radial_modes(acquisition, degree)
            block = modes[group][:, :, None] * basis[:, None, band(degree)]
            start = sum(map(len, penalties))
            blocks.append(block.reshape(len(group), -1))
            penalties.append(np.repeat(1 / (_TYPICAL_SNR**2 * variances), 2 * degree + 1))
            self.bands.append(Band(degree, modes, slice(start, start + len(penalties[-1]))))
        self.design = np.hstack(blocks)
        normal = self.design.T @ self.design + np.diag(np.concatenate(penalties))
        self.operator = np.linalg.solve(normal, self.design.T)
        # The b0 volumes also vary with pulsation, so they say little about the noise.
        self._weighted = ~acquisition.is_b0
        residuals = (np.eye(len(group)) - self.design @ self.operator)[self._weighted]
        self.residual_freedom = float(np.sum(residuals**2))

    def __call__(self, signal: Array) -> Array:
        """Fit signals (voxels, volumes), and return (voxels, coefficients) in the same unit."""
        return signal @ self.operator.T

    def means(self, signal: Array) -> Array:
        """The spherical mean of each group (voxels, groups), from signals (voxels, volumes)."""
        return signal @ self.operator[: self.group_count].T

    def noise(self, signal: Array, magnitude: bool) -> Array:
        """Estimate the noise level σ (voxels,) from the residuals of signals (voxels, volumes).

        σ has the unit of the signal. If `magnitude` is true the noise is taken as Rician, and the
        SD of the residuals is converted to the Gaussian σ.
        """
        operator, design = self._in_single_precision
        signal32 = signal.astype(np.float32)
        fitted = (signal32 @ operator) @ design
        squares = _squared_residuals(signal32, fitted, np.flatnonzero(self._weighted))
        sigma = residual_sd = np.sqrt(squares / max(self.residual_freedom, 1))
        # The Rician variance factor depends on σ itself, so σ is found by fixed-point iteration.
        for _ in range(3 if magnitude else 0):
            sigma = residual_sd / np.sqrt(mean_variance_factor(fitted, sigma))
        return np.minimum(sigma, self._noise_ceiling(signal))

    @cached_property
    def _in_single_precision(self) -> tuple[Array, Array]:
        """The transposed operator and design in float32, the latter without the b0 volumes."""
        return self.operator.T.astype("f4", "C"), self.design[self._weighted].T.astype("f4", "C")

    def _noise_ceiling(self, signal: Array) -> Array:
        """An upper confidence limit on σ (voxels,), from the b0 volumes and the lowest shell.

        At high b and high SNR, the residuals are mostly model error and overstate σ. These volumes
        have the least angular detail, so they have the least model error.
        """
        volumes, contrasts = self._smooth_contrasts
        # With so few degrees of freedom the limit would say nothing.
        if len(contrasts) < 4:
            return np.full(len(signal), np.inf)
        squares = np.sum((signal[:, volumes] @ contrasts.T) ** 2, axis=1)
        # The true σ exceeds this χ² limit in one voxel of a million.
        return np.sqrt(squares / chdtri(len(contrasts), 1 - 1e-6))

    @cached_property
    def _smooth_contrasts(self) -> tuple[Array, Array]:
        """The indices of the b0 volumes and the lowest shell, and contrasts between them.

        The contrasts (contrasts, those volumes) are orthonormal and cancel any signal up to the
        harmonic order, so that only noise is left.
        """
        b0, first = self.acquisition.groups[:2]
        basis = signal_basis(self.acquisition.bvecs[first.volumes], ORDER)
        contrasts = null_space(block_diag(np.ones((b0.count, 1)), basis).T).T
        return np.concatenate([b0.volumes, first.volumes]), contrasts


@kernel
def _squared_residuals(signal: Array, fitted: Array, columns: Array) -> Array:
    """The residual sum of squares of each voxel. `fitted` holds only the volumes `columns`."""
    squares = np.empty(len(signal))
    for row in range(len(signal)):
        total = np.float32(0)
        for place in range(len(columns)):
            total += (signal[row, columns[place]] - fitted[row, place]) ** 2
        squares[row] = total
    return squares


def _radial_modes(acquisition: Acquisition, degree: int) -> tuple[Array, Array]:
    """The radial modes of one degree (groups, modes), and their coefficients' prior variances.

    The modes are the principal components of the kernel's K_l(b) over plausible fibres.
    """
    # Sticks and zeppelins with λ∥ from 0.5 to 3 µm²/ms, and λ⊥ up to 0.4 λ∥.
    axial = np.repeat(np.linspace(0.5, 3, 6), 4)[:, None]
    radial = axial * np.tile([0, 0, 0.15, 0.4], 6)[:, None]
    kernels = zeppelin_coefficients(
        acquisition.group_b, axial, radial, degree, acquisition.group_shapes
    )[..., -1]
    is_b0, most = is_b0_group(acquisition), _MODES[degree]
    kernels[:, is_b0] = 0
    if len(acquisition.echoes) > 1:
        times, most = group_echo_times(acquisition), _MODES_WITH_RELAXATION[degree]
        kernels = np.vstack([kernels * np.exp((times[0] - times) / t2) for t2 in _PLAUSIBLE_T2])
    weights = np.sqrt(acquisition.group_counts / len(acquisition))
    _, singular_values, components = np.linalg.svd(kernels * weights, full_matrices=False)
    count = max(1, min(most, int(np.sum(singular_values > 1e-6 * singular_values[0]))))
    modes = components[:count].T / weights[:, None]
    # The sign of a singular vector is arbitrary, so it is fixed here.
    modes *= np.where(modes[len(acquisition.shells)] < 0, -1, 1)
    modes[is_b0] = 0
    mode_power = singular_values[:count] ** 2 / len(kernels)
    variances = mode_power * TYPICAL_ODF[degree] ** 2 / (2 * degree + 1)
    return modes, np.maximum(variances, 1e-12)
