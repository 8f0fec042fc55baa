"""Nodes that take a scan from its files to the data that is fitted."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, traits

from smsi_bidsapp.interfaces.base import SeriesInputs, SeriesOutputs, Task, TaskInputs, TaskOutcome
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.series import INPUT_VOLUME, Series, SeriesImages, StoredImage
from smsi_bidsapp.io.formats.gradients import write_gradients
from smsi_bidsapp.io.formats.images import Image, read_mask, save_image
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.inputs.field_sources import EchoPlanar
from smsi_bidsapp.preprocess import brain_mask
from smsi_bidsapp.preprocess.merge import b0_scales
from smsi_bidsapp.qc.acquisition import AcquisitionRecord, MaskRecord, MergedRun
from smsi_bidsapp.qc.records import InputNotes
from smsi_bidsapp.registration.sampling import mean_volume
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.subject import preprocessing as figures
from smsi_bidsapp.reports.subject.volumes import describe_volumes
from smsi_bidsapp.steps.base import Step
from smsi_bidsapp.steps.volumes import RunVolumes, read_checked

# These point to files of the input dataset.
_OF_THE_INPUT_ONLY = ("IntendedFor", "B0FieldSource", "B0FieldIdentifier", "RawSources")
_KNOWN_NOISE = "σ of the input's noise"
_UNKNOWN_NOISE = "The scatter in the data. The true σ is unknown; the report says why"
_FIELD_IN_HZ = "The off-resonance field, at the voxels of the corrected data"
_FIELD_IN_VOXELS = (
    "How far each voxel of the corrected data lay towards higher indices in the first source. The "
    "sidecars do not give the readout time and the direction that would make it a field in Hz"
)


class _GatherInputs(TaskInputs):
    runs = traits.List(traits.Instance(RunVolumes), mandatory=True)
    field_images = traits.List(traits.Instance(EchoPlanar), desc="only checked and reported")
    mend = traits.Bool(True, usedefault=True, desc="whether to leave out or relabel odd volumes")
    description = traits.Instance(Series, mandatory=True, desc="the series, without its images")


class Gather(Task):
    """Read and check the runs, match the b0 levels of those with one echo time, and join them."""

    input_spec = _GatherInputs
    output_spec = SeriesOutputs

    def work(self) -> TaskOutcome:
        images = [Image(run.path) for run in self.inputs.runs]
        data, series, labels, volume_record, volume_figures = read_checked(
            self.inputs.runs,
            self.inputs.field_images or [],
            self.inputs.description,
            mend=self.inputs.mend,
        )
        # Echo times that count as one are matched like runs. The others keep their T2 decay.
        if series.acquisition.echo_times is not None:
            labels[:, 1] = 0
        groups, group_of_volume, counts = np.unique(
            labels, axis=0, return_inverse=True, return_counts=True
        )
        scales = np.ones(1)
        if len(groups) > 1:
            scales = b0_scales(data, series.acquisition, group_of_volume.ravel())
            data *= np.nan_to_num(scales, nan=1).astype(np.float32)[group_of_volume.ravel()]
        stored = save_image(self.workspace.folder / "dwi.nii", data, images[0].grid)
        self.pass_on(replace(series, images=SeriesImages(dwi=StoredImage(str(stored)))))
        names = [images[run].path.name + (f", echo {n + 1}" if n else "") for run, n in groups]
        runs, grid = tuple(map(MergedRun, names, counts.tolist(), scales.tolist())), images[0].grid
        record = AcquisitionRecord(series.acquisition, tuple(grid.voxel_size.tolist()), runs)
        section = figures.acquisition_section(record, grid)
        describe_volumes(section, volume_record)
        section.figures += volume_figures
        return TaskOutcome(section, (record, volume_record))


class _MaskInputs(SeriesInputs):
    supplied = File(exists=True, desc="computed if not given")


class Mask(Task):
    input_spec = _MaskInputs
    output_spec = SeriesOutputs

    def work(self) -> TaskOutcome:
        series, section = self.series(), Section("Mask")
        notes: list[str] = []
        if self.inputs.supplied:
            path = Path(self.inputs.supplied)
            mask, notes = read_mask(path, series.grid)
            series = replace(series, supplied_mask=path.name)
        else:
            mask = brain_mask(series.data(), series.acquisition, series.grid.voxel_size.tolist())
            section.methods = ["A brain mask was computed from the b0 and mean weighted images."]
        self.pass_on(series.with_images(self.workspace.folder, mask=mask))
        return TaskOutcome(section, (InputNotes(tuple(notes)),))


class _StepInputs(SeriesInputs):
    step = traits.Instance(Step, mandatory=True)
    partner = File(exists=True, desc="the series of the step's partner")


class RunStep(Task):
    """The node of any one preprocessing step."""

    input_spec = _StepInputs
    output_spec = SeriesOutputs

    def work(self) -> TaskOutcome:
        step = self.inputs.step
        partner = Series.load(self.inputs.partner) if self.inputs.partner else None
        workspace = replace(self.workspace, partner=partner)
        before = self.series()
        series, section, done, records = step.apply(before, workspace)
        # A step adds columns of confounds, and never removes any.
        self.pass_on(replace(series, confounds=before.confounds | series.confounds))
        if done:
            section.methods.insert(0, step.sentences[done])
        return TaskOutcome(section, records)


class _WriteInputs(SeriesInputs):
    excluded = traits.Dict(desc="the volumes that the user left out, by the image's BIDS URI")


class WritePreprocessed(Task):
    """The data as it is fitted, its mask and its noise map."""

    input_spec = _WriteInputs

    def work(self) -> TaskOutcome:
        series = self.series()
        data, mask, grid, sources = series.data(), series.mask(), series.grid, series.sources
        stem = self.workspace.delivered / f"{series.source}_desc-preproc_dwi"
        reference = {"SpatialReference": sources[0]}
        if "_res-" in series.source:
            reference["Resolution"] = str(grid)
        sidecar = {k: v for k, v in series.metadata.items() if k not in _OF_THE_INPUT_ONLY} | {
            **reference,
            "Description": "The diffusion data as it was fitted",
            "Units": "arbitrary",
            "Sources": sources,
            "InputVolumes": series.input_volumes,
            "ExcludedVolumes": dict(self.inputs.excluded or {}),
            "SkullStripped": False,
            "Steps": series.steps,
            "RicianFloor": series.magnitude,
            "NoiseBeforeInput": str(series.history.filtering),
        }
        write_image(stem, data, grid, sidecar)
        write_gradients(stem, series.acquisition, grid.affine)
        origin = f"supplied as {series.supplied_mask}" if series.supplied_mask else "computed"
        sidecar = {"Description": f"Brain mask, {origin}", "Type": "Brain", "Sources": sources}
        sidecar |= reference
        write_image(
            self.workspace.delivered / f"{series.source}_desc-brain_mask", mask, grid, sidecar
        )
        sidecar = {
            "Description": _KNOWN_NOISE if series.history.is_sigma_known else _UNKNOWN_NOISE,
            "SigmaKnown": series.history.is_sigma_known,
            "Units": "arbitrary",
            "Sources": sources,
        }
        noise = series.images.original_sigma.read() * mask
        write_image(
            self.workspace.delivered / f"{series.source}_desc-noise_dwimap", noise, grid, sidecar
        )
        self._write_byproducts(series)
        b0, voxels = mean_volume(data, series.acquisition.b0.volumes), int(mask.sum())
        steps = ", ".join(f"{step} ({method})" for step, method in series.steps.items())
        section = Section(
            "Mask",
            figures=[figures.mask_figure(b0, mask, grid, origin)],
            summary={"Mask": f"{voxels:,} voxels, {origin}", "Corrections": steps or "none"},
        )
        record = MaskRecord(voxels, voxels * float(np.prod(grid.voxel_size)) / 1000)
        return TaskOutcome(section, (record,))

    def _write_byproducts(self, series: Series) -> None:
        if columns := {k: v for k, v in series.confounds.items() if k != INPUT_VOLUME}:
            rows = (
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            )
            write_table(
                self.workspace.delivered / f"{series.source}_desc-confounds_timeseries.tsv", rows
            )
        if series.images.shift:
            stem = self.workspace.delivered / f"{series.source}_desc-preproc_fieldmap"
            field = series.images.shift.read() / np.float32(series.voxels_per_hz or 1)
            sidecar = {
                "Description": _FIELD_IN_HZ if series.voxels_per_hz else _FIELD_IN_VOXELS,
                "Units": "Hz" if series.voxels_per_hz else "voxels",
                "PhaseEncodingAxis": "ijk"[series.phase_axis or 0],
                "Sources": [*dict.fromkeys([*series.sources, *series.field_sources])],
            }
            write_image(stem, field, series.grid, sidecar)
