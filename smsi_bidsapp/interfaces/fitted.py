"""Finding the maps that the estimators' nodes made."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.interfaces.base import SeriesInputs
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import map_name
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.steps.base import DELIVERED


class FittedInputs(SeriesInputs):
    models = traits.List(traits.Str, mandatory=True)
    fits = traits.List(File(exists=True), mandatory=True, desc="the section of each model's node")


class FittedMaps:
    def __init__(self, inputs: FittedInputs, source: str) -> None:
        self._source = source
        folders = (Path(section).parent / DELIVERED for section in inputs.fits)
        self.folders = dict(zip(inputs.models, folders, strict=True))

    def path(self, model: str, parameter: str, statistic: str = "") -> Path:
        return self.folders[model] / f"{map_name(self._source, model, parameter, statistic)}.nii.gz"

    def read(self, model: str, parameter: str, statistic: str = "") -> Array:
        values = Image(self.path(model, parameter, statistic)).read()
        return values[..., 0] if values.shape[3] == 1 else values

    def models(self) -> dict[str, Any]:
        """What each model's sidecars say of it."""
        sidecars = {
            m: f / f"{map_name(self._source, m, 'nrmse')}.json" for m, f in self.folders.items()
        }
        return {model: read_json(path)["Model"] for model, path in sidecars.items()}

    def scalars(self) -> Iterator[tuple[str, Parameter]]:
        for model in self.folders:
            for parameter in ESTIMATORS[model].declared_parameters:
                if parameter.kind == "scalar" and self.path(model, parameter.name).exists():
                    yield model, parameter
