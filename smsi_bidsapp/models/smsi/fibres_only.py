"""The stick share, µFA and µMD with only free water eliminated (FWE), from shell means alone.

Shell means cannot tell evenly spread fibres from slow isotropic pools. The spectrum calls such
signal isotropic. These maps give the other reading of the same data, in which all but free water is
fibres. They do not depend on the fibres' orientations, because shell means do not.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.fibre_kernel import zeppelin_mean
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.learned.learning import BLOCK_SIZE, Draws, LearnedPosterior, Training
from smsi_bidsapp.models.shared.anisotropy import shape_indices
from smsi_bidsapp.models.smsi.tissue_prior import AXIAL_SKEWS, skewed
from smsi_bidsapp.models.smsi.totals import SNR_RANGE

# Shell means are few inputs, so a short training is enough. A longer one would depend less on the
# seed, and delay every first fit.
_TRAINING = Training(degree=0, snr_range=SNR_RANGE, blocks=200, networks=2, steps=500)
# The networks are told this fraction of the true σ. At 1, a region's mean drifts towards the prior
# as the SNR falls. At 0.5, the stick share of most tissues is too low at low SNR.
_STATED_NOISE = 0.7
# The mean size of a relative error in the b0 signal, for Gibbs ringing and pulsation. Without it,
# ringing gives dark stripes in two-shell scans. More would pull all maps towards the prior.
_B0_ERROR = 0.03
# Fractions are drawn past 0 and clipped, so that tissue without free water or sticks is common.
_FREE_WATER = (-0.4, 1.0)
_STICK_SHARE = (-0.05, 0.95)
# A power of the uniform draw. Above 1 it favours low stick shares, as in grey matter and infants.
_STICK_SKEW = 1.15
# The zeppelin's λ⊥/λ∥. Below this range it would pass for a stick, and above it for free water.
_FLATNESS = (0.15, 0.8)
# Axons hinder the water between them: λ⊥ = λ∥ (1 − stick share)^m, as in Archie's law, with m in
# this range. A higher m would explain more of the signal at high b without sticks.
_TORTUOSITY_EXPONENT = (1.0, 2.4)
# In the other draws λ⊥ is unrelated to the stick share, so that the data can overrule that law.
_TORTUOUS_SHARE = 0.8


@dataclass(frozen=True)
class FibrePrior:
    """Sticks and a zeppelin with one λ∥, beside free water. Diffusivities are in µm²/ms.

    Up to `immobile` of whatever is not free water does not move at all. That pool is no part of
    the fibres, so the maps leave it out, as they do free water. Shell means hardly tell it from
    sticks, so allowing for it makes the stick share much less certain.
    """

    axial_range: tuple[float, float]
    free_water: float
    immobile: float

    def describe(self) -> dict[str, object]:
        """The prior's ranges, for the sidecars."""
        return {
            "StickShare": (0, _STICK_SHARE[1]),
            "AxialDiffusivity": self.axial_range,
            "HinderedRadialOverAxial": _FLATNESS,
            "ImmobileFraction": (0, self.immobile),
        }

    def draws(self, acquisition: Acquisition, rng: np.random.Generator) -> Iterator[Draws]:
        """Yield voxels of evenly spread fibres, with stick share, µFA and µMD / `free_water`."""
        b, shape = acquisition.group_b, (BLOCK_SIZE, 1)
        while True:
            share = np.maximum(skewed(_STICK_SHARE, _STICK_SKEW, rng.random(shape)), 0)
            skew = np.interp(share, (0, 1), AXIAL_SKEWS)
            axial = skewed(self.axial_range, skew, rng.random(shape))
            radial = self._radial(axial, share, rng)
            free = np.maximum(rng.uniform(*_FREE_WATER, shape), 0)
            immobile = (1 - free) * rng.uniform(0, self.immobile, shape)
            fibres = 1 - free - immobile
            means = immobile + free * np.exp(-b * self.free_water)
            means += fibres * share * zeppelin_mean(b, axial, 0 * axial)
            means += fibres * (1 - share) * zeppelin_mean(b, axial, radial)
            means[:, :1] *= np.exp(rng.laplace(0, _B0_ERROR, shape))
            indices = shape_indices(axial, (1 - share) * radial)
            targets = np.hstack([share, indices["ufa"], indices["umd"] / self.free_water])
            # A property of the fibres matters, and is knowable, in proportion to their fraction.
            weights = np.broadcast_to(fibres, targets.shape)
            yield Draws(means.astype(np.float32)[:, acquisition.group_of_volume], targets, weights)

    def _radial(self, axial: Array, share: Array, rng: np.random.Generator) -> Array:
        """Draw the zeppelin's λ⊥, in the shape of `axial` and `share`."""
        lowest, highest = _FLATNESS
        tortuous = (1 - share) ** rng.uniform(*_TORTUOSITY_EXPONENT, share.shape)
        unrelated = lowest * (highest / lowest) ** rng.random(share.shape)
        flatness = np.where(rng.random(share.shape) < _TORTUOUS_SHARE, tortuous, unrelated)
        # A zeppelin that is both fast and round could not be told from free water.
        fastest = highest * np.minimum(axial, sum(self.axial_range) / 2)
        return np.clip(flatness * axial, lowest * axial, fastest)


class FibreRegression:
    """The posterior means under a `FibrePrior`. It is trained on construction, for one protocol."""

    def __init__(
        self, decomposition: Decomposition, prior: FibrePrior, seed: int, threads: int
    ) -> None:
        self.prior = prior
        self._posterior = LearnedPosterior(decomposition, prior, _TRAINING, False, seed, threads)

    def __call__(self, means: Array, sigma: Array) -> dict[str, Array]:
        """The three maps, each (voxels,).

        `means` (voxels, groups) are the shell means without Rician bias, and `sigma` (voxels,) is
        the noise level of one measurement. Both are relative to S0.
        """
        share, ufa, umd = self._posterior(means, _STATED_NOISE * sigma)[0].T
        return {"vicfwe": share, "ufafwe": ufa, "umdfwe": umd * self.prior.free_water}
