"""Voxels that are summed fibre by fibre, with none of the package's signal or noise code.

SMSI's maps with only free water eliminated are judged on these. Diffusivities are in µm²/ms.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.phantoms import micro_fa, watson_fibres
from smsi_bidsapp.simulate.protocols import spread_directions


class Tissue(NamedTuple):
    """Sticks and zeppelins, beside free water and a slow isotropic pool.

    `share` is the sticks' share of the fibres. `free` and `slow` are fractions of the voxel.
    """

    share: float
    axial: float
    radial: float
    free: float = 0.0
    slow: float = 0.0
    slow_diffusivity: float = 0.8
    free_diffusivity: float = 3.0

    @property
    def truth(self):
        """v_ic, µFA and µMD of all but the free water, as Table I of Huynh et al. defines them."""
        pool = self.slow / (1 - self.free)
        axial = (1 - pool) * self.axial + pool * self.slow_diffusivity
        radial = (1 - pool) * (1 - self.share) * self.radial + pool * self.slow_diffusivity
        return np.array(
            [(1 - pool) * self.share, micro_fa(axial, radial), (axial + 2 * radial) / 3]
        )


def fibre_voxels(acquisition, tissue, rng, count, bundles=1, kappa=np.inf, turns=16):
    """Noise-free signals (count, volumes) of evenly spread bundles, each of concentration κ.

    Each voxel takes one of so many random `turns` of the fibres.
    """
    axes = np.eye(3)[:bundles] if bundles <= 3 else spread_directions(bundles)
    if np.isfinite(kappa):
        axes = np.vstack([watson_fibres(axis, kappa, rng, 200 // bundles) for axis in axes])
    b, rotations = acquisition.bvals / 1000, Rotation.random(turns, rng=rng).as_matrix()
    squares = (axes @ rotations @ acquisition.bvecs.T) ** 2
    sticks = np.exp(-b * tissue.axial * squares)
    zeppelins = np.exp(-b * (tissue.radial + (tissue.axial - tissue.radial) * squares))
    fibres = (tissue.share * sticks + (1 - tissue.share) * zeppelins).mean(axis=1)
    signal = (1 - tissue.free - tissue.slow) * fibres
    signal += tissue.free * np.exp(-b * tissue.free_diffusivity)
    signal += tissue.slow * np.exp(-b * tissue.slow_diffusivity)
    return signal[rng.integers(turns, size=count)]


def rician(signal, snr, rng):
    real, imaginary = rng.normal(0, 1 / snr, (2, *signal.shape))
    return np.hypot(signal + real, imaginary)
