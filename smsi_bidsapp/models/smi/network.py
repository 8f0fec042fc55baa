"""SMI's default regression: networks, taught also what a real scan holds beside white matter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.learned.learning import BLOCK_SIZE, Draws, LearnedPosterior, Training
from smsi_bidsapp.models.smi.echo_times import typical_decay, with_gain_errors
from smsi_bidsapp.models.smi.prior import Prior, Signals

SNR_RANGE = (3.0, 150.0)
# Tissue departs from the model by more than the noise at a higher SNR than this. Believing such
# data fully would only make the estimates drift with SNR.
_HIGHEST_BELIEVED_SNR = 60.0
TRAINING = Training(4, SNR_RANGE, blocks=200, networks=2, steps=600, floor_doubt=0.2)
# With several echo times there are two more parameters to learn, from more features.
_TRAINING_WITH_T2 = replace(TRAINING, blocks=300, steps=1500)
# An immobile pool differs little from dispersed sticks, and the difference is slow to learn.
_TRAINING_WITH_IMMOBILE = replace(TRAINING, blocks=600, steps=2000)
# This share of the draws is mostly or wholly fluid. Else CSF would get white matter's mean.
_FLUID_SHARE, _FLUID_FRACTION = 0.06, (0.65, 1.1)
# With several echo times, a little fluid already bends the decay with TE, because its T2 is so
# long. So more draws hold fluid, in any amount. Else it would be taken for a short T2 in axons.
_FLUID_SHARE_WITH_T2, _FLUID_FRACTION_WITH_T2 = 0.15, (0.0, 1.2)
# Fluid pulsates, and its share of a voxel changes as the head moves between shells. This is the
# relative SD that this gives a shell's signal in pure fluid. A larger one would make T2 beside the
# ventricles more robust, but less precise.
_PULSATION = 0.2
# Above this fraction of fluid there are no fibres to be aligned.
_PURE_FLUID = 0.9
# The free-water column of a draw.
_FLUID = 6


def fluid_share(prior: Prior) -> float:
    """The share of the training draws to which fluid is added."""
    return _FLUID_SHARE_WITH_T2 if prior.t2 else _FLUID_SHARE


@dataclass(frozen=True)
class _Teacher:
    prior: Prior

    @property
    def learned(self) -> Array:
        """Which of the prior's columns vary."""
        learned = np.ones(len(self.prior.upper), dtype=bool)
        learned[_FLUID : _FLUID + 2] = self.prior.free_water, self.prior.immobile > 0
        return learned

    def draws(self, acquisition: Acquisition, rng: np.random.Generator) -> Iterator[Draws]:
        prior, signals = self.prior, Signals(acquisition, self.prior.water, self.prior.t2)
        fluid_range = _FLUID_FRACTION_WITH_T2 if prior.t2 else _FLUID_FRACTION
        while True:
            draws = prior.draw_prolate(BLOCK_SIZE, rng)
            flooded = rng.random(BLOCK_SIZE) < fluid_share(prior)
            draws[flooded, _FLUID] = np.minimum(rng.uniform(*fluid_range, flooded.sum()), 1)
            truths = draws if prior.free_water else _fluid_as_extra_axonal(draws, prior)
            targets = ((truths - prior.lower) / (prior.upper - prior.lower))[:, self.learned]
            axes = rng.normal(size=(BLOCK_SIZE, 3))
            measured = with_gain_errors(signals(draws, axes), acquisition, rng)
            if prior.t2:
                measured[flooded] *= _pulsation(draws[flooded, _FLUID], acquisition, rng)
            yield Draws(measured, targets, np.ones_like(targets))


class NetworkRegression:
    """Posterior means and standard deviations of the columns of `Prior.draw`."""

    def __init__(
        self, decomposition: Decomposition, prior: Prior, magnitude: bool, seed: int, threads: int
    ) -> None:
        teacher = _Teacher(prior)
        self._lower, self._width = prior.lower, prior.upper - prior.lower
        self._learned = teacher.learned
        # The limits of SNR are meant for the scan as a whole. The SNR of `b0` is higher than that,
        # if other volumes have longer echo times.
        decay = typical_decay(decomposition.acquisition)
        self.snr_range = SNR_RANGE[0] / decay, SNR_RANGE[1] / decay
        self._least_sigma = decay / _HIGHEST_BELIEVED_SNR
        training = _TRAINING_WITH_T2 if prior.t2 else TRAINING
        training = _TRAINING_WITH_IMMOBILE if prior.immobile else training
        training = replace(training, snr_range=self.snr_range)
        self._posterior = LearnedPosterior(
            decomposition, teacher, training, magnitude, seed, threads
        )

    def __call__(self, coefficients: Array, sigma: Array) -> tuple[Array, Array]:
        results = np.zeros((2, len(sigma), len(self._width)))
        results[..., self._learned] = self._posterior(
            coefficients, np.maximum(sigma, self._least_sigma)
        )
        means, spreads = results * self._width
        return self._lower + means, spreads


def _pulsation(fluid: Array, acquisition: Acquisition, rng: np.random.Generator) -> Array:
    """Random factors (draws, volumes), one per shell, for draws with these `fluid` fractions."""
    errors = (
        _PULSATION * fluid[:, None] * rng.standard_normal((len(fluid), len(acquisition.groups)))
    )
    return np.exp(errors)[:, acquisition.group_of_volume]


def _fluid_as_extra_axonal(draws: Array, prior: Prior) -> Array:
    """With two compartments, f is the sticks' share of the whole voxel, and fluid lies outside."""
    f, da, depar, deperp, p2, p4, fluid, immobile = draws.T[:8]
    fluid_outside = fluid / np.maximum(1 - (1 - fluid) * f, 1e-9)
    has_fibres, water, t2 = fluid < _PURE_FLUID, prior.water, draws[:, 8:].copy()
    if prior.t2:
        # Fluid's own T2 lies far beyond the prior, so the top of the prior stands for it.
        t2[:, 1] += fluid_outside * (prior.t2.t2e[1] - t2[:, 1])
    return np.column_stack([
        (1 - fluid) * f,
        da,
        depar + fluid_outside * (water - depar),
        deperp + fluid_outside * (water - deperp),
        p2 * has_fibres,
        p4 * has_fibres,
        fluid,
        (1 - fluid) * immobile,
        t2,
    ])  # fmt: skip
