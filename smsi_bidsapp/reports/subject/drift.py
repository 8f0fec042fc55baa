"""The report section on the signal's level over time."""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.levels import equal_b_volumes
from smsi_bidsapp.qc.volumes import DriftRecord
from smsi_bidsapp.reports.charts import as_figure, new_chart
from smsi_bidsapp.reports.sections import Figure, Section


def drift_section(
    record: DriftRecord, levels: Array, curve: Array, acquisition: Acquisition
) -> Section:
    """`levels` and `curve` (volumes,) are logarithms of the measured and of the fitted level."""
    result = "steady"
    if record.corrected:
        result = f"changed by {record.corrected:.0%} over the scan, which was corrected"
    elif record.unexplained:
        result = "seems to change, and was not corrected"
    if (last_b0 := int(np.flatnonzero(acquisition.is_b0)[-1])) < 0.75 * (len(acquisition) - 1):
        result = result.replace("steady", "no change seen")
        result += f"; no b0 follows volume {last_b0}, so a later change cannot be measured"
    section = Section("Signal level", summary={"Signal level": result})
    if record.corrected or record.unexplained:
        section.figures.append(_chart(levels, curve, acquisition))
    return section


def _chart(levels: Array, curve: Array, acquisition: Acquisition) -> Figure:
    canvas, (axis,) = new_chart(width=6.5, height=2.6)
    percent = np.zeros(len(levels))
    for volumes in equal_b_volumes(acquisition):
        percent[volumes] = 100 * np.exp(levels[volumes] + np.mean((curve - levels)[volumes]))
    weighted, b0 = np.flatnonzero(~acquisition.is_b0), np.flatnonzero(acquisition.is_b0)
    axis.plot(weighted, percent[weighted], ".", color="0.7", label="weighted")
    axis.plot(b0, percent[b0], "o", markersize=4, label="b0")
    axis.plot(100 * np.exp(curve), label="divided out")
    axis.set(xlabel="volume", ylabel="level (%)")
    axis.legend(frameon=False, fontsize=8)
    caption = (
        "Before correction, in the most isotropic tissue. Each b-value is centred on the line."
    )
    return as_figure(canvas, "Level of each volume", caption)
