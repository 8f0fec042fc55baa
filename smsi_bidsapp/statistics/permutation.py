"""A voxelwise permutation test with threshold-free cluster enhancement (Smith and Nichols 2009).

The residuals of the model with only the nuisance regressors are permuted (Freedman and Lane 1983).
The largest |TFCE| of each permutation gives p-values that control the family-wise error. Under
heteroscedasticity, subjects are not exchangeable: they are then weighted, and the signs of their
residuals are flipped instead. Signs are also flipped if the nuisance regressors have no intercept,
as in a one-sample test.

Related subjects are not exchangeable either. If the tested column varies between clusters, each
cluster gives one row, its mean. Otherwise all subjects of a cluster get the same sign, which keeps
their correlation (Winkler et al. 2015).

Each voxel is fitted with the subjects that have a value in it, in every permutation too. Its t then
has the same null distribution however the missing values are spread over the groups. Before it is
enhanced, it is converted to the degrees of freedom of the complete voxels. In a small study, the
heavy tails of a few incomplete voxels would otherwise give every permutation's maximum.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from tfce import tfce

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.parallel import for_each, ordered_map, spans
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import bounding_box
from smsi_bidsapp.statistics.linear import AUTO, Design, equalising_scales
from smsi_bidsapp.statistics.tools import is_fixed_by, summing
from smsi_bidsapp.statistics.voxel_clusters import VOLUME, Tfce

# Permutations in one matrix product. More of them read the data less often, but need more memory.
_PERMUTATIONS_AT_ONCE = 8
# Voxels in one task of a thread, which bounds the size of its temporary arrays.
_VOXELS_AT_ONCE = 8192
# The test for heteroscedasticity averages over voxels, so a sample of about this many is enough.
_VARIANCE_SAMPLE_VOXELS = 3000
# Each pattern of missing values costs that test a fit of its own, so it takes only complete voxels
# if there are at least this many, and otherwise about this many of any kind.
_FEWEST_SAMPLE_VOXELS = 200
# A voxel is tested if missing values at most double the variance of its coefficient. With fewer
# subjects it would rest on a handful, and its heavy-tailed t would cost the other voxels power.
_LEAST_INFORMATION = 0.5
# A unit column of which less than this squared length is left is only float32's rounding error.
_COLLINEAR = 1e-5
# Clusters are averaged if their means hold this fraction of the tested column's sum of squares. The
# rest is lost, but flipping signs is too liberal there: 8% family-wise error with ten litters.
_BETWEEN_CLUSTERS = 0.8

Summary = TypeVar("Summary")


class VoxelTests(NamedTuple):
    """The coefficient, its t and its p-value at the mask's voxels; each is (voxels,).

    `p` is two-sided, and corrected for the family-wise error over the mask. `is_flipped` says that
    signs were flipped instead of subjects permuted. Where too many values are missing, `is_tested`
    is false, the coefficient and t are 0, and p is 1.
    """

    effect: Array
    t: Array
    p: Array
    is_flipped: bool
    is_tested: Array


def permutation_test(
    values: Array,
    design: Design,
    mask: Array,
    count: int,
    *,
    seed: int = 0,
    variances: str = AUTO,
    settings: Tfce = VOLUME,
    threads: int = 1,
    progress: Callable[[int], None] = lambda _: None,
) -> VoxelTests:
    """Test the coefficient of `design.column` in every voxel, with `count` permutations.

    `values` is float32 (subjects, voxels), for the voxels of `mask` (x, y, z), and is overwritten.
    A subject is left out of the voxels where it is NaN. `variances` is as in `fit_tests`.
    `settings` are those of the enhancement. `progress` is called with the number of permutations
    done. The result depends on `seed`, but not on `threads`.
    """
    fit, enhance = PermutationFit(values, design, variances, threads), _Enhancement(mask, settings)

    def largest_scores(heights: Array) -> list[float]:
        return [float(enhance(maps).max()) for maps in heights]

    maxima: list[float] = []
    for batch_maxima in fit.resampled(largest_scores, count, seed):
        maxima += batch_maxima
        progress(len(maxima))
    p = corrected_p(enhance(fit.heights), maxima)
    return VoxelTests(fit.effect, fit.t, p, fit.is_flipped, fit.is_tested)


class PermutationFit:
    """The fit of `design` to `values` (subjects, voxels), which can be repeated under the null.

    The arguments are those of `permutation_test`. The columns may also be a connectome's edges.

    Attributes
    ----------
    effect, t, is_tested : array (voxels,)
        As in `VoxelTests`.
    heights : array (voxels,)
        The t, converted to the degrees of `freedom` of a voxel that no subject lacks.
    is_flipped : bool
        Whether signs are flipped instead of subjects permuted.
    basis : array (rows, columns)
        The orthonormal design, with the tested column last. A row is a subject or a cluster.
    residuals : array (rows, voxels)
        What the nuisance regressors leave of the values. They are 0 where a value is missing.
    """

    def __init__(self, values: Array, design: Design, variances: str, threads: int) -> None:
        if (averaging := _cluster_averaging(design)) is not None:
            values, design = averaging.astype(np.float32) @ values, _averaged(design, averaging)
        if (columns := design.orthogonal(np.arange(len(values)))) is None:
            raise DataError("the other columns leave nothing to test.")
        parts = spans(values.shape[1], _VOXELS_AT_ONCE)
        nuisance = columns[:, :-1].astype(np.float32)
        for_each(lambda part: _residualise(values[:, part], nuisance), parts, threads)
        has_mean = nuisance.shape[1] and is_fixed_by(np.ones(len(values)), design.others)
        if (scales := equalising_scales(_variance_sample(values), design, variances)) is not None:
            weighted = design.scaled(scales).orthogonal(np.arange(len(values)))
            columns = columns if weighted is None else weighted
            nuisance = columns[:, :-1].astype(np.float32)
            values *= scales[:, None].astype(np.float32)
            for_each(lambda part: _residualise(values[:, part], nuisance), parts, threads)
        # Weights are only estimates, and permuting would need them to be exact.
        self.is_flipped = scales is not None or not has_mean or design.clusters is not None
        self._units = np.arange(len(values)) if design.clusters is None else design.clusters
        norms = np.linalg.norm(columns, axis=0)
        self.basis, self._threads = (columns / norms).astype(np.float32), threads
        self._model = _PermutedModel(values, self.basis)
        effect, self.t, self.heights = (maps[0] for maps in self._model.fit(self.basis[None]))
        self.effect, self.is_tested = effect / norms[-1], self._model.is_tested
        self.residuals, self.freedom = values, len(values) - len(norms)

    def resampled(
        self, summarise: Callable[[Array], Summary], count: int, seed: int
    ) -> Iterator[Summary]:
        """Permute `count` times, and `summarise` each batch's heights (permutations, voxels)."""
        rng, basis, units = np.random.default_rng(seed), self.basis, self._units

        def draw() -> Array:
            if self.is_flipped:
                signs = rng.choice(np.array([-1, 1], np.float32), (units.max() + 1, 1))
                return basis * signs[units]
            return basis[rng.permutation(len(basis))]

        def summary_of(bases: Array) -> Summary:
            return summarise(self._model.fit(bases).heights)

        batches = (
            np.array([draw() for _ in range(s.start, s.stop)])
            for s in spans(count, _PERMUTATIONS_AT_ONCE)
        )
        yield from ordered_map(summary_of, batches, self._threads)


