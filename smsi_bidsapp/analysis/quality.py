"""Measures of a scan's quality."""

from itertools import permutations, product

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.prediction import prediction_weights

_OUTLIER_SPREADS, _OUTLIER_LOSS, _SMALLEST_SLICE = 4.0, 0.15, 0.25
_SAMPLE = 20_000
# How much more coherent another reading of the table must be to be worth a warning.
_COHERENCE_MARGIN = 1.05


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


def slice_losses(
    data: Array, acquisition: Acquisition, mask: Array, axis: int
) -> tuple[Array, Array]:
    """Each slice's loss of signal against what other volumes predict, and the outliers."""
    places = np.nonzero(mask.T)[2 - axis]
    sizes = np.bincount(places, minlength=mask.shape[axis])
    volumes = (
        np.nan_to_num(data[..., v].T[mask.T], posinf=0, neginf=0) for v in range(data.shape[3])
    )
    means = np.array([np.bincount(places, values, len(sizes)) for values in volumes]) / np.maximum(
        sizes, 1
    )
    used, (weights, predictable) = (
        sizes > _SMALLEST_SLICE * sizes.max(),
        prediction_weights(acquisition),
    )
    means = means[:, used] / np.maximum(np.median(means[:, used], axis=1, keepdims=True), 1e-30)
    losses = np.zeros((len(acquisition), len(sizes)))
    losses[:, used] = (1 - means / np.maximum(weights @ means, 1e-3)) * predictable[:, None]
    spread = 1.4826 * np.median(np.abs(losses[predictable]), axis=0) if predictable.any() else 0
    return losses, losses > np.maximum(_OUTLIER_SPREADS * spread, _OUTLIER_LOSS)


def neighbour_correlations(data: Array, acquisition: Acquisition, mask: Array) -> Array:
    """Each weighted volume's correlation with the one nearest to it in q-space; NaN for b0."""
    chosen = tuple(index[:: 1 + mask.sum() // _SAMPLE] for index in np.nonzero(mask.T))[::-1]
    values = np.nan_to_num(data[chosen], posinf=0, neginf=0).astype(float)
    values -= values.mean(axis=0)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-30)
    tensors = acquisition.btensors.reshape(-1, 9)
    distances = np.linalg.norm(tensors[:, None] - tensors, axis=2)
    distances[np.eye(len(tensors), dtype=bool) | acquisition.is_b0] = np.inf
    return np.where(
        acquisition.is_b0, np.nan, np.sum(values * values[:, distances.argmin(axis=1)], axis=0)
    )


def gradient_check(fa: Array, directions: Array, voxel_size: Array) -> str | None:
    """ "ok", or how the table's axes seem to be wrong; None if there are too few fibres to tell.

    `directions` follow the image's axes. Fibres continue along themselves, so with the right table
    a step along a voxel's axis reaches the same axis again.
    """
    fibres = np.argwhere(fa > 0.35)
    if len(fibres) < 300 or np.ptp(fibres, axis=0).min() < 8:
        return None
    fibres = fibres[:: 1 + len(fibres) // _SAMPLE]
    own, scores = directions[tuple(fibres.T)], {}
    for order, flipped in product(permutations(range(3)), (None, 0, 1, 2)):
        step = (
            own[:, order]
            * np.where(np.arange(3) == flipped, -1, 1)
            * 2
            * voxel_size.mean()
            / voxel_size
        )
        ends = np.clip(
            np.rint([fibres + step, fibres - step]).astype(int), 0, np.array(fa.shape) - 1
        )
        there = tuple(np.moveaxis(ends, -1, 0))
        agreement = np.sum(directions[there] * own, axis=-1) ** 8
        scores[order, flipped] = np.mean(fa[tuple(fibres.T)] * fa[there] * agreement)
    order, flipped = best = max(scores, key=lambda key: scores[key])
    if scores[best] < _COHERENCE_MARGIN * scores[(0, 1, 2), None]:
        return "ok"
    faults = []
    if order != (0, 1, 2):
        faults.append(f"axes in the order {', '.join('xyz'[i] for i in order)}")
    if flipped is not None:
        faults.append(f"{'xyz'[flipped]} flipped")
    return " and ".join(faults)
