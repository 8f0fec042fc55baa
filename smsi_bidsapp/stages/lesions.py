"""The stage that compares lesions with their rims, and with their mirror image or normal tissue."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from smsi_bidsapp.analysis.lesions import (
    ADULT_RIM_MM,
    LEAST_MIRRORED,
    LesionVoxels,
    Reference,
    Surroundings,
    percent_change,
)
from smsi_bidsapp.analysis.regions import is_mostly_meaningless, summarise
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.qc.lesions import LesionReferenceRecord
from smsi_bidsapp.registration.brain_size import brain_scale
from smsi_bidsapp.registration.mirror import mirror_matrix
from smsi_bidsapp.registration.volume import Volume
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.subject.lesions import lesions_section
from smsi_bidsapp.reports.subject.regions import ABSENCE_TEXT, absence_table
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan, ModelMaps
from smsi_bidsapp.stages.lesion_mask import LesionImage, LesionMask, lesion_needs
from smsi_bidsapp.stages.parcellations import Parcellation
from smsi_bidsapp.stages.region_tables import Rows, write_region_tables
from smsi_bidsapp.stages.regions import Regions
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Size, Workspace

# The second name stays whatever the reference is, because the group level joins tables by it.
_LESION_SIDES = {1: "Lesion", 2: "Contralateral"}
_COLUMNS = {
    "lesion": "The lesion's number in desc-lesions_dseg: its label in the drawing, if it has one",
    "n_voxels": "Its voxels in the scan's brain. 0 if it is too small for the grid, or outside",
    "model": "The estimator",
    "param": "The map",
    "mean": "The mean in the lesion. No mean in this table is weighted. It is n/a if the map has "
    "no meaning in most of the lesion, as a map of tissue has none in a cavity",
    "rim_mean": "The mean in the tissue within RimWidth mm of it, without lesions and CSF",
    "reference_mean": "The mean in its reference, without lesions and CSF",
    "change": "100 (mean / reference_mean - 1), in percent",
    "volume_ml": "The lesion's volume in the drawing, in ml",
    "reference": f"mirror, if at least {LEAST_MIRRORED:.0%} of the mirror image is healthy tissue. "
    "Otherwise all normal-appearing tissue of the kind that most of the rim is",
    "n_reference": "The voxels of the reference",
    "n_rim": "The voxels of the rim",
    "n_used": "The voxels that `mean` rests on, without ventricles, outliers, failed fits and "
    "voxels in which the map has no meaning",
    "unit": "The unit of the three means",
}


@dataclass(frozen=True)
class Lesions(Stage):
    """`settings` are the values of the options of `regions`. `asked` is as in that stage."""

    name = "lesions"

    settings: dict[str, Any]
    asked: dict[str, Any]

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        settings = situation.request.options[Regions.name]
        return [cls(settings, situation.asked)] if situation.anatomy.lesion else []

    @property
    def needs(self) -> tuple[str, ...]:
        return lesion_needs(True)

    def cost(self, size: Size) -> Cost:
        return Cost(3 + 1e-7 * size.brain * size.maps, PROGRAM_GB + 40 * size.map_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series, drawn = scan.series, scan.files(LesionMask.name, LesionImage)
        if not drawn.numbers:
            return StageOutcome(Section("Lesions"))
        labels = Image(drawn.path).read_map().astype(np.int32) * series.mask()
        surroundings = _surroundings(series, labels > 0)
        lesions = surroundings.of(labels, len(drawn.numbers))
        rows = _rows(scan, drawn, lesions, self.settings["outliers"])
        stem = workspace.delivered / series.source
        _write_lesions(stem, rows, surroundings.rim_mm, self.settings["outliers"])
        _write_labels(stem, labels, drawn.numbers, series)
        if not labels.any():
            return StageOutcome(Section("Lesions"))

        (together,) = surroundings.of(np.minimum(labels, 1), 1)
        sides = _as_atlas(labels > 0, together)
        (table,) = write_region_tables(
            [sides], scan, self.settings, self.asked, workspace.delivered
        )
        changes = _percent_changes(table.rows)
        write_table(Path(f"{stem}_lesion.tsv"), changes)
        kinds = dict(zip(drawn.numbers, (lesion.kind for lesion in lesions), strict=True))
        record = LesionReferenceRecord(
            count=len(lesions),
            volume_ml=sum(drawn.volumes_ml),
            reference=str(together.kind),
            unmirrored=tuple(n for n, kind in kinds.items() if kind and kind != Reference.MIRROR),
            unseen=tuple(n for n, kind in kinds.items() if not kind),
        )
        section = lesions_section(series, sides.labels, changes, rows, record)
        if table.record.absences:
            section.text.append(ABSENCE_TEXT)
            section.tables.append(absence_table(table.record))
        return StageOutcome(section, (table.record, record))


def _surroundings(series: Series, is_lesion: Array) -> Surroundings:
    mask, affine = series.mask(), series.grid.affine
    mirror = mirror_matrix(Volume(series.images.fa.read(), affine, mask))
    rim_mm = ADULT_RIM_MM * brain_scale(mask, affine)
    return Surroundings(is_lesion, mask, series.images.tissue.read(), affine, mirror, rim_mm)


def _rows(
    scan: FittedScan, drawn: LesionImage, lesions: list[LesionVoxels], outliers: float | str
) -> Rows:
    """The rows of lesions.tsv, ordered by lesion and then by map. Each map is read once."""
    rows = []
    for maps, parameter in scan.scalar_maps():
        about = {"model": maps.model, "param": parameter.name, "unit": parameter.unit}
        means = _means(maps, parameter, lesions, outliers)
        for number, volume, cells in zip(drawn.numbers, drawn.volumes_ml, means, strict=True):
            rows.append({"lesion": number, "volume_ml": volume} | about | cells)
    return sorted(rows, key=lambda row: row["lesion"])


def _means(
    maps: ModelMaps, parameter: Parameter, lesions: list[LesionVoxels], outliers: float | str
) -> Iterator[dict[str, Any]]:
    """Each lesion's cells for one map."""
    values, compartment = maps.read(parameter.name).ravel(), parameter.compartment
    is_absent = maps.lacks(compartment).ravel() if compartment else np.zeros(len(values), bool)

    def summary(voxels: Array) -> dict[str, Any]:
        # Of a count or a sign, the rarer value is no outlier.
        rule = "none" if parameter.is_discrete else outliers
        cells = summarise(values[voxels], parameter.limits, rule)
        if is_mostly_meaningless(is_absent[voxels].sum(), len(voxels)):
            cells["mean"] = None
        return cells

    reference_means: dict[Reference | None, float | None] = {}
    for lesion in lesions:
        # Normal-appearing tissue is large, and the same for all lesions, so it is averaged once.
        if lesion.kind == Reference.MIRROR or lesion.kind not in reference_means:
            reference_means[lesion.kind] = summary(lesion.reference)["mean"]
        inside = summary(lesion.inside)
        yield {
            "n_voxels": lesion.size,
            "mean": inside["mean"],
            "rim_mean": summary(lesion.rim)["mean"],
            "reference_mean": reference_means[lesion.kind],
            "change": percent_change(inside["mean"], reference_means[lesion.kind]),
            "reference": lesion.kind,
            "n_reference": len(lesion.reference),
            "n_rim": len(lesion.rim),
            "n_used": inside["n_used"],
        }


