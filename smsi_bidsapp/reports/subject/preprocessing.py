"""Report sections on the acquisition, the mask and the noise."""

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.qc.acquisition import AcquisitionRecord
from smsi_bidsapp.reports.charts import as_figure, new_chart
from smsi_bidsapp.reports.sections import Figure, Section, Table
from smsi_bidsapp.reports.slices import Slices


def acquisition_section(record: AcquisitionRecord, grid: Grid) -> Section:
    acquisition, runs = record.acquisition, record.runs
    columns, shells = ["b (s/mm²)", "Spread", "Volumes", "Encoding"], []
    for shell in sorted(acquisition.groups, key=lambda shell: shell.echo_time or 0):
        encoding = "b0" if acquisition.is_b0[shell.volumes[0]] else shell.encoding
        echo_time = [f"{1000 * shell.echo_time:.4g}"] if shell.echo_time else []
        shells.append([round(shell.b), round(shell.spread), shell.count, encoding, *echo_time])
    if len(acquisition.echoes) > 1:
        columns.append("TE (ms)")
    section = Section(
        "Acquisition",
        tables=[Table.of("Shells", columns, shells)],
        summary={"Input": ", ".join(run.name for run in runs), "Grid": str(grid)},
    )
    section.summary["Shells"] = str(acquisition)
    if len(runs) > 1:
        section.tables.append(Table.of("Merged runs", ["File", "Volumes", "Scaled by"], runs))
        which = " for each echo time" if len(acquisition.echoes) > 1 else ""
        section.methods.append(
            f"Runs were merged after scaling their b0 images to one level{which}."
        )
    return section


def mask_figure(b0: Array, mask: Array, grid: Grid, origin: str) -> Figure:
    caption = (
        f"On the mean b0 image; {origin}. In all pictures the subject's left is on the left, and "
        "grey inside a map means no valid estimate."
    )
    return Slices(mask, grid, whole_field=True).outlines(b0, mask, "Brain mask", caption)


def residual_figures(residual: Array, b: float, mask: Array, slices: Slices) -> list[Figure]:
    """`residual` is what denoising removed from one volume, over σ."""
    caption = f"What denoising removed from one volume at b = {b:.0f}. It should show no anatomy."
    canvas, (axis,) = new_chart(width=5.5)
    values = residual[mask & np.isfinite(residual)]
    counts, edges = np.histogram(values, np.linspace(-4, 4, 61))
    axis.stairs(counts / max(len(values), 1) / np.diff(edges), edges, fill=True, label="removed")
    axis.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k", label="all of the noise")
    axis.set(xlabel="residual / σ", ylabel="density")
    axis.legend(frameon=False, fontsize=9)
    return [
        slices.scalar(residual, "Residual", caption, (-3, 3), "σ", "gray"),
        as_figure(canvas, "Residual histogram", "Wider than the curve would mean lost signal."),
    ]
