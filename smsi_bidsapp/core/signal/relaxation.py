"""T2 relaxation in a scan with several echo times: each compartment decays as exp(−TE/T2).

Times are in ms here, although `Acquisition` holds them in seconds. A "group" is one of
`Acquisition.groups`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array

# In ms. The exact value matters little, because fluid loses only a few percent of its signal over
# the echo times of a diffusion scan.
FREE_WATER_T2 = 2000.0


class Decays(NamedTuple):
    """The factors exp(−TE/T2) of the Standard Model's compartments, each (voxels, groups).

    `fluid` is the same in every voxel, and has a single row.
    """

    sticks: Array
    zeppelin: Array
    fluid: Array


def group_echo_times(acquisition: Acquisition) -> Array:
    """The echo time of each group (groups,) in ms. All are 0 if the scan has only one."""
    return np.array([1000 * (group.echo_time or 0.0) for group in acquisition.groups])


def is_b0_group(acquisition: Acquisition) -> Array:
    """Whether each group (groups,) holds unweighted volumes. Each echo time may have one such."""
    return acquisition.is_b0[[group.volumes[0] for group in acquisition.groups]]


def compartment_decays(
    acquisition: Acquisition, t2a: ArrayLike, t2e: ArrayLike, origin: float = 0.0
) -> Decays:
    """The decays exp(−(TE − origin)/T2), for the sticks' `t2a` and the zeppelin's `t2e` (voxels,).

    `origin` is the echo time at which the compartments' signal fractions are stated.
    """
    delays = group_echo_times(acquisition) - origin
    return Decays(*(np.exp(-delays / np.reshape(t2, (-1, 1))) for t2 in (t2a, t2e, FREE_WATER_T2)))
