"""SMI's prior, and the signals of draws from it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.harmonics import axial_harmonics, degrees, unit
from smsi_bidsapp.core.kernels import FREE_WATER
from smsi_bidsapp.core.synthesis import Synthesis
from smsi_bidsapp.core.types import Array

# f, Da, De∥, De⊥, p2, p4, free water.
UPPER = np.array([1, FREE_WATER, FREE_WATER, FREE_WATER, 1, 1, 1])
_TIED, _UNTIED = (0.75, 0.85), (0.0, 0.9)


@dataclass(frozen=True)
class Prior:
    """Truncated Gaussians for (f, Da, De∥, De⊥, p2) with De∥ ≥ De⊥, and a uniform p4/p2."""

    mean: tuple[float, ...]
    variance: tuple[float, ...]
    tie_p4: bool
    free_water: bool

    def __post_init__(self) -> None:
        outside = (np.array(self.mean) - UPPER[:5]) / np.sqrt(self.variance) > 3
        if outside.any() or is_prolate(self.draw(500, np.random.default_rng(0))).mean() < 0.2:
            raise UsageError(
                "smi: most of this prior is unphysical. Its order is f, Da, De∥, De⊥, p2, with f "
                f"and p2 below 1, diffusivities below {FREE_WATER:g}, and De⊥ below De∥."
            )

    def describe(self) -> dict[str, object]:
        return {
            "Parameters": ["f", "da", "depar", "deperp", "p2"],
            "Mean": self.mean,
            "Variance": self.variance,
            "Minimum": [0] * 5,
            "Maximum": UPPER[:5].tolist(),
            "P4OverP2": _TIED if self.tie_p4 else _UNTIED,
            "FreeWater": "the cube of a uniform draw from 0 to 1" if self.free_water else "none",
        }

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Rows like `UPPER`. Drawn by inversion, so they move smoothly with the prior."""
        mean, spread, uniform = np.array(self.mean), np.sqrt(self.variance), rng.random((count, 7))
        low, high = ndtr(-mean / spread), ndtr((UPPER[:5] - mean) / spread)
        draws = mean + spread * ndtri(low + (high - low) * uniform[:, :5])
        lowest, highest = _TIED if self.tie_p4 else _UNTIED
        p4 = draws[:, 4] * (lowest + (highest - lowest) * uniform[:, 5])
        return np.column_stack([draws, p4, self.free_water * uniform[:, 6] ** 3])


def is_prolate(draws: Array) -> Array:
    return draws[:, 2] >= draws[:, 3]


def signals_of(draws: Array, acquisition: Acquisition, axes: Array) -> Array:
    """Noise-free float32 signals, with ODFs of order 4 that are symmetric about `axes`."""
    f, da, depar, deperp, p2, p4, water = draws.T
    synthesis = Synthesis(acquisition, 4, FREE_WATER)
    kernels = synthesis.kernels((1 - water) * f, da, 0 * da)
    kernels += synthesis.kernels((1 - water) * (1 - f), depar, deperp)
    kernels[:, 0] += synthesis.isotropic(water, FREE_WATER)
    odfs = axial_harmonics(unit(axes), 4).T * np.array([np.ones_like(p2), p2, p4])[degrees(4) // 2]
    return synthesis.signal(kernels, odfs.astype(np.float32))
