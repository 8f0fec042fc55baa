"""Whether a connectome's streamlines reached its regions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.qc.findings import Finding, limit, some, warning
from smsi_bidsapp.qc.records import Measures, Record

# Real heads assign over half of their streamlines to an atlas of the whole cortex.
_LEAST_ASSIGNED = 0.3


@dataclass(frozen=True)
class ConnectomeRecord(Record):
    """Of the `asked` number, `streamlines` were tracked, and `assigned` joined regions of `atlas`.

    `absent` regions have no voxel in the scan, and `unconnected` ones no streamline to another.
    `density` is the share of the pairs of present regions that a streamline joins.
    """

    atlas: str
    regions: int
    asked: int
    streamlines: int
    assigned: int
    absent: tuple[str, ...]
    unconnected: tuple[str, ...]
    density: float

    @classmethod
    def of(
        cls,
        atlas: str,
        names: list[str],
        counts: Array,
        assigned: int,
        streamlines: int,
        asked: int,
    ) -> Self:
        """`counts` (regions, regions) is the matrix, with NaN for the absent regions."""
        is_absent, is_joined = (
            np.isnan(np.diag(counts)),
            (counts > 0) & ~np.eye(len(names), dtype=bool),
        )
        present, labels = len(names) - int(is_absent.sum()), np.array(names)
        return cls(
            atlas=atlas,
            regions=len(names),
            asked=asked,
            streamlines=streamlines,
            assigned=assigned,
            absent=tuple(labels[is_absent].tolist()),
            unconnected=tuple(labels[~is_absent & ~is_joined.any(axis=1)].tolist()),
            density=float(is_joined.sum() / max(present * (present - 1), 1)),
        )

    @property
    def assigned_share(self) -> float:
        return self.assigned / max(self.streamlines, 1)

    def findings(self) -> Iterator[Finding]:
        if self.streamlines < self.asked:
            yield warning(
                f"The connectome of {self.atlas} has only {self.streamlines:,} of {self.asked:,} "
                "streamlines, because hardly a seed gives one that is long enough and ends in grey "
                "matter. Its counts cannot be compared with those of other scans.",
                "Look at the tissue classes and the directions in the report.",
            )
        elif self.assigned_share < _LEAST_ASSIGNED:
            yield limit(
                f"Only {self.assigned_share:.0%} of the streamlines join two regions of "
                f"{self.atlas}. That is expected if the atlas covers a part of the grey matter.",
                "If it should cover all, check its outlines.",
            )
        if self.unconnected:
            yield limit(
                f"No streamline joins {some(self.unconnected)} to another region of {self.atlas}. "
                "That does not show that no fibres do.",
                "A small region may need more --streamlines.",
            )
        if self.absent:
            yield limit(
                f"The scan has no voxel of {some(self.absent)}, so the matrices of {self.atlas} "
                "have n/a there."
            )

    @classmethod
    def measures(cls, records: Sequence[Self]) -> Measures:
        columns: Measures = {}
        for record in records:
            columns[f"assigned_{record.atlas}"] = record.assigned_share
            columns[f"unconnected_{record.atlas}"] = len(record.unconnected)
        return columns
