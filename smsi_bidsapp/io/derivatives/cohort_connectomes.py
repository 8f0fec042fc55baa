"""The participant level's connectomes, gathered for the group level."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Measure, Member
from smsi_bidsapp.io.derivatives.connectomes import read_matrix
from smsi_bidsapp.io.formats.names import split_name
from smsi_bidsapp.io.formats.tables import MISSING
from smsi_bidsapp.io.formats.text import read_json

# Takes the model's place in the name of a matrix that is no map's mean: connectome.weight.
CONNECTOME = "connectome"
# In these matrices an absent edge is 0. In the others it is n/a.
_AMOUNTS = ("count", "weight")


class MatrixFiles(NamedTuple):
    """One matrix of one atlas. `paths` has the file for the index of each scan that has it.

    `statistic` is the value of the files' stat entity. `measure` names the map, and no region.
    """

    statistic: str
    measure: Measure
    paths: dict[int, Path]


class MatrixStack(NamedTuple):
    """One matrix of all scans, without its diagonal.

    `values` is float32 (scans, edges). `ends` (2, edges) has each edge's indices into `names`.
    `has_matrix` (scans,) flags the scans with a usable file; the others' values are NaN.
    """

    statistic: str
    measure: Measure
    names: tuple[str, ...]
    ends: Array
    values: Array
    has_matrix: Array

    @property
    def is_present(self) -> Array:
        """Flags (scans, edges) of the edges that have a streamline."""
        return self.values > 0 if self.statistic in _AMOUNTS else np.isfinite(self.values)


class CohortConnectomes:
    """Finds the scans' current matrices, and reads those that are asked for.

    `left_out` has, for each file that was read and cannot be used, the rest of a sentence that says
    why. Reading also adds the options of the tracking to each member's `processing`.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self._members = members
        self.left_out: dict[str, str] = {}
        self._tracking: dict[tuple[int, str], set[str]] = defaultdict(set)
        paths: dict[tuple[str, str], dict[int, Path]] = defaultdict(dict)
        for scan, member in enumerate(members):
            for path in sorted(member.folder.glob(f"{member.source}_atlas-*_stat-*_relmat.tsv")):
                if path.name not in member.superseded:
                    entities = split_name(path)[0]
                    paths[entities["atlas"], entities["stat"]][scan] = path
        self.files = [
            MatrixFiles(statistic, _measure_of(atlas, statistic, found), found)
            for (atlas, statistic), found in paths.items()
        ]

    def read(self, files: MatrixFiles) -> MatrixStack | None:
        """Stack the files that have the commonest regions, in any order. None if none is sound."""
        regions, triangles = dict[int, frozenset[str]](), dict[int, Array]()
        orders: dict[frozenset[str], tuple[str, ...]] = {}
        for scan, path in files.paths.items():
            try:
                matrix = read_matrix(path)
            except SmsiError as error:
                self.left_out[path.name] = f"is damaged: {error}"
                continue
            regions[scan] = frozenset(matrix.names)
            places = {name: place for place, name in enumerate(matrix.names)}
            order = np.array([places[n] for n in orders.setdefault(regions[scan], matrix.names)])
            first, second = np.triu_indices(len(order), 1)
            triangles[scan] = matrix.values[order[first], order[second]].astype(np.float32)
            self._note_tracking(scan, files.measure.atlas, matrix.sidecar.get("Tracking"))
        if not regions:
            return None
        usual = Counter(regions.values()).most_common(1)[0][0]
        ends = np.array(np.triu_indices(len(usual), 1))
        values = np.full((len(self._members), ends.shape[1]), np.nan, np.float32)
        has_matrix = np.zeros(len(values), bool)
        for scan, names in regions.items():
            if names == usual:
                values[scan], has_matrix[scan] = triangles.pop(scan), True
            else:
                self.left_out[files.paths[scan].name] = (
                    f"has other regions than the matrices that are tested: {len(names - usual)} "
                    f"added and {len(usual - names)} missing, such as {min(names ^ usual)}"
                )
        return MatrixStack(files.statistic, files.measure, orders[usual], ends, values, has_matrix)

    def _note_tracking(self, scan: int, atlas: str, options: object) -> None:
        """A scan's matrices can come from several runs, so it can have several sets of options."""
        if options is not None:
            member, texts = self._members[scan], self._tracking[scan, atlas]
            texts.add(json.dumps(options, sort_keys=True, ensure_ascii=False))
            name = f"the tracking of the {atlas} connectome"
            member.processing = {**member.processing, name: " and ".join(sorted(texts))}


def _measure_of(atlas: str, statistic: str, paths: Mapping[int, Path]) -> Measure:
    """The first sidecar that can be read tells the map and its unit."""
    for path in paths.values():
        with suppress(SmsiError):
            about = read_json(path.with_suffix(".json"))
            model, param = str(about.get("Model", CONNECTOME)), str(about.get("Param", statistic))
            return Measure(atlas, model, param, "", "", str(about.get("Units", MISSING)))
    return Measure(atlas, CONNECTOME, statistic, "", "", MISSING)
