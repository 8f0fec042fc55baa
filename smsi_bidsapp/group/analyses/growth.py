"""--growth: the curve A·exp(−t/τ) + B of each measure against age.

With --compare, each group also gets a curve, and each pair of groups a test of their difference.
"""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.analyses.comparison import Comparison
from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.design import Column, Contrast, Term, model_matrix
from smsi_bidsapp.group.family import growth_family_of
from smsi_bidsapp.group.isotropic import isotropic_trend
from smsi_bidsapp.group.questions import Questions
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.qc.group.growth import CurveComparison
from smsi_bidsapp.reports.group.labels import labels_of
from smsi_bidsapp.statistics.growth_difference import compare_curves
from smsi_bidsapp.statistics.tools import codes_of, pooled
from smsi_bidsapp.statistics.univariate import false_discovery_rates

if TYPE_CHECKING:
    from smsi_bidsapp.reports.group.growth import Curves, Differences

GROWTH = Flag(
    "growth", "fit A·exp(−t/τ) + B against it; with --compare, for each group too", "COLUMN"
)

_Rows = list[dict[str, Any]]


class _Visits(NamedTuple):
    """The indices of some `scans`, and the code of each one's visit in `codes`.

    `ages`, and the codes of the `subjects` and of their `clusters`, are (visits,).
    """

    scans: Array
    codes: Array
    ages: Array
    subjects: Array
    clusters: Array

    def averaged(self, values: Array) -> Array:
        """Average the study's (scans, columns) into (visits, columns)."""
        return pooled(values[self.scans], self.codes)


class GrowthCurves(Analysis):
    name = "growth"
    switch = GROWTH

    @classmethod
    def columns(cls, questions: Questions) -> list[Column]:
        return [Column(questions[GROWTH])]

    def check(self) -> None:
        self._ages = self.study.variables.numbers(self.questions[GROWTH])
        self._family = growth_family_of(self.study.measured.measures, self.study.chosen_maps)

    def run(self, folder: Path) -> Outcome:
        # This imports SciPy's optimisers, which would slow the start of every command.
        from smsi_bidsapp.reports.group.growth import add_groups, growth_section

        cohort, column = self.study.measured, self.questions[GROWTH]
        curves, rows = self._fit(np.isfinite(self._ages), {})
        files = {"growth": write_table(folder / "growth.tsv", rows)}
        section = growth_section(cohort, *curves, column, self._family)
        age = Term(column, self._ages[:, None], np.isnan(self._ages), "", self._ages.astype(str))
        trend = isotropic_trend(self.study, self.study.contrast(age, (), (), ~age.is_missing))
        contrasts = [c for analysis in Comparison.in_plan(self.plan) for c in analysis.contrasts]
        if not contrasts:
            return Outcome(files, [trend], section)

        groups, rows = {}, []
        for level in sorted({level for contrast in contrasts for level in contrast.groups}):
            is_member = np.isfinite(self._ages) & (contrasts[0].term.levels == level)
            groups[level], group_rows = self._fit(is_member, {"group": level})
            rows += group_rows
        files["growth_groups"] = write_table(folder / "growth_groups.tsv", rows)
        differences, rows = self._compare(contrasts)
        files["growth_compare"] = write_table(folder / "growth_compare.tsv", rows)
        add_groups(section, cohort, groups, differences, column)
        untested = np.sum(np.isnan(differences.p) & self._family, axis=1)
        records = [
            CurveComparison(title, int(count), int(self._family.sum()))
            for title, count in zip(differences.titles, untested, strict=True)
        ]
        return Outcome(files, [trend, *records], section)

    def _visits(self, is_kept: Array, levels: Array | None = None) -> _Visits:
        """Find the visits of the scans that `is_kept` (scans,) flags.

        Scans with different `levels` (scans,) are never the same visit.
        """
        members, scans = self.study.cohort.members, np.flatnonzero(is_kept)
        codes = codes_of(
            (members[i].subject, members[i].session, self._ages[i], levels is None or levels[i])
            for i in scans
        )
        first_scans = scans[np.unique(codes, return_index=True)[1]]
        subjects = np.unique([members[i].subject for i in first_scans], return_inverse=True)[1]
        clusters = self.study.clusters[first_scans]
        return _Visits(scans, codes, self._ages[first_scans], subjects, clusters)

    def _fit(self, is_kept: Array, about: dict[str, str]) -> tuple["Curves", _Rows]:
        """Fit each measure in the scans that `is_kept` (scans,) flags. `about` joins each row."""
        from smsi_bidsapp.reports.group.growth import Curves
        from smsi_bidsapp.statistics.growth import fit_growth

        visits = self._visits(is_kept)
        values, fits, rows = visits.averaged(self.plan.values), [], []
        for measure, by_visit in zip(self.study.measured.measures, values.T, strict=True):
            known = np.isfinite(by_visit)
            fits.append(fit_growth(visits.ages[known], by_visit[known], visits.clusters[known]))
            subject_count = np.count_nonzero(np.bincount(visits.subjects[known]))
            counts = {"n_subjects": subject_count, "n_sessions": int(known.sum())}
            rows.append(measure.columns() | about | counts | asdict(fits[-1]) | labels_of(measure))
        return Curves(visits.ages, values, fits), rows

    def _compare(self, contrasts: list[Contrast]) -> tuple["Differences", _Rows]:
        """Test each pair of groups. The false discovery rate is controlled over all pairs."""
        from smsi_bidsapp.reports.group.growth import Differences

        tables = [self._test(contrast) for contrast in contrasts]
        p = np.array([table["p"] for table in tables])
        q = false_discovery_rates(np.where(self._family, p, np.nan).ravel()).reshape(p.shape)
        rows = [
            measure.columns()
            | dict(zip(("group_a", "group_b"), contrast.groups, strict=True))
            | {name: cells[index] for name, cells in table.items()}
            | {"q": pair_q[index]}
            | labels_of(measure)
            for contrast, table, pair_q in zip(contrasts, tables, q, strict=True)
            for index, measure in enumerate(self.study.measured.measures)
        ]
        titles = [" and ".join(contrast.groups) for contrast in contrasts]
        return Differences(titles, p, q, [term.name for term in contrasts[0].adjusted]), rows

    def _test(self, contrast: Contrast) -> dict[str, Array]:
        """One pair's columns of the table, each (measures,).

        As in every test, the values are not harmonized, and the site is in the model.
        """
        levels = contrast.term.levels
        is_kept = np.isfinite(self._ages) & np.isin(np.arange(len(levels)), contrast.scans)
        visits = self._visits(is_kept, levels)
        values = visits.averaged(self.study.measured.means)
        group = visits.averaged(1.0 * (levels == contrast.groups[1])[:, None])[:, 0]
        others = visits.averaged(model_matrix(contrast.adjusted, len(levels)))
        tests = compare_curves(values, visits.ages, group, others, visits.subjects, visits.clusters)
        counts = {}
        for side, name in enumerate(("n_a", "n_b")):
            has_value = np.zeros((visits.subjects.max(initial=-1) + 1, values.shape[1]), bool)
            for subject, is_known in zip(
                visits.subjects[group == side], np.isfinite(values)[group == side], strict=True
            ):
                has_value[subject] |= is_known
            counts[name] = has_value.sum(axis=0)
        return counts | tests._asdict()
