"""Where a group run writes, and the record of which run made the files that lie there."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smsi_bidsapp._version import __version__
from smsi_bidsapp.core.errors import SmsiError, UsageError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.group.questions import Questions
from smsi_bidsapp.group.study import Study
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.qc.group.cohort import EarlierResults, NarrowerRun

NAME = Flag(
    "name", "keep this analysis apart from others, in group/LABEL/ and group_LABEL.html", "LABEL"
)
_LABEL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
# The unnamed analysis has folders of these names.
_RESERVED = ("voxelwise", "template")
_RECORD = "run.json"
# What the record says of a run, and goes on saying of each file that later runs leave in place.
_ABOUT_A_RUN = ("SoftwareVersion", "Flags", "NumberOfScans")


def label_of(questions: Questions) -> str:
    """The label of --name, checked. It is empty for the unnamed analysis."""
    if (label := questions[NAME]) is None:
        return ""
    if not _LABEL.fullmatch(label):
        raise UsageError(
            f"--name takes a label of up to 64 letters, digits, - and _, which begins with a "
            f"letter or a digit. It was given {label!r:.80}."
        )
    if label.lower() in _RESERVED:
        raise UsageError(f"--name cannot be {label}, because group/ has a folder of that name.")
    return str(label)


@dataclass(frozen=True)
class Destination:
    """The places of a study's results. A named analysis shares no file with any other."""

    study: Study

    @property
    def label(self) -> str:
        return label_of(self.study.questions)

    @property
    def folder(self) -> Path:
        return self.study.output / "group" / self.label

    @property
    def shown(self) -> str:
        """The folder as messages name it."""
        return f"{self.folder.relative_to(self.study.output).as_posix()}/"

    @property
    def page(self) -> Path:
        return self.study.output / (f"group_{self.label}.html" if self.label else "group.html")

    @property
    def citation_folder(self) -> Path:
        return self.folder if self.label else self.study.output / "logs"

    def narrowing(self) -> NarrowerRun:
        """Which scans of the results in the folder this run does not select. Call it beforehand."""
        unselected, earlier = {entry.name for entry in self.study.unselected}, []
        with suppress(SmsiError):
            if unselected:
                earlier = list(filter(None, read_table(self.folder / "qc.tsv").texts("source")))
        dropped = tuple(scan for scan in earlier if {scan, scan.partition("_")[0]} & unselected)
        return NarrowerRun(self.shown, dropped, len(earlier))

    def earlier_results(self, written: Collection[Path]) -> EarlierResults:
        """The results in the folder that this run did not write.

        Named folders are not its own, and all analyses share the study's template.
        """
        present = {*self.folder.glob("*.tsv"), *self.folder.glob("voxelwise/*.nii.gz")}
        return EarlierResults(self._names(present - set(written)), self.shown)

    def record_run(self, written: Collection[Path], earlier: EarlierResults) -> None:
        """Write run.json. An earlier file is null in it if its run left no such record."""
        scans = [member.source for member in self.study.cohort.members]
        origins = self._recorded_origins()
        content = {
            "FormatVersion": FORMAT_VERSION,
            "SoftwareVersion": __version__,
            "Flags": self._flags(),
            "NumberOfScans": len(scans),
            "Files": self._names(written),
            "EarlierFiles": {name: origins.get(name) for name in earlier.files},
            "Scans": scans,
        }
        write_json(self.folder / _RECORD, content)

    def _recorded_origins(self) -> dict[str, Any]:
        with suppress(SmsiError, KeyError, TypeError, ValueError):
            record = read_json(self.folder / _RECORD)
            about = {key: record[key] for key in _ABOUT_A_RUN}
            return dict(record["EarlierFiles"]) | dict.fromkeys(record["Files"], about)
        return {}

    def _flags(self) -> dict[str, Any]:
        """The flags that were given. A file is named without its folder."""
        questions, selection = self.study.questions, self.study.selection
        values = dict(questions.values) | {
            "participant_label": selection.subjects,
            "session_label": selection.sessions,
            "bids_filter_file": dict(selection.filters),
            "random_seed": questions.seed,
        }
        return {
            f"--{key.replace('_', '-')}": value.name if isinstance(value, Path) else value
            for key, value in values.items()
            if value
        }

    def _names(self, paths: Collection[Path]) -> tuple[str, ...]:
        inside = (path for path in paths if path.is_relative_to(self.folder))
        return tuple(sorted(path.relative_to(self.folder).as_posix() for path in inside))
