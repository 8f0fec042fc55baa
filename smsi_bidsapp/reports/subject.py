"""A subject's report, rendered from the records that its scans leave in the output folder."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from smsi_bidsapp.core.errors import DataError, MissingInputError
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION, require_known_format
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.reports.citations import write_citation_files
from smsi_bidsapp.reports.page import write_page
from smsi_bidsapp.reports.sections import Section


def _folder(output: Path, source: str) -> Path:
    return output / source.partition("_")[0] / "figures"


def _failure_path(output: Path, source: str) -> Path:
    return _folder(output, source) / f"{source}_desc-failure_report.json"


def _write(path: Path, heading: str, sections: Sequence[Section]) -> Path:
    parts = [asdict(section) for section in sections]
    return write_json(
        path, {"FormatVersion": FORMAT_VERSION, "Heading": heading, "Sections": parts}
    )


def write_record(output: Path, source: str, sections: Sequence[Section]) -> Path:
    """Store a finished scan's sections, and forget earlier failures."""
    record = _write(_folder(output, source) / f"{source}_report.json", source, sections)
    for name in (source, source.partition("_")[0]):
        with suppress(FileNotFoundError):
            _failure_path(output, name).unlink()
    return record


def write_failure(output: Path, source: str, message: str) -> None:
    """`source` is a scan, or `sub-X` if the subject's scans could not even be listed."""
    note = "Any outputs of this scan that are in the folder come from an earlier run."
    section = Section("Failure", summary={"Status": "Failed"}, warnings=[message, note])
    _write(_failure_path(output, source), f"{source} (failed)", [section])


def read_failures(output: Path, subject: str) -> dict[str, str]:
    return {
        path.name.removesuffix("_desc-failure_report.json"): sections[0].warnings[0]
        for path in sorted(_folder(output, f"sub-{subject}").glob("*_desc-failure_report.json"))
        for _, sections in [_read(path)]
    }


def write_subject_report(output: Path, subject: str) -> Path:
    folder, rendered = _folder(output, f"sub-{subject}"), None
    # Another job may finish one of the subject's sessions meanwhile.
    while (paths := sorted(folder.glob("*_report.json"))) != rendered:
        if not paths:
            raise MissingInputError(f"{folder} holds no report data; run the participant level.")
        parts, rendered = dict(map(_read, paths)), paths
        page = write_page(output / f"sub-{subject}.html", f"sub-{subject}", parts)
    if methods := [text for sections in parts.values() for s in sections for text in s.methods]:
        write_citation_files(output / "logs", methods)
    return page


def _read(path: Path) -> tuple[str, list[Section]]:
    content = read_json(path)
    require_known_format(content, path)
    try:
        return content["Heading"], [Section.from_dict(part) for part in content["Sections"]]
    except (KeyError, TypeError):
        raise DataError(f"{path} is damaged; run the participant level again.") from None
