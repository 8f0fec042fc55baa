"""Correction of head motion and eddy currents."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from smsi_bidsapp.io.derivatives.series import Series, as_table
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.models.declaration import Option
from smsi_bidsapp.preprocess import brain_mask
from smsi_bidsapp.preprocess.motion import FEWEST_SLICES, correct_motion
from smsi_bidsapp.reports.quality import motion_section
from smsi_bidsapp.steps.base import (
    NONE,
    Cost,
    NotApplicableError,
    Outcome,
    Situation,
    Size,
    Step,
    Workspace,
)

_COLUMNS = [
    *(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"),
    "framewise_displacement",
]


@dataclass(frozen=True)
class Motion(Step):
    option = Option(
        "motion", "affine", "Correction of motion and eddy currents", choices=("affine", NONE)
    )
    applies = f"To raw data with at least {FEWEST_SLICES} slices along each axis."
    sentences: ClassVar = {
        "affine": "Motion and eddy currents were corrected by affine registration of each volume "
        "to the others of its b-value, with one interpolation, and the b-vectors were rotated."
    }
    is_correction = True

    @classmethod
    def planned(cls, method: str, situation: Situation) -> Self:
        if min(situation.scan.grid.shape) < FEWEST_SLICES:
            raise NotApplicableError(
                f"Motion was not corrected: that needs {FEWEST_SLICES} slices."
            )
        return cls(method)

    def cost(self, size: Size) -> Cost:
        thinned_copies = min(2.5 * size.image_gb, 0.006 * size.volumes)
        return Cost(0.5 * size.volumes + 1e-7 * size.values, size.whole_gb + thinned_copies)

    def apply(self, series: Series, workspace: Workspace) -> Outcome:
        data, grid = series.data(writable=True), series.grid
        result = correct_motion(
            data, series.acquisition, series.mask(), grid.affine, series.phase_axis,
            threads=workspace.threads, overwrite=True,
        )  # fmt: skip
        images = {"dwi": data}
        if not series.supplied_mask:
            images["mask"] = brain_mask(data, result.acquisition, grid.voxel_size.tolist())
        table = np.column_stack([result.motion, result.framewise_displacement])
        rows = (dict(zip(_COLUMNS, row, strict=True)) for row in table)
        write_table(workspace.delivered / f"{series.source}_desc-confounds_timeseries.tsv", rows)
        section = motion_section(np.r_[np.nan, result.framewise_displacement[1:]], result.motion)
        series = series.after(self.name, self.method, table=as_table(result.acquisition))
        return Outcome(series.with_images(workspace.folder, **images), section, self.method)
