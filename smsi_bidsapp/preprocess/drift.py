"""Changes of the signal level within a run: slow drift (Vos et al. 2017), and steps in gain.

The levels are modelled as a polynomial in time plus steps, and each b-value has its own mean. The
b0 volumes say how large a change is. The weighted volumes, whose level also depends on their
direction, only help to say what kind of change it is and where it lies.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.levels import LevelGroup, Levels, steady_groups

# A term must lower χ² by this much, which is four standard errors.
_TERM_COST = 16.0
# A series starts with a b0, so a step at any other volume must lower χ² by this much more.
_UNUSUAL_STEP_COST = 5.0
# A term is divided out only if it lowers the χ² of the b0 volumes alone by this much: three
# standard errors.
_B0_SUPPORT = 9.0
# A model whose cost is within this of the lowest fits the data about as well.
_RIVAL_WITHIN = 3.0
# This only bounds the search. Files with a dozen series exist.
_MOST_STEPS = 24
# The error of the curve may be this many times that of one b0. More would be extrapolation.
_MOST_AMPLIFICATION = 4.0
# A smaller drift moves MD by less than about 1%, and is left alone.
_LEAST_DRIFT = 0.015
# A smaller step is left alone, for the same reason.
_LEAST_STEP = 0.03
# A change that could not be corrected is reported from this size. It is higher than the limits
# above, because the weighted volumes measure less well.
_LEAST_UNEXPLAINED = 0.05
# A weak prior (an SD of 10) that keeps terms finite where the data says nothing about them.
_RIDGE = 0.01


@dataclass(frozen=True)
class Change:
    """`curve` (volumes,) is the logarithm of the signal level, as far as the b0 volumes show it.

    `steps` are the first volumes at a new gain, counted from the start of the run. `doubt` is the
    share by which the true level may depart from the curve, or 0 if nothing suggests that it does.
    """

    curve: Array
    steps: tuple[int, ...] = ()
    doubt: float = 0.0

    @property
    def size(self) -> float:
        """The share by which the lowest level lies below the highest."""
        return float(-np.expm1(-np.ptp(self.curve)))


class _Model(NamedTuple):
    """A polynomial in time of this `degree`, and a step at each of the sorted volumes `steps`."""

    degree: int = 0
    steps: tuple[int, ...] = ()

    def with_step(self, step: int) -> "_Model":
        return _Model(self.degree, tuple(sorted({*self.steps, step})))

    def without_step(self, step: int) -> "_Model":
        return _Model(self.degree, tuple(other for other in self.steps if other != step))

    def simpler(self) -> Iterator["_Model"]:
        """Yield the models that have one term less."""
        yield from map(self.without_step, self.steps)
        if self.degree:
            yield _Model(self.degree - 1, self.steps)

    def design(self, count: int) -> Array:
        """Return the design matrix (count volumes, terms), with the steps last."""
        powers = np.linspace(-1, 1, count)[:, None] ** np.arange(1, self.degree + 1)
        return np.hstack([powers, np.arange(count)[:, None] >= np.array(self.steps)])


class _Fit(NamedTuple):
    """`curve` (volumes,) is the fitted level, and `covariance` is that of the `coefficients`."""

    curve: Array
    coefficients: Array
    covariance: Array
    chi_square: float


def comparable_stretches(acquisition: Acquisition, run: slice) -> list[slice]:
    """Split a `run` wherever the volumes before and after have no echo time in common.

    No level can be compared across such a point. A curve that went on through it would be an
    extrapolation, and would change the T2 decay.
    """
    echoes, start = acquisition.echo_of_volume[run], run.start or 0
    last_of_echo = {echo: volume for volume, echo in enumerate(echoes)}
    reach = np.maximum.accumulate([last_of_echo[echo] for echo in echoes])
    ends = np.flatnonzero(reach == np.arange(len(echoes))) + 1
    return [slice(start + first, start + last) for first, last in pairwise([0, *ends.tolist()])]


def find_change(levels: Levels, acquisition: Acquisition, run: slice) -> Change:
    """Find the drift and the steps in one `run`, whose volumes are in the order of acquisition."""
    values, is_b0, steady = levels.values[run], acquisition.is_b0[run], levels.values.copy()
    flat = _through_b0(np.zeros(len(values)), values, is_b0)
    # A large change passes for scatter at first, so the scatter is measured again without it.
    for _ in range(2):
        groups = steady_groups(Levels(steady, levels.errors), acquisition, run)
        all_volumes = _LeastSquares(values, groups)
        search = _Search(all_volumes, is_b0)
        candidates = [search.best_of_degree(degree) for degree in range(3)]
        best = min(candidates, key=search.cost)
        if best == _Model():
            return Change(flat)
        steady[run] = values - all_volumes.fit(best).curve

    b0_volumes = _LeastSquares(values, [group for group in groups if group.is_b0])
    shown = _part_that_b0_shows(best, b0_volumes)
    curve = b0_volumes.fit(shown).curve
    # Where a change is certain, other models that fit as well say how uncertain its course is.
    rivals = search.rivals(best, candidates) if shown != _Model() else [best]
    accepted = all_volumes.fit(best).curve if shown == best else curve
    doubt = max(np.ptp(all_volumes.fit(rival).curve - accepted) for rival in rivals)
    doubt = float(np.expm1(doubt)) if doubt > _LEAST_UNEXPLAINED else 0.0

    if np.ptp(curve) < _LEAST_DRIFT:
        return Change(flat, doubt=doubt)
    return Change(_through_b0(curve, values, is_b0), shown.steps, doubt)


def _through_b0(curve: Array, values: Array, is_b0: Array) -> Array:
    """Shift a curve to pass through the b0 levels, so that several runs can be compared."""
    return curve + np.mean((values - curve)[is_b0]) if is_b0.any() else curve


class _LeastSquares:
    """Generalised least squares on the levels of some groups, each of which has a free mean."""

    def __init__(self, values: Array, groups: list[LevelGroup]) -> None:
        self.count, self.groups, self._values = len(values), groups, values
        # The precision matrix P has a block for each group, with the group's mean projected out.
        self._blocks = []
        # sᵀPs for the step s at each volume.
        self._step_norms = np.zeros(self.count)
        for group in groups:
            inverse = np.linalg.inv(group.covariance)
            sums = inverse.sum(axis=0)
            block = inverse - np.outer(sums, sums) / sums.sum()
            self._blocks.append(block)
            norms = np.append(np.diag(_sums_to_end(_sums_to_end(block).T)), 0)
            self._step_norms += norms[np.searchsorted(group.volumes, np.arange(self.count))]
        self._weighted_values = self._times_precision(values)
        self._last_fit: tuple[_Model, _Fit] | None = None

    def fit(self, model: _Model) -> _Fit:
        """Fit a model. The search asks for the same one several times in a row, so it is kept."""
        if self._last_fit is None or self._last_fit[0] != model:
            self._last_fit = model, self._solve(model)
        return self._last_fit[1]

    def _solve(self, model: _Model) -> _Fit:
        design = model.design(self.count)
        weighted = self._times_precision(design)
        covariance = np.linalg.inv(design.T @ weighted + _RIDGE * np.eye(design.shape[1]))
        coefficients = covariance @ (weighted.T @ self._values)
        curve = design @ coefficients
        weighted_residuals = self._weighted_values - weighted @ coefficients
        chi_square = float((self._values - curve) @ weighted_residuals)
        return _Fit(curve, coefficients, covariance, chi_square)

    def chi_square_with_step(self, model: _Model) -> Array:
        """Compute χ² of the model with one more step, for every position (volumes,) at once.

        With the design X and the residuals r, a step s lowers χ² by
        (sᵀPr)² / (sᵀPs − sᵀPX (XᵀPX)⁻¹ XᵀPs). A product with s is a sum to the end of the run.
        """
        fit = self.fit(model)
        along_residuals = _sums_to_end(self._times_precision(self._values - fit.curve))
        along_design = _sums_to_end(self._times_precision(model.design(self.count)))
        explained = np.sum(along_design @ fit.covariance * along_design, axis=1)
        norms = np.maximum(self._step_norms - explained, 0) + _RIDGE
        return np.asarray(fit.chi_square - along_residuals**2 / norms)

    def can_measure(self, model: _Model) -> bool:
        """Test whether these groups fix the model's curve throughout the run."""
        if not self.groups:
            return model == _Model()
        design = model.design(self.count)
        design -= design[self.groups[0].volumes].mean(axis=0)
        variances = np.sum(design @ self.fit(model).covariance * design, axis=1)
        return bool(np.sqrt(variances.max()) <= _MOST_AMPLIFICATION * self.groups[0].scatter)

    def _times_precision(self, columns: Array) -> Array:
        product = np.zeros(columns.shape)
        for group, block in zip(self.groups, self._blocks, strict=True):
            product[group.volumes] = block @ columns[group.volumes]
        return product


