"""Statistics across subjects. Each function treats one measure."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smsi_bidsapp.core.types import Array

_FEWEST_FOR_OUTLIERS = 6


def critical_t(freedom: float) -> float:
    return float(special.stdtrit(freedom, 0.975))


@dataclass(frozen=True)
class Effect:
    """A difference with its 95% interval, and the same in standard deviations (Hedges' g)."""

    difference: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    effect_size: float = np.nan
    effect_ci_low: float = np.nan
    effect_ci_high: float = np.nan
    t: float = np.nan
    df: int | None = None
    p: float = np.nan


def linear_effect(values: Array, contrast: Array, others: Array) -> Effect:
    """The coefficient of `contrast` in a least-squares fit beside the columns of `others`."""
    basis, strengths, _ = np.linalg.svd(
        others / np.maximum(np.abs(others).max(0, initial=0), 1e-300), False
    )
    basis = basis[:, strengths > 1e-9 * strengths.max(initial=0)]
    x, y = (column - basis @ (basis.T @ column) for column in (contrast, values))
    freedom = len(values) - basis.shape[1] - 1
    if freedom < 1 or x @ x < 1e-9 * (contrast @ contrast):
        return Effect()
    difference = x @ y / (x @ x)
    spread = np.sqrt(np.sum((y - difference * x) ** 2) / freedom)
    if not spread > 1e-10 * np.abs(values).max():
        return Effect(difference, df=freedom)
    error = spread / np.sqrt(x @ x)
    t, margin = difference / error, critical_t(freedom) * error
    correction = 1 - 3 / (4 * freedom - 1)
    size = correction * difference / spread
    size_margin = critical_t(freedom) * np.sqrt(correction**2 / (x @ x) + size**2 / (2 * freedom))
    return Effect(
        difference, difference - margin, difference + margin,
        size, size - size_margin, size + size_margin,
        t, freedom, 2 * special.stdtr(freedom, -abs(t)),
    )  # fmt: skip


def ancova(values: Array, in_second: Array, covariates: Array) -> Effect:
    """The second group less the first, at equal covariates."""
    if min(in_second.sum(), (~in_second).sum()) < 2:
        return Effect()
    return linear_effect(
        values, in_second * 1.0, np.column_stack([np.ones(len(values)), covariates])
    )


def paired(differences: Array, covariate_changes: Array) -> Effect:
    """The mean change within subjects; covariates that change alike in all are part of it."""
    varies = np.ptp(covariate_changes, axis=0) > 1e-9 if len(differences) else []
    return linear_effect(differences, np.ones(len(differences)), covariate_changes[:, varies])


def false_discovery_rates(p: Array) -> Array:
    """Benjamini and Hochberg's adjusted p-values; NaN takes no part."""
    adjusted, order = np.full(len(p), np.nan), np.argsort(p)[: np.isfinite(p).sum()]
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted


def robust_scores(values: Array, least_spread: float = 0.0) -> Array:
    """Distance from the median, in standard deviations as the median deviation tells them."""
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values))
    centre = np.median(known)
    spread = max(
        1.4826 * np.median(np.abs(known - centre)), least_spread, 0.005 * abs(centre), 1e-12
    )
    # The median deviation of a few values is itself uncertain.
    return np.nan_to_num((values - centre) / spread / (1 + 6 / len(known)))
