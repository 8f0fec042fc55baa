"""--formula: the terms of one model, which may have interactions, splines and logarithms."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.base import Outcome
from smsi_bidsapp.group.clusters import unused_clusters
from smsi_bidsapp.group.confounds import far_values, numeric_columns, quality_confounds
from smsi_bidsapp.group.contrast_analysis import ContrastAnalysis
from smsi_bidsapp.group.design import Column, Contrast, Term
from smsi_bidsapp.group.formula_contrast import FormulaContrast
from smsi_bidsapp.group.formula_design import Coefficient, FormulaDesign
from smsi_bidsapp.group.formula_syntax import (
    LOG,
    SPLINE,
    Factor,
    Product,
    columns_of,
    name_of,
    parse_formula,
)
from smsi_bidsapp.group.inference import CALIBRATED, Calibration, tested
from smsi_bidsapp.group.isotropic import isotropic_findings, isotropic_trend
from smsi_bidsapp.group.questions import CLUSTER, Questions
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.qc.group.formula import TermRecord
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.reports.group.labels import labels_of, measure_label
from smsi_bidsapp.reports.group.results_table import TestRow, TestRows
from smsi_bidsapp.reports.group.terms import Axes, terms_figure, terms_section
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.statistics.joint import Hypothesis, JointTests, joint_tests
from smsi_bidsapp.statistics.linear import equalising_scales
from smsi_bidsapp.statistics.tools import codes_of
from smsi_bidsapp.statistics.univariate import false_discovery_rates

FORMULA = Flag(
    "formula",
    'test the terms of one model, such as "group * months + spline(age, 3) + log(dose)"; a:b is an '
    "interaction, and a * b is a + b + a:b",
    "TERMS",
)
# The columns of terms.tsv that follow `term`. A joint test's `df` is that of F's denominator.
_COLUMNS = (
    "n", "n_sessions", "estimate", "ci_low", "ci_high", "t", "df", "p", "q", "method", "F", "df_num"
)  # fmt: skip


class Formula(ContrastAnalysis):
    """Each column of the design matrix is a contrast. A term with several also has a joint test.

    The false discovery rate is controlled for each term separately. Otherwise a term with effects
    everywhere, such as age, would let false findings of the other terms through.
    """

    name = "terms"
    title = "Formula"
    switch = FORMULA

    @classmethod
    def is_asked(cls, questions: Questions) -> bool:
        # An empty formula, as from an unset shell variable, must be refused and not ignored.
        return questions[FORMULA] is not None

    @classmethod
    def check_flags(cls, questions: Questions) -> None:
        parse_formula(questions[FORMULA])

    @classmethod
    def columns(cls, questions: Questions) -> list[Column]:
        return [Column(name) for name in columns_of(parse_formula(questions[FORMULA]))]

    def make_contrasts(self) -> list[Contrast]:
        study, terms = self.study, parse_formula(self.questions[FORMULA])
        # The study's term would be categorical if the same column is also compared.
        self._table = {name: Term.of(name, study.variables) for name in columns_of(terms)}
        # No column is named like the whole formula, so this gives every covariate and the site.
        adjusted = study.adjustments(Term("", np.empty(0), np.empty(0), "", np.empty(0)))
        subjects = codes_of(member.subject for member in study.cohort.members)
        self._design = design = FormulaDesign(terms, self._table, adjusted, subjects)
        columns = [(term, c) for term in terms for c in design.coefficients[term]]
        as_terms = [_as_term(coefficient, design.is_complete) for _, coefficient in columns]
        self._by_term: dict[Product, list[Contrast]] = {term: [] for term in terms}
        for (term, coefficient), column in zip(columns, as_terms, strict=True):
            others = (*(other for other in as_terms if other is not column), *design.covariates)
            contrast = study.contrast(column, (), others, design.is_complete)
            self._by_term[term].append(FormulaContrast.of(contrast, design, term, coefficient))
        return [contrast for contrasts in self._by_term.values() for contrast in contrasts]

    def describe(self) -> list[str]:
        return [f"Model: {self._model}"]

    def test_values(
        self, values: Array, family: Array, calibrate: Calibration | None = None
    ) -> TestRows:
        """The rows of each term in turn: its joint test if it has one, and then its columns."""
        singles = {
            term: [
                TestRow(index, _single_cells(term, cells))
                for index, cells in tested(
                    values, contrasts, family, self.questions.variances, calibrate
                )
            ]
            for term, contrasts in self._by_term.items()
        }
        joint, rows = self._joint_tests(values, singles, family), []
        for term, columns in singles.items():
            if term in joint:
                calibrated = None
                if calibrate:
                    # A joint test is not permuted. It takes its columns' largest correction.
                    p = joint[term].p
                    calibrated = np.max([calibrate(c, p) for c in self._by_term[term]], axis=0)
                rows += _joint_rows(name_of(term), joint[term], columns, family, calibrated)
            rows += columns
        return rows

    def run(self, folder: Path) -> Outcome:
        cohort, design, table = self.study.measured, self._design, folder / f"{self.name}.tsv"
        measures = cohort.measures
        write_table(
            table, (measures[i].columns() | row | labels_of(measures[i]) for i, row in self.rows)
        )
        is_chosen = bool(self.study.chosen_maps)
        section = terms_section(cohort, self.rows, self._model, dict(self._meanings()), is_chosen)
        section.summary |= {
            f"Column {factor}": coded.treatment for factor, coded in design.factors.items()
        }
        section.summary |= {f"Column {term.name}": term.treatment for term in design.covariates}
        self.illustrate(section)
        records = [*self._confounds(), *self._isotropic_findings(), *self._untested()]
        return Outcome({self.name: table}, records, section)

    def illustrate(self, section: Section) -> None:
        # A term is drawn once, by its joint test if it has one.
        axes = {
            name_of(term) if len(contrasts) > 1 else contrasts[0].title: self._axes(term)
            for term, contrasts in self._by_term.items()
        }
        values = self.plan.values[self._design.is_complete]
        section.figures += terms_figure(self.study.measured, self.rows, axes, values)

    @cached_property
    def _model(self) -> str:
        terms = [*map(name_of, self._by_term), *map(str, self._design.covariates)]
        return f"value ~ {' + '.join(terms)}{self.contrasts[0].random_part}"

    def _joint_tests(
        self, means: Array, singles: dict[Product, TestRows], family: Array
    ) -> dict[Product, JointTests]:
        """A joint test is robust if variances differ, or one of its columns has robust errors."""
        first, hypotheses = self.contrasts[0], {}
        start = 1
        for term, contrasts in self._by_term.items():
            if len(contrasts) > 1:
                is_robust = any("robust" in cells["method"] for _, cells in singles[term])
                hypotheses[term] = Hypothesis(range(start, start + len(contrasts)), is_robust)
            start += len(contrasts)
        if not hypotheses:
            return {}
        values = first.by_visit(means)
        scales = equalising_scales(values[:, family], first.design, self.questions.variances)
        # The first contrast is adjusted for the intercept, the other columns and the covariates.
        matrix = np.insert(first.design.others, 1, first.design.column, axis=1)
        subjects, clusters = first.design.subjects, first.design.clusters
        tests = joint_tests(values, matrix, [*hypotheses.values()], subjects, clusters, scales)
        return dict(zip(hypotheses, tests, strict=True))

    def _meanings(self) -> Iterator[tuple[str, str]]:
        """The name of each test, and what it tests."""
        for term, coefficients in self._design.coefficients.items():
            if len(coefficients) > 1:
                yield name_of(term), f"joint test that the next {len(coefficients)} are all 0"
            for coefficient in coefficients:
                yield coefficient.name, self._design.meaning(coefficient)

    def _axes(self, term: Product) -> Axes:
        columns, rows = [self._table[factor.column] for factor in term], self._design.is_complete
        labels = [column.levels[rows] for column in columns if column.why_categorical]
        groups = np.array([", ".join(cell) for cell in zip(*labels, strict=True)] or [""])
        groups = np.broadcast_to(groups, rows.sum())
        number = next((column for column in columns if not column.why_categorical), None)
        return Axes(groups, number.name, number.columns[rows, 0]) if number else Axes(groups)

    def _confounds(self) -> Iterator[Record]:
        """Check the table's columns as --compare and --regress would, and not their products."""
        study, design = self.study, self._design
        yield from numeric_columns(design.covariates)
        # A skewed column is the reason for a logarithm, so its far values are no fault.
        plain = {factor.column for factor in design.factors if factor.function != LOG}
        unlogged = [*(c for c in self._table.values() if c.name in plain), *design.covariates]
        yield from far_values(unlogged, self.contrasts[0].scans, study.cohort.members)
        if not self.questions[CLUSTER] and self is ContrastAnalysis.in_plan(self.plan)[0]:
            yield from unused_clusters(study.cohort.members, study.variables, study.terms)
        for column in self._table.values():
            others = study.adjustments(column, list(self._table.values()))
            if column.why_categorical:
                reference, *levels = np.unique(column.levels[design.is_complete]).tolist()
                pairs = [(reference, level) for level in levels]
                contrasts = [
                    study.contrast(
                        column, p, others, design.is_complete & np.isin(column.levels, p)
                    )
                    for p in pairs
                ]
            else:
                contrasts = [study.contrast(column, (), others, design.is_complete)]
                # Whole numbers that change between visits count time, and are not codes.
                scans, subjects = contrasts[0].scans, contrasts[0].subjects
                values = set(zip(subjects, column.columns[scans, 0], strict=True))
                if Factor(column.name) in design.factors and len(values) == len(set(subjects)):
                    yield from numeric_columns([column])
            for contrast in contrasts:
                yield from quality_confounds(contrast, study.cohort.members)

    def _isotropic_findings(self) -> Iterator[Record]:
        """Check each column for findings in v_iso. A spline is checked by its linear trend."""
        for term, contrasts in self._by_term.items():
            if not any(factor.function == SPLINE for factor in term):
                for contrast in contrasts:
                    rows = [row for row in self.rows if row.cells["term"] == contrast.title]
                    yield isotropic_findings(self.study, contrast, rows)
            elif len(term) == 1:
                column = self._table[term[0].column]
                others = self.study.adjustments(column, list(self._table.values()))
                slope = self.study.contrast(column, (), others, self._design.is_complete)
                yield isotropic_trend(self.study, slope)

    def _untested(self) -> Iterator[TermRecord]:
        measures, family = self.study.measured.measures, self.study.family
        lacking: dict[int, dict[str, None]] = {}
        for index, cells in self.rows:
            if family[index] and np.isnan(cells["p"]):
                lacking.setdefault(index, {})[cells["term"]] = None
        # Measures that lack the same tests share one record.
        by_tests: dict[tuple[str, ...], list[str]] = {}
        for index, tests in lacking.items():
            by_tests.setdefault(tuple(tests), []).append(measure_label(measures[index]))
        for names, labels in by_tests.items():
            yield TermRecord(names, tuple(labels))


