"""RotInv's objective in plain NumPy, minimised by SciPy: the compiled fit's oracle and peer."""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import eval_legendre

NODES, WEIGHTS = (part[24:] for part in np.polynomial.legendre.leggauss(48))


def fit_with_scipy(acquisition, invariants, measured, sigma, starts):
    """The lowest cost from any start, and its (f, Da, De∥, De⊥, p2, S0, p4)."""
    b, degrees = acquisition.group_b[invariants.groups, None], invariants.degrees
    projector = WEIGHTS * eval_legendre(degrees[:, None], NODES)
    weights = (2 * degrees + 1) / invariants.noise_power
    root_weights = np.sqrt(weights / weights.sum())
    bias = sigma**2 * invariants.noise_power * 2 * degrees / (2 * degrees + 1)

    def residuals(x):
        f, da, depar, deperp, p2, s0, p4 = x
        outer = np.exp(-b * (deperp + (depar - deperp) * NODES**2))
        kernels = np.sum(projector * (f * np.exp(-b * da * NODES**2) + (1 - f) * outer), axis=1)
        signal = s0 * np.array([1, p2, p4])[degrees // 2] * kernels
        return root_weights * (np.sqrt(signal**2 + bias) - measured)

    upper = np.array([1, 3, 3, 3, 1, 10, 1])
    results = [
        least_squares(residuals, np.clip([*x, 1, x[4] ** 2], 2e-3, upper - 1e-3), bounds=(0, upper))
        for x in starts
        if np.isfinite(x).all()
    ]
    best = min(results, key=lambda result: result.cost)
    return 2 * best.cost, best.x
