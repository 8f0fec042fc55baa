"""Choosing among the minima that different starts reach."""

import numpy as np

from smsi_bidsapp.core.types import Array

# Eq. 13: the plus branch lies between these values of β.
BRANCH_POINTS = (4 - np.sqrt(40 / 3), 4 + np.sqrt(40 / 3))
_CLUSTER_SIZE = 0.05


def beta_of(solutions: Array) -> Array:
    return (solutions[..., 1] - solutions[..., 2]) / np.maximum(solutions[..., 3], 1e-3)


def branch_of(solutions: Array) -> Array:
    """+1, −1, or NaN where there is no solution."""
    beta = beta_of(solutions)
    return np.where((beta > BRANCH_POINTS[0]) & (beta < BRANCH_POINTS[1]), 1, -1) + 0 * beta


def lowest(solutions: Array, costs: Array) -> Array:
    """Each voxel's best solution (voxels, starts, parameters); NaN if no cost is finite."""
    best = solutions[np.arange(len(costs)), costs.argmin(axis=1)]
    return np.where(np.isfinite(costs.min(axis=1, keepdims=True)), best, np.nan)


def at_bound(solutions: Array, upper: Array) -> Array:
    kernel = solutions[..., :4]
    return np.asarray(((kernel <= 0) | (kernel >= upper[:4])).any(axis=-1))


def most_prevalent(solutions: Array, upper: Array) -> Array:
    """The mean of the largest cluster (Sec. 4.4). Minima at a bound count only if all are."""
    inside = ~at_bound(solutions, upper)
    counted = inside | ~inside.any(axis=1, keepdims=True)
    near = counted[:, None, :] & counted[:, :, None]
    for values in np.moveaxis(solutions[..., :5] / upper[:5], -1, 0):
        near &= np.abs(values[:, None, :] - values[:, :, None]) < _CLUSTER_SIZE
    members = near[np.arange(len(near)), near.sum(axis=2).argmax(axis=1)]
    return np.einsum("vs,vsp->vp", members, solutions) / members.sum(axis=1, keepdims=True)
