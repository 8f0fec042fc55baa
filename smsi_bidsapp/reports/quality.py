"""Report sections on motion and data quality."""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.reports.charts import as_figure, new_chart
from smsi_bidsapp.reports.sections import Figure, Section, Table

_WORRYING_MEAN_FD, _WORRYING_OUTLIERS, _WORRYING_CORRELATION = 1.5, 0.01, 0.4
_BAD_VOXELS = {
    "nonfinite": "NaN or infinite in some volume (left out)",
    "zero_b0": "No b0 signal (left out)",
    "negative": "Negative in some volume (fitted as they are)",
}


def motion_section(displacement: Array, motion: Array | None = None) -> Section:
    """`motion` is None if the displacements were measured by an earlier pipeline."""
    mean, largest = float(np.nanmean(displacement)), float(np.nanmax(displacement))
    canvas, axes = new_chart(1 if motion is None else 3, height=2.3)
    axes[0].plot(displacement)
    axes[0].set(xlabel="volume", ylabel="framewise displacement (mm)")
    if motion is not None:
        parts = {"translation (mm)": motion[:, :3], "rotation (°)": np.degrees(motion[:, 3:])}
        for axis, (label, values) in zip(axes[1:], parts.items(), strict=True):
            axis.plot(values, label=["x", "y", "z"])
            axis.set(xlabel="volume", ylabel=label)
        axes[-1].legend(frameon=False, fontsize=8, ncols=3)
    caption = "Along the phase-encoding axis, eddy currents cannot be told from movement."
    section = Section(
        "Motion",
        figures=[as_figure(canvas, "Head motion", caption)],
        summary={
            "Motion": f"framewise displacement {mean:.2f} mm on average, {largest:.1f} at most"
        },
        qc={"mean_fd": mean, "max_fd": largest},
    )
    if mean > _WORRYING_MEAN_FD:
        section.warnings.append(f"The head moved by {mean:.1f} mm per volume.")
    return section


def input_section(
    counts: dict[str, int], losses: Array, outliers: Array, correlations: Array
) -> Section:
    canvas, (slices, neighbours) = new_chart(2, width=4.8)
    picture = slices.imshow(
        100 * losses.T, vmin=0, vmax=40, origin="lower", aspect="auto", cmap="magma"
    )
    slices.plot(*np.nonzero(outliers), "o", color="cyan", fillstyle="none")
    slices.set(xlabel="volume", ylabel="slice")
    canvas.colorbar(picture, label="signal lost (%)")
    neighbours.plot(correlations, ".")
    neighbours.set(xlabel="volume", ylabel="correlation with neighbour", ylim=(0, 1))
    caption = "Circles are outlier slices. A volume unlike its neighbour in q-space is suspect."
    count, correlation = int(outliers.sum()), float(np.nanmean(correlations))
    section = Section(
        "Input quality",
        tables=[
            Table.of(
                "Voxels in the mask",
                ["Trouble", "Count"],
                [(_BAD_VOXELS[k], n) for k, n in counts.items()],
            )
        ],
        figures=[as_figure(canvas, "Slices and volumes", caption)],
        summary={"Outlier slices": str(count)},
        qc={"outlier_slices": count, "neighbor_correlation": correlation},
    )
    section.qc |= {f"{name}_voxels": count for name, count in counts.items()}
    if outliers.mean() > _WORRYING_OUTLIERS:
        section.warnings.append(f"{count} slices lost signal. They are reported, not replaced.")
    if correlation < _WORRYING_CORRELATION:
        section.warnings.append(f"Neighbouring volumes correlate at only {correlation:.2f}.")
    if unusable := counts["nonfinite"] + counts["zero_b0"]:
        section.warnings.append(f"{unusable:,} voxels in the mask have unusable data.")
    return section


def snr_figure(acquisition: Acquisition, ratios: Array) -> Figure:
    canvas, (axis,) = new_chart(width=5.5, height=2.4)
    axis.semilogy(acquisition.bvals, np.maximum(ratios, 0.1), ".")
    axis.axhline(2, color="grey", linewidth=0.8)
    axis.set(xlabel="b (s/mm²)", ylabel="SNR")
    caption = "Each volume's median in white matter, over σ. Below the line the floor dominates."
    return as_figure(canvas, "Signal to noise", caption)


def flip_warning(verdict: str) -> str:
    return (
        f"Fibres would be more coherent with the b-vectors' {verdict}. The table was not changed: "
        "check the colour FA and the conversion. Scalar maps are unaffected; directions are not."
    )
