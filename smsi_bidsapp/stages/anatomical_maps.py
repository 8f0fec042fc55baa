"""The stage that writes the scalar maps in the space of the subject's anatomical image."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from scipy.ndimage import affine_transform

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import image_stem, in_space, map_name
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.formats.transforms import linear_name, write_linear
from smsi_bidsapp.registration.masked_sampling import sample_within_mask
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import Volume
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.stages.anatomical import anchor_needs, matrix_to
from smsi_bidsapp.stages.anatomical_spaces import AnatomicalSpace, requested_spaces
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.stages.registration import SCAN_SPACE
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Size, Workspace


@dataclass(frozen=True)
class AnatomicalMaps(Stage):
    """Also writes the rigid transform between the scan and that image, in both directions."""

    name = "anatomical_maps"

    space: AnatomicalSpace

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        return [cls(space) for space in requested_spaces(situation)]

    @property
    def key(self) -> str:
        return f"{self.name}_{self.space.label}"

    @property
    def needs(self) -> tuple[str, ...]:
        return anchor_needs(self.space.anchor)

    @property
    def limits(self) -> list[str]:
        return list(self.space.limits)

    @property
    def description(self) -> str:
        image = self.space.image
        return f"maps in space-{self.space.label}: that of {image.name}" if image else ""

    @property
    def output_space(self) -> str:
        return self.space.label if self.space.anchor else ""

    def cost(self, size: Size) -> Cost:
        return Cost(1 + 0.2 * size.maps, PROGRAM_GB + 0.2 + 30 * size.map_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        section, series, label = Section("Anatomical space"), scan.series, self.space.label
        if (image := self.space.image) is None:
            return StageOutcome(section)
        to_anatomy = matrix_to(self.space.anchor, scan)
        to_scan, folder = np.linalg.inv(to_anatomy), workspace.delivered
        write_linear(folder / linear_name(series.source, SCAN_SPACE, label), to_scan)
        write_linear(folder / linear_name(series.source, label, SCAN_SPACE), to_anatomy)

        brain = apply_matrix(to_anatomy @ series.grid.affine, np.argwhere(series.mask()))
        grid = output_grid(Image(image).grid, float(series.grid.voxel_size.min()), brain)
        self._write_maps(scan, grid, to_scan, folder)
        section.summary[f"Maps in space-{label}"] = f"in the space of {image.name}, with {grid}"
        return StageOutcome(section)

    def _write_maps(self, scan: FittedScan, grid: Grid, to_scan: Array, folder: Path) -> None:
        """`to_scan` (4, 4) maps the world of `grid` to the scan's world."""
        series = scan.series
        mask, affine = series.mask(), series.grid.affine
        to_voxels = (np.linalg.inv(affine) @ to_scan @ grid.affine)[:3]
        brain_share = affine_transform(
            mask.astype(np.float32), to_voxels, 0, grid.shape, order=1, mode="grid-constant"
        )
        inside = brain_share >= 0.5
        points = apply_matrix(to_scan @ grid.affine, np.argwhere(inside))
        source = in_space(series.source, self.space.label)
        for maps, parameter in scan.scalar_maps():
            resampled = np.zeros(grid.shape, np.float32)
            resampled[inside] = sample_within_mask(
                Volume(maps.read(parameter.name), affine, mask),
                points,
                is_discrete=parameter.is_discrete,
            )
            original = maps.images[parameter.name]
            sidecar = read_json(original.with_name(f"{image_stem(original)}.json"))
            sidecar |= {"Sources": [series.uri(original.name)], "SpatialReference": self.space.uri}
            sidecar["Description"] = parameter.shown_description
            stem = folder / map_name(source, maps.model, parameter.name)
            write_image(stem, resampled, grid, sidecar)


def output_grid(anatomy: Grid, voxel_mm: float, brain: Array) -> Grid:
    """Make a grid of cubic voxels with the axes and the field of view of an anatomical image.

    Scans with equal voxels thus share a grid. If the image cuts off some of the `brain`, which is
    given as world points (n, 3) in mm, the grid grows by whole voxels to hold it.
    """
    zoom = voxel_mm / anatomy.voxel_size
    scaling = np.diag([*zoom, 1])
    # The two grids share the outer corner of their first voxel.
    scaling[:3, 3] = (zoom - 1) / 2
    affine = anatomy.affine @ scaling
    voxels = apply_matrix(np.linalg.inv(affine), brain)
    first = np.minimum(0, np.floor(voxels.min(axis=0)))
    end = np.maximum(np.round(anatomy.shape / zoom), np.ceil(voxels.max(axis=0)) + 1)
    affine[:3, 3] = apply_matrix(affine, first)
    return Grid(tuple((end - first).astype(int).tolist()), affine, anatomy.code)