def _as_term(coefficient: Coefficient, is_complete: Array) -> Term:
    values = np.where(is_complete, coefficient.values, np.nan)
    levels = np.where(is_complete, values.astype(str), "")
    return Term(coefficient.name, values[:, None], ~is_complete, "", levels)


def _single_cells(term: Product, cells: dict[str, Any]) -> dict[str, Any]:
    """Turn a row of a regression into one of terms.tsv."""
    cells = cells | {"estimate": cells["slope"]}
    # A spline's single columns depend on where its knots lie, so only its joint test has a q.
    if any(factor.function == SPLINE for factor in term):
        cells["q"] = np.nan
    keys = (*_COLUMNS, CALIBRATED) if CALIBRATED in cells else _COLUMNS
    return {"term": cells["predictor"]} | {key: cells.get(key, np.nan) for key in keys}


def _joint_rows(
    name: str, tests: JointTests, singles: TestRows, family: Array, calibrated: Array | None
) -> TestRows:
    """The counts of subjects and sessions are those of the term's first column in `singles`."""
    p, rows = tests.p, []
    q = false_discovery_rates(np.where(family, p if calibrated is None else calibrated, np.nan))
    for index, single in singles[: len(p)]:
        cells = {
            "n": single["n"],
            "n_sessions": single["n_sessions"],
            "df": float(tests.freedom[index]),
            "p": float(p[index]),
            "q": float(q[index]),
            "method": "joint-robust" if tests.is_robust[index] else "joint",
            "F": float(tests.f[index]),
            "df_num": tests.df_num,
        }
        if calibrated is not None:
            cells[CALIBRATED] = float(calibrated[index])
        rows.append(TestRow(index, {"term": name} | dict.fromkeys(_COLUMNS, np.nan) | cells))
    return rows
