"""A scan's current images in the output folder."""

from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.manifest import Manifest, results_of
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.labels import read_names
from smsi_bidsapp.io.formats.names import folder_of, map_name
from smsi_bidsapp.io.formats.text import read_text
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.declaration import Parameter


class ScanImages:
    """Raises SmsiError if its mask cannot be read."""

    def __init__(self, output: Path, source: str) -> None:
        self._folder, self._source = output / folder_of(source), source
        superseded = Manifest.load_if_sound(output, source).superseded
        self._names = set(results_of(output, source)) - set(superseded)
        image = Image(self._folder / f"{source}_desc-brain_mask.nii.gz")
        self.mask, self.grid = image.read_map() > 0, image.grid

    def has(self, model: str, parameter: str) -> bool:
        return f"{map_name(self._source, model, parameter)}.nii.gz" in self._names

    def map(self, model: str, parameter: str) -> Array:
        """(x, y, z), or with a fourth axis if it has several volumes."""
        values = Image(self._folder / f"{map_name(self._source, model, parameter)}.nii.gz").read()
        return values[..., 0] if values.shape[3] == 1 else values

    def scalar_parameters(self, model: str) -> list[Parameter]:
        """The declarations of the estimator's scalar maps that the scan has."""
        present = [p for p in ESTIMATORS[model].declared_parameters if self.has(model, p.name)]
        names = {parameter.name for parameter in present}
        return [parameter.among(names) for parameter in present if parameter.kind == "scalar"]

    def meaningful_map(self, model: str, parameter: Parameter) -> Array:
        """(x, y, z), with NaN where the map has no meaning."""
        return parameter.meaningful(self.map(model, parameter.name), partial(self.map, model))

    def b0(self) -> Array:
        """The first unweighted volume of the data that was fitted."""
        stem = self._folder / f"{self._source}_desc-preproc_dwi"
        bvals = np.array(read_text(Path(f"{stem}.bval")).split(), float)
        return next(islice(Image(f"{stem}.nii.gz").each_volume(), int(bvals.argmin()), None))

    def atlases(self) -> list[str]:
        start, ending = f"{self._source}_atlas-", "_dseg.nii.gz"
        names = (
            name[len(start) : -len(ending)]
            for name in self._names
            if name.startswith(start) and name.endswith(ending)
        )
        # An image with a further entity, such as a connectome's desc-nodes, is no atlas.
        return sorted(name for name in names if "_" not in name)

    def labels(self, atlas: str) -> tuple[Array, dict[int, str]]:
        stem = self._folder / f"{self._source}_atlas-{atlas}_dseg"
        return Image(f"{stem}.nii.gz").read_map(exact=True), read_names(Path(f"{stem}.tsv"))
