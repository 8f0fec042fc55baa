"""The report section on a scan whose runs lay on different grids, or were distorted differently."""

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.qc.acquisition import JoiningRecord
from smsi_bidsapp.reports.sections import Section, Table


def joining_section(
    record: JoiningRecord, acquisition: Acquisition, *, is_blended: bool
) -> Section:
    parts = record.parts
    columns = ["Part", "Volumes", "Scaled by", "Moved (mm)", "Turned (°)", "b0 differs by"]
    rows = [
        (
            name,
            part.volumes,
            part.scale,
            round(part.distance, 1),
            round(part.angle, 1),
            f"{part.disagreement:.0%}",
        )
        for name, part in parts.items()
    ]
    which = " for each echo time" if len(acquisition.echoes) > 1 else ""
    section = Section(
        "Joined runs",
        tables=[Table.of("Each against the first, whose grid the maps have", columns, rows)],
        summary={"Joined": ", ".join(parts), "Shells": str(acquisition)},
        methods=[f"Runs were registered rigidly onto one grid, and scaled to one b0 level{which}."],
    )
    if is_blended:
        section.methods.append(
            "Where signal had piled up, it was blended with the reverse phase-encoded run."
        )
    return section
