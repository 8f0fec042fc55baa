"""MAI and OCI (Huynh et al. 2020, Eqs. 20 and 22) for any mixture of zeppelins.

Both compare variances over directions, and both are given as the square root of the ratio so
that they scale like FA.
"""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.kernels import quadrature, zeppelin_profile
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.declaration import Parameter

MAI = Parameter("mai", "MAI", "Microscopic anisotropy index")
OCI = Parameter("oci", "OCI", "Orientation coherence index", headline=True)
# In standard errors of the measured variance.
_RIDGE = 8.0


class AnisotropyIndices:
    """The two indices for one acquisition.

    Compartments are given as fractions (voxels, compartments) with diffusivities that are
    either shared (compartments,) or each voxel's own (voxels, compartments).
    """

    def __init__(self, acquisition: Acquisition) -> None:
        self._b = acquisition.group_b[1:]
        self._counts = acquisition.group_counts[1:]
        self._weighted = np.flatnonzero(~acquisition.is_b0)
        self._group = acquisition.group_of_volume[self._weighted]
        # The sharpest profile, exp(−3bξ²), sets how many nodes are needed.
        self._cosines, self._weights = quadrature(int(4 + 1.5 * np.sqrt(3 * self._b.max())))

    def aligned_variance(self, fractions: Array, axial: Array, radial: Array) -> Array:
        """Variance over directions, per shell, of the signal with all axes aligned (Eq. 18)."""
        profiles = zeppelin_profile(self._b, axial[..., None], radial[..., None], self._cosines)
        if profiles.ndim == 3:
            aligned = np.tensordot(fractions, profiles, axes=1)
        else:
            aligned = np.einsum("vc,vcsq->vsq", fractions, profiles)
        flat = aligned.reshape(-1, len(self._weights))
        deviation = flat - (flat @ self._weights)[:, None]
        return (deviation**2 @ self._weights).reshape(aligned.shape[:2])

    def mai(self, variance: Array, fractions: Array, axial: Array) -> Array:
        """Eq. 20: the aligned variance, over what it would be if every λ⊥ were 0."""
        largest = self.aligned_variance(fractions, axial, np.zeros_like(axial))
        return _root_of_ratio(variance.sum(axis=1), largest.sum(axis=1))

    def oci(self, variance: Array, signal: Array, means: Array, sigma: Array) -> Array:
        """Eq. 22: the measured variance less kσ², over the aligned variance.

        Where even aligned fibres would hardly show above the noise, the ratio is noise over
        nothing. A ridge term takes it to 0 there.
        """
        count, aligned = len(self._weighted), variance @ self._counts
        deviation = signal[:, self._weighted] - means[:, self._group]
        measured = np.einsum("ij,ij->i", deviation, deviation) - count * sigma**2
        ridge = _RIDGE * np.sqrt(2 * count) * sigma**2
        return _root_of_ratio(measured * aligned, aligned**2 + ridge**2)


def _root_of_ratio(part: Array, whole: Array) -> Array:
    return np.sqrt(np.clip(part / np.maximum(whole, 1e-20), 0, 1))
