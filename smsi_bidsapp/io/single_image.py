"""One diffusion image outside a BIDS dataset, as `smsi fit` and `FitModel` read and write it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.maps import write_maps
from smsi_bidsapp.io.formats.images import Image, read_mask, read_volumes
from smsi_bidsapp.io.formats.names import image_stem
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.inputs.runs import load_gradients, read_echo_times
from smsi_bidsapp.io.inputs.timing import diffusion_time_notes
from smsi_bidsapp.models import Estimator, Fit, estimator_named
from smsi_bidsapp.models.sidecar_options import with_sidecar_values


class SingleImage:
    """A 4D image with its gradient table, its JSON sidecar if it has one, and a mask.

    All paths are absolute. A gradient file that is not given is looked for beside the image.
    `mask` is a boolean array (x, y, z), or None. `warnings` are the doubts about these files.
    """

    def __init__(
        self,
        path: Path,
        *,
        bval: Path | None,
        bvec: Path | None,
        bshape: Path | None,
        mask: Path | None,
        b0_threshold: float,
    ) -> None:
        self.image = Image(path)
        self.grid = self.image.grid
        sidecar = beside(path, ".json")
        self.metadata = read_json(sidecar) if sidecar.exists() else {}
        files = _gradient_files(path, {".bval": bval, ".bvec": bvec, ".bshape": bshape})
        self.gradients = load_gradients(self.image, files, self.metadata, b0_threshold)
        times, kept = (
            read_echo_times(self.metadata, self.image.volumes, path.name),
            self.gradients.kept,
        )
        differing = times[kept] if times is not None and np.ptp(times[kept]) else None
        self.acquisition = self.gradients.acquisition(b0_threshold, differing)
        self._sidecars = [(self.metadata, kept)]
        self.mask: Array | None
        self.mask, mask_warnings = read_mask(mask, self.grid) if mask else (None, [])
        self.warnings = [*self.image.doubts, *self.gradients.notes, *mask_warnings]
        self.warnings += diffusion_time_notes(self._sidecars)

    @property
    def source(self) -> str:
        """The start of the outputs' names: the image's name without `desc-` and `_dwi`."""
        parts = image_stem(self.image.path).removesuffix("_dwi").split("_")
        return "_".join(part for part in parts if not part.startswith("desc-")) or "dwi"

    def estimator(self, name: str, options: Mapping[str, Any]) -> Estimator:
        """The named estimator for this image. The sidecar supplies options such as pulse times."""
        kind = estimator_named(name)
        try:
            options = with_sidecar_values(kind, options, self.acquisition, self._sidecars)
            return kind(self.acquisition, **options)
        except DataError as error:
            raise DataError(f"{self.image.path}: {error}") from None

    def read(self) -> Array:
        """The data (x, y, z, volumes), with the volumes of `acquisition`."""
        return read_volumes([self.image], [self.gradients.kept.tolist()])

    def write_maps(self, fit: Fit, folder: Path) -> dict[str, Path]:
        """Write each map with its sidecar, and return the images by parameter."""
        return write_maps(fit, folder, self.source, self.grid, [self.image.path.as_uri()])


def beside(image: Path, extension: str) -> Path:
    """The file that has the image's name and another extension."""
    return image.with_name(image_stem(image) + extension)


def _gradient_files(image: Path, given: Mapping[str, Path | None]) -> dict[str, Path]:
    # A table in MRtrix3's format must not take the place of files that the user named.
    looked_for = [*given] if given[".bvec"] or given[".bval"] else [*given, ".b"]
    nearby = {extension: beside(image, extension) for extension in looked_for}
    found = {ext: path for ext, path in nearby.items() if path.exists() or path.is_symlink()}
    return found | {extension: path for extension, path in given.items() if path}
