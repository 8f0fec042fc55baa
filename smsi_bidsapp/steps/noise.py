"""The noise map."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.models.declaration import Option
from smsi_bidsapp.models.voxels import has_rician_floor
from smsi_bidsapp.preprocess import floor_sigma, mppca, sigma_from_b0
from smsi_bidsapp.preprocess.noise import has_spare_volumes, sigma_from_residuals
from smsi_bidsapp.reports.preprocessing import noise_figure
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.slices import Slices
from smsi_bidsapp.steps.base import (
    Cost,
    Outcome,
    Situation,
    Size,
    Step,
    Workspace,
)
from smsi_bidsapp.steps.denoise import mppca_cost


@dataclass(frozen=True)
class Noise(Step):
    """Leaves `floor` and `sigma`. `instead_of` is a method that was asked for and cannot serve."""

    option = Option(
        "noise",
        "auto",
        "Source of the noise map. auto: MP-PCA, but residuals for preprocessed data, whose "
        "interpolated noise MP-PCA underestimates",
        choices=("auto", "mppca", "b0", "residual"),
    )
    applies = "Always. With too few volumes for `b0` or `residual`, MP-PCA serves."
    sentences: ClassVar = {
        "mppca": "The noise level was estimated by MP-PCA [@veraart2016].",
        "b0": "The noise level was estimated from the b0 images by Rician maximum likelihood.",
        "residual": "The noise level was estimated from the residuals of a spherical harmonic fit.",
    }
    has_flag = False

    instead_of: str = ""

    @classmethod
    def planned(cls, method: str, situation: Situation) -> Self:
        acquisition = situation.scan.acquisition
        if method == "auto":
            suits_residuals = situation.is_preprocessed and has_spare_volumes(acquisition)
            return cls("residual" if suits_residuals else "mppca")
        if (method == "b0" and acquisition.b0.count < 2) or (
            method == "residual" and not has_spare_volumes(acquisition)
        ):
            return cls("mppca", instead_of=method)
        return cls(method)

    @property
    def notes(self) -> list[str]:
        if not self.instead_of:
            return []
        return [f"Too few volumes for the {self.instead_of} noise estimate, so MP-PCA was used."]

    def cost(self, size: Size) -> Cost:
        if self.method == "mppca" and "denoise" not in size.steps:
            return mppca_cost(size)
        return Cost(0.5 + 3e-8 * size.measurements, size.whole_gb)

    def apply(self, series: Series, workspace: Workspace) -> Outcome:
        mask, was_denoised = series.mask(), "denoise" in series.steps
        if series.magnitude is None:
            has_floor = has_rician_floor(series.noisy_data(), series.acquisition, mask)
            series = replace(series, magnitude=has_floor)
        floor = self._floor(series, workspace.threads)
        section = Section(
            "Noise",
            figures=[noise_figure(floor, mask, Slices(mask, series.grid))],
            qc={"sigma": float(np.median(floor[mask]))},
        )
        images = {"floor": floor} if was_denoised else {"floor": floor, "sigma": floor}
        # The sentence on denoising covers MP-PCA's own noise map.
        done = "" if was_denoised and self.method == "mppca" else self.method
        return Outcome(series.with_images(workspace.folder, **images), section, done)

    def _floor(self, series: Series, threads: int) -> Array:
        noisy, acquisition, region = series.noisy_data(), series.acquisition, series.surroundings()
        if self.method == "b0":
            return sigma_from_b0(noisy, acquisition, region)
        if self.method == "residual":
            return sigma_from_residuals(noisy, acquisition, region, bool(series.magnitude), threads)
        if "denoise" in series.steps:
            expected, scatter = series.data(), series.map("scatter")
        else:
            denoised = mppca(series.data(writable=True), region, threads=threads, overwrite=True)
            expected, scatter = denoised.data, denoised.sigma
        return floor_sigma(expected, scatter) if series.magnitude else scatter
