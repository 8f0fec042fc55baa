"""The base of the analyses that test coefficients of a linear model in every region."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.clusters import unused_clusters
from smsi_bidsapp.group.confounds import far_values, numeric_columns, quality_confounds
from smsi_bidsapp.group.design import Contrast, Term
from smsi_bidsapp.group.family import family_of
from smsi_bidsapp.group.inference import Calibration, tested
from smsi_bidsapp.group.isotropic import isotropic_findings
from smsi_bidsapp.group.questions import CLUSTER, COVARIATES, MEASURES
from smsi_bidsapp.io.derivatives.cohort import Cohort
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.qc.group.contrasts import ContrastRecord
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.reports.group.labels import labels_of, measure_label
from smsi_bidsapp.reports.group.models import tests_section
from smsi_bidsapp.reports.group.results_table import TestRows
from smsi_bidsapp.reports.sections import Section


class ContrastAnalysis(Analysis):
    """A subclass makes the contrasts. They are tested in the regions, and written to `name`.tsv.

    The tests of profiles, voxels and edges take their contrasts from every such analysis.
    `title` heads the section of the report.
    """

    title: ClassVar[str]
    options = (COVARIATES,)

    contrasts: list[Contrast]

    @abstractmethod
    def make_contrasts(self) -> list[Contrast]:
        """Return one contrast or more, or raise an SmsiError that says why there is none."""

    @abstractmethod
    def illustrate(self, section: Section) -> None:
        """Add the figures to the section that lists the tests."""

    def further_cells(self, row: int) -> dict[str, Any]:
        """The cells that end the table's row with this index in `rows`."""
        return {}

    def further_records(self) -> Sequence[Record]:
        """What the analysis measured besides its contrasts."""
        return ()

    def check(self) -> None:
        self.contrasts = self.make_contrasts()

    def describe(self) -> list[str]:
        return [f"Model: {self.contrasts[0].formula}"]

    def test(self, cohort: Cohort) -> TestRows:
        """Test each contrast in each of the cohort's measures, such as the nodes of profiles."""
        return self.test_values(cohort.means, family_of(cohort.measures, self.questions[MEASURES]))

    def test_values(
        self, values: Array, family: Array, calibrate: Calibration | None = None
    ) -> TestRows:
        """Test each contrast in `values` (scans, measures). The arguments are those of `tested`."""
        return tested(values, self.contrasts, family, self.questions.variances, calibrate)

    @cached_property
    def rows(self) -> TestRows:
        """The tests of the regional means."""
        return self.test_values(self.study.measured.means, self.study.family)

    def run(self, folder: Path) -> Outcome:
        cohort, first = self.study.measured, self.contrasts[0]
        measures, table = cohort.measures, folder / f"{self.name}.tsv"
        lines = (
            measures[i].columns() | cells | labels_of(measures[i]) | self.further_cells(row)
            for row, (i, cells) in enumerate(self.rows)
        )
        write_table(table, lines)
        terms = [first.term, *first.adjusted]
        is_chosen = bool(self.study.chosen_maps)
        section = tests_section(self.title, cohort, self.rows, first.formula, is_chosen)
        section.summary |= {f"Column {term.name}": term.treatment for term in terms}
        self.illustrate(section)
        return Outcome({self.name: table}, list(self._records(terms)), section)

    def _records(self, terms: Sequence[Term]) -> Iterator[Record]:
        cohort = self.study.measured
        # The user has asked for the slope of a tested column, so it is not taken for a code.
        tested_columns = {contrast.term.name for contrast in self.contrasts}
        yield from numeric_columns(term for term in terms if term.name not in tested_columns)
        yield from far_values(terms, self.contrasts[0].scans, cohort.members)
        yield from self.further_records()
        if not self.questions[CLUSTER] and self is ContrastAnalysis.in_plan(self.plan)[0]:
            yield from unused_clusters(cohort.members, self.study.variables, self.study.terms)
        count = len(cohort.measures)
        for place, contrast in enumerate(self.contrasts):
            yield from quality_confounds(contrast, cohort.members)
            rows = self.rows[place * count : (place + 1) * count]
            yield isotropic_findings(self.study, contrast, rows)
        p = np.array([row["p"] for _, row in self.rows]).reshape(len(self.contrasts), -1)
        for contrast, lacks_p in zip(self.contrasts, np.isnan(p) & self.study.family, strict=True):
            untested = tuple(measure_label(cohort.measures[i]) for i in np.flatnonzero(lacks_p))
            yield ContrastRecord(contrast.title, contrast.term.name, contrast.obstacle(), untested)
