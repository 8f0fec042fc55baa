"""Estimation of each volume's head motion and eddy-current distortion, from coarse to fine.

A contrast is a group of volumes with similar b-values and one echo time. Each volume is registered
to the mean of the others at its b-value, which aligns each contrast within itself. A target that
varied with the gradient direction would absorb part of the misalignment. Mutual information then
aligns the contrasts with the b0 volumes.

Coordinates are in mm along the image's axes, from the centre of the brain. A transform (4, 4) maps
a point of the first b0 to where that tissue lies in a volume. Its 12 parameters are those of
`GENERATORS`: three each of translation, rotation, stretch and shear.
"""

from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.motion.level import Level, Targets
from smsi_bidsapp.preprocess.motion.prediction import prediction_weights


class _Scale(NamedTuple):
    """One level of the pyramid. `smoothing` and `band` are the `scales` of `Level`."""

    smoothing: float
    band: float
    rounds: int


# The coarse level captures large movements, and the fine one gives precision.
_LEVELS = (
    _Scale(smoothing=1.1, band=3.0, rounds=4),
    _Scale(smoothing=0.55, band=2.0, rounds=3),
    _Scale(smoothing=0.35, band=1.4, rounds=3),
)
# Prior SDs, in mm at the head's radius. That of rigid motion is so wide that it hardly constrains.
_RIGID_SD = 30.0
# Eddy currents stretch and shear the image along the phase-encoding axis.
_EDDY_SD = 2.0
# Nothing should cause the other stretches and shears, so they are held near zero.
_OTHER_STRAIN_SD = 0.1
# The eddy-current shift has three slopes. With fewer weighted volumes they would fit real motion.
_FEWEST_FOR_EDDY = 6
# Rounds of iteratively reweighted least squares, which approximates least absolute deviations.
_REWEIGHTINGS = 10
# In mm. Residual steps below this get about equal weight, so that no weight becomes infinite.
_USUAL_STEP = 0.2
# Shells whose b-values lie within this ratio look similar enough to form one contrast.
_CONTRAST_B_RATIO = 1.3


def estimate_transforms(
    data: Array,
    acquisition: Acquisition,
    mask: Array,
    to_mm: Array,
    phase_axis: int | None,
    threads: int,
) -> tuple[Array, Array]:
    """Estimate the transforms (volumes, 4, 4), and their errors (volumes,) in voxels.

    `data` is (x, y, z, volumes). `to_mm` (4, 4) maps voxel indices to this module's coordinates.
    """
    transforms = np.tile(np.eye(4), (len(acquisition), 1, 1))
    weights, predictable = prediction_weights(acquisition, directional=False)
    stiffness, groups = 1 / _prior_sds(acquisition, phase_axis) ** 2, contrasts(acquisition)
    targets = Targets(weights.astype(np.float32), np.flatnonzero(predictable), groups, stiffness)
    shifts = np.tile(np.eye(4), (len(groups), 1, 1))
    for smoothing, band, rounds in _LEVELS:
        # On the coarse level the target is still blurred by motion, and a stretch would only fit
        # that blur. So stretches and shears are held fixed there.
        prior = stiffness * np.repeat([1, 1e4 if smoothing > 1 else 1], 6)
        level = Level(
            data, mask, to_mm, (smoothing, band), targets._replace(stiffness=prior), threads
        )
        for round_index in range(rounds):
            transforms = level.register(transforms, afresh=round_index == 1)
            _remove_shared_transform(transforms, acquisition, phase_axis)
        shifts = level.align_contrasts(transforms, shifts)
    errors = level.uncertainty(transforms)
    for group, shift in zip(groups, shifts, strict=True):
        transforms[group] @= shift
    return transforms @ np.linalg.inv(transforms[acquisition.b0.volumes[0]]), errors


def rotation_of(transform: Array, phase_axis: int | None) -> Array:
    """Extract the head's rotation (3, 3) from an affine transform, by polar decomposition.

    Eddy currents displace along the phase-encoding axis. So if that axis is known, its row is
    replaced by the cross product of the other two.
    """
    linear = transform[:3, :3].copy()
    if phase_axis is not None:
        linear[phase_axis] = np.cross(linear[(phase_axis + 1) % 3], linear[(phase_axis + 2) % 3])
    left, _, right = np.linalg.svd(linear)
    return left @ right


