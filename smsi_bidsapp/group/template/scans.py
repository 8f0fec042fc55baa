"""Which files of each scan are registered and resampled, and which subjects make the template."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smsi_bidsapp._version import __version__
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.design import Term
from smsi_bidsapp.io.derivatives.cohort import Member
from smsi_bidsapp.io.derivatives.study_space import BrainFiles, digests_of
from smsi_bidsapp.io.formats.names import map_name
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.statistics.tools import codes_of

# The estimators whose FA and MD can be registered. A scan's first one serves.
TENSOR_MODELS = ("dti", "dki")
# A number, such as age, is balanced over its quartiles.
_QUANTILES = (0.25, 0.5, 0.75)


class MapFile(NamedTuple):
    model: str
    param: str
    path: Path


@dataclass(frozen=True)
class ScanFiles:
    """A scan's current images: those that are registered, and all its scalar `maps`."""

    brain: BrainFiles
    maps: tuple[MapFile, ...]

    @property
    def digests(self) -> dict[str, str]:
        return digests_of([*self.brain.paths, *(found.path for found in self.maps)])


def files_of(member: Member) -> ScanFiles | None:
    """None if the scan lacks FA, MD or its mask."""
    source = member.source
    current = {path.name for path in member.folder.glob("*.nii.gz")} - member.superseded

    def find(stem: str) -> Path | None:
        return member.folder / f"{stem}.nii.gz" if f"{stem}.nii.gz" in current else None

    maps = tuple(
        MapFile(model, parameter.name, path)
        for model in ESTIMATORS
        if any(name.startswith(f"{source}_model-{model}_") for name in current)
        for parameter in ESTIMATORS[model].declared_parameters
        if parameter.kind == "scalar" and (path := find(map_name(source, model, parameter.name)))
    )
    mask, lesion = find(f"{source}_desc-brain_mask"), find(f"{source}_atlas-lesion_dseg")
    for model in TENSOR_MODELS:
        fa, md = (find(map_name(source, model, param)) for param in ("fa", "md"))
        if fa and md and mask:
            return ScanFiles(BrainFiles(source, fa, md, mask, lesion), maps)
    return None


def subject_digest(scans: Sequence[ScanFiles]) -> str:
    """It changes with any file of a subject's scans, and with the release."""
    content = repr((__version__, [scan.digests for scan in scans]))
    return hashlib.sha256(content.encode()).hexdigest()[:16]


def strata_of(term: Term) -> Array:
    """A code for each scan (scans,): its level of a category, or its quartile of a number."""
    if term.why_categorical or term.is_missing.all():
        return codes_of(term.levels.tolist())
    values = term.columns[:, 0]
    quartiles = np.searchsorted(np.nanquantile(values, _QUANTILES), values)
    return np.where(term.is_missing, len(_QUANTILES) + 1, quartiles)


def balanced_sample(strata: Array, size: int) -> list[int]:
    """Choose `size` subjects, so that the levels of every factor are about equally frequent.

    `strata` (subjects, factors) holds the levels' codes. Each choice is the subject whose levels
    are rarest among those already chosen. Ties are broken in a fixed random order.
    """
    order = np.random.default_rng(0).permutation(len(strata))
    shuffled, matches = strata[order], np.zeros(len(strata))
    chosen = []
    for _ in range(min(size, len(strata))):
        best = int(matches.argmin())
        matches += (shuffled == shuffled[best]).sum(axis=1)
        matches[best] = np.inf
        chosen.append(int(order[best]))
    return sorted(chosen)
