"""Clusters of neighbouring voxels: how TFCE forms them, and those that a test found."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.types import Array

# In how many axes a voxel's neighbours may differ from it, by the number of those neighbours.
_DIFFERING_AXES = {6: 1, 18: 2, 26: 3}


class Tfce(NamedTuple):
    """The settings of threshold-free cluster enhancement (Smith and Nichols 2009).

    A voxel has 6, 18 or 26 `neighbours`. The exponents are the paper's E and H.
    """

    neighbours: int
    extent_exponent: float
    height_exponent: float = 2.0


# The method's usual values.
VOLUME = Tfce(neighbours=6, extent_exponent=0.5)
# The usual values for a skeleton. It is one voxel thick, so where it runs obliquely its voxels
# touch only at edges or corners. Its clusters grow in two dimensions, so extent counts for more.
SHEET = Tfce(neighbours=26, extent_exponent=1.0)


class VoxelClusters(NamedTuple):
    """`labels` (x, y, z) numbers the clusters from 1, the largest first, and is 0 elsewhere.

    `sizes` (clusters,) counts their voxels. `peaks` (clusters,) has the flat index of the voxel
    with the largest |t| in each.
    """

    labels: Array
    sizes: Array
    peaks: Array


def find_clusters(t: Array, is_found: Array, neighbours: int) -> VoxelClusters:
    """Join the voxels of `is_found` (x, y, z) that touch and have the same sign of `t`."""
    structure = ndimage.generate_binary_structure(3, _DIFFERING_AXES[neighbours])
    positive, count = ndimage.label(is_found & (t > 0), structure)
    negative, _ = ndimage.label(is_found & (t < 0), structure)
    labels = np.where(negative > 0, negative + count, positive)
    voxels = np.flatnonzero(labels)
    voxels = voxels[np.argsort(-np.abs(t.flat[voxels]), kind="stable")]
    _, firsts, sizes = np.unique(labels.flat[voxels], return_index=True, return_counts=True)
    order = np.lexsort((firsts, -sizes))
    numbers = np.r_[0, np.argsort(order) + 1].astype(np.int32)
    return VoxelClusters(numbers[labels], sizes[order], voxels[firsts[order]])
