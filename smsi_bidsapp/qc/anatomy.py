"""Records of what follows the fit: registration to anatomy and to a template, and tracts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from smsi_bidsapp.qc.findings import Finding, limit, warning
from smsi_bidsapp.qc.records import Measures, Record
from smsi_bidsapp.registration.affine import FARTHEST_TILT

# By the template's contrast. Unlike contrasts correlate less even when they are well aligned.
_LEAST_CORRELATION = {"fa": 0.6, "t2": 0.4, "wm": 0.45}
# A profile is a median over streamlines, and with fewer than these it changes with the seed.
_FEW_STREAMLINES = 30
# Midway between real images of one person and of two; see the placement benchmark.
LEAST_AGREEMENT = 0.5


@dataclass(frozen=True)
class AnatomyRecord(Record):
    """`agreement` is the `detail_agreement` of the scan with the anatomical image called `image`.

    It is None if the two have too few voxels in common.
    """

    image: str
    agreement: float | None

    def findings(self) -> Iterator[Finding]:
        if self.agreement is not None and self.agreement < LEAST_AGREEMENT:
            yield warning(
                f"{self.image} may show another person: after registration, its cortical folds do "
                f"not match the scan's (correlation {self.agreement:.2f}, where above "
                f"{LEAST_AGREEMENT} is usual). Labels and lesions that were drawn on it, and maps "
                "in its space, may be misplaced.",
                "Look at the overlay, and check that both images are of this subject. A left-right "
                "flip of one image, a failed registration or a very noisy scan does the same.",
                evidence="anatomy",
            )

    @classmethod
    def measures(cls, records: Sequence[Self]) -> Measures:
        known = [record.agreement for record in records if record.agreement is not None]
        return {"anatomy_agreement": min(known, default=None)}


@dataclass(frozen=True)
class RegistrationRecord(Record):
    """`correlation` is that of the scan with the registered template, within the brain.

    `why_repeated` says why a preprocessing pipeline's transforms could not be used, if so. `turn`
    is the angle in degrees between the head's pose in the scan's header and the template's.
    """

    space: str
    contrast: str
    correlation: float
    why_repeated: str = ""
    turn: float = 0.0

    def findings(self) -> Iterator[Finding]:
        if self.why_repeated:
            yield warning(f"The scan was registered anew, because {self.why_repeated}")
        if self.correlation < (usual := _LEAST_CORRELATION[self.contrast]):
            yield warning(
                f"Registration to {self.space} is poor (correlation {self.correlation:.2f}, where "
                f"above {usual} is usual).",
                "Check the outlines before using its regions.",
                evidence="regions",
            )
        elif self.turn > FARTHEST_TILT:
            yield limit(
                f"The brain is turned by {self.turn:.0f}° against {self.space}, as an animal's is "
                "in the sphinx position. Registration found that pose, so the regions are in "
                "place. Directions and colours still follow the scan's header.",
                evidence="regions",
            )

    @classmethod
    def measures(cls, records: Sequence[Self]) -> Measures:
        return {f"registration_{record.space}": record.correlation for record in records}


class BundleCount(NamedTuple):
    name: str
    title: str
    streamlines: int
    is_written: bool


@dataclass(frozen=True)
class TractographyRecord(Record):
    """The whole tractogram has `streamlines` of the `asked`, none shorter than `min_length` mm."""

    streamlines: int
    asked: int
    min_length: float
    bundles: tuple[BundleCount, ...]

    def findings(self) -> Iterator[Finding]:
        if self.streamlines < self.asked:
            yield warning(
                f"Only {self.streamlines:,} of {self.asked:,} streamlines were found: hardly a "
                f"seed gives one of {self.min_length:g} mm."
            )
        for bundle in self.bundles:
            if bundle.streamlines < _FEW_STREAMLINES:
                effect = "its profile is uncertain" if bundle.is_written else "it has no files"
                yield warning(
                    f"{bundle.title} has {bundle.streamlines} streamlines, so {effect}.",
                    "A larger tractography.bundle_count may find more.",
                )

    @classmethod
    def measures(cls, records: Sequence[Self]) -> Measures:
        (record,) = records
        bundles = {f"streamlines_{bundle.name}": bundle.streamlines for bundle in record.bundles}
        return {"streamlines": record.streamlines, **bundles}
