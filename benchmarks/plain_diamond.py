"""DIAMOND's objective in plain NumPy, minimised by SciPy: the compiled fit's oracle and peer."""

import numpy as np
from scipy.optimize import least_squares

from smsi_bidsapp.models.diamond.posterior import LOWER, UPPER


def fit_with_scipy(acquisition, signal, start, count):
    """The squared residual that `count` fascicles reach from the state `start`."""
    b, shapes = acquisition.bvals / 1000, acquisition.bshapes
    along, across = b * (1 + 2 * shapes) / 3, b * (1 - shapes) / 3

    def residuals(x):
        weight, axial, ratio, u, t, polar, azimuth = x[1:].reshape(-1, 7).T[..., None]
        axes = np.hstack(
            [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
        )
        squares, r, a = (axes @ acquisition.bvecs.T) ** 2, axial * ratio * u, axial * (1 - t) * u
        h = squares * along / (1 + r * along) + (1 - squares) * across / (1 + r * across)
        q = 1 + (a - r) * h
        each = (q * (1 + r * along) * (1 + r * across) ** 2) ** (-1 / u) * np.exp(
            -axial * t * h / q
        )
        return x[0] * np.exp(-3 * b) + np.sum(weight * each, axis=0) - signal

    rows = [[*row[:5], np.arccos(row[7]), np.arctan2(row[6], row[5])] for row in start[:count]]
    bounds = np.r_[0, np.tile(LOWER, count)], np.r_[np.inf, np.tile(UPPER, count)]
    return (
        2
        * least_squares(
            residuals, np.r_[start[-1, 0], np.ravel(rows)], bounds=bounds, ftol=1e-4
        ).cost
    )
