"""Connectomes, tested edge by edge and by the network-based statistic."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.contrast_analysis import ContrastAnalysis
from smsi_bidsapp.group.design import Contrast
from smsi_bidsapp.group.edge_tests import EdgeSet, common_edges
from smsi_bidsapp.group.family import described_measures, family_of
from smsi_bidsapp.group.questions import MEASURES, PERMUTATIONS, Questions, permutations_of
from smsi_bidsapp.group.study import LeftOut
from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.io.derivatives.cohort_connectomes import CohortConnectomes, MatrixFiles
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.qc.group.contrasts import PermutationRecord
from smsi_bidsapp.qc.group.edges import EdgeInputs, EdgeSkewRecord, EdgeTestRecord
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.reports.group.edges import Component, EdgeReport, NetworkResult, contrast_of
from smsi_bidsapp.reports.group.labels import labels_of

# The normal quantile of a one-sided p of 0.001, which is the usual threshold for forming clusters.
# A lower one favours wide and weak effects, and a higher one focal and strong effects.
_DEFAULT_THRESHOLD = 3.1
NBS_THRESHOLD = Flag(
    "nbs-threshold",
    "for connectomes: an edge joins a component of the network-based statistic if its |t| is above "
    f"this (default: {_DEFAULT_THRESHOLD})",
    "T",
)
_COMPONENT_COLUMNS = (
    "atlas", "matrix", "test", "contrast", *Component._fields, "threshold", "label", "acquisition"
)  # fmt: skip

# The result of each contrast, by its title, in each set of edges. It is None if there is no test.
_Networks = dict[str, list[NetworkResult | None]]


class Edges(Analysis):
    """It tests the same contrasts as the regions get, and does nothing without connectomes."""

    name = "edges"
    options = (PERMUTATIONS, NBS_THRESHOLD)

    @classmethod
    def check_flags(cls, questions: Questions) -> None:
        permutations_of(questions)
        _threshold(questions)

    @cached_property
    def _connectomes(self) -> CohortConnectomes:
        has_contrasts = bool(ContrastAnalysis.in_plan(self.plan))
        return CohortConnectomes(self.study.cohort.members if has_contrasts else [])

    def further_measures(self) -> Sequence[Measure]:
        return [files.measure for files in self._connectomes.files]

    def check(self) -> None:
        chosen = _chosen(self._connectomes.files, self.questions[MEASURES])
        others = [analysis for analysis in self.plan.analyses if analysis is not self]
        for flag in self.options:
            is_taken = chosen or any(flag in analysis.options for analysis in others)
            if self.questions[flag] is not None and not is_taken:
                raise UsageError(
                    f"--{flag.name} needs {'--voxelwise, or ' * (flag is PERMUTATIONS)}"
                    "connectomes that --compare, --regress or --formula tests. This run tests none."
                )
        members = self.study.cohort.members
        subjects, is_used = [member.subject for member in members], np.zeros(len(members), bool)
        for analysis in ContrastAnalysis.in_plan(self.plan):
            for contrast in analysis.contrasts:
                is_used[contrast.scans] = True
        # Reading records the tracking's options, which `Processing` compares after this check.
        self._all_sets = [
            edges
            for stack in filter(None, map(self._connectomes.read, chosen))
            for edges in common_edges(stack, subjects, self.study.acquisitions, is_used)
        ]
        self._sets = [edges for edges in self._all_sets if edges.ends.size]

    def left_out(self) -> list[LeftOut]:
        return [LeftOut(name, why) for name, why in self._connectomes.left_out.items()]

    def describe(self) -> list[str]:
        if self._connectomes.files and not self._all_sets:
            return ["Connectomes: none is tested, since no usable matrix is among the --measures"]
        return [f"Connectome: {s.label}, {s.ends.shape[1]:,} edges" for s in self._all_sets]

    def cautions(self) -> Sequence[Record]:
        members = self.study.cohort.members
        lacking = {scan for edges in self._all_sets for scan in np.flatnonzero(edges.lacking)}
        inputs = EdgeInputs(
            without_matrix=tuple(members[scan].source for scan in sorted(lacking)),
            without_edges=tuple(edges.label for edges in self._all_sets if not edges.ends.size),
        )
        return [inputs]

    def run(self, folder: Path) -> Outcome:
        records, sets = list(self.cautions()), self._sets
        if not sets:
            return Outcome({}, records)
        threshold, permutations = _threshold(self.questions), permutations_of(self.questions)
        report, files = EdgeReport(threshold, permutations), dict[str, Path]()
        components: list[dict[str, Any]] = []
        for analysis in ContrastAnalysis.in_plan(self.plan):
            networks = {
                contrast.title: [edges.test(contrast, threshold, self.questions) for edges in sets]
                for contrast in analysis.contrasts
            }
            name, rows = f"edge_{analysis.name}", self._rows(analysis, networks)
            files[name] = write_table(folder / f"{name}.tsv", rows)
            components += self._components(analysis.name, networks)
            records += self._records(networks)
            report.add(rows, [r for results in networks.values() for r in results if r])
        table = folder / "edge_components.tsv"
        files[table.stem] = write_table(table, components, _COMPONENT_COLUMNS)
        return Outcome(files, [*records, PermutationRecord(permutations)], report.section())

    def _rows(self, analysis: ContrastAnalysis, networks: _Networks) -> list[dict[str, Any]]:
        """The rows of one table. The edges of all matrices are one family."""
        values = np.hstack([edges.values for edges in self._sets], dtype=float)
        sizes = [edges.ends.shape[1] for edges in self._sets]
        places = [(index, edge) for index, size in enumerate(sizes) for edge in range(size)]

        def calibrate(contrast: Contrast, p: Array) -> Array:
            parts = zip(networks[contrast.title], np.split(p, np.cumsum(sizes)[:-1]), strict=True)
            return np.concatenate([r.tests.tail.calibrated(x) if r else x for r, x in parts])

        rows, labels = [], [labels_of(edges.measure) for edges in self._sets]
        for measure, cells in analysis.test_values(values, np.ones(len(places), bool), calibrate):
            index, edge = places[measure]
            # A formula's joint test has no components.
            results = networks.get(contrast_of(cells))
            component = _component_cells(results[index] if results else None, edge)
            rows.append(_place(self._sets[index], edge) | cells | component | labels[index])
        return rows

    def _components(self, test: str, networks: _Networks) -> Iterator[dict[str, Any]]:
        for title, results in networks.items():
            about = {"test": test, "contrast": title, "threshold": _threshold(self.questions)}
            for edges, result in zip(self._sets, results, strict=True):
                matrix = {"atlas": edges.measure.atlas, "matrix": edges.statistic}
                for component in result.components() if result else ():
                    yield {**matrix, **about, **component._asdict(), **labels_of(edges.measure)}

    def _records(self, networks: _Networks) -> Iterator[Record]:
        for title, results in networks.items():
            untested = (s.label for s, r in zip(self._sets, results, strict=True) if not r)
            yield EdgeTestRecord(title, tuple(untested))
            yield from (EdgeSkewRecord(r.title, *r.tests.skew) for r in results if r)


def _chosen(files: Sequence[MatrixFiles], asked: Sequence[str]) -> list[MatrixFiles]:
    """The matrices that --measures names. By default they are the weight and the main maps.

    A count says much the same as the weight, but with the biases of tracking.
    """
    measures = [matrix.measure for matrix in files]
    if asked:
        is_chosen = family_of(measures, asked)
    else:
        weighted = {matrix.measure.atlas for matrix in files if matrix.statistic == "weight"}
        amounts = [
            m.statistic == ("weight" if m.measure.atlas in weighted else "count") for m in files
        ]
        # The tissue along an edge is white matter, whatever the atlas's regions are.
        in_white_matter = [measure._replace(atlas="") for measure in measures]
        is_chosen = described_measures(in_white_matter) | np.array(amounts, bool)
    chosen = (matrix for matrix, is_in in zip(files, is_chosen, strict=True) if is_in)
    return sorted(chosen, key=lambda matrix: (matrix.measure.atlas, matrix.statistic != "weight"))


def _threshold(questions: Questions) -> float:
    """The value of --nbs-threshold, checked."""
    if (text := questions[NBS_THRESHOLD]) is None:
        return _DEFAULT_THRESHOLD
    try:
        threshold = float(text)
    except ValueError:
        threshold = math.nan
    # Under 1, a third of all edges would pass by chance. Such a number is probably meant as a p.
    if not 1 <= threshold < math.inf:
        raise UsageError(
            f"--nbs-threshold takes a t of 1 or more, such as 3.1. It was given {text!r:.40}."
        )
    return threshold


def _place(edges: EdgeSet, edge: int) -> dict[str, Any]:
    """The columns that start an edge's row in a table of tests."""
    return {
        "atlas": edges.measure.atlas,
        "matrix": edges.statistic,
        "region_a": edges.names[edges.ends[0, edge]],
        "region_b": edges.names[edges.ends[1, edge]],
        "unit": edges.measure.unit,
    }


def _component_cells(result: NetworkResult | None, edge: int) -> dict[str, Any]:
    if result and (number := int(result.tests.components[edge])):
        return {"component": number, "component_pfwe": float(result.tests.p[number - 1])}
    return {"component": None, "component_pfwe": None}
