"""What a protocol's echo times can tell about the compartments' T2. Times are in ms."""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.deconvolution import standard_kernels
from smsi_bidsapp.core.signal.relaxation import compartment_decays, group_echo_times
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Values
from smsi_bidsapp.models.smi.prior import T2Prior

# Echo times are usually separate runs, and the signal level drifts between runs. This is the SD of
# that relative error. A larger one would forgive more drift, and take less from exact data.
GAIN_ERROR = 0.01
# Adult white matter at 3 T, on which protocols are judged: the mean and the SD of f, Da, De∥, De⊥,
# p2, p4, T2 inside axons, T2 outside them, and S0 at TE = 0.
_TISSUE = np.array([0.5, 2.0, 2.0, 0.7, 0.5, 0.25, 85.0, 60.0, 1.0])
_TISSUE_SD = np.array([0.2, 0.6, 0.6, 0.3, 0.2, 0.15, 30.0, 25.0, 1.0])
_T2_COLUMNS = slice(6, 8)
# The SNR at TE = 0 of a good scan, which is about 85 at TE = 60 ms.
_GOOD_SNR = 200.0
# A T2 counts as measured if the data leaves less than this share of its prior SD at that SNR.
# The prior's mean then has a weight of 0.4², about a sixth, in the estimate.
_LARGEST_SD_SHARE = 0.4
# A fit is judged in the voxels whose p2 is above this. Fluid and grey matter lie below it.
_ALIGNED_P2 = 0.3
# Where a fit leaves more than this share of the prior SD, the prior's mean has half the weight.
_PRIOR_DECIDES = 0.7
# An estimate is at the prior's limit if it lies within this factor of it. A posterior mean
# approaches a limit, but never reaches it.
_NEAR_LIMIT = 1.1
# The user is warned if this share of the voxels has a fault. A smaller share is expected at the
# edges of the ventricles.
_MANY_VOXELS = 1 / 3


def t2_problem(acquisition: Acquisition) -> str | None:
    """Why a protocol cannot measure the T2 inside and outside axons, or None if it can.

    The answer is a sentence for the user. It holds even for a scan of high SNR.
    """
    if len(acquisition.echoes) < 2:
        return "T2 cannot be measured from one echo time."
    if t2_sd_shares(acquisition).max() < _LARGEST_SD_SHARE:
        return None
    times = group_echo_times(acquisition)
    return (
        f"The echo times, from {times.min():.4g} to {times.max():.4g} ms, cannot measure the T2 "
        "inside and outside axons. That needs echo times at least 20 ms apart, with strongly "
        "diffusion-weighted volumes at both ends."
    )


def t2_sd_shares(acquisition: Acquisition, snr: float = _GOOD_SNR) -> Array:
    """The posterior SD over the prior SD (2,), of the T2 inside and outside axons.

    It is near 0 if the data decides T2, and 1 if the data says nothing. `snr` is that at TE = 0.
    The model is linearised about typical white matter, so that the posterior covariance is
    (JᵀC⁻¹J + I)⁻¹. J holds the derivatives of the invariants S_0, S_2 and S_4 of each group, per
    prior SD, and C is the covariance of their errors.
    """
    step = 1e-3
    tissues = _TISSUE + step * np.vstack([np.zeros(len(_TISSUE)), np.diag(_TISSUE_SD)])
    invariants = _invariants(acquisition, tissues)
    slopes = (invariants[1:] - invariants[0]) / step
    noise = 1 / (snr**2 * np.outer(acquisition.group_counts, [1, 5, 9]).ravel())
    times = np.repeat(group_echo_times(acquisition), 3)
    gain = GAIN_ERROR**2 * (times[:, None] == times) * np.outer(invariants[0], invariants[0])
    information = slopes @ np.linalg.solve(np.diag(noise) + gain, slopes.T)
    return np.sqrt(np.diag(np.linalg.inv(information + np.eye(len(_TISSUE))))[_T2_COLUMNS])


