"""Whether a study has a skeleton, and how much of it each scan has."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from smsi_bidsapp.qc.findings import Finding, some, warning
from smsi_bidsapp.qc.records import Record

# Brain masks differ at their edges, which costs every scan a little of the skeleton. A scan that
# lacks more than this has a large lesion or a short field of view.
_MOST_MISSING = 0.1


@dataclass(frozen=True)
class SkeletonRecord(Record):
    """The skeleton has `voxels`, whose mean FA exceeds `threshold`.

    `missing` has the fraction of them in which a scan has no value, by the scan's name.
    """

    voxels: int
    threshold: float
    missing: Mapping[str, float]

    @property
    def worst_first(self) -> list[tuple[str, float]]:
        return sorted(self.missing.items(), key=lambda item: -item[1])

    def findings(self) -> Iterator[Finding]:
        if not self.voxels:
            yield warning(
                f"The template's mean FA has no ridge above {self.threshold:.2f}, so the skeleton "
                "is empty, and nothing was projected or tested on it.",
                "Look at the template: it should show white matter.",
            )
        scans = [
            f"{scan} ({share:.0%})" for scan, share in self.worst_first if share > _MOST_MISSING
        ]
        if scans:
            yield warning(
                "Part of the skeleton has no value, because of lesions or because it was not "
                f"scanned, in {some(scans)}. Their skeleton means rest on other voxels than those "
                "of the other scans.",
                "Check the column coverage of skeleton.tsv before you compare them.",
            )
