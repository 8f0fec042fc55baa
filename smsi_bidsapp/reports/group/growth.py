"""Growth curves in the group report."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Cohort
from smsi_bidsapp.reports.charts import COLOURS, as_figure, literal, new_chart
from smsi_bidsapp.reports.group.labels import (
    interval,
    measure_label,
    panel_title,
)
from smsi_bidsapp.reports.group.panels import MOST_DOTS, PANELS
from smsi_bidsapp.reports.sections import Figure, Section, Table, shown
from smsi_bidsapp.statistics.growth import Growth

# The level of the false discovery rate at which the summary counts a difference.
_ALPHA = 0.05


class Curves(NamedTuple):
    """The `ages` (visits,) and `values` (visits, measures) of a group, and the measures' fits."""

    ages: Array
    values: Array
    fits: list[Growth]


class Differences(NamedTuple):
    """The tests of the groups' curves. `p` and `q` are (pairs, measures), and `titles` name pairs.

    `adjusted` names the columns that the tests adjust for.
    """

    titles: list[str]
    p: Array
    q: Array
    adjusted: list[str]


def growth_section(
    cohort: Cohort, ages: Array, values: Array, fits: list[Growth], column: str, family: Array
) -> Section:
    """`ages` is (visits,), in the unit of `column`. `values` is (visits, measures).

    The best fits among the measures that `family` (measures,) flags are drawn.
    """
    determined = [index for index, fit in enumerate(fits) if fit.status == "ok"]
    sentence = f"A·exp(−t/τ) + B was fitted against {column}, with sessions clustered by subject"
    section = Section(
        "Growth",
        text=[f"{sentence}. τ is in the units of {column}."],
        methods=[f"{sentence} [@liao2024]."],
        summary={
            "Growth curves": f"{len(determined):,} of {len(fits):,} are determined by the data"
        },
        tables=[
            Table.of(
                "Outcomes", ["Status", "Measures"], Counter(f.status for f in fits).most_common()
            )
        ],
    )
    drawn = sorted(np.flatnonzero(family), key=lambda i: -np.nan_to_num(fits[i].r_squared))[:PANELS]
    canvas, axes = new_chart(len(drawn), columns=3, height=3)
    for axis, index in zip(axes, drawn, strict=True):
        fit, step = fits[index], 1 + len(ages) // MOST_DOTS
        axis.plot(ages[::step], values[::step, index], ".", alpha=0.6)
        label = (
            f"τ = {interval(fit.tau, fit.tau_ci_low, fit.tau_ci_high)}"
            if fit.status == "ok"
            else "undetermined"
        )
        if fit.status == "ok":
            times = np.linspace(ages.min(), ages.max(), 100)
            axis.plot(times, fit.a * np.exp(-times / fit.tau) + fit.b)
        axis.set_title(f"{panel_title(cohort.measures[index])}\n{label}", size=9)
        axis.set_xlabel(literal(column))
    section.figures.append(as_figure(canvas, "Growth curves", "The best fits; growth.tsv has all."))
    return section


def add_groups(
    section: Section,
    cohort: Cohort,
    groups: Mapping[str, Curves],
    differences: Differences,
    column: str,
) -> None:
    """Add the groups' curves over `column`, and the strongest of their differences."""
    titles, p, q, adjusted = differences
    adjusting = f", adjusted for {', '.join(adjusted)}" if adjusted else ""
    sentence = (
        "The groups' whole curves were compared by a cluster-robust F test of their level and two "
        f"components of their shape{adjusting}"
    )
    section.text.append(
        f"{sentence}. The test does not need τ, and a constant offset counts as a difference. "
        "growth_groups.tsv has each group's curve, and growth_compare.tsv the tests."
    )
    section.methods.append(f"{sentence}.")
    section.summary["Curves that differ"] = (
        f"{np.sum(q < _ALPHA):,} of {np.isfinite(q).sum():,} tests have q < {_ALPHA}"
    )
    # The tests of the family come first, and those without a p last.
    order = np.lexsort((p.ravel(), np.isnan(q).ravel()))
    pairs, measures = np.unravel_index(order, p.shape)
    rows = [
        [measure_label(cohort.measures[index]), titles[pair], p[pair, index], q[pair, index]]
        for pair, index in zip(pairs[:PANELS], measures[:PANELS], strict=True)
    ]
    section.tables.append(Table.of("Largest differences", ["Measure", "Groups", "p", "q"], rows))
    smallest_q = np.fmin.reduce(q)
    drawn = {index: smallest_q[index] for index in list(dict.fromkeys(measures))[:PANELS]}
    section.figures.insert(0, _groups_figure(cohort, groups, drawn, column))


def _groups_figure(
    cohort: Cohort, groups: Mapping[str, Curves], drawn: Mapping[int, float], column: str
) -> Figure:
    """`drawn` has the smallest q of each measure to draw, by the measure's index."""
    canvas, axes = new_chart(len(drawn), columns=3, height=3)
    for axis, (index, q) in zip(axes, drawn.items(), strict=True):
        dots = []
        for place, (ages, values, fits) in enumerate(groups.values()):
            colour, fit = COLOURS[place % len(COLOURS)], fits[index]
            step = 1 + len(ages) * len(groups) // MOST_DOTS
            dots += axis.plot(ages[::step], values[::step, index], ".", alpha=0.4, color=colour)
            if fit.status == "ok":
                times = np.linspace(ages.min(), ages.max(), 100)
                axis.plot(times, fit.a * np.exp(-times / fit.tau) + fit.b, color=colour)
        if axis is axes[0]:
            axis.legend(dots, [literal(level) for level in groups], fontsize=8, frameon=False)
        axis.set_title(f"{panel_title(cohort.measures[index])}\nq = {shown(q)}", size=9)
        axis.set_xlabel(literal(column))
    caption = "The measures that differ most. A group whose curve is undetermined has only points."
    return as_figure(canvas, "Growth curves by group", caption)
