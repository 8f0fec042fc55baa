"""The stage that finds where the scan lies in the subject's anatomical images."""

from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Self

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.labels import read_volume
from smsi_bidsapp.io.formats.transforms import read_linear
from smsi_bidsapp.io.inputs.atlas_types import Anchor
from smsi_bidsapp.qc.anatomy import AnatomyRecord
from smsi_bidsapp.registration.anatomical import place
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import Volume, sample, world_points
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.subject.registration import PlacedAnatomy, describe_anatomy
from smsi_bidsapp.stages.anatomical_spaces import requested_spaces
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Size, Workspace


@dataclass(frozen=True)
class Placements:
    """For each anchor, the 4 × 4 matrix from the scan's world to the anchor's, as nested lists."""

    matrices: dict[Anchor, list[list[float]]]


def anchor_needs(*anchors: Anchor | None) -> tuple[str, ...]:
    """What a stage must list in `needs` to call `matrix_to` with these anchors."""
    return (AnatomicalRegistration.name,) if any(anchors) else ()


def matrix_to(anchor: Anchor | None, scan: FittedScan) -> Array:
    """(4, 4), from the scan's world to the anchor's. Without an anchor, the worlds are the same."""
    if not anchor:
        return np.eye(4)
    return np.array(scan.files(AnatomicalRegistration.name, Placements).matrices[anchor])


def points_in(anchor: Anchor | None, scan: FittedScan) -> Array:
    """Where the scan's voxels lie in the anchor's world: (x, y, z, 3), in mm."""
    points = world_points(scan.series.grid.shape, scan.series.grid.affine)
    return apply_matrix(matrix_to(anchor, scan), points) if anchor else points


@dataclass(frozen=True)
class AnatomicalRegistration(Stage):
    """Registers each image once, however many drawings and output spaces depend on it."""

    name = "anatomy"
    reads_maps = False

    anchors: tuple[Anchor, ...]

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        anatomy = situation.anatomy
        anchors = [anatomy.lesion_anchor, *(atlas.anchor for atlas in anatomy.atlases)]
        anchors += [space.anchor for space in requested_spaces(situation)]
        return [cls(tuple(dict.fromkeys(filter(None, anchors))))] if any(anchors) else []

    def cost(self, size: Size) -> Cost:
        return Cost(8 * len(self.anchors), PROGRAM_GB + 0.3 + 30 * size.map_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        section, placements = Section("Anatomical image"), Placements({})
        records = []
        for anchor in self.anchors:
            if anchor.image:
                matrix, placed = _register(Path(anchor.image), scan.series)
                describe_anatomy(section, scan.series, placed)
                records.append(AnatomyRecord(placed.name, placed.agreement))
            else:
                steps = map(read_linear, anchor.transforms)
                matrix = reduce(lambda so_far, step: step @ so_far, steps, np.eye(4))
                section.summary["Anatomy"] = "placed by QSIPrep's transforms"
            placements.matrices[anchor] = matrix.tolist()
        return StageOutcome(section, tuple(records), placements)


def _register(path: Path, series: Series) -> tuple[Array, PlacedAnatomy]:
    """Return the matrix (4, 4) from the scan's world to the image's, and what the report shows."""
    (image, grid), mask = read_volume(path), series.mask()
    scan = Volume(series.images.b0.read(), series.grid.affine, mask)
    found = place(scan, series.images.fa.read(), series.images.md.read(), image, grid.affine)
    if found.doubt:
        raise DataError(
            f"{path} could not be registered to {series.source}: {found.doubt}. Check that "
            "both show the same head. To do without this image, leave its space out of "
            "--output-spaces; and register what was drawn on it yourself, and put that in the "
            "subject's dwi folder."
        )
    points = world_points(series.grid.shape, series.grid.affine)
    centre = points[mask].mean(axis=0)
    distance = np.linalg.norm(apply_matrix(found.matrix, centre) - centre)
    angle = np.degrees(np.arccos(np.clip((np.trace(found.matrix[:3, :3]) - 1) / 2, -1, 1)))
    on_scan = sample(image, grid.affine, apply_matrix(found.matrix, points), 1)
    placed = PlacedAnatomy(path.name, on_scan, float(distance), float(angle), found.agreement)
    return found.matrix, placed
