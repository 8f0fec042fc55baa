"""The stage that brings a lesion onto the scan's grid, so that later stages can leave it out."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy import ndimage

from smsi_bidsapp.analysis.lesions import numbered_lesions
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.grids import MM_PER_UNIT, Grid
from smsi_bidsapp.io.formats.images import Image, save_image
from smsi_bidsapp.io.formats.labels import read_volume
from smsi_bidsapp.io.inputs.atlas_types import Anchor
from smsi_bidsapp.qc.lesions import LesionRecord
from smsi_bidsapp.registration.volume import sample
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.stages.anatomical import anchor_needs, points_in
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Size, Workspace


@dataclass(frozen=True)
class LesionImage:
    """An image on the scan's grid that is i + 1 in the lesion `numbers[i]`, and 0 outside all.

    `volumes_ml` are measured in the drawing. A small lesion may have no voxel in the image.
    """

    path: Path
    numbers: tuple[int, ...] = ()
    volumes_ml: tuple[float, ...] = ()


def lesion_needs(has_lesion: bool) -> tuple[str, ...]:
    """What a stage must list in `needs` to call `lesion_of`."""
    return (LesionMask.name,) if has_lesion else ()


def lesion_of(scan: FittedScan) -> Array:
    """The mask (x, y, z) of all lesions. It is empty if the scan has none."""
    if LesionMask.name not in scan.earlier:
        return np.zeros(scan.series.grid.shape, dtype=bool)
    return Image(scan.files(LesionMask.name, LesionImage).path).read_map() > 0


@dataclass(frozen=True)
class LesionMask(Stage):
    name = "lesion_mask"
    reads_maps = False

    drawing: Path
    anchor: Anchor | None

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        anatomy = situation.anatomy
        return [cls(anatomy.lesion, anatomy.lesion_anchor)] if anatomy.lesion else []

    @property
    def needs(self) -> tuple[str, ...]:
        return anchor_needs(self.anchor)

    @property
    def input_files(self) -> tuple[Path, ...]:
        return (self.drawing,)

    def cost(self, size: Size) -> Cost:
        return Cost(2, PROGRAM_GB + 0.4 + 10 * size.map_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series = scan.series
        values, grid = read_volume(self.drawing)
        # Lesions are told apart before resampling, which can join or split them.
        drawn, numbers = numbered_lesions(values)
        if self.anchor:
            labels = _interpolated(drawn, grid, points_in(self.anchor, scan))
        elif any(grid.scaled(mm).matches(series.grid) for mm in MM_PER_UNIT.values()):
            # Many tools copy a scan's numbers to what is drawn on it, and leave out their unit.
            labels, grid = drawn, series.grid
        else:
            labels = sample(drawn, grid.affine, points_in(None, scan), 0)
        volumes = np.bincount(drawn[drawn > 0])[1:] * grid.voxel_size.prod() / 1000
        record = LesionRecord(self.drawing.name, int(np.count_nonzero(labels[series.mask()])))
        path = save_image(workspace.folder / "lesion.nii", labels, series.grid)
        files = LesionImage(path, numbers, tuple(volumes.tolist()))
        return StageOutcome(Section("Lesion"), (record,), files)


def _interpolated(labels: Array, grid: Grid, points: Array) -> Array:
    """The label at each of the world `points` (…, 3) where the interpolated mask reaches a half."""
    is_lesion = sample(np.float32(1) * (labels > 0), grid.affine, points, 1) >= 0.5
    # Such a point's nearest voxel may lie just outside the lesion, so the labels are grown by one.
    grown = np.where(labels > 0, labels, ndimage.maximum_filter(labels, 3))
    return np.asarray(is_lesion * sample(grown, grid.affine, points, 0))
