"""The scale of a sample's diffusivities, relative to those of living white matter.

Fixation and cooling slow diffusion by a factor that differs from one sample to the next. The factor
is measured by the diffusivity along the fibres, λ∥. Unlike MD, that depends little on the density
of the axons, so a prior that follows it does not absorb the effect that is being studied.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.options import Option
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.models.base import Estimator
from smsi_bidsapp.models.learned.learning import BLOCK_SIZE, Draws, LearnedPosterior, Training
from smsi_bidsapp.models.learned.stand_in import stand_in
from smsi_bidsapp.models.smsi.tissue_prior import TissuePrior, draw_odfs
from smsi_bidsapp.models.voxels import Voxels

# The key under which the sidecars record the scale.
DIFFUSIVITY_SCALE = "DiffusivityScale"
# In µm²/ms: the range of λ∥ in living white matter. Its middle is a scale of 1.
LIVING_AXIAL = (1.5, 2.5)
# Above the upper limit, the fastest fibres of the prior would outrun free water.
_LIMITS = (0.1, 1.2)
# The network is trained beyond the limits, because its answers shrink towards the middle near
# the ends of its range.
_LOG_TRAINED = tuple(np.log([0.08, 1.5]))
# One number is learned, and its median is taken over many voxels, so a short training suffices.
_TRAINING = Training(4, (4.0, 200.0), blocks=120, networks=2, steps=500)
# The blocks of training samples take their ODFs from a bank of this size.
_ODF_BANK = 16 * BLOCK_SIZE
# More voxels than this would not change the median.
_SAMPLE = 5000
# Only aligned fibres show λ∥, and they fill about this share of a brain. Elsewhere the estimate
# follows MD, and is too low.
_BEST_SHARE = 0.2
# The scale is rounded to steps of 5%, which is about its error, so that like samples share their
# trained networks.
_STEP = 1.05
# Until the data is known, `auto` stands for the geometric mean of the usual 0.25 to 1.
_USUAL_FIXED = 0.5

SCALE = Option(
    "scale",
    "none",
    "The tissue's diffusivities over those of living white matter, for fixed tissue. It multiplies "
    "the prior's diffusivities, except those that you give. auto: found from each scan",
    choices=("none", "auto"),
    bounds=_LIMITS,
)


def assumed_scale(option: float | str) -> float | None:
    """The number that the option `scale` stands for before any data is seen. None for `none`."""
    return {"none": None, "auto": _USUAL_FIXED}[option] if isinstance(option, str) else option


def water_at(scale: float, water: float) -> float:
    """Free water's diffusivity in µm²/ms: `water`, or more if tissue of this `scale` implies it.

    A sample that diffuses nearly as fast as living tissue is warm, and so is its buffer.
    """
    return max(water, round(FREE_WATER * min(scale, 1), 6))


class ScaledEstimator(Estimator):
    """An estimator whose prior follows the option `scale`. It also has `immobile` and `seed`."""

    # The option that holds free water's diffusivity.
    _water_option: ClassVar[str]

    def __init__(self, acquisition: Acquisition, **options: Any) -> None:
        super().__init__(acquisition, **options)
        self._scale = assumed_scale(self.options["scale"])
        self._at_scale: dict[float, Estimator] = {}
        if self.options["scale"] == "auto":
            self._asked_options = dict(self.options)
        if self._scale:
            water = self.options[self._water_option]
            self.options[self._water_option] = water_at(self._scale, water)

    @property
    def notes(self) -> list[str]:
        if self._asked_options["scale"] != "auto" or self.options["scale"] == "auto":
            return super().notes
        found = (
            f"The fibres of this sample diffuse {self._scale:.2f} times as fast as living white "
            f"matter, and the prior was scaled to that. To use this scale for other scans, give "
            f"--set {self.name}.scale={self._scale:g}."
        )
        return [*super().notes, found]

    @property
    def _scale_details(self) -> dict[str, float]:
        """What the sidecars say of the scale."""
        return {DIFFUSIVITY_SCALE: self._scale} if self._scale else {}

    def _suited_to(self, voxels: Voxels) -> Estimator:
        if self.options["scale"] != "auto":
            return self
        asked = self._asked_options
        scale = find_scale(voxels, asked[self._water_option], asked["immobile"], asked["seed"])
        if scale not in self._at_scale:
            self._at_scale[scale] = type(self)(self.echo_choice.whole, **asked | {"scale": scale})
            self._at_scale[scale]._asked_options = asked
        return self._at_scale[scale]


def find_scale(voxels: Voxels, water: float, immobile: float, seed: int) -> float:
    """Estimate the scale as the median λ∥ of the best-determined voxels, over that in life.

    `water` is the buffer's diffusivity in µm²/ms, and `immobile` is the largest share of the
    tissue's signal that does not decay. Each voxel's λ∥ is a posterior mean, under a prior that is
    uniform in the logarithm of the scale.
    """
    sample = voxels.sample(_SAMPLE)
    if not len(sample.rows):
        raise DataError("there is no usable voxel to find the scale from; give it as a number.")
    # T2 decay is no part of this prior, so only the echo time with the most volumes is used.
    whole = voxels.acquisition
    echo = max((echo for echo in whole.echoes if whole.is_b0[echo].any()), key=len)
    acquisition, s0 = whole.subset(echo), sample.signal[:, echo[whole.is_b0[echo]]].mean(axis=1)
    posterior = LearnedPosterior(
        Decomposition(stand_in(acquisition)),
        _Teacher(water, immobile),
        _TRAINING,
        voxels.is_magnitude,
        seed,
        voxels.threads,
    )
    sigma = voxels.original_noise(sample, voxels.noise(sample))
    signal = sample.signal[:, echo] / s0[:, None]
    means, spreads = posterior(Decomposition(acquisition)(signal), sigma / s0)
    best = means[spreads <= np.nanquantile(spreads, _BEST_SHARE)]
    steps = np.round(np.interp(np.median(best), (0, 1), _LOG_TRAINED) / np.log(_STEP))
    return round(float(np.clip(_STEP**steps, *_LIMITS)), 3)


@dataclass(frozen=True)
class _Teacher:
    """SMSI's prior at a random scale. The target is the logarithm of that scale, mapped to 0–1."""

    water: float
    immobile: float

    def draws(self, acquisition: Acquisition, rng: np.random.Generator) -> Iterator[Draws]:
        prior = TissuePrior(LIVING_AXIAL, FREE_WATER, self.immobile)
        synthesis, odfs = prior.synthesis(acquisition), draw_odfs(_ODF_BANK, rng)
        while True:
            tissue, first = prior.draw(BLOCK_SIZE, rng), rng.integers(_ODF_BANK - BLOCK_SIZE)
            targets = rng.random((BLOCK_SIZE, 1))
            scales = np.exp(np.interp(targets[:, 0], (0, 1), _LOG_TRAINED))
            factors = scales * np.mean(LIVING_AXIAL) / tissue.axial
            pools = factors * tissue.pool_diffusivities
            pools[0] = np.maximum(self.water, FREE_WATER * np.minimum(scales, 1))
            scaled = replace(
                tissue,
                axial=factors * tissue.axial,
                radial=factors * tissue.radial,
                pool_diffusivities=pools,
            )
            signals = scaled.signal(synthesis, odfs[:, first : first + BLOCK_SIZE])
            yield Draws(signals, targets, np.ones_like(targets))
