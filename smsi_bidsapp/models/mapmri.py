"""Mean apparent propagator MRI.

Along each axis of the diffusion tensor, with the scale u = √(2λτ) and x = 2πuq = √(2λb) g, the
basis is φ_n = i⁻ⁿ H_n(x) exp(−x²/2)/√(2ⁿ n!) (Özarslan et al. 2013).
"""

import math
from functools import cached_property
from itertools import product

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError, UsageError
from smsi_bidsapp.core.runtime import vector_math
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.signal.tensors import eigensystem, tensor_design
from smsi_bidsapp.core.solvers.linalg import solve_in_place
from smsi_bidsapp.core.solvers.log_linear import LogLinearFit, is_determined
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values, relative_error
from smsi_bidsapp.models.declaration import NRMSE, PULSE_TIMINGS, Option, Parameter
from smsi_bidsapp.models.shared.requirements import (
    how_to_give_timings,
    linear_shells,
    pulse_timings,
    require_shells,
)
from smsi_bidsapp.models.voxels import Chunk, Voxels

# In seconds. It makes q² equal b, and is what DIPY assumes.
_ASSUMED_TIME = 1 / (4 * np.pi**2)
# In µm²/ms: a smaller scale would let the basis reach far beyond the q that was measured.
_LEAST_DIFFUSIVITY = 0.1
_USUAL_PENALTY = 0.2
# Over S0: what a sample at or below 0 counts as, in the logarithm that gives the scales.
_SMALLEST_SIGNAL = 1e-7
# Over S0. A signal that is nearer than this to a Gaussian has no noise to be smoothed.
_NEGLIGIBLE_RESIDUAL = 0.002


def _index(
    name: str, description: str, unit: str, top: float, *, headline: bool = False
) -> Parameter:
    return Parameter(
        name, name.upper(), description, unit, (0, top), (0, math.inf), headline=headline
    )


