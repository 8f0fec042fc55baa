"""The report section on a scan's connectomes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smsi_bidsapp.analysis.regions import SIDE_PATTERNS
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.qc.connectomes import ConnectomeRecord
from smsi_bidsapp.reports.charts import as_figure, literal, new_chart
from smsi_bidsapp.reports.sections import Figure, Section, Table
from smsi_bidsapp.reports.subject.tracts_section import tracking_methods

# More names than this would overlap on the matrix's axis.
_MOST_NAMED = 110
# The colours span this ratio of weights. A weaker edge rests on a few streamlines.
_SHOWN_RATIO = 1e4
_CAVEAT = (
    "A count of streamlines depends on their length and on the tracking, and is no count of axons. "
    "The weight is the cross-section of the fibres that the streamlines stand for, so use that to "
    "compare subjects. Tracking also invents connections, and the weights do not remove them."
)


def connectomes_section(
    records: Sequence[ConnectomeRecord],
    weights: Mapping[str, tuple[list[str], Array]],
    tracking: Mapping[str, Any],
    radius: float,
    misfits: tuple[float, float],
) -> Section:
    """`weights` has each atlas's names of regions and its matrix. `radius` is in mm."""
    rows = [
        [r.atlas, r.regions, r.streamlines, f"{r.assigned_share:.0%}", f"{r.density:.0%}",
         ", ".join((*r.unconnected, *r.absent)) or "None"]
        for r in records
    ]  # fmt: skip
    columns = ["Atlas", "Regions", "Streamlines", "Assigned", "Pairs joined", "Regions with none"]
    section = Section(
        "Connectomes",
        text=[_CAVEAT],
        tables=[Table.of("Connectomes", columns, rows)],
        figures=[_matrix_figure(atlas, *shown) for atlas, shown in weights.items()],
        summary={
            f"Connectome ({r.atlas})": f"{r.assigned_share:.0%} of the streamlines assigned"
            for r in records
        },
        methods=[
            tracking_methods(tracking, records[0].streamlines),
            f"Each end was assigned to the nearest region of {' and of '.join(weights)} within "
            f"{radius:g} mm. The streamlines were weighted to match the density of the fibres, "
            "following SIFT2 [@smith2015]. An edge's value of a map is the mean over its "
            "streamlines of their means along their length.",
        ],
    )
    if np.isfinite(misfits).all():
        section.text.append(
            "The density of the streamlines differs from that of the fibres by "
            "{:.0%} (root mean square) without the weights, and by {:.0%} with them.".format(
                *np.sqrt(misfits)
            )
        )
    return section


def _matrix_figure(atlas: str, names: list[str], matrix: Array) -> Figure:
    from matplotlib.colors import LogNorm

    sides = [
        0 if SIDE_PATTERNS["left"].search(n) else 2 if SIDE_PATTERNS["right"].search(n) else 1
        for n in names
    ]
    order, top = np.argsort(sides, kind="stable"), float(np.nanmax(matrix, initial=0)) or 1
    canvas, (axis,) = new_chart(width=9.5, height=8.5 if len(names) > 20 else 5)
    picture = axis.imshow(
        np.where(matrix > 0, matrix, np.nan)[np.ix_(order, order)],
        norm=LogNorm(top / _SHOWN_RATIO, top),
        interpolation="nearest",
    )
    labels = [literal(names[i]) for i in order] if len(names) <= _MOST_NAMED else []
    axis.set_yticks(range(len(labels)), labels, fontsize=min(9, 500 / len(names)))
    axis.set_xticks([])
    canvas.colorbar(picture, ax=axis, shrink=0.6, label="Weight (mm²)")
    caption = (
        "The columns are in the order of the rows, with the left hemisphere first. White pairs "
        "have no streamline."
    )
    return as_figure(canvas, f"Connections of {atlas}", caption)