def _sums_to_end(rows: Array) -> Array:
    return np.cumsum(rows[::-1], axis=0)[::-1]


class _Search:
    """The search for the model of the lowest cost, which is χ² plus a price for each term."""

    def __init__(self, squares: _LeastSquares, is_b0: Array) -> None:
        self._squares = squares
        weighted_follows = _sums_to_end(~is_b0) > 0
        starts_series = is_b0 & ~np.roll(is_b0, 1) & weighted_follows
        self._step_prices = _TERM_COST + _UNUSUAL_STEP_COST * ~starts_series
        self._step_prices[0] = np.inf

    def cost(self, model: _Model) -> float:
        return self._squares.fit(model).chi_square + self._price(model)

    def best_of_degree(self, degree: int) -> _Model:
        """Add steps one by one while that lowers the cost, and then drop the small ones."""
        model = _Model(degree)
        for _ in range(_MOST_STEPS):
            costs = self._costs_with_step(model)
            if costs.min() >= self.cost(model):
                break
            model = model.with_step(int(costs.argmin()))
        # Moving one step can free another, so this is done twice.
        model = self._with_steps_moved(self._with_steps_moved(model))
        while model.steps:
            jumps = np.abs(self._squares.fit(model).coefficients[degree:])
            if jumps.min() >= _LEAST_STEP:
                break
            model = model.without_step(model.steps[jumps.argmin()])
        return model

    def rivals(self, best: _Model, candidates: list[_Model]) -> list[_Model]:
        """List the `candidates`, and `best` with one step moved, that cost about as little."""
        highest = self.cost(best) + _RIVAL_WITHIN
        rivals = [model for model in candidates if self.cost(model) < highest]
        for rest in map(best.without_step, best.steps):
            places = np.flatnonzero(self._costs_with_step(rest) < highest)
            # The first and the last position differ most from the chosen one.
            rivals += [rest.with_step(int(place)) for place in (*places[:1], *places[-1:])]
        return rivals

    def _with_steps_moved(self, model: _Model) -> _Model:
        """Place each step anew, or drop it, since it was placed before later steps were known."""
        for step in model.steps:
            rest = model.without_step(step)
            costs = self._costs_with_step(rest)
            model = rest.with_step(int(costs.argmin())) if costs.min() < self.cost(rest) else rest
        return model

    def _costs_with_step(self, model: _Model) -> Array:
        costs = self._squares.chi_square_with_step(model) + self._price(model) + self._step_prices
        costs[list(model.steps)] = np.inf
        return np.asarray(costs)

    def _price(self, model: _Model) -> float:
        return float(_TERM_COST * model.degree + self._step_prices[list(model.steps)].sum())


def _part_that_b0_shows(model: _Model, b0_volumes: _LeastSquares) -> _Model:
    """Keep the terms of `model` that the b0 volumes can measure, and that they confirm."""
    shown = _Model()
    for step in reversed(model.steps):
        if b0_volumes.can_measure(shown.with_step(step)):
            shown = shown.with_step(step)
    for degree in range(1, model.degree + 1):
        if b0_volumes.can_measure(_Model(degree, shown.steps)):
            shown = _Model(degree, shown.steps)
    while shown != _Model():
        simpler = min(shown.simpler(), key=lambda other: b0_volumes.fit(other).chi_square)
        if b0_volumes.fit(simpler).chi_square - b0_volumes.fit(shown).chi_square >= _B0_SUPPORT:
            break
        shown = simpler
    return shown
