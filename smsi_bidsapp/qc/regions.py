"""Records of an atlas's regions on a scan."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

from smsi_bidsapp.qc.findings import Finding, limit, some, warning
from smsi_bidsapp.qc.fits import FitRecord
from smsi_bidsapp.qc.records import Record

# Where more than this share of a region is flagged, even its median is a flagged value.
_MOSTLY = 0.5
# In a smaller region, noise alone may flag most voxels.
_FEWEST_JUDGED = 10
# A flag that is this common in a tissue is the estimator's nature, and fills whole patches of a
# healthy brain. On real scans SMT is at a bound in 10% to 38% of white matter, and NODDI in 3%.
_COMMON = 0.08
_MOST_NAMED = 4


class Gap(StrEnum):
    """Why a region has n/a in its table."""

    SLIVER = "the scan saw less of the region than regions.min_coverage"
    EMPTY = "no voxel is left inside the mask, outside lesions and after shrinking"
    FEW_VOXELS = "the region has fewer voxels than regions.min_voxels"
    FEW_VALUES = "too few of the region's voxels have a usable value"
    NO_MEANING = "most of the region lacks the compartment that the map describes, as fluid does"


_GAP_ADVICE = {
    Gap.SLIVER: "The mean of a part can differ much from that of the whole region.",
    Gap.EMPTY: "A lower regions.shrink keeps more of a thin region.",
    Gap.FEW_VOXELS: "Such regions are too small for this voxel size.",
}


class _Flag(NamedTuple):
    """What a flag says of a voxel, and what that means for a region that mostly has it."""

    state: str
    consequence: str
    advice: str


_FLAGS = {
    "atypical": _Flag(
        "are unlike anything in the estimator's prior (`atypical` is above 1)",
        "Its values there are pulled towards the prior, and do not measure the tissue.",
        "Describe such a region with DTI or DKI. Models that fix diffusivities, such as NODDI, "
        "are likely to be wrong there too.",
    ),
    "at_bound": _Flag(
        "ended at a bound of the fit",
        "The model cannot describe the signal there, so the region's means reflect the bound.",
        "Do not interpret that estimator's values in such a region. Use DTI or DKI there.",
    ),
}


class MissingRegion(NamedTuple):
    """A region with n/a. `maps` names the maps that have it, and is empty if all do.

    A minor region is often too small for a scan, or outside it.
    """

    label: int
    name: str
    gap: Gap
    is_minor: bool = False
    maps: tuple[str, ...] = ()


class Absence(NamedTuple):
    """Of a region's `voxels`, some are `left_out` of the `maps` of a `model` for a `reason`."""

    label: int
    name: str
    model: str
    maps: tuple[str, ...]
    reason: str
    left_out: int
    voxels: int


class FlaggedRegion(NamedTuple):
    """Of a region's `voxels`, the estimator `flagged` some with a `kind` of problem.

    Only voxels of a tissue that the estimator describes count as flagged. `usual_share` is the
    flagged share of the same tissue in the rest of the scan.
    """

    name: str
    estimator: str
    kind: str
    flagged: int
    voxels: int
    usual_share: float

    @property
    def share(self) -> float:
        return self.flagged / self.voxels

    @property
    def is_doubtful(self) -> bool:
        is_rare = self.usual_share < _COMMON
        return is_rare and self.voxels >= _FEWEST_JUDGED and self.share > _MOSTLY


def kinds_to_judge_by_region(fit: FitRecord) -> list[str]:
    """The kinds of flag that occur in a fit, and that it does not warn of for the whole scan.

    `Record.explains` would not do: one estimator's warning would hide those of all others.
    """
    return [
        kind
        for kind in _FLAGS
        if fit.in_mask.get(kind)
        and not any(replace(fit, in_mask={kind: fit.in_mask[kind]}, warnings=()).findings())
    ]


@dataclass(frozen=True)
class AtlasRecord(Record):
    """Of the atlas's number of `regions`, those with n/a and those with flagged voxels.

    `absences` count the voxels in which maps have no meaning.
    """

    atlas: str
    regions: int
    missing: tuple[MissingRegion, ...] = ()
    flagged: tuple[FlaggedRegion, ...] = ()
    absences: tuple[Absence, ...] = ()

    @property
    def doubtful(self) -> list[FlaggedRegion]:
        return [region for region in self.flagged if region.is_doubtful]

    def findings(self) -> Iterator[Finding]:
        for kind, flag in _FLAGS.items():
            shares = defaultdict(list)
            for region in self.doubtful:
                if region.kind == kind:
                    shares[region.name].append(f"{region.share:.0%} for {region.estimator}")
            if names := [f"{name} ({', '.join(parts)})" for name, parts in shares.items()]:
                yield warning(
                    f"In the atlas {self.atlas}, most voxels of {some(names, _MOST_NAMED)} "
                    f"{flag.state}. {flag.consequence}",
                    flag.advice,
                )
        for gap, advice in _GAP_ADVICE.items():
            if names := [r.name for r in self.missing if r.gap == gap and not r.is_minor]:
                yield limit(
                    f"The table has n/a for {len(names)} of the {self.regions} regions of "
                    f"{self.atlas} ({some(names, _MOST_NAMED)}): {gap}.",
                    advice,
                )
