"""The echo times and diffusion times of runs: which differ, and what the user is told of that."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.acquisition import (
    CLOSE_ECHOES,
    Acquisition,
    are_close_echoes,
    name_echo_times,
)
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.names import ECHO_TIME, times_of
from smsi_bidsapp.io.inputs.runs import Run


class _Timing(NamedTuple):
    """Values of one of `keys` differ if they are apart by both `seconds` and `share`."""

    keys: tuple[str, ...]
    seconds: float
    share: float

    def differ(self, times: Sequence[float]) -> bool:
        return bool(times) and max(times) - min(times) > max(self.seconds, self.share * max(times))

    def differ_between(self, first: Run, second: Run) -> bool:
        pairs = ((first.times(key), second.times(key)) for key in self.keys)
        return any(self.differ([end(a), end(b)]) for a, b in pairs if a and b for end in (min, max))


_ECHO = _Timing((ECHO_TIME,), 0.001, 0)
_MIXING = _Timing(("MixingTime",), 0.001, 0.05)
_DIFFUSION = _MIXING._replace(
    keys=("LargeDelta", "BigDelta", "DiffusionTime", "DiffusionGradientSeparation", *_MIXING.keys)
)
# The times that are written for each volume if they differ between the runs of a scan.
TIME_KEYS = (*_ECHO.keys, *_DIFFUSION.keys, "SmallDelta")


def echo_times_differ(first: Run, second: Run) -> bool:
    """Whether both runs state an echo time, and the two differ by more than rounding."""
    return _ECHO.differ_between(first, second)


def diffusion_times_keep_apart(first: Run, second: Run) -> bool:
    """Whether two runs differ in diffusion time, other than as a result of their echo times.

    Many sequences move the gradient pulses apart when the echo time grows. A mixing time does not
    follow the echo time, and it adds a T1 decay that would be taken for T2.
    """
    timing = _MIXING if echo_times_differ(first, second) else _DIFFUSION
    return timing.differ_between(first, second)


def distinct_echo_times(runs: Sequence[Run]) -> bool:
    """Whether the runs' echo times are all known, and too far apart to count as one."""
    times = [stated_echo_times(run) for run in runs]
    known = [of_run for of_run in times if of_run is not None]
    return len(known) == len(runs) and not are_close_echoes(np.concatenate(known))


def stated_echo_times(run: Run) -> Array | None:
    """The echo time (volumes,) in seconds of each volume in the run's table, if it is known."""
    return None if run.echo_times is None else run.echo_times[run.gradients.kept]


def timing_notes(runs: Sequence[Run], acquisition: Acquisition) -> list[str]:
    """Say how a scan whose volumes differ in echo time or in diffusion time is treated."""
    notes, times = [], [time for run in runs for time in run.times(ECHO_TIME)]
    if len(acquisition.echoes) > 1:
        note = (
            f"The scan has {len(acquisition.echoes)} different echo times, "
            f"{name_echo_times(times)}, and the T2 decay between them was kept."
        )
        if len(runs) > 1:
            note += (
                " The runs must have the same receiver gain, since a change of gain would be "
                "taken for T2."
            )
        if not any(run.times(key) for run in runs for key in _DIFFUSION.keys):
            note += (
                " No sidecar gives the diffusion time. It often grows with the echo time, and the "
                "Standard Model assumes that this does not matter."
            )
        notes.append(note)
    elif _ECHO.differ(times):
        reason = "Some run has no EchoTime in seconds"
        if are_close_echoes(times):
            reason = f"They lie within {1000 * CLOSE_ECHOES:g} ms"
        notes.append(
            f"Volumes with different echo times were merged, {name_echo_times(times)}. {reason}, "
            "so they count as one, and T2 cannot be measured. Their b0 levels were matched, which "
            "leaves a difference in T2 weighting, most of all beside CSF."
        )
    return notes + diffusion_time_notes([(run.metadata, run.gradients.kept) for run in runs])


def diffusion_time_notes(sidecars: Sequence[tuple[Mapping[str, Any], Array]]) -> list[str]:
    """A note if the diffusion times differ. Each sidecar comes with the volumes that are used."""
    for key in _DIFFUSION.keys:
        times = [
            t for sidecar, volumes in sidecars for t in times_of(sidecar, key, volumes.tolist())
        ]
        if _DIFFUSION.differ(times):
            return [
                f"The volumes have different diffusion times ({key} is {1000 * min(times):.4g} to "
                f"{1000 * max(times):.4g} ms). The Standard Model, like every estimator that is "
                "fitted across them, assumes that this does not matter. Where diffusivities do "
                "change with that time, its maps are biased, T2 included."
            ]
    return []


def volume_times(run: Run, volumes: Sequence[int]) -> dict[str, tuple[float, ...]]:
    """Each of `TIME_KEYS` that the sidecar gives, in seconds for each of the file's `volumes`."""
    found = {}
    for key in TIME_KEYS:
        times = run.times(key, volumes)
        if not isinstance(run.metadata.get(key), list) or len(run.metadata[key]) == 1:
            times *= len(volumes)
        if len(times) == len(volumes):
            found[key] = tuple(times)
    return found


def echo_groups(times: Sequence[float]) -> list[int]:
    """For each volume's echo time, the number of that echo time, in order of appearance."""
    distinct: list[float] = []
    for time in times:
        if all(_ECHO.differ([time, other]) for other in distinct):
            distinct.append(time)
    return [min(range(len(distinct)), key=lambda i: abs(distinct[i] - time)) for time in times]
