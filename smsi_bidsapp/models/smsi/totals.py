"""Compartment totals as posterior means, from the signal's rotational invariants.

Shell means cannot tell slow isotropic pools from anisotropic ones. The directional signal can,
and a regression trained on the scan's own protocol weighs it against the noise.
"""

from dataclasses import dataclass

import numpy as np

from smsi_bidsapp.core.decomposition import Decomposition
from smsi_bidsapp.core.harmonics import unit
from smsi_bidsapp.core.network import train_network
from smsi_bidsapp.core.noisy_projection import NoisyProjection
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.smsi.tissue_prior import Tissue, draw_odfs, draw_tissue, synthesis_for

SNR_RANGE = (4.0, 200.0)
_BLOCKS, _BLOCK_SIZE, _BANK = 192, 1024, 24_000
# The stated σ is itself an estimate, so training blurs it by this much.
_SIGMA_DOUBT = 0.1


@dataclass(frozen=True)
class Totals:
    """Per voxel: anisotropic and free-water fractions; stick share, µAD and µRD of the former."""

    anisotropic: Array
    free_water: Array
    stick_share: Array
    axial: Array
    radial: Array


class TotalsRegression:
    """Trained on construction, for one protocol and one kind of noise, at every SNR."""

    def __init__(
        self,
        decomposition: Decomposition,
        axial_range: tuple[float, float],
        free_water: float,
        magnitude: bool,
        seed: int,
    ) -> None:
        self._decomposition = decomposition
        self._axial_range = axial_range
        self._free_water = free_water
        rng = np.random.default_rng(seed)
        features, targets = self._examples(magnitude, rng)
        # A property of the anisotropic part matters, and is knowable, in proportion to that part.
        weights = np.ones_like(targets)
        weights[:, 1] = 0.3
        weights[:, 2:] = targets[:, :1]
        self._network = train_network(features, targets, weights, rng)

    def __call__(self, coefficients: Array, sigma: Array) -> Totals:
        anisotropic, free, share, axial, radial = self._network(
            self._features(coefficients, sigma)
        ).T
        anisotropic = np.clip(anisotropic, 0, 1)
        axial = np.clip(axial * self._free_water, *self._axial_range)
        return Totals(
            anisotropic=anisotropic,
            free_water=np.clip(free, 0, 1 - anisotropic),
            stick_share=np.clip(share, 0, 1),
            axial=axial,
            radial=np.clip(radial * self._free_water / 3, 0, axial),
        )

    def _examples(self, magnitude: bool, rng: np.random.Generator) -> tuple[Array, Array]:
        """Features and true totals. Tissues are all new; ODFs and noise come from shared banks."""
        acquisition, operator = self._decomposition.acquisition, self._decomposition.operator
        synthesis = synthesis_for(acquisition, self._axial_range[1])
        measure = NoisyProjection(acquisition, operator, magnitude)
        odfs = draw_odfs(_BANK, rng)
        draws = rng.standard_normal((_BANK, len(operator)), np.float32)
        low, high = np.log(SNR_RANGE)
        features, targets = [], []
        for odf, draw in rng.integers(0, _BANK - _BLOCK_SIZE, (_BLOCKS, 2)):
            tissue = draw_tissue(_BLOCK_SIZE, self._axial_range, self._free_water, rng)
            sigma = np.exp(-low - (high - low) * rng.beta(2, 2, _BLOCK_SIZE))
            signal = tissue.signal(synthesis, odfs[:, odf : odf + _BLOCK_SIZE])
            coefficients = measure(signal, sigma, draws[draw : draw + _BLOCK_SIZE])
            b0_mean = np.maximum(coefficients[:, :1], 0.2)
            stated = sigma * np.exp(rng.normal(0, _SIGMA_DOUBT, _BLOCK_SIZE)) / b0_mean[:, 0]
            features.append(self._features(coefficients / b0_mean, stated))
            targets.append(self._targets(tissue))
        return np.concatenate(features), np.concatenate(targets)

    def _targets(self, tissue: Tissue) -> Array:
        return np.column_stack([
            tissue.anisotropic,
            tissue.pool_fractions[0],
            tissue.stick_share,
            tissue.axial / self._free_water,
            (1 - tissue.stick_share) * tissue.radial * 3 / self._free_water,
        ])  # fmt: skip

    def _features(self, coefficients: Array, sigma: Array) -> Array:
        """Shell means, ln σ, each degree's modes along its leading one, and their total power."""
        decomposition = self._decomposition
        sigma = np.clip(sigma, 1 / SNR_RANGE[1], 1 / SNR_RANGE[0])
        noise_size = sigma / np.sqrt(len(decomposition.acquisition))
        means = coefficients[:, 1 : decomposition.group_count]
        features = [means, np.log(sigma)[:, None]]
        power = noise_size**2
        for band in decomposition.bands:
            modes = band.of(coefficients)
            along = np.einsum("vrm,vm->vr", modes, unit(modes[:, 0]))
            features += [along, np.log(along[:, :1] + noise_size[:, None])]
            power = power + (2 * band.degree + 1) * along[:, 0] ** 2
        return np.hstack([*features, np.sqrt(power)[:, None], np.log(power)[:, None]])