def corrected_p(observed: Array, maxima: Sequence[float]) -> Array:
    """The family-wise p of each `observed` score, from each permutation's largest score."""
    # Rounding must not split the ties of permutations that leave the design as it is.
    exceeding = len(maxima) - np.searchsorted(np.sort(maxima), observed * (1 - 1e-4))
    return np.asarray((1 + exceeding) / (1 + len(maxima)))


def is_testable(design: Design) -> bool:
    """Whether `permutation_test` can estimate the coefficient, with a degree of freedom left."""
    if (averaging := _cluster_averaging(design)) is not None:
        design = _averaged(design, averaging)
    return design.orthogonal(np.arange(len(design.column))) is not None


def _cluster_averaging(design: Design) -> sparse.csr_array | None:
    """The matrix (clusters, subjects) that averages clusters, if their means are to be tested."""
    columns = design.orthogonal(np.arange(len(design.column)))
    if design.clusters is None or columns is None:
        return None
    sizes, tested = np.bincount(design.clusters), columns[:, -1]
    averaging = (summing(design.clusters) * (1 / sizes)[design.clusters]).tocsr()
    is_between = sizes @ (averaging @ tested) ** 2 > _BETWEEN_CLUSTERS * (tested @ tested)
    return averaging if is_between else None


def _averaged(design: Design, averaging: sparse.csr_array) -> Design:
    others = averaging @ design.others
    # A covariate whose mean is 0 in every cluster leaves only rounding errors.
    is_left = np.abs(others).max(axis=0) > 1e-9 * np.abs(design.others).max(axis=0)
    return Design(averaging @ design.column, others[:, is_left], np.arange(len(others)))


