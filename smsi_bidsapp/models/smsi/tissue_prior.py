"""The broad tissue prior on which the default start is trained."""

from dataclasses import dataclass

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.fibre_kernel import watson_coefficients
from smsi_bidsapp.core.signal.harmonics import axial_harmonics, degrees, unit
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.learned.synthesis import Synthesis

ORDER = 10
# The prior decides what is called isotropic. If every voxel might hold a slow isotropic pool,
# dispersed or unmyelinated fibres would read as one; so most hold only fibres and free water.
_KINDS = {"FibresAndFreeWater": 0.79, "IsotropicOnly": 0.11, "Both": 0.10}
# Fractions are drawn past 0 and 1 and clipped, so that pure tissues are common.
_FREE_BESIDE_FIBRES = (-0.35, 1.04)
_FREE_BESIDE_POOLS = (-2.5, 1.06)
_STICK_SHARE = (-0.05, 0.9)
# These diffusivities go with a λ∥ of about `_USUAL_AXIAL`, and scale with its range.
_USUAL_AXIAL = 2.0
_HINDERED_RADIAL = (0.2, 1.5)
_SLOWEST_POOL = 0.2
# As a share of free water's diffusivity.
_FASTEST_POOL = 0.5
# Axons hinder the water between them: mostly λ⊥ = λ∥ (1 − stick share)^m, as in Archie's law.
_TORTUOUS_SHARE, _TORTUOSITY_EXPONENT = 0.8, (1.0, 3.2)
# Powers of a uniform draw; above 1, the top of a range is rarer than the bottom.
_FREE_SKEW = 0.75
# That of the stick share, without free water and with nothing else: wet tissue has fewer axons.
_STICK_SKEWS = (1.05, 1.4)
# That of λ∥, without sticks and with nothing else: water moves fastest along axons.
AXIAL_SKEWS = (2.2, 0.3)
# The paper counts an ODF as anisotropic down to GFA 0.3, which is about κ = 1.
_KAPPA = (0.7, 200)
# Odds of one, two and three bundles. Crossing bundles that were dispersed as well would look
# isotropic, and would teach that isotropic tissue holds fibres.
_BUNDLES = (0.5, 0.27, 0.23)
_CROSSING_KAPPA = 6
_SQUARE_SHARE, _SQUARE_DISORDER = 0.5, (0.01, 0.3)


@dataclass(frozen=True)
class Tissue:
    """Sticks and a zeppelin that share an ODF, beside isotropic pools, free water first."""

    anisotropic: Array
    stick_share: Array
    axial: Array
    radial: Array
    pool_fractions: Array
    pool_diffusivities: Array

    def signal(self, synthesis: Synthesis, odfs: Array) -> Array:
        """The noise-free signal, S0 = 1: (voxels, volumes)."""
        kernels = synthesis.kernels(self.anisotropic * self.stick_share, self.axial, 0 * self.axial)
        kernels += synthesis.kernels(
            self.anisotropic * (1 - self.stick_share), self.axial, self.radial
        )
        for fraction, diffusivity in zip(self.pool_fractions, self.pool_diffusivities, strict=True):
            kernels[:, 0] += synthesis.isotropic(fraction, diffusivity)
        return synthesis.signal(kernels, odfs)


