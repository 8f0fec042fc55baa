"""The node that fits any one estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from smsi_bidsapp.analysis.bootstrap import bootstrap
from smsi_bidsapp.analysis.tissue import WHITE_MATTER
from smsi_bidsapp.interfaces.base import SeriesInputs, Task, TaskOutcome, TaskOutputs
from smsi_bidsapp.io.derivatives.maps import describe_model, write_bootstrap, write_maps
from smsi_bidsapp.io.formats.images import save_image
from smsi_bidsapp.models import Fit, estimator_named
from smsi_bidsapp.models.dki import TENSOR_VALUES, KurtosisEstimator
from smsi_bidsapp.models.learned.network_cache import networks_kept_in
from smsi_bidsapp.qc.ambiguity import AmbiguityRecord
from smsi_bidsapp.qc.fits import FitRecord
from smsi_bidsapp.qc.regions import kinds_to_judge_by_region
from smsi_bidsapp.reports.slices import Slices
from smsi_bidsapp.reports.subject.fits import add_bootstrap, fit_section
from smsi_bidsapp.stages.fitted import ModelMaps


class _FitInputs(SeriesInputs):
    model = traits.Str(mandatory=True)
    options = traits.Dict(mandatory=True)
    resamplings = traits.Int(0, usedefault=True, desc="of the bootstrap")
    seed = traits.Int(0, usedefault=True)
    tensors = File(exists=True, desc="kurtosis tensors that another node has fitted")


class _FitOutputs(TaskOutputs):
    maps = traits.Instance(ModelMaps)
    tensors = File(exists=True, desc="the kurtosis tensors, if this node fitted them")


class FitEstimator(Task):
    input_spec = _FitInputs
    output_spec = _FitOutputs

    def work(self) -> TaskOutcome:
        series, folder = self.series(), self.workspace.delivered
        estimator = estimator_named(self.inputs.model)(series.acquisition, **self.inputs.options)
        if isinstance(estimator, KurtosisEstimator) and self.inputs.tensors:
            with np.load(self.inputs.tensors) as stored:
                estimator.tensors = dict(stored)
        mask = series.mask()
        original_sigma = series.images.original_sigma.read() if series.is_denoised else None
        with networks_kept_in(self.workspace.shared):
            fit = estimator.fit(
                series.data(),
                mask,
                series.images.sigma.read(),
                original_sigma=original_sigma,
                magnitude=series.magnitude,
                threads=self.inputs.threads,
            )
        if isinstance(estimator, KurtosisEstimator) and not self.inputs.tensors:
            self._pass_on_tensors(fit)

        images = write_maps(fit, folder, series.source, series.grid, series.derived_from)
        white = series.images.tissue.read() == WHITE_MATTER
        record = FitRecord.of(fit, white)
        flags = {
            kind: save_image(
                self.workspace.folder / f"{kind}.nii.gz", fit.extra(f"flag_{kind}") > 0, series.grid
            )
            for kind in kinds_to_judge_by_region(record)
        }
        maps = ModelMaps(estimator.name, describe_model(fit), images, flags=flags)
        slices = Slices(mask, series.grid)
        section = fit_section(record, fit, mask, slices)
        if self.inputs.resamplings:
            seed, is_scaled = self.inputs.seed, original_sigma is not None
            result = bootstrap(fit, self.inputs.resamplings, seed=seed, noise=original_sigma)
            about = {"Seed": seed, "ScaledToNoiseBeforeDenoising": is_scaled}
            details = {"Sources": series.derived_from, "Bootstrap": about}
            paths = write_bootstrap(result, fit, folder, series.source, series.grid, details)
            maps = replace(maps, bootstrap=paths)
            add_bootstrap(section, result, fit, slices)
        self._results["maps"] = maps
        return TaskOutcome(section, (record, *AmbiguityRecord.all_of(fit, white)))

    def _pass_on_tensors(self, fit: Fit) -> None:
        rows, path = fit.rows(np.arange(len(fit.voxels))), self.workspace.folder / "tensors.npz"
        tensors: dict[str, Any] = {name: rows[name] for name in TENSOR_VALUES}
        np.savez(path, **tensors)
        self._results["tensors"] = str(path)
