"""Records of a scan's standing in the output folder: failed, out of date, or with older files."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from smsi_bidsapp.io.formats.names import split_name
from smsi_bidsapp.qc.findings import Finding, failure, limit, warning
from smsi_bidsapp.qc.records import Record


@dataclass(frozen=True)
class FailedRun(Record):
    """The latest run on the scan ended with `error`."""

    error: str

    def findings(self) -> Iterator[Finding]:
        yield failure(self.error)
        yield warning("Any outputs of this scan that are in the folder come from an earlier run.")

    def checks(self) -> dict[str, str]:
        return {"Status": "Failed"}


@dataclass(frozen=True)
class OutOfDate(Record):
    """The results belong to no scan that is in the dataset now."""

    reason: str

    def findings(self) -> Iterator[Finding]:
        yield failure(
            f"These results come from an earlier run and are out of date: {self.reason}. Their "
            "files were kept, and the group level does not use them."
        )

    def checks(self) -> dict[str, str]:
        return {"Status": "Out of date"}


@dataclass(frozen=True)
class EarlierResults(Record):
    """The names of a scan's files that this run did not write.

    Those in `superseded` came from data or maps that have changed. Those in `kept` did not.
    """

    source: str
    superseded: tuple[str, ...]
    kept: tuple[str, ...]

    def findings(self) -> Iterator[Finding]:
        if self.superseded:
            yield warning(
                f"Results for {_kinds(self.superseded)} from an earlier run are out of date: the "
                "data or maps that they came from have changed. They were kept, the group level "
                f"does not use them, and {self.source}_manifest.json lists them as Superseded."
            )
        if self.kept:
            yield limit(
                f"The folder also holds results for {_kinds(self.kept)} from an earlier run. They "
                "still belong to this data, and were kept; this report does not cover them."
            )


@dataclass(frozen=True)
class OutdatedStudyMaps(Record):
    """Whether the scan's maps in the study's template came from maps that have since changed."""

    are_outdated: bool

    def findings(self) -> Iterator[Finding]:
        if self.are_outdated:
            yield limit(
                "The scan's files in space-study are out of date: the maps that they came from "
                "have changed.",
                "The group level writes them anew when it is given --study-template.",
            )


def _kinds(names: Iterable[str]) -> str:
    """List the atlases, bundles and models that these files belong to."""
    kinds = set()
    for name in names:
        entities, suffix, _ = split_name(Path(name))
        key = next((key for key in ("atlas", "bundle", "model") if key in entities), None)
        kinds.add(entities[key] if key else suffix)
    return ", ".join(sorted(kinds))
