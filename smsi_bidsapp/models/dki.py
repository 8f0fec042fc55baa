"""Diffusion kurtosis imaging."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from smsi_bidsapp.core.acquisition import Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.signal import cumulants
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.core.signal.tensors import eigensystem, tensor_indices
from smsi_bidsapp.core.solvers.log_linear import LogLinearFit, is_determined, relative_errors
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values
from smsi_bidsapp.models.declaration import B_VALUE, NRMSE, Option, Parameter
from smsi_bidsapp.models.dti import TENSOR_PARAMETERS
from smsi_bidsapp.models.shared.fit_error import without_trivial_error
from smsi_bidsapp.models.shared.requirements import distinct_b_count, linear_shells, require_shells
from smsi_bidsapp.models.voxels import Chunk, Voxels

_PREFERRED_B, _HIGHEST_B = 2500, 3100
# With fewer than two directions per unknown, noise costs more than the bias of a higher b.
_ENOUGH_DIRECTIONS, _STEADYING_B = 42, 3800
TENSOR_VALUES = ("coefficients", "nrmse", "flag_constrained")
KURTOSIS_OPTIONS = (
    Option(
        "max_b",
        "auto",
        f"Highest shell to fit. auto: up to {_PREFERRED_B}, and further, to "
        f"{_STEADYING_B} at most, until there are two shells and {_ENOUGH_DIRECTIONS} directions",
        choices=("auto",),
        bounds=(1, 1e6),
        unit=B_VALUE,
    ),
    Option(
        "constraints",
        True,
        "Enforce 0 ≤ K ≤ 9/D, which holds for any mixture of diffusivities from 0 to 3 µm²/ms",
    ),
    Option(
        "monotonic",
        False,
        "Tighten that to K ≤ 3/(b D), so that the fitted signal never rises with b. It steadies "
        "sparse data, and biases crossings",
    ),
)


def kurtosis_settings(options: Mapping[str, Any]) -> tuple[Any, ...]:
    """Estimators that agree in these fit the same tensors."""
    return tuple(options.get(option.name, option.default) for option in KURTOSIS_OPTIONS)


@dataclass(frozen=True)
class Kurtosis:
    """The tensor's eigensystem, C4, and MD² W_iijj in the eigenframe."""

    eigenvalues: Array
    eigenvectors: Array
    c4: Array
    elements: Array


class KurtosisEstimator(Estimator):
    """ln S = ln S0 − b D(g) + b² MD² W(g)/6 (Jensen et al. 2005), and what follows from D and W."""

    needs = f"Two shells up to b = {_HIGHEST_B} with linear encoding, 15 distinct directions"
    cost = (0.0, 6.0, 0.04)
    declared_options: ClassVar[tuple[Option, ...]] = KURTOSIS_OPTIONS
    # The TENSOR_VALUES of a sibling's fit to the same voxels with the same KURTOSIS_OPTIONS.
    tensors: Values | None = None

    @abstractmethod
    def _derive(self, kurtosis: Kurtosis) -> Values: ...

    def _select_shells(self) -> list[Shell]:
        automatic = self.options["max_b"] == "auto"
        limit = _HIGHEST_B if automatic else self.options["max_b"]
        shells = linear_shells(self.acquisition, limit)
        require_shells(shells, 2, 21, f" and ≤ {limit:g}")
        if not self._determines_tensors(shells):
            raise DataError("needs 15 well-spread directions, and six of them in a second shell.")
        return self._lowest_sufficient_shells() if automatic else shells

    def _lowest_sufficient_shells(self) -> list[Shell]:
        shells = linear_shells(self.acquisition, _STEADYING_B)
        preferred = linear_shells(self.acquisition, _PREFERRED_B)
        for count in range(len(preferred), len(shells)):
            directions = sum(shell.count for shell in shells[:count])
            if directions >= _ENOUGH_DIRECTIONS and self._determines_tensors(shells[:count]):
                return shells[:count]
        return shells

    def _determines_tensors(self, shells: list[Shell]) -> bool:
        design = cumulants.cumulant_design(self.acquisition, 4)
        volumes = self.acquisition.volumes_of(shells)
        return distinct_b_count(shells) >= 2 and is_determined(design[volumes])

    def _prepare(self, voxels: Voxels) -> Solver:
        design = cumulants.cumulant_design(self._used, 4)
        fit_logarithm = LogLinearFit(design)
        falling_to = self._used.group_b.max() if self.options["monotonic"] else 1 / FREE_WATER
        constraints = cumulants.kurtosis_constraints(falling_to)
        constraints = constraints if self.options["constraints"] else constraints[:0]

        def fit_tensors(chunk: Chunk) -> Values:
            if self.tensors and chunk.original is None and len(voxels):
                return {name: values[chunk.rows] for name, values in self.tensors.items()}
            coefficients, constrained = fit_logarithm.constrained(chunk.signal, constraints)
            return {
                # Rounded as they are stored, so that taking over another's changes nothing.
                "coefficients": coefficients.astype(np.float32),
                "nrmse": relative_errors(chunk.signal, coefficients @ design.T),
                "flag_constrained": constrained,
            }

        def fit_chunk(chunk: Chunk) -> Values:
            tensors = fit_tensors(chunk)
            coefficients = tensors["coefficients"].astype(np.float64)
            eigenvalues, eigenvectors = eigensystem(coefficients[:, cumulants.C2])
            c4 = np.ascontiguousarray(coefficients[:, cumulants.C4])
            elements = cumulants.eigenframe_elements(c4, eigenvectors)
            return self._derive(Kurtosis(eigenvalues, eigenvectors, c4, elements)) | tensors

        solver = Solver(fit_chunk, chunk_size=500)
        measurements = sum(shell.count for shell in self.shells)
        return without_trivial_error(solver, measurements, design.shape[1] - 1)

    def _predict(self, values: Values) -> Array:
        design = cumulants.cumulant_design(self._used, 4)
        return self._on_all_volumes(np.exp(values["coefficients"] @ design.T))