def _invariants(acquisition: Acquisition, tissues: Array) -> Array:
    """S_l = S0 p_l K_l for l = 0, 2, 4 as (tissues, groups × 3), from rows like `_TISSUE`."""
    f, da, depar, deperp, p2, p4, t2a, t2e, s0 = tissues.T
    decays = compartment_decays(acquisition, t2a, t2e)
    kernels = standard_kernels(acquisition, f, da, depar, deperp, decays=decays)[..., :3]
    b0 = s0 * (f * decays.sticks[:, 0] + (1 - f) * decays.zeppelin[:, 0])
    scales = b0[:, None] * np.column_stack([np.ones_like(p2), p2, p4])
    return (kernels * scales[:, None]).reshape(len(tissues), -1)


def at_t2_limit(values: Values, prior: T2Prior) -> Array:
    """Whether each voxel (voxels,) has aligned fibres, and a T2 at a limit of the prior."""
    at_limit = _is_at_limit(values["t2a"], *prior.t2a) | _is_at_limit(values["t2e"], *prior.t2e)
    return np.asarray(at_limit & (values["p2"] > _ALIGNED_P2))


def _is_at_limit(t2: Array, lowest: float, highest: float) -> Array:
    return (t2 < lowest * _NEAR_LIMIT) | (t2 > highest / _NEAR_LIMIT)


def t2_warnings(values: Values, prior: T2Prior) -> list[str]:
    """Sentences for the user if the T2 maps in `values` show the prior more than the tissue."""
    is_aligned, warnings = values["p2"] > _ALIGNED_P2, []
    if not is_aligned.any():
        return []
    for name, (lowest, highest) in (("t2a", prior.t2a), ("t2e", prior.t2e)):
        t2, spread = values[name][is_aligned], values[f"{name}sd"][is_aligned]
        at_limit = np.mean(_is_at_limit(t2, lowest, highest))
        unknown = np.mean(spread > _PRIOR_DECIDES * np.geomspace(lowest, highest, 1000).std())
        if at_limit > _MANY_VOXELS:
            warnings.append(
                f"In {at_limit:.0%} of the voxels with aligned fibres, SMI's {name} lies at a "
                f"limit of its prior, which is {lowest:g} to {highest:g} ms. The true T2 may lie "
                f"beyond it, and f is then biased too. Widen the range with smi.prior_{name}. "
                "If the voxels hold fluid too, set smi.free_water."
            )
        elif unknown > _MANY_VOXELS:
            warnings.append(
                f"In {unknown:.0%} of the voxels with aligned fibres, the data says little about "
                f"SMI's {name}, so the map mostly shows the prior. Read it beside {name}sd. A "
                "higher SNR, or echo times further apart, would measure it."
            )
    return warnings


def with_gain_errors(signals: Array, acquisition: Acquisition, rng: np.random.Generator) -> Array:
    """Multiply each echo time of `signals` (draws, volumes) by a random gain, in place."""
    if len(acquisition.echoes) > 1:
        echo_of_group = np.unique(group_echo_times(acquisition), return_inverse=True)[1]
        gains = rng.normal(1, GAIN_ERROR, (len(signals), len(acquisition.echoes)))
        signals *= gains.astype(signals.dtype)[:, echo_of_group[acquisition.group_of_volume]]
    return signals


def main_echo_time(acquisition: Acquisition) -> float:
    """The median echo time of the diffusion-weighted volumes, in ms."""
    times = group_echo_times(acquisition)[acquisition.group_of_volume]
    return float(np.median(times[~acquisition.is_b0]))


def typical_decay(acquisition: Acquisition) -> float:
    """The signal that relaxation leaves in white matter, relative to that of `acquisition.b0`.

    It is a mean over the volumes, and is 1 if the scan has one echo time.
    """
    times = group_echo_times(acquisition)
    decays = np.exp(-(times - times[0]) / _TISSUE[_T2_COLUMNS].mean())
    return float(np.average(decays, weights=acquisition.group_counts))
