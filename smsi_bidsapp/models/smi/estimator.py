"""The SMI estimator."""

from dataclasses import replace
from typing import Any

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.invariants import shell_order
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models import standard_model as shared
from smsi_bidsapp.models.base import Estimator, Solver, Values
from smsi_bidsapp.models.declaration import NRMSE, SEED, Option, Parameter
from smsi_bidsapp.models.requirements import require_narrow, require_shells
from smsi_bidsapp.models.smi.prior import UPPER, Prior
from smsi_bidsapp.models.smi.regression import SNR_LEVELS, CubicRegression
from smsi_bidsapp.models.voxels import Chunk, Voxels

_ESTIMATED = (
    *shared.STANDARD_PARAMETERS,
    shared.P4,
    Parameter("fw", "Free water", "Free-water signal fraction (on request)", headline=True),
)


def _posterior_sd(parameter: Parameter) -> Parameter:
    return replace(
        parameter.folded(),
        name=f"{parameter.name}sd",
        label=f"SD of {parameter.label}",
        description=f"Posterior standard deviation of {parameter.name}",
        display=(0, parameter.display[1] / 4),
    )


class SMI(Estimator):
    """Posterior means of the Standard Model from S_l(b) = p_l |K_l(b)| (Liao et al. 2024, Eq. 7).

    A cubic polynomial in the invariants l = 0, 2, 4 is trained on the scan's own protocol.
    """

    name = "smi"
    title = "SMI"
    needs = (
        "Two shells of any encoding, one of them with six well-spread directions (15 are better)"
    )
    methods = (
        "The Standard Model was estimated from rotational invariants by cubic regression "
        "[@reisert2017; @coelho2022; @liao2024], trained for the protocol and the noise level."
    )
    caveat = (
        "Where the data says little, as two shells do about the diffusivities, the estimate is "
        "the prior's mean: read it beside its SD. The model describes white matter only."
    )
    cost = (1.0, 6.0, 0.02)
    declared_parameters = (
        *_ESTIMATED,
        *map(_posterior_sd, _ESTIMATED),
        shared.FOD,
        shared.REFERENCE_ODF,
        NRMSE,
    )
    declared_options = (
        Option(
            "prior_mean",
            (0.5, 2.0, 2.0, 0.7, 0.45),
            "Of f, Da, De∥, De⊥, p2",
            bounds=(0.01, 4),
            length=5,
        ),
        Option(
            "prior_variance",
            (0.06, 1.0, 1.0, 0.1, 0.06),
            "Of the same",
            bounds=(1e-6, 100),
            length=5,
        ),
        Option(
            "tie_p4", False, "Train with p4/p2 in 0.75–0.85, as the paper does, instead of 0–0.9"
        ),
        Option("free_water", False, "Add a free-water compartment; f is then the tissue's share"),
        shared.NON_NEGATIVE,
        shared.reference_option("none"),
        SEED,
    )
    standard_model = shared.ALL_STANDARD

    def __init__(self, acquisition: Acquisition, **options: Any) -> None:
        super().__init__(acquisition, **options)
        names = ("prior_mean", "prior_variance", "tie_p4", "free_water")
        self._prior = Prior(*(self.options[name] for name in names))
        self._regressions: dict[bool, CubicRegression] = {}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        absent = () if self.options["free_water"] else ("fw", "fwsd")
        present = tuple(p for p in self.declared_parameters if p.name not in absent)
        return shared.wanted(present, self.options)

    def _select_shells(self) -> list[Shell]:
        shells = list(self.acquisition.shells)
        require_narrow(shells)
        require_shells(shells, 2, 20)
        if not any(shell_order(self.acquisition, shell, 2) for shell in shells):
            raise DataError("needs a shell with six well-spread directions.")
        return shells

    def _prepare(self, voxels: Voxels) -> Solver:
        magnitude = voxels.is_magnitude
        if magnitude not in self._regressions:
            trained = CubicRegression(self._used, self._prior, magnitude, self.options["seed"])
            self._regressions[magnitude] = trained
        regression = self._regressions[magnitude]
        names = [parameter.name for parameter in _ESTIMATED if parameter in self.parameters]

        def fit_chunk(chunk: Chunk) -> Values:
            sigma = voxels.noise(chunk)
            means, spreads = regression(chunk.signal, sigma)
            inside = np.clip(means, 0, UPPER)
            values = {
                **dict(zip(names, inside.T, strict=False)),
                **{f"{name}sd": spread for name, spread in zip(names, spreads.T, strict=False)},
                "flag_at_bound": (inside != means)[:, :5].any(axis=1),
            }
            return shared.with_odf(values, voxels, chunk, sigma, self.options)

        noise = {
            "SNR": SNR_LEVELS[[0, -1]].tolist(),
            "Noise": "rician" if magnitude else "gaussian",
        }
        orders = regression.invariants.orders
        return Solver(
            fit_chunk, {"Prior": self._prior.describe() | noise, "HarmonicOrders": orders}
        )

    def _predict(self, values: Values) -> Array:
        return shared.standard_signal(self._used, values)
