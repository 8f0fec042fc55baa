"""Diffusion tensor imaging."""

import numpy as np

from smsi_bidsapp.core.acquisition import Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.signal.tensors import eigensystem, tensor_design, tensor_indices, upward
from smsi_bidsapp.core.solvers.log_linear import LogLinearFit, is_determined, relative_errors
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values
from smsi_bidsapp.models.declaration import (
    B_VALUE,
    DIRECTION,
    NRMSE,
    Option,
    Parameter,
    diffusivity,
)
from smsi_bidsapp.models.shared.fit_error import without_trivial_error
from smsi_bidsapp.models.shared.requirements import linear_shells
from smsi_bidsapp.models.voxels import Chunk, Voxels

TENSOR_PARAMETERS = (
    Parameter("fa", "FA", "Fractional anisotropy", headline=True),
    diffusivity("md", "MD", "Mean diffusivity", headline=True),
    diffusivity("ad", "AD", "Axial diffusivity"),
    diffusivity("rd", "RD", "Radial diffusivity"),
)
_GAUSSIAN_B = 1300
_ENOUGH_DIRECTIONS = 12


class DTI(Estimator):
    """ln S = ln S0 − B:D (Basser et al. 1994), by iterated weighted least squares."""

    name = "dti"
    title = "DTI"
    needs = "Six independent directions with linear encoding"
    methods = (
        "The diffusion tensor [@basser1994] was fitted by iterated weighted linear least squares "
        "[@veraart2013]."
    )
    caveat = (
        "FA falls where fibres cross as well as where they are lost, and diffusivities fall "
        "with the b-value that was fitted."
    )
    cost = (0.0, 1.5, 0.005)
    tissues = ("white", "grey", "fluid")
    declared_parameters = (*TENSOR_PARAMETERS, DIRECTION, NRMSE)
    declared_options = (
        Option(
            "max_b",
            "auto",
            f"Highest shell to fit. auto: up to {_GAUSSIAN_B}, and further until there "
            f"are {_ENOUGH_DIRECTIONS} directions at b ≥ 250",
            choices=("auto",),
            bounds=(1, 1e6),
            unit=B_VALUE,
        ),
    )

    def _select_shells(self) -> list[Shell]:
        max_b = self.options["max_b"]
        shells = linear_shells(self.acquisition, np.inf if max_b == "auto" else max_b)
        if not self._determines_tensor(shells):
            limit = "" if max_b == "auto" else f" at b ≤ {max_b:g}"
            raise DataError(f"needs six independent directions{limit}.")
        while max_b == "auto" and shells[-1].b > _GAUSSIAN_B:
            directions = sum(shell.count for shell in shells[:-1] if shell.b >= 250)
            if directions < _ENOUGH_DIRECTIONS or not self._determines_tensor(shells[:-1]):
                break
            shells.pop()
        return shells

    def _determines_tensor(self, shells: list[Shell]) -> bool:
        design = tensor_design(self.acquisition)[self.acquisition.volumes_of(shells)]
        return sum(shell.count for shell in shells) >= 6 and is_determined(design)

    def _prepare(self, voxels: Voxels) -> Solver:
        design = tensor_design(self._used)
        fit_logarithm = LogLinearFit(design)

        def fit_chunk(chunk: Chunk) -> Values:
            coefficients = fit_logarithm(chunk.signal)
            eigenvalues, eigenvectors = eigensystem(coefficients[:, 1:])
            return {
                **tensor_indices(eigenvalues),
                "direction": upward(eigenvectors[:, 0]),
                "nrmse": relative_errors(chunk.signal, coefficients @ design.T),
                "coefficients": coefficients,
                "flag_unphysical": eigenvalues[:, 2] < 0,
            }

        measurements = sum(shell.count for shell in self.shells)
        return without_trivial_error(Solver(fit_chunk), measurements, design.shape[1] - 1)

    def _predict(self, values: Values) -> Array:
        return np.exp(values["coefficients"] @ tensor_design(self.acquisition).T)
