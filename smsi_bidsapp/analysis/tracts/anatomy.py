"""The corpus callosum, corticospinal tracts and arcuate fasciculi, by the regions they pass.

Regions are known by their names in the JHU atlas, in whatever label image has them.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from smsi_bidsapp.analysis.regions import SIDE_PATTERNS
from smsi_bidsapp.analysis.tracts.bundles import Bundle, without_strays
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import sample

_CALLOSUM, _PEDUNCLE = "corpus callosum", "cerebral peduncle"
_LIMB, _CORONA = "posterior limb of internal capsule", "superior corona radiata"
_LONGITUDINAL, _EXTERNAL = "superior longitudinal fasciculus", "external capsule"
_SIDES = {-1: "left", 1: "right"}
_ADULT_WIDTH_MM = 140


def labels_named(names: Mapping[int, str], phrase: str, side: int = 0) -> list[int]:
    """`side` is −1 for left, 1 for right and 0 for either."""
    return [
        index
        for index, name in names.items()
        if set(phrase.split()) <= set(re.findall("[a-z]+", name.lower()))
        and (not side or SIDE_PATTERNS[_SIDES[side]].search(name))
    ]


class Head:
    """Regions, and coordinates that turn and scale with the head: an adult's mm, in RAS."""

    def __init__(self, labels: Array, names: Mapping[int, str], mask: Array, affine: Array) -> None:
        self._labels, self._names, self._affine = labels, names, affine
        self._frame = np.eye(4)
        brain = apply_matrix(affine, np.argwhere(mask))
        pairs = np.array(
            [[self.centre(n, s) for s in _SIDES] for n in (_LIMB, _CORONA, _LONGITUDINAL)]
        )
        pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
        right = unit(np.sum(pairs[:, 1] - pairs[:, 0], axis=0)) if len(pairs) else np.eye(3)[0]
        front = self.centre(f"genu {_CALLOSUM}") - self.centre(f"splenium {_CALLOSUM}")
        up = unit(np.cross(right, front if np.isfinite(front).all() else np.eye(3)[1]))
        axes = (
            np.array([right, np.cross(up, right), up])
            * _ADULT_WIDTH_MM
            / max(np.ptp(brain @ right), 1)
        )
        origin = pairs.mean(axis=(0, 1)) if len(pairs) else brain.mean(axis=0)
        self._frame[:3] = np.column_stack([axes, -axes @ origin])

    def region(self, phrase: str, side: int = 0) -> Array:
        return np.isin(self._labels, labels_named(self._names, phrase, side))

    def centre(self, phrase: str, side: int = 0) -> Array:
        voxels = np.argwhere(self.region(phrase, side))
        centre = voxels.mean(axis=0) if len(voxels) else np.full(3, np.nan)
        return apply_matrix(self._frame @ self._affine, centre)

    def coordinates(self, lines: Streamlines) -> Array:
        return apply_matrix(self._frame, lines.points)

    def passes(self, lines: Streamlines, phrase: str, side: int = 0) -> Array:
        region = self.region(phrase, side).astype(np.uint8)
        return lines.any(sample(region, self._affine, lines.points, 0) > 0)

    def rising(self, lines: Streamlines, axis: int) -> Streamlines:
        along = self.coordinates(lines)[:, axis]
        return lines.flipped(along[lines.first] > along[lines.last])


Selection = tuple[Streamlines, Array]


@dataclass(frozen=True)
class Definition:
    """A bundle passes all its `regions`, and is seeded in the first."""

    name: str
    title: str
    course: str
    side: int
    regions: tuple[str, ...]
    refine: Callable[[Head, Streamlines], Selection]

    def is_in(self, names: Mapping[int, str]) -> bool:
        return all(labels_named(names, region, self.side) for region in self.regions)

    def seeds(self, head: Head) -> Array:
        return head.region(self.regions[0], self.side)

    def select(self, head: Head, lines: Streamlines) -> Bundle:
        for region in self.regions:
            lines = lines.where(head.passes(lines, region, self.side))
        lines, knots = self.refine(head, lines)
        return Bundle(self.name, self.title, lines, self.course, knots)


def _callosal(head: Head, lines: Streamlines) -> Selection:
    """Crosses the midline once, and does not descend. The profile's middle is the midline."""
    lines = head.rising(lines, 0)
    x = head.coordinates(lines)[:, 0]
    turns_back = np.diff(np.sign(x), prepend=0) < 0
    turns_back[lines.first] = False
    kept = (x[lines.first] < -8) & (x[lines.last] > 8) & ~lines.any(turns_back)
    for region in (_PEDUNCLE, _LIMB, _LONGITUDINAL, _EXTERNAL, "column fornix"):
        kept &= ~head.passes(lines, region)
    lines = lines.where(kept)
    middle = lines.lowest(np.abs(head.coordinates(lines)[:, 0]))
    return lines, np.column_stack([lines.first, middle, lines.last])


def _corticospinal(side: int, head: Head, lines: Streamlines) -> Selection:
    """Rises past the corona radiata. The profile starts at the peduncle, which all scans reach."""
    lines, peduncle = head.rising(lines, 2), head.centre(_PEDUNCLE, side)
    points = head.coordinates(lines)
    is_above = points[:, 2] > peduncle[2]
    crosses = is_above & (side * points[:, 0] < 2)
    enters_cerebellum = ~is_above & (points[:, 1] < peduncle[1] - 25)
    kept = points[lines.last, 2] > head.centre(_CORONA, side)[2] + 10
    kept &= points[lines.first, 2] < peduncle[2] + 2
    lines = without_strays(lines.where(kept & ~lines.any(crosses | enters_cerebellum)))
    start = lines.lowest(np.abs(head.coordinates(lines)[:, 2] - peduncle[2]))
    return lines, np.column_stack([start, lines.last])


def _arcuate(side: int, head: Head, lines: Streamlines) -> Selection:
    """Arches from the temporal lobe, behind the insula, to the frontal lobe.

    The profile's middle is the centre of the longitudinal fasciculus, however long either leg is.
    """
    lines = head.rising(lines, 2)
    points = head.coordinates(lines) - head.centre(_LONGITUDINAL, side)
    temporal, frontal = points[lines.first], points[lines.last]
    kept = (temporal[:, 2] < -22) & (temporal[:, 1] > -45) & (frontal[:, 1] > 15)
    is_medial = side * points[:, 0] < -14
    descends_in_front = (
        (points[:, 1] > 0) & (np.abs(points[:, 2] + 20) < 2) & (side * points[:, 0] < 6)
    )
    kept &= ~lines.any(is_medial | descends_in_front) & ~head.passes(lines, _LIMB)
    lines = without_strays(lines.where(kept))
    offsets = head.coordinates(lines) - head.centre(_LONGITUDINAL, side)
    middle = lines.lowest(np.linalg.norm(offsets, axis=1))
    return lines, np.column_stack([lines.first, middle, lines.last])


DEFINITIONS = (
    Definition("CC", "Corpus callosum", "left to right", 0, (_CALLOSUM,), _callosal),
    *(
        Definition(
            f"{name}{word[0].upper()}",
            f"{word.title()} {title}",
            course,
            side,
            regions,
            partial(rule, side),
        )
        for name, title, course, regions, rule in (
            (
                "CST",
                "corticospinal tract",
                "peduncle to cortex",
                (_PEDUNCLE, _LIMB, _CORONA),
                _corticospinal,
            ),
            ("AF", "arcuate fasciculus", "temporal to frontal", (_LONGITUDINAL,), _arcuate),
        )
        for side, word in _SIDES.items()
    ),
)
