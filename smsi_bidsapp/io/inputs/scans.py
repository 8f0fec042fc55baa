"""Scans: the runs of a session that are fitted together."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.io.formats.gradients import Gradients, NotDiffusionError
from smsi_bidsapp.io.formats.images import Grid
from smsi_bidsapp.io.formats.names import Entities, join_entities
from smsi_bidsapp.io.inputs.datasets import Dataset, find_mask
from smsi_bidsapp.io.inputs.runs import Run, read_run

# Runs that differ in any other entity are different images, not parts of one.
_SPLITTING = ("acq", "run", "dir")
_ECHO_TOLERANCE = 0.001


@dataclass(frozen=True, eq=False)
class Scan:
    runs: tuple[Run, ...]
    entities: Entities
    acquisition: Acquisition
    mask: Path | None
    notes: tuple[str, ...]

    @property
    def source(self) -> str:
        """The start of every output's name."""
        return join_entities(self.entities)

    @property
    def grid(self) -> Grid:
        return self.runs[0].grid


def read_scans(
    images: Sequence[Path], dataset: Dataset, derivatives: Sequence[Dataset], b0_threshold: float
) -> tuple[list[Scan], list[str]]:
    """One subject's scans, and a note on each series that was left out."""
    runs, left_out = [], []
    for path in _preprocessed_only(images) if dataset.is_derivative else images:
        try:
            runs.append(read_run(path, dataset, b0_threshold))
        except NotDiffusionError as reason:
            left_out.append(f"{path.name} was not fitted: {reason}.")
    if not runs:
        raise DataError(" ".join(["There is no series to fit.", *left_out]))
    # QSIPrep has merged whatever its user wanted merged.
    groups = [[run] for run in runs] if dataset.generator == "qsiprep" else _group(runs)
    holders = [*derivatives, dataset] if dataset.is_derivative else derivatives
    scans = [
        Scan(
            tuple(group),
            entities,
            _merged_acquisition(group, b0_threshold),
            find_mask(holders, entities, "brain") or find_mask(holders, group[0].entities, "brain"),
            _notes(group, runs),
        )
        for group, entities in zip(groups, _names(groups), strict=True)
    ]
    return scans, left_out


def _preprocessed_only(images: Sequence[Path]) -> Sequence[Path]:
    return [path for path in images if "_desc-preproc_" in path.name] or images


def _group(runs: list[Run]) -> list[list[Run]]:
    groups: list[tuple[str, list[Run]]] = []
    for run in runs:
        for identifier in run.multipart_ids or [""]:
            for other, members in groups:
                if other == identifier and not any(_obstacle(run, member) for member in members):
                    members.append(run)
                    break
            else:
                groups.append((identifier, [run]))
    return [members for _, members in groups]


def _identity(run: Run) -> Entities:
    return {key: value for key, value in run.entities.items() if key not in _SPLITTING}


def _obstacle(first: Run, second: Run) -> str:
    """Why two runs cannot be merged; empty if they can."""
    if _identity(first) != _identity(second) or first.entities == second.entities:
        return "they are not parts of one scan"
    if not first.grid.matches(second.grid):
        return "their voxel grids differ"
    phases = [run.metadata.get("PhaseEncodingDirection") for run in (first, second)]
    if None in phases:
        phases = [run.entities.get("dir") for run in (first, second)]
    if None not in phases and phases[0] != phases[1]:
        return "their phase encoding differs, and so does their distortion (QSIPrep corrects it)"
    shares_id = bool(set(first.multipart_ids) & set(second.multipart_ids))
    if _echo_times_differ([first, second]) and not shares_id:
        return "their echo times differ (a shared MultipartID would merge them all the same)"
    return ""


def _echo_times_differ(runs: list[Run]) -> bool:
    times = [run.echo_time for run in runs if run.echo_time is not None]
    return bool(times) and max(times) - min(times) > _ECHO_TOLERANCE


def _names(groups: list[list[Run]]) -> list[Entities]:
    """The entities that a group's runs share; where those name two groups, its first run's."""
    names = [
        {k: v for k, v in group[0].entities.items() if all(r.entities.get(k) == v for r in group)}
        for group in groups
    ]
    for fallback in (lambda group: group[0].entities, _named_by_multipart_id):
        names = [{k: v for k, v in name.items() if k != "desc"} for name in names]
        counts = Counter(map(join_entities, names))
        names = [
            name if counts[join_entities(name)] == 1 else fallback(group)
            for name, group in zip(names, groups, strict=True)
        ]
    names = [{k: v for k, v in name.items() if k != "desc"} for name in names]
    name, count = Counter(map(join_entities, names)).most_common(1)[0]
    if count > 1:
        raise DataError(
            f"several images in {groups[0][0].path.parent} would give outputs named {name}. "
            "Choose one with --bids-filter-file, or tell them apart with acq- or run-."
        )
    return names


def _named_by_multipart_id(group: list[Run]) -> Entities:
    shared = set.intersection(*(set(run.multipart_ids) for run in group))
    if not shared:
        return group[0].entities
    levels = {key: value for key, value in group[0].entities.items() if key in ("sub", "ses")}
    return levels | {"acq": re.sub("[^a-zA-Z0-9]", "", min(shared))} | _identity(group[0])


def _merged_acquisition(group: list[Run], b0_threshold: float) -> Acquisition:
    tables = [run.gradients for run in group]
    # Checked alone, so that a refusal names the file; a run may lack a b0 of its own.
    for table in tables if len(tables) > 1 else ():
        table.acquisition(max(b0_threshold, np.nan_to_num(table.bvals).min() + 1))
    return Gradients(
        np.concatenate([table.bvals for table in tables]),
        np.concatenate([table.bvecs for table in tables]),
        np.concatenate([table.bshapes for table in tables]),
        np.concatenate([table.kept for table in tables]),
        "; ".join(table.source for table in tables),
    ).acquisition(b0_threshold)


def _notes(group: list[Run], runs: list[Run]) -> tuple[str, ...]:
    notes = [note for run in group for note in run.gradients.notes]
    if _echo_times_differ(group):
        notes.append(
            "Runs with different echo times were merged, because they share a MultipartID. "
            "Matching their b0 levels does not remove the difference in T2 weighting."
        )
    for other in runs:
        if other not in group and _identity(other) == _identity(group[0]):
            reasons = filter(None, (_obstacle(member, other) for member in group))
            if reason := next(reasons, ""):
                notes.append(f"Not merged with {other.path.name}: {reason}.")
    return tuple(notes)