class _Basis:
    """Products of three Hermite functions, of an even total order up to `order`."""

    def __init__(self, order: int) -> None:
        every = product(range(order + 1), repeat=3)
        self.orders = np.array([n for n in every if sum(n) <= order and sum(n) % 2 == 0])
        self.signs = (-1.0) ** (self.orders.sum(axis=1) // 2)
        at_zero = [
            0 if n % 2 else math.sqrt(math.factorial(n)) / (2 ** (n // 2) * math.factorial(n // 2))
            for n in range(order + 1)
        ]
        self.at_origin = np.array(at_zero)[self.orders].prod(axis=1)

    @cached_property
    def penalties(self) -> Array:
        """∫(∇²E)² dq = Σ_ab (2π u_a)² (2π u_b)² cᵀ P_ab c/Π 2πu (Fick et al. 2016): (9, n²)."""
        size = self.orders.max() + 3
        ladder = np.diag(np.sqrt(np.arange(1, size) / 2), 1)
        second = np.linalg.matrix_power(ladder - ladder.T, 2)
        overlaps = np.sqrt(np.pi) * np.array([np.eye(size), second, second @ second])
        parts = []
        for a, b in product(range(3), repeat=2):
            along = [
                overlaps[(axis == a) + (axis == b)][np.ix_(n, n)]
                for axis, n in enumerate(self.orders.T)
            ]
            parts.append(np.prod(along, axis=0) * np.outer(self.signs, self.signs))
        return np.reshape(parts, (9, -1))

    def at(self, acquisition: Acquisition, eigenvalues: Array, axes: Array) -> Array:
        """(voxels, functions, volumes)."""
        encodings = acquisition.bvecs.T * np.sqrt(2 * acquisition.bvals / 1000)
        return _products(
            (np.sqrt(eigenvalues)[..., None] * axes) @ encodings, self.orders, self.signs
        )

    def indices(self, coefficients: Array, scales: Array) -> Values:
        """`scales` are u in mm, the largest first."""
        even, orders = coefficients * self.at_origin, self.orders
        alternating, peaks = (-1.0) ** (orders // 2), 1 / (np.sqrt(2 * np.pi) * scales)
        whole = even * alternating.prod(axis=1) * peaks.prod(axis=1, keepdims=True)
        second_moments = whole @ (2 * orders + 1) / (2 * np.pi * scales) ** 2
        gaussian_share = coefficients[:, 0] ** 2 / np.sum(coefficients**2, axis=1)
        return {
            "rtop": whole.sum(axis=1),
            "rtap": even @ alternating[:, 1:].prod(axis=1) * peaks[:, 1:].prod(axis=1),
            "rtpp": even @ alternating[:, 0] * peaks[:, 0],
            "msd": np.sum(even @ (2 * orders + 1) * scales**2, axis=1),
            "qiv": 1 / second_moments.sum(axis=1),
            "ng": np.sqrt(np.maximum(1 - gaussian_share, 0)),
        }


class MAPMRI(Estimator):
    """Hermite functions scaled by the tensor, with a Laplacian penalty (Fick et al. 2016)."""

    name = "mapmri"
    title = "MAP-MRI"
    needs = "Two shells or a DSI grid with linear encoding, 30 directions in all"
    methods = (
        "The mean apparent propagator [@ozarslan2013] was fitted with Laplacian regularisation "
        "[@fick2016]."
    )
    caveat = (
        "RTOP, RTAP and RTPP extrapolate the signal beyond the highest b, so compare them only "
        "within one protocol. In simulations to b = 3000 at SNR 40, the default penalty makes "
        "RTOP 28% too high in a single anisotropic compartment. With two compartments, RTOP is 3% "
        "too low and RTAP 19% too low. The option penalised=nongaussian changes these three "
        "errors to +3%, −18% and −25%. At SNR 20, an uncorrected noise floor adds another 5% to "
        "15% to RTOP. The propagator is not kept positive, and QIV has no estimate where it would "
        "be negative."
    )
    in_default_recipe = False
    tissues = ("white", "grey", "fluid")
    cost = (0.0, 40.0, 0.3)
    declared_parameters = (
        _index("rtop", "Return-to-origin probability", "mm⁻³", 2e6, headline=True),
        _index("rtap", "Return-to-axis probability", "mm⁻²", 3e4, headline=True),
        _index("rtpp", "Return-to-plane probability", "mm⁻¹", 100),
        _index("msd", "Mean squared displacement", "mm²", 4e-4),
        _index("qiv", "q-space inverse variance, 1/∫q²E dq", "mm⁵", 5e-9),
        Parameter("ng", "NG", "Non-Gaussianity", display=(0, 0.6)),
        NRMSE,
    )
    declared_options = (
        Option("order", 6, "Highest radial order; an even number", bounds=(0, 8), integer=True),
        Option(
            "laplacian",
            "auto",
            f"Weight of the penalty, as in DIPY. auto: {_USUAL_PENALTY}, and less only for a "
            "signal that is Gaussian and free of noise",
            choices=("auto",),
            bounds=(1e-9, 1000),
        ),
        Option(
            "penalised",
            "signal",
            "What the penalty smooths. signal: all of it, as in DIPY, which raises the RTOP of "
            "anisotropic tissue. nongaussian: only its departure from the tensor's Gaussian, which "
            "is unbiased for one compartment, and lowers RTOP and RTAP where there are several",
            choices=("signal", "nongaussian"),
        ),
        *PULSE_TIMINGS,
    )

    @property
    def cautions(self) -> list[str]:
        if pulse_timings(self.options):
            return []
        return [
            f"MAP-MRI assumed a diffusion time of {1000 * _ASSUMED_TIME:.1f} ms, as DIPY does, "
            f"which sets the scale of every map but NG. {how_to_give_timings(self.name)}"
        ]

    @cached_property
    def _basis(self) -> _Basis:
        return _Basis(self.options["order"])

    def _select_shells(self) -> list[Shell]:
        shells = linear_shells(self.acquisition)
        if self.options["order"] % 2:
            raise UsageError(f"mapmri: option order must be even, not {self.options['order']}.")
        pulse_timings(self.options)
        if all(shell.is_narrow for shell in shells):
            require_shells(shells, 2, 30)
        if not is_determined(tensor_design(self.acquisition)[self.acquisition.volumes_of(shells)]):
            raise DataError("needs six independent directions.")
        return shells

    def _prepare(self, voxels: Voxels) -> Solver:
        basis, design, timings = self._basis, tensor_design(self._used), pulse_timings(self.options)
        time, tensor = (
            timings[0] - timings[1] / 3 if timings else _ASSUMED_TIME,
            LogLinearFit(design),
        )

        penalties = basis.penalties
        if self.options["penalised"] == "nongaussian":
            is_penalised = basis.orders.any(axis=1)
            penalties = penalties * np.outer(is_penalised, is_penalised).ravel()

        def fit_chunk(chunk: Chunk) -> Values:
            gaussian = tensor.weighted_once(chunk.signal, _SMALLEST_SIGNAL)
            eigenvalues, axes = eigensystem(gaussian[:, 1:])
            eigenvalues = np.maximum(eigenvalues, _LEAST_DIFFUSIVITY)
            scales = np.sqrt(2e-3 * eigenvalues * time)
            if (weight := self.options["laplacian"]) == "auto":
                misfit = np.mean((chunk.signal - np.exp(gaussian @ design.T)) ** 2, axis=1)
                weight = _USUAL_PENALTY * np.clip(misfit / _NEGLIGIBLE_RESIDUAL**2, 1e-5, 1)
            squares = (2 * np.pi * scales) ** 2
            pairs = (squares[:, :, None] * squares[:, None, :]).reshape(-1, 9)
            pairs *= (weight / np.sqrt(squares.prod(axis=1)))[:, None]
            functions = basis.at(self._used, eigenvalues, axes)
            systems = functions @ functions.swapaxes(1, 2)
            systems += (pairs @ penalties).reshape(systems.shape)
            coefficients = _solved(systems, (functions @ chunk.signal[..., None])[..., 0])
            values = basis.indices(coefficients / (coefficients @ basis.at_origin)[:, None], scales)
            probabilities = np.array([values[name] for name in ("rtop", "rtap", "rtpp", "msd")])
            return values | {
                "qiv": np.where(values["qiv"] > 0, values["qiv"], np.nan),
                "nrmse": relative_error(chunk.signal, (coefficients[:, None] @ functions)[:, 0]),
                "coefficients": coefficients,
                "eigenvalues": eigenvalues,
                "axes": axes,
                "flag_unphysical": ~(probabilities.min(axis=0) > 0),
            }

        details = {"DiffusionTime": time, "DiffusionTimeAssumed": not timings}
        return Solver(fit_chunk, details, chunk_size=64)

    def _predict(self, values: Values) -> Array:
        functions = self._basis.at(self._used, values["eigenvalues"], values["axes"])
        return self._on_all_volumes((values["coefficients"][:, None] @ functions)[:, 0])


@kernel
def _products(x: Array, orders: Array, signs: Array) -> Array:
    """From x (voxels, 3, volumes), by the recurrence of the normalised Hermite functions."""
    count, highest = x.shape[2], orders.max()
    result, along = np.empty((len(x), len(orders), count)), np.zeros((3, highest + 2, count))
    for voxel in range(len(x)):
        for axis in range(3):
            # Row n + 1 has order n, after a row of zeros.
            own, rows = x[voxel, axis], along[axis]
            for k in range(count):
                rows[1, k] = vector_math.exp(-0.5 * own[k] ** 2)
            for n in range(1, highest + 1):
                rise, fall = np.sqrt(2 / n), np.sqrt((n - 1) / n)
                for k in range(count):
                    rows[n + 1, k] = rise * own[k] * rows[n, k] - fall * rows[n - 1, k]
        for i in range(len(orders)):
            first, second = along[0, orders[i, 0] + 1], along[1, orders[i, 1] + 1]
            third, target = along[2, orders[i, 2] + 1], result[voxel, i]
            for k in range(count):
                target[k] = signs[i] * first[k] * second[k] * third[k]
    return result


@kernel
def _solved(systems: Array, targets: Array) -> Array:
    for voxel in range(len(systems)):
        if not solve_in_place(systems[voxel], targets[voxel], targets.shape[1]):
            targets[voxel] = np.nan
    return targets
