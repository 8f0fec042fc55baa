"""The main bundles, selected by the tracts of HCP842.

A streamline belongs to a bundle if it runs through all its gates without leaving its tract. Gates
are planes in the template, so every subject's profile starts and ends at the same anatomy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from smsi_bidsapp.analysis.tracts.bundles import Bundle, strays
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.analysis.tracts.tracking import Tracker
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.fields import vectors_at
from smsi_bidsapp.registration.sampling import apply_matrix, bounding_box, is_inside, transformed

Mapping = Callable[[Array], Array]
X, Y, Z = range(3)
# In the template's mm: the error of registration, and how near a step must come to a gate.
_MARGIN, _AT_GATE = 3.0, 1.2
# A round tracks half of the count. The hardest tracts of a clinical scan need this many.
_ROUNDS, _ROUNDS_IN_COUNT = 24, 2
# Seeding ends when this share of the count has passed the gates.
_ENOUGH = 0.05
_ANYWHERE = (-np.inf, np.inf)


class Gate(NamedTuple):
    """A plane across `axis`, between `limits` along the axis `along`. x is for the right side."""

    axis: int
    position: float
    along: int = X
    limits: tuple[float, float] = _ANYWHERE

    def distances(self, points: Array) -> Array:
        is_open = (points[:, self.along] > self.limits[0]) & (
            points[:, self.along] < self.limits[1]
        )
        return np.where(is_open, np.abs(points[:, self.axis] - self.position), np.inf)


class Corridor:
    """A tract with a margin, in the template."""

    def __init__(self, tract: Array, affine: Array) -> None:
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        box, reach = bounding_box(tract, 0), np.floor(_MARGIN / sizes).astype(int)
        part, offsets = np.ascontiguousarray(tract[box]), np.argwhere(np.ones(2 * reach + 1))
        self._inside = np.zeros(part.shape + 2 * reach, bool)
        for offset in offsets[np.linalg.norm((offsets - reach) * sizes, axis=1) <= _MARGIN]:
            self._inside[tuple(map(slice, offset, offset + part.shape))] |= part
        self._to_voxels = np.linalg.inv(affine)
        self._to_voxels[:3, 3] += reach - [side.start for side in box]

    def holds(self, points: Array) -> Array:
        """Whether each of the template's `points` (n, 3), in mm, lies in the corridor."""
        return _is_within(self._inside, self._to_voxels, np.asarray(points, np.float32))


@kernel
def _is_within(mask: Array, to_voxels: Array, points: Array) -> Array:
    found = np.zeros(len(points), np.bool_)
    for p in range(len(points)):
        x, y, z = transformed(to_voxels, points[p, 0], points[p, 1], points[p, 2])
        if is_inside(mask, x, y, z):
            found[p] = mask[int(x + 0.5), int(y + 0.5), int(z + 0.5)]
    return found


@dataclass(frozen=True)
class TractBundle:
    """`tract` is its name in the atlas. `side` is −1 on the left, and 0 for a commissure."""

    name: str
    title: str
    tract: str
    course: str
    gates: tuple[Gate, ...]
    side: int = 0

    def seeds(self, corridor: Corridor, points: Array) -> Array:
        """Which template points lie in the tract, and not beyond the gates."""
        is_seed, own = corridor.holds(points), self._mirrored(points)
        axes = {gate.axis for gate in self.gates}
        if len(axes) == 1:
            along, ends = own[:, axes.pop()], [gate.position for gate in self.gates]
            is_seed &= (along > min(ends)) & (along < max(ends))
        if not self.side:
            is_seed &= self.gates[1].distances(own) < self.gates[-1].position
        return is_seed

    def passing(self, corridor: Corridor, lines: Streamlines, to_template: Mapping) -> Streamlines:
        """The stretches that run through the gates in turn, inside the tract."""
        in_template = to_template(lines.points)
        is_held = corridor.holds(in_template)
        stretches = Streamlines(in_template, lines.counts).stretches(is_held)
        points = self._mirrored(stretches.points)
        passes = [stretches.any(gate.distances(points) < _AT_GATE) for gate in self.gates]
        lines = lines.stretches(is_held).where(np.logical_and.reduce(passes))
        knots = self._knots(lines, to_template)
        lines = lines.flipped(knots[:, 0] > knots[:, -1])
        return lines.where(np.diff(self._knots(lines, to_template), axis=1).min(axis=1) > 0)

    def bundle(self, passing: Streamlines, to_template: Mapping) -> Bundle:
        lines = passing.where(~strays(passing, self._knots(passing, to_template)))
        return Bundle(self.name, self.title, lines, self.course, self._knots(lines, to_template))

    def _knots(self, lines: Streamlines, to_template: Mapping) -> Array:
        points = self._mirrored(to_template(lines.points))
        return np.column_stack([lines.lowest(gate.distances(points)) for gate in self.gates])

    def _mirrored(self, points: Array) -> Array:
        return points * np.array([-1, 1, 1], np.float32) if self.side < 0 else points


def _callosal(name: str, title: str, limits: tuple[float, float] = _ANYWHERE) -> TractBundle:
    gates = Gate(X, -14), Gate(X, 0, Y, limits), Gate(X, 14)
    return TractBundle(name, title, "Corpus_Callosum", "left to right", gates)


