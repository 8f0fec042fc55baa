"""The compiled core of tracking: from numbered seeds to streamlines.

A step predicts the next point along the present tangent, takes the tangent there from the fibre
orientations, and then moves along the mean of the two tangents. This is Heun's method. It is of
second order, so it follows a curve, where a step along the first tangent alone would overshoot.

Each seed has its own stream of random numbers, so no streamline depends on any other.
"""

from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.runtime.compiled import kernel, kernel_template
from smsi_bidsapp.core.types import Array

# The zones of a voxel. Streamlines run on through the first three, and stop in the others.
# They may end in grey matter, and at the edge of the brain or of the image.
WHITE, GREY, NUCLEUS, END, REJECT = range(5)
# A direction is drawn by rejection. After this many tries, the fODF has under about 1% of a full
# lobe ahead, and the streamline is at a dead end.
_MOST_TRIES = 250
# The same for a seed, which may start in any direction, so that more tries miss its lobes.
_MOST_FIRST_TRIES = 600
# A peak is followed if the voxels that have one within the angle hold this share of the weight.
_LEAST_AGREEMENT = 0.5
_BYTE, _SHORT = np.uint64(0xFF), np.uint64(0xFFFF)


class Terrain(NamedTuple):
    """Where streamlines may start and run. It has a margin of two voxels in which they stop.

    `zones` is uint8 (x, y, z). `seeds` (n, 3) are voxels. `to_world` (4, 4) maps voxels to mm, and
    `steps` (3, 3) maps a unit direction in the world to one step in voxels. A streamline has from
    `fewest` to `most` points. If `is_strict`, a dead end in white matter rejects it.
    """

    zones: Array
    seeds: Array
    to_world: Array
    steps: Array
    fewest: int
    most: int
    is_strict: bool


class Fodfs(NamedTuple):
    """`amplitudes` is uint8 (rows, axes), and `rows` (x, y, z) gives each voxel's row in it.

    `directions` (2 axes, 3) are the axes and then their opposites, in the world. `cones` (2 axes,
    n) lists the directions to which each may turn, and `cone_axes` the axes of those.
    """

    rows: Array
    amplitudes: Array
    directions: Array
    cones: Array
    cone_axes: Array


class Peaks(NamedTuple):
    """`axes` (x, y, z, peaks, 3) are unit vectors in the world, and 0 where `weights` is 0.

    The seeds take turns among the `cosines` of the largest angles.
    """

    axes: Array
    weights: Array
    cosines: Array


