"""SMI's prior, and the signals of draws from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.core.signal.harmonics import axial_harmonics, degrees, unit
from smsi_bidsapp.core.signal.relaxation import compartment_decays
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.learned.synthesis import Synthesis

_TIED, _UNTIED = (0.75, 0.85), (0.0, 0.9)


class T2Prior(NamedTuple):
    """The ranges of the T2 inside axons and outside them, in ms. Within them ln T2 is uniform.

    `origin` is the echo time, in ms, at which the signal fractions are stated.
    """

    t2a: tuple[float, float]
    t2e: tuple[float, float]
    origin: float = 0.0


@dataclass(frozen=True)
class Prior:
    """Truncated Gaussians for (f, Da, De∥, De⊥, p2) with De∥ ≥ De⊥, and a uniform p4/p2.

    `water` is free water's diffusivity, and the highest of any compartment. Sticks and zeppelin
    make up the tissue but for an immobile share, uniform up to `immobile`. `t2` is None unless the
    scan has several echo times.
    """

    mean: tuple[float, ...]
    variance: tuple[float, ...]
    tie_p4: bool
    free_water: bool
    water: float = FREE_WATER
    immobile: float = 0.0
    t2: T2Prior | None = None

    def __post_init__(self) -> None:
        outside = (np.array(self.mean) - self.upper[:5]) / np.sqrt(self.variance) > 3
        if outside.any() or is_prolate(self.draw(500, np.random.default_rng(0))).mean() < 0.2:
            raise UsageError(
                "smi: most of this prior is unphysical. Its order is f, Da, De∥, De⊥, p2, with f "
                f"and p2 below 1, diffusivities below {self.water:g}, and De⊥ below De∥."
            )

    @property
    def upper(self) -> Array:
        """Of f, Da, De∥, De⊥, p2, p4, the free-water and immobile fractions, and any two T2."""
        return np.r_[1, self.water, self.water, self.water, 1, 1, 1, 1, self._t2_ranges[:, 1]]

    @property
    def lower(self) -> Array:
        """The lowest values, in the order of `upper`."""
        return np.r_[np.zeros(8), self._t2_ranges[:, 0]]

    @property
    def _t2_ranges(self) -> Array:
        """A row (lowest, highest) for each T2; no rows if the scan has one echo time."""
        return np.array([self.t2.t2a, self.t2.t2e]) if self.t2 else np.empty((0, 2))

    def describe(self) -> dict[str, object]:
        relaxation = {"T2aRange": self.t2.t2a, "T2eRange": self.t2.t2e} if self.t2 else {}
        return {
            **relaxation,
            "Parameters": ["f", "da", "depar", "deperp", "p2"],
            "Mean": self.mean,
            "Variance": self.variance,
            "Minimum": [0] * 5,
            "Maximum": self.upper[:5].tolist(),
            "P4OverP2": _TIED if self.tie_p4 else _UNTIED,
            "FreeWater": "the cube of a uniform draw from 0 to 1" if self.free_water else "none",
            "ImmobileFraction": (0, self.immobile),
        }

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Rows like `upper`. Drawn by inversion, so they move smoothly with the prior."""
        mean, spread, uniform = np.array(self.mean), np.sqrt(self.variance), rng.random((count, 8))
        low, high = ndtr(-mean / spread), ndtr((self.upper[:5] - mean) / spread)
        draws = mean + spread * ndtri(low + (high - low) * uniform[:, :5])
        lowest, highest = _TIED if self.tie_p4 else _UNTIED
        p4 = draws[:, 4] * (lowest + (highest - lowest) * uniform[:, 5])
        pools = [self.free_water * uniform[:, 6] ** 3, self.immobile * uniform[:, 7]]
        t2 = [np.exp(rng.uniform(low, high, count)) for low, high in np.log(self._t2_ranges)]
        return np.column_stack([draws, p4, *pools, *t2])

    def draw_prolate(self, count: int, rng: np.random.Generator) -> Array:
        draws = np.empty((0, len(self.upper)))
        while len(draws) < count:
            fresh = self.draw(count + count // 4, rng)
            draws = np.vstack([draws, fresh[is_prolate(fresh)]])
        return draws[:count]


def is_prolate(draws: Array) -> Array:
    return draws[:, 2] >= draws[:, 3]


class Signals:
    """Noise-free float32 signals of draws, with ODFs of order 4 that are symmetric about `axes`.

    With the prior's `t2`, they are relative to the unweighted signal at the echo time of
    `acquisition.b0`.
    """

    def __init__(self, acquisition: Acquisition, water: float, t2: T2Prior | None = None) -> None:
        self._acquisition, self._t2 = acquisition, t2
        self._synthesis, self._water = Synthesis(acquisition, 4, water), water

    def __call__(self, draws: Array, axes: Array) -> Array:
        f, da, depar, deperp, p2, p4, free, immobile = draws.T[:8]
        synthesis, mobile = self._synthesis, (1 - free) * (1 - immobile)
        # Of the sticks, the zeppelin, free water and immobile water: (4, 1 or groups, draws).
        fractions = np.array([mobile * f, mobile * (1 - f), free, (1 - free) * immobile])[:, None]
        if self._t2:
            decays = compartment_decays(
                self._acquisition, draws[:, 8], draws[:, 9], self._t2.origin
            )
            factors = np.array(np.broadcast_arrays(*decays, decays.sticks))
            fractions = fractions * factors.swapaxes(1, 2)
            fractions /= fractions[:, 0].sum(axis=0)
        kernels = synthesis.kernels(fractions[0, :, None], da, 0 * da)
        kernels += synthesis.kernels(fractions[1, :, None], depar, deperp)
        kernels[:, 0] += synthesis.isotropic(fractions[2], self._water)
        kernels[:, 0] += synthesis.isotropic(fractions[3], 0)
        invariants = np.array([np.ones_like(p2), p2, p4])
        odfs = axial_harmonics(unit(axes), 4).T * invariants[degrees(4) // 2]
        return synthesis.signal(kernels, odfs.astype(np.float32))


def signals_of(
    draws: Array, acquisition: Acquisition, axes: Array, water: float = FREE_WATER
) -> Array:
    return Signals(acquisition, water)(draws, axes)
