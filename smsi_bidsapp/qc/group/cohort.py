"""Which scans take part in a study, and whether they are alike."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median_low

from smsi_bidsapp.io.inputs.ratings import FAIL
from smsi_bidsapp.qc.findings import Finding, some, warning
from smsi_bidsapp.qc.records import Record


@dataclass(frozen=True)
class SettingRecord(Record):
    """A setting that should be the same in all scans. `values` has its value for each scan."""

    name: str
    values: dict[str, str]

    @property
    def counts(self) -> Counter[str]:
        """How many scans have each value."""
        return Counter(self.values.values())

    def findings(self) -> Iterator[Finding]:
        if len(self.counts) > 1:
            usual = self.counts.most_common(1)[0][0]
            others = [scan for scan, value in self.values.items() if value != usual]
            yield warning(
                f"Scans differ in {self.name.replace('_', ' ')}, which can pass for biology: "
                f"{some(others)} against the rest."
            )


@dataclass(frozen=True)
class ScaleRecord(SettingRecord):
    """The scale of the diffusivities that was found in each scan. `name` is that of its option."""

    def findings(self) -> Iterator[Finding]:
        if len(self.counts) > 1:
            scales = sorted(map(float, self.values.values()))
            yield warning(
                f"Each scan's prior was scaled to its own diffusivities, and {self.name} ranges "
                f"from {scales[0]:g} to {scales[-1]:g}. That suits samples that differ in fixation "
                "or temperature. In samples that were prepared alike, it adds a difference between "
                "priors to the differences between tissues.",
                "To give all scans the study's median, run the participant level with "
                f"--set {self.name}={median_low(scales):g}.",
            )


@dataclass(frozen=True)
class CohortRecord(Record):
    """The names of the scans, subjects and files that need attention.

    `doubted` were rated as doubtful in the file of --exclude, and `unmatched` are names in that
    file that belong to no scan. `acquisitions` counts the scans of each acquisition, and is empty
    if all were analysed together.
    """

    outlying: tuple[str, ...]
    left_out: tuple[str, ...]
    doubted: tuple[str, ...]
    unmatched: tuple[str, ...]
    acquisitions: dict[str, int]

    def findings(self) -> Iterator[Finding]:
        for names, description in (
            (self.outlying, "Outlying, and still included"),
            (self.left_out, "Left out in whole or in part"),
            (self.doubted, "Rated as doubtful, and still included"),
            (self.unmatched, "The file of --exclude names scans that have no results"),
        ):
            if names:
                yield warning(f"{description}: {some(names)}.")
        if self.acquisitions:
            sizes = [f"{name} ({size})" for name, size in self.acquisitions.items()]
            yield warning(
                "Some subjects have unlike scans, so each acquisition was analysed by itself: "
                f"{some(sizes)}.",
                "To keep one, use --bids-filter-file.",
            )


@dataclass(frozen=True)
class ReviewRecord(Record):
    """`unrated` has the participant level's verdict on each scan that no reviewer has rated."""

    unrated: dict[str, str | None]

    def findings(self) -> Iterator[Finding]:
        if unusable := [scan for scan, verdict in self.unrated.items() if verdict == FAIL]:
            yield warning(
                f"Their own reports say not to use {some(unusable)}, and they are still included.",
                "Rate them under Review, and give the file to --exclude.",
            )


@dataclass(frozen=True)
class EarlierResults(Record):
    """The `files` in the group folder that this run did not write."""

    files: tuple[str, ...]
    folder: str = "group/"

    def findings(self) -> Iterator[Finding]:
        if self.files:
            yield warning(
                f"{self.folder} also holds {some(self.files)} from an earlier run, which may have "
                "had other scans or models. This report does not describe them.",
                "run.json there tells the runs apart. To keep analyses apart, use --name.",
            )


@dataclass(frozen=True)
class NarrowerRun(Record):
    """The results in `folder` are of `earlier` scans, and this run does not select `dropped`."""

    folder: str
    dropped: tuple[str, ...]
    earlier: int

    def findings(self) -> Iterator[Finding]:
        if self.dropped:
            yield warning(
                f"This run replaces the tables in {self.folder}, which were of {self.earlier:,} "
                f"scans, with tables that lack {some(self.dropped)}.",
                "To keep an analysis of some scans apart, use --name.",
            )
