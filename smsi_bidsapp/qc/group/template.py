"""How well the scans fit the study's template, and whom the template represents."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.qc.anatomy import RegistrationRecord
from smsi_bidsapp.qc.findings import Finding, limit, some, warning
from smsi_bidsapp.qc.records import Record

# Below this correlation of FA, a registration has failed. Two real heads reach 0.8, and an image
# without matching anatomy stays below 0.3; see the template benchmark.
LEAST_CORRELATION = 0.6
# The same after affine registration alone, where those figures are 0.7 and 0.2.
LEAST_AFFINE_CORRELATION = 0.4
# A fit stands out if its correlation is this far below the study's median. Good scans with
# different protocols lie up to 0.05 apart.
_OUTLYING_DROP = 0.1
# The median of fewer scans says little about the study.
_FEWEST_FOR_OUTLIERS = 5


def why_failed(correlation: float, least: float = LEAST_CORRELATION) -> str:
    """Why a scan with this correlation with the template is not used. Empty if it is."""
    if correlation >= least:
        return ""
    return f"its FA correlates at {correlation:.2f} with the template's, and {least} is needed."


class ScanFit(NamedTuple):
    """`failure` says why the scan has no maps in space-study, and is empty if it has.

    `is_averaged` says that the scan is part of the template.
    """

    source: str
    correlation: float | None
    failure: str
    is_averaged: bool


@dataclass(frozen=True)
class TemplateFits(Record):
    fits: tuple[ScanFit, ...]

    @property
    def outlying(self) -> list[str]:
        """The scans that are used, and fit far worse than the rest."""
        used = {fit.source: fit.correlation or 0.0 for fit in self.fits if not fit.failure}
        if len(used) < _FEWEST_FOR_OUTLIERS:
            return []
        least = np.median(list(used.values())) - _OUTLYING_DROP
        return [source for source, correlation in used.items() if correlation < least]

    def findings(self) -> Iterator[Finding]:
        if failed := [fit for fit in self.fits if fit.failure]:
            averaged = [fit.source for fit in failed if fit.is_averaged]
            yield warning(
                f"{some([fit.source for fit in failed])} could not be registered to the study's "
                f"template ({failed[0].source}: {failed[0].failure.rstrip('.')}). Such a scan has "
                "no maps in space-study, and is in no test there. "
                + (
                    f"The template itself includes {some(averaged)}."
                    if averaged
                    else "It is not part of the template."
                ),
                "Look at its FA and its brain mask. template_fit.tsv has each scan's reason. "
                "--exclude leaves a scan out of everything.",
            )
        if outlying := self.outlying:
            yield warning(
                f"The fit of {some(outlying)} to the study's template is much worse than that of "
                "the other scans. Misalignment can pass for a change in the maps.",
                "Look at the outlines, and give --exclude if they miss the tracts.",
            )


@dataclass(frozen=True)
class TemplateSample(Record):
    """A kept template was built from `sampled` subjects, where a new one would have `possible`.

    `unrepresented` names the groups of this run's models that have no subject in it.
    """

    sampled: int
    possible: int
    unrepresented: tuple[str, ...]

    def findings(self) -> Iterator[Finding]:
        advice = "--rebuild-template builds it from the present subjects."
        if self.unrepresented:
            yield warning(
                f"The study's template was built earlier, from no subject with "
                f"{some(self.unrepresented)}. Those subjects may fit it worse than the others, "
                "which can pass for a difference between the groups.",
                advice,
            )
        elif 2 * self.sampled < self.possible:
            yield limit(
                f"The study's template was built earlier, from {self.sampled} subjects. A new one "
                f"would have {self.possible}, and would represent the study better.",
                advice,
            )


@dataclass(frozen=True)
class ReplacedTemplate(Record):
    """The analyses in `folders` have maps in the space of a template that this run replaced."""

    folders: tuple[str, ...]

    def findings(self) -> Iterator[Finding]:
        if self.folders:
            yield warning(
                f"The study's template was built anew. The space-study results in "
                f"{some(self.folders)} belong to the old one, and do not lie on the new one.",
                "Run those analyses again.",
            )


@dataclass(frozen=True)
class AtlasFit(RegistrationRecord):
    """The registration of the study's template, and not of a scan, to an atlas's template."""

    def findings(self) -> Iterator[Finding]:
        for finding in super().findings():
            yield warning(f"The study's template: {finding.message}", finding.advice)


@dataclass(frozen=True)
class UnlabelledTemplate(Record):
    """The atlas or the space `name` could not be brought to the template, for this `reason`."""

    name: str
    reason: str

    def findings(self) -> Iterator[Finding]:
        yield warning(f"The study's template has no regions from {self.name}: {self.reason}")
