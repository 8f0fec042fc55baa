"""The white-matter skeleton of a mean FA image, and the projection of scans onto it.

This is the method of tract-based spatial statistics (Smith et al. 2006). The skeleton is the ridge
of the mean FA. Each scan's highest FA is sought on a short line across that ridge, which makes up
for what registration left misaligned. All tracts are taken as sheets: the paper's separate search
for the lower cingulum needs a mask that was drawn in an adult atlas.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy import ndimage

from smsi_bidsapp.analysis.tissue import white_threshold
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.brain_size import adult_spacing

# The steps (13, 3) from a voxel to its 26 neighbours, with one of each opposite pair.
_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])
# A voxel is on a tract's flank if the local centre of gravity of FA is this many voxels away. A
# smaller shift would take its direction from noise, and at a larger one FA no longer curves down.
_FLANK_SHIFT = 0.1
# The search prefers near voxels, by a Gaussian of this FWHM in an adult's mm. It is wide, so
# that it only decides between voxels of nearly the same FA.
_SEARCH_FWHM_MM = 20.0
# The search ends here at the latest. A voxel farther away would need twice the FA to be chosen, and
# on a longer line, a distant lesion would cost a skeleton voxel its value.
_LONGEST_SEARCH_MM = _SEARCH_FWHM_MM / 2
# What `Skeleton.sources` gives for a voxel that has no value.
NO_SOURCE = -1


@dataclass(frozen=True)
class Skeleton:
    """A skeleton of n voxels, each with its search line. They are in the order of `image[mask]`.

    Attributes
    ----------
    mask : bool array (x, y, z)
        The skeleton.
    threshold : float
        The mean FA that its voxels exceed.
    steps : int array (n, 3)
        The step across the tract, in voxels.
    reaches : int array (n, 2)
        How many such steps the search takes backwards, and forwards.
    step_lengths : array (n,)
        The length of a step, in mm of a brain that is enlarged to an adult's size.
    """

    mask: Array
    threshold: float
    steps: Array
    reaches: Array
    step_lengths: Array

    @classmethod
    def of(cls, mean_fa: Array, brain: Array, voxel_size: Array) -> Self:
        """Find the ridge of `mean_fa` (x, y, z) in the mask `brain`. `voxel_size` (3,) is in mm.

        The threshold is that of white matter: 0.2, or less in a brain with little myelin.
        """
        fa = np.where(brain, np.nan_to_num(mean_fa), 0).astype(np.float32)
        threshold, spacing = white_threshold(fa[brain]), adult_spacing(brain, voxel_size)
        # The brain's outermost voxels often have a high FA from noise, and would form a ridge.
        is_inner = ndimage.minimum_filter(brain, 3, mode="nearest")
        voxels = np.argwhere(is_inner & (fa > threshold))
        # Beyond the image, FA is taken to go on unchanged, so a slab's faces are not ridges.
        padded = np.pad(fa, 1, mode="edge")
        steps = _steps_across(padded, voxels, spacing)
        behind, here, ahead = (_at(padded, voxels + 1 + side * steps) for side in (-1, 0, 1))
        is_ridge = (here >= np.maximum(behind, ahead)) & (here > np.minimum(behind, ahead))
        voxels, steps, mask = voxels[is_ridge], steps[is_ridge], np.zeros(fa.shape, bool)
        mask[tuple(voxels.T)] = True
        # The brain's edge counts as another ridge, so that no search reaches those voxels.
        distances = ndimage.distance_transform_edt(brain & ~mask, sampling=spacing)
        reaches = np.column_stack([_reach(distances, voxels, side * steps) for side in (-1, 1)])
        lengths = np.linalg.norm(steps * spacing, axis=1)
        most_steps = np.round(_LONGEST_SEARCH_MM / lengths).astype(np.int64)
        return cls(mask, threshold, steps, np.minimum(reaches, most_steps[:, None]), lengths)

    def sources(self, fa: Array) -> Array:
        """Find the centre of a scan's own tract for each skeleton voxel, as flat indices (n,).

        `fa` (x, y, z) is NaN in lesions, and where the scan has no brain. If any voxel of a search
        line is NaN, the result is NO_SOURCE. The centre may lie in that voxel, and the best of the
        others would then be a value from the tract's flank.
        """
        strides = np.array([self.mask.shape[1] * self.mask.shape[2], self.mask.shape[2], 1])
        decays = 4 * np.log(2) * (self.step_lengths / _SEARCH_FWHM_MM) ** 2
        flat = np.ascontiguousarray(fa, np.float32).ravel()
        return _search(flat, np.flatnonzero(self.mask), self.steps @ strides, self.reaches, decays)

    def image_of(self, values: Array) -> Array:
        """Put `values` (n,) on the skeleton, in a float32 image (x, y, z) that is 0 elsewhere."""
        image = np.zeros(self.mask.shape, np.float32)
        image[self.mask] = values
        return image


def projected(image: Array, sources: Array) -> Array:
    """Read a scan's map (x, y, z) at its `sources` (n,). The result (n,) is NaN without one."""
    return np.where(sources == NO_SOURCE, np.nan, image.flat[sources]).astype(np.float32)


