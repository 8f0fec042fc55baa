"""Removal of Rician bias."""

from dataclasses import dataclass
from typing import ClassVar

from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.models.declaration import Option
from smsi_bidsapp.preprocess import debias_moments, debias_transform
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.steps.base import (
    NONE,
    Cost,
    Outcome,
    Size,
    Step,
    Workspace,
)


@dataclass(frozen=True)
class Debias(Step):
    option = Option(
        "debias",
        "auto",
        "Removal of Rician bias. auto: moments after denoising, else transform, and nothing if "
        "the data has no noise floor",
        choices=("auto", "transform", "moments", NONE),
    )
    applies = "To raw and to preprocessed data."
    sentences: ClassVar = {
        "moments": "Rician bias was removed by the method of moments [@koay2006].",
        "transform": "Rician noise was transformed into Gaussian noise [@huynh2020].",
    }

    def cost(self, size: Size) -> Cost:
        return Cost(1e-7 * size.measurements, size.whole_gb)

    def apply(self, series: Series, workspace: Workspace) -> Outcome:
        method, threads = self.method, workspace.threads
        if method == "auto" and not series.magnitude:
            summary = {"Rician bias": "left alone: the data has no floor"}
            return Outcome(series, Section("Debiasing", summary=summary))
        if method == "auto":
            method = "moments" if "denoise" in series.steps else "transform"
        data, floor = series.data(writable=True), series.map("floor")
        if method == "moments":
            debias_moments(data, floor, threads=threads, overwrite=True)
        else:
            debias_transform(data, series.acquisition, floor, threads=threads, overwrite=True)
        series = series.after(self.name, method, magnitude=False)
        return Outcome(series.with_images(workspace.folder, dwi=data), Section("Debiasing"), method)
