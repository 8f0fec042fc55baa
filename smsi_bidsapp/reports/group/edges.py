"""The tests of connectomes in the group report."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.qc.findings import some
from smsi_bidsapp.qc.group.contrasts import VOXELWISE_ALPHA as ALPHA
from smsi_bidsapp.reports.charts import as_figure, literal, new_chart
from smsi_bidsapp.reports.group.labels import interval, labels_of, shortened
from smsi_bidsapp.reports.group.results_table import FDR_LEVEL, LISTED
from smsi_bidsapp.reports.sections import Figure, Section, Table

if TYPE_CHECKING:
    from smsi_bidsapp.statistics.network import NetworkTests

# The figure shows this many tests, two in a row, so that single edges can be seen.
_PANELS = 4
# The names of more regions than this would overlap on a panel's axis.
_MOST_NAMES = 40
# The text names this many findings. The tables have all.
_MOST_TOLD = 5


class Component(NamedTuple):
    """A row of edge_components.tsv. `regions` begin with those that have most of its edges."""

    component: int
    sign: str
    n_edges: int
    n_regions: int
    pfwe: float
    peak_t: float
    regions: str


class NetworkResult(NamedTuple):
    """One contrast's permutation test in one matrix. `ends` (2, edges) index the regions' names."""

    measure: Measure
    contrast: str
    names: tuple[str, ...]
    ends: Array
    tests: "NetworkTests"
    subjects: int
    resampling: str

    @property
    def title(self) -> str:
        return _title(matrix_label(self.measure), self.contrast)

    def regions(self, component: int) -> list[str]:
        """The names of a component's regions, first those that have most of its edges."""
        ends = self.ends[:, self.tests.components == component]
        return [self.names[region] for region, _ in Counter(ends.ravel().tolist()).most_common()]

    def components(self) -> Iterator[Component]:
        for number, p in enumerate(self.tests.p.tolist(), start=1):
            t, regions = self.tests.t[self.tests.components == number], self.regions(number)
            peak = float(t[np.abs(t).argmax()])
            sign = "positive" if peak > 0 else "negative"
            yield Component(number, sign, len(t), len(regions), p, peak, "; ".join(regions))


def matrix_label(measure: Measure) -> str:
    """Such as 'DTI FA (CerebrA)', with the acquisition if there are several."""
    return _row_label({"atlas": measure.atlas} | labels_of(measure))


def contrast_of(row: Mapping[str, Any]) -> str:
    """The title of the contrast, or the name of the joint test, that a row of a table tests."""
    return str(row.get("term") or row.get("predictor") or f"{row['group_b']} − {row['group_a']}")