@dataclass(frozen=True)
class TissuePrior:
    """Up to `immobile` of whatever is not free water does not move at all."""

    axial_range: tuple[float, float]
    free_water: float
    immobile: float = 0.0

    @property
    def _scale(self) -> float:
        return sum(self.axial_range) / 2 / _USUAL_AXIAL

    @property
    def _radial_range(self) -> tuple[float, float]:
        return self._scale * _HINDERED_RADIAL[0], self._scale * _HINDERED_RADIAL[1]

    @property
    def _pool_range(self) -> tuple[float, float]:
        return self._scale * _SLOWEST_POOL, self.free_water * _FASTEST_POOL

    def describe(self) -> dict[str, object]:
        return {
            "Kinds": _KINDS,
            "AnisotropicFraction": (0, 1),
            "StickShare": (0, _STICK_SHARE[1]),
            "HinderedRadialDiffusivity": self._radial_range,
            "SlowPoolDiffusivity": self._pool_range,
            "ImmobileFraction": (0, self.immobile),
            "WatsonKappa": _KAPPA,
            "Bundles": (1, 3),
        }

    def synthesis(self, acquisition: Acquisition) -> Synthesis:
        return Synthesis(acquisition, ORDER, self.axial_range[1])

    def draw(self, count: int, rng: np.random.Generator) -> Tissue:
        kind = rng.choice(len(_KINDS), count, p=list(_KINDS.values()))
        fibrous = np.choose(kind, [1, 0, rng.random(count)])
        beside_fibres = skewed(_FREE_BESIDE_FIBRES, _FREE_SKEW, rng.random(count))
        beside_pools = rng.uniform(*_FREE_BESIDE_POOLS, count)
        free = np.clip(np.where(kind == 0, beside_fibres, beside_pools), 0, 1)
        immobile = (1 - free) * rng.uniform(0, self.immobile, count)
        mobile, split = 1 - free - immobile, rng.random(count)
        slow = mobile * (1 - fibrous)
        skew = np.interp(free, (0, 1), _STICK_SKEWS)
        share = np.maximum(skewed(_STICK_SHARE, skew, rng.random(count)), 0)
        axial = skewed(self.axial_range, np.interp(share, (0, 1), AXIAL_SKEWS), rng.random(count))
        slow_diffusivities = rng.uniform(*self._pool_range, (2, count))
        return Tissue(
            anisotropic=mobile * fibrous,
            stick_share=share,
            axial=axial,
            radial=self._radial(axial, share, rng),
            pool_fractions=np.array([free, slow * split, slow * (1 - split), immobile]),
            pool_diffusivities=np.vstack(
                [np.full(count, self.free_water), slow_diffusivities, np.zeros(count)]
            ),
        )

    def _radial(self, axial: Array, share: Array, rng: np.random.Generator) -> Array:
        count, (lowest, highest) = len(axial), self._radial_range
        tortuous = axial * (1 - share) ** rng.uniform(*_TORTUOSITY_EXPONENT, count)
        unrelated = lowest * (highest / lowest) ** rng.random(count)
        radial = np.where(rng.random(count) < _TORTUOUS_SHARE, tortuous, unrelated)
        return np.minimum(np.clip(radial, lowest, highest), 0.9 * axial)


def skewed(limits: tuple[float, float], power: Array | float, uniform: Array) -> Array:
    """Map `uniform` draws from 0 to 1 onto `limits`. A `power` above 1 favours the lower one."""
    return limits[0] + (limits[1] - limits[0]) * uniform**power


def draw_odfs(count: int, rng: np.random.Generator) -> Array:
    """One to three Watson bundles: (coefficients, ODFs).

    Random bundles almost never cancel in l = 2, as balanced right-angled crossings do and as
    isotropic tissue does. Half of the draws lie near such a crossing, to teach the difference.
    """
    axes = unit(rng.normal(size=(3, count, 3)))
    weights = rng.gamma(2, size=(3, count))
    across = unit(np.cross(axes[0], axes[1]))
    frame = np.stack([axes[0], across, np.cross(axes[0], across)])
    square, (least, most) = rng.random(count) < _SQUARE_SHARE, _SQUARE_DISORDER
    disorder = least * (most / least) ** rng.random(count)
    axes[:, square] = unit(frame + disorder[:, None] * rng.normal(size=axes.shape))[:, square]
    weights[:, square] = np.exp(2 * disorder * rng.normal(size=weights.shape))[:, square]
    bundles = rng.choice([1, 2, 3], count, p=_BUNDLES)
    weights *= np.arange(3)[:, None] < bundles
    weights /= weights.sum(axis=0)
    fibres = sum(w[:, None] * axial_harmonics(n, ORDER) for w, n in zip(weights, axes, strict=True))
    kappas = np.geomspace(*_KAPPA, 256)
    spreads = watson_coefficients(kappas, ORDER)[:, degrees(ORDER) // 2]
    lowest = np.where(bundles > 1, np.searchsorted(kappas, _CROSSING_KAPPA), 0)
    return (fibres * spreads[rng.integers(lowest, len(kappas))]).T.astype(np.float32, order="C")