def _write_lesions(stem: Path, rows: Rows, rim_mm: float, outliers: float | str) -> None:
    write_table(Path(f"{stem}_lesions.tsv"), rows, list(_COLUMNS))
    about = {"FormatVersion": FORMAT_VERSION, "RimWidth": round(rim_mm, 3), "Outliers": outliers}
    columns = {name: {"Description": text} for name, text in _COLUMNS.items()}
    write_json(Path(f"{stem}_lesions.json"), about | columns)


def _write_labels(stem: Path, labels: Array, numbers: tuple[int, ...], series: Series) -> None:
    name = Path(f"{stem}_desc-lesions_dseg")
    sidecar = {"Description": "Each lesion's number in lesions.tsv", "Sources": series.derived_from}
    write_image(name, np.array([0, *numbers], np.int32)[labels], series.grid, sidecar)
    write_table(Path(f"{name}.tsv"), ({"index": n, "name": f"Lesion {n}"} for n in numbers))


def _as_atlas(is_lesion: Array, together: LesionVoxels) -> Parcellation:
    """All lesions as one region, and their reference as another."""
    labels, core = is_lesion.astype(np.int32), np.zeros(is_lesion.shape, bool)
    labels.flat[together.reference] = 2
    core.flat[np.concatenate([together.inside, together.reference])] = True
    return Parcellation("lesion", labels, core, _LESION_SIDES)


def _percent_changes(rows: Rows) -> Rows:
    return [
        {
            **{key: lesion[key] for key in ("model", "param")},
            "lesion": lesion["mean"],
            "contralateral": reference["mean"],
            "percent_change": percent_change(lesion["mean"], reference["mean"]),
            "unit": lesion["unit"],
        }
        for lesion, reference in zip(rows[::2], rows[1::2], strict=True)
    ]
