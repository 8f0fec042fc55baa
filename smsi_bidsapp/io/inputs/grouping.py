"""Which runs of a subject are fitted together, and why the others are not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from smsi_bidsapp.io.formats.names import Entities
from smsi_bidsapp.io.inputs.layouts.base import Layout
from smsi_bidsapp.io.inputs.runs import Run
from smsi_bidsapp.io.inputs.timing import diffusion_times_keep_apart, echo_times_differ

AUTO, SESSION, NEVER = JOIN_CHOICES = ("auto", "session", "none")
# Runs that differ in any other entity are different images, not parts of one.
_SPLITTING = ("acq", "run", "dir")
_VOXEL_TOLERANCE, _READOUT_TOLERANCE = 0.05, 0.05


@dataclass(frozen=True)
class Grouping:
    """`join` is the user's choice. `is_undistorted` tells whether a run is, or will be.

    `split_echoes` says why runs with different echo times stay apart; empty if they do not.
    """

    join: str
    is_undistorted: Callable[[Run], bool]
    layout: Layout
    b0_threshold: float
    split_echoes: str = ""

    def for_runs(self, runs: Sequence[Run]) -> "Grouping":
        """Keep echo times apart if a run without one could otherwise join a scan with several."""
        for first, second in combinations(runs, 2):
            if identity(first) == identity(second) and echo_times_differ(first, second):
                related = (run for run in runs if identity(run) == identity(first))
                if unknown := [run.path.name for run in related if run.echo_times is None]:
                    return replace(self, split_echoes=f"{unknown[0]} has no EchoTime in seconds")
        return self

    def groups(self, runs: Sequence[Run]) -> list[list[Run]]:
        groups: list[tuple[str, list[Run]]] = []
        for run in runs:
            for identifier in (self.join == AUTO and run.multipart_ids) or [""]:
                for other, members in groups:
                    if other == identifier and not any(self.obstacle(run, m) for m in members):
                        members.append(run)
                        break
                else:
                    groups.append((identifier, [run]))
        return [members for _, members in groups]

    def parts(self, group: Sequence[Run]) -> list[list[Run]]:
        """Runs that share a grid and a distortion are corrected as one series."""
        parts: list[list[Run]] = []
        for run in group:
            for part in parts:
                if self._share_grid_and_encoding(run, part[0]):
                    part.append(run)
                    break
            else:
                parts.append([run])
        return parts

    def obstacle(self, first: Run, second: Run) -> str:
        """Why two runs cannot be fitted together; empty if they can."""
        if identity(first) != identity(second) or first.entities == second.entities:
            return "they are not parts of one scan"
        shares_id = bool(set(first.multipart_ids) & set(second.multipart_ids))
        is_asked = self.join == SESSION or shares_id
        if self.join == NEVER:
            return "--join none keeps them apart"
        if self.split_echoes and echo_times_differ(first, second) and not shares_id:
            return f"their echo times differ, and {self.split_echoes}"
        if diffusion_times_keep_apart(first, second) and not shares_id:
            return (
                "their diffusion times differ (a shared MultipartID would merge them all the same)"
            )
        if self.layout.merges_runs and not is_asked:
            return f"{self.layout.title} kept them apart"
        sizes = [np.sort(run.grid.voxel_size) for run in (first, second)]
        if not np.allclose(sizes[0], sizes[1], rtol=_VOXEL_TOLERANCE):
            return "their voxel grids differ, in the size of the voxels too"
        if first.encoding.differs_from(second.encoding):
            if not (self.is_undistorted(first) and self.is_undistorted(second)):
                return "their phase encoding differs, and their distortion is not corrected"
            if not is_asked:
                return "their phase encoding differs"
        return "" if is_asked or first.grid.matches(second.grid) else "their voxel grids differ"

    def would_join(self, first: Run, second: Run) -> bool:
        """Whether --join session would fit them together."""
        return not replace(self, join=SESSION).obstacle(first, second)

    def _share_grid_and_encoding(self, first: Run, second: Run) -> bool:
        if not first.grid.matches(second.grid):
            return False
        if self.layout.merges_runs:
            return True
        times = first.encoding.readout, second.encoding.readout
        # Only a run with a b0 of its own can be given a field of its own.
        if times[0] and times[1] and all(map(self._has_b0, (first, second))):
            is_longer = abs(times[0] / times[1] - 1) > _READOUT_TOLERANCE
            if is_longer and self.is_undistorted(first) and self.is_undistorted(second):
                return False
        return not first.encoding.differs_from(second.encoding)

    def _has_b0(self, run: Run) -> bool:
        return bool((run.gradients.bvals < self.b0_threshold).any())


def identity(run: Run) -> Entities:
    return {key: value for key, value in run.entities.items() if key not in _SPLITTING}
