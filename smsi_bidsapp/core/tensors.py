"""Diffusion tensors, stored as (xx, yy, zz, xy, xz, yz)."""

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array

_ROWS, _COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
_AS_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def tensor_design(acquisition: Acquisition) -> Array:
    """Columns of ln S = ln S0 − B:D, for D in µm²/ms."""
    weighting = acquisition.btensors[:, _ROWS, _COLUMNS] * [1, 1, 1, 2, 2, 2] / 1000
    return np.column_stack([np.ones(len(acquisition)), -weighting])


def eigensystem(tensors: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors as rows. NaN tensors give NaN."""
    finite = np.asarray(np.isfinite(tensors).all(axis=1))
    values, vectors = np.linalg.eigh(np.where(finite[:, None], tensors, 0)[:, _AS_MATRIX])
    values[~finite], vectors[~finite] = np.nan, np.nan
    return values[:, ::-1], vectors.transpose(0, 2, 1)[:, ::-1]


def tensor_indices(eigenvalues: Array) -> dict[str, Array]:
    """FA, MD, AD and RD, with negative eigenvalues taken as zero."""
    values = np.maximum(eigenvalues, 0)
    mean = values.mean(axis=1)
    spread = np.sum((values - mean[:, None]) ** 2, axis=1)
    anisotropy = np.sqrt(1.5 * spread / np.maximum(np.sum(values**2, axis=1), 1e-30))
    return {"fa": anisotropy, "md": mean, "ad": values[:, 0], "rd": values[:, 1:].mean(axis=1)}


def upward(directions: Array) -> Array:
    """Axes with the arbitrary sign fixed: the largest component is positive."""
    largest = np.take_along_axis(directions, np.abs(directions).argmax(-1)[..., None], axis=-1)
    return np.where(largest < 0, -directions, directions)
