"""The estimators side by side, on the parameters that they share."""

from dataclasses import replace

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.shared.standard_model import STANDARD_PARAMETERS
from smsi_bidsapp.reports.charts import COLOURS, as_figure, new_chart
from smsi_bidsapp.reports.sections import Section, Table, shown
from smsi_bidsapp.reports.slices import Slices


def comparison_section(maps: dict[str, dict[str, Array]], white: Array, slices: Slices) -> Section:
    """`maps` holds, by estimator's title, its image of each Standard Model parameter."""
    shared = [p for p in STANDARD_PARAMETERS if sum(p.name in own for own in maps.values()) > 1]
    canvas, axes = new_chart(len(shared) + 1, columns=3, height=2.3)
    rows, figures = {title: [title] for title in maps}, []
    for axis, parameter in zip(axes, shared, strict=False):
        images = {
            title: own[parameter.name] for title, own in maps.items() if parameter.name in own
        }
        figure = slices.side_by_side(list(images.values()), parameter)
        caption = (
            f"From left to right: {', '.join(images)}. Grey: no estimate, or almost no tissue."
        )
        figures.append(replace(figure, caption=caption))
        for index, title in enumerate(maps):
            values = images[title][white] if title in images else np.empty(0)
            values = values[np.isfinite(values)]
            rows[title].append(_median_and_range(values))
            if len(values):
                counts, edges = np.histogram(values, 40, (0, 1.2 * parameter.display[1]))
                axis.stairs(counts / white.sum(), edges, color=COLOURS[index % 8], linewidth=1.5)
        axis.set(xlabel=parameter.label, yticks=[])
    for title in maps:
        axes[-1].plot([], label=title)
    axes[-1].legend(loc="center", frameon=False)
    axes[-1].set_axis_off()
    columns = ["Estimator", *(parameter.label for parameter in shared)]
    return Section(
        "Estimators compared",
        text=[
            "They fit one tissue model under different constraints, and differ because of those."
        ],
        tables=[Table("White matter: median (quartiles)", columns, list(rows.values()))],
        figures=[as_figure(canvas, "White matter", "Diffusivities are in µm²/ms."), *figures],
    )


def _median_and_range(values: Array) -> str:
    if not len(values):
        return shown(None)
    low, median, high = np.percentile(values, [25, 50, 75])
    return f"{median:.2f} ({low:.2f}–{high:.2f})"
