"""Rotational invariants S_l of each shell (Novikov et al. 2018, Eq. 5)."""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell, is_spherical
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.harmonics import coefficient_count, degrees, signal_basis
from smsi_bidsapp.core.types import Array

# An order is fitted only if the mean variance of its coefficients is within this factor of what
# evenly spread directions would give. A larger factor would admit higher but noisier orders.
_LARGEST_NOISE_FACTOR = 3.0


def shell_order(acquisition: Acquisition, shell: Shell, highest: int) -> int:
    """The highest harmonic order, up to `highest`, that a shell's directions determine well."""
    if is_spherical(np.array(shell.shape)):
        return 0
    for order in range(highest, 0, -2):
        if shell.count >= coefficient_count(order):
            basis = signal_basis(acquisition.bvecs[shell.volumes], order)
            normalised = basis / np.sqrt(2 * degrees(order) + 1)
            singular_values = np.linalg.svd(normalised, compute_uv=False)
            noise_factor = np.mean(shell.count / np.maximum(singular_values, 1e-9) ** 2)
            if noise_factor < _LARGEST_NOISE_FACTOR:
                return order
    return 0


def group_orders(acquisition: Acquisition, highest: int) -> list[int]:
    """The `shell_order` of each of `acquisition.groups`. It is 0 for b0 volumes."""
    return [
        shell_order(acquisition, group, highest) if group in acquisition.shells else 0
        for group in acquisition.groups
    ]


def _higher_degrees(acquisition: Acquisition, orders: list[int]) -> Array:
    """The matrix (volumes, volumes) that extracts the part of a signal above each group's order.

    That part is estimated from all shells together. Left in, it would alias into the lower degrees:
    the mean of three directions, for example, is far from the spherical mean.
    """
    joint = Decomposition(acquisition)
    design, order = np.zeros_like(joint.design), np.array(orders)[acquisition.group_of_volume]
    for part in joint.bands:
        design[order < part.degree, part.columns] = joint.design[order < part.degree, part.columns]
    return design @ joint.operator


class Invariants:
    """The invariants S_l = √(Σ_m S_lm²) with l ≤ `degree`, for one acquisition.

    Each shell is fitted up to the order that its directions allow, at most `highest_order`, and
    gives the invariants up to that order. The b0 volumes give only l = 0.

    `groups` and `degrees` (invariants,) give the group and the l of each invariant. `operator`
    (coefficients, volumes) maps a signal to the S_lm. Noise with σ = 1 adds `noise_power`
    (invariants,) to the square of an invariant with l > 0, and gives every invariant the variance
    noise_power/(2l + 1).
    """

    def __init__(self, acquisition: Acquisition, degree: int, highest_order: int) -> None:
        self.orders = group_orders(acquisition, highest_order)
        rows, labels = [], []
        for index, (group, order) in enumerate(zip(acquisition.groups, self.orders, strict=True)):
            kept = degrees(min(order, degree))
            inverse = np.linalg.pinv(signal_basis(acquisition.bvecs[group.volumes], order))
            rows.append(np.zeros((len(kept), len(acquisition))))
            rows[-1][:, group.volumes] = inverse[: len(kept)]
            labels += [(index, band) for band in kept]
        self.operator = np.vstack(rows)
        self.operator -= self.operator @ _higher_degrees(acquisition, self.orders)
        distinct, membership = np.unique(labels, axis=0, return_inverse=True)
        self.groups, self.degrees = np.ascontiguousarray(distinct.T)
        self._sums = np.eye(len(distinct), dtype=np.float32)[membership]
        self._means = np.flatnonzero(np.array(labels)[:, 1] == 0)
        self.noise_power = np.sum(self.operator**2, axis=1) @ self._sums

    def __call__(self, signal: Array) -> Array:
        """The invariants (voxels, invariants) of signals (voxels, volumes), in the same unit."""
        return self.of_coefficients(signal @ self.operator.T)

    def of_coefficients(self, coefficients: Array) -> Array:
        """The invariants from the S_lm (voxels, coefficients). Those with l = 0 keep their sign."""
        invariants = np.sqrt(coefficients**2 @ self._sums)
        invariants[:, self.degrees == 0] = coefficients[:, self._means]
        return invariants