def without_eddy_shifts(
    translations: Array, acquisition: Acquisition, phase_axis: int | None
) -> Array:
    """Remove the eddy-current shifts from `translations` (volumes, 3), which are in mm.

    Along the phase-encoding axis, a shift that is linear in the gradient √b g is an eddy current
    and not motion. If that axis is unknown, the one where the gradient explains most is taken.
    """
    if (~acquisition.is_b0).sum() < _FEWEST_FOR_EDDY:
        return translations
    gradients = acquisition.bvecs * np.sqrt(acquisition.bvals * ~acquisition.is_b0)[:, None]
    # A head mostly stays where it was, so its steps from volume to volume are sparse. The slopes
    # are therefore fitted to the steps, by least absolute deviations.
    design, head_translations = np.diff(gradients, axis=0), translations.copy()
    for axis, steps in enumerate(np.diff(translations, axis=0).T):
        weights = np.ones(len(steps))
        for _ in range(_REWEIGHTINGS):
            slopes = np.linalg.lstsq(design * weights[:, None], steps * weights)[0]
            weights = np.hypot(steps - design @ slopes, _USUAL_STEP) ** -0.5
        head_translations[:, axis] -= gradients @ slopes
    if phase_axis is None:
        before, after = (
            np.abs(np.diff(t, axis=0)).sum(axis=0) for t in (translations, head_translations)
        )
        phase_axis = int(np.argmax(before - after))
    return np.where(np.arange(3) == phase_axis, head_translations, translations)


def _prior_sds(acquisition: Acquisition, phase_axis: int | None) -> Array:
    """Build the prior SD of each transform parameter (volumes, 12), in mm at the head's radius."""
    sds = np.tile(np.repeat([_RIGID_SD, _OTHER_STRAIN_SD], 6), (len(acquisition), 1))
    # A b0 volume has no diffusion gradients, so it has no eddy-current distortion.
    sds[acquisition.is_b0, 6:] = 1e-3
    for axis in range(3) if phase_axis is None else [phase_axis]:
        for column in (6 + axis, 9 + (axis + 1) % 3, 9 + (axis + 2) % 3):
            sds[~acquisition.is_b0, column] = _EDDY_SD
    return sds


def contrasts(acquisition: Acquisition) -> list[Array]:
    """Group the volumes' indices by contrast: the b0 volumes first, then bands of increasing b.

    Each echo time has its own contrasts.
    """
    groups = [b0.volumes for b0 in acquisition.b0_groups]
    # For each echo time, the index in `groups` of its latest band, and that band's lowest b-value.
    latest: dict[float | None, tuple[int, float]] = {}
    for shell in acquisition.shells:
        index, lowest_b = latest.get(shell.echo_time, (0, 0.0))
        if shell.b > _CONTRAST_B_RATIO * lowest_b:
            latest[shell.echo_time] = len(groups), shell.b
            groups.append(shell.volumes)
        else:
            groups[index] = np.concatenate([groups[index], shell.volumes])
    return groups


def _remove_shared_transform(
    transforms: Array, acquisition: Acquisition, phase_axis: int | None
) -> None:
    """Remove from `transforms`, in place, the pose and strain that a contrast's volumes share.

    The volumes are registered only to each other, so they can drift together. A shared strain
    cannot be an eddy current, because eddy currents change sign with the gradient.
    """
    for group in contrasts(acquisition):
        shared, mean = np.eye(4), transforms[group].mean(axis=0)
        shared[:3, :3], shared[:3, 3] = rotation_of(mean, phase_axis), mean[:3, 3]
        transforms[group] @= np.linalg.inv(shared)
        strains = [
            transforms[v, :3, :3] @ rotation_of(transforms[v], phase_axis).T - np.eye(3)
            for v in group
        ]
        gradients = acquisition.bvecs[group] if len(group) >= 8 else np.zeros((len(group), 3))
        # The intercept of a regression of the strains on the gradient is the shared strain.
        common = np.linalg.pinv(np.column_stack([np.ones(len(group)), gradients]), 0.1)[0]
        transforms[group, :3, :3] @= np.linalg.inv(
            np.eye(3) + np.tensordot(common, strains, axes=1)
        )
