"""Registration of the volumes at one spatial scale."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import expm

from smsi_bidsapp.core.compiled import kernel
from smsi_bidsapp.core.parallel import for_each, ordered_map
from smsi_bidsapp.core.sampling import (
    apply_matrix,
    bounding_box,
    is_inside,
    resample,
    transformed,
    trilinear,
)
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.alignment import GENERATORS, align

_STEPS_ACROSS, _LEAST_SMOOTHING, _LOG_OFFSET = 40, 0.5, 0.15
_WHOLE_WITHIN, _MARGIN_STEPS = 1.25, 4
_STEPS, _MOST_POINTS = 5, 40_000
# The side of a chequerboard's cubes, and the rise in misfit that noise alone can cause.
_CUBE, _LEEWAY = 6, 1.02
# Contrasts closer than this, in voxels, are as aligned as mutual information can tell.
_NEGLIGIBLE, _CHANCE = 0.15, 100.0


class Targets(NamedTuple):
    """The weights of each volume's target, the volumes that have one, contrasts, the prior."""

    weights: Array
    volumes: Array
    groups: list[Array]
    stiffness: Array


class Level:
    """The volumes, smoothed and thinned out, and the brain's points on that grid."""

    def __init__(
        self,
        data: Array,
        mask: Array,
        to_mm: Array,
        scales: tuple[float, float],
        targets: Targets,
        threads: int,
    ) -> None:
        self._voxel, self._targets, self._threads = np.diag(to_mm)[:3], targets, threads
        smoothing, band = scales
        step = max(np.cbrt(2 * mask.sum() * self._voxel.prod()) / _STEPS_ACROSS, self._voxel.min())
        widths = np.maximum(smoothing * step / self._voxel, _LEAST_SMOOTHING)
        strides = np.maximum(1.3 * widths, step / 1.5 / self._voxel).clip(1)
        # Whole strides need no interpolation, but rounding down far would cost too much memory.
        strides = np.where(strides < _WHOLE_WITHIN * np.floor(strides), np.floor(strides), strides)
        box = bounding_box(mask, np.ceil(_MARGIN_STEPS * step / self._voxel).astype(int))
        mask, thinning = mask[box], np.diag([*strides, 1])
        nx, ny, nz = (
            int((length - 1) / s) + 1 for length, s in zip(mask.shape, strides, strict=True)
        )
        self._to_mm = to_mm @ thinning
        self._to_mm[:3, 3] += self._voxel * [side.start for side in box]
        self._to_voxels = np.linalg.inv(self._to_mm)

        def thinned(image: Array) -> Array:
            return resample(np.ascontiguousarray(image, np.float32), thinning, (nx, ny, nz))

        def prepare(volume: int) -> Array:
            """Edges of the logarithm: a level that varies with direction would seem to move one."""
            image = np.nan_to_num(data[..., volume][box], posinf=0, neginf=0)
            image = np.maximum(image, 0) / max(image[mask].mean(), 1e-30)
            image = np.log(image + _LOG_OFFSET)
            image = thinned(ndimage.gaussian_filter(image, widths, mode="nearest"))
            image -= ndimage.gaussian_filter(image, band * widths / strides, mode="nearest")
            return image

        self._images = list(ordered_map(prepare, range(data.shape[3]), threads))
        around = ndimage.binary_dilation(thinned(mask) > 0.5, iterations=2)
        # The brain's outline differs between contrasts, as the CSF around it fades.
        core = ndimage.binary_erosion(thinned(mask) > 0.5, iterations=2)
        self._core = core if core.sum() > 300 else around
        self._indices = np.argwhere(around)[:: 1 + around.sum() // _MOST_POINTS]
        self._points = self._off_grid(self._indices)

    def _off_grid(self, indices: Array) -> Array:
        """Interpolation smooths noise. At scattered points it does so alike wherever they move."""
        scattered = indices + np.random.default_rng(0).uniform(-0.5, 0.5, indices.shape)
        return apply_matrix(self._to_mm, scattered.clip(0, np.array(self._images[0].shape) - 1))

    def _corrected(self, transforms: Array) -> Array:
        corrected = np.empty((len(transforms), *self._images[0].shape), dtype=np.float32)

        def correct(volume: int) -> None:
            image, matrix = self._images[volume], self._to_voxels @ transforms[volume] @ self._to_mm
            corrected[volume] = resample(image, matrix, image.shape)

        for_each(correct, range(len(transforms)), self._threads)
        return corrected

    def register(
        self, transforms: Array, *, afresh: bool = False, half: int | None = None
    ) -> Array:
        """Improved transforms, by Gauss–Newton on the target's gradient, which has little noise.

        Starting `afresh` from no motion as well rescues a volume that a coarser level led astray.
        `half` uses only the black (0) or the white (1) cubes of a chequerboard.
        """
        corrected, at = self._corrected(transforms), tuple(self._indices.T)
        homogeneous = np.column_stack([self._points, np.ones(len(self._points))])
        generators, spacing = GENERATORS[:, :3].reshape(12, 12), np.diag(self._to_mm)[:3]
        weights, volumes, _, stiffness = self._targets
        trust = self._trust(corrected[:, *at])
        if half is not None:
            trust *= np.sum(self._indices // _CUBE, axis=1) % 2 == half

        def improve(volume: int) -> Array:
            target = np.tensordot(weights[volume], corrected, axes=1)
            parts = [
                _sample(part, self._to_voxels, self._points)
                for part in (target, *np.gradient(target, *spacing))
            ]
            slopes = np.column_stack(parts[1:])
            moves = (slopes[:, :, None] * homogeneous[:, None]).reshape(-1, 12) @ generators.T
            design = np.column_stack([moves, parts[0], homogeneous[:, 3]])
            design *= trust[volume, :, None]
            ends = [
                self._descend(volume, design, trust[volume], stiffness[volume], start)
                for start in (transforms[volume], np.eye(4))[: 1 + afresh]
            ]
            return min(ends, key=lambda end: end[1])[0]

        improved = transforms.copy()
        for volume, found in zip(
            volumes, ordered_map(improve, volumes, self._threads), strict=True
        ):
            # Volumes that predict each other would overshoot if both went all the way.
            improved[volume] += (found - transforms[volume]) / (1 + weights[volume].max() ** 2)
        return improved

    def uncertainty(self, transforms: Array) -> Array:
        """Each volume's error in voxels, from how far two halves of the brain disagree."""
        first, second = (self.register(transforms, half=half) for half in (0, 1))
        differences = first @ np.linalg.inv(second)
        return np.array([displacement(d, self._points[::9], self._voxel) for d in differences]) / 2

    def _trust(self, values: Array) -> Array:
        """Edges that look alike in all directions are the ones to go by."""
        errors, trust = values - self._targets.weights @ values, np.empty_like(values)
        for group in self._targets.groups:
            variance = np.mean(errors[group] ** 2, axis=0)
            trust[group] = 1 / np.sqrt(variance + 0.05 * np.median(variance) + 1e-12)
        return trust

    def _descend(
        self, volume: int, design: Array, trust: Array, stiffness: Array, transform: Array
    ) -> tuple[Array, float]:
        lowest, kept = np.inf, transform
        for _ in range(_STEPS):
            values = _sample(self._images[volume], self._to_voxels @ transform, self._points)
            step, misfit = _step(design, values * trust, stiffness, transform)
            if not misfit < _LEEWAY * lowest:
                break
            lowest, kept = misfit, transform
            transform = transform @ expm(np.tensordot(step, GENERATORS, axes=1))
            if np.abs(step).max() < 0.02:
                return transform, lowest
        return kept, lowest

    def ties(self, transforms: Array, guesses: Array) -> Array:
        """The rigid shift of each contrast that takes it to the one before."""
        groups = self._targets.groups
        inner = np.resize(
            np.argwhere(self._core)[:: 1 + self._core.sum() // _MOST_POINTS], (_MOST_POINTS, 3)
        )
        points = self._off_grid(inner)
        corrected, shifts = self._corrected(transforms), np.tile(np.eye(4), (len(groups), 1, 1))
        means = [corrected[group].mean(axis=0) for group in groups]
        for index in range(1, len(groups)):
            fixed = _sample(means[index - 1], self._to_voxels @ shifts[index - 1], points)
            pair = (
                fixed[np.isfinite(fixed)],
                points[np.isfinite(fixed)],
                means[index],
                self._to_voxels,
            )
            starts = [np.eye(4)]
            if not np.allclose(guesses[index], np.eye(4)):
                starts.append(guesses[index])
            shift, reached = max(
                (align(*pair, start, 6) for start in starts), key=lambda fit: fit[1]
            )
            # Information that only chance could give grows as the voxels get fewer.
            gain = reached - align(*pair, np.eye(4), 0)[1]
            if (
                gain > _CHANCE / self._core.sum()
                and displacement(shift, points, self._voxel) > _NEGLIGIBLE
            ):
                shifts[index] = shift
        return shifts


def displacement(transform: Array, points: Array, voxel: Array) -> float:
    """The root-mean-square distance that points move, in voxels."""
    return float(
        np.sqrt(np.mean(np.sum(((apply_matrix(transform, points) - points) / voxel) ** 2, 1)))
    )


def _step(design: Array, values: Array, stiffness: Array, transform: Array) -> tuple[Array, float]:
    """The update, and how unlike the target the volume now is.

    The design's last two columns take up the volume's gain and offset.
    """
    known = np.isfinite(values)
    if known.sum() < 50:
        return np.zeros(12), np.inf
    design, values = (design, values) if known.all() else (design[known], values[known])
    normal, target, squares = design.T @ design, design.T @ values, values @ values
    levels = np.linalg.lstsq(normal[12:, 12:], target[12:])[0]
    misfit, varying = squares - levels @ target[12:], squares - target[13] ** 2 / normal[13, 13]
    if not (levels[0] > 0 and varying > 0):
        return np.zeros(12), np.inf
    # Smoothing leaves about one independent sample in ten.
    prior = np.r_[stiffness, 0, 0] * 10 * misfit / len(values)
    strain = (transform[:3, :3].T @ transform[:3, :3] - np.eye(3)) / 2
    now = np.tensordot(GENERATORS[:, :3, :3], strain) / np.sum(GENERATORS**2, axis=(1, 2))
    update = np.linalg.solve(normal + np.diag(prior + 1e-12), -target - prior * np.r_[now, 0, 0])
    return update[:12], misfit / varying


@kernel
def _sample(image: Array, matrix: Array, points: Array) -> Array:
    """NaN outside the field of view."""
    values = np.empty(len(points))
    for p in range(len(points)):
        x, y, z = transformed(matrix, points[p, 0], points[p, 1], points[p, 2])
        values[p] = trilinear(image, x, y, z)[0] if is_inside(image, x, y, z) else np.nan
    return values