# Faster than water means that the signal has sunk into the noise, whose shape FA would then show.
_FASTEST_DIFFUSION = 4.0
# The limits are about three times what dense white matter shows. K has D² below the line, so
# higher values come from a diffusivity that noise or ringing has pushed towards 0.
_KURTOSES = (
    Parameter("mk", "MK", "Mean kurtosis", display=(0, 2), limits=(0, 5), headline=True),
    Parameter("ak", "AK", "Axial kurtosis", display=(0, 2), limits=(0, 5)),
    Parameter("rk", "RK", "Radial kurtosis", display=(0, 3), limits=(0, 10), headline=True),
    Parameter("mkt", "MKT", "Mean of the kurtosis tensor", display=(0, 2), limits=(0, 5)),
)


class DKI(KurtosisEstimator):
    """Kurtosis by iterated weighted least squares, constrained where a voxel needs it."""

    name = "dki"
    title = "DKI"
    methods = (
        "The diffusion and kurtosis tensors [@jensen2005] were fitted by iterated weighted linear "
        "least squares [@veraart2013]."
    )
    caveat = (
        "Kurtosis depends on the b-values fitted. It is unstable where a diffusivity is near 0, "
        "so a voxel whose RK passes 10, or another kurtosis 5, has no kurtosis estimate. FA "
        "has none where AD passes 4 µm²/ms, as in fluid whose signal is lost in the noise."
    )
    declared_parameters = (*(p.folded() for p in TENSOR_PARAMETERS), *_KURTOSES, NRMSE)

    def _derive(self, kurtosis: Kurtosis) -> Values:
        elements, eigenvalues = kurtosis.elements, kurtosis.eigenvalues
        definite = np.where(eigenvalues[:, 2:] > 1e-4, eigenvalues, np.nan)
        values = {
            "mk": cumulants.mean_kurtosis(elements, definite),
            "ak": elements[:, 0] / definite[:, 0] ** 2,
            "rk": cumulants.radial_kurtosis(elements, definite),
            "mkt": cumulants.tensor_means(elements)[0] / definite.mean(axis=1) ** 2,
        }
        is_stable = np.all([np.abs(values[p.name]) <= p.limits[1] for p in _KURTOSES], axis=0)
        unphysical = ~is_stable | (values["mk"] < -1e-3)
        values = {name: np.where(is_stable, value, np.nan) for name, value in values.items()}
        if self.options["constraints"]:
            # Between the constraints' directions, K may still dip a little below 0.
            values = {name: np.maximum(value, 0) for name, value in values.items()}
        tensor = tensor_indices(eigenvalues)
        is_floor = tensor["ad"] > _FASTEST_DIFFUSION
        tensor["fa"] = np.where(is_floor, np.nan, tensor["fa"])
        return {**tensor, **values, "flag_unphysical": unphysical | is_floor}