@kernel_template
def _random(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The next state, and 64 random bits (SplitMix64; Steele et al. 2014)."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@kernel_template
def _fraction(bits: np.uint64, part: int) -> float:
    """A uniform number between 0 and 1, from one of the four 16-bit parts of `bits`."""
    return (float((bits >> np.uint64(16 * part)) & _SHORT) + 0.5) / 65536


# A heading is the tuple (x, y, z, tag): a unit tangent in the world, and a number whose meaning
# depends on what is tracked. A negative tag means that there is no way on.


@kernel_template
def _start_on_fodfs(fodfs: Fodfs, i: int, j: int, k: int, _: int, state: np.uint64) -> Any:
    """Draw a voxel's first heading, and also return the opposite tag. A tag is a direction."""
    row, count = fodfs.rows[i, j, k], fodfs.amplitudes.shape[1]
    for _try in range(_MOST_FIRST_TRIES):
        state, bits = _random(state)
        axis = int(_fraction(bits, 1) * count)
        if (bits & _BYTE) < fodfs.amplitudes[row, axis]:
            d = fodfs.directions
            return (d[axis, 0], d[axis, 1], d[axis, 2], axis), axis + count, state
    return (0.0, 0.0, 0.0, -1), -1, state


@kernel_template
def _turn_on_fodfs(fodfs: Fodfs, x: float, y: float, z: float, old: Any, state: np.uint64) -> Any:
    """Draw a heading in the cone around the `old` one, with the odds of the interpolated fODF.

    Each try picks one of the eight voxels by its trilinear weight, which spares the interpolation.
    """
    tag, size = np.uint64(old[3]), np.uint64(fodfs.cones.shape[1])
    # In 256ths of a voxel. Adding a random byte and rounding down picks the voxel on one axis.
    u, v, w = np.uint64(256 * x), np.uint64(256 * y), np.uint64(256 * z)
    eight = np.uint64(8)
    for _ in range(_MOST_TRIES):
        state, bits = _random(state)
        i = (u + (bits & _BYTE)) >> eight
        j = (v + ((bits >> eight) & _BYTE)) >> eight
        k = (w + ((bits >> np.uint64(16)) & _BYTE)) >> eight
        choice = ((bits >> np.uint64(48)) * size) >> np.uint64(16)
        amplitude = fodfs.amplitudes[fodfs.rows[i, j, k], fodfs.cone_axes[tag, choice]]
        if ((bits >> np.uint64(24)) & _BYTE) < amplitude:
            new, d = fodfs.cones[tag, choice], fodfs.directions
            return (d[new, 0], d[new, 1], d[new, 2], int(new)), state
    return (0.0, 0.0, 0.0, -1), state


@kernel_template
def _start_on_peaks(peaks: Peaks, i: int, j: int, k: int, seed: int, state: np.uint64) -> Any:
    """Draw one of a voxel's peaks by its weight. The tag is the index of the seed's angle."""
    state, bits = _random(state)
    weights, peak, tag = peaks.weights[i, j, k], 0, seed % len(peaks.cosines)
    left = _fraction(bits, 0) * weights.sum()
    while left > weights[peak] and peak < len(weights) - 1:
        left, peak = left - weights[peak], peak + 1
    axis = peaks.axes[i, j, k, peak]
    return (float(axis[0]), float(axis[1]), float(axis[2]), tag), tag, state


@kernel_template
def _turn_on_peaks(peaks: Peaks, x: float, y: float, z: float, old: Any, state: np.uint64) -> Any:
    """Interpolate between the peaks of eight voxels that best continue the `old` heading."""
    axes, (dx, dy, dz, tag) = peaks.axes, old
    tx, ty, tz, agreeing, present = 0.0, 0.0, 0.0, 0.0, 0.0
    for corner in range(8):
        i, j, k = int(x) + (corner >> 2), int(y) + (corner >> 1 & 1), int(z) + (corner & 1)
        best, best_cosine, has_peak = 0, 0.0, False
        for p in range(axes.shape[3]):
            cosine = axes[i, j, k, p, 0] * dx + axes[i, j, k, p, 1] * dy + axes[i, j, k, p, 2] * dz
            has_peak |= peaks.weights[i, j, k, p] > 0
            if abs(cosine) > abs(best_cosine):
                best, best_cosine = p, cosine
        weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
        present += weight * has_peak
        if abs(best_cosine) >= peaks.cosines[tag]:
            agreeing += weight
            weight = weight if best_cosine > 0 else -weight
            tx += weight * axes[i, j, k, best, 0]
            ty += weight * axes[i, j, k, best, 1]
            tz += weight * axes[i, j, k, best, 2]
    if agreeing <= _LEAST_AGREEMENT * present:
        return (0.0, 0.0, 0.0, -1), state
    length = np.sqrt(tx * tx + ty * ty + tz * tz)
    return (tx / length, ty / length, tz / length, tag), state


@kernel_template
def _moved(steps: Array, point: Any, dx: float, dy: float, dz: float) -> Any:
    return (
        point[0] + steps[0, 0] * dx + steps[0, 1] * dy + steps[0, 2] * dz,
        point[1] + steps[1, 0] * dx + steps[1, 1] * dy + steps[1, 2] * dz,
        point[2] + steps[2, 0] * dx + steps[2, 1] * dy + steps[2, 2] * dz,
    )


@kernel_template
def _zone_at(zones: Array, point: Any) -> Any:
    return zones[np.uint64(point[0] + 0.5), np.uint64(point[1] + 0.5), np.uint64(point[2] + 0.5)]


@kernel_template
def _half(
    turn: Any, model: Any, terrain: Terrain, point: Any, heading: Any, state: np.uint64, path: Array
) -> tuple[int, np.uint64]:
    """Fill `path` (n, 3) with the voxel coordinates that follow `point`, and count them.

    The count is −1 if the end is not allowed. A half that fails after it has passed through a deep
    nucleus ends there instead.
    """
    zones, steps = terrain.zones, terrain.steps
    zone, count, in_nucleus = _zone_at(zones, point), 0, -1
    while zone < END:
        if count == len(path):
            return -1, state
        ahead = _moved(steps, point, heading[0], heading[1], heading[2])
        if _zone_at(zones, ahead) < END:
            new, state = turn(model, ahead[0], ahead[1], ahead[2], heading, state)
            if new[3] < 0:
                break
            dx, dy, dz = heading[0] + new[0], heading[1] + new[1], heading[2] + new[2]
            scale = 1 / np.sqrt(dx * dx + dy * dy + dz * dz)
            ahead, heading = _moved(steps, point, scale * dx, scale * dy, scale * dz), new
        point, zone = ahead, _zone_at(zones, ahead)
        path[count, 0], path[count, 1], path[count, 2] = point
        count += 1
        in_nucleus = count if zone == NUCLEUS else in_nucleus
    is_rejected = zone == REJECT or (zone == WHITE and terrain.is_strict)
    return in_nucleus if is_rejected else count, state


@kernel_template
def _walk(
    start: Any, turn: Any, model: Any, terrain: Terrain, key: int, first: int, count: int
) -> tuple[Array, Array]:
    """Track the `count` seeds from number `first`, in the sequence that `key` selects.

    Returns the points (n, 3) of the accepted streamlines in world mm, and how many each has.
    """
    points, counts = np.empty((count * terrain.most, 3), np.float32), np.empty(count, np.int64)
    paths, lengths = np.empty((2, terrain.most - 1, 3)), np.zeros(2, np.int64)
    used, found, matrix = 0, 0, terrain.to_world
    for seed in range(first, first + count):
        state = _random(_random(np.uint64(key))[1] ^ np.uint64(seed))[1]
        state, bits = _random(state)
        voxel = terrain.seeds[int((bits >> np.uint64(11)) % np.uint64(len(terrain.seeds)))]
        state, bits = _random(state)
        origin = (
            voxel[0] + _fraction(bits, 0) - 0.5,
            voxel[1] + _fraction(bits, 1) - 0.5,
            voxel[2] + _fraction(bits, 2) - 0.5,
        )
        heading, opposite, state = start(model, voxel[0], voxel[1], voxel[2], seed, state)
        lengths[:] = -1
        for side in range(2 if opposite >= 0 else 0):
            lengths[side], state = _half(turn, model, terrain, origin, heading, state, paths[side])
            if lengths[side] < 0:
                break
            heading = (-heading[0], -heading[1], -heading[2], opposite)
        forward, backward = lengths[0], lengths[1]
        if backward < 0 or not terrain.fewest <= forward + backward + 1 <= terrain.most:
            continue
        for place in range(-backward, forward + 1):
            x, y, z = origin
            if place:
                path, index = paths[int(place < 0)], abs(place) - 1
                x, y, z = path[index, 0], path[index, 1], path[index, 2]
            for axis in range(3):
                row = matrix[axis]
                points[used, axis] = row[0] * x + row[1] * y + row[2] * z + row[3]
            used += 1
        counts[found], found = forward + backward + 1, found + 1
    return points[:used], counts[:found]


@kernel
def walk_fodfs(fodfs: Fodfs, terrain: Terrain, key: int, first: int, count: int) -> Any:
    """Track probabilistically on fODFs. The arguments and the result are those of `_walk`."""
    return _walk(_start_on_fodfs, _turn_on_fodfs, fodfs, terrain, key, first, count)


@kernel
def walk_peaks(peaks: Peaks, terrain: Terrain, key: int, first: int, count: int) -> Any:
    """Track along peaks. The arguments and the result are those of `_walk`."""
    return _walk(_start_on_peaks, _turn_on_peaks, peaks, terrain, key, first, count)
