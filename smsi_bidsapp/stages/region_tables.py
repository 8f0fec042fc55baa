"""Tabulating every scalar map in the regions of parcellations, and writing their files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp._version import __version__
from smsi_bidsapp.analysis.regions import FlagCounter, is_mostly_meaningless, summarise
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.output_dataset import COVERAGE, FORMAT_VERSION, STATS_COLUMNS
from smsi_bidsapp.io.derivatives.provenance import ASKED, SOFTWARE_VERSION
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.models import ESTIMATORS, NRMSE
from smsi_bidsapp.models.shared.fit_error import NO_FIT_ERROR
from smsi_bidsapp.qc.regions import Absence, AtlasRecord, FlaggedRegion, Gap, MissingRegion
from smsi_bidsapp.stages.atlas_files import write_atlas_files
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.stages.parcellations import Parcellation

Rows = list[dict[str, Any]]
# These maps measure water, so weighting them by the tissue fraction would bias them.
_WATER_MAPS = ("fw", "vfw", "viso", "vaniso", "csf")
# The labels of the tissue classes, by the words of `Estimator.tissues`.
_TISSUE_LABELS = {"white": 1, "grey": 2, "fluid": 3}
_NO_VALUES = dict.fromkeys(("mean", "median", "std"))


class _Region(NamedTuple):
    """`members` are the positions, among the mask's voxels, of its core.

    A mean needs `fewest_voxels`. A sliver has too low a `coverage` to get any.
    """

    atlas: str
    label: int
    name: str
    size: int
    members: Array
    coverage: float | None
    is_sliver: bool
    fewest_voxels: int


class _Cell(NamedTuple):
    """One map in one region of an atlas."""

    label: int
    model: str
    param: str


class RegionTable(NamedTuple):
    """The rows of one atlas's `stats.tsv`, the path of its labels, and its record."""

    name: str
    rows: Rows
    labels: Path
    record: AtlasRecord


def write_region_tables(
    parcellations: Sequence[Parcellation],
    scan: FittedScan,
    settings: dict[str, Any],
    asked: dict[str, Any],
    folder: Path,
) -> list[RegionTable]:
    """`settings` are the values of the options of `regions`, and `asked` those of the steps."""
    series, mask = scan.series, scan.series.mask()
    regions = {atlas.name: list(_regions(atlas, mask, settings)) for atlas in parcellations}
    everywhere = [region for of_atlas in regions.values() for region in of_atlas]
    absences, flagged = _absences(everywhere, scan, mask), _flagged(everywhere, scan, mask)
    meaningless = {atlas: _meaningless_cells(found) for atlas, found in absences.items()}
    rows = _tabulate(everywhere, scan, mask, settings, meaningless)
    tables = []
    for atlas in parcellations:
        stem = folder / f"{series.source}_atlas-{atlas.name}"
        labels = write_atlas_files(stem, atlas, series)
        expected = [row for row in rows[atlas.name] if _has_map(row, scan)]
        missing = _missing(regions[atlas.name], expected, atlas.minor, meaningless[atlas.name])
        record = AtlasRecord(
            atlas.name,
            len(atlas.names),
            tuple(missing),
            tuple(flagged[atlas.name]),
            tuple(absences[atlas.name]),
        )
        write_table(Path(f"{stem}_stats.tsv"), rows[atlas.name], (*STATS_COLUMNS, COVERAGE))
        provenance = {SOFTWARE_VERSION: __version__, ASKED: asked}
        write_json(Path(f"{stem}_stats.json"), _sidecar(atlas, scan, settings, record) | provenance)
        tables.append(RegionTable(atlas.name, rows[atlas.name], labels, record))
    return tables


def _regions(atlas: Parcellation, mask: Array, settings: dict[str, Any]) -> Iterator[_Region]:
    fewest = 1 if atlas.is_defined_on_scan else settings["min_voxels"]
    for index, (voxels, core) in atlas.regions(mask).items():
        name, coverage = atlas.names[index], atlas.coverage.get(index)
        is_sliver = coverage is not None and coverage < settings["min_coverage"]
        yield _Region(atlas.name, index, name, len(voxels), core, coverage, is_sliver, fewest)


def _sidecar(
    atlas: Parcellation,
    scan: FittedScan,
    settings: dict[str, Any],
    record: AtlasRecord,
) -> dict[str, Any]:
    return {
        "FormatVersion": FORMAT_VERSION,
        "Steps": scan.series.steps,
        "Options": settings,
        "Models": {model: maps.description for model, maps in scan.maps.items()},
        "ShrunkBy": atlas.margin,
        **({"Atlas": atlas.file_name} if atlas.file_name else {}),
        COVERAGE: {"Description": "The share of the region that the scan saw."},
        "MissingValues": [
            {"Index": region.label, "Name": region.name, "Reason": region.gap.value}
            | ({"Maps": region.maps} if region.maps else {})
            for region in record.missing
        ],
        "VoxelsWithoutMeaning": [
            {
                "Index": absence.label,
                "Model": absence.model,
                "Maps": absence.maps,
                "Where": absence.reason,
                "Voxels": absence.left_out,
            }
            for absence in record.absences
        ],
    }