def _variance_sample(values: Array) -> Array:
    """Choose the voxels of `values` (subjects, voxels) that the subjects' variances come from."""
    complete = np.flatnonzero(np.isfinite(values.sum(axis=0)))
    if len(complete) >= _FEWEST_SAMPLE_VOXELS:
        return values[:, complete[:: 1 + len(complete) // _VARIANCE_SAMPLE_VOXELS]].astype(float)
    return values[:, :: 1 + values.shape[1] // _FEWEST_SAMPLE_VOXELS].astype(float)


def _gram_matrices(basis: Array, missing: sparse.csr_array) -> Array:
    """Compute BᵀB over the subjects that each voxel has, as (columns, columns, voxels).

    The `basis` B (subjects, columns) is orthonormal, so this is I − Σ b bᵀ over its rows b that
    `missing` (voxels, subjects) marks.
    """
    subjects, columns = basis.shape
    products = np.einsum("si,sj->sij", basis, basis, dtype=float).reshape(subjects, -1)
    lost = (missing @ products).T.reshape(columns, columns, missing.shape[0])
    return np.ascontiguousarray(np.eye(columns)[..., None] - lost)


def _residualise(values: Array, nuisance: Array) -> None:
    """Replace `values` (subjects, voxels) by their residuals. Missing values become NaN.

    The columns of `nuisance` (subjects, columns) are orthonormal.
    """
    is_missing = ~np.isfinite(values)
    values[is_missing] = 0
    size = np.abs(values).max(axis=0)
    coefficients = nuisance.T @ values
    if len(incomplete := np.flatnonzero(is_missing.any(axis=0))) and nuisance.shape[1]:
        grams = _gram_matrices(nuisance, sparse.csr_array(is_missing[:, incomplete].T))
        inverses = np.linalg.pinv(grams.T, _COLLINEAR, hermitian=True)
        coefficients[:, incomplete] = np.einsum("vij,jv->iv", inverses, coefficients[:, incomplete])
    values -= nuisance @ coefficients
    values[is_missing] = 0
    # In a voxel that the regressors fit exactly, the residuals are only rounding errors.
    values *= np.abs(values).max(axis=0) > 1e-5 * size
    values[is_missing] = np.nan


class _Fits(NamedTuple):
    """The tested coefficient, its t, and that t at the degrees of freedom of a complete voxel.

    Each array is (permutations, voxels).
    """

    effect: Array
    t: Array
    heights: Array


class _PermutedModel:
    """The regression of fixed residuals (subjects, voxels) on permuted orthonormal designs.

    Permuting the rows of the design instead of the data needs only one matrix product. The
    residuals are NaN where they are missing, and are overwritten. `is_tested` (voxels,) marks the
    voxels that have enough subjects; t is 0 in the others, in every permutation.
    """

    def __init__(self, residuals: Array, basis: Array) -> None:
        self._residuals, self._freedom = residuals, len(basis) - basis.shape[1]
        incomplete = np.flatnonzero(np.isnan(residuals.sum(axis=0)))
        self._incomplete: list[tuple[Array, sparse.csr_array]] = []
        self.is_tested = np.ones(residuals.shape[1], bool)
        for part in spans(len(incomplete), _VOXELS_AT_ONCE):
            voxels = incomplete[part]
            is_missing = np.isnan(residuals[:, voxels])
            missing = sparse.csr_array(is_missing.T, dtype=float)
            fit = _partial_fit(basis, missing, np.zeros((basis.shape[1], len(voxels))))
            is_tested = (fit.information >= _LEAST_INFORMATION) & (fit.freedom > 0)
            self.is_tested[voxels] = is_tested
            residuals[:, voxels] = np.where(is_tested & ~is_missing, residuals[:, voxels], 0)
            self._incomplete.append((voxels, missing))
        self._squares = np.einsum("ij,ij->j", residuals, residuals, dtype=float)

    def fit(self, bases: Array) -> _Fits:
        """Test the last column of each design of `bases` (permutations, subjects, columns)."""
        rows = np.ascontiguousarray(bases.transpose(0, 2, 1)).reshape(-1, bases.shape[1])
        projections = (rows @ self._residuals).reshape(len(bases), bases.shape[2], -1)
        explained = np.einsum("pcv,pcv->pv", projections, projections)
        effect = projections[:, -1].copy()
        t = (effect / _residual_sd(self._squares, explained, self._freedom)).astype(np.float32)
        heights = t.copy() if self._incomplete else t
        for (index, basis), (voxels, missing) in product(enumerate(bases), self._incomplete):
            fit = _partial_fit(basis, missing, projections[index][:, voxels])
            residual_sd = _residual_sd(self._squares[voxels], fit.explained, fit.freedom)
            effect[index, voxels] = fit.effect
            t[index, voxels] = fit.effect * np.sqrt(fit.information) / residual_sd
            heights[index, voxels] = equivalent_t(t[index, voxels], fit.freedom, self._freedom)
        return _Fits(effect, t, heights)


def equivalent_t(t: Array, freedom: Array, new_freedom: int) -> Array:
    """Find the t with `new_freedom` that has about the same p as `t` has with `freedom`.

    Both are matched to the normal deviate z = √(ν ln(1 + t² / ν)) · (8ν + 1) / (8ν + 3), which is
    Wallace's (1959) approximation. The exact quantiles would be too slow for every permutation.
    """

    def factor(df: Array | int) -> Array:
        return np.asarray(df * ((8 * df + 1) / (8 * df + 3)) ** 2)

    freedom = np.maximum(freedom, 1)
    z_squared = factor(freedom) * np.log1p(np.square(t, dtype=float) / freedom)
    return np.asarray(np.sign(t) * np.sqrt(new_freedom * np.expm1(z_squared / factor(new_freedom))))


def _residual_sd(squares: Array, explained: Array, freedom: Array | int) -> Array:
    """The SD of the residuals, from the total and the explained sum of squares."""
    residual_squares = np.maximum(squares - explained, 1e-6 * squares + 1e-60)
    return np.asarray(np.sqrt(residual_squares / np.maximum(freedom, 1)))


class _PartialFit(NamedTuple):
    """Least squares in voxels that lack some subjects. Each array is (voxels,).

    `effect` is the last column's coefficient. Its variance is σ² / `information`, which is 1 with
    all subjects. `explained` is the model's sum of squares, and `freedom` the residuals' df.
    """

    effect: Array
    information: Array
    explained: Array
    freedom: Array


def _partial_fit(basis: Array, missing: sparse.csr_array, projections: Array) -> _PartialFit:
    """Solve the normal equations of all voxels at once, by Gaussian elimination.

    `basis` (subjects, columns) is orthonormal. `missing` (voxels, subjects) marks the subjects to
    leave out. `projections` (columns, voxels) is Bᵀy, with y = 0 for those subjects.
    """
    grams, projections = _gram_matrices(basis, missing), projections.astype(float)
    explained, freedom = np.zeros(missing.shape[0]), len(basis) - np.diff(missing.indptr)
    for column in range(basis.shape[1]):
        # A column drops out where it depends on earlier ones, as when a whole site is missing.
        pivot, rest = grams[column, column], slice(column + 1, None)
        is_independent = pivot > _COLLINEAR
        inverse = is_independent / np.maximum(pivot, _COLLINEAR)
        effect = projections[column] * inverse
        explained += effect * projections[column]
        freedom = freedom - is_independent
        projections[rest] -= grams[rest, column] * effect
        grams[rest, rest] -= grams[rest, column, None] * (grams[column, rest] * inverse)
    return _PartialFit(effect, pivot * is_independent, explained, freedom)


class _Enhancement:
    """Computes |TFCE| of a t map (voxels,) in a mask."""

    def __init__(self, mask: Array, settings: Tfce) -> None:
        self._settings = settings
        inside = mask[bounding_box(mask, 0)]
        self._shape = inside.shape
        self._flat_indices = np.ravel_multi_index(np.nonzero(inside), inside.shape, order="F")

    def __call__(self, t: Array) -> Array:
        volume = np.zeros(np.prod(self._shape), np.float32)
        volume[self._flat_indices] = t
        enhanced = tfce(
            volume.reshape(self._shape, order="F"),
            connectivity=self._settings.neighbours,
            E=self._settings.extent_exponent,
            H=self._settings.height_exponent,
        )
        return np.abs(enhanced.ravel(order="F")[self._flat_indices])
