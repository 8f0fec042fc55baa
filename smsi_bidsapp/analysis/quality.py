"""Measures of a scan's quality."""

import numpy as np
from scipy.spatial.distance import cdist

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array

_SAMPLE = 20_000


def bad_voxel_counts(data: Array, acquisition: Acquisition, mask: Array) -> dict[str, int]:
    not_finite, negative = np.zeros((2, mask.sum()), dtype=bool)
    b0 = np.zeros(mask.sum())
    # Indexing the transposes follows the image's layout in memory.
    for volume in range(data.shape[3]):
        values = data[..., volume].T[mask.T]
        not_finite |= ~np.isfinite(values)
        negative |= values < 0
        b0 += np.nan_to_num(values, posinf=0, neginf=0) if acquisition.is_b0[volume] else 0
    counts = {"nonfinite": not_finite, "negative": negative, "zero_b0": (b0 <= 0) & ~not_finite}
    return {name: int(flags.sum()) for name, flags in counts.items()}


def neighbour_correlations(data: Array, acquisition: Acquisition, mask: Array) -> Array:
    """Each weighted volume's correlation with the one nearest to it in q-space; NaN for b0."""
    chosen = tuple(index[:: 1 + mask.sum() // _SAMPLE] for index in np.nonzero(mask.T))[::-1]
    values = np.nan_to_num(data[chosen], posinf=0, neginf=0).astype(float)
    values -= values.mean(axis=0)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-30)
    tensors = acquisition.btensors.reshape(-1, 9)
    distances = cdist(tensors, tensors)
    # A volume of another echo time has another contrast, so it is the last resort.
    echoes = acquisition.echo_of_volume
    distances += distances.max() * (echoes[:, None] != echoes)
    distances[np.eye(len(tensors), dtype=bool) | acquisition.is_b0] = np.inf
    return np.where(
        acquisition.is_b0, np.nan, np.sum(values * values[:, distances.argmin(axis=1)], axis=0)
    )
