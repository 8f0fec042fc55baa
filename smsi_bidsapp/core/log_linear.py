"""Weighted least squares on the logarithm of a signal, for tensor and cumulant fits."""

import numpy as np

from smsi_bidsapp.core.compiled import kernel
from smsi_bidsapp.core.linalg import solve_in_place
from smsi_bidsapp.core.types import Array

_SMALLEST_SIGNAL = 1e-12
# A sample that noise has pushed to zero would be an unbounded outlier in the logarithm.
_LARGEST_DROP = np.log(20.0)


class LogLinearFit:
    """Solves ln S = design · x, weighted by the squared predicted signal (Veraart et al. 2013)."""

    def __init__(self, design: Array) -> None:
        self.scales = np.linalg.norm(design, axis=0)
        self.design = design / self.scales
        rows, columns = np.tril_indices(design.shape[1])
        self._products = self.design[:, rows] * self.design[:, columns]

    def __call__(self, signal: Array) -> Array:
        """Coefficients (voxels, columns); NaN where the weighted design is singular."""
        return solve_packed(*self.normal_equations(signal)) / self.scales

    def normal_equations(self, signal: Array, reweightings: int = 2) -> tuple[Array, Array]:
        """The last weighted system, for the unit-norm columns: packed lower triangles, targets."""
        logarithm = np.log(np.maximum(signal, _SMALLEST_SIGNAL))
        system = self._system(np.maximum(signal, 0) ** 2 + 1e-10, logarithm)
        for _ in range(reweightings):
            predicted = np.clip(solve_packed(*system) @ self.design.T, -30, 1)
            weights = np.exp(2 * predicted) + 1e-10
            system = self._system(weights, np.maximum(logarithm, predicted - _LARGEST_DROP))
        return system

    def _system(self, weights: Array, logarithm: Array) -> tuple[Array, Array]:
        return weights @ self._products, (weights * logarithm) @ self.design


@kernel
def unpack(packed: Array, matrix: Array) -> None:
    """Copy a packed lower triangle into a square matrix."""
    position = 0
    for row in range(len(matrix)):
        for column in range(row + 1):
            matrix[row, column] = packed[position + column]
        position += row + 1


@kernel
def solve_packed(packed: Array, targets: Array) -> Array:
    size = targets.shape[1]
    solutions, matrix = targets.copy(), np.empty((size, size))
    for voxel in range(len(targets)):
        unpack(packed[voxel], matrix)
        if not solve_in_place(matrix, solutions[voxel], size):
            solutions[voxel] = np.nan
    return solutions


def is_determined(design: Array) -> bool:
    """Whether the design fixes every coefficient, with room for rounded gradient files."""
    norms = np.linalg.norm(design, axis=0)
    if len(design) < design.shape[1] or not norms.all():
        return False
    strengths = np.linalg.svd(design / norms, compute_uv=False)
    return bool(strengths[-1] > 1e-4 * strengths[0])
