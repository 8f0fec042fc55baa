"""Fast single-precision signals from kernels and ODF coefficients, for training regressions."""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.fibre_kernel import legendre_projector, quadrature
from smsi_bidsapp.core.signal.harmonics import degrees, signal_basis
from smsi_bidsapp.core.signal.relaxation import is_b0_group
from smsi_bidsapp.core.types import Array


class Synthesis:
    """Simulate signals S(g) = Σ_lm (2l + 1) K_l(b) p_lm C_lm(g) on one acquisition.

    `order` is the highest harmonic degree. `highest_diffusivity` sets the number of quadrature
    nodes. Diffusivities are in µm²/ms. Voxels are the last axis of kernels and ODFs.
    """

    def __init__(self, acquisition: Acquisition, order: int, highest_diffusivity: float) -> None:
        b = acquisition.group_b
        shapes = np.where(is_b0_group(acquisition), 0, acquisition.group_shapes)
        nodes = int(order / 2 + 2 + np.sqrt(highest_diffusivity * b.max()))
        squares = quadrature(nodes)[0] ** 2
        along = b[:, None] * ((1 - shapes[:, None]) / 3 + shapes[:, None] * squares)
        # B:D = weighting · (λ∥, λ⊥) at each group and node.
        self._weighting = np.stack([along, b[:, None] - along], axis=-1).astype(np.float32)
        self._projector = legendre_projector(order, nodes).T.astype(np.float32)
        self._b = b[:, None].astype(np.float32)
        self._band = degrees(order) // 2
        self._groups = [group.volumes for group in acquisition.groups]
        basis = signal_basis(acquisition.bvecs, order).astype(np.float32)
        self._bases = [basis[volumes].T.copy() for volumes in self._groups]
        self._restore = np.argsort(np.concatenate(self._groups))

    def kernels(self, fraction: Array, axial: Array, radial: Array) -> Array:
        """A zeppelin's K_l times its signal fraction, as (groups, degrees, voxels).

        `fraction` and the diffusivities `axial` and `radial` are (voxels,). A fraction that
        differs between groups, as relaxation makes it, is (groups, 1, voxels).
        """
        exponent = self._weighting @ np.array([-axial, -radial], dtype=np.float32)
        return self._projector @ np.exp(exponent, out=exponent) * fraction.astype(np.float32)

    def isotropic(self, fraction: Array, diffusivity: Array | float) -> Array:
        """An isotropic compartment's signal, fraction × exp(−bD), as (groups, voxels)."""
        return fraction.astype(np.float32) * np.exp(-self._b * np.float32(diffusivity))

    def signal(self, kernels: Array, odfs: Array) -> Array:
        """The signals (voxels, volumes) of `kernels` and of `odfs` p_lm (coefficients, voxels)."""
        parts = [
            (odfs * kernel[self._band]).T @ basis
            for kernel, basis in zip(kernels, self._bases, strict=True)
        ]
        return np.hstack(parts).take(self._restore, axis=1)
