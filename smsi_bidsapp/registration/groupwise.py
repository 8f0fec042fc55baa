"""The unbiased mean of several brains (Guimond et al. 2000).

Each brain is registered to a first guess. The brains are then averaged in a new space, in which
their transforms average to the identity, so that the mean has the group's size and shape and not
those of the guess. Repeating both steps sharpens the mean.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.affine import register_linearly
from smsi_bidsapp.registration.brain_size import brain_scale
from smsi_bidsapp.registration.fields import vectors_at
from smsi_bidsapp.registration.nonlinear import register
from smsi_bidsapp.registration.sampling import apply_matrix, bounding_box
from smsi_bidsapp.registration.volume import Volume, sample, world_points

# The coarsest voxel of an adult's template, in mm. Coarser ones would merge neighbouring tracts.
_ADULT_VOXEL_MM = 2.0
# Voxels below this share of the scans' own would cost time, and show nothing more.
_FINEST_SHARE = 2 / 3
# Empty voxels around the mean brain, so that a larger brain's maps are not cut off.
_MARGIN_VOXELS = 4
# A head that is turned further from the most typical one does not count for the mean orientation.
_MOST_TURN_DEGREES = 45
# The mean displacement is smooth, so it is kept at every second voxel.
_FIELD_STRIDE = 2
# Each iteration shrinks the error of the inverse by the field's gradient, which is well below 1.
_INVERSION_ITERATIONS = 10
# This many points of a brain give its extent to within the margin.
_OUTLINE_POINTS = 5000
# A lesion counts in the mean only where no brain is healthy.
_LESION_WEIGHT = 1e-3
# A correlation over fewer voxels is mostly chance.
_FEWEST_VOXELS = 200


@dataclass(frozen=True)
class Brain:
    """`fa`, `md` (µm²/ms) and the masks `mask` and `lesion` are (x, y, z).

    `affine` (4, 4) maps the voxels to mm. `acquired_mm` is the size of the voxels that were
    measured, as the side of a cube of their volume.
    """

    fa: Array
    md: Array
    mask: Array
    lesion: Array
    affine: Array
    acquired_mm: float

    @property
    def volume(self) -> Volume:
        return Volume(self.fa, self.affine, self.mask)

    @property
    def size_mm3(self) -> float:
        return float(self.mask.sum() * abs(np.linalg.det(self.affine)))


class Transform(Protocol):
    """Maps world points (…, 3), in mm, between a template and a scan, as `Registration` does."""

    @property
    def matrix(self) -> Array:
        """The affine part (4, 4), from the template's world to the scan's."""

    def to_scan(self, points: Array) -> Array: ...

    def to_template(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Affine:
    matrix: Array

    def to_scan(self, points: Array) -> Array:
        return apply_matrix(self.matrix, points)

    def to_template(self, points: Array) -> Array:
        return apply_matrix(np.linalg.inv(self.matrix), points)


@dataclass(frozen=True)
class Chain:
    """`outer` leads from the template to a space between, and `inner` from there to the scan."""

    outer: Transform
    inner: Transform

    @property
    def matrix(self) -> Array:
        return np.asarray(self.inner.matrix @ self.outer.matrix)

    def to_scan(self, points: Array) -> Array:
        return self.inner.to_scan(self.outer.to_scan(points))

    def to_template(self, points: Array) -> Array:
        return self.outer.to_template(self.inner.to_template(points))


@dataclass(frozen=True)
class Recentring:
    """The transform between a new mean, as the template, and the guess before it, as the scan.

    `forward` (x, y, z, 3) is the brains' mean displacement in the guess's world, and `backward` is
    its inverse. Both are in mm, on voxels that `grid` (4, 4) maps to that world.
    """

    matrix: Array
    grid: Array
    forward: Array
    backward: Array

    def to_scan(self, points: Array) -> Array:
        points = apply_matrix(self.matrix, points)
        return np.asarray(points + _vectors_at(self.backward, self.grid, points))

    def to_template(self, points: Array) -> Array:
        points = points + _vectors_at(self.forward, self.grid, points)
        return apply_matrix(np.linalg.inv(self.matrix), points)


class Registered(NamedTuple):
    """A brain, and its transform from a template."""

    brain: Brain
    transform: Transform


def align_affinely(brain: Brain, template: Brain) -> Transform:
    return Affine(register_linearly(brain.volume, template.volume, lesion=brain.lesion))


def align_nonlinearly(
    brain: Brain, template: Brain, start: Array | None = None, threads: int = 1
) -> Transform:
    """Register by FA and MD. `start` (4, 4) is a known affine from the template to the brain."""
    return register(
        brain.volume, template.volume,
        lesion=brain.lesion, channels=[(brain.md, template.md)], start=start, threads=threads,
    )  # fmt: skip


def fa_correlation(brain: Brain, template: Brain, transform: Transform) -> float:
    """Correlate a brain's FA with the template's, outside lesions and where the template has data.

    Both are first smoothed a little, so that the result tells of the alignment more than of noise.
    """
    is_healthy = brain.mask & ~brain.lesion
    points = transform.to_template(apply_matrix(brain.affine, np.argwhere(is_healthy)))
    is_shared = sample(np.float32(1) * ~template.lesion, template.affine, points, 0) > 0
    in_template = sample(_smoothed(template, template.mask), template.affine, points, 1)
    pairs = np.array([_smoothed(brain, is_healthy)[is_healthy], in_template])[:, is_shared]
    if is_shared.sum() < _FEWEST_VOXELS or not np.ptp(pairs, axis=1).all():
        return 0.0
    return float(np.corrcoef(pairs)[0, 1])


def _smoothed(brain: Brain, region: Array) -> Array:
    """FA within `region`, under a Gaussian whose SD is half an acquired voxel."""
    widths = brain.acquired_mm / 2 / np.linalg.norm(brain.affine[:3, :3], axis=0)
    weights = ndimage.gaussian_filter(region.astype(np.float32), widths)
    total = ndimage.gaussian_filter(brain.fa * region, widths)
    return np.asarray(region * total / np.maximum(weights, 1e-6), np.float32)


def most_typical(brains: Sequence[Brain]) -> int:
    """The index of the brain that agrees best with the others, after affine registration."""
    totals = np.zeros(len(brains))
    for first, second in combinations(range(len(brains)), 2):
        try:
            transform = align_affinely(brains[first], brains[second])
        except DataError:
            continue
        totals[[first, second]] += fa_correlation(brains[first], brains[second], transform)
    return max(range(len(brains)), key=lambda index: (totals[index], brains[index].size_mm3))


def unbiased_mean(
    guess: Brain, members: Callable[[], Iterable[Registered]]
) -> tuple[Brain, Recentring]:
    """Average brains that were registered to `guess`, on an upright and isotropic grid.

    `members` is called twice, and may read one brain at a time. Each is interpolated only once.
    `Chain(recentring, transform)` is a member's transform from the new mean.
    """
    grid = guess.affine @ np.diag([*[_FIELD_STRIDE] * 3, 1])
    points = world_points(guess.mask[(slice(None, None, _FIELD_STRIDE),) * 3].shape, grid)
    total, matrices, outlines, sizes = np.zeros(points.shape), [], [], []
    for brain, transform in members():
        total += Affine(transform.matrix).to_template(transform.to_scan(points)) - points
        matrices.append(transform.matrix)
        inside = brain.volume.points
        outlines.append(transform.to_template(inside[:: 1 + len(inside) // _OUTLINE_POINTS]))
        sizes.append((brain.acquired_mm, brain_scale(brain.mask, brain.affine)))

    forward = (total / len(matrices)).astype(np.float32)
    backward = -forward
    for _ in range(_INVERSION_ITERATIONS):
        backward = -_vectors_at(forward, grid, points + backward)
    frame = mean_affine(matrices, guess.volume.points.mean(axis=0))
    recentring = Recentring(np.linalg.inv(frame), grid, forward, backward)

    acquired_mm, scale = np.median(sizes, axis=0)
    voxel_mm = np.clip(_ADULT_VOXEL_MM * scale, _FINEST_SHARE * acquired_mm, acquired_mm)
    outline = recentring.to_template(np.concatenate(outlines))
    shape, affine = _grid_around(outline, float(f"{voxel_mm:.2g}"))
    in_guess = recentring.to_scan(world_points(shape, affine))
    return _mean_at(in_guess, members(), affine, float(acquired_mm)), recentring


def mean_affine(matrices: Sequence[Array], centre: Array) -> Array:
    """Average affine transforms (4, 4) that start from one space, about its point `centre` (3,).

    Each is a stretch followed by a rotation. The stretches' matrix logarithms are averaged, and so
    the result has the geometric mean of the brains' volumes.
    """
    turns, stretches = zip(*(linalg.polar(matrix[:3, :3]) for matrix in matrices), strict=True)
    values, vectors = np.linalg.eigh(stretches)
    logarithms = (vectors * np.log(values)[:, None]) @ vectors.swapaxes(1, 2)
    rotations = Rotation.from_matrix(turns)
    angles = np.degrees([(rotations * rotation.inv()).magnitude() for rotation in rotations])
    is_alike = angles[angles.sum(axis=1).argmin()] < _MOST_TURN_DEGREES

    mean = np.eye(4)
    mean[:3, :3] = rotations[is_alike].mean().as_matrix() @ linalg.expm(logarithms.mean(axis=0))
    centres = [apply_matrix(matrix, centre) for matrix in matrices]
    mean[:3, 3] = np.mean(centres, axis=0) - mean[:3, :3] @ centre
    return mean


def _grid_around(points: Array, voxel_mm: float) -> tuple[tuple[int, ...], Array]:
    """The shape and the affine of an upright grid around world points (n, 3)."""
    low = np.floor(points.min(axis=0) / voxel_mm) - _MARGIN_VOXELS
    high = np.ceil(points.max(axis=0) / voxel_mm) + _MARGIN_VOXELS
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1])
    affine[:3, 3] = low * voxel_mm
    return tuple((high - low + 1).astype(int).tolist()), affine


def _mean_at(
    points: Array, members: Iterable[Registered], affine: Array, acquired_mm: float
) -> Brain:
    """Average the members at the guess's world `points` (x, y, z, 3), which `affine` then places.

    The mask is where half of the members have brain. The grid ends where all their fields of view
    do, so that a later registration can tell a cut from the brain's surface.
    """
    totals = np.zeros((5, *points.shape[:3]), np.float32)
    has_healthy, count = np.zeros(points.shape[:3], bool), 0
    for brain, transform in members:
        in_scan = transform.to_scan(points)
        weights = brain.mask * np.where(brain.lesion, _LESION_WEIGHT, 1)
        images = weights * brain.fa, weights * brain.md, weights, brain.mask, np.ones_like(weights)
        values = np.array([sample(i.astype(np.float32), brain.affine, in_scan, 1) for i in images])
        totals += values
        # Most of this member's brain in the voxel has the full weight.
        has_healthy |= values[2] > values[3] / 2
        count += 1
    fa, md, weight, brains, seen = totals
    mask = brains >= count / 2
    near = bounding_box(mask, _MARGIN_VOXELS)
    is_kept = np.zeros(mask.shape, bool)
    is_kept[near] = seen[near] >= 0.5
    box = bounding_box(is_kept, 0)
    shift = np.eye(4)
    shift[:3, 3] = [side.start for side in box]
    fa, md = (np.where(mask, total / np.maximum(weight, 1e-9), 0)[box] for total in (fa, md))
    lesion = mask & ~has_healthy
    return Brain(fa, md, mask[box].copy(), lesion[box].copy(), affine @ shift, acquired_mm)


def _vectors_at(field: Array, grid: Array, points: Array) -> Array:
    """Interpolate a field (x, y, z, 3) at world points (…, 3). Its edge continues outwards."""
    voxels = apply_matrix(np.linalg.inv(grid), points).reshape(-1, 3)
    vectors = vectors_at(np.ascontiguousarray(field, np.float32), voxels)
    return np.asarray(vectors.reshape(points.shape), np.float32)
