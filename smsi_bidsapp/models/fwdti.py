"""Free-water DTI."""

import numpy as np

from smsi_bidsapp.core.acquisition import Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime import vector_math
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.core.signal.tensors import eigensystem, tensor_design, tensor_indices, upward
from smsi_bidsapp.core.solvers.least_squares import minimise, normal_equations, workspace
from smsi_bidsapp.core.solvers.log_linear import LogLinearFit, is_determined
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values, relative_error
from smsi_bidsapp.models.declaration import (
    B_VALUE,
    DIFFUSIVITY,
    DIRECTION,
    NRMSE,
    Option,
    Parameter,
    tissue_beside,
)
from smsi_bidsapp.models.dti import TENSOR_PARAMETERS
from smsi_bidsapp.models.shared.requirements import distinct_b_count, linear_shells, require_shells
from smsi_bidsapp.models.voxels import Chunk, Voxels

# Above the first, tissue's own kurtosis passes for free water. Above the second it swamps it.
_GAUSSIAN_B, _HIGHEST_B = 1600, 3100
# With less tissue than this, its tensor is noise.
_LEAST_TISSUE = 0.05
# The prior, in units of free water's diffusivity: tissue's usual MD, and the SDs of MD and of the
# anisotropic elements. It keeps fluid from being called a fast tissue.
_USUAL_MD, _MD_SPREAD, _ELEMENT_SPREAD = 0.26, 0.1, 0.2
# Rows that take a tensor to its MD, and to its anisotropic part.
_PRIOR_ROWS = np.vstack([
    np.array([1, 1, 1, 0, 0, 0]) / 3 / _MD_SPREAD,
    np.array([[1, -1, 0, 0, 0, 0], [1, 1, -2, 0, 0, 0]]) / [[2], [12**0.5]] / _ELEMENT_SPREAD,
    np.eye(6)[3:] / _ELEMENT_SPREAD,
])  # fmt: skip
_ITERATIONS, _TOLERANCE = 60, 1e-6


class FreeWaterDTI(Estimator):
    """S/S0 = f exp(−b D_w) + (1 − f) exp(−b gᵀDg) (Pasternak et al. 2009; Hoy et al. 2014).

    Nonlinear least squares, with a weak prior on D that vanishes with the noise.
    """

    name = "fwdti"
    title = "Free-water DTI"
    needs = "Two shells with linear encoding, best at b = 500 and 1500; 12 directions in all"
    methods = (
        "A tensor and free water [@pasternak2009] were fitted to several shells [@hoy2014] by "
        "nonlinear least squares, with a weak prior on the tensor."
    )
    caveat = (
        "The model reads any non-Gaussian decay as free water. The tissue's kurtosis therefore "
        "raises fw, more so at higher b, and so does perfusion. Compare fw only within one "
        f"protocol. Where fw is above {1 - _LEAST_TISSUE:g}, the tissue's tensor has no estimate."
    )
    in_default_recipe = False
    free_water_map = "fw"
    cost = (0.0, 8.0, 0.1)
    declared_parameters = (
        Parameter("fw", "fw", "Free water's share of the signal", headline=True),
        *(parameter.within(tissue_beside("fw")) for parameter in TENSOR_PARAMETERS),
        DIRECTION,
        NRMSE,
    )
    declared_options = (
        Option(
            "max_b",
            "auto",
            f"Highest shell to fit. auto: up to {_GAUSSIAN_B}, and further, to {_HIGHEST_B} at "
            "most, until there are two shells",
            choices=("auto",),
            bounds=(1, 1e6),
            unit=B_VALUE,
        ),
        Option("free_water", FREE_WATER, "Its diffusivity", bounds=(0.5, 4), unit=DIFFUSIVITY),
    )

    @property
    def cautions(self) -> list[str]:
        if self.shells[-1].b <= 1.02 * _GAUSSIAN_B:
            return []
        return [
            f"{self.title} was fitted up to b = {self.shells[-1].b:.0f}, where tissue's own "
            "kurtosis passes for free water. Healthy white matter then reads an fw of about 0.2, "
            "with MD too low and FA too high."
        ]

    def _select_shells(self) -> list[Shell]:
        is_automatic = self.options["max_b"] == "auto"
        limit = _HIGHEST_B if is_automatic else self.options["max_b"]
        shells = linear_shells(self.acquisition, limit)
        try:
            require_shells(shells, 2, 12, f" and ≤ {limit:g}")
        except DataError as error:
            raise DataError(f"{error} On one shell, any share of free water fits alike.") from None
        if not self._suffice(shells):
            raise DataError("needs six independent directions.")
        while is_automatic and shells[-1].b > 1.02 * _GAUSSIAN_B and self._suffice(shells[:-1]):
            shells.pop()
        return shells

    def _suffice(self, shells: list[Shell]) -> bool:
        volumes = self.acquisition.volumes_of(shells)
        has_enough = distinct_b_count(shells) >= 2 and sum(shell.count for shell in shells) >= 12
        return has_enough and is_determined(tensor_design(self.acquisition)[volumes])

    def _prepare(self, voxels: Voxels) -> Solver:
        design, diffusivity = tensor_design(self._used), self.options["free_water"]
        plain, water = LogLinearFit(design), np.exp(-diffusivity * self._used.bvals / 1000)
        slopes = np.ascontiguousarray(design[:, 1:].T)

        def fit_chunk(chunk: Chunk) -> Values:
            sigma = voxels.noise(chunk)
            start = _start(plain(chunk.signal)[:, 1:], diffusivity)
            floors = sigma**2 * voxels.is_magnitude
            x = _fit_all(
                chunk.signal, start, slopes, water, sigma / diffusivity, floors, diffusivity
            )
            fw = x[:, 0] / np.maximum(x[:, 0] + x[:, 1], 1e-12)
            has_tissue = fw < 1 - _LEAST_TISSUE
            eigenvalues, axes = eigensystem(np.where(has_tissue[:, None], x[:, 2:], np.nan))
            predicted = x[:, :1] * water + x[:, 1:2] * np.exp(x[:, 2:] @ slopes)
            return {
                "fw": fw,
                **tensor_indices(eigenvalues),
                "direction": upward(axes[:, 0]),
                "nrmse": relative_error(chunk.signal, predicted),
                "coefficients": x,
                "flag_unphysical": eigenvalues[:, 2] < -0.05 * eigenvalues[:, 0],
            }

        return Solver(fit_chunk)

    def _predict(self, values: Values) -> Array:
        x, b = values["coefficients"], self._used.bvals / 1000
        tissue = np.exp(x[:, 2:] @ tensor_design(self._used)[:, 1:].T)
        water = np.exp(-self.options["free_water"] * b)
        return self._on_all_volumes(x[:, :1] * water + x[:, 1:2] * tissue)


