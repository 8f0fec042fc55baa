"""Statistics in regions, as in Liao et al. 2024, Sec. 3.2."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.options import Option
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import apply_matrix

REGION_OPTIONS = (
    Option(
        "shrink",
        "auto",
        "Margin left out at each atlas region's border, in mm. auto: 1 for an adult, and less "
        "for a smaller brain",
        choices=("auto",),
        bounds=(0, 10),
    ),
    Option(
        "threshold",
        0.25,
        "The probability from which a voxel belongs to a region of a 4D atlas",
        bounds=(0.001, 1),
    ),
    Option(
        "outliers",
        2.0,
        "Values further than this many standard deviations from a region's mean are left out",
        choices=("none",),
        bounds=(0.5, 100),
    ),
    Option(
        "weighting",
        "none",
        "tissue: weight means by one less the free-water fraction of NODDI, or else of DIAMOND",
        choices=("none", "tissue"),
    ),
    Option(
        "min_coverage",
        0.5,
        "A region gets n/a if the scan saw less than this share of it. Values vary along a "
        "region, so the smaller part of it cannot stand for the whole",
        bounds=(0, 1),
    ),
    Option(
        "min_voxels",
        10,
        "A region gets n/a if its mean would rest on fewer voxels, because one misplaced voxel "
        "would then decide much of it. Regions that are defined on the scan's own grid are exempt",
        bounds=(1, 1_000_000),
        integer=True,
    ),
)
SIDE_PATTERNS = {
    side: re.compile(rf"(?<![a-z])({side}|{side[0]}h?)(?![a-z])", re.IGNORECASE)
    for side in ("left", "right")
}


class Probe:
    """Looks up world points in images on one grid: at each, and `margin` mm away on all sides."""

    def __init__(self, shape: tuple[int, ...], affine: Array, points: Array, margin: float) -> None:
        # Just short of the margin, so that a step never ends on the border of two voxels.
        steps = 0.999 * margin * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        self._places = np.array([nearest_voxels(shape, affine, points + step) for step in steps])

    def labels(self, image: Array) -> tuple[Array, Array]:
        """The label at each point, and whether it is the same all around."""
        values = np.append(image.ravel(order="F"), np.zeros(1, image.dtype))
        found = values[self._places[0]]
        inside = np.flatnonzero(found)
        is_core = np.ones(len(found), bool)
        is_core[inside] = (values[self._places[1:, inside]] == found[inside]).all(axis=0)
        return found, is_core

    def values(self, image: Array) -> Array:
        return np.where(self._places[0] < 0, 0, image.ravel(order="F")[self._places[0]])


def nearest_voxels(shape: tuple[int, ...], affine: Array, points: Array) -> Array:
    """Indices in Fortran order; −1 outside the image."""
    voxels = np.floor(apply_matrix(np.linalg.inv(affine), points) + 0.5).astype(np.int64)
    is_inside = ((voxels >= 0) & (voxels < shape)).all(axis=1)
    return np.where(is_inside, voxels @ np.cumprod([1, *shape[:2]]), -1)


def positions_by_label(labels: Array) -> dict[int, Array]:
    """For each label above 0 in a flat array, the positions that hold it, in ascending order."""
    positions = np.flatnonzero(labels)
    positions = positions[np.argsort(labels[positions], kind="stable")]
    indices, starts = np.unique(labels[positions], return_index=True)
    return dict(zip(indices.tolist(), np.split(positions, starts)[1:], strict=True))


def label_centres(labels: Array, affine: Array) -> dict[int, float]:
    """Each label's mean world x."""
    voxels = np.argwhere(labels.T)[:, ::-1]
    indices, members = np.unique(labels[tuple(voxels.T)].astype(int), return_inverse=True)
    means = np.bincount(members, apply_matrix(affine, voxels)[:, 0]) / np.bincount(members)
    return dict(zip(indices.tolist(), means.tolist(), strict=True))


def sides_are_swapped(places: Mapping[int, float], names: Mapping[int, str]) -> bool:
    """Whether the regions named left lie, for the most part, to the right of their partners."""
    centres: dict[str, dict[str, float]] = {side: {} for side in SIDE_PATTERNS}
    for index, x in places.items():
        for side, pattern in SIDE_PATTERNS.items():
            if pattern.search(name := names.get(index, "")) and np.isfinite(x):
                centres[side][pattern.sub("", name).lower()] = x
    left, right = centres.values()
    pairs = [left[name] > right[name] for name in left.keys() & right.keys()]
    if not pairs and left and right:
        pairs = [np.mean(list(left.values())) > np.mean(list(right.values()))]
    return bool(pairs) and bool(np.mean(pairs) > 0.5)


def summarise(
    values: Array, limits: tuple[float, float], outliers: float | str, weights: Array | None = None
) -> dict[str, Any]:
    """`n_used`, `mean`, `median` and `std`, without unphysical values and then without outliers."""
    values = values.astype(float)
    used = np.isfinite(values) & (values >= limits[0] - 1e-6) & (values <= limits[1] + 1e-6)
    if weights is not None:
        used &= weights > 0
    if not isinstance(outliers, str) and used.sum() > 2:
        used &= np.abs(values - values[used].mean()) <= outliers * values[used].std(ddof=1) + 1e-12
    if not len(kept := values[used]):
        return {"n_used": 0, "mean": None, "median": None, "std": None}
    return {
        "n_used": len(kept),
        "mean": np.average(kept, weights=None if weights is None else weights[used]),
        # Sorting is vectorised, and several times faster than np.median's search.
        "median": np.sort(kept)[[(len(kept) - 1) // 2, len(kept) // 2]].mean(),
        "std": kept.std(ddof=1) if len(kept) > 1 else None,
    }


def is_mostly_meaningless(left_out: int, voxels: int) -> bool:
    """Whether a map has no meaning in so many of a region's voxels that it must get no mean.

    The mean of the rest would stand for the whole, and would hide a cavity behind its intact rim.
    """
    return 2 * left_out > voxels


class FlagCounter:
    """Compares a region's flagged voxels with the same tissue elsewhere.

    `is_flagged` (voxels,) marks the voxels with a problem, and `tissue` (voxels,) has classes.
    """

    def __init__(self, is_flagged: Array, tissue: Array) -> None:
        self._is_flagged, self._tissue = is_flagged, tissue
        self._voxels, self._flagged = np.bincount(tissue), np.bincount(tissue, is_flagged)

    def within(self, members: Array) -> tuple[int, float]:
        """The flagged voxels at these positions, and the share that is usual for their tissues."""
        tissue, classes = self._tissue[members], len(self._voxels)
        voxels = np.bincount(tissue, minlength=classes)
        flagged = np.bincount(tissue, self._is_flagged[members], minlength=classes)
        # A region that holds most of a tissue class is itself what is usual for that class.
        is_left_out = 2 * voxels < self._voxels
        others = np.maximum(self._voxels - is_left_out * voxels, 1)
        shares = (self._flagged - is_left_out * flagged) / others
        return int(flagged.sum()), float(shares @ voxels / len(members))


def mirrored(region: Array, affine: Array, mirror: Array) -> Array:
    """The voxels whose mirror image lies in a region."""
    matrix = np.linalg.inv(affine) @ mirror @ affine
    return np.asarray(ndimage.affine_transform(region, matrix[:3], order=0, mode="grid-constant"))
