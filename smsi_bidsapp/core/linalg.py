"""Small dense systems inside compiled loops, where a LAPACK call would cost more than the work."""

import numpy as np

from smsi_bidsapp.core.compiled import kernel
from smsi_bidsapp.core.types import Array


@kernel
def cholesky(matrix: Array, size: int) -> bool:
    """Overwrite the lower triangle with L, its diagonal inverted. False unless it is definite."""
    for row in range(size):
        for column in range(row + 1):
            total = matrix[row, column]
            for k in range(column):
                total -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = total * matrix[column, column]
            elif total > 0:
                matrix[row, row] = 1 / np.sqrt(total)
            else:
                return False
    return True


@kernel
def forward_substitute(factor: Array, vector: Array, size: int) -> None:
    """vector ← L⁻¹ vector."""
    for row in range(size):
        total = vector[row]
        for k in range(row):
            total -= factor[row, k] * vector[k]
        vector[row] = total * factor[row, row]


@kernel
def back_substitute(factor: Array, vector: Array, size: int) -> None:
    """vector ← L⁻ᵀ vector."""
    for row in range(size - 1, -1, -1):
        value = vector[row] * factor[row, row]
        vector[row] = value
        for k in range(row):
            vector[k] -= factor[row, k] * value


@kernel
def solve_in_place(matrix: Array, vector: Array, size: int) -> bool:
    """Solve a positive definite system given by its lower triangle, destroying the matrix."""
    if not cholesky(matrix, size):
        return False
    forward_substitute(matrix, vector, size)
    back_substitute(matrix, vector, size)
    return True
