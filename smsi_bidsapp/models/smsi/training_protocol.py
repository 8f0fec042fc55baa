"""The protocol that the regression is trained on.

Training amplifies the smallest change in its input, so each gradient table would get a network
with an offset of its own, of about 0.01 in v_iso. Between subjects that would pass for biology.
Tables with the same shells and evenly spread directions therefore share one stand-in.
"""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.decomposition import Decomposition
from smsi_bidsapp.core.tensors import upward
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.simulate.protocols import spread_directions

_B_STEP, _B_TOLERANCE = 50.0, 0.02
_NOISE_TOLERANCE = 0.15


def training_decomposition(actual: Decomposition) -> Decomposition:
    """The stand-in, if its statistics behave like the scan's; else the scan in a fixed order."""
    acquisition = actual.acquisition
    stand_in = Decomposition(_evenly_spread(acquisition))
    ours, theirs = _behaviour(actual), _behaviour(stand_in)
    if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=_NOISE_TOLERANCE, atol=0):
        return stand_in
    vectors = upward(acquisition.bvecs)
    order = np.lexsort([*vectors.T, acquisition.bvals])
    bvals, threshold = acquisition.bvals[order], acquisition.b0_threshold
    return Decomposition(Acquisition(bvals, vectors[order], b0_threshold=threshold))


def _evenly_spread(acquisition: Acquisition) -> Acquisition:
    bvals = np.array([group.b for group in acquisition.groups])
    rounded = _B_STEP * np.round(bvals / _B_STEP)
    is_near = np.abs(rounded - bvals) <= np.maximum(_B_TOLERANCE * bvals, 10)
    is_near &= (rounded < acquisition.b0_threshold) == (bvals < acquisition.b0_threshold)
    vectors = [spread_directions(shell.count, i) for i, shell in enumerate(acquisition.shells)]
    return Acquisition(
        np.repeat(np.where(is_near, rounded, np.round(bvals, 3)), acquisition.group_counts),
        np.vstack([np.zeros((acquisition.b0.count, 3)), *vectors]),
        b0_threshold=acquisition.b0_threshold,
    )


def _behaviour(decomposition: Decomposition) -> Array:
    """The noise in each shell mean, then each degree's leading mode: its noise and its gain."""
    noise = np.sum(decomposition.operator**2, axis=1)[None]
    gain = np.einsum("ij,ji->i", decomposition.operator, decomposition.design)[None]
    parts = [np.sqrt(noise[0, : decomposition.group_count])]
    for band in decomposition.bands:
        leading = [np.sqrt(band.of(noise)[0, 0].mean()), band.of(gain)[0, 0].mean()]
        parts.append(np.array([*leading, 10.0 ** band.modes.shape[1]]))
    return np.concatenate(parts)
