"""Constrained spherical deconvolution of one shell, for scans that do not allow MSMT-CSD.

The b0 volumes and one shell tell two tissues apart, white matter and CSF (Jeurissen et al. 2014).
Grey matter counts as a mixture of the two.
"""

import numpy as np
from scipy import ndimage
from scipy.linalg import block_diag

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.parallel import for_each, single_blas_thread, spans
from smsi_bidsapp.core.signal.harmonics import coefficient_count, harmonics, hemisphere
from smsi_bidsapp.core.solvers.shared_constraints import NonNegativeFit
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.echoes import TYPICAL_T2
from smsi_bidsapp.models.msmt.normalisation import estimate_normalisation
from smsi_bidsapp.models.msmt.responses import (
    UNIT_DENSITY,
    convolution_matrix,
    estimate_responses,
    fibre_response,
)
from smsi_bidsapp.models.voxels import Chunk, Voxels

# With fewer directions, a shell shows little more than a tensor.
_FEWEST_VOLUMES = 12
# The number of coefficients up to order 6. With fewer directions, the order stays at 6.
_VOLUMES_FOR_ORDER_8 = 28
# More voxels would give a steadier response, but include more crossings.
_RESPONSE_VOXELS = 300
# In s/mm². Above it, the loss of signal offsets the gain in angular contrast.
_SHARPEST_B = 3000
# The fODF is constrained along this many directions for each of its coefficients. More would
# leave smaller dips between them, and take longer.
_CONSTRAINTS_PER_COEFFICIENT = 3
# The fODF may fall below 0 by this share of its mean amplitude, as it does under the soft
# constraint of Tournier et al. (2007). At 0, crossings of 45° merge even at b = 3000. At 0.6, real
# scans get more peaks than with DIPY's CSD.
_NEGATIVE_DEPTH = 0.35
# A penalty on the fODF's squared coefficients above degree 0, relative to the weight that the shell
# gives degree 0. It settles what few directions leave open. A larger one would blur crossings.
_RIDGE = 2e-4
# Between these values of FA, tissue counts less as grey matter and more as white matter.
_GREY_FA, _WHITE_FA = 0.1, 0.3
# The voxels that one thread deconvolves at a time.
_CHUNK_SIZE = 256


def csd_shell(acquisition: Acquisition) -> Shell:
    """The linear shell with the most angular contrast, allowing for T2 decay."""
    shells = [s for s in acquisition.shells if s.is_linear and s.count >= _FEWEST_VOLUMES]
    if not shells:
        raise DataError(
            f"tracking by CSD needs a linearly encoded shell of {_FEWEST_VOLUMES} directions. "
            f"The scan has {acquisition}."
        )

    def contrast(shell: Shell) -> float:
        squared_decay = np.exp(-2 * (shell.echo_time or 0) / TYPICAL_T2)
        return float(shell.count * min(shell.b, _SHARPEST_B) * squared_decay)

    return max(shells, key=contrast)


