"""The stage that registers a scan to a template."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.transforms import field_name, read_composite, write_field
from smsi_bidsapp.io.inputs.atlas_types import Template
from smsi_bidsapp.io.inputs.datasets import find_composites
from smsi_bidsapp.qc.anatomy import RegistrationRecord
from smsi_bidsapp.registration.affine import turn_of
from smsi_bidsapp.registration.nonlinear import register
from smsi_bidsapp.registration.volume import Volume
from smsi_bidsapp.reports.subject.registration import registration_section
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.stages.lesion_mask import lesion_needs, lesion_of
from smsi_bidsapp.stages.template_image import load_template
from smsi_bidsapp.steps.base import Cost, Size, Workspace

SCAN_SPACE = "dwi"


@dataclass(frozen=True)
class Transforms:
    """Displacement fields, as `read_field` reads them.

    `scan_points` lies on the template's grid and points into the scan. `template_points` lies on
    the scan's grid and points into the template.
    """

    scan_points: Path
    template_points: Path


def registration_key(space: str) -> str:
    return f"{Registration.name}_{space}"


def field_gb(template: Template) -> float:
    """The memory of a displacement field and its points, in double precision."""
    return 130 * math.prod(Image(template.grid).grid.shape) / 2**30 if template.grid else 0.15


@dataclass(frozen=True)
class Registration(Stage):
    """`composites` are the preprocessing pipeline's transforms there and back, if it has them."""

    name = "register"
    reads_maps = False
    uses_threads = True

    template: Template
    composites: tuple[Path, ...]
    has_lesion: bool = False

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        dataset, entities = situation.dataset, situation.scan.entities
        has_lesion = bool(situation.anatomy.lesion)
        return [
            cls(template, tuple(find_composites(dataset, entities, space)), has_lesion)
            for space, template in situation.anatomy.templates.items()
        ]

    @property
    def key(self) -> str:
        return registration_key(self.template.space)

    @property
    def needs(self) -> tuple[str, ...]:
        return lesion_needs(self.has_lesion)

    def cost(self, size: Size) -> Cost:
        return Cost(3, 0.75 + field_gb(self.template) + 30 * size.map_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series, template, lesion = scan.series, self.template, lesion_of(scan)
        image = series.images.b0 if template.contrast == "t2" else series.images.fa
        brain = Volume(image.read(), series.grid.affine, series.mask())
        target, output_grid = load_template(template)
        try:
            mappings, why_repeated = [read_composite(path) for path in self.composites], ""
        except DataError as error:
            mappings, why_repeated = [], str(error)
        turn = 0.0
        if not (is_reused := bool(mappings)):
            found = register(brain, target, lesion=lesion, threads=workspace.threads)
            mappings, turn = [found.to_scan, found.to_template], turn_of(found.matrix)
        to_scan, to_template = mappings

        files = Transforms(
            workspace.delivered / field_name(series.source, SCAN_SPACE, template.space),
            workspace.delivered / field_name(series.source, template.space, SCAN_SPACE),
        )
        write_field(files.scan_points, to_scan, output_grid)
        write_field(files.template_points, to_template, series.grid)
        pairs = np.array([brain.values[brain.mask], target.at(to_template(brain.points))])
        pairs = pairs[:, ~lesion[brain.mask]] if lesion.any() else pairs
        correlation = float(np.corrcoef(pairs)[0, 1]) if pairs.std(axis=1).all() else 0.0
        record = RegistrationRecord(
            template.space, template.contrast, correlation, why_repeated, turn
        )
        section = registration_section(record, template, is_reused=is_reused)
        if lesion.any() and not is_reused:
            section.methods.append(
                "For registration, lesions were replaced by their mirror image, and were left out "
                "of the cost function where that was not healthy."
            )
        return StageOutcome(section, (record,), files)
