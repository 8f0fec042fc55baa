"""Finding each volume's motion and eddy-current distortion.

Each volume is registered to the mean of the others at its b-value, which aligns each contrast
within itself. (A target that varies with direction would absorb part of the misalignment.)
Mutual information then ties the contrasts to the b0 images. Coordinates are mm along the
image's axes, from the centre of the brain; a transform takes a point of the first b0 to where
that tissue lies in a volume.
"""

import numpy as np
from scipy import ndimage
from scipy.linalg import expm

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.compiled import kernel
from smsi_bidsapp.core.parallel import ordered_map
from smsi_bidsapp.core.sampling import apply_matrix, is_inside, resample, transformed, trilinear
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.alignment import GENERATORS, align
from smsi_bidsapp.preprocess.prediction import prediction_weights

# Coarse to fine: smoothing, in fortieths of the brain's width; the width beyond which contrast is
# filtered out, as a multiple of that; and rounds.
_LEVELS = ((1.1, 3.0, 4), (0.55, 2.0, 3), (0.35, 1.4, 3))
_STEPS_ACROSS, _LEAST_SMOOTHING, _LOG_OFFSET = 40, 0.5, 0.15
_STEPS, _MOST_POINTS = 5, 40_000
# Prior spreads in mm at the head's radius: of rigid motion, eddy currents, and other stretches.
_FREE, _EDDY, _UNEXPECTED = 30.0, 2.0, 0.1
# Contrasts closer than this, in voxels, are as aligned as mutual information can tell.
_NEGLIGIBLE, _CHANCE = 0.15, 100.0


def estimate_transforms(
    data: Array,
    acquisition: Acquisition,
    mask: Array,
    to_mm: Array,
    phase_axis: int | None,
    threads: int,
) -> Array:
    """(volumes, 4, 4), where `to_mm` takes voxel indices to the module's coordinates."""
    transforms = np.tile(np.eye(4), (len(acquisition), 1, 1))
    weights, predictable = prediction_weights(acquisition, directional=False)
    stiffness, groups = 1 / _prior_spreads(acquisition, phase_axis) ** 2, contrasts(acquisition)
    shifts = np.tile(np.eye(4), (len(groups), 1, 1))
    for smoothing, band, rounds in _LEVELS:
        level = _Level(data, mask, to_mm, smoothing, band, threads)
        # Until the volumes roughly agree, a stretch would only chase the blurred mean.
        rigidity = np.repeat([1, 1e4 if smoothing > 1 else 1], 6)
        for index in range(rounds):
            level.register(
                transforms,
                weights,
                np.flatnonzero(predictable),
                stiffness * rigidity,
                groups,
                index == 1,
            )
            _remove_drift(transforms, acquisition, phase_axis)
        shifts = level.ties(transforms, groups, shifts)
    for group, shift in zip(groups, shifts, strict=True):
        transforms[group] @= shift
    return transforms @ np.linalg.inv(transforms[acquisition.b0.volumes[0]])


def rotation_of(transform: Array, phase_axis: int | None) -> Array:
    """The head's rotation. Eddy currents displace along the phase axis, so that row is left out."""
    linear = transform[:3, :3].copy()
    if phase_axis is not None:
        linear[phase_axis] = np.cross(linear[(phase_axis + 1) % 3], linear[(phase_axis + 2) % 3])
    left, _, right = np.linalg.svd(linear)
    return left @ right


def _prior_spreads(acquisition: Acquisition, phase_axis: int | None) -> Array:
    spreads = np.tile(np.repeat([_FREE, _UNEXPECTED], 6), (len(acquisition), 1))
    spreads[acquisition.is_b0, 6:] = 1e-3
    for axis in range(3) if phase_axis is None else [phase_axis]:
        for column in (6 + axis, 9 + (axis + 1) % 3, 9 + (axis + 2) % 3):
            spreads[~acquisition.is_b0, column] = _EDDY
    return spreads


def contrasts(acquisition: Acquisition) -> list[Array]:
    """The b0 volumes, then the others in bands of b."""
    groups, lowest = [acquisition.b0.volumes], 0.0
    for shell in acquisition.shells:
        if shell.b > 1.3 * lowest:
            groups.append(shell.volumes)
            lowest = shell.b
        else:
            groups[-1] = np.concatenate([groups[-1], shell.volumes])
    return groups


def _remove_drift(transforms: Array, acquisition: Acquisition, phase_axis: int | None) -> None:
    """Eddy currents are odd in the gradient, so whatever a contrast shares is drift."""
    for group in contrasts(acquisition):
        shared, mean = np.eye(4), transforms[group].mean(axis=0)
        shared[:3, :3], shared[:3, 3] = rotation_of(mean, phase_axis), mean[:3, 3]
        transforms[group] @= np.linalg.inv(shared)
        strains = [
            transforms[v, :3, :3] @ rotation_of(transforms[v], phase_axis).T - np.eye(3)
            for v in group
        ]
        gradients = acquisition.bvecs[group] * (len(group) >= 8)
        common = np.linalg.pinv(np.column_stack([np.ones(len(group)), gradients]), 0.1)[0]
        transforms[group, :3, :3] @= np.linalg.inv(
            np.eye(3) + np.tensordot(common, strains, axes=1)
        )


