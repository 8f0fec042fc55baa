"""A check of each volume's brightness and contrast against its b-value, before any correction.

Brightness is a volume's mean in the head. Contrast is its correlation there with the b0 image, and
with the mean diffusion-weighted image. A change of gain alters only the brightness, and head motion
only the contrast, so a volume's label is doubted only if both speak against it.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array

# This many voxels give a mean to better than 1%, and bound the time that each volume takes.
_SAMPLED_VOXELS = 16_000
# A smaller head is one or two structures, whose signal may rightly vanish in some directions.
_FEWEST_VOXELS = 100
# A blank volume has less than this share of its shell's signal. Motion seldom takes as much.
_BLANK_SHARE = 0.25
# Diffusion weighting has clearly dimmed an image that has less than this share of the b0's signal.
_DIMMED_SHARE = 0.7
# Two b0 images agree to this factor in spite of drift.
_B0_AGREEMENT = 0.85
# An odd volume lies this many robust SDs from its shell's median. Anisotropy alone gives under 3.
_LEAST_SDS = 4.0
# A shell with fewer volumes has no median that one odd volume leaves alone.
_FEWEST_PEERS = 3
# A b0 is about this much brighter than a weighted volume at b = 1000 s/mm².
_B0_OVER_WEIGHTED = 2.0
# Noise correlates with the mean image less than this, and an image of the head more.
_LEAST_ANATOMY = 0.3
# A volume is compared with this many before and after it, to tell it from a step in gain.
_NEIGHBOURS = 5
# A volume has an image's contrast if its misfit to it is below this share of that to the other.
_CLEAR_LEAD = 0.8
# In s/mm². Below this, a shell has nearly the contrast of a b0.
_LEAST_CONTRASTING_B = 450.0
# An ADC map leaves less than this share of the misfit that it has as a b0. Both show bright CSF,
# so a narrow lead would not do.
_ADC_MISFIT_SHARE = 0.3
# Of free water at 37 °C, in mm²/s. Nothing in the head is dimmed faster.
_FREE_DIFFUSIVITY = 3e-3
# The SD of a normal distribution over its median absolute deviation.
_SD_PER_MAD = 1.4826


class Fault(StrEnum):
    """How a volume disagrees with its label."""

    BLANK = "blank"
    NOT_B0 = "not_b0"  # It is labelled b = 0, and is a weighted, trace or ADC image.
    IS_B0 = "is_b0"  # It is labelled as weighted, and is a b0.
    TRACE = "trace"  # It is labelled as weighted, has no direction, and is no b0.


class VolumeLabels(NamedTuple):
    """What a gradient table says of each volume. All arrays are (volumes,).

    `bvals` are in s/mm². `shells` is 0 for a b0, `NO_DIRECTION` for a weighted volume with a zero
    vector, and otherwise numbers the shells in rising b.
    """

    bvals: Array
    shells: Array

    @classmethod
    def of(cls, acquisition: Acquisition) -> "VolumeLabels":
        return cls(acquisition.bvals, np.where(acquisition.is_b0, 0, acquisition.group_of_volume))


NO_DIRECTION = -1


class VolumeCheck(NamedTuple):
    """`brightness` (volumes,) is in the units of the data. `faults` is by volume index."""

    brightness: Array
    faults: dict[int, Fault]


def sample_voxels(data: Array) -> Array:
    """Take the same voxels of each volume of `data` (x, y, z, volumes), as (volumes, voxels)."""
    rows = data.reshape(-1, data.shape[3], order="F").T
    count = rows.shape[1]
    # Evenly spaced voxels could all fall in a few columns of the image.
    chosen = np.random.default_rng(0).choice(count, min(count, _SAMPLED_VOXELS), replace=False)
    return np.nan_to_num(rows[:, np.sort(chosen)], copy=False, posinf=0, neginf=0)


def check_volumes(samples: Array, labels: VolumeLabels) -> VolumeCheck:
    """Find the volumes that disagree with their labels.

    `samples` (volumes, voxels) come from `sample_voxels`. They must be of one run and echo time.
    """
    mean_image = samples.mean(axis=0, dtype=float)
    head = samples[:, mean_image >= min(mean_image.mean(), mean_image.max())]
    brightness = head.mean(axis=1, dtype=float)
    is_empty: Array = np.count_nonzero(samples, axis=1) == 0
    faults = dict.fromkeys(np.flatnonzero(labels.shells == NO_DIRECTION).tolist(), Fault.TRACE)
    faults |= dict.fromkeys(np.flatnonzero(is_empty).tolist(), Fault.BLANK)
    if head.shape[1] >= _FEWEST_VOXELS:
        is_dark = _nearly_blank(samples, head, mean_image, labels, is_empty)
        faults |= dict.fromkeys(np.flatnonzero(is_dark).tolist(), Fault.BLANK)
        # A dark b0 may be a strongly weighted image, which is then the better description.
        faults |= _mislabelled(
            head, brightness, labels, ~is_empty & (~is_dark | (labels.shells == 0))
        )
    return VolumeCheck(brightness, dict(sorted(faults.items())))


def _nearly_blank(
    samples: Array, head: Array, mean_image: Array, labels: VolumeLabels, is_empty: Array
) -> Array:
    """Mark the volumes (volumes,) that have far less signal than the others of their shell."""
    brightness = head.mean(axis=1, dtype=float)
    background = samples[:, mean_image <= np.quantile(mean_image, 0.25)].mean(axis=1, dtype=float)
    standard_errors = head.std(axis=1, dtype=float) / np.sqrt(head.shape[1])
    shares, is_dark = np.ones(len(samples)), np.zeros(len(samples), dtype=bool)
    for shell in np.unique(labels.shells[(labels.shells >= 0) & ~is_empty]):
        members = np.flatnonzero((labels.shells == shell) & ~is_empty)
        is_small = len(members) < _FEWEST_PEERS
        if is_small and shell:
            continue
        # One or two b0 volumes can only be compared with the weighted ones.
        peers = np.flatnonzero(~is_empty) if is_small else members
        # Pure noise is as bright outside the head as inside, if the image has an outside.
        has_outside = np.median(background[peers]) < _DIMMED_SHARE * np.median(brightness[peers])
        signal = brightness - background * has_outside
        typical, scatter = _median_and_sd(signal[peers])
        if is_small and labels.shells.any():
            typical *= _B0_OVER_WEIGHTED
        if not typical > 0:
            continue
        scatter = max(scatter * bool(shell), np.median(standard_errors[peers]))
        shares[members] = signal[members] / typical
        is_dark[members] = signal[members] < min(
            _BLANK_SHARE * typical, typical - _LEAST_SDS * scatter
        )
    for volume in np.flatnonzero(is_dark):
        # A stretch of dim images of the head is a step in gain, which the drift step corrects.
        sides = [shares[:volume][-_NEIGHBOURS:], shares[volume + 1 :][:_NEIGHBOURS]]
        if labels.shells[volume] == 0:
            earlier, later = np.split(labels.shells == 0, [volume])
            sides += [shares[:volume][earlier][-1:], shares[volume:][later][1:2]]
        around = min((np.median(side) for side in sides if len(side)), default=1)
        is_in_stretch = shares[volume] > _BLANK_SHARE * around
        if is_in_stretch and 1 - _misfit(samples[volume], mean_image) > _LEAST_ANATOMY:
            is_dark[volume] = False
    return is_dark


def _mislabelled(
    head: Array, brightness: Array, labels: VolumeLabels, has_signal: Array
) -> dict[int, Fault]:
    """Find the b0 volumes that are none, and the weighted volumes that are b0 volumes."""
    b0_volumes = np.flatnonzero((labels.shells == 0) & has_signal)
    if not len(b0_volumes):
        return {}
    # A b-value below the b0 threshold still dims the image. These are upper bounds without that.
    undimmed = brightness[b0_volumes] * np.exp(_FREE_DIFFUSIVITY * labels.bvals[b0_volumes])
    shells = [
        np.flatnonzero((labels.shells == shell) & has_signal)
        for shell in np.unique(labels.shells[(labels.shells > 0) & has_signal])
    ]
    if not shells:
        is_dim = undimmed < _DIMMED_SHARE * brightness[b0_volumes].max()
        return dict.fromkeys(b0_volumes[is_dim].tolist(), Fault.NOT_B0)

    shell_levels = np.array([np.median(brightness[shell]) for shell in shells])
    dimmed = np.flatnonzero(shell_levels < _DIMMED_SHARE * brightness[b0_volumes].max())
    if not len(dimmed):
        return {}
    shell_b = np.array([labels.bvals[shell].mean() for shell in shells])
    contrasting = [i for i in dimmed if shell_b[i] >= _LEAST_CONTRASTING_B] or [dimmed[-1]]
    bright = b0_volumes[_B0_AGREEMENT * brightness[b0_volumes] > shell_levels[contrasting[0]]]
    if not len(bright):
        return {}
    # The lowest, the middle and the highest shell span the contrasts that weighted images have.
    spanning = sorted({contrasting[i] for i in (0, len(contrasting) // 2, -1)})
    weighted = [np.median(head[shells[i]], axis=0) for i in spanning]
    reference = _reference_b0(head, bright, weighted)
    b0, b0_level = head[reference], brightness[reference]
    adc = _adc_images(b0, weighted)

    faults = {}
    for volume, level in zip(b0_volumes.tolist(), undimmed, strict=True):
        as_b0, as_weighted, as_adc = (_misfit(head[volume], *x) for x in ([b0], weighted, adc))
        is_weighted = level < _DIMMED_SHARE * b0_level and as_weighted < _CLEAR_LEAD * as_b0
        if volume != reference and (is_weighted or as_adc < _ADC_MISFIT_SHARE * as_b0):
            faults[volume] = Fault.NOT_B0

    # A weighted volume can only be a b0 if it stands out from a shell that is clearly dimmed.
    is_as_bright = (brightness > _B0_AGREEMENT * b0_level) & (_B0_AGREEMENT * brightness < b0_level)
    suspects = [(np.flatnonzero((labels.shells == NO_DIRECTION) & is_as_bright), weighted)]
    for shell in shells:
        typical, scatter = _median_and_sd(brightness[shell])
        stands_out = is_as_bright[shell] & (brightness[shell] > typical + _LEAST_SDS * scatter)
        if typical < _DIMMED_SHARE * b0_level and stands_out.any():
            suspects.append((shell[stands_out], [np.median(head[shell], axis=0)]))
    for volumes, shell_images in suspects:
        for volume in volumes.tolist():
            if _misfit(head[volume], b0) < _CLEAR_LEAD * _misfit(head[volume], *shell_images, *adc):
                faults[volume] = Fault.IS_B0
    return faults


def _reference_b0(head: Array, bright: Array, weighted: list[Array]) -> int:
    """The first of the `bright` b0 volumes, unless it is an ADC map made from the second."""
    first, second = int(bright[0]), int(bright[:2][-1])
    first_as_adc = _misfit(head[first], *_adc_images(head[second], weighted))
    second_as_adc = _misfit(head[second], *_adc_images(head[first], weighted))
    as_b0 = _misfit(head[first], head[second])
    return second if first_as_adc < min(second_as_adc, _ADC_MISFIT_SHARE * as_b0) else first


def _adc_images(b0: Array, weighted: list[Array]) -> list[Array]:
    """ln(S₀/S) in each voxel, which is the ADC times b, for each weighted image S."""
    log_b0, *logs = (np.log(np.maximum(x, 1e-3 * abs(x.mean()) + 1e-30)) for x in (b0, *weighted))
    return [log_b0 - log_weighted for log_weighted in logs]


def _median_and_sd(values: Array) -> tuple[float, float]:
    median = float(np.median(values))
    return median, _SD_PER_MAD * float(np.median(np.abs(values - median)))


def _misfit(image: Array, *templates: Array) -> float:
    """1 − Pearson's r of `image` with the template that fits best. A constant image has r = 0."""
    centred = np.array([image, *templates], dtype=float)
    centred -= centred.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-30)
    return float(1 - np.sum(centred[1:] * centred[0], axis=1).max())
