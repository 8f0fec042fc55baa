"""Rigid and affine registration of two brains that are bright in the same places.

The correlation of the two images is maximised by Gauss-Newton steps, from many starting poses. The
scan is read at its own voxels, so its lesions and whatever it did not cover take no part. There is
no random sample and no stopping rule, so a tiny change in the images makes a tiny change in the
result.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.runtime.parallel import single_blas_thread
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.brain_size import scale_of_points
from smsi_bidsapp.registration.filters import blurred
from smsi_bidsapp.registration.linear import GENERATORS
from smsi_bidsapp.registration.sampling import apply_matrix, transformed, trilinear
from smsi_bidsapp.registration.volume import Volume


class _Level(NamedTuple):
    """`smoothing` is a Gaussian's SD and `spacing` that of the points, both in mm for an adult.

    Each pose gets `steps` steps, and the best `kept` poses go on to the next level.
    """

    smoothing: float
    spacing: float
    steps: int
    kept: int


# Wide smoothing captures a turn of about 40°, and narrow smoothing makes the result precise.
_LEVELS = (_Level(7.0, 11.0, 14, 4), _Level(4.0, 7.0, 14, 1), _Level(2.0, 4.0, 10, 1))
# Starts near the headers' pose, for a head that is tilted in the coil.
_TILTS = Rotation.from_euler("xz", [(0, 0), (-25, 0), (25, 0), (0, -25), (0, 25)], degrees=True)
# Starts for a header that names the axes wrongly, as it does for an animal in the sphinx position.
_QUARTER_TURNS = Rotation.create_group("O")
# In degrees. A pose that turns the head further than this contradicts the headers.
FARTHEST_TILT = 50.0
# Such a pose must raise the correlation by this much. A blurred brain is nearly symmetric, and
# could otherwise be turned round by chance.
_TURN_PENALTY = 0.03
# A brain that is thinner than this share of the template, for its length, is a slab. A slab shows
# too little to overrule the headers.
_THINNEST_WHOLE = 0.5
# The loss of explained variance that a squared strain of 1 counts as. A stretch of 10% then costs
# 0.2%. It holds the scale across a slab, which the images do not fix.
_STRAIN_COST = 0.2
# Fewer voxels than this, as in 8 × 8 × 8, show no anatomy to register.
_FEWEST_VOXELS = 500
# The generators of a rigid movement, and of one that may also change the size.
_RIGID = GENERATORS[:6]
_SIMILAR = np.concatenate([_RIGID, GENERATORS[6:9].sum(axis=0, keepdims=True)])


class _Pose(NamedTuple):
    """`matrix` (4, 4) maps the scan's world to the template's."""

    correlation: float
    matrix: Array


def register_linearly(
    scan: Volume,
    template: Volume,
    freedom: int = 12,
    *,
    lesion: Array | None = None,
    start: Array | None = None,
) -> Array:
    """Find the transform (4, 4) from the template's world to the scan's, in mm.

    `freedom` is 6 for a rigid transform, or 12 for an affine one. The scan's voxels in the mask
    `lesion` (x, y, z) are left out. Every orientation is tried, unless a `start` (4, 4) is given.
    """
    require_brain(scan)
    require_brain(template)
    ignored = np.zeros(scan.mask.shape, bool) if lesion is None else lesion
    ignored = Volume(ignored, scan.affine, ignored).upright().mask
    scan, template = scan.upright(), template.upright()
    levels = _LEVELS if start is None else _LEVELS[1:]
    with single_blas_thread():
        starts = _starts(scan, template, freedom) if start is None else [np.linalg.inv(start)]
        for level in levels:
            pair = _Pair(scan, template, ignored, level)
            generators = _RIGID if freedom == 6 else _SIMILAR if level is _LEVELS[0] else GENERATORS
            poses = [pair.fitted(matrix, generators, level.steps) for matrix in starts]
            starts = [pose.matrix for pose in _best(poses, level.kept)]
    return np.linalg.inv(starts[0])


def require_brain(image: Volume) -> None:
    """Raise DataError if the image's mask is too small to register."""
    if np.count_nonzero(image.mask) < _FEWEST_VOXELS:
        raise DataError("the scan or the template has too small a brain to register.")


def turn_of(matrix: Array) -> float:
    """The angle in degrees by which an affine transform (4, 4) turns the head."""
    left, _, right = np.linalg.svd(matrix[:3, :3])
    return float(np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1))))


def _best(poses: list[_Pose], count: int) -> list[_Pose]:
    """The `count` best poses. Of several, one is always the best that suits the headers."""
    scored = [(pose, turn_of(pose.matrix) > FARTHEST_TILT) for pose in poses]
    scored.sort(key=lambda entry: _TURN_PENALTY * entry[1] - entry[0].correlation)
    near = [pose for pose, is_turned in scored if not is_turned]
    turned = [pose for pose, is_turned in scored if is_turned]
    return [scored[0][0]] if count == 1 else [*near[:1], *turned[: count - 1]]


