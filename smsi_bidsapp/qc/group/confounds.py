"""Checks for confounding: by scan quality, by site, and by codes that are taken as numbers."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from smsi_bidsapp.qc.findings import Finding, some, warning
from smsi_bidsapp.qc.records import Record


class _QualityLimit(NamedTuple):
    """A difference matters if it exceeds both `share` of the mean, and `amount`.

    In a large study even a difference that is too small to bias a map is significant.
    """

    title: str
    share: float
    amount: float


# By column of qc.tsv. Motion is in mm.
QUALITY_LIMITS = {
    "snr_b0": _QualityLimit("SNR", share=0.1, amount=1.0),
    "mean_fd": _QualityLimit("motion", share=0.2, amount=0.05),
}
# Stricter than 0.05, because each contrast is checked against each measure of quality.
_QUALITY_ALPHA = 0.01
# The usual level of significance.
_SITE_ALPHA = 0.05
# In a large study, a site that explains less of a variable than this is significant but harmless.
_LEAST_EXPLAINED = 0.05
# The mean and the variance of fewer scans describe those subjects more than their site.
_SMALL_SITE = 5
# A longer run of whole numbers is more likely a score than a list of codes.
_MOST_CODES = 8
# A value is far if the gap before it is this many times as wide as the spread of the other values.
# A lower factor would find smaller codes, but also the tails of ordinary columns.
_FAR_GAP = 2
# If more of the subjects lie beyond a gap, they are a group of their own, such as the highest dose.
_MOST_FAR_SUBJECTS = 0.2
# Far values that are only codes shrink the slope by about their share of the sum of squares.
_DECIDING_SHARE = 0.2
_NAMES_OF_CODES = re.compile(
    r"site|scanner|batch|cent(er|re)|vendor|ethnic|race|_id$", re.IGNORECASE
)


class Association(NamedTuple):
    """The share of a variable's variance that a linear model explains (R²), and the F test's p."""

    explained: float
    p: float


@dataclass(frozen=True)
class QualityConfound(Record):
    """How a column of qc.tsv, `quality`, varies with the tested column, `predictor`.

    `first` and `second` are its fitted values in the two `groups`. For a slope there are no groups,
    and they are its values one SD below and above the predictor's mean. `mean` is over subjects.
    """

    quality: str
    predictor: str
    groups: tuple[str, ...]
    first: float
    second: float
    mean: float
    p: float

    @property
    def matters(self) -> bool:
        """Whether the difference is both significant and large enough to move a map."""
        limit = QUALITY_LIMITS[self.quality]
        tolerated = max(limit.share * abs(self.mean), limit.amount)
        return self.p < _QUALITY_ALPHA and abs(self.second - self.first) > tolerated

    def findings(self) -> Iterator[Finding]:
        if self.matters:
            title = QUALITY_LIMITS[self.quality].title
            who = (
                f"The groups {' and '.join(self.groups)}"
                if self.groups
                else f"Low and high {self.predictor}"
            )
            yield warning(
                f"{who} differ in {title} ({self.first:.3g} and {self.second:.3g}), which "
                "alone moves the maps.",
                f"Add --covariates {self.quality}.",
            )


@dataclass(frozen=True)
class NumericColumn(Record):
    """A column that was fitted as a slope, and that has a value for so many `scans`.

    `values` are its distinct numbers in ascending order, and `labels` its distinct texts.
    """

    name: str
    values: tuple[float, ...]
    labels: tuple[str, ...]
    scans: int

    def findings(self) -> Iterator[Finding]:
        if self._looks_like_codes():
            yield warning(
                f"The column {self.name} was fitted as a slope, and its values look like codes "
                f"({', '.join(self.labels[:_MOST_CODES])}).",
                f"If they are, add --categorical {self.name}.",
            )

    def _looks_like_codes(self) -> bool:
        values = self.values
        # With two values, a slope and a category are the same model.
        if len(values) < 3 or any(value % 1 for value in values):
            return False
        counts_up = values[0] in (0, 1) and values[-1] - values[0] == len(values) - 1
        is_short = len(values) <= min(_MOST_CODES, self.scans / 2)
        return (counts_up and is_short) or bool(_NAMES_OF_CODES.search(self.name))


@dataclass(frozen=True)
class FarValues(Record):
    """The values of a numeric column beyond a gap, which `subjects` of `subject_count` have.

    The gap lies between `nearest`, the first of these values, and `edge`. The other values run from
    `edge` to `opposite`. `typical` is the median of those with the sign of `edge`, or 0 if the far
    values do not lie further from 0 on that side. `share` is the fraction of the column's sum of
    squares that is due to the far values.
    """

    name: str
    subjects: tuple[str, ...]
    subject_count: int
    nearest: float
    edge: float
    opposite: float
    typical: float
    share: float

    def findings(self) -> Iterator[Finding]:
        are_few = len(self.subjects) <= _MOST_FAR_SUBJECTS * self.subject_count
        if are_few and self.share > _DECIDING_SHARE and self._is_far():
            low, high = sorted((self.edge, self.opposite))
            yield warning(
                f"The {self.name} of {some(self.subjects)} ({self.nearest:g}) lies far from the "
                f"others' ({low:g} to {high:g}), and decides the slope of {self.name}.",
                "If it is a code for a missing value, write n/a in its place.",
            )

    def _is_far(self) -> bool:
        if not 0 < _FAR_GAP * abs(self.edge - self.opposite) < abs(self.nearest - self.edge):
            return False
        # The tail of a skewed column, such as lesion volume, has no wide gap on a log scale.
        return not self.typical or (
            math.log(self.nearest / self.edge) > _FAR_GAP * math.log(self.edge / self.typical)
        )


@dataclass(frozen=True)
class InseparableSite(Record):
    """The column `site` is collinear with the `columns` whose effects had to be kept."""

    site: str
    columns: tuple[str, ...]

    def findings(self) -> Iterator[Finding]:
        yield warning(
            f"{self.site} and {', '.join(self.columns)} are wholly confounded, so nothing was "
            "harmonized: no method can tell their effects apart."
        )


@dataclass(frozen=True)
class HarmonizationRecord(Record):
    """`sizes` counts each site's scans. `associations` relate each tested column to the site."""

    site: str
    sizes: dict[str, int]
    associations: dict[str, Association]

    def findings(self) -> Iterator[Finding]:
        site = self.site
        for column, (explained, p) in self.associations.items():
            if p < _SITE_ALPHA and explained > _LEAST_EXPLAINED:
                yield warning(
                    f"{site} and {column} are confounded: {site} explains {explained:.0%} of "
                    f"{column}. The tests here allow for that.",
                    f"A test on harmonized.tsv that leaves {site} out would give false findings.",
                )
        if small := [name for name, size in self.sizes.items() if size < _SMALL_SITE]:
            yield warning(
                f"These values of {site} have fewer than {_SMALL_SITE} scans, so harmonizing "
                f"mistakes differences between their subjects for effects of site: {some(small)}."
            )
