"""The report section on regions."""

from collections.abc import Sequence
from typing import Any

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.output_dataset import COVERAGE
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.qc.regions import AtlasRecord
from smsi_bidsapp.reports.map_names import headline_label
from smsi_bidsapp.reports.sections import Section, Table
from smsi_bidsapp.reports.slices import Slices

Rows = list[dict[str, Any]]
_COLUMNS_TEXT = (
    "In the tables, Voxels used is the number that a mean rests on, or its range over the maps. "
    "Coverage is the share of the region that the scan saw."
)
ABSENCE_TEXT = (
    "Maps that describe one compartment, such as the tissue without its free water, were not "
    "averaged over voxels in which that compartment was nearly absent. A region that consisted "
    "mostly of such voxels was given no value in those maps."
)


def regions_section(
    series: Series,
    labels: dict[str, Array],
    tables: dict[str, Rows],
    options: dict[str, Any],
    records: Sequence[AtlasRecord] = (),
    credits: Sequence[str] = (),
) -> Section:
    trimmed = (
        ""
        if options["outliers"] == "none"
        else f" and then those beyond {options['outliers']:g} SD"
    )
    start = f"Atlas regions were shrunk by {options['shrink']:.2g} mm, and unphysical"
    sentence = (
        f"{start if options['shrink'] else 'Unphysical'} values{trimmed} were left out of regional "
        "statistics"
    )
    section = Section("Regions", text=[f"{sentence}.", _COLUMNS_TEXT])
    section.methods += [*dict.fromkeys(filter(None, credits)), f"{sentence} [@liao2024]."]
    if any(row[COVERAGE] is not None for rows in tables.values() for row in rows):
        section.methods.append(
            f"An atlas region was given no value if less than {options['min_coverage']:.0%} of it "
            "was imaged or, unless it was drawn on the scan, if fewer than "
            f"{options['min_voxels']} of its voxels remained."
        )
    if any(record.absences for record in records):
        section.text.append(ABSENCE_TEXT)
        section.methods.append(ABSENCE_TEXT)
    if options["weighting"] == "tissue":
        section.methods.append("Regional means were weighted by the tissue fraction.")
    slices, fa = Slices(series.mask(), series.grid), series.images.fa.read()
    for name, image in labels.items():
        section.figures.append(
            slices.outlines(
                fa, image, f"Regions: {name}", "Outlines on FA.", folded=name == "tissue"
            )
        )
        section.tables.append(_means(name, tables[name]))
    section.tables += [table for record in records for table in record_tables(record)]
    return section


def record_tables(record: AtlasRecord) -> list[Table]:
    """The regions whose fit is in doubt, and the reason for each n/a, if there are any."""
    doubtful = Table.of(
        f"Mostly atypical or at a bound: {record.atlas}",
        ["Region", "Estimator", "Flag", "Voxels flagged", "Voxels", "Flagged elsewhere"],
        [
            (r.name, r.estimator, r.kind, r.flagged, r.voxels, f"{r.usual_share:.0%}")
            for r in record.doubtful
        ],
    )
    missing = Table.of(
        f"Why regions have n/a: {record.atlas}",
        ["Region", "Reason", "Maps"],
        [(r.name, r.gap.value, ", ".join(r.maps) or "all") for r in record.missing],
        folded=True,
    )
    return [table for table in (doubtful, missing, absence_table(record)) if table.rows]


def absence_table(record: AtlasRecord) -> Table:
    """How many voxels each region lost because some maps have no meaning in them."""
    return Table.of(
        f"Voxels left out of the maps of a compartment: {record.atlas}",
        ["Region", "Model", "Left out where", "Voxels left out", "Voxels"],
        [(a.name, a.model, a.reason, a.left_out, a.voxels) for a in record.absences],
        folded=True,
    )


def _means(atlas: str, rows: Rows) -> Table:
    regions: dict[int, Rows] = {}
    columns = dict.fromkeys(["Region", "Voxels", "Voxels used", "Coverage"])
    for row in rows:
        if label := headline_label(row["model"], row["param"]):
            columns[label] = None
            regions.setdefault(row["index"], []).append(row)
    return Table.of(f"Means: {atlas}", list(columns), map(_line, regions.values()), folded=True)


def _line(rows: Rows) -> list[Any]:
    """One region's line, from its row for each map."""
    first, counts = rows[0], [row["n_used"] for row in rows]
    used = min(counts) if min(counts) == max(counts) else f"{min(counts):,} to {max(counts):,}"
    coverage = None if first[COVERAGE] is None else f"{first[COVERAGE]:.0%}"
    return [first["name"], first["n_voxels"], used, coverage, *(row["mean"] for row in rows)]