def _at(image: Array, voxels: Array) -> Array:
    return np.asarray(image[tuple(voxels.T)])


def _steps_across(padded: Array, voxels: Array, spacing: Array) -> Array:
    """Choose the step (n, 3) that is perpendicular to the tract at each of `voxels` (n, 3).

    `padded` is the mean FA with a margin of one voxel. On a flank, the perpendicular points to the
    centre of gravity of the 3 × 3 × 3 neighbourhood. On the ridge, FA has no slope, so it is the
    direction in which FA curves down the most.
    """
    lengths = np.linalg.norm(_STEPS * spacing, axis=1)
    axes = _STEPS * spacing / lengths[:, None]
    here = _at(padded, voxels + 1)[:, None]
    ahead, behind = (
        np.column_stack([_at(padded, voxels + 1 + side * step) for step in _STEPS])
        for side in (1, -1)
    )
    shifts = (ahead - behind) @ _STEPS / (here + (ahead + behind).sum(axis=1, keepdims=True))
    uphill = np.abs(shifts / spacing @ axes.T).argmax(axis=1)
    most_curved = ((2 * here - ahead - behind) / lengths**2).argmax(axis=1)
    choices = np.where(np.linalg.norm(shifts, axis=1) > _FLANK_SHIFT, uphill, most_curved)
    return np.asarray(_STEPS[_agreed(choices, axes, voxels, padded.shape)])


def _agreed(choices: Array, axes: Array, voxels: Array, padded_shape: tuple[int, ...]) -> Array:
    """Replace each voxel's choice (n,) among `axes` (13, 3) by that of its neighbourhood.

    The paper takes the mode. Here a vote also counts for the other axes, by the squared cosine, and
    the voxel's own vote counts a little more. Ties are then rare, so the way in which the voxels
    are stored hardly matters.
    """
    # The last row is for neighbours below the threshold, which have no vote.
    votes = np.vstack([(axes @ axes.T) ** 2, np.zeros(len(axes))])
    image = np.full(padded_shape, len(axes), np.uint8)
    image[tuple(voxels.T + 1)] = choices
    totals = 1.01 * votes[choices]
    for step in (*_STEPS, *-_STEPS):
        totals += votes[_at(image, voxels + 1 + step)]
    return np.asarray(totals.argmax(axis=1))


def _reach(distances: Array, voxels: Array, steps: Array) -> Array:
    """Count the `steps` (n, 3) from `voxels` (n, 3) for which the distance to the skeleton grows.

    `distances` is (x, y, z). The search thus ends halfway to the next ridge.
    """
    padded, reaches = np.pad(distances, 1), np.zeros(len(voxels), np.int64)
    going = np.arange(len(voxels))
    while len(going):
        places = voxels[going] + 1 + reaches[going, None] * steps[going]
        going = going[_at(padded, places + steps[going]) > _at(padded, places)]
        reaches[going] += 1
    return reaches


@kernel
def _search(fa: Array, starts: Array, strides: Array, reaches: Array, decays: Array) -> Array:
    """On each line `start + k · stride` of the flat `fa`, maximise FA · exp(−decay · k²)."""
    sources = np.empty(len(starts), np.int64)
    for line in range(len(starts)):
        highest = -np.inf
        for k in range(-reaches[line, 0], reaches[line, 1] + 1):
            voxel = starts[line] + k * strides[line]
            if not np.isfinite(fa[voxel]):
                sources[line] = NO_SOURCE
                break
            weighted = fa[voxel] * np.exp(-decays[line] * k * k)
            if weighted > highest:
                highest, sources[line] = weighted, voxel
    return sources
