"""DIPY's constrained spherical deconvolution, for scans that allow no kernel of their own."""

import warnings

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.parallel import single_blas_thread
from smsi_bidsapp.core.signal.harmonics import coefficient_count, harmonics, hemisphere
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.echoes import TYPICAL_T2
from smsi_bidsapp.registration.sampling import mean_volume

_FEWEST_VOLUMES, _VOLUMES_FOR_ORDER_8 = 12, 28
_RESPONSE_VOXELS, _SHARPEST_B = 300, 3000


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


def csd_fodfs(acquisition: Acquisition, data: Array, fa: Array, region: Array) -> Array:
    """In MRtrix3's basis (Tournier et al. 2007). The response is that of the highest FA."""
    from dipy.core.gradients import gradient_table
    from dipy.core.sphere import Sphere
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst

    shell = csd_shell(acquisition)
    b0 = acquisition.b0_at(shell.echo_time).volumes
    order = 8 if shell.count >= _VOLUMES_FOR_ORDER_8 else 6
    weighted = np.column_stack([data[..., volume][region] for volume in shell.volumes])
    unweighted = mean_volume(data, b0)[region]
    signal = np.column_stack(
        [np.ones(len(weighted)), weighted / np.maximum(unweighted, 1e-9)[:, None]]
    )
    table = gradient_table(
        np.r_[0, acquisition.bvals[shell.volumes]],
        bvecs=np.vstack([np.zeros(3), acquisition.bvecs[shell.volumes]]),
    )
    # Noise at the brain's edge also has a high FA.
    rank = (fa * (fa < 0.95) + ndimage.binary_erosion(region))[region]
    single_fibres = signal[np.argsort(-rank)[: min(_RESPONSE_VOXELS, 1 + len(rank) // 10)]]
    points = hemisphere(100)
    fod = np.zeros((*region.shape, coefficient_count(order)), np.float32)
    if not len(signal):
        return fod
    with warnings.catch_warnings(), single_blas_thread():
        # DIPY warns of super-resolution, which is the point of the constraint.
        warnings.simplefilter("ignore")
        response = response_from_mask_ssst(table, single_fibres, np.ones(len(single_fibres)))[0]
        model = ConstrainedSphericalDeconvModel(table, response, sh_order_max=order)
        their_basis = model.sampling_matrix(Sphere(xyz=points))
        to_mrtrix = np.linalg.lstsq(harmonics(points, order), their_basis)[0]
        fod[region] = model.fit(signal).shm_coeff @ to_mrtrix.T
    return fod