def csd_fodfs(
    acquisition: Acquisition,
    data: Array,
    fa: Array,
    region: Array,
    *,
    mask: Array | None = None,
    threads: int = 1,
) -> Array:
    """Compute white matter's fODFs (Tournier et al. 2007), free of the coil's shading.

    Parameters
    ----------
    acquisition : Acquisition
        Only the shell that `csd_shell` chooses is used, with the b0 volumes of its echo time.
    data : array (x, y, z, volumes)
        In any units.
    fa : array (x, y, z)
        The response is that of the voxels with the highest FA.
    region : boolean array (x, y, z)
        Where fODFs are wanted.
    mask : boolean array (x, y, z), optional
        The brain, in which the shading and CSF's response are estimated. By default, `region`.
    threads : int
        Results do not depend on it.

    Returns
    -------
    array (x, y, z, coefficients)
        In MRtrix3's basis, and 0 outside `region`. An fODF integrates to about 1 in pure white
        matter, as those of MSMT-CSD do.
    """
    shell = csd_shell(acquisition)
    order = 8 if shell.count >= _VOLUMES_FOR_ORDER_8 else 6
    volumes = np.r_[acquisition.b0_at(shell.echo_time).volumes, shell.volumes]
    brain = region if mask is None else region | (mask > 0)
    voxels = Voxels(data, acquisition.without_echo_times(), volumes, mask=brain, threads=threads)
    fod = np.zeros((*region.shape, coefficient_count(order)), np.float32)
    fa, wanted = np.nan_to_num(fa), np.flatnonzero(region[voxels.positions])
    with single_blas_thread():
        single_fibres = _single_fibres(voxels, fa, region)
        if not len(single_fibres.rows):
            return fod
        white = fibre_response(voxels.acquisition, single_fibres)
        fluid = estimate_responses(voxels).responses["csf"]
        design = convolution_matrix(voxels.acquisition, white, [fluid], order)
        scale = _normalising_factors(voxels, design, fa[voxels.positions])
        deconvolve = _deconvolution(design, voxels.acquisition, order)

    def fit(span: slice) -> None:
        chunk = voxels.read(wanted[span])
        # The penalty's rows of the design are fitted to zeros.
        padded = np.pad(chunk.signal, [(0, 0), (0, fod.shape[-1] - 1)])
        place = tuple(axis[chunk.rows] for axis in voxels.positions)
        fod[place] = deconvolve(padded)[:, :-1] * (chunk.s0 * scale[chunk.rows])[:, None]

    for_each(fit, spans(len(wanted), _CHUNK_SIZE), threads)
    return fod


def _single_fibres(voxels: Voxels, fa: Array, region: Array) -> Chunk:
    """The usable voxels of `region` that have the highest FA."""
    # Noise at the brain's edge also has a high FA, so inner voxels come first.
    rank = (fa * (fa < 0.95) + ndimage.binary_erosion(region))[voxels.positions]
    candidates = np.flatnonzero(region[voxels.positions])
    ranked = candidates[np.argsort(-rank[candidates], kind="stable")]
    return voxels.read(ranked[: min(_RESPONSE_VOXELS, 1 + len(ranked) // 10)])


def _normalising_factors(voxels: Voxels, design: Array, fa: Array) -> Array:
    """The factors (voxels,) that remove the shading from white matter's fODF. `fa` is (voxels,)."""
    # The densities follow from the mean signals, which is far quicker than deconvolution.
    fit_means = NonNegativeFit(design[:, [0, -1]], np.eye(2))
    whiteness = np.clip((fa - _GREY_FA) / (_WHITE_FA - _GREY_FA), 0, 1)

    def densities_of(chunk: Chunk) -> Array:
        tissue, fluid = np.maximum(fit_means(chunk.signal), 0).T * chunk.s0 / UNIT_DENSITY
        # Grey matter needs a balance factor too, or the bright cortex would pass for shading.
        white = tissue * whiteness[chunk.rows]
        return np.column_stack([white, tissue - white, fluid])

    normalisation = estimate_normalisation(voxels, densities_of)
    if normalisation is None:
        return np.ones(len(voxels))
    return normalisation.factors(np.arange(len(voxels)))[:, 0]


def _deconvolution(design: Array, acquisition: Acquisition, order: int) -> NonNegativeFit:
    """The solver for the fODF and CSF. The signal must be padded with a 0 for each penalty row."""
    count = coefficient_count(order)
    weight = np.sqrt(_RIDGE) * np.linalg.norm(design[~acquisition.is_b0, 0])
    penalty = weight * np.eye(count + 1)[1:-1]
    amplitudes = harmonics(hemisphere(_CONSTRAINTS_PER_COEFFICIENT * count), order)
    amplitudes[:, 0] *= 1 + _NEGATIVE_DEPTH
    return NonNegativeFit(np.vstack([design, penalty]), block_diag(amplitudes, 1))
