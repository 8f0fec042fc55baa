"""Removal of Gibbs ringing."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.models.declaration import Option
from smsi_bidsapp.preprocess.ringing import SHORTEST_LINE, unring
from smsi_bidsapp.reports.sections import Section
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


@dataclass(frozen=True)
class Unring(Step):
    option = Option("unring", "local", "Removal of Gibbs ringing", choices=("local", NONE))
    applies = f"To raw data whose slices are at least {SHORTEST_LINE} voxels wide."
    sentences: ClassVar = {
        "local": "Gibbs ringing was removed by local subvoxel shifts [@kellner2016]."
    }
    is_correction = True

    @classmethod
    def planned(cls, method: str, situation: Situation) -> Self:
        scan = situation.scan
        if np.delete(scan.grid.shape, scan.runs[0].slice_axis).min() < SHORTEST_LINE:
            raise NotApplicableError(
                f"Ringing was not removed: that needs slices {SHORTEST_LINE} voxels wide."
            )
        return cls(method)

    def cost(self, size: Size) -> Cost:
        return Cost(3e-7 * size.values, size.whole_gb + 0.1)

    def apply(self, series: Series, workspace: Workspace) -> Outcome:
        data, section = series.data(writable=True), Section("Unringing")
        unring(data, series.slice_axis, threads=workspace.threads, overwrite=True)
        fraction = series.metadata.get("PartialFourier")
        if isinstance(fraction, float) and fraction < 1:
            section.text.append(
                f"Partial Fourier ({fraction:g}) adds a wider ringing, which was not removed."
            )
        series = series.after(self.name, self.method).with_images(workspace.folder, dwi=data)
        return Outcome(series, section, self.method)
