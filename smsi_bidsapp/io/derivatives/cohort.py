"""The participant level's tables, gathered for the group level."""

import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import SmsiError, UsageError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.manifest import Manifest, is_input_of
from smsi_bidsapp.io.derivatives.output_dataset import COVERAGE, STATS_COLUMNS, require_known_format
from smsi_bidsapp.io.derivatives.provenance import (
    RELEASE,
    asked_options,
    circumstances,
    equivalent_release,
    release_of,
)
from smsi_bidsapp.io.derivatives.stats_table import StatsTable, as_lines
from smsi_bidsapp.io.formats.atomic import atomic_file
from smsi_bidsapp.io.formats.names import Entities, join_entities, split_name
from smsi_bidsapp.io.formats.tables import cell_text, read_table, unescaped
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.discovery import Selection
from smsi_bidsapp.io.inputs.ratings import FAIL, Ratings

IDENTITY = ("participant_id", "session_id", "source")
_FLAG_TEXTS = np.array(["false", "true"], object)


class Measure(NamedTuple):
    atlas: str
    model: str
    param: str
    region: str
    name: str
    unit: str
    acquisition: str = ""

    def columns(self) -> dict[str, str]:
        """Those that start its row in a table."""
        return dict(zip(("atlas", "model", "param", "index", "name", "unit"), self, strict=False))


@dataclass
class Member:
    """One scan. `settings` and `processing` hold, as text, whatever ought to be alike in all scans.

    `settings` follow from the scan, as its protocol does. `processing` has the release and the
    options that were asked for, as far as they were recorded. `releases` made its tables.
    `superseded` names its files that are out of date.
    """

    subject: str
    session: str | None
    source: str
    folder: Path
    tables: dict[str, Path] = field(default_factory=dict)
    qc: dict[str, str | None] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    superseded: frozenset[str] = frozenset()
    processing: Mapping[str, str] = field(default_factory=dict)
    releases: tuple[str, ...] = ()

    @property
    def identity(self) -> dict[str, str | None]:
        labels = f"sub-{self.subject}", self.session and f"ses-{self.session}", self.source
        return dict(zip(IDENTITY, labels, strict=True))


@dataclass(frozen=True)
class Cohort:
    """`means` is (members, measures). `left_out` has the reason for each damaged scan or file.

    `outdated` has the reason for each that belongs to no current map or scan. `unselected` has the
    flag that leaves out each scan that was not selected. `excluded` were rated as failing.
    """

    members: list[Member]
    measures: list[Measure]
    means: Array
    left_out: dict[str, str]
    outdated: dict[str, str] = field(default_factory=dict)
    unselected: dict[str, str] = field(default_factory=dict)
    excluded: list[Member] = field(default_factory=list)


class _Positions:
    """Gives each measure a column, in the order in which they are met."""

    def __init__(self) -> None:
        self.columns: dict[tuple[str, ...], int] = {}
        self._latest: dict[str, tuple[list[list[str]], Array]] = {}

    def of(self, atlas: str, labels: list[list[str]]) -> Array:
        """The column of each row of a table, as (rows,). It is mostly that of the scan before."""
        if atlas not in self._latest or self._latest[atlas][0] != labels:
            keys = ((atlas, *row) for row in zip(*labels, strict=True))
            found = [self.columns.setdefault(key, len(self.columns)) for key in keys]
            self._latest[atlas] = labels, np.array(found, np.int32)
        return self._latest[atlas][1]


def read_cohort(
    output: Path, dataset: Dataset, subjects: Sequence[str], selection: Selection, ratings: Ratings
) -> Cohort:
    """A dataset that holds only its tables cannot tell which scans still exist."""
    positions = _Positions()
    members, rows, left_out, unselected, excluded = [], [], {}, {}, []
    outdated: dict[str, str] = {}
    everyone = [member for subject in subjects for member in _members(output, subject)]
    has_scans = dataset.holds_images()
    manifests = (Manifest.load_if_sound(output, member.source) for member in everyone)
    is_input = has_scans and is_input_of(manifests, dataset.root)
    for member in everyone:
        try:
            manifest = Manifest.load(output, member.source)
            if not all(map(selection.matches, _inputs_of(member, manifest))):
                is_other_session = selection.sessions and member.session not in selection.sessions
                flag = "--session-label" if is_other_session else "--bids-filter-file"
                unselected[member.source] = flag
                continue
            reason = manifest.why_obsolete(dataset.root if is_input else None)
            if has_scans and not dataset.has(member.subject):
                reason = "its subject is no longer in the dataset"
            elif has_scans and not manifest.origin.images and not _has_image(member, dataset):
                reason = "the dataset no longer has an image of its name"
            outdated |= _set_aside_outdated(member, manifest, reason)
            if not member.tables:
                continue
            tables = {atlas: StatsTable.read(path) for atlas, path in member.tables.items()}
            found = {atlas: table.means() for atlas, table in tables.items()}
            _read_details(member)
        except UsageError:
            raise
        except SmsiError as error:
            left_out[member.source] = str(error)
            continue
        if ratings.of(member.source).rating == FAIL:
            excluded.append(member)
            continue
        rows.append([(positions.of(atlas, tables[atlas].labels), found[atlas]) for atlas in tables])
        members.append(member)
    means = np.full((len(members), len(positions.columns)), np.nan, order="F")
    for row, of_tables in enumerate(rows):
        for indices, values in of_tables:
            means[row, indices] = values
    measures = [Measure(*map(unescaped, key)) for key in positions.columns]
    return Cohort(members, measures, means, left_out, outdated, unselected, excluded)


