"""What limits the tests of a connectome's edges."""

from collections.abc import Iterator
from dataclasses import dataclass

from smsi_bidsapp.qc.findings import Finding, some, warning
from smsi_bidsapp.qc.records import Record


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
                f"{self.title} has no network-based statistic in {some(self.untested)}: too few "
                "subjects have that matrix, or its values do not vary."
            )
