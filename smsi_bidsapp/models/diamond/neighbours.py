"""The spatial prior: log-Euclidean distances between matched fascicles of adjacent voxels."""

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.diamond.posterior import COLUMNS, ROWS, SCALES
from smsi_bidsapp.models.diamond.signal import AXIAL, AXIS, RATIO, WEIGHT

# Fascicles further apart in angle, or in squared distance, are unlike and do not interact.
_LARGEST_ANGLE, _LARGEST_DISTANCE = 25, 2.0
# Beyond this squared distance the pull fades, which keeps edges sharp.
_KNEE = 0.25


def adjacent_rows(positions: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    """For each voxel, the rows of those that share a face with it; −1 where the mask ends."""
    rows = np.full(np.add(shape, 2), -1)
    inner = np.array(positions) + 1
    rows[tuple(inner)] = np.arange(inner.shape[1])
    steps = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    return np.column_stack([rows[tuple(inner + step[:, None])] for step in steps])


def log_tensors(fascicles: Array) -> Array:
    axial, ratio = (np.log(np.maximum(fascicles[..., [i]], 1e-9)) for i in (AXIAL, RATIO))
    axes, identity = fascicles[..., AXIS], ROWS == COLUMNS
    return identity * axial + (identity - SCALES * axes[..., ROWS] * axes[..., COLUMNS]) * ratio


def pulls(own: Array, around: Array, present: Array, strength: Array) -> Array:
    """Each fascicle's target and pull. `around` is like `own`, with an axis of neighbours."""
    cosines = np.abs(np.einsum("vfi,vngi->vfng", own[..., AXIS], around[..., AXIS]))
    cosines = np.where((present[..., None] & (around[..., WEIGHT] > 0))[:, None], cosines, 0)
    nearest = cosines.argmax(axis=3)[..., None, None]
    others = np.take_along_axis(np.nan_to_num(log_tensors(around))[:, None], nearest, 3)[..., 0, :]
    distances = np.sum((others - log_tensors(own)[:, :, None]) ** 2, axis=3)
    alike = (cosines.max(axis=3) > np.cos(np.radians(_LARGEST_ANGLE))) & (
        distances < _LARGEST_DISTANCE
    )
    weights = np.where(alike, 1 / (1 + distances / _KNEE), 0)
    totals = weights.sum(axis=2, keepdims=True)
    targets = np.einsum("vfn,vfne->vfe", weights, others) / np.maximum(totals, 1e-30)
    return np.concatenate([targets, np.sqrt(strength[:, None, None] * totals)], axis=2)