class _Level:
    """The volumes, smoothed and thinned out, and the brain's points on that grid."""

    def __init__(
        self, data: Array, mask: Array, to_mm: Array, smoothing: float, band: float, threads: int
    ) -> None:
        self._voxel, self._threads = np.diag(to_mm)[:3], threads
        step = max(np.cbrt(2 * mask.sum() * self._voxel.prod()) / _STEPS_ACROSS, self._voxel.min())
        widths = np.maximum(smoothing * step / self._voxel, _LEAST_SMOOTHING)
        strides = np.maximum(1.3 * widths, step / 1.5 / self._voxel).clip(1).astype(int)
        thinned = tuple(slice(None, None, stride) for stride in strides)
        self._to_mm = to_mm @ np.diag([*strides, 1])
        self._to_voxels = np.linalg.inv(self._to_mm)

        def prepare(volume: int) -> Array:
            """Edges of the logarithm: a level that varies with direction would seem to move one."""
            image = np.nan_to_num(data[..., volume], posinf=0, neginf=0)
            image = np.maximum(image, 0) / max(image[mask].mean(), 1e-30)
            image = ndimage.gaussian_filter(np.log(image + _LOG_OFFSET), widths, mode="nearest")[
                thinned
            ]
            image -= ndimage.gaussian_filter(image, band * widths / strides, mode="nearest")
            return np.ascontiguousarray(image, np.float32)

        self._images = list(ordered_map(prepare, range(data.shape[3]), threads))
        around = ndimage.binary_dilation(mask[thinned], iterations=2)
        # The brain's outline differs between contrasts, as the CSF around it fades.
        core = ndimage.binary_erosion(mask[thinned], iterations=2)
        self._core = core if core.sum() > 300 else around
        self._indices = np.argwhere(around)[:: 1 + around.sum() // _MOST_POINTS]
        self._points = apply_matrix(self._to_mm, self._indices)

    def _corrected(self, transforms: Array) -> Array:
        def correct(volume: int) -> Array:
            image = self._images[volume]
            return resample(image, self._to_voxels @ transforms[volume] @ self._to_mm, image.shape)

        return np.array(list(ordered_map(correct, range(len(transforms)), self._threads)))

    def register(
        self,
        transforms: Array,
        weights: Array,
        volumes: Array,
        stiffness: Array,
        groups: list[Array],
        afresh: bool,
    ) -> None:
        """Gauss–Newton on the target's gradient, which is far less noisy than the volume's own."""
        corrected, at = self._corrected(transforms), tuple(self._indices.T)
        homogeneous = np.column_stack([self._points, np.ones(len(self._points))])
        generators, spacing = GENERATORS[:, :3].reshape(12, 12), np.diag(self._to_mm)[:3]

        # Edges that look alike in all directions are the ones to trust.
        sampled = corrected[:, *at]
        errors, trust = sampled - weights.astype(np.float32) @ sampled, np.empty_like(sampled)
        for group in groups:
            variance = np.mean(errors[group] ** 2, axis=0)
            trust[group] = 1 / np.sqrt(variance + 0.05 * np.median(variance) + 1e-12)

        def improve(volume: int) -> Array:
            target = np.tensordot(weights[volume].astype(np.float32), corrected, axes=1)
            slopes = np.column_stack([part[at] for part in np.gradient(target, *spacing)])
            moves = (slopes[:, :, None] * homogeneous[:, None]).reshape(-1, 12) @ generators.T
            design = (
                np.column_stack([moves, target[at], homogeneous[:, 3]]) * trust[volume, :, None]
            )
            # Starting again from no motion rescues a volume that a coarser level led astray.
            ends = [
                self._descend(volume, design, trust[volume], stiffness[volume], start)
                for start in (transforms[volume], np.eye(4))[: 1 + afresh]
            ]
            return min(ends, key=lambda end: end[1])[0]

        for volume, transform in zip(
            volumes, list(ordered_map(improve, volumes, self._threads)), strict=True
        ):
            # Volumes that predict each other would overshoot if both went all the way.
            share = 1 / (1 + weights[volume].max() ** 2)
            transforms[volume] += share * (transform - transforms[volume])

    def _descend(
        self, volume: int, design: Array, trust: Array, stiffness: Array, transform: Array
    ) -> tuple[Array, float]:
        lowest, kept = np.inf, transform
        for _ in range(_STEPS):
            values = _sample(self._images[volume], self._to_voxels @ transform, self._points)
            step, misfit = _step(design, values * trust, stiffness, transform)
            if not misfit < lowest:
                break
            lowest, kept = misfit, transform
            transform = transform @ expm(np.tensordot(step, GENERATORS, axes=1))
            if np.abs(step).max() < 0.02:
                return transform, lowest
        return kept, lowest

    def ties(self, transforms: Array, groups: list[Array], guesses: Array) -> Array:
        """The rigid shift of each contrast that takes it to the one before."""
        # Off the grid, both images are interpolated alike wherever they lie.
        inner = np.resize(
            np.argwhere(self._core)[:: 1 + self._core.sum() // _MOST_POINTS], (_MOST_POINTS, 3)
        )
        points = apply_matrix(
            self._to_mm, inner + np.random.default_rng(0).uniform(-0.5, 0.5, inner.shape)
        )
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
            starts = [np.eye(4), *[guesses[index]] * (not np.allclose(guesses[index], np.eye(4)))]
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
