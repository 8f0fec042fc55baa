"""q-space trajectory imaging.

Symmetric tensors are held in an orthonormal basis, so that a double contraction is a dot product:
D as 6 numbers, and its covariance C as a 6 × 6 matrix, which in turn is 21.
"""

from functools import cached_property

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.solvers.log_linear import LogLinearFit
from smsi_bidsapp.core.solvers.semidefinite import nearest_semidefinite
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values, relative_error
from smsi_bidsapp.models.declaration import B_VALUE, NRMSE, Option, Parameter, diffusivity
from smsi_bidsapp.models.shared.fit_error import without_trivial_error
from smsi_bidsapp.models.shared.requirements import require_shells
from smsi_bidsapp.models.voxels import Chunk, Voxels

_PREFERRED_B, _HIGHEST_B = 2500, 3100
# A combination of unknowns that the design shows this much less than the best is not measured.
_WEAKEST = 1e-3
# Unknowns that linear encoding alone determines: ln S0, D and the kurtosis tensor.
_KURTOSIS_RANK = 22
_D, _C = slice(1, 7), slice(7, 28)
# D and C as the blocks of one matrix.
_PLACES = np.vstack([np.transpose(np.tril_indices(3)), 3 + np.transpose(np.tril_indices(6))])
# Over the residual's variance: how near the constrained fit comes to its optimum, and the rise in
# cost from which a constraint counts as broken.
_PRECISION, _NOTICED = 1e-3, 0.01


def _packed(matrices: Array) -> Array:
    rows, columns = np.tril_indices(matrices.shape[-1])
    return np.asarray(matrices[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2)))


def _squared(vectors: Array) -> Array:
    return _packed(vectors[..., :, None] * vectors[..., None, :])


# E_iso, E_bulk and E_shear of Westin et al. (2016).
_ISO, _BULK = _packed(np.eye(6) / 3), _squared(_packed(np.eye(3) / 3))
_SHEAR = _ISO - _BULK
_MICROSCOPIC = (
    Parameter("ufa", "µFA", "Microscopic fractional anisotropy", headline=True),
    Parameter(
        "kiso",
        "K_iso",
        "Kurtosis from the variance of the compartments' sizes",
        display=(0, 1.5),
        limits=(-1, 5),
        headline=True,
    ),
    Parameter(
        "kaniso",
        "K_aniso",
        "Kurtosis of the powder average from the compartments' anisotropy (K_µ)",
        display=(0, 2),
        limits=(-1, 5),
    ),
    Parameter("op", "OP", "Order parameter: 1 for aligned compartments, 0 for disordered ones"),
)


def qti_design(acquisition: Acquisition) -> Array:
    encodings = _packed(acquisition.btensors / 1000)
    return np.column_stack([np.ones(len(acquisition)), -encodings, _squared(encodings) / 2])


class QTI(Estimator):
    """ln S = ln S0 − B:D + (B⊗B):C/2 (Westin et al. 2016), by iterated weighted least squares.

    Where D or C is not positive semidefinite, it is fitted again so that both are (Herberthson et
    al. 2021). These constraints raise the anisotropy of noisy data, so µFA and K_aniso take the
    shear variance of the first fit where that is lower.
    """

    name = "qti"
    title = "QTI"
    needs = "Two shells and 15 directions; for µFA and the kurtoses, two shapes of b-tensor"
    methods = (
        "The mean and covariance of the diffusion tensors [@westin2016] were fitted by weighted "
        "least squares, by default under positivity constraints [@herberthson2021]."
    )
    caveat = (
        "QTI keeps only two cumulants of a mixture of Gaussian compartments, so its maps depend "
        "on the b-values. It reads the µFA of wholly disordered fibres up to 0.09 too low, and "
        "misses most of the effect of free water. Noise gives isotropic tissue a µFA of about "
        "0.12 at SNR 50 and 0.2 at SNR 25, with 200 volumes, and more with fewer."
    )
    in_default_recipe = False
    cost = (0.0, 110.0, 0.1)
    declared_parameters = (
        *_MICROSCOPIC,
        Parameter("fa", "FA", "Fractional anisotropy of the mean tensor"),
        diffusivity("md", "MD", "Mean diffusivity", headline=True),
        NRMSE,
    )
    declared_options = (
        Option(
            "max_b",
            "auto",
            f"Highest shell to fit. auto: up to {_PREFERRED_B}, or {_HIGHEST_B} if that "
            "determines more",
            choices=("auto",),
            bounds=(1, 1e6),
            unit=B_VALUE,
        ),
        Option("constraints", True, "Keep D and C positive semidefinite (QTI+)"),
    )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        absent = () if self._sees_shapes else _MICROSCOPIC
        return tuple(p for p in self.declared_parameters if p not in absent)

    @property
    def notes(self) -> list[str]:
        if (rank := self._basis.shape[1]) == len(self._basis):
            return []
        return [f"These encodings determine {rank} of QTI's 28 unknowns; its maps use only those."]

    @property
    def cautions(self) -> list[str]:
        if self._sees_shapes:
            return []
        return [
            "QTI cannot determine µFA, K_iso, K_aniso or OP from these encodings, and gives only "
            "MD and FA. They need two shapes of b-tensor, such as linear with planar or spherical."
        ]

    @cached_property
    def _basis(self) -> Array:
        return _measured(self._used)

    @cached_property
    def _sees_shapes(self) -> bool:
        return _determines(self._basis, np.pad([_BULK, _SHEAR], [(0, 0), (_C.start, 0)]))

    def _select_shells(self) -> list[Shell]:
        is_automatic = self.options["max_b"] == "auto"
        limit = _HIGHEST_B if is_automatic else self.options["max_b"]
        shells = [shell for shell in self.acquisition.shells if shell.b <= 1.02 * limit]
        require_shells(shells, 2, 21, f" and ≤ {limit:g}")
        basis = _measured(self.acquisition.subset(self.acquisition.volumes_of(shells)))
        if basis.shape[1] < _KURTOSIS_RANK or not _determines(basis, np.eye(28)[_D]):
            raise DataError("needs 15 well-spread directions, and six of them in a second shell.")
        lower = [shell for shell in shells if shell.b <= 1.02 * _PREFERRED_B]
        fewer = _measured(self.acquisition.subset(self.acquisition.volumes_of(lower)))
        return lower if is_automatic and lower and fewer.shape == basis.shape else shells

    def _prepare(self, voxels: Voxels) -> Solver:
        basis = self._basis
        design = qti_design(self._used) @ basis @ basis.T
        fit_logarithm = LogLinearFit(design @ basis)
        products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)

        def fit_chunk(chunk: Chunk) -> Values:
            x = free = fit_logarithm(chunk.signal) @ basis.T
            predicted, is_moved = np.exp(np.minimum(x @ design.T, 1)), np.zeros(len(x), bool)
            if self.options["constraints"]:
                hessians = (predicted**2 @ products).reshape(len(x), 28, 28)
                variance = np.mean((chunk.signal - predicted) ** 2, axis=1) + 1e-12
                x = nearest_semidefinite(hessians, x, _start(x), _PLACES, _PRECISION * variance)
                rise = np.sum((predicted * ((x - free) @ design.T)) ** 2, axis=1)
                predicted, is_moved = np.exp(x @ design.T), rise > _NOTICED * variance
            return {
                **_indices(x, free, self._sees_shapes),
                "nrmse": relative_error(chunk.signal, predicted),
                "coefficients": x,
                "flag_constrained": is_moved,
            }

        solver = Solver(fit_chunk, {"DeterminedUnknowns": basis.shape[1]}, chunk_size=500)
        measurements = sum(shell.count for shell in self.shells)
        return without_trivial_error(solver, measurements, basis.shape[1] - 1)

    def _predict(self, values: Values) -> Array:
        return self._on_all_volumes(np.exp(values["coefficients"] @ qti_design(self._used).T))


