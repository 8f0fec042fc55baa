"""Trackers for fODFs and for peaks, which run until they have given enough streamlines."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from smsi_bidsapp.analysis.tissue import CSF, WHITE_MATTER
from smsi_bidsapp.analysis.tracts import walking
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.options import Option
from smsi_bidsapp.core.runtime.parallel import ordered_map, spans
from smsi_bidsapp.core.signal.harmonics import harmonics, hemisphere, order_of
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.brain_size import brain_scale
from smsi_bidsapp.registration.sampling import bounding_box

TRACKING_OPTIONS = (
    Option(
        "method",
        "auto",
        "What is followed. auto: the first of msmt, diamond, rotinv and smi that is fitted; else "
        "msmt for several shells, and csd for one",
        choices=("auto", "msmt", "diamond", "rotinv", "smi", "csd"),
    ),
    Option(
        "count",
        "auto",
        "Streamlines in the whole brain. auto: 20,000, or a million with --connectome",
        choices=("auto",),
        bounds=(1, 10**8),
        integer=True,
    ),
    Option(
        "ends",
        "grey",
        "Where the whole brain's streamlines may end. grey: in grey matter, or where they leave "
        "the mask; those that end in CSF or inside white matter are rejected",
        choices=("grey", "anywhere"),
    ),
    Option(
        "bundle_count",
        5_000,
        "Streamlines seeded in each bundle's own region. With HCP842, seeding ends once a "
        "bundle has a twentieth of this, or else at twelve times this",
        bounds=(0, 10**6),
        integer=True,
    ),
    Option(
        "min_length",
        "auto",
        "Shortest streamline, in mm. auto: 20 for an adult, and less for a smaller brain",
        choices=("auto",),
        bounds=(0.1, 200),
    ),
    Option(
        "min_fa",
        "auto",
        "Tracking on fODFs stops below this FA. auto: three quarters of white matter's threshold, "
        "so 0.15 for an adult",
        choices=("auto",),
        bounds=(0, 1),
    ),
    Option("min_ffa", 0.3, "Fascicles below this fFA are not followed", bounds=(0, 1)),
    Option(
        "maps",
        "headline",
        "Maps stored along the whole tractogram; bundles always carry all",
        choices=("headline", "all"),
    ),
    Option(
        "trx_count",
        100_000,
        "The most streamlines in the whole tractogram's .trx file, which holds the maps at every "
        "point. The .tck file has them all",
        bounds=(1, 10**7),
        integer=True,
    ),
)
# In degrees: the largest turns between peaks (Reymbaut et al. 2021, Sec. III G).
ENSEMBLE_ANGLES = (45, 60, 75)
# A fascicle with less of its voxel's signal is too uncertain to follow.
LEAST_FRACTION = 0.1
# In an adult. A longer streamline has run in circles.
_LONGEST_MM = 250
# A step is half a voxel, but no longer than this, so that coarse scans still follow tight curves.
_LONGEST_STEP_MM = 1.0
# A shorter streamline in an adult is mostly noise at the edge of white matter.
_ADULT_SHORTEST_MM = 20.0
# Tracking goes a little below the FA of white matter, so that it reaches the cortex.
_FIBROUS_SHARE = 0.75
# Seeds in one thread's task. Fewer are wasted at the end of a small count, and more have less
# overhead. Results do not depend on it.
_BATCH_SEEDS = (1000, 8000)
# Tracking gives up if fewer seeds than one in this many give a streamline.
_MOST_SEEDS_PER_STREAMLINE = 100
# An fODF is kept on this many axes, about 6° apart.
_AXES = 512
# In degrees: the largest turn in one step. A wider cone lets streamlines change bundles in a
# crossing, and a narrower one makes them lag behind a curve.
_CONE_ANGLE = 35
# Amplitudes are relative to this quantile of the voxels' highest, which is about a single bundle's.
_FULL_AMPLITUDE = 0.9
# Lower relative amplitudes are taken for noise.
_LEAST_AMPLITUDE = 0.1
# The odds of a direction are its amplitude to this power. Above 1 it narrows the lobes, so that the
# cone hardly cuts them. At 2, a weak bundle would often end in a crossing.
_SHARPNESS = 1.5
# Voxels whose amplitudes are computed at once, which bounds the memory.
_CHUNK_VOXELS = 2048
# Voxels around the region. A predicted point lies up to one beyond it, and needs its neighbours.
_MARGIN = 2


def with_limits(options: dict[str, Any], scale: float, white_fa: float) -> dict[str, Any]:
    """With numbers for `auto`, from the brain's size and its white matter's threshold of FA."""
    limits = {"min_length": _ADULT_SHORTEST_MM * scale, "min_fa": _FIBROUS_SHARE * white_fa}
    return options | {key: round(x, 3) for key, x in limits.items() if options[key] == "auto"}


def anatomical_zones(region: Array, tissue: Array, is_nucleus: Array) -> Array:
    """Decide what a streamline does in each voxel (after Smith et al. 2012). All are (x, y, z).

    `region` is where it may run. `tissue` has the tissue classes, and is 0 outside the brain.
    `is_nucleus` marks the deep grey matter that is as anisotropic as white matter.
    """
    is_white = (tissue == WHITE_MATTER) & ~is_nucleus
    zones = np.select(
        [
            region & is_nucleus,
            region & (is_white | (tissue == CSF)),
            region,
            tissue == CSF,
            is_white,
        ],
        [walking.NUCLEUS, walking.WHITE, walking.GREY, walking.REJECT, walking.REJECT],
        default=walking.END,
    )
    return zones.astype(np.uint8)


class Tracker(ABC):
    """It tracks within `region` (x, y, z), on a grid that `affine` (4, 4) maps to world mm.

    `step` is the distance between a streamline's points, in mm.
    """

    def __init__(self, region: Array, affine: Array) -> None:
        self.region, self._box = region, bounding_box(region, _MARGIN)
        self._affine = np.array(affine, float, order="C")
        self._affine[:3, 3] += affine[:3, :3] @ [side.start - _MARGIN for side in self._box]
        voxel_size = np.linalg.norm(self._affine[:3, :3], axis=0)
        self.step = float(min(voxel_size.min() / 2, _LONGEST_STEP_MM))
        self._most_points = math.ceil(_LONGEST_MM * brain_scale(region, affine) / self.step) + 1

    def track(self, count: int, **settings: Any) -> Streamlines:
        """All the streamlines of `batches` together."""
        return Streamlines.joined(list(self.batches(count, **settings)))

    def batches(
        self,
        count: int,
        *,
        seeds: Array | None = None,
        within: Array | None = None,
        zones: Array | None = None,
        min_length: float = _ADULT_SHORTEST_MM,
        seed: int = 0,
        threads: int = 1,
    ) -> Iterator[Streamlines]:
        """Yield `count` streamlines in batches, or fewer if hardly a seed gives one.

        They start anywhere in the mask `seeds`, and end where they leave the mask `within`. With
        `anatomical_zones`, only those are kept whose ends these allow. `min_length` is in mm. The
        streamlines depend on `seed`, but not on `threads`.
        """
        region = self.region if within is None else self.region & within
        starts = np.argwhere(self._cropped(region if seeds is None else region & seeds))
        if not len(starts):
            return
        is_strict = zones is not None
        if zones is None:
            zones = np.where(region, walking.WHITE, walking.END).astype(np.uint8)
        terrain = walking.Terrain(
            zones=self._cropped(zones, walking.END),
            seeds=np.ascontiguousarray(starts),
            to_world=self._affine,
            steps=self.step * np.linalg.inv(self._affine[:3, :3]),
            fewest=math.ceil(min_length / self.step) + 1,
            most=self._most_points,
            is_strict=is_strict,
        )
        size, found = int(np.clip(count, *_BATCH_SEEDS)), 0
        results = ordered_map(
            lambda first: self._walk(terrain, seed, first, size), itertools.count(0, size), threads
        )
        for batch, (points, counts) in enumerate(results, start=1):
            lines = Streamlines(points, counts).head(count - found)
            found += len(lines)
            yield lines
            if found == count or batch * size > _MOST_SEEDS_PER_STREAMLINE * found:
                return

    def _cropped(self, image: Array, outside: int = 0) -> Array:
        """The box around the region in an image (x, y, z, …), with a margin of `outside`."""
        widths = [(_MARGIN, _MARGIN)] * 3 + [(0, 0)] * (image.ndim - 3)
        return np.ascontiguousarray(np.pad(image[self._box], widths, constant_values=outside))

    @abstractmethod
    def _walk(self, terrain: walking.Terrain, key: int, first: int, count: int) -> Any: ...


class FodfTracker(Tracker):
    """Probabilistic tracking on fODFs (x, y, z, coefficients) in MRtrix3's basis and world axes."""

    def __init__(self, fod: Array, region: Array, affine: Array) -> None:
        super().__init__(region & np.isfinite(fod).all(axis=-1), affine)
        coefficients, (directions, cones) = fod[self.region].astype(np.float32), _cones()
        basis = harmonics(directions[:_AXES], order_of(fod.shape[-1])).T.astype(np.float32)
        highest = (coefficients[:: 1 + len(coefficients) // _CHUNK_VOXELS] @ basis).max(axis=1)
        basis /= max(np.quantile(highest, _FULL_AMPLITUDE), 1e-12) if len(highest) else 1
        # Row 0 is for the voxels outside the region.
        amplitudes = np.zeros((1 + len(coefficients), _AXES), np.uint8)
        for span in spans(len(coefficients), _CHUNK_VOXELS):
            relative = np.clip(coefficients[span] @ basis, 0, 1)
            amplitudes[1:][span] = 255 * relative**_SHARPNESS * (relative > _LEAST_AMPLITUDE)
        rows = np.zeros(region.shape, np.uint32)
        rows[self.region] = 1 + np.arange(len(coefficients))
        self._fodfs = walking.Fodfs(
            self._cropped(rows), amplitudes, directions, cones, cones % np.uint16(_AXES)
        )

    def _walk(self, terrain: walking.Terrain, key: int, first: int, count: int) -> Any:
        return walking.walk_fodfs(self._fodfs, terrain, key, first, count)


@cache
def _cones() -> tuple[Array, Array]:
    """The directions (2 axes, 3), and for each the indices of those within the largest turn."""
    axes = hemisphere(_AXES)
    # Axes that are near each other are stored together, which spares the processor's cache.
    sectors = np.floor(3 * np.arctan2(axes[:, 1], axes[:, 0]) / np.pi)
    axes = axes[np.lexsort([axes[:, 2], sectors])]
    directions = np.vstack([axes, -axes])
    count = round(_AXES * (1 - math.cos(math.radians(_CONE_ANGLE))))
    nearest = np.argsort(-np.round(directions @ directions.T, 9), axis=1, kind="stable")
    return directions, np.ascontiguousarray(nearest[:, :count], np.uint16)


class PeakTracker(Tracker):
    """Multi-peak tracking as an ensemble over three angles (Reymbaut et al. 2021, Sec. III G).

    `ffa` and `fractions` are (x, y, z, peaks), and `axes` (x, y, z, 3 peaks) is in world axes. A
    peak's fFA sets the odds of starting along it, and whether it is followed.
    """

    def __init__(
        self, axes: Array, ffa: Array, fractions: Array, affine: Array, min_ffa: float = 0.3
    ) -> None:
        weights = np.where((fractions >= LEAST_FRACTION) & (ffa > min_ffa), ffa, 0)
        super().__init__(weights.max(axis=-1) > 0, affine)
        axes = np.where(weights[..., None] > 0, axes.reshape(*ffa.shape, 3), 0)
        self._peaks = walking.Peaks(
            self._cropped(axes.astype(np.float32)),
            self._cropped(weights.astype(np.float32)),
            np.cos(np.radians(ENSEMBLE_ANGLES)),
        )

    def _walk(self, terrain: walking.Terrain, key: int, first: int, count: int) -> Any:
        return walking.walk_peaks(self._peaks, terrain, key, first, count)


def fibrous_region(fa: Array, is_fluid: Array, min_fa: float) -> Array:
    """Anisotropic voxels, and the islands among them where crossings cancel the anisotropy."""
    anisotropic = fa > min_fa
    return anisotropic | (ndimage.binary_fill_holes(anisotropic) & ~is_fluid & (fa > 0))
