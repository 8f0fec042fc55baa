"""The broad tissue prior on which the default start is trained."""

from dataclasses import dataclass

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.harmonics import axial_harmonics, degrees, unit
from smsi_bidsapp.core.kernels import FREE_WATER, watson_coefficients
from smsi_bidsapp.core.synthesis import Synthesis
from smsi_bidsapp.core.types import Array

ORDER = 10
# Fractions are drawn past 0 and 1 and clipped, so that pure tissues are common.
_ANISOTROPIC_FRACTION = (-0.15, 1.17)
_STICK_SHARE = (-0.1, 0.9)
# Diffusivities are for free water at 3 µm²/ms, and scale with it.
# The lowest hindered λ⊥ is where the default τ divides restricted from hindered atoms.
_HINDERED_RADIAL = (0.25, 0.9)
_SLOW_POOLS = (0.2, 1.4)
_KAPPA = (4, 200)
_SQUARE_SHARE, _SQUARE_DISORDER = 0.5, (0.04, 0.25)
_FREE_SHARE = (-0.15, 1.15)


def describe_prior() -> dict[str, object]:
    return {
        "AnisotropicFraction": _ANISOTROPIC_FRACTION,
        "StickShare": _STICK_SHARE,
        "HinderedRadialDiffusivity": _HINDERED_RADIAL,
        "SlowPoolDiffusivity": _SLOW_POOLS,
        "WatsonKappa": _KAPPA,
        "Bundles": (1, 3),
    }


@dataclass(frozen=True)
class Tissue:
    """Sticks and a zeppelin that share an ODF, beside free water and two slow isotropic pools."""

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


def synthesis_for(acquisition: Acquisition, highest_diffusivity: float) -> Synthesis:
    return Synthesis(acquisition, ORDER, highest_diffusivity)


def draw_tissue(
    count: int, axial_range: tuple[float, float], free_water: float, rng: np.random.Generator
) -> Tissue:
    scale = free_water / FREE_WATER
    anisotropic = np.clip(rng.uniform(*_ANISOTROPIC_FRACTION, count), 0, 1)
    free, split = np.clip(rng.uniform(*_FREE_SHARE, count), 0, 1), rng.random(count)
    axial = rng.uniform(*axial_range, count)
    lowest, highest = np.log(_HINDERED_RADIAL)
    radial = scale * np.exp(rng.uniform(lowest, highest, count))
    slow = scale * rng.uniform(*_SLOW_POOLS, (2, count))
    pools = np.array([free, (1 - free) * split, (1 - free) * (1 - split)])
    return Tissue(
        anisotropic=anisotropic,
        stick_share=np.clip(rng.uniform(*_STICK_SHARE, count), 0, 1),
        axial=axial,
        radial=np.minimum(radial, 0.9 * axial),
        pool_fractions=(1 - anisotropic) * pools,
        pool_diffusivities=np.vstack([np.full(count, free_water), slow]),
    )


def draw_odfs(count: int, rng: np.random.Generator) -> Array:
    """One to three Watson bundles: (coefficients, ODFs).

    Random bundles almost never cancel in l = 2, as balanced right-angled crossings do and as
    isotropic tissue does. Half of the draws lie near such a crossing, to teach the difference.
    """
    axes = unit(rng.normal(size=(3, count, 3)))
    weights = rng.gamma(2, size=(3, count))
    across = unit(np.cross(axes[0], axes[1]))
    frame = np.stack([axes[0], across, np.cross(axes[0], across)])
    square, disorder = rng.random(count) < _SQUARE_SHARE, rng.uniform(*_SQUARE_DISORDER, count)
    axes[:, square] = unit(frame + disorder[:, None] * rng.normal(size=axes.shape))[:, square]
    weights[:, square] = np.exp(2 * disorder * rng.normal(size=weights.shape))[:, square]
    weights *= np.arange(3)[:, None] <= rng.integers(0, 3, count)
    weights /= weights.sum(axis=0)
    fibres = sum(w[:, None] * axial_harmonics(n, ORDER) for w, n in zip(weights, axes, strict=True))
    spreads = watson_coefficients(np.geomspace(*_KAPPA, 128), ORDER)[:, degrees(ORDER) // 2]
    return (fibres * spreads[rng.integers(0, len(spreads), count)]).T.astype(np.float32, order="C")
