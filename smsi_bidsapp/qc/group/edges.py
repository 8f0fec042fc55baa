"""What limits the tests of a connectome's edges."""

from collections.abc import Iterator
from dataclasses import dataclass

from smsi_bidsapp.qc.findings import Finding, some, warning
from smsi_bidsapp.qc.records import Record

# In null studies of 40 subjects, components were false in 2% at a skewness of about 0.06, in 10% at
# 0.09, and in 32% at 0.17.
_MOST_SKEWNESS = 0.08
# The skewness of a small study is noisy, so it must also be this many standard errors from 0.
_SKEWNESS_Z = 2.0


@dataclass(frozen=True)
class EdgeInputs(Record):
    """The scans that lack a matrix which others have, and the matrices with no edge to test."""

    without_matrix: tuple[str, ...]
    without_edges: tuple[str, ...]

    def findings(self) -> Iterator[Finding]:
        if self.without_matrix:
            yield warning(
                "Tests of connectomes leave out the scans that have no usable file of the tested "
                f"matrix: {some(self.without_matrix)}.",
                "Run the participant level on them with the same --connectome and models.",
            )
        if self.without_edges:
            yield warning(
                f"No edge is present in most subjects, so none is tested in "
                f"{some(self.without_edges)}.",
                "Track more streamlines, or use an atlas with larger regions.",
            )


@dataclass(frozen=True)
class EdgeTestRecord(Record):
    """One contrast. `untested` names the matrices in which its subjects could not be permuted."""

    title: str
    untested: tuple[str, ...]

    def findings(self) -> Iterator[Finding]:
        if self.untested:
            yield warning(
                f"{self.title} could not be tested by permutation in {some(self.untested)}: too "
                "few subjects have that matrix, or its values do not vary. It has no components "
                "there, and any p of an edge is not calibrated."
            )


@dataclass(frozen=True)
class EdgeSkewRecord(Record):
    """One contrast in one matrix: the skewness that resampling misses, and its z-score."""

    title: str
    skewness: float
    z: float

    def findings(self) -> Iterator[Finding]:
        if abs(self.skewness) > _MOST_SKEWNESS and abs(self.z) > _SKEWNESS_Z:
            yield warning(
                f"{self.title}: the edges' values are skewed, and they scatter more in some "
                "subjects than in others. The p, q and components of this test may be too "
                "optimistic, and a finding may reflect the scatter and not the mean.",
                "Look for poor scans among those subjects, and confirm a finding with ranks or "
                "logarithms of the scans' matrices.",
            )
