"""The stage that writes the scalar maps in a template's space."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.template_maps import LESION_MASK
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.names import image_stem, in_space, map_name
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.io.inputs.atlas_types import Template
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.registration.masked_sampling import sample_within_mask
from smsi_bidsapp.registration.volume import Volume, sample
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan, ModelMaps
from smsi_bidsapp.stages.lesion_mask import lesion_needs, lesion_of
from smsi_bidsapp.stages.registration import Transforms, field_gb, registration_key
from smsi_bidsapp.steps.base import Cost, Size, Workspace

# A voxel is lesioned if its value takes more than this share from a lesion. A mask that ended at a
# half would leave a ring of mixed values, which a voxelwise test could find.
_MOST_LESION_WEIGHT = 1e-3


@dataclass(frozen=True)
class TemplateMaps(Stage):
    """Voxels without an estimate, or in which a map has no meaning, are not interpolated.

    The maps keep their values in lesions. A mask beside them says where those are.
    """

    name = "resample"
    flags_title = "regions"
    flags = (
        Flag(
            "output-spaces",
            "also write scalar maps in T1w (the subject's T1w image), ACPC (QSIPrep's), ICBM152 "
            "(that of HCP842), JHU, a name of --templates, or TemplateFlow's "
            "TEMPLATE[:cohort-C][:res-R]",
            "SPACE",
            takes="list",
        ),
    )

    template: Template
    has_lesion: bool = False

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        anatomy = situation.anatomy
        return [cls(anatomy.templates[space], bool(anatomy.lesion)) for space in anatomy.spaces]

    @property
    def key(self) -> str:
        return f"{self.name}_{self.template.space}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (registration_key(self.template.space), *lesion_needs(self.has_lesion))

    def cost(self, size: Size) -> Cost:
        field = field_gb(self.template)
        return Cost((0.1 + field) * size.maps, 0.85 + field)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series = scan.series
        points, grid = read_field(scan.files(self.needs[0], Transforms).scan_points)
        source = in_space(series.source, self.template.space)
        writer = SpaceWriter(
            series.mask(), series.grid.affine, points, grid, workspace.delivered, source
        )
        for maps, parameter in scan.scalar_maps():
            writer.write_map(maps, parameter, series.uri(maps.images[parameter.name].name))
        if self.has_lesion:
            writer.write_lesion(lesion_of(scan), series.derived_from)
        return StageOutcome(Section("Template space"))


class SpaceWriter:
    """Writes a scan's images on a template's `grid`, in `folder`, under names that start `source`.

    `mask` (x, y, z) is the scan's brain, and `affine` (4, 4) maps its voxels to mm. `points` has
    the place of each of the grid's voxels in the scan's world, as `read_field` gives it.
    """

    def __init__(
        self, mask: Array, affine: Array, points: Array, grid: Grid, folder: Path, source: str
    ) -> None:
        self._mask, self._affine, self._grid = mask, affine, grid
        self._folder, self._source = folder, source
        self._inside = sample(mask.astype(np.float32), affine, points, 1) >= 0.5
        self._points = points[self._inside]

    def write_map(self, maps: ModelMaps, parameter: Parameter, uri: str) -> None:
        """`uri` is that of the original map."""
        values, image = maps.read(parameter.name), np.zeros(self._grid.shape, np.float32)
        image[self._inside] = sample_within_mask(
            Volume(values, self._affine, self._mask),
            self._points,
            is_discrete=parameter.is_discrete,
        )
        original = maps.images[parameter.name]
        sidecar = read_json(original.with_name(f"{image_stem(original)}.json"))
        sidecar |= {"Description": parameter.shown_description, "Sources": [uri]}
        stem = self._folder / map_name(self._source, maps.model, parameter.name)
        write_image(stem, image, self._grid, sidecar)

    def write_lesion(self, lesion: Array, uris: Sequence[str]) -> None:
        """`lesion` (x, y, z) is the mask on the scan's grid, which came from `uris`."""
        weights = sample(lesion.astype(np.float32), self._affine, self._points, 1)
        image = np.zeros(self._grid.shape, bool)
        image[self._inside] = weights > _MOST_LESION_WEIGHT
        sidecar = {
            "Type": "Lesion",
            "Description": "The voxels whose values are interpolated from a lesion",
            "Sources": uris,
        }
        write_image(self._folder / f"{self._source}_{LESION_MASK}", image, self._grid, sidecar)
