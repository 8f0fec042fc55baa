"""Reading a scan's runs without the volumes that disagree with their b-values.

This comes before the mask and before every step, since they all believe the gradient table.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.options import Option
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import INPUT_VOLUME, Series
from smsi_bidsapp.io.formats.images import Image, read_volumes
from smsi_bidsapp.io.formats.names import ECHO_TIME
from smsi_bidsapp.io.inputs.field_sources import EchoPlanar
from smsi_bidsapp.io.inputs.runs import Run
from smsi_bidsapp.io.inputs.timing import echo_groups, volume_times
from smsi_bidsapp.preprocess.volumes import (
    NO_DIRECTION,
    Fault,
    VolumeCheck,
    VolumeLabels,
    check_volumes,
    sample_voxels,
)
from smsi_bidsapp.qc.volume_check import OddVolumes, VolumeRecord
from smsi_bidsapp.reports.sections import Figure
from smsi_bidsapp.reports.subject.volumes import volumes_figure
from smsi_bidsapp.steps.base import NONE

VOLUMES = Option(
    "volumes",
    "auto",
    "Volumes that are blank, or whose look disagrees with their b-value. auto: leave them out, or "
    "use them as b0 if they are one. none: only warn",
    choices=("auto", NONE),
)
# The sidecar keys that may hold a value for each volume. SliceTiming is not among them.
_PER_VOLUME_KEY = re.compile("Time|Delta|Duration|Separation|VolumeTiming")


@dataclass(frozen=True)
class RunVolumes:
    """The volumes of one image that are read, counted from 0 in its file.

    `undirected` has the b-value of those that are weighted and have a zero vector. The planned
    gradient table lacks them. `echoes` has the echo group of each of the `volumes`, and `times`
    their echo times and diffusion times in seconds, by sidecar key.
    """

    path: Path
    volumes: tuple[int, ...]
    undirected: dict[int, float]
    echoes: tuple[int, ...]
    excluded: tuple[int, ...]
    times: dict[str, tuple[float, ...]]

    @classmethod
    def of(cls, run: Run) -> Self:
        table = run.gradients
        volumes = sorted([*table.kept.tolist(), *table.undirected])
        times = volume_times(run, volumes)
        echoes = tuple(echo_groups(times.get(ECHO_TIME, [0.0] * len(volumes))))
        return cls(run.path, tuple(volumes), table.undirected, echoes, table.excluded, times)


class CheckedVolumes(NamedTuple):
    """`data` (x, y, z, volumes) has the volumes that are used, and `series` describes them.

    `groups` (volumes, 2) holds each one's run and echo group.
    """

    data: Array
    series: Series
    groups: Array
    record: VolumeRecord
    figures: list[Figure]


def read_checked(
    runs: Sequence[RunVolumes], field_images: Sequence[EchoPlanar], planned: Series, *, mend: bool
) -> CheckedVolumes:
    """Read and check the runs. Without `mend`, odd volumes are reported and used as labelled."""
    data = read_volumes([Image(run.path) for run in runs], [run.volumes for run in runs])
    groups = np.array([(index, echo) for index, run in enumerate(runs) for echo in run.echoes])
    in_file = np.concatenate([run.volumes for run in runs])
    table, labels = _table_of_all(runs, planned)
    is_used, is_relabelled = labels.shells != NO_DIRECTION, np.zeros(len(in_file), dtype=bool)
    odd: list[OddVolumes] = []
    figures = []
    for index, run in enumerate(runs):
        members = np.flatnonzero(groups[:, 0] == index)
        span = slice(members[0], members[-1] + 1)
        run_labels = VolumeLabels(labels.bvals[span], labels.shells[span])
        check = _check_each_echo(data[..., span], run_labels, np.array(run.echoes))
        for volume, fault in check.faults.items():
            if mend:
                is_used[members[volume]] = is_relabelled[members[volume]] = fault == Fault.IS_B0
            elif run_labels.shells[volume] == NO_DIRECTION:
                # Without a direction it cannot be fitted as it is labelled.
                check.faults[volume] = Fault.TRACE
        odd += _by_fault(run.path, run.volumes, check, mend=mend)
        if check.faults:
            figures.append(
                volumes_figure(run.path.name, in_file[span], data[..., span], run_labels, check)
            )
    is_b0 = is_relabelled | (labels.shells == 0)
    for kind, is_of_kind in (("b0", is_b0), ("diffusion-weighted", ~is_b0)):
        if not (is_used & is_of_kind).any():
            reasons = " ".join(f.message for f in VolumeRecord(tuple(odd), {}).findings())
            raise DataError(
                f"{planned.source} has no usable {kind} volume. {reasons} Convert the scan again, "
                "or leave it out with --bids-filter-file."
            )

    for image in field_images:
        field_data, field_labels, check = image.checked()
        found = _by_fault(image.path, image.volumes, check, mend=mend)
        odd += [volumes._replace(is_for_field=True) for volumes in found]
        if found:
            indices = np.array(image.volumes)
            figures.append(
                volumes_figure(image.path.name, indices, field_data, field_labels, check)
            )

    table["bvals"][is_relabelled] = table["bvecs"][is_relabelled] = 0
    used_of_run = [in_file[is_used & (groups[:, 0] == index)] for index in range(len(runs))]
    is_changed = any(v.is_mended and v.fault != Fault.TRACE and not v.is_for_field for v in odd)
    series = replace(
        planned,
        table=planned.table | {key: values[is_used].tolist() for key, values in table.items()},
        # A run that has lost all its volumes is no source.
        sources=[uri for uri, used in zip(planned.sources, used_of_run, strict=True) if len(used)],
        run_lengths=[len(used) for used in used_of_run if len(used)],
        confounds={INPUT_VOLUME: in_file[is_used].tolist()},
        metadata=_metadata_of_used(planned.metadata, runs, in_file[is_used])
        | _differing_times(runs, is_used),
        steps={VOLUMES.name: VOLUMES.default} if is_changed else {},
    )
    inputs: list[RunVolumes | EchoPlanar] = [*runs, *field_images]
    record = VolumeRecord(tuple(odd), {i.path.name: i.excluded for i in inputs if i.excluded})
    return CheckedVolumes(_compacted(data, is_used), series, groups[is_used], record, figures)


def _table_of_all(
    runs: Sequence[RunVolumes], planned: Series
) -> tuple[dict[str, Array], VolumeLabels]:
    """The planned gradient table, with rows for the volumes that have no direction."""
    is_planned = np.array([volume not in run.undirected for run in runs for volume in run.volumes])
    count, acquisition = len(is_planned), planned.acquisition
    table = {
        "bvals": np.array([run.undirected.get(v, 0.0) for run in runs for v in run.volumes]),
        "bvecs": np.zeros((count, 3)),
        "bshapes": np.ones(count),
    }
    for key, values in table.items():
        values[is_planned] = planned.table[key]
    if acquisition.echo_times is not None:
        table["echo_times"] = np.concatenate([run.times[ECHO_TIME] for run in runs])
    shells = np.full(count, NO_DIRECTION)
    shells[is_planned] = VolumeLabels.of(acquisition).shells
    return table, VolumeLabels(table["bvals"].copy(), shells)


def _check_each_echo(data: Array, labels: VolumeLabels, echoes: Array) -> VolumeCheck:
    """Each echo time has its own brightness and contrast, so each is checked alone."""
    samples, brightness = sample_voxels(data), np.zeros(len(echoes))
    faults: dict[int, Fault] = {}
    for echo in np.unique(echoes):
        members = np.flatnonzero(echoes == echo)
        check = check_volumes(samples[members], VolumeLabels(*(x[members] for x in labels)))
        brightness[members] = check.brightness
        faults |= {int(members[volume]): fault for volume, fault in check.faults.items()}
    return VolumeCheck(brightness, dict(sorted(faults.items())))


def _by_fault(
    path: Path, in_file: Sequence[int], check: VolumeCheck, *, mend: bool
) -> list[OddVolumes]:
    return [
        OddVolumes(path.name, volumes, fault, is_mended=mend or fault == Fault.TRACE)
        for fault in Fault
        if (volumes := tuple(in_file[v] for v, found in check.faults.items() if found == fault))
    ]


def _metadata_of_used(
    metadata: dict[str, Any], runs: Sequence[RunVolumes], in_file: Array
) -> dict[str, Any]:
    """The runs' shared sidecar, with each per-volume list cut to the volumes that are used."""
    lengths = {Image(run.path).volumes for run in runs}
    return {
        key: [value[volume] for volume in in_file]
        if _PER_VOLUME_KEY.search(key) and isinstance(value, list) and {len(value)} == lengths
        else value
        for key, value in metadata.items()
    }


def _differing_times(runs: Sequence[RunVolumes], is_used: Array) -> dict[str, list[float]]:
    """The times that differ between the volumes, each as a list over those that are used."""
    keys = [key for key in runs[0].times if all(key in run.times for run in runs)]
    stated = {key: np.concatenate([run.times[key] for run in runs]) for key in keys}
    return {key: times[is_used].tolist() for key, times in stated.items() if np.ptp(times)}


def _compacted(data: Array, is_used: Array) -> Array:
    """Move the used volumes to the front of `data`, which saves a copy of the image."""
    for position, volume in enumerate(np.flatnonzero(is_used)):
        if position != volume:
            data[..., position] = data[..., volume]
    return data[..., : int(is_used.sum())]
