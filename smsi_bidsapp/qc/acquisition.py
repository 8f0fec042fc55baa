"""Records of what was acquired: the protocol, the brain mask, and how runs were joined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, concatenated
from smsi_bidsapp.preprocess.merge import WORST_MATCH
from smsi_bidsapp.qc.findings import Finding, warning
from smsi_bidsapp.qc.records import Measures, Record

# b-values are rounded to this, in s/mm², so that jitter does not make two protocols differ.
_B_ROUNDING = 50.0
# Repositioning loses a slice or so at the edge of the field of view, which is about 3% of a brain.
_LEAST_COVERED = 0.97


class MergedRun(NamedTuple):
    """`scale` matched its b0 images to the first run's. It is NaN for a run with no usable b0."""

    name: str
    volumes: int
    scale: float


@dataclass(frozen=True)
class AcquisitionRecord(Record):
    """`voxel_size` is in mm. Echo times of a file whose levels were matched count as runs."""

    acquisition: Acquisition
    voxel_size: tuple[float, ...]
    runs: tuple[MergedRun, ...]

    def findings(self) -> Iterator[Finding]:
        for run in self.runs:
            if np.isnan(run.scale):
                yield warning(
                    f"{run.name} has no usable b0, so its intensity was not matched to the other "
                    "runs."
                )

    @classmethod
    def measures(cls, records: Sequence[Self]) -> Measures:
        whole = concatenated([record.acquisition for record in records])
        shells = (replace(s, b=_B_ROUNDING * round(s.b / _B_ROUNDING)) for s in whole.shells)
        return {
            "n_runs": sum(len(record.runs) for record in records),
            "n_volumes": len(whole),
            "protocol": ", ".join([f"{whole.is_b0.sum()} b0", *map(str, shells)]),
            "voxel_size": " x ".join(f"{size:.2f}" for size in records[0].voxel_size),
        }


@dataclass(frozen=True)
class MaskRecord(Record):
    """The size of the final brain mask."""

    voxels: int
    millilitres: float

    @classmethod
    def measures(cls, records: Sequence[Self]) -> Measures:
        (mask,) = records
        return {"mask_voxels": mask.voxels, "mask_ml": mask.millilitres}


class JoinedPart(NamedTuple):
    """One part of a joined scan, against the first part.

    The head moved by `distance` (mm) and `angle` (degrees). `disagreement` is the difference that
    is left between the b0 images, as a share of their mean.
    """

    volumes: int
    scale: float
    distance: float
    angle: float
    disagreement: float


@dataclass(frozen=True)
class JoiningRecord(Record):
    """`covered` is the share of the brain that lies in every part's field of view."""

    parts: dict[str, JoinedPart]
    covered: float

    def findings(self) -> Iterator[Finding]:
        for name, part in self.parts.items():
            if not part.disagreement < WORST_MATCH:
                yield warning(
                    f"Even after registration, the b0 images of {name} and of the first part "
                    f"differ by {part.disagreement:.0%}, so the maps mix anatomy.",
                    "Fit them apart, with --join none.",
                )
        if self.covered < _LEAST_COVERED:
            yield warning(f"Only {self.covered:.0%} of the brain is in every run, and was fitted.")
