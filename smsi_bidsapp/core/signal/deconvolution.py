"""The fibre ODF from each voxel's own kernel: p_lm = S_lm/K_l (Novikov et al. 2018, Eq. 3).

Kernels K_l are arrays (voxels, groups, degrees), for l = 0, 2, …, 8. ODFs p_lm are arrays
(voxels, 45) in the scaling of `harmonics.axial_harmonics`, in which p_00 = 1.
"""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.signal.decomposition import ORDER, TYPICAL_ODF, Decomposition
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER, zeppelin_coefficients
from smsi_bidsapp.core.signal.harmonics import band, degrees, hemisphere, signal_basis
from smsi_bidsapp.core.signal.relaxation import Decays, is_b0_group
from smsi_bidsapp.core.solvers.constrained import constraint_scratch, enforce
from smsi_bidsapp.core.types import Array

# From p_lm, whose norm per degree is p_l, to MRtrix3's coefficients of an ODF that integrates to 1.
TO_MRTRIX = np.sqrt((2 * degrees(ORDER) + 1) / (4 * np.pi))
# The ODF is kept non-negative along this many directions. More would leave smaller negative lobes
# between them, and take longer.
_CONSTRAINT_DIRECTIONS = 400
# The negative amplitude that is tolerated, as a fraction of an isotropic ODF's amplitude. A smaller
# one would take more iterations.
_NEGATIVE_TOLERANCE = 0.01


def standard_kernels(
    acquisition: Acquisition,
    f: Array,
    da: Array,
    depar: Array,
    deperp: Array,
    fw: Array | float = 0,
    immobile: Array | float = 0,
    water: float = FREE_WATER,
    decays: Decays | None = None,
) -> Array:
    """The Standard Model's kernel K_l (voxels, groups, degrees), relative to the b0 signal.

    A fraction `fw` of the signal is free water, of diffusivity `water`. A fraction `immobile` of
    the rest does not decay. Of what then remains, a fraction `f` is sticks of diffusivity `da`, and
    1 − f is a zeppelin with the diffusivities `depar` and `deperp`. The parameters are (voxels,),
    with diffusivities in µm²/ms.

    With several echo times, `decays` gives each compartment's relaxation. The immobile water
    relaxes as the sticks do. The kernel is then relative to the signal of `acquisition.b0`.
    """
    b, shapes = acquisition.group_b, acquisition.group_shapes * (acquisition.group_b > 0)
    # The kernel narrows as 1/√(bD), so a higher b-value needs more quadrature nodes.
    nodes = int(ORDER / 2 + 2 + np.sqrt(FREE_WATER * b.max()))
    f, fw = f[:, None, None], np.reshape(fw, (-1, 1))
    sticks = zeppelin_coefficients(b, da[:, None], 0, ORDER, shapes, nodes)
    zeppelin = zeppelin_coefficients(b, depar[:, None], deperp[:, None], ORDER, shapes, nodes)
    immobile = np.reshape(immobile, (-1, 1))
    fluid_signal, immobile_signal = fw * np.exp(-water * b), (1 - fw) * immobile
    if decays is not None:
        sticks, zeppelin = sticks * decays.sticks[..., None], zeppelin * decays.zeppelin[..., None]
        fluid_signal, immobile_signal = fluid_signal * decays.fluid, immobile_signal * decays.sticks
    kernels = ((1 - fw) * (1 - immobile))[..., None] * (zeppelin + f * (sticks - zeppelin))
    kernels[..., 0] += fluid_signal + immobile_signal
    return kernels / kernels[:, :1, :1]


def convolve(acquisition: Acquisition, kernels: Array, odfs: Array) -> Array:
    """Predict the signal over S0 (voxels, volumes), by convolving each kernel with its ODF."""
    signal, bands = np.empty((len(odfs), len(acquisition))), degrees(ORDER) // 2
    basis = signal_basis(acquisition.bvecs, ORDER)
    for index in np.flatnonzero(is_b0_group(acquisition)).tolist():
        signal[:, acquisition.groups[index].volumes] = kernels[:, index, :1]
    for index, shell in enumerate(acquisition.shells, start=1):
        signal[:, shell.volumes] = (odfs * kernels[:, index, bands]) @ basis[shell.volumes].T
    return signal


def deconvolve(
    decomposition: Decomposition,
    coefficients: Array,
    kernels: Array,
    sigma: Array,
    non_negative: bool,
) -> Array:
    """Estimate the ODFs p_lm (voxels, 45) by regularised least squares over all shells.

    `coefficients` is the result of `decomposition`, and `sigma` (voxels,) is the noise level. Both
    are relative to S0. As in a Wiener filter, a degree whose signal is weak beside the noise is
    shrunk towards 0. With `non_negative`, the ODF's amplitude is constrained too.
    """
    acquisition = decomposition.acquisition
    shares = acquisition.group_counts / len(acquisition)
    odfs, precisions = np.ones((2, len(coefficients), len(TO_MRTRIX)))
    for part in decomposition.bands:
        response = kernels[:, :, part.degree // 2] @ (part.modes * shares[:, None])
        noise = sigma**2 / (len(acquisition) * TYPICAL_ODF[part.degree] ** 2) + 1e-10
        power = (np.einsum("vr,vr->v", response, response) + noise)[:, None]
        odfs[:, band(part.degree)] = (
            np.einsum("vr,vrm->vm", response, part.of(coefficients)) / power
        )
        precisions[:, band(part.degree)] = (2 * part.degree + 1) * power
    if non_negative:
        normals = signal_basis(hemisphere(_CONSTRAINT_DIRECTIONS), ORDER)[:, 1:].T.copy()
        odfs[:, 1:] = _make_non_negative(odfs[:, 1:].copy(), precisions[:, 1:].copy(), normals)
    return odfs


def reference_odf(decomposition: Decomposition, coefficients: Array, b: float) -> Array:
    """The reference ODF p_lm = (−1)^(l/2) S_lm (Novikov et al. 2018, Appendix G): (voxels, 45).

    Among the shells whose encoding is closest to linear, it uses the one nearest to `b`, in s/mm².
    The result is not normalised: its first coefficient is that shell's spherical mean.
    """
    shells = decomposition.acquisition.shells
    group = 1 + shells.index(min(shells, key=lambda s: (-round(s.shape, 1), abs(s.b - b))))
    parts = [
        (-1) ** (part.degree // 2) * (part.modes[group] @ part.of(coefficients))
        for part in decomposition.bands
    ]
    return np.column_stack([coefficients[:, group], *parts])


@kernel
def _make_non_negative(odfs: Array, precisions: Array, normals: Array) -> Array:
    """Move each ODF, in place, to the nearest one with 1 + Σ (2l + 1) p_lm C_lm(n) ≥ 0.

    `odfs` and `precisions` are (voxels, 44), without l = 0. The precisions weight the distance.
    `normals` (44, directions) holds (2l + 1) C_lm at the constrained directions n.
    """
    size = odfs.shape[1]
    factor, scratch = np.zeros((size, size)), constraint_scratch(size, normals.shape[1])
    for voxel in range(len(odfs)):
        for i in range(size):
            factor[i, i] = 1 / np.sqrt(precisions[voxel, i])
        enforce(factor, odfs[voxel], normals, -1.0, _NEGATIVE_TOLERANCE, scratch)
    return odfs