def _inputs_of(member: Member, manifest: Manifest) -> list[Entities]:
    """The entities of the images that were fitted, which are more than a merged scan's own."""
    own = split_name(Path(f"{member.source}_dwi"))[0]
    names = map(Path, manifest.origin.images)
    return [own | split_name(name)[0] for name in names if name.name.startswith("sub-")] or [own]


def _has_image(member: Member, dataset: Dataset) -> bool:
    """For results that do not record their images. A subject with none at all cannot tell."""
    own = split_name(Path(f"{member.source}_dwi"))[0]
    named = {key: own[key] for key in ("sub", "ses", "acq", "rec", "dir", "run") if key in own}
    folder = dataset.root / f"sub-{member.subject}"
    images = [*folder.glob("dwi/*_dwi.nii*"), *folder.glob("ses-*/dwi/*_dwi.nii*")]
    return not images or any(named.items() <= split_name(path)[0].items() for path in images)


def _set_aside_outdated(member: Member, manifest: Manifest, reason: str) -> dict[str, str]:
    """Take from a member the tables that must not be used, or all for `reason`, and say why."""
    if reason:
        member.tables = {}
        return {member.source: reason}
    member.superseded = frozenset(manifest.superseded)
    member.tables = {a: p for a, p in member.tables.items() if p.name not in member.superseded}
    endings = ("_stats.tsv", "_profile.tsv", "_relmat.tsv")
    tables = (name for name in manifest.superseded if name.endswith(endings))
    return dict.fromkeys(tables, "the maps that it came from have changed")


def write_joined_stats(
    path: Path, cohort: Cohort, variables: dict[str, list[str | None]], outliers: Array
) -> None:
    """Every scan's rows, one table at a time, so that memory does not grow with the cohort."""
    at: dict[tuple[str, ...], int] = {
        measure[:4]: index for index, measure in enumerate(cohort.measures)
    }
    positions = _Positions()
    # The measure of `cohort` for each of the columns of `positions`.
    measures = np.empty(0, int)
    # Coverage comes last, so that the columns of earlier releases keep their places.
    header = (*IDENTITY, *variables, "atlas", *STATS_COLUMNS, "outlier", COVERAGE)
    with atomic_file(path) as stream:
        stream.write(as_lines([map(cell_text, header)]).encode())
        for index, member in enumerate(cohort.members):
            about = [*member.identity.values(), *(values[index] for values in variables.values())]
            for atlas, path_of_table in member.tables.items():
                table = StatsTable.read(path_of_table)
                rows = positions.of(atlas, table.labels)
                if len(measures) < len(positions.columns):
                    measures = np.array([at[key[:4]] for key in positions.columns])
                flags = _FLAG_TEXTS[outliers[index, measures[rows]].astype(int)].tolist()
                start = list(map(cell_text, (*about, atlas)))
                stream.write(table.joined_rows(start, flags).encode())


def _members(output: Path, subject: str) -> list[Member]:
    members: dict[str, Member] = {}
    root = output / f"sub-{subject}"
    for path in sorted([*root.glob("dwi/*_stats.tsv"), *root.glob("ses-*/dwi/*_stats.tsv")]):
        entities = split_name(path)[0]
        if atlas := entities.pop("atlas", None):
            source = join_entities(entities)
            member = members.setdefault(
                source, Member(subject, entities.get("ses"), source, path.parent)
            )
            member.tables[atlas] = path
    return list(members.values())


def _read_details(member: Member) -> None:
    if (path := member.folder / f"{member.source}_qc.tsv").exists():
        member.qc = {name: cells[0] for name, cells in read_table(path).columns.items() if cells}
    member.settings = {
        name: text for name in ("protocol", "voxel_size") if (text := member.qc.get(name))
    }
    sidecars = [table.with_suffix(".json") for table in member.tables.values()]
    releases, processing = set(), defaultdict(set)
    for path in filter(Path.exists, sidecars):
        about = read_json(path)
        require_known_format(about, path)
        member.settings |= {name: sys.intern(text) for name, text in circumstances(about).items()}
        if release := release_of(about, member.folder, member.source):
            releases.add(release)
            processing[RELEASE].add(equivalent_release(release))
        for name, text in asked_options(about).items():
            processing[name].add(text)
    member.releases = tuple(sorted(releases))
    # A scan's tables can come from several runs.
    member.processing = _shared(
        tuple((name, " and ".join(sorted(texts))) for name, texts in processing.items())
    )


@lru_cache(maxsize=32)
def _shared(items: tuple[tuple[str, str], ...]) -> Mapping[str, str]:
    """Thousands of scans have the same options, and hold one copy of them."""
    return dict(items)
