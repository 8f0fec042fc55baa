"""A canonical gradient table, on which all scans with the same protocol train their networks.

Motion correction and the scanner's jitter give every scan its own gradient table. A network trained
on each table would have its own offset, about 0.01 in v_iso, which could be mistaken for a
biological difference between subjects.
"""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.relaxation import group_echo_times, is_b0_group
from smsi_bidsapp.core.signal.tensors import upward
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.simulate.protocols import spread_directions

# b-values are rounded to multiples of this (s/mm²), so that jittered ones become the same.
_B_STEP = 50.0
# Rounding may change a b-value by at most this fraction, or by 10 s/mm² if that is more. A larger
# change would bias the diffusivities.
_B_TOLERANCE = 0.02
# How far, as a fraction, the real table's noise and gain may be from the stand-in's. A larger value
# would let more scans share a network, which would suit each of them less well.
_NOISE_TOLERANCE = 0.15


def stand_in(acquisition: Acquisition) -> Acquisition:
    """The acquisition to train on in place of `acquisition`.

    It has the same shells with evenly spread directions, if those carry signal and noise into the
    decomposition as the real directions do. Otherwise it is the real table in a canonical order.
    """
    if all(shell.is_narrow for shell in acquisition.shells):
        even = _evenly_spread(acquisition)
        real, ideal = _noise_and_gain(acquisition), _noise_and_gain(even)
        is_alike = real.shape == ideal.shape and np.allclose(real, ideal, rtol=_NOISE_TOLERANCE)
        # Rounding b-values can reorder shells that differ only in shape or echo time. The network
        # would then take one for the other.
        if is_alike and np.all(np.diff(even.group_of_volume) >= 0):
            return even
    vectors = upward(acquisition.bvecs)
    order = np.lexsort([*vectors.T, acquisition.bshapes, acquisition.bvals])
    table = (acquisition.bvals[order], vectors[order], acquisition.bshapes[order])
    echo_times = _echo_times(acquisition, acquisition.group_of_volume[order])
    return Acquisition(*table, b0_threshold=acquisition.b0_threshold, echo_times=echo_times)


def _echo_times(acquisition: Acquisition, groups: Array) -> Array | None:
    """The echo times in seconds of volumes from these `groups`; None if the scan has only one."""
    return group_echo_times(acquisition)[groups] / 1000 if len(acquisition.echoes) > 1 else None


def _evenly_spread(acquisition: Acquisition) -> Acquisition:
    """The same shells and numbers of volumes, with rounded b-values and even directions."""
    bvals, counts = np.array([group.b for group in acquisition.groups]), acquisition.group_counts
    rounded = _B_STEP * np.round(bvals / _B_STEP)
    is_near = np.abs(rounded - bvals) <= np.maximum(_B_TOLERANCE * bvals, 10)
    is_near &= (rounded < acquisition.b0_threshold) == (bvals < acquisition.b0_threshold)
    vectors = [
        np.zeros((count, 3)) if is_b0 else spread_directions(int(count), index - 1)
        for index, (count, is_b0) in enumerate(zip(counts, is_b0_group(acquisition), strict=True))
    ]
    return Acquisition(
        np.repeat(np.where(is_near, rounded, np.round(bvals, 3)), counts),
        np.vstack(vectors),
        np.repeat(np.round(acquisition.group_shapes, 2), counts),
        b0_threshold=acquisition.b0_threshold,
        echo_times=_echo_times(acquisition, np.repeat(np.arange(len(counts)), counts)),
    )


def _noise_and_gain(acquisition: Acquisition) -> Array:
    """A vector that summarises how a table's decomposition responds to noise and to signal.

    It holds the noise SD of each group's mean. For each degree it then holds the noise SD and the
    gain of the first radial mode, and the number of modes.
    """
    decomposition = Decomposition(acquisition)
    noise = np.sum(decomposition.operator**2, axis=1)[None]
    gain = np.einsum("ij,ji->i", decomposition.operator, decomposition.design)[None]
    parts = [np.sqrt(noise[0, : decomposition.group_count])]
    for band in decomposition.bands:
        leading = [np.sqrt(band.of(noise)[0, 0].mean()), band.of(gain)[0, 0].mean()]
        parts.append(np.array([*leading, band.modes.shape[1]]))
    return np.concatenate(parts)
