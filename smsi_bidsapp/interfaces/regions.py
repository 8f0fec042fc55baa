"""The node that brings atlases to a scan and tabulates its maps."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nipype.interfaces.base import File, traits

from smsi_bidsapp.analysis.regions import labels_at, mirrored, summarise
from smsi_bidsapp.analysis.registration import Volume, mirror_matrix, world_points
from smsi_bidsapp.analysis.tissue import TISSUES, WHITE_MATTER
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.interfaces.base import Task
from smsi_bidsapp.interfaces.fitted import FittedInputs, FittedMaps
from smsi_bidsapp.interfaces.registration import SCAN_SPACE, field_of
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION, STATS_COLUMNS
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.images import read_on_grid, save_image
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.io.inputs.atlases import JHU, read_labels
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.reports.regions import regions_section
from smsi_bidsapp.reports.sections import Section

_LESION_SIDES = {1: "Lesion", 2: "Contralateral"}
_FEWEST_WHITE_VOXELS = 10


@dataclass(frozen=True)
class _Parcellation:
    """Labels on the scan's grid; `core` is where values are taken from."""

    name: str
    labels: Array
    core: Array
    names: dict[int, str]


class _Region(NamedTuple):
    """`members` are the positions, among the mask's voxels, of its core."""

    atlas: str
    label: int
    name: str
    size: int
    members: Array


class _RegionsInputs(FittedInputs):
    atlases = traits.List(traits.Dict, desc="the fields of each Atlas")
    spaces = traits.List(traits.Str)
    registrations = traits.List(File(exists=True), desc="the section of each space's node")
    lesion = File(exists=True)
    options = traits.Dict(mandatory=True)


class Regions(Task):
    input_spec = _RegionsInputs

    def work(self) -> Section:
        series = self.series()
        fitted, tissue = (
            FittedMaps(self.inputs, series.source),
            series.map("tissue").astype(np.int32),
        )
        lesion = np.zeros(tissue.shape, dtype=bool)
        if self.inputs.lesion:
            lesion = read_on_grid(Path(self.inputs.lesion), series.grid)[0] > 0.5
        parcellations = [self._on_scan(atlas, series, lesion) for atlas in self.inputs.atlases]
        parcellations.append(_Parcellation("tissue", tissue, ~lesion, TISSUES))
        if lesion.any():
            parcellations.append(_lesion_and_mirror(series, lesion, tissue == WHITE_MATTER))
        tables = self._tabulate(parcellations, fitted, series.mask())
        about = {
            "FormatVersion": FORMAT_VERSION,
            "Steps": series.steps,
            "Options": self.inputs.options,
            "Models": fitted.models(),
        }
        for own in parcellations:
            stem = self.delivered / f"{series.source}_atlas-{own.name}"
            save_image(Path(f"{stem}_dseg.nii.gz"), own.labels, series.grid)
            save_image(
                Path(f"{stem}_desc-core_mask.nii.gz"), own.core & (own.labels > 0), series.grid
            )
            write_table(
                Path(f"{stem}_dseg.tsv"), ({"index": i, "name": n} for i, n in own.names.items())
            )
            write_table(Path(f"{stem}_stats.tsv"), tables[own.name], STATS_COLUMNS)
            write_json(Path(f"{stem}_stats.json"), about)
        changes = _percent_changes(tables.get("lesion", []))
        if changes:
            write_table(self.delivered / f"{series.source}_lesion.tsv", changes)
        labels = {own.name: own.labels for own in parcellations}
        section = regions_section(series, labels, tables, changes, self.inputs.options)
        if JHU in labels:
            section.methods.insert(0, "White-matter regions came from the JHU atlas [@mori2005].")
        return section

    def _on_scan(self, atlas: dict[str, Any], series: Series, lesion: Array) -> _Parcellation:
        (labels, grid), mask = read_labels(atlas["labels"]), series.mask()
        points = world_points(series.grid.shape, series.grid.affine)
        if template := atlas["template"]:
            section = self.inputs.registrations[self.inputs.spaces.index(template["space"])]
            points = read_field(field_of(section, series.source, template["space"], SCAN_SPACE))[0]
        found, core = np.zeros(mask.shape, dtype=np.int32), np.zeros(mask.shape, dtype=bool)
        found[mask], core[mask] = labels_at(
            labels, grid.affine, points[mask], self.inputs.options["shrink"]
        )
        if not found.any():
            raise DataError(
                f"no region of {atlas['labels']} falls on the scan; it is in another space."
            )
        return _Parcellation(atlas["name"], found, core & ~lesion, atlas["names"])

    def _tabulate(
        self, parcellations: list[_Parcellation], fitted: FittedMaps, mask: Array
    ) -> dict[str, list[dict[str, Any]]]:
        options, weights = self.inputs.options, None
        if options["weighting"] == "tissue":
            model = next(
                name
                for name in ESTIMATORS
                if name in fitted.folders and ESTIMATORS[name].free_water_map
            )
            weights = 1 - np.nan_to_num(
                fitted.read(model, ESTIMATORS[model].free_water_map)[mask], nan=1
            )
        regions = [region for own in parcellations for region in _regions_of(own, mask)]
        tables: dict[str, list[dict[str, Any]]] = {own.name: [] for own in parcellations}
        for model, parameter in fitted.scalars():
            values = fitted.read(model, parameter.name)[mask]
            is_water = parameter.name in (
                ESTIMATORS[model].free_water_map,
                "fw",
                "vfw",
                "viso",
                "vaniso",
            )
            # Of a count or a sign, the rarer value is no outlier.
            outliers = "none" if parameter.is_discrete else options["outliers"]
            for atlas, index, name, size, members in regions:
                own_weights = None if weights is None or is_water else weights[members]
                about = {"model": model, "param": parameter.name, "index": index, "name": name}
                summary = summarise(values[members], parameter.limits, outliers, own_weights)
                tables[atlas].append(about | summary | {"n_voxels": size, "unit": parameter.unit})
        return tables


def _regions_of(parcellation: _Parcellation, mask: Array) -> Iterator[_Region]:
    labels, core = parcellation.labels[mask], parcellation.core[mask]
    for index, name in parcellation.names.items():
        size, members = int(np.sum(labels == index)), np.flatnonzero((labels == index) & core)
        yield _Region(parcellation.name, index, name, size, members)


def _lesion_and_mirror(series: Series, lesion: Array, white: Array) -> _Parcellation:
    """Both sides are kept to white matter, as in the paper, unless that leaves too little."""
    mask, affine = series.mask(), series.grid.affine
    opposite = mirrored(lesion, affine, mirror_matrix(Volume(series.map("fa"), affine, mask)))
    labels = (mask * np.select([lesion, opposite], list(_LESION_SIDES))).astype(np.int32)
    is_white = all(
        np.sum(white & (labels == side)) >= _FEWEST_WHITE_VOXELS for side in _LESION_SIDES
    )
    return _Parcellation("lesion", labels, white if is_white else mask, _LESION_SIDES)


def _percent_changes(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [
        {
            **{key: lesion[key] for key in ("model", "param")},
            "lesion": lesion["mean"],
            "contralateral": mirror["mean"],
            "percent_change": 100 * (lesion["mean"] / mirror["mean"] - 1)
            if lesion["n_used"] and mirror["mean"]
            else None,
            "unit": lesion["unit"],
        }
        for lesion, mirror in zip(rows[::2], rows[1::2], strict=True)
    ]
