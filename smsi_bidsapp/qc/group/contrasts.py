"""What kept a contrast from being tested, in regions or voxel by voxel."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from smsi_bidsapp.qc.findings import Finding, some, warning
from smsi_bidsapp.qc.records import Record

# The family-wise error rate at which a voxel is reported as significant, by convention.
VOXELWISE_ALPHA = 0.05
# In an adult's mm. A wider kernel spans a whole lobe's white matter, so a finding has no place.
_WIDEST_SMOOTHING_MM = 20.0


class Cause(Enum):
    """Why a coefficient cannot be estimated. The wording is filled in from an `Obstacle`."""

    SMALL_GROUP = "{column} has fewer than two subjects with {group!r}"
    ONE_CLUSTER = "all subjects with {group!r} have the same {covariates}, and two are needed"
    CONSTANT = "{column} is the same for everyone"
    ONE_COVARIATE = "{covariates} alone determines {column}"
    ALL_COVARIATES = "{covariates} together determine {column}"
    FEW_VISITS = "{visits} visits are too few for {column} and {covariates}"
    FEW_MAPS = "too few subjects have that map in the same place"


class Obstacle(NamedTuple):
    """A cause, the tested column, and whichever details the cause's wording names."""

    cause: Cause
    column: str
    covariates: tuple[str, ...] = ()
    group: str = ""
    visits: int = 0

    @property
    def text(self) -> str:
        covariates = ", ".join(self.covariates) or "a mean"
        return self.cause.value.format(**self._asdict() | {"covariates": covariates})


@dataclass(frozen=True)
class ContrastRecord(Record):
    """One contrast of `column` in the regions. `untested` names the family's measures with no p."""

    title: str
    column: str
    obstacle: Obstacle | None
    untested: tuple[str, ...]

    def findings(self) -> Iterator[Finding]:
        if self.obstacle:
            yield warning(f"{self.title} could not be tested: {self.obstacle.text}.")
        elif self.untested:
            yield warning(
                f"{self.title} could not be tested in {len(self.untested):,} of the measures, "
                f"which do not vary or which too few subjects have for {self.column}: "
                f"{some(self.untested)}."
            )


@dataclass(frozen=True)
class MapTestRecord(Record):
    """One contrast in one map. `without_map` names the scans that lack the map."""

    title: str
    without_map: tuple[str, ...]
    obstacle: Obstacle | None

    def findings(self) -> Iterator[Finding]:
        if self.without_map:
            yield warning(
                f"{self.title} leaves out scans without that map: {some(self.without_map)}."
            )
        if self.obstacle:
            yield warning(f"{self.title} could not be tested voxel by voxel: {self.obstacle.text}.")


@dataclass(frozen=True)
class PermutationRecord(Record):
    """With n permutations, the smallest possible p is 1 / (n + 1)."""

    permutations: int

    def findings(self) -> Iterator[Finding]:
        if (self.permutations + 1) * VOXELWISE_ALPHA < 1:
            yield warning(f"With so few permutations no p can reach {VOXELWISE_ALPHA}.")


@dataclass(frozen=True)
class SmoothingRecord(Record):
    """The FWHM of --smooth, and the brain's length relative to an adult's."""

    fwhm_mm: float
    brain_scale: float

    def findings(self) -> Iterator[Finding]:
        if (in_adult := self.fwhm_mm / self.brain_scale) > _WIDEST_SMOOTHING_MM:
            like = f", like {in_adult:.0f} mm in an adult" if self.brain_scale < 1 else ""
            yield warning(
                f"--smooth {self.fwhm_mm:g} is very wide for this brain{like}. Findings may lie "
                "far from the change that causes them.",
                "Two or three times the voxel size is usual.",
            )
