"""What a connectome reads along its streamlines: the main maps, and the density of the fibres."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.analysis.tissue import WHITE_MATTER
from smsi_bidsapp.analysis.tracts.fixels import Fixels
from smsi_bidsapp.analysis.tracts.tracking import LEAST_FRACTION
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models import ESTIMATORS, NRMSE
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.models.learned.atypical import ATYPICAL
from smsi_bidsapp.stages.fibres import ScanTracking
from smsi_bidsapp.stages.fitted import FittedScan, ModelMaps


class MapTable(NamedTuple):
    """`values` (fixels, maps) of the `fixels`. `maps` has each column's model and parameter."""

    fixels: Fixels
    maps: list[tuple[str, Parameter]]
    values: Array


def map_tables(scan: FittedScan, lesion: Array) -> Iterator[MapTable]:
    """A table of the main scalar maps, and one for each estimator that has maps of fascicles.

    Voxels of the mask `lesion` (x, y, z) are in none of them.
    """
    healthy, affine = scan.series.mask() & ~lesion, scan.series.grid.affine
    main = [
        (maps, parameter)
        for maps, parameter in scan.scalar_maps()
        if parameter.headline and not parameter.is_discrete and parameter not in (NRMSE, ATYPICAL)
    ]
    if main:
        yield _table(Fixels.whole_voxels(healthy, affine), main)
    for maps in scan.maps.values():
        if of_fascicles := [(maps, p) for p in maps.parameters.values() if p.kind == "fascicles"]:
            yield _table(_fascicles(maps, healthy, affine), of_fascicles)


def density_fixels(scan: FittedScan, tracking: ScanTracking) -> Fixels:
    """The fixels of white matter, with the share of its voxel that each one's fibres fill."""
    method, affine = tracking.options["method"], scan.series.grid.affine
    white = tracking.tracker.region & (tracking.tissue == WHITE_MATTER)
    if method == "diamond":
        fixels = _fascicles(scan.maps[method], white, affine)
        return replace(fixels, shares=fixels.shares * (fixels.shares >= LEAST_FRACTION))
    fixels = Fixels.of_fodfs(tracking.fod(), white, affine)
    if method in scan.maps and (axons := ESTIMATORS[method].standard_model.get("f")):
        # The Standard Model's fODF integrates to 1, so it says nothing of the density.
        density = np.nan_to_num(scan.maps[method].read(axons))[white]
        return replace(fixels, shares=fixels.shares * np.maximum(density, 0)[:, None])
    return fixels


def _fascicles(maps: ModelMaps, mask: Array, affine: Array) -> Fixels:
    axes = maps.read("direction")[mask]
    axes = axes.reshape(len(axes), axes.shape[1] // 3, 3)
    shares = maps.read("fraction")[mask] if "fraction" in maps.images else np.ones(axes.shape[:2])
    return Fixels.of(mask, affine, axes, shares.reshape(axes.shape[:2]))


def _table(fixels: Fixels, chosen: list[tuple[ModelMaps, Parameter]]) -> MapTable:
    """Values outside a map's physical limits are left out, as in region tables."""
    columns, labelled = [], []
    for maps, parameter in chosen:
        values, (low, high) = maps.read(parameter.name)[fixels.rows >= 0].ravel(), parameter.limits
        columns.append(np.where((values >= low) & (values <= high), values, np.nan))
        label = f"{ESTIMATORS[maps.model].title} {parameter.label}"
        labelled.append((maps.model, replace(parameter, label=label)))
    return MapTable(fixels, labelled, np.column_stack(columns).astype(np.float32, order="C"))
