"""Whether a finding in SMSI's v_iso could come from the SNR or from maturing fibres.

v_iso counts fibres as isotropic where their directional signal is lost in the noise. So it rises as
the SNR falls, and it falls as fibres mature, even in tissue that has no isotropic water.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from smsi_bidsapp.qc.findings import Finding, some, warning
from smsi_bidsapp.qc.group.confounds import QualityConfound
from smsi_bidsapp.qc.records import Record

# The usual level of significance, for the change in the fibres.
_FIBRE_ALPHA = 0.05
# The stick share must change by at least this fraction of v_iso's change to explain it. Free water
# alone moves the stick share a little, which a large study would find significant.
_LEAST_FIBRE_CHANGE = 0.5
_NAMES_OF_AGE = re.compile(
    r"(?<![a-z])(age|pma|ga|days|weeks|months|years)(?![a-z])", re.IGNORECASE
)
_ADVICE = (
    "Read SMSI's vicfwe, ufafwe and umdfwe for the tissue, and vfw for free water, before you "
    "report a change in isotropic water."
)


class Effect(NamedTuple):
    """A difference or a slope of one measure, and its p."""

    estimate: float
    p: float


class IsotropicChange(NamedTuple):
    """A significant effect on v_iso in a region, and the effect on the stick share there.

    `sticks` is None if the tables have no map of the stick share.
    """

    region: str
    estimate: float
    sticks: Effect | None


@dataclass(frozen=True)
class IsotropicFindings(Record):
    """The significant `changes` of v_iso in the test with this `title`.

    `snr` says how the SNR varies with the tested column. It is None if that is unknown, or if the
    model adjusts for the SNR.
    """

    title: str
    changes: tuple[IsotropicChange, ...]
    snr: QualityConfound | None

    def findings(self) -> Iterator[Finding]:
        causes = {
            "SNR: v_iso is higher where the SNR is lower, and noise makes fibres read as "
            "isotropic": self._follows_snr,
            "maturing fibres: v_iso is higher where fibres are less mature, and such fibres read "
            "as partly isotropic": self._follows_fibres,
        }
        for cause, is_plausible in causes.items():
            if regions := list(dict.fromkeys(c.region for c in self.changes if is_plausible(c))):
                yield warning(
                    f"The finding in SMSI's viso ({self.title}; {some(regions)}) could come from "
                    f"{cause}.",
                    _ADVICE,
                )

    def _follows_snr(self, change: IsotropicChange) -> bool:
        snr = self.snr
        return snr is not None and snr.matters and change.estimate * (snr.second - snr.first) < 0

    def _follows_fibres(self, change: IsotropicChange) -> bool:
        if change.sticks is None:
            return change.estimate < 0 and bool(_NAMES_OF_AGE.search(self.title))
        opposite = -change.sticks.estimate / change.estimate
        return change.sticks.p < _FIBRE_ALPHA and opposite > _LEAST_FIBRE_CHANGE
