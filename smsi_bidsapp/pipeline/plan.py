"""What will be done to each subject, scan and part."""

from dataclasses import dataclass, field
from typing import Any

from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.scans import Scan
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.dki import KurtosisEstimator, kurtosis_settings
from smsi_bidsapp.stages.anatomy_plan import AnatomyPlan
from smsi_bidsapp.stages.base import Stage
from smsi_bidsapp.steps.base import Step


@dataclass(frozen=True)
class PartPlan:
    """Runs with the same grid and phase encoding, and their steps before the resampling.

    `name` is empty unless the scan is joined from several parts.
    """

    scan: Scan
    name: str
    steps: tuple[Step, ...]

    def has(self, step: str) -> bool:
        return any(planned.name == step for planned in self.steps)


@dataclass(frozen=True)
class ScanPlan:
    """`estimators` holds each one's options; `skipped`, the reason.

    `notes` are faults in the scan's files, `limits` follow from the protocol or the settings, and
    `hints` are only information.
    """

    scan: Scan
    dataset: Dataset
    parts: tuple[PartPlan, ...]
    final_steps: tuple[Step, ...]
    estimators: dict[str, dict[str, Any]]
    skipped: dict[str, str]
    notes: list[str]
    limits: list[str]
    hints: list[str]
    brain_voxels: int
    anatomy: AnatomyPlan
    stages: tuple[Stage, ...]
    resamplings: int
    seed: int
    # Whether volumes that disagree with their b-values are left out or relabelled.
    mends_volumes: bool = True
    # Sentences that say which echo times each estimator is fitted to, if the scan has several.
    echo_use: tuple[str, ...] = ()

    @property
    def steps(self) -> list[Step]:
        return [*(step for part in self.parts for step in part.steps), *self.final_steps]

    @property
    def is_resampled(self) -> bool:
        return len(self.parts) > 1 or any(step.is_geometric for step in self.steps)

    @property
    def kurtosis_siblings(self) -> dict[str, str]:
        """For each estimator that takes over another's kurtosis tensors, that other."""
        first: dict[tuple[Any, ...], str] = {}
        sources = {
            name: first.setdefault(kurtosis_settings(options), name)
            for name, options in self.estimators.items()
            if issubclass(ESTIMATORS[name], KurtosisEstimator)
        }
        return {name: source for name, source in sources.items() if name != source}


@dataclass(frozen=True)
class SubjectPlan:
    label: str
    scans: list[ScanPlan] = field(default_factory=list)
    error: SmsiError | None = None


@dataclass(frozen=True)
class Plan:
    """`without_scans` are subjects that nobody named and that have no diffusion data."""

    datasets: list[Dataset]
    subjects: list[SubjectPlan]
    without_scans: list[str]
