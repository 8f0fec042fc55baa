"""Non-negative elastic net for few measurements and many atoms (Huynh et al. 2020, Eq. 15).

    minimise ‖Aν − y‖² + γ1 ‖diag(w) ν‖₁ + γ2 ‖ν‖²  over ν ≥ 0.

With the residual r = y − Aν, the solution is ν = max(0, Aᵀr − γ1 w/2)/γ2, and r minimises the
strongly convex ½‖r‖² − r·y + ½γ2‖ν(r)‖². Newton's method thus has one unknown per row of A.
"""

import numpy as np

from smsi_bidsapp.core.compiled import kernel
from smsi_bidsapp.core.linalg import solve_in_place
from smsi_bidsapp.core.types import Array

_NEWTON_STEPS = 200


@kernel
def _project(dictionary: Array, vector: Array, result: Array) -> None:
    """result ← Aᵀ vector."""
    result[:] = 0
    for row in range(dictionary.shape[0]):
        value = vector[row]
        for atom in range(dictionary.shape[1]):
            result[atom] += value * dictionary[row, atom]


@kernel
def _step_length(excess: Array, change: Array, slope: float, curvature: float) -> float:
    """The root in t of slope + t·curvature + Σ change·max(0, excess + t·change)."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(30):
        first, second = slope + length * curvature, curvature
        for atom in range(len(excess)):
            value = excess[atom] + length * change[atom]
            active = change[atom] if value > 0 else 0.0
            first += active * value
            second += active * active
        if abs(first) <= 1e-3 * second * length:
            break
        if first > 0:
            high = length
        else:
            low = length
        length -= first / second
        if not low < length < high:
            length = (low + high) / 2
    return length


@kernel
def _solve(
    dictionary: Array, atoms: Array, target: Array, thresholds: Array, gamma2: float,
    residual: Array, solution: Array, work: tuple[Array, Array, Array, Array],
) -> None:  # fmt: skip
    """Newton's method from the given residual. Everything is multiplied through by γ2."""
    excess, change, step, hessian = work
    rows, count = dictionary.shape
    _project(dictionary, residual, excess)
    for atom in range(count):
        excess[atom] -= thresholds[atom]
    for _ in range(_NEWTON_STEPS):
        hessian[:] = 0
        for i in range(rows):
            step[i] = gamma2 * (target[i] - residual[i])
            hessian[i, i] = gamma2
        for atom in range(count):
            if excess[atom] > 0:
                for i in range(rows):
                    value = atoms[atom, i]
                    step[i] -= value * excess[atom]
                    for j in range(i + 1):
                        hessian[i, j] += value * atoms[atom, j]
        if not solve_in_place(hessian, step, rows):
            break
        _project(dictionary, step, change)
        flips = 0
        for atom in range(count):
            flips += (excess[atom] > 0) != (excess[atom] + change[atom] > 0)
        length = 1.0
        if flips:
            slope = curvature = 0.0
            for i in range(rows):
                slope += gamma2 * step[i] * (residual[i] - target[i])
                curvature += gamma2 * step[i] * step[i]
            length = _step_length(excess, change, slope, curvature)
        for i in range(rows):
            residual[i] += length * step[i]
        for atom in range(count):
            excess[atom] += length * change[atom]
        # The problem is quadratic while no atom enters or leaves, so this step was exact.
        if not flips:
            break
    for atom in range(count):
        solution[atom] = max(excess[atom], 0.0) / gamma2


@kernel
def reweighted_elastic_net(
    dictionary: Array, targets: Array, start: Array,
    gamma1: float, gamma2: float, xi: float, rounds: int,
) -> Array:  # fmt: skip
    """Eq. 25 for each row of `targets`: w_j = 1/(ξ + ν_{j−1}), from ν_0 = `start`.

    One round from a start of 1 − ξ is the plain elastic net, with w = 1.
    """
    rows, count = dictionary.shape
    atoms = np.ascontiguousarray(dictionary.T)
    work = (np.empty(count), np.empty(count), np.empty(rows), np.empty((rows, rows)))
    thresholds, residual = np.empty(count), np.empty(rows)
    spectra = start.copy()
    for voxel in range(len(targets)):
        spectrum = spectra[voxel]
        residual[:] = 0
        for _ in range(rounds):
            for atom in range(count):
                thresholds[atom] = 0.5 * gamma1 / (xi + spectrum[atom])
            _solve(dictionary, atoms, targets[voxel], thresholds, gamma2, residual, spectrum, work)
    return spectra
