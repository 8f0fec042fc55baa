"""Nodes that take a scan from its files to the data that is fitted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits
from scipy.ndimage import maximum_filter

from smsi_bidsapp.core.sampling import mean_volume
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.interfaces.base import SeriesInputs, SeriesOutputs, Step, StepInputs
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.gradients import write_gradients
from smsi_bidsapp.io.formats.images import Image, read_mask, read_volumes, save_image
from smsi_bidsapp.models.voxels import has_rician_floor
from smsi_bidsapp.preprocess import (
    brain_mask,
    debias_moments,
    debias_transform,
    floor_sigma,
    mppca,
    sigma_from_b0,
)
from smsi_bidsapp.preprocess.merge import b0_scales
from smsi_bidsapp.preprocess.noise import sigma_from_residuals
from smsi_bidsapp.reports import preprocessing as figures
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.slices import Slices

# Later steps interpolate, so the voxels around the mask must be treated like those in it.
_MARGIN = 2
_SENTENCES = {
    "denoise": "Images were denoised by MP-PCA on overlapping patches [@veraart2016].",
    "mppca": "The noise level was estimated by MP-PCA [@veraart2016].",
    "b0": "The noise level was estimated from the b0 images by Rician maximum likelihood.",
    "residual": "The noise level was estimated from the residuals of a spherical harmonic fit.",
    "moments": "Rician bias was removed by the method of moments [@koay2006].",
    "transform": "Rician noise was transformed into Gaussian noise [@huynh2020].",
}


class _GatherInputs(StepInputs):
    images = traits.List(File(exists=True), mandatory=True)
    kept = traits.List(traits.List(traits.Int), mandatory=True, desc="volumes to use, per image")
    description = traits.Dict(mandatory=True, hash_files=False, desc="the fields of the Series")


class Gather(Step):
    """Read the runs, match their b0 levels and join them."""

    input_spec = _GatherInputs
    output_spec = SeriesOutputs

    def work(self) -> Section:
        series, kept = Series(**self.inputs.description), self.inputs.kept
        images = [Image(path) for path in self.inputs.images]
        data, scales = read_volumes(images, kept), np.ones(1)
        if len(images) > 1:
            run_of_volume = np.repeat(np.arange(len(kept)), list(map(len, kept)))
            scales = b0_scales(data, series.acquisition, run_of_volume)
            data *= np.nan_to_num(scales, nan=1).astype(np.float32)[run_of_volume]
        stored = save_image(self.folder / "dwi.nii", data, images[0].grid)
        self.pass_on(replace(series, images={"dwi": str(stored)}))
        runs = [
            (i.path.name, len(k), float(s)) for i, k, s in zip(images, kept, scales, strict=True)
        ]
        return figures.acquisition_section(series.acquisition, images[0].grid, runs)


class _MaskInputs(SeriesInputs):
    supplied = File(exists=True, desc="computed if not given")


class Mask(Step):
    input_spec = _MaskInputs
    output_spec = SeriesOutputs

    def work(self) -> Section:
        series, section = self.series(), Section("Mask")
        if self.inputs.supplied:
            path = Path(self.inputs.supplied)
            mask, section.warnings = read_mask(path, series.grid)
            series = replace(series, supplied_mask=path.name)
        else:
            mask = brain_mask(series.data(), series.acquisition, series.grid.voxel_size.tolist())
            section.methods = ["A brain mask was computed from the b0 and mean weighted images."]
        self.pass_on(series.with_images(self.folder, mask=mask))
        return section


class _NoiseInputs(SeriesInputs):
    denoise = traits.Bool(mandatory=True)
    method = traits.Enum("mppca", "b0", "residual", mandatory=True, desc="source of the floor's σ")


class Noise(Step):
    """Map the noise, and remove it if asked to."""

    input_spec = _NoiseInputs
    output_spec = SeriesOutputs

    def work(self) -> Section:
        series, method = self.series(), self.inputs.method
        data, mask, acquisition = series.data(writable=True), series.mask(), series.acquisition
        region, slices = maximum_filter(mask, 2 * _MARGIN + 1), Slices(mask, series.grid)
        if series.magnitude is None:
            series = replace(series, magnitude=has_rician_floor(data, acquisition, mask))
        section = Section("Noise", methods=[_SENTENCES[method]])
        images: dict[str, Array] = {}
        if method == "b0":
            images["floor"] = sigma_from_b0(data, acquisition, region)
        if method == "residual":
            images["floor"] = sigma_from_residuals(
                data, acquisition, region, bool(series.magnitude), self.inputs.threads
            )
        if method == "mppca" or self.inputs.denoise:
            shown = int(np.argmax(acquisition.bvals))
            before = data[..., shown].copy()
            denoised = mppca(data, region, threads=self.inputs.threads, overwrite=True)
            sigma = denoised.sigma
            images.setdefault("floor", floor_sigma(data, sigma) if series.magnitude else sigma)
        section.figures = [figures.noise_figure(images["floor"], mask, slices)]
        section.qc["sigma"] = float(np.median(images["floor"][mask]))
        if self.inputs.denoise:
            residual = (before - data[..., shown]) / np.where(sigma > 0, sigma, np.nan)
            section.figures += figures.residual_figures(
                residual, max(acquisition.bvals), mask, slices
            )
            section.methods = [_SENTENCES["denoise"], *section.methods * (method != "mppca")]
            series = series.after("denoise", "mppca")
            images |= {"dwi": data, "sigma": denoised.sigma_left}
        images.setdefault("sigma", images["floor"])
        self.pass_on(series.with_images(self.folder, **images))
        return section


class _DebiasInputs(SeriesInputs):
    method = traits.Enum("auto", "moments", "transform", mandatory=True)


class Debias(Step):
    input_spec = _DebiasInputs
    output_spec = SeriesOutputs

    def work(self) -> Section:
        series, method = self.series(), self.inputs.method
        if method == "auto" and not series.magnitude:
            self.pass_on(series)
            return Section(
                "Debiasing", summary={"Rician bias": "left alone: the data has no floor"}
            )
        if method == "auto":
            method = "moments" if "denoise" in series.steps else "transform"
        data, floor = series.data(writable=True), series.map("floor")
        options = {"threads": self.inputs.threads, "overwrite": True}
        if method == "moments":
            debias_moments(data, floor, **options)
        else:
            debias_transform(data, series.acquisition, floor, **options)
        self.pass_on(
            series.after("debias", method, magnitude=False).with_images(self.folder, dwi=data)
        )
        return Section("Debiasing", methods=[_SENTENCES[method]])


class WritePreprocessed(Step):
    """The data as it is fitted, its mask and its noise map."""

    def work(self) -> Section:
        series = self.series()
        data, mask, grid, sources = series.data(), series.mask(), series.grid, series.sources
        stem = self.delivered / f"{series.source}_desc-preproc_dwi"
        sidecar = series.metadata | {
            "Description": "The diffusion data as it was fitted",
            "Units": "arbitrary",
            "Sources": sources,
            "SkullStripped": False,
            "Steps": series.steps,
            "RicianFloor": series.magnitude,
        }
        write_image(stem, data, grid, sidecar)
        write_gradients(stem, series.acquisition, grid.affine)
        origin = f"supplied as {series.supplied_mask}" if series.supplied_mask else "computed"
        sidecar = {"Description": f"Brain mask, {origin}", "Type": "Brain", "Sources": sources}
        write_image(self.delivered / f"{series.source}_desc-brain_mask", mask, grid, sidecar)
        sidecar = {
            "Description": "σ of the input's noise",
            "Units": "arbitrary",
            "Sources": sources,
        }
        noise = series.map("floor") * mask
        write_image(self.delivered / f"{series.source}_desc-noise_dwimap", noise, grid, sidecar)
        b0, voxels = mean_volume(data, series.acquisition.b0.volumes), int(mask.sum())
        steps = ", ".join(f"{step} ({method})" for step, method in series.steps.items())
        return Section(
            "Mask",
            figures=[figures.mask_figure(b0, mask, grid, origin)],
            summary={"Mask": f"{voxels:,} voxels, {origin}", "Corrections": steps or "none"},
            qc={"mask_voxels": voxels, "mask_ml": voxels * float(np.prod(grid.voxel_size)) / 1000},
        )
