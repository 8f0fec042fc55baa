"""The full-signal spectrum (Eqs. 23 and 24), its GFA reweighting and degeneracy (Eqs. 27–29).

In harmonics the ridge problem falls into one small system per degree. With K the atoms'
kernels and s the signal's coefficients, φ = W⁻² Kᵀ (K W⁻² Kᵀ + γ3 I)⁻¹ s.
"""

import numpy as np

from smsi_bidsapp.core.decomposition import ORDER, Decomposition
from smsi_bidsapp.core.kernels import zeppelin_coefficients
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.smsi.atoms import Atoms

_DEGENERATE_GFA = 0.3


class FullSignalSpectrum:
    """Each atom's fODF under Tikhonov regularisation, reduced to its fraction and its GFA."""

    def __init__(self, decomposition: Decomposition, atoms: Atoms) -> None:
        acquisition = decomposition.acquisition
        self._decomposition = decomposition
        self._anisotropic = atoms.anisotropic
        kernels = zeppelin_coefficients(
            acquisition.group_b[:, None], atoms.axial, atoms.radial, ORDER
        )
        # Rows are scaled so that the data term is the mean squared error over all volumes.
        shares = acquisition.group_counts / len(acquisition)
        self._row_scales = np.sqrt(shares)
        self._kernels = [self._row_scales[:, None] * kernels[..., 0]] + [
            (band.modes.T * shares) @ kernels[..., band.degree // 2] for band in decomposition.bands
        ]

    def __call__(self, coefficients: Array, gamma3: float) -> tuple[Array, Array]:
        """ν_FSS, and which atoms are still degenerate, after doubling w′ of those that were."""
        means = coefficients[:, : self._decomposition.group_count] * self._row_scales
        signals = [means[:, :, None], *(b.of(coefficients) for b in self._decomposition.bands)]
        _, degenerate = self._solve(signals, np.ones((1, len(self._anisotropic))), gamma3)
        fractions, degenerate = self._solve(signals, np.where(degenerate, 0.25, 1), gamma3)
        return np.maximum(fractions, 0), degenerate

    def _solve(self, signals: list[Array], freedom: Array, gamma3: float) -> tuple[Array, Array]:
        """`freedom` is 1/w′², for all voxels at once or for each."""
        powers = []
        for kernels, signal in zip(self._kernels, signals, strict=True):
            size, harmonics = signal.shape[1:]
            pairs = (kernels[:, None] * kernels[None]).reshape(size * size, -1)
            system = (freedom @ pairs.T).reshape(-1, size, size) + gamma3 * np.eye(size)
            dual = np.linalg.inv(system) @ signal
            if harmonics == 1:
                mean = dual[:, :, 0] @ kernels
            else:
                gram = dual @ dual.transpose(0, 2, 1)
                powers.append(harmonics * gram.reshape(len(gram), -1) @ pairs)
        directional = np.sum(powers, axis=0)
        isotropic = directional < _DEGENERATE_GFA**2 * (directional + mean**2)
        return freedom * mean, isotropic & self._anisotropic
