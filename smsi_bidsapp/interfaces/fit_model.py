"""`smsi fit` as an interface for other people's Nipype workflows."""

import hashlib
import logging
import math
import os
from pathlib import Path
from typing import Any

# Without this, Nipype asks a server for its latest version when it is imported or first used.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

from smsi_bidsapp._version import __version__
from smsi_bidsapp.analysis.tissue import white_matter_mask
from smsi_bidsapp.core.acquisition import DEFAULT_B0_THRESHOLD
from smsi_bidsapp.io.formats.atomic import require_writable
from smsi_bidsapp.io.formats.digests import file_digest
from smsi_bidsapp.io.formats.images import read_on_grid
from smsi_bidsapp.io.single_image import SingleImage, beside
from smsi_bidsapp.models.plugins import plugin_fingerprints
from smsi_bidsapp.models.registry import plain_name
from smsi_bidsapp.qc.echoes import echo_sentences
from smsi_bidsapp.qc.single_fit import fit_warnings

log = logging.getLogger("nipype.interface")


class FitModelInputs(BaseInterfaceInputSpec):
    in_file = File(exists=True, mandatory=True, desc="a 4D NIfTI image")
    bval_file = File(exists=True, mandatory=True, desc="b-values in s/mm², in FSL's format")
    bvec_file = File(exists=True, mandatory=True, desc="gradient directions, in FSL's format")
    mask_file = File(exists=True, desc="the voxels to fit (default: all that have signal)")
    model = traits.Str(mandatory=True, hash_files=False, desc="the estimator's name, such as dti")
    options = traits.Dict(traits.Str, usedefault=True, desc="the estimator's options, by name")
    bshape_file = File(exists=True, desc="b-tensor shapes (default: .bshape beside the image)")
    sigma = traits.Range(
        0.0, math.inf, exclude_high=True, xor=["sigma_file"],
        desc="the noise level σ, in the image's units (default: estimated)",
    )  # fmt: skip
    sigma_file = File(exists=True, xor=["sigma"], desc="a map of σ, on the image's grid")
    b0_threshold = traits.Range(
        low=0.0, value=DEFAULT_B0_THRESHOLD, usedefault=True,
        desc="volumes below this b-value, in s/mm², count as unweighted",
    )  # fmt: skip
    num_threads = traits.Range(
        low=1, value=1, usedefault=True, nohash=True, desc="the maps do not depend on it"
    )

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Nipype's cache key, with what else decides the maps: the code, and nearby files."""
        hashed_inputs, key = super().get_hashval(hash_method)
        nearby = [
            beside(Path(image), extension)
            for image in _as_list(self.in_file)
            for extension in (".json", ".bshape")
        ]
        implicit = [
            __version__,
            *plugin_fingerprints([plain_name(model) for model in _as_list(self.model)]),
            *(file_digest(path) if path.is_file() else "" for path in nearby),
        ]
        key = hashlib.sha256(repr([key, implicit]).encode()).hexdigest()[: len(key)]
        return [*hashed_inputs, ("implicit_inputs", implicit)], key


class FitModelOutputs(TraitedSpec):
    maps = traits.Dict(traits.Str, File(exists=True), desc="the image of each parameter")
    sidecars = traits.Dict(traits.Str, File(exists=True), desc="the JSON file of each map")
    warnings = traits.List(traits.Str, desc="why the maps may mislead; empty if there is no doubt")


class FitModel(SimpleInterface):
    """Fit one estimator to one diffusion image, and write its maps into the working folder.

    The data is fitted as it is, with no preprocessing. The maps and warnings are those of
    `smsi fit`. A JSON sidecar beside the image supplies options such as the pulse timings, and
    may give an EchoTime for each volume. `FitModel.help()` lists the inputs and outputs.
    """

    input_spec = FitModelInputs
    output_spec = FitModelOutputs

    def _run_interface(self, runtime: Any) -> Any:
        inputs, folder, threads = self.inputs, Path(runtime.cwd), self.inputs.num_threads
        scan = SingleImage(
            Path(inputs.in_file).absolute(),
            bval=_path_or_none(inputs.bval_file),
            bvec=_path_or_none(inputs.bvec_file),
            bshape=_path_or_none(inputs.bshape_file),
            mask=_path_or_none(inputs.mask_file),
            b0_threshold=inputs.b0_threshold,
        )
        estimator = scan.estimator(inputs.model, inputs.options)
        sigma = inputs.sigma if isdefined(inputs.sigma) else None
        if sigma_file := _path_or_none(inputs.sigma_file):
            sigma = read_on_grid(sigma_file, scan.grid)[0]
        require_writable(folder)

        data = scan.read()
        fit = estimator.fit(data, scan.mask, sigma, threads=threads)
        maps = scan.write_maps(fit, folder)
        white = white_matter_mask(data, scan.acquisition, scan.mask, threads)
        warnings = [*scan.warnings, *fit_warnings(fit, white)]
        for sentence in echo_sentences([estimator]):
            log.info("%s: %s", scan.image.path.name, sentence)
        # A workflow that does not connect this output must still show them.
        for warning in warnings:
            log.warning("%s: %s", scan.image.path.name, warning)
        self._results.update(
            maps={name: str(path) for name, path in maps.items()},
            sidecars={name: str(beside(path, ".json")) for name, path in maps.items()},
            warnings=warnings,
        )
        return runtime


def _path_or_none(value: Any) -> Path | None:
    return Path(value).absolute() if isdefined(value) else None


def _as_list(value: Any) -> list[str]:
    """The values of an input. A MapNode gives a list of them, which may be nested."""
    if isinstance(value, list):
        return [item for part in value for item in _as_list(part)]
    return [value] if isdefined(value) else []