class EdgeReport:
    """Collects the tests of each analysis, and makes the section."""

    def __init__(self, threshold: float, permutations: int) -> None:
        self._threshold, self._permutations = threshold, permutations
        self._results: list[NetworkResult] = []
        self._tests: list[list[Any]] = []
        self._discoveries: list[Mapping[str, Any]] = []
        self._tested = 0

    def add(self, rows: Sequence[Mapping[str, Any]], results: Sequence[NetworkResult]) -> None:
        """`rows` are those of one analysis's table of edges."""
        self._results += results
        with_q = [row for row in rows if np.isfinite(row["q"])]
        discoveries = [row for row in with_q if row["q"] < FDR_LEVEL]
        self._tested += len(with_q)
        self._discoveries += discoveries
        tested, found = (Counter(map(_row_title, part)) for part in (with_q, discoveries))
        by_title = {result.title: result for result in results}
        for title in dict.fromkeys([*tested, *by_title]):
            cells: list[Any] = [None] * 4
            if result := by_title.get(title):
                p = result.tests.p
                smallest = p.min() if len(p) else None
                cells = [int(np.sum(p <= ALPHA)), smallest, result.subjects, result.resampling]
            self._tests.append([title, tested[title], found[title], *cells])

    def section(self) -> Section:
        findings = [(r, c) for r in self._results for c in r.components() if c.pfwe <= ALPHA]
        findings.sort(key=lambda pair: (pair[1].pfwe, -pair[1].n_edges))
        columns = ["Test", "Edges", f"At q < {FDR_LEVEL}", f"Components at p ≤ {ALPHA}"]
        tables = [
            Table.of("Tests", [*columns, "Smallest p", "Subjects", "Resampling"], self._tests)
        ]
        if findings:
            rows = [
                [r.title, c.component, c.sign, c.n_edges, c.pfwe, some(r.regions(c.component))]
                for r, c in findings[:LISTED]
            ]
            columns = ["Test", "Component", "Sign", "Edges", "Corrected p", "Regions"]
            tables.append(Table.of(f"Components with p ≤ {ALPHA}", columns, rows))
        if self._discoveries:
            tables.append(self._edge_table())
        summary = (
            f"{len(self._discoveries):,} of {self._tested:,} tests of edges at q < {FDR_LEVEL}; "
            f"components at p ≤ {ALPHA}: {len(findings)}"
        )
        method = (
            "The connectomes' edges that more than half of the subjects had were tested in the "
            "same models, without a transform. Their p-values were calibrated against "
            f"{self._permutations:,} permutations or sign flips of the residuals [@winkler2014], "
            "pooled over each matrix's edges, before the false discovery rate was controlled. The "
            "network-based statistic [@zalesky2010] used the same resampling, a threshold of |t| > "
            f"{self._threshold:g} and the number of edges as a component's size."
        )
        return Section(
            "Connectomes",
            text=self._text(findings),
            tables=tables,
            figures=self._figures(),
            summary={"Connectomes": summary},
            methods=[method],
        )

    def _text(self, findings: Sequence[tuple[NetworkResult, Component]]) -> list[str]:
        told = [
            f"The estimate of {result.title} is {component.sign} in a network of "
            f"{component.n_edges:,} edges between {component.n_regions} regions "
            f"(p = {component.pfwe:.2g})."
            for result, component in findings[:_MOST_TOLD]
        ]
        if len(findings) > len(told):
            told.append(f"There are {len(findings) - len(told):,} more such networks.")
        return [
            "Each edge that more than half of the subjects have was tested in the same models as "
            "the regions. An absent edge has a count and a weight of 0. It has no mean of a map, "
            f"so that scan is left out of that test. {len(self._discoveries):,} of "
            f"{self._tested:,} tests have q < {FDR_LEVEL}.",
            f"The network-based statistic joins the edges with |t| > {self._threshold:g} that have "
            "the same sign and share a region into components. A component's p is corrected within "
            "its own test, and holds for the network as a whole, not for any single edge.",
            " ".join(told) or f"No component has p ≤ {ALPHA}.",
        ]

    def _edge_table(self) -> Table:
        rows = []
        for row in sorted(self._discoveries, key=lambda row: (row["q"], row["p"]))[:LISTED]:
            value = next(row[key] for key in ("difference", "slope", "estimate") if key in row)
            estimate = (
                interval(value, row["ci_low"], row["ci_high"]) if np.isfinite(value) else None
            )
            rows.append([_row_title(row), row["region_a"], row["region_b"], estimate, row["q"]])
        part = f" (the first {len(rows)})" if len(self._discoveries) > len(rows) else ""
        columns = ["Test", "Region", "Other region", "Estimate (95% CI)", "q"]
        return Table.of(f"Edges with q < {FDR_LEVEL}{part}", columns, rows)

    def _figures(self) -> list[Figure]:
        shown = sorted(self._results, key=lambda result: result.tests.p.min(initial=1))[:_PANELS]
        if not shown:
            return []
        canvas, axes = new_chart(len(shown), columns=2, width=5.2, height=4.8)
        for axis, result in zip(axes, shown, strict=True):
            canvas.colorbar(_draw(axis, result, self._threshold), ax=axis, label="t", shrink=0.7)
        caption = (
            "The t of each edge in the permutation test; grey edges were not tested. Above the "
            f"diagonal are all edges. Below it are only those of components with p ≤ {ALPHA}."
        )
        if len(shown) < len(self._results):
            caption += f" These are the {len(shown)} tests with the smallest p."
        return [as_figure(canvas, "Edges", caption)]


def _draw(axis: Any, result: NetworkResult, threshold: float) -> Any:
    """Draw the matrix of t, and return Matplotlib's image."""
    tests, (first, second), count = result.tests, result.ends, len(result.names)
    is_found = np.r_[False, tests.p <= ALPHA][tests.components]
    matrix = np.full((count, count), np.nan)
    matrix[first, second] = np.where(tests.t == 0, np.nan, tests.t)
    matrix[second, first] = np.where(is_found, tests.t, 0 * matrix[first, second])
    axis.set_facecolor("0.8")
    axis.set_title(literal(result.title), size=9)
    if count <= _MOST_NAMES:
        names = [literal(shortened(name, 18)) for name in result.names]
        axis.set_xticks(range(1, count + 1), names, rotation=90, size=6)
        axis.set_yticks(range(1, count + 1), names, size=6)
    else:
        axis.set_xlabel("region, in the matrix's order", size=8)
    extent, limit = (0.5, count + 0.5, count + 0.5, 0.5), 2 * threshold
    return axis.imshow(
        matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent, interpolation="nearest"
    )


def _row_label(row: Mapping[str, Any]) -> str:
    acquisition = f", {row['acquisition']}" if row["acquisition"] else ""
    return f"{row['label']} ({row['atlas']}{acquisition})"


def _row_title(row: Mapping[str, Any]) -> str:
    return _title(_row_label(row), contrast_of(row))


def _title(matrix: str, contrast: str) -> str:
    return f"{contrast} in {matrix}"
