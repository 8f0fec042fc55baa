"""Nodes that correct ringing and motion, and the one that inspects the data before them."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File

from smsi_bidsapp.analysis import quality
from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.interfaces.base import SeriesOutputs, Step, StepInputs
from smsi_bidsapp.io.derivatives.series import as_table
from smsi_bidsapp.io.formats.tables import read_table, write_table
from smsi_bidsapp.preprocess import brain_mask, correct_motion, unring
from smsi_bidsapp.reports.quality import input_section, motion_section
from smsi_bidsapp.reports.sections import Section

_MOTION_COLUMNS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


class Inspect(Step):
    def work(self) -> Section:
        series = self.series()
        scan = series.data(), series.acquisition, series.mask()
        losses, outliers = quality.slice_losses(*scan, series.slice_axis)
        correlations = quality.neighbour_correlations(*scan)
        return input_section(quality.bad_voxel_counts(*scan), losses, outliers, correlations)


class Unring(Step):
    output_spec = SeriesOutputs

    def work(self) -> Section:
        series = self.series()
        data = series.data(writable=True)
        unring(data, series.slice_axis, threads=self.inputs.threads, overwrite=True)
        self.pass_on(series.after("unring", "local").with_images(self.folder, dwi=data))
        section = Section(
            "Unringing",
            methods=["Gibbs ringing was removed by local subvoxel shifts [@kellner2016]."],
        )
        fraction = series.metadata.get("PartialFourier")
        if isinstance(fraction, float) and fraction < 1:
            section.text.append(
                f"Partial Fourier ({fraction:g}) adds a wider ringing, which was not removed."
            )
        return section


class CorrectMotion(Step):
    output_spec = SeriesOutputs

    def work(self) -> Section:
        series = self.series()
        data, grid = series.data(writable=True), series.grid
        result = correct_motion(
            data, series.acquisition, series.mask(), grid.affine, series.phase_axis,
            threads=self.inputs.threads, overwrite=True,
        )  # fmt: skip
        images = {"dwi": data}
        if not series.supplied_mask:
            images["mask"] = brain_mask(data, result.acquisition, grid.voxel_size.tolist())
        series = series.after("motion", "affine", table=as_table(result.acquisition))
        self.pass_on(series.with_images(self.folder, **images))
        columns = [*_MOTION_COLUMNS, "framewise_displacement"]
        table = np.column_stack([result.motion, result.framewise_displacement])
        rows = (dict(zip(columns, row, strict=True)) for row in table)
        write_table(self.delivered / f"{series.source}_desc-confounds_timeseries.tsv", rows)
        section = motion_section(np.r_[np.nan, result.framewise_displacement[1:]], result.motion)
        section.methods.append(
            "Motion and eddy currents were corrected by affine registration of each volume to the "
            "others of its b-value, with one interpolation, and the b-vectors were rotated."
        )
        return section


class _EarlierMotionInputs(StepInputs):
    confounds = File(exists=True, mandatory=True)


class EarlierMotion(Step):
    """The motion that the pipeline which preprocessed the data recorded."""

    input_spec = _EarlierMotionInputs

    def work(self) -> Section:
        try:
            displacement = read_table(Path(self.inputs.confounds)).numbers("framewise_displacement")
        except SmsiError as error:
            return Section("Motion", warnings=[f"Motion is not reported: {error}"])
        return (
            motion_section(displacement) if np.isfinite(displacement).any() else Section("Motion")
        )
