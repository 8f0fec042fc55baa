"""The stage that writes the scalar maps in a template's space."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.template_maps import LESION_MASK
from smsi_bidsapp.io.formats.names import image_stem, in_space, map_name
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.io.inputs.atlas_types import Template
from smsi_bidsapp.registration.masked_sampling import sample_within_mask
from smsi_bidsapp.registration.nonlinear import Volume, sample
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan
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
        series, space = scan.series, self.template.space
        points, grid = read_field(scan.files(self.needs[0], Transforms).scan_points)
        mask, affine = series.mask(), series.grid.affine
        inside = sample(mask.astype(np.float32), affine, points, 1) >= 0.5
        points, source = points[inside], in_space(series.source, space)
        for maps, parameter in scan.scalar_maps():
            values, image = maps.read(parameter.name), np.zeros(grid.shape, np.float32)
            image[inside] = sample_within_mask(
                Volume(values, affine, mask), points, is_discrete=parameter.is_discrete
            )

            original = maps.images[parameter.name]
            sidecar = read_json(original.with_name(f"{image_stem(original)}.json"))
            sidecar["Description"] = parameter.shown_description
            sidecar["Sources"] = [series.uri(original.name)]
            stem = workspace.delivered / map_name(source, maps.model, parameter.name)
            write_image(stem, image, grid, sidecar)
        if self.has_lesion:
            lesion, weights = np.zeros(grid.shape, bool), lesion_of(scan).astype(np.float32)
            lesion[inside] = sample(weights, affine, points, 1) > _MOST_LESION_WEIGHT
            sidecar = {
                "Type": "Lesion",
                "Description": "The voxels whose values are interpolated from a lesion",
                "Sources": series.derived_from,
            }
            write_image(workspace.delivered / f"{source}_{LESION_MASK}", lesion, grid, sidecar)
        return StageOutcome(Section("Template space"))
