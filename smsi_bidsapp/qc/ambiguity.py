"""How often the data does not choose between the two branches of the Standard Model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models import Fit, RotInv
from smsi_bidsapp.qc.findings import Finding, limit
from smsi_bidsapp.qc.records import Record

# The odds of the other branch above which the data does not choose, as RotInv's caveat says.
_AMBIGUOUS_ODDS = 0.1
# A lower share would speak of scans in which a reader can simply leave those voxels out.
_TOLERATED_SHARE = 0.2


@dataclass(frozen=True)
class AmbiguityRecord(Record):
    """`share` of the voxels of `region` have two solutions that fit almost equally well."""

    share: float
    region: str

    @classmethod
    def all_of(cls, fit: Fit, white: Array) -> tuple[Self, ...]:
        """One record for a fit of RotInv, and none for others. `white` is white matter's mask."""
        if not isinstance(fit.estimator, RotInv):
            return ()
        odds, is_white = (np.atleast_1d(x)[fit.voxels.positions] for x in (fit["ambiguity"], white))
        region = "white matter" if is_white.any() else "the mask"
        odds = odds[np.isfinite(odds) & (is_white | ~is_white.any())]
        return (cls(float(np.mean(odds > _AMBIGUOUS_ODDS)), region),) if len(odds) else ()

    def findings(self) -> Iterator[Finding]:
        if self.share > _TOLERATED_SHARE:
            yield limit(
                f"RotInv: in {self.share:.0%} of {self.region}, the data does not choose between "
                "the two branches of solutions, so the diffusivities lean on a weak prior. Do not "
                f"interpret them where `ambiguity` is above {_AMBIGUOUS_ODDS:g}."
            )
