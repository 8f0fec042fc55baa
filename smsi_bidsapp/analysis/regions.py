"""Statistics in regions, as in Liao et al. 2024, Sec. 3.2."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from smsi_bidsapp.analysis.registration import sample
from smsi_bidsapp.core.sampling import apply_matrix
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.declaration import Option

REGION_OPTIONS = (
    Option("shrink", 1.0, "Margin left out at each atlas region's border, in mm", bounds=(0, 10)),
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
)
SIDE_PATTERNS = {
    side: re.compile(rf"(?<![a-z])({side}|{side[0]}h?)(?![a-z])", re.IGNORECASE)
    for side in ("left", "right")
}


def labels_at(labels: Array, affine: Array, points: Array, margin: float) -> tuple[Array, Array]:
    """The label at each world point, and whether it is the same `margin` mm away on all sides."""
    found = sample(labels, affine, points, 0)
    # Just short of the margin, so that a step never ends on the border of two voxels.
    steps = 0.999 * margin * np.vstack([np.eye(3), -np.eye(3)])
    return found, np.all([sample(labels, affine, points + step, 0) == found for step in steps], 0)


def sides_are_swapped(labels: Array, affine: Array, names: Mapping[int, str]) -> bool:
    """Whether the regions named left lie, for the most part, to the right of their partners."""
    voxels = np.argwhere(labels > 0)
    indices, members = np.unique(labels[labels > 0], return_inverse=True)
    means = np.bincount(members, apply_matrix(affine, voxels)[:, 0]) / np.bincount(members)
    centres: dict[str, dict[str, float]] = {side: {} for side in SIDE_PATTERNS}
    for index, x in zip(indices, means, strict=True):
        for side, pattern in SIDE_PATTERNS.items():
            if pattern.search(name := names.get(int(index), "")):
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
        "median": np.median(kept),
        "std": kept.std(ddof=1) if len(kept) > 1 else None,
    }


def mirrored(region: Array, affine: Array, mirror: Array) -> Array:
    """The voxels whose mirror image lies in a region."""
    matrix = np.linalg.inv(affine) @ mirror @ affine
    return np.asarray(ndimage.affine_transform(region, matrix[:3], order=0, mode="grid-constant"))
