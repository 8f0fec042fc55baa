"""The rows of a table of tests, for regions, the nodes of profiles and edges alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.design import Contrast
from smsi_bidsapp.reports.group.results_table import TestRow, TestRows
from smsi_bidsapp.statistics.linear import Design, Tests, fit_tests
from smsi_bidsapp.statistics.tools import codes_of, pooled, summing
from smsi_bidsapp.statistics.univariate import false_discovery_rates

# Takes a contrast and its p-values (measures,), and corrects them for values that are not normal.
Calibration = Callable[[Contrast, Array], Array]
# The column that holds the result.
CALIBRATED = "p_calibrated"


def tested(
    means: Array,
    contrasts: Sequence[Contrast],
    family: Array,
    variances: str,
    calibrate: Calibration | None = None,
) -> TestRows:
    """Test each contrast in each measure of `means` (scans, measures).

    The rows are ordered by contrast, then by measure. Only the measures that `family` (measures,)
    flags get a q, and the false discovery rate is controlled over all contrasts together. With
    `calibrate`, the rows also have a calibrated p, and q comes from that.
    """
    tables = [
        _columns(contrast.by_visit(means), contrast, family, variances) for contrast in contrasts
    ]
    if not tables:
        return []
    if calibrate:
        for table, contrast in zip(tables, contrasts, strict=True):
            table[CALIBRATED] = calibrate(contrast, table["p"])
    p = np.concatenate([np.where(family, t.get(CALIBRATED, t["p"]), np.nan) for t in tables])
    rows: TestRows = []
    for table, q in zip(tables, np.split(false_discovery_rates(p), len(tables)), strict=True):
        table["q"] = q
        cells = [np.broadcast_to(column, len(q)).tolist() for column in table.values()]
        for measure, row in enumerate(zip(*cells, strict=True)):
            rows.append(TestRow(measure, dict(zip(table, row, strict=True))))
    return rows


def subject_means(values: Array, design: Design, rows: Array) -> Array:
    """Average the `rows` of `values` (visits, measures) into (subjects, measures)."""
    return pooled(values[rows], codes_of(design.subjects[rows].tolist()))


def _columns(values: Array, contrast: Contrast, family: Array, variances: str) -> dict[str, Any]:
    """One contrast's columns of the table, from `values` (visits, measures)."""
    design = contrast.design
    if contrast.groups:
        about, is_testable = _groups(values, contrast)
        values = np.where(is_testable, values, np.nan)
    else:
        visits = summing(design.subjects) @ np.isfinite(values).astype(np.int32)
        about = {
            "predictor": contrast.term.name,
            "n": np.sum(visits > 0, axis=0),
            "n_sessions": visits.sum(axis=0),
        }
    tests = fit_tests(values, design, variances, family)
    margin = tests.critical_t * tests.error
    estimates = {
        "difference" if contrast.groups else "slope": tests.estimate,
        "ci_low": tests.estimate - margin,
        "ci_high": tests.estimate + margin,
    }
    if contrast.groups:
        estimates |= _hedges_g(tests, about["design"] == "paired")
    else:
        # An effect size describes the fit, so it does not follow the errors of clustering.
        fit = tests.model_based or tests
        estimates["partial_r"] = fit.t / np.sqrt(fit.t**2 + fit.freedom)
    errors = "-clustered" if tests.is_clustered else "-robust" * tests.is_robust
    suffix = "-weighted" * tests.is_weighted + errors
    method = np.where(tests.is_mixed, f"mixed{suffix}", f"ols{suffix}")
    test = {"t": tests.t, "df": tests.freedom, "p": tests.p, "q": np.nan, "method": method}
    return about | estimates | test


def _groups(values: Array, contrast: Contrast) -> tuple[dict[str, Any], Array]:
    """What describes the two groups in each measure, and whether both have two units."""
    design, sums = contrast.design, summing(contrast.design.subjects)
    in_a, in_b = (
        sums @ (np.isfinite(values) & (design.column == side)[:, None]).astype(np.int32) > 0
        for side in (0, 1)
    )
    in_both = np.sum(in_a & in_b, axis=0)
    kinds = np.select(
        [in_both == 0, in_both == np.sum(in_a | in_b, axis=0)], ["between", "paired"], "mixed"
    )
    about: dict[str, Any] = dict(zip(("group_a", "group_b"), contrast.groups, strict=True))
    about["design"] = kinds
    about |= {"n_a": in_a.sum(axis=0), "n_b": in_b.sum(axis=0)}
    for side, name in enumerate("ab"):
        totals = np.nansum(subject_means(values, design, design.column == side), axis=0)
        about[f"mean_{name}"] = totals / np.where(about[f"n_{name}"], about[f"n_{name}"], np.nan)
    units = [
        np.sum(summing(design.units[rows]) @ np.isfinite(values[rows]).astype(np.int32) > 0, axis=0)
        if rows.any()
        else np.zeros(values.shape[1])
        for rows in (design.column == 0, design.column == 1)
    ]
    return about, np.minimum(*units) > 1


def _hedges_g(tests: Tests, is_paired: Array) -> dict[str, Array]:
    """Hedges' g and its confidence interval, for each measure.

    The difference is divided by the SD of one visit, or by the SD of the change if every subject
    is in both groups. The factor 1 − 3 / (4 df − 1) removes the bias of small samples.
    """
    spread = np.sqrt(np.where(is_paired, 2 * tests.within, tests.within + tests.between))
    correction = 1 - 3 / (4 * (tests.model_based or tests).freedom - 1)
    scale = np.where(np.isfinite(tests.error), correction, np.nan) / np.maximum(spread, 1e-300)
    size = scale * tests.estimate
    margin = tests.critical_t * np.sqrt((scale * tests.error) ** 2 + size**2 / (2 * tests.freedom))
    return {"effect_size": size, "effect_ci_low": size - margin, "effect_ci_high": size + margin}
