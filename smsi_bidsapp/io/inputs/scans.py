"""Scans: the runs of a session that are fitted together."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.io.formats.gradients import Gradients, NotDiffusionError
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.names import Entities, join_entities
from smsi_bidsapp.io.inputs.datasets import Dataset, find_brain_mask
from smsi_bidsapp.io.inputs.grouping import NEVER, Grouping, identity
from smsi_bidsapp.io.inputs.runs import Run, read_run
from smsi_bidsapp.io.inputs.timing import (
    distinct_echo_times,
    echo_times_differ,
    stated_echo_times,
    timing_notes,
)


@dataclass(frozen=True, eq=False)
class Scan:
    """`joined` has the parts of a scan whose runs differ in grid or in distortion.

    `notes` are faults that may bear on the result, and `limits` follow from the protocol. `hints`
    only say how the scan was read, or what could be done.
    """

    runs: tuple[Run, ...]
    entities: Entities
    acquisition: Acquisition
    mask: Path | None
    notes: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()
    joined: tuple["Scan", ...] = ()

    @property
    def source(self) -> str:
        """The start of every output's name."""
        return join_entities(self.entities)

    @property
    def grid(self) -> Grid:
        return self.runs[0].grid

    @property
    def parts(self) -> tuple["Scan", ...]:
        return self.joined or (self,)


def read_scans(
    images: Sequence[Path],
    dataset: Dataset,
    derivatives: Sequence[Dataset],
    grouping: Grouping,
    excluded: Mapping[Path, tuple[int, ...]],
) -> tuple[list[Scan], list[str]]:
    """One subject's scans, and a note on each series that was left out.

    `excluded` has the volumes of each image that the user leaves out.
    """
    runs, left_out = [], []
    for path in _preprocessed_only(images) if dataset.is_derivative else images:
        try:
            runs.append(read_run(path, dataset, grouping.b0_threshold, excluded.get(path, ())))
        except NotDiffusionError as reason:
            left_out.append(f"{path.name} was not fitted: {reason}.")
    if not runs:
        raise DataError(" ".join(["There is no series to fit.", *left_out]))
    holders = [*derivatives, dataset] if dataset.is_derivative else derivatives

    def scan_of(group: list[Run], entities: Entities, with_echo_times: bool) -> Scan:
        found = (find_brain_mask(holders, own) for own in (entities, group[0].entities))
        mask = next(filter(None, found), group[0].mask)
        acquisition = _merged_acquisition(group, grouping.b0_threshold, with_echo_times)
        return Scan(tuple(group), entities, acquisition, mask)

    grouping = grouping.for_runs(runs)
    scans, groups = [], grouping.groups(runs)
    for group, entities in zip(groups, _names(groups), strict=True):
        # Echo times that count as one are left out of the table, so their levels will be matched.
        parts, with_echo_times = grouping.parts(group), distinct_echo_times(group)
        scan = scan_of([run for part in parts for run in part], entities, with_echo_times)
        if len(parts) > 1:
            joined = tuple(scan_of(part, part[0].entities, with_echo_times) for part in parts)
            scan = replace(scan, joined=joined)
        scans.append(_with_notes(scan, runs, grouping))
    return scans, left_out


def _preprocessed_only(images: Sequence[Path]) -> Sequence[Path]:
    return [path for path in images if "_desc-preproc_" in path.name] or images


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
    return levels | {"acq": re.sub("[^a-zA-Z0-9]", "", min(shared))} | identity(group[0])


def _merged_acquisition(
    group: list[Run], b0_threshold: float, with_echo_times: bool
) -> Acquisition:
    tables = [run.gradients for run in group]
    stated = [times for times in map(stated_echo_times, group) if times is not None]
    echo_times = np.concatenate(stated) if with_echo_times else None
    if len(tables) == 1:
        return tables[0].acquisition(b0_threshold, echo_times)
    # Checked alone, so that a refusal names the file; a run may lack a b0 of its own.
    for table in tables:
        table.acquisition(max(b0_threshold, np.nan_to_num(table.bvals).min() + 1))
    return Gradients(
        np.concatenate([table.bvals for table in tables]),
        np.concatenate([table.bvecs for table in tables]),
        np.concatenate([table.bshapes for table in tables]),
        np.concatenate([table.kept for table in tables]),
        "; ".join(table.source for table in tables),
    ).acquisition(b0_threshold, echo_times)


def _with_notes(scan: Scan, runs: list[Run], grouping: Grouping) -> Scan:
    """`runs` are all of the subject's."""
    group = scan.runs
    notes = [note for run in group for note in run.doubts]
    limits = timing_notes(group, scan.acquisition)
    hints = [remark for run in group for remark in run.gradients.remarks]
    hints += [
        f"{run.path.name} has a b-value and a zero vector for {named}. Such volumes are left out "
        "as trace images, unless they look like a b0."
        for run in group
        if (named := run.gradients.undirected_names)
    ]
    if any(echo_times_differ(group[0], run) and not run.multipart_ids for run in group):
        hints.append("--split-echo-times fits runs with different echo times apart.")
    for other in runs if grouping.join != NEVER else ():
        if other in group or identity(other) != identity(group[0]):
            continue
        if reason := next(filter(None, (grouping.obstacle(run, other) for run in group)), ""):
            text = f"Not merged with {other.path.name}: {reason}."
            if all(grouping.would_join(run, other) for run in group):
                hints.append(f"{text} --join session fits them as one scan.")
            else:
                limits.append(text)
    return replace(scan, notes=tuple(notes), limits=tuple(limits), hints=tuple(hints))