def _tabulate(
    regions: list[_Region],
    scan: FittedScan,
    mask: Array,
    settings: dict[str, Any],
    meaningless: dict[str, set[_Cell]],
) -> dict[str, Rows]:
    """The rows of each atlas's table. Its `meaningless` cells get no values."""
    tissue_fraction = _tissue_fraction(scan)[mask] if settings["weighting"] == "tissue" else None
    tables: dict[str, Rows] = {region.atlas: [] for region in regions}
    for maps, parameter in scan.scalar_maps():
        values = maps.read(parameter.name)[mask]
        is_water = parameter.name in (ESTIMATORS[maps.model].free_water_map, *_WATER_MAPS)
        # Of a count or a sign, the rarer value is no outlier.
        outliers = "none" if parameter.is_discrete else settings["outliers"]
        for region in regions:
            members = region.members
            weights = None if tissue_fraction is None or is_water else tissue_fraction[members]
            summary = summarise(values[members], parameter.limits, outliers, weights)
            cell = _Cell(region.label, maps.model, parameter.name)
            is_meaningless = cell in meaningless[region.atlas]
            if region.is_sliver or is_meaningless or summary["n_used"] < region.fewest_voxels:
                summary |= _NO_VALUES
            tables[region.atlas].append({
                "model": maps.model,
                "param": parameter.name,
                "index": region.label,
                "name": region.name,
                "n_voxels": region.size,
                **summary,
                "unit": parameter.unit,
                COVERAGE: None if region.coverage is None else round(region.coverage, 3),
            })  # fmt: skip
    return tables


def _absences(regions: list[_Region], scan: FittedScan, mask: Array) -> dict[str, list[Absence]]:
    """By atlas, how many voxels of each region lack a compartment that some maps describe."""
    described = defaultdict(list)
    for maps, parameter in scan.scalar_maps():
        if parameter.compartment:
            described[maps.model, parameter.compartment].append(parameter.name)
    found: dict[str, list[Absence]] = {region.atlas: [] for region in regions}
    for (model, compartment), names in described.items():
        is_absent = scan.maps[model].lacks(compartment)[mask]
        for region in regions:
            if left_out := int(is_absent[region.members].sum()):
                about = region.label, region.name, model, tuple(names), compartment.absence
                found[region.atlas].append(Absence(*about, left_out, len(region.members)))
    return found


def _meaningless_cells(absences: list[Absence]) -> set[_Cell]:
    return {
        _Cell(absence.label, absence.model, name)
        for absence in absences
        if is_mostly_meaningless(absence.left_out, absence.voxels)
        for name in absence.maps
    }


def _has_map(row: dict[str, Any], scan: FittedScan) -> bool:
    """A fit error that is not given anywhere is no gap of a region. The model's entry says why."""
    return row["param"] != NRMSE.name or NO_FIT_ERROR not in scan.maps[row["model"]].description


def _missing(
    regions: list[_Region], rows: Rows, minor: Sequence[int], meaningless: set[_Cell]
) -> Iterator[MissingRegion]:
    """The regions of one atlas that lack a mean in any of its `rows`, once for each reason."""
    lacking: dict[int, dict[Gap, list[str]]] = {r.label: defaultdict(list) for r in regions}
    for row in rows:
        if row["mean"] is None:
            cell = _Cell(row["index"], row["model"], row["param"])
            gap = Gap.NO_MEANING if cell in meaningless else Gap.FEW_VALUES
            lacking[cell.label][gap].append(f"{cell.model}.{cell.param}")
    for region in regions:
        gaps = lacking[region.label]
        if region.is_sliver:
            gaps = {Gap.SLIVER: []}
        elif len(region.members) < region.fewest_voxels:
            gaps = {Gap.FEW_VOXELS if len(region.members) else Gap.EMPTY: []}
        for gap, maps in gaps.items():
            yield MissingRegion(region.label, region.name, gap, region.label in minor, tuple(maps))


def _flagged(
    regions: list[_Region], scan: FittedScan, mask: Array
) -> dict[str, list[FlaggedRegion]]:
    """By atlas, how many voxels each estimator flagged in each region that has values."""
    found: dict[str, list[FlaggedRegion]] = {region.atlas: [] for region in regions}
    judged = [r for r in regions if not r.is_sliver and len(r.members) >= r.fewest_voxels]
    tissue = scan.series.images.tissue.read()[mask].astype(np.intp)
    for maps in scan.maps.values():
        estimator = ESTIMATORS[maps.model]
        is_described = np.isin(tissue, [_TISSUE_LABELS[word] for word in estimator.tissues])
        for kind, path in maps.flags.items():
            flags = FlagCounter((Image(path).read_map()[mask] > 0) & is_described, tissue)
            for region in judged:
                flagged, usual_share = flags.within(region.members)
                if flagged:
                    counts = flagged, len(region.members), usual_share
                    found[region.atlas].append(
                        FlaggedRegion(region.name, estimator.title, kind, *counts)
                    )
    return found


def _tissue_fraction(scan: FittedScan) -> Array:
    model = next(m for m in ESTIMATORS if m in scan.maps and ESTIMATORS[m].free_water_map)
    return 1 - np.nan_to_num(scan.maps[model].read(ESTIMATORS[model].free_water_map), nan=1)
