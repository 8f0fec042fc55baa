"""A template's image as registration needs it, and the grid of the maps in its space."""

from pathlib import Path

import numpy as np

from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.inputs.atlas_types import Template
from smsi_bidsapp.io.inputs.template_brain import read_brain
from smsi_bidsapp.io.inputs.templateflow_cache import default_grid
from smsi_bidsapp.registration.volume import Volume

# The voxel size of an adult's maps in a template, in mm, which is about that of a diffusion scan.
_ADULT_MM = 2.0
# A template with a smaller brain keeps its own voxel size, for which 2 mm would be too coarse.
_SMALLEST_ADULT_MM3 = 1.1e6


def load_template(template: Template) -> tuple[Volume, Grid]:
    """Read the template no finer than registration needs it, and choose the outputs' grid."""
    values, mask, grid = read_brain(template.image, template.mask)
    brain_volume = mask.sum() * grid.voxel_size.prod()
    return Volume(values, grid.affine, mask), _output_grid(template, brain_volume)


def _output_grid(template: Template, brain_volume: float) -> Grid:
    """Choose the grid that was asked for, TemplateFlow's res-02, or else 2 mm for an adult.

    `brain_volume` is in mm³.
    """
    if template.grid:
        return Image(template.grid).grid
    if template.is_templateflows and (standard := default_grid(Path(template.image))):
        return standard
    stored = Image(template.image).grid
    grids = [stored, *([Image(template.mask).grid] if template.mask else [])]
    if at_2_mm := [grid for grid in grids if np.allclose(grid.voxel_size, _ADULT_MM, atol=0.05)]:
        return at_2_mm[0]
    if brain_volume < _SMALLEST_ADULT_MM3 or stored.voxel_size.max() > _ADULT_MM:
        return stored
    zoom = _ADULT_MM / stored.voxel_size
    shape = np.ceil(stored.shape / zoom - 1e-6).astype(int).tolist()
    return Grid(tuple(shape), stored.affine @ np.diag([*zoom, 1]), stored.code)