def _starts(scan: Volume, template: Volume, freedom: int) -> list[Array]:
    """Poses (4, 4) that match the centres of the brains and, unless rigid, their lengths."""
    scan_points, template_points = scan.points, template.points
    scan_axes, template_axes = (
        np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(p.T)))) for p in (scan_points, template_points)
    )
    thickness, _, length = scan_axes / template_axes
    is_slab = thickness < _THINNEST_WHOLE * length
    turns = _TILTS if is_slab else Rotation.concatenate([_TILTS, _QUARTER_TURNS])
    starts = np.tile(np.eye(4), (len(turns), 1, 1))
    starts[:, :3, :3] = turns.as_matrix() / (1 if freedom == 6 else length)
    starts[:, :3, 3] = template_points.mean(axis=0) - starts[:, :3, :3] @ scan_points.mean(axis=0)
    return list(starts)


class _Pair:
    """The two images at one level: the scan's values at some voxels, and the whole template."""

    def __init__(self, scan: Volume, template: Volume, ignored: Array, level: _Level) -> None:
        scan_scale, self._scale = (scale_of_points(v.points) for v in (scan, template))
        widths = level.smoothing * scan_scale / scan.voxel_size
        strides = np.maximum(np.rint(level.spacing * scan_scale / scan.voxel_size), 1).astype(int)
        firsts = (np.array(scan.mask.shape) - 1) % strides // 2
        lattice = tuple(map(slice, firsts, scan.mask.shape, strides))
        # The rim around the brain is included, so that its outline counts too.
        reach = 2 * np.ceil(widths).astype(int) + 1
        is_used = (ndimage.maximum_filter(scan.mask, reach) & ~ignored)[lattice]
        if np.count_nonzero(is_used) < len(GENERATORS):
            raise DataError("too little of the scan's brain is left to register.")
        smooth = blurred(scan.brain, widths)
        self._values = smooth[lattice][is_used].astype(float)
        self._points = apply_matrix(scan.affine, np.argwhere(is_used) * strides + firsts)
        widths = level.smoothing * self._scale / template.voxel_size
        padding = np.ceil(2 * widths.max()).astype(int)
        padded = np.pad(template.brain, padding)
        self._image = np.pad(blurred(padded, widths), 1)
        # Steps are taken in a frame at the template's centre, in which it has an adult's size.
        self._from_frame = np.diag([self._scale] * 3 + [1.0])
        self._from_frame[:3, 3] = template.points.mean(axis=0)
        self._frame_to_voxels = np.linalg.inv(template.affine) @ self._from_frame
        self._frame_to_voxels[:3, 3] += padding + 1

    def fitted(self, start: Array, generators: Array, steps: int) -> _Pose:
        """Improve a pose within the movements that the `generators` (n, 4, 4) span."""
        to_frame, correlation = np.linalg.inv(self._from_frame) @ start, -1.0
        basis = generators[:, :3].reshape(len(generators), -1)
        strains = np.array([_deviator(g[:3, :3] + g[:3, :3].T).ravel() / 2 for g in generators])
        for _ in range(steps):
            columns = _columns(self._image, self._frame_to_voxels, to_frame, self._points)
            columns[:, -1] = self._values
            mean = columns.mean(axis=0)
            covariance = columns.T @ columns / len(columns) - np.outer(mean, mean)
            (template_variance, shared), (_, scan_variance) = covariance[-2:, -2:]
            if min(shared, template_variance, scan_variance) <= 0:
                return _Pose(-1.0, start)
            correlation = shared / np.sqrt(template_variance * scan_variance)
            # The template's gain is fitted along with the movement, so it is projected out.
            gain, with_template = shared / template_variance, covariance[:12, -2]
            slopes = (
                covariance[:12, :12] - np.outer(with_template, with_template) / template_variance
            )
            pull = covariance[:12, -1] - gain * with_template
            hessian = gain**2 / scan_variance * basis @ slopes @ basis.T
            hessian += _STRAIN_COST * strains @ strains.T
            gradient = gain / scan_variance * basis @ pull
            gradient -= _STRAIN_COST * strains @ _strain(to_frame).ravel()
            step = np.linalg.lstsq(hessian, gradient, rcond=1e-9)[0]
            # This is the Cayley transform, which keeps a rigid movement exactly rigid.
            half = np.tensordot(step, generators, axes=1) / 2
            to_frame = np.linalg.solve(np.eye(4) - half, np.eye(4) + half) @ to_frame
        return _Pose(correlation, self._from_frame @ to_frame)


def _deviator(tensor: Array) -> Array:
    return np.asarray(tensor - np.trace(tensor) / 3 * np.eye(3))


def _strain(matrix: Array) -> Array:
    """The logarithmic strain (3, 3) of an affine transform, without its change of size."""
    axes, stretches, _ = np.linalg.svd(matrix[:3, :3])
    return _deviator(axes * np.log(stretches) @ axes.T)


@kernel
def _columns(image: Array, to_voxels: Array, to_frame: Array, points: Array) -> Array:
    """The regressors (points, 14) of one step. The last column is left for the scan's values.

    The first 12 are the derivatives of `image` with respect to the elements of an affine (3, 4)
    that follows `to_frame`. The 13th is `image` itself.
    """
    columns = np.empty((len(points), 14))
    for p in range(len(points)):
        x, y, z = transformed(to_frame, points[p, 0], points[p, 1], points[p, 2])
        i, j, k = transformed(to_voxels, x, y, z)
        columns[p, 12], di, dj, dk = trilinear(image, i, j, k)
        for axis in range(3):
            slope = di * to_voxels[0, axis] + dj * to_voxels[1, axis] + dk * to_voxels[2, axis]
            row = columns[p, 4 * axis :]
            row[0], row[1], row[2], row[3] = slope * x, slope * y, slope * z, slope
    return columns
