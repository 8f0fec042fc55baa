"""Standard Model voxels with known parameters: the test set of Liao et al. 2024 (Sec. 3.4)."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.simulate.signals import isotropic_signal

TEST_RANGES = {
    "f": (0.3, 0.8), "da": (1.5, 2.5), "depar": (1.5, 2.5), "deperp": (0.4, 1.0), "p2": (0.3, 0.8),
}  # fmt: skip
# In ms: adult white matter at 3 T. They are drawn only for a scan with several echo times.
T2_RANGES = {"t2a": (70.0, 110.0), "t2e": (45.0, 75.0)}
_COSINES, _WEIGHTS = legendre.leggauss(48)
_WATSON_ORDER = 16
_ISOTROPIC_FRACTION, _SLOW_SHARE, _SLOW_POOL = (0.0, 0.6), 0.4, (0.3, 1.4)
_LIVING_AXIAL, _SLOWEST_LIVING_AXIAL = 2.0, 1.2


class ExpectedTissue(NamedTuple):
    """Its diffusivities over those of living white matter, and free water's own."""

    scale: float = 1.0
    free_water: float = 3.0

    @classmethod
    def with_axial(cls, axial: float, free_water: float) -> "ExpectedTissue":
        """Living tissue, unless a prior's axial diffusivity is too slow for that."""
        return cls() if axial > _SLOWEST_LIVING_AXIAL else cls(axial / _LIVING_AXIAL, free_water)


def fascicle_signal(truth: dict[str, Array], b: Array, shape: Array, cosines: Array) -> Array:
    """Sticks and a zeppelin at the given cosines to the b-tensor's axis; voxels come first."""
    f, da, depar, deperp = (truth[name][:, None] for name in ("f", "da", "depar", "deperp"))
    along = b * ((1 - shape) / 3 + shape * cosines**2)
    return f * np.exp(-along * da) + (1 - f) * np.exp(-b * deperp - along * (depar - deperp))


def at_echo_time(truth: dict[str, Array], echo_time: float) -> tuple[Array, dict[str, Array]]:
    """The b0 signal (voxels,) at `echo_time` in ms, and the truth with f as it is then."""
    inside = truth["f"] * np.exp(-echo_time / truth["t2a"])
    total = inside + (1 - truth["f"]) * np.exp(-echo_time / truth["t2e"])
    return total, truth | {"f": inside / total}


def white_matter(
    acquisition: Acquisition,
    count: int,
    rng: np.random.Generator,
    *,
    watson: bool = False,
    scale: float = 1.0,
) -> tuple[Array, dict[str, Array]]:
    """Noise-free signals and their truth. The ODF is Watson's, or of order 4 with p4 ≈ 0.8 p2.

    With several echo times the truth also holds `t2a` and `t2e` in ms, and f is that at TE = 0. The
    signals are then relative to the unweighted signal at the echo time of `acquisition.b0`.
    """
    truth = {name: rng.uniform(*limits, count) for name, limits in TEST_RANGES.items()}
    truth |= {name: scale * truth[name] for name in ("da", "depar", "deperp")}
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
    times = np.array([1000 * (group.echo_time or 0) for group in acquisition.groups])
    if times.any():
        truth |= {name: rng.uniform(*limits, count) for name, limits in T2_RANGES.items()}
    shapes = acquisition.bshapes * ~acquisition.is_b0
    encodings = np.column_stack(
        [acquisition.bvals / 1000, shapes, times[acquisition.group_of_volume]]
    )
    for b, shape, time in np.unique(encodings, axis=0):
        volumes = (encodings == [b, shape, time]).all(axis=1)
        level, relaxed = np.ones(count), truth
        if time:
            level, relaxed = at_echo_time(truth, time)
            level /= at_echo_time(truth, times[0])[0]
        series = level[:, None] * odf * (fascicle_signal(relaxed, b, shape, _COSINES) @ projector)
        cosines = acquisition.bvecs[volumes] @ axes.T
        signal[:, volumes] = legendre.legval(cosines, series.T, tensor=False).T
    return signal, {**truth, "p4": odf[:, 4], "direction": axes}


def with_isotropic_water(
    acquisition: Acquisition,
    signal: Array,
    truth: dict[str, Array],
    tissue: ExpectedTissue,
    rng: np.random.Generator,
) -> tuple[Array, dict[str, Array]]:
    """Give each voxel free water or, less often, a slow pool. Adds those truths, and µFA."""
    count = len(signal)
    isotropic = rng.uniform(*_ISOTROPIC_FRACTION, count)
    is_slow = rng.random(count) < _SLOW_SHARE
    diffusivity = np.where(
        is_slow, tissue.scale * rng.uniform(*_SLOW_POOL, count), tissue.free_water
    )
    mixed = signal + isotropic[:, None] * (isotropic_signal(acquisition, diffusivity) - signal)
    axial = truth["f"] * truth["da"] + (1 - truth["f"]) * truth["depar"]
    radial = (1 - truth["f"]) * truth["deperp"]
    return mixed, truth | {
        "isotropic": isotropic,
        "free_water": isotropic * ~is_slow,
        "ufa": (axial - radial) / np.sqrt(axial**2 + 2 * radial**2),
    }