def _start(tensors: Array, water: float) -> Array:
    """The signals of water and of tissue, then the tensor, with any excess of MD made water."""
    tensors = np.nan_to_num(tensors)
    md, usual = tensors[:, :3].mean(axis=1), _USUAL_MD * water
    excess = np.clip(md - usual, 0, None)
    tensors[:, :3] -= excess[:, None]
    fw = np.clip(1 - np.exp(-excess), 0.05, 0.9)
    return np.column_stack([fw, 1 - fw, np.clip(tensors, -0.3 * water, water)])


@kernel
def _evaluate(x: Array, problem: tuple, gradient: Array, hessian: Array) -> float:
    """With a floor σ² > 0, the model is the mean of a magnitude, to within 1%."""
    signal, slopes, water, weight, floor, usual_md, jacobian, residual = problem
    count = len(signal)
    tissue = jacobian[1]
    tissue[:count] = 0
    for i in range(6):
        for k in range(count):
            tissue[k] += x[2 + i] * slopes[i, k]
    for k in range(count):
        tissue[k] = vector_math.exp(min(tissue[k], 5.0))
        clean = x[0] * water[k] + x[1] * tissue[k]
        mean = np.sqrt(clean**2 + floor * (1 + 0.571 * floor / (floor + 0.55 * clean**2 + 1e-30)))
        gain = clean / (mean + 1e-30)
        residual[k] = mean - signal[k]
        jacobian[0, k] = gain * water[k]
        tissue[k] *= gain
    for i in range(6):
        for k in range(count):
            jacobian[2 + i, k] = x[1] * tissue[k] * slopes[i, k]
    for row in range(6):
        residual[count + row] = -weight * usual_md / _MD_SPREAD if row == 0 else 0.0
        for i in range(6):
            jacobian[2 + i, count + row] = weight * _PRIOR_ROWS[row, i]
            residual[count + row] += weight * _PRIOR_ROWS[row, i] * x[2 + i]
    return normal_equations(jacobian, residual, gradient, hessian)


@kernel
def _fit_all(
    signals: Array, starts: Array, slopes: Array, water: Array,
    weights: Array, floors: Array, diffusivity: float,
) -> Array:  # fmt: skip
    rows, work, solutions = signals.shape[1] + 6, workspace(8), starts.copy()
    jacobian, residual = np.zeros((8, rows)), np.zeros(rows)
    lower, upper = np.full(8, -2 * diffusivity), np.full(8, 2 * diffusivity)
    lower[:2], upper[:2] = 0.0, 3.0
    for voxel in range(len(signals)):
        noise, usual = (weights[voxel], floors[voxel]), _USUAL_MD * diffusivity
        problem = (signals[voxel], slopes, water, noise[0], noise[1], usual, jacobian, residual)
        minimise(_evaluate, problem, solutions[voxel], lower, upper, work, _ITERATIONS, _TOLERANCE)
    return solutions