_PEDUNCLE, _RISES, _FORWARDS = Gate(Z, -14), "peduncle to cortex", "back to front"
# The three tracts to the pons overlap, so the cortex that a streamline heads for tells them apart.
_PAIRED = (
    TractBundle(
        "CST",
        "corticospinal tract",
        "Cortico_Spinal_Tract",
        _RISES,
        (_PEDUNCLE, Gate(Z, 48, Y, (-33, -9))),
    ),
    TractBundle(
        "FPT",
        "frontopontine tract",
        "Frontopontine_Tract",
        _RISES,
        (_PEDUNCLE, Gate(Z, 42, Y, (-4, 70))),
    ),
    TractBundle(
        "PPT",
        "parietopontine tract",
        "Parietopontine_Tract",
        _RISES,
        (_PEDUNCLE, Gate(Z, 46, Y, (-90, -35))),
    ),
    TractBundle(
        "OR",
        "optic radiation",
        "Optic_Radiation",
        "thalamus to cortex",
        (Gate(Y, -34), Gate(Y, -76)),
    ),
    TractBundle(
        "AF",
        "arcuate fasciculus",
        "Arcuate_Fasciculus",
        "temporal to frontal",
        (Gate(Z, 4, Y, (-70, -30)), Gate(Y, -5, Z, (15, 50))),
    ),
    TractBundle(
        "SLF",
        "superior longitudinal fasciculus",
        "Superior_Longitudinal_Fasciculus",
        _FORWARDS,
        (Gate(Y, -40), Gate(Y, -5)),
    ),
    TractBundle(
        "IFOF",
        "inferior fronto-occipital fasciculus",
        "Inferior_Fronto_Occipital_Fasciculus",
        _FORWARDS,
        (Gate(Y, -65), Gate(Y, 22)),
    ),
    TractBundle(
        "ILF",
        "inferior longitudinal fasciculus",
        "Inferior_Longitudinal_Fasciculus",
        _FORWARDS,
        (Gate(Y, -65), Gate(Y, -12)),
    ),
    TractBundle(
        "MLF",
        "middle longitudinal fasciculus",
        "Middle_Longitudinal_Fasciculus",
        "temporal to parietal",
        (Gate(Y, -25), Gate(Z, 35)),
    ),
    TractBundle(
        "UF",
        "uncinate fasciculus",
        "Uncinate_Fasciculus",
        "temporal to frontal",
        (Gate(Z, -22, X, (29, 60)), Gate(Y, 22, X, (0, 32))),
    ),
    TractBundle(
        "CG",
        "cingulum",
        "Cingulum",
        _FORWARDS,
        (Gate(Y, -32, Z, (22, 60)), Gate(Y, 14, Z, (18, 60))),
    ),
    TractBundle(
        "FAT",
        "frontal aslant tract",
        "Frontal_Aslant_Tract",
        "lateral to medial",
        (Gate(X, 36), Gate(Z, 48)),
    ),
)
TRACT_BUNDLES = (
    _callosal("CC", "Corpus callosum"),
    _callosal("Fminor", "Forceps minor", (18, 60)),
    _callosal("Fmajor", "Forceps major", (-70, -30)),
    *(
        replace(
            own,
            name=own.name + word[0],
            title=f"{word} {own.title}",
            tract=f"{own.tract}_{word[0]}",
            side=side,
        )
        for own in _PAIRED
        for side, word in ((-1, "Left"), (1, "Right"))
    ),
)


class TractSelection:
    """In one scan. `field` has each voxel's place in the template, and `whole` its streamlines."""

    def __init__(
        self,
        tracker: Tracker,
        field: Array,
        affine: Array,
        whole: Streamlines,
        settings: dict[str, Any],
    ) -> None:
        self._tracker, self._whole, self._settings = tracker, whole, settings
        self._places, self._to_voxels = field[tracker.region], np.linalg.inv(affine)
        self._field = np.ascontiguousarray(field, np.float32)

    def find(self, sought: TractBundle, corridor: Corridor, count: int) -> Bundle:
        """Seeding goes on in rounds, because some tracts pass one seed in a hundred.

        The whole tractogram is searched only if `count` is 0. Its rules for the ends favour some
        parts of a bundle, and not the same ones in every head.
        """
        if not count:
            passing = sought.passing(corridor, self._whole, self._to_template)
            return sought.bundle(passing, self._to_template)
        region = self._tracker.region
        seeds, within = np.zeros((2, *region.shape), bool)
        seeds[region], within[region] = (
            sought.seeds(corridor, self._places),
            corridor.holds(self._places),
        )
        within = ndimage.binary_dilation(within)
        found: list[Streamlines] = []
        for turn in range(_ROUNDS):
            if sum(map(len, found)) >= _ENOUGH * count:
                break
            settings = self._settings | {"seed": self._settings["seed"] + 1 + turn}
            lines = self._tracker.track(
                -(-count // _ROUNDS_IN_COUNT), seeds=seeds, within=within, **settings
            )
            found.append(sought.passing(corridor, lines, self._to_template))
        return sought.bundle(Streamlines.joined(found), self._to_template)

    def _to_template(self, points: Array) -> Array:
        voxels = apply_matrix(self._to_voxels, points)
        return vectors_at(self._field, voxels).astype(np.float32)