def _measured(acquisition: Acquisition) -> Array:
    """An orthonormal basis, in columns, of the combinations of unknowns that the data fixes."""
    # In units of the highest b, the test is the same for a living and for a fixed brain.
    scale = np.repeat(max(acquisition.bvals.max() / 1000, 1e-3) ** np.arange(3), [1, 6, 21])
    _, strengths, rows = np.linalg.svd(qti_design(acquisition) / scale, full_matrices=False)
    return np.linalg.qr((rows[strengths > _WEAKEST * strengths[0]] * scale).T)[0]


def _determines(basis: Array, rows: Array) -> bool:
    unseen = np.linalg.norm(rows - rows @ basis @ basis.T, axis=1)
    return bool(np.all(unseen < 0.02 * np.linalg.norm(rows, axis=1)))


def _start(x: Array) -> Array:
    """Isotropic tissue of the same MD, which is well inside the constraints."""
    md = np.clip(x[:, _D] @ _packed(np.eye(3) / 3), 0.05, 4)[:, None]
    return np.hstack([x[:, :1], md * _packed(np.eye(3)), md**2 * _ISO])


def _second_moment(x: Array) -> Array:
    """M = C + D⊗D as (voxels, 21), in (µm²/ms)², from the coefficients (voxels, 28)."""
    return np.asarray(x[:, _C] + _squared(x[:, _D]))


def _indices(x: Array, free: Array, sees_shapes: bool) -> Values:
    """Compute the maps, each (voxels,). µFA² = 1.5 M:E_shear/M:E_iso, and FA is the same of D⊗D.

    `x` (voxels, 28) are the fitted coefficients, and `free` those of the fit without constraints.
    """
    of_mean, md = _squared(x[:, _D]), x[:, _D] @ _packed(np.eye(3) / 3)
    fa = np.sqrt(1.5 * np.maximum(of_mean @ _SHEAR, 0) / (of_mean @ _ISO))
    values = {"md": md, "fa": np.minimum(fa, 1), "flag_unphysical": (md <= 0) | (fa > 1.01)}
    if not sees_shapes:
        return values
    moment = _second_moment(x)
    fitted_shear = moment @ _SHEAR
    # A positive semidefinite C keeps the noise that adds anisotropy and drops the noise that takes
    # it away. So the unconstrained estimate is used where it is lower, down to that of D itself.
    shear = np.minimum(fitted_shear, np.maximum(_second_moment(free) @ _SHEAR, of_mean @ _SHEAR))
    ufa = np.sqrt(1.5 * np.maximum(shear, 0) / (shear + moment @ _BULK))
    return values | {
        "ufa": np.minimum(ufa, 1),
        "kiso": 3 * (x[:, _C] @ _BULK) / md**2,
        "kaniso": 1.2 * shear / md**2,
        "op": np.sqrt(np.clip(of_mean @ _SHEAR / np.maximum(fitted_shear, 1e-12), 0, 1)),
        "flag_unphysical": values["flag_unphysical"] | ~(ufa < 1.1),
    }
