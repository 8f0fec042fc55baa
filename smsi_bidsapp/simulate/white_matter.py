"""Standard Model voxels with known parameters: the test set of Liao et al. 2024 (Sec. 3.4)."""

import numpy as np
from numpy.polynomial import legendre

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.harmonics import unit
from smsi_bidsapp.core.types import Array

TEST_RANGES = {
    "f": (0.3, 0.8), "da": (1.5, 2.5), "depar": (1.5, 2.5), "deperp": (0.4, 1.0), "p2": (0.3, 0.8),
}  # fmt: skip
_COSINES, _WEIGHTS = legendre.leggauss(48)
_WATSON_ORDER = 16


def fascicle_signal(truth: dict[str, Array], b: Array, shape: Array, cosines: Array) -> Array:
    """Sticks and a zeppelin at the given cosines to the b-tensor's axis; voxels come first."""
    f, da, depar, deperp = (truth[name][:, None] for name in ("f", "da", "depar", "deperp"))
    along = b * ((1 - shape) / 3 + shape * cosines**2)
    return f * np.exp(-along * da) + (1 - f) * np.exp(-b * deperp - along * (depar - deperp))


def white_matter(
    acquisition: Acquisition, count: int, rng: np.random.Generator, *, watson: bool = False
) -> tuple[Array, dict[str, Array]]:
    """Noise-free signals and their truth. The ODF is Watson's, or of order 4 with p4 ≈ 0.8 p2."""
    truth = {name: rng.uniform(*limits, count) for name, limits in TEST_RANGES.items()}
    odf = np.zeros((count, 5))
    odf[:, 0], odf[:, 2], odf[:, 4] = 1, truth["p2"], truth["p2"] * rng.uniform(0.75, 0.85, count)
    if watson:
        densities = _WEIGHTS * np.exp(np.geomspace(1, 20, 400)[:, None] * _COSINES**2)
        table = densities @ legendre.legvander(_COSINES, _WATSON_ORDER) / densities.sum(1)[:, None]
        odf = np.column_stack([np.interp(truth["p2"], table[:, 2], column) for column in table.T])
    order = odf.shape[1] - 1
    axes, signal = unit(rng.normal(size=(count, 3))), np.empty((count, len(acquisition)))
    projector = (
        (np.arange(order + 1) + 0.5) * _WEIGHTS[:, None] * legendre.legvander(_COSINES, order)
    )
    encodings = np.column_stack(
        [acquisition.bvals / 1000, acquisition.bshapes * ~acquisition.is_b0]
    )
    for b, shape in np.unique(encodings, axis=0):
        volumes = (encodings == [b, shape]).all(axis=1)
        series = odf * (fascicle_signal(truth, b, shape, _COSINES) @ projector)
        cosines = acquisition.bvecs[volumes] @ axes.T
        signal[:, volumes] = legendre.legval(cosines, series.T, tensor=False).T
    return signal, {**truth, "p4": odf[:, 4], "direction": axes}
