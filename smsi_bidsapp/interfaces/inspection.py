"""Nodes that report on the data as it came: its quality, and any motion recorded with it."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File

from smsi_bidsapp.analysis import quality
from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.interfaces.base import Task, TaskInputs
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.reports.quality import input_section, motion_section
from smsi_bidsapp.reports.sections import Section


class Inspect(Task):
    def work(self) -> Section:
        series = self.series()
        scan = series.data(), series.acquisition, series.mask()
        losses, outliers = quality.slice_losses(*scan, series.slice_axis)
        correlations = quality.neighbour_correlations(*scan)
        return input_section(quality.bad_voxel_counts(*scan), losses, outliers, correlations)


class _EarlierMotionInputs(TaskInputs):
    confounds = File(exists=True, mandatory=True)


class EarlierMotion(Task):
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
