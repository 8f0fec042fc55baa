"""Correction of head motion and eddy currents, with one interpolation.

`estimate_motion` finds an affine transform for each volume, and rotates the gradient directions to
match. `correct_motion` also resamples the data. The reference is the first b0 volume.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.parallel import for_each, single_blas_thread
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.motion.estimate import (
    contrasts,
    estimate_transforms,
    rotation_of,
    without_eddy_shifts,
)
from smsi_bidsapp.preprocess.motion.level import displacement
from smsi_bidsapp.registration.brain_size import brain_scale
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.warp import Warp

# A thinner image shows too little of the anatomy along that axis for a 3D registration.
FEWEST_SLICES = 10
# In voxels. If most displacements of a contrast are below this, they are taken for registration
# error, and interpolating the volumes would only blur them.
_LEAST_REAL_DISPLACEMENT = 0.13
# In noisy data that limit rises to this multiple of the estimated registration error.
_ERROR_MULTIPLE = 2.5
# In mm: the radius of an adult's head, at which a rotation is converted to a displacement.
_HEAD_RADIUS = 50.0


@dataclass(frozen=True)
class Corrected:
    """The result of motion and eddy-current correction.

    Attributes
    ----------
    data : array (x, y, z, volumes)
        The data in the position of the first b0 volume.
    acquisition : Acquisition
        With its gradient directions rotated to match.
    transforms : array (volumes, 4, 4)
        From world points of the first b0 to those of each input volume, in mm.
    motion : array (volumes, 6)
        The head's translation (mm) and rotation vector (radians) along world x, y and z.
    scale : float
        The brain's linear size relative to an adult's.
    """

    data: Array
    acquisition: Acquisition
    transforms: Array
    motion: Array
    scale: float = 1.0

    @property
    def framewise_displacement(self) -> Array:
        """The framewise displacement (volumes,) in mm, for a head radius of 50 mm times `scale`."""
        return framewise_displacement(self.motion, self.scale)


@dataclass(frozen=True)
class MotionEstimate:
    """The fields of `Corrected` without the data. Here `transforms` map voxels to voxels."""

    acquisition: Acquisition
    transforms: Array
    motion: Array
    scale: float


def framewise_displacement(motion: Array, scale: float) -> Array:
    """Compute the framewise displacement (volumes,) in mm from `motion` (volumes, 6).

    FD = Σ |Δ translation| + r Σ |Δ rotation|, where Δ is the change from the previous volume and r
    is 50 mm times the brain's `scale`. It is 0 for the first volume.
    """
    steps = np.abs(np.diff(motion, axis=0, prepend=motion[:1]))
    return steps @ np.repeat([1, scale * _HEAD_RADIUS], 3)


def correct_motion(
    data: Array,
    acquisition: Acquisition,
    mask: Array,
    affine: Array,
    phase_axis: int | None = None,
    *,
    threads: int = 1,
    overwrite: bool = False,
) -> Corrected:
    """Undo head motion and eddy currents, with one interpolation.

    Parameters
    ----------
    data : array (x, y, z, volumes)
        In any units.
    acquisition : Acquisition
        With its vectors in the world axes of `affine`.
    mask : boolean array (x, y, z)
        The brain.
    affine : array (4, 4)
        From voxels to world millimetres.
    phase_axis : 0, 1 or 2, optional
        The phase-encoding axis, if it is known.
    threads : int
        Results do not depend on it.
    overwrite : bool
        Change float32 data in place, which halves the memory needed.

    Returns
    -------
    Corrected
        `data` in the first b0's position; `acquisition`, with its vectors turned to match;
        `transforms` (volumes, 4, 4), from that b0's world points to each input volume's;
        `motion` (volumes, 6), in mm and radians; `framewise_displacement` (volumes,), in mm.
    """
    if data.ndim != 4 or min(data.shape[:3]) < FEWEST_SLICES or not mask.any():
        raise DataError(
            f"motion correction needs a mask and {FEWEST_SLICES} slices along each axis."
        )
    result = data if overwrite and data.dtype == np.float32 else np.array(data, dtype=np.float32)
    estimate = estimate_motion(result, acquisition, mask, affine, phase_axis, threads)
    warp = Warp(mask.shape)

    def interpolate(volume: int) -> None:
        result[..., volume] = warp.signal(result[..., volume], estimate.transforms[volume])

    for_each(interpolate, range(len(acquisition)), threads)
    in_world = affine @ estimate.transforms @ np.linalg.inv(affine)
    return Corrected(result, estimate.acquisition, in_world, estimate.motion, estimate.scale)


def estimate_motion(
    data: Array,
    acquisition: Acquisition,
    mask: Array,
    affine: Array,
    phase_axis: int | None,
    threads: int = 1,
) -> MotionEstimate:
    """Estimate each volume's motion and eddy-current distortion, without resampling the data.

    The arguments are those of `correct_motion`. A volume whose displacement cannot be told from
    registration error gets the identity transform, but `motion` still reports its estimate.
    """
    mask, scale = mask > 0, brain_scale(mask > 0, affine)
    # The brain is scaled to an adult's size, for which the step sizes and priors are chosen.
    voxel_size = np.linalg.norm(affine[:3, :3], axis=0) / scale
    to_mm = np.diag([*voxel_size, 1])
    to_mm[:3, 3] = -voxel_size * np.argwhere(mask).mean(axis=0)
    with single_blas_thread():
        transforms, errors = estimate_transforms(
            data, acquisition, mask, to_mm, phase_axis, threads
        )
    points = apply_matrix(to_mm, np.argwhere(mask)[::7])
    distances = np.array([displacement(transform, points, voxel_size) for transform in transforms])
    has_moved = np.zeros(len(transforms), bool)
    # If the head kept still, only clear exceptions are corrected. Otherwise nearly all volumes are.
    for group in contrasts(acquisition):
        error_limit = max(_LEAST_REAL_DISPLACEMENT, _ERROR_MULTIPLE * np.median(errors[group]))
        is_still = np.median(distances[group]) < error_limit
        has_moved[group] = distances[group] > (
            2 * error_limit if is_still else _LEAST_REAL_DISPLACEMENT / 3
        )
    axes = affine[:3, :3] / (scale * voxel_size)
    rotations = Rotation.from_matrix(
        [
            axes @ rotation_of(transform, phase_axis) @ np.linalg.inv(axes)
            for transform in transforms
        ]
    )
    translations = without_eddy_shifts(transforms[:, :3, 3], acquisition, phase_axis)
    motion = np.hstack([scale * translations @ axes.T, rotations.as_rotvec()])
    transforms[~has_moved] = np.eye(4)
    vectors = np.where(
        has_moved[:, None],
        rotations.apply(acquisition.bvecs.copy(), inverse=True),
        acquisition.bvecs,
    )
    rotated_acquisition = acquisition.with_bvecs(vectors)
    return MotionEstimate(
        rotated_acquisition, np.linalg.inv(to_mm) @ transforms @ to_mm, motion, scale
    )
