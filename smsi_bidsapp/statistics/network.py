"""Permutation tests of a connectome's edges.

The network-based statistic (Zalesky et al. 2010) keeps the edges whose |t| exceeds a threshold.
Those of one sign that are joined through shared regions form a component. Its number of edges is
compared with that of each permutation's largest component, which controls the family-wise error.

The same permutations calibrate the edges' own p-values. Counts and weights are skewed, so with
unequal groups a very large t is many times as common as Student's distribution says. The false
discovery rate depends on just that tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.statistics.linear import AUTO, Design
from smsi_bidsapp.statistics.permutation import PermutationFit, corrected_p
from smsi_bidsapp.statistics.tools import basis_of, without

# The p-values at which the permutations are counted: four in each power of ten, down to 1e-12.
_LEVELS = np.logspace(0, -12, 49)
# A level's rate is used if the permutations reach it this often. Its error is then about a third.
_FEWEST_EXCEEDANCES = 10
# If 1 − leverage is below this, a subject's residual is mostly the other subjects' noise.
_LEAST_REMAINING = 0.5


class NullTail(NamedTuple):
    """With no effect, a p below each of `levels` (n,) is `excess` (n,) times too common.

    The levels rise, and no excess is below 1.
    """

    levels: Array
    excess: Array

    def calibrated(self, p: Array) -> Array:
        """Multiply each p by its excess. Below the lowest level, that level's excess holds."""
        log_p = np.log(np.maximum(p, 1e-300))
        factors = np.exp(np.interp(log_p, np.log(self.levels), np.log(self.excess)))
        return np.asarray(np.minimum(p * factors, 1))


class Skew(NamedTuple):
    """The skewness of the estimate that the resampling does not reproduce, and its z-score."""

    size: float
    z: float


class NetworkTests(NamedTuple):
    """`t` (edges,) is 0 where an edge was not tested.

    `components` (edges,) numbers them from 1, the largest first, and is 0 for an edge in none. `p`
    (components,) is two-sided, and corrected for the family-wise error. `is_flipped` says that
    signs were flipped instead of subjects permuted. `tail` and `skew` are pooled over the edges.
    """

    t: Array
    components: Array
    p: Array
    is_flipped: bool
    tail: NullTail
    skew: Skew


def network_test(
    values: Array,
    design: Design,
    ends: Array,
    threshold: float,
    count: int,
    *,
    seed: int = 0,
    variances: str = AUTO,
    threads: int = 1,
    progress: Callable[[int], None] = lambda _: None,
) -> NetworkTests:
    """Test the coefficient of `design.column` in `values` (subjects, edges).

    `ends` (2, edges) has the indices of each edge's regions. An edge joins a component if its |t|
    exceeds `threshold`. The other arguments are those of `permutation_test`.
    """
    fit = PermutationFit(values.astype(np.float32), design, variances, threads)
    critical = -special.stdtrit(fit.freedom, _LEVELS / 2)

    def summarise(heights: Array) -> tuple[Array, Array]:
        """Each permutation's largest component, and how many |t| exceed each critical value."""
        labels = _component_labels(heights, ends, threshold)
        sizes = np.bincount(labels.ravel())
        sizes[0] = 0
        ordered = np.sort(np.abs(heights), axis=None)
        return sizes[labels].max(axis=1), ordered.size - np.searchsorted(ordered, critical, "right")

    maxima: list[float] = []
    exceedances = np.zeros(len(_LEVELS))
    for largest, exceeding in fit.resampled(summarise, count, seed):
        maxima += largest.tolist()
        exceedances += exceeding
        progress(len(maxima))
    labels = _component_labels(fit.heights[None], ends, threshold)[0]
    found, sizes = np.unique(labels[labels > 0], return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    numbers = np.zeros(labels.max() + 1, int)
    numbers[found[order]] = 1 + np.arange(len(found))
    p = corrected_p(sizes[order], maxima)
    tail, skew = _tail(exceedances), _unmatched_skew(fit)
    return NetworkTests(fit.heights, numbers[labels], p, fit.is_flipped, tail, skew)


def _unmatched_skew(fit: PermutationFit) -> Skew:
    """Measure how far skew shifts every edge's t in one direction, beyond what resampling does.

    The estimate Σ wᵢ yᵢ, with Σ wᵢ² = 1, has the skewness γ = Σ wᵢ³ κᵢ, where κᵢ is the third
    moment of subject i's standardised residuals. The mean of t is then about −γ / 2. Permuting
    gives every subject the mean κ, and flipping signs gives κ = 0.
    """
    residuals = without(fit.basis, fit.residuals).astype(float)
    deviations = np.sqrt(np.sum(residuals**2, axis=0) / fit.freedom)
    remaining = 1 - np.sum(fit.basis**2, axis=1)
    is_told = remaining > _LEAST_REMAINING
    if not deviations.any() or is_told.sum() < 2:
        return Skew(0.0, 0.0)
    standardised = residuals[np.ix_(is_told, deviations > 0)] / deviations[deviations > 0]
    moments = np.mean(standardised**3, axis=1) / remaining[is_told] ** 3
    cubes = fit.basis[is_told, -1].astype(float) ** 3
    if fit.is_flipped:
        # The subjects' variances may differ, so each subject's own scatter gives the error.
        scatter = without(basis_of(fit.basis[is_told].astype(float)), moments)
        error = np.linalg.norm(cubes * scatter / np.sqrt(remaining[is_told]))
    else:
        cubes -= cubes.mean()
        error = moments.std(ddof=1) * np.linalg.norm(cubes)
    size = cubes @ moments
    return Skew(float(size), float(size / error) if error else 0.0)


def _component_labels(t: Array, ends: Array, threshold: float) -> Array:
    """Label the components of each row of `t` (rows, edges). An edge in none gets 0.

    Each row and each sign gets a copy of the regions, so that one search of a graph serves all.
    """
    rows, edges = np.nonzero(np.abs(t) > threshold)
    regions = int(ends.max()) + 1
    first, second = ends[:, edges] + regions * (2 * rows + (t[rows, edges] > 0))
    graph = sparse.csr_matrix(
        (np.ones(len(edges)), (first, second)), shape=(2 * regions * len(t),) * 2
    )
    labels = np.zeros(t.shape, int)
    labels[rows, edges] = 1 + connected_components(graph, directed=False)[1][first]
    return labels


def _tail(exceedances: Array) -> NullTail:
    """`exceedances` counts the permuted tests with a p below each of `_LEVELS`; the first, all."""
    is_used = (exceedances >= _FEWEST_EXCEEDANCES) | (_LEVELS == 1)
    excess = exceedances / max(exceedances[0], 1) / _LEVELS
    return NullTail(_LEVELS[is_used][::-1], np.maximum(excess[is_used][::-1], 1))
