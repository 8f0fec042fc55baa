"""The SMI estimator."""

from functools import cached_property
from typing import Any

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError, UsageError
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.core.signal.invariants import group_orders, shell_order
from smsi_bidsapp.core.signal.relaxation import Decays, compartment_decays
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Solver, Values
from smsi_bidsapp.models.declaration import (
    DIFFUSIVITY,
    IMMOBILE,
    NRMSE,
    SEED,
    Option,
    Parameter,
    posterior_sd,
    tissue_beside,
)
from smsi_bidsapp.models.learned import atypical
from smsi_bidsapp.models.learned.stand_in import stand_in
from smsi_bidsapp.models.scale import SCALE, ScaledEstimator
from smsi_bidsapp.models.shared import standard_model as shared
from smsi_bidsapp.models.shared.requirements import require_narrow, require_shells
from smsi_bidsapp.models.smi import cubic, network
from smsi_bidsapp.models.smi.echo_times import at_t2_limit, main_echo_time, t2_problem, t2_warnings
from smsi_bidsapp.models.smi.prior import Prior, Signals, T2Prior
from smsi_bidsapp.models.voxels import Chunk, Voxels
from smsi_bidsapp.simulate.white_matter import ExpectedTissue

# Denoising also discards weak components of the signal. Where neighbouring voxels are unlike, that
# widens the errors by about this factor. It was set on tissue drawn from the prior.
_DENOISING_ERROR = 1.05
# The same for De⊥, whose error denoising widens the most.
_DENOISING_ERROR_OF_DEPERP = 1.12
# The σ that denoising leaves falls as volumes are added, but the shell means and low harmonics keep
# most of their noise. So beyond this many volumes the regression is given a σ that is higher in
# proportion, up to the original σ. A smaller number would lower the error in a voxel, but let the
# regional means of short scans drift towards the prior as the SNR falls.
_SHORT_SCAN = 70
# This share of the paper's prior diffuses more slowly than any living white matter.
_SLOW_TAIL = 0.04
# The prior of Liao et al. 2024 for f, Da, De∥, De⊥ and p2, with diffusivities in µm²/ms.
_MEAN = (0.5, 2.0, 2.0, 0.7, 0.45)
_VARIANCE = (0.06, 1.0, 1.0, 0.1, 0.06)
# A scale says how fast water moves along the fibres, so Da and De∥ are then known as closely as
# SMSI's prior knows λ∥. With the paper's variance, slow sticks would pass for an immobile pool.
_VARIANCE_AT_SCALE = (0.06, 0.1, 0.1, 0.1, 0.06)
# The number of voxels on which the T2 fit is checked. More would take longer.
_SAMPLE = 1024
# Without the option `free_water` there is no map fw, and no voxel is left out.
_TISSUE = tissue_beside("fw")
_T2 = tuple(
    Parameter(name, label, text, "ms", (0, 150), (0, np.inf), headline=True, compartment=_TISSUE)
    for name, label, text in (
        ("t2a", "T2a", "Intra-axonal T2 (with several echo times)"),
        ("t2e", "T2e", "Extra-axonal T2 (with several echo times)"),
    )
)
# In the order of the prior's columns.
_ESTIMATED = (
    *(parameter.within(_TISSUE) for parameter in (*shared.STANDARD_PARAMETERS, shared.P4)),
    Parameter("fw", "Free water", "Free-water signal fraction (on request)", headline=True),
    Parameter(
        "fdot",
        "Immobile",
        "Immobile share of the tissue's signal (on request)",
        compartment=_TISSUE,
    ),
    *_T2,
)


class SMI(ScaledEstimator):
    """Posterior means of the Standard Model from S_l(b) = p_l |K_l(b)| (Liao et al. 2024, Eq. 7).

    A regression on the invariants l = 0, 2, 4 is trained on the scan's own protocol. With several
    echo times each compartment also decays as exp(−TE/T2) (Veraart et al. 2018; Coelho et al.
    2022), and the signal fractions are those at TE = 0.
    """

    name = "smi"
    title = "SMI"
    needs = (
        "Two shells of any encoding, one of them with six well-spread directions (15 are better)"
    )
    methods = (
        "The Standard Model was estimated from rotational invariants by a regression "
        "[@reisert2017; @coelho2022; @liao2024] trained for the protocol and the noise level; the "
        "sidecars give its form and prior."
    )
    caveat = (
        "Where the data says little, as two shells do about the diffusivities, the estimate is "
        "the prior's mean: read it beside its SD. The model describes white matter only; "
        "in fluid, f and p2 go to 0. With one echo time f is weighted by T2; with several it is "
        "the fraction at TE = 0."
    )
    cost = (1.8, 8.0, 0.02)
    tissues = ("white",)
    fits_echo_times = True
    declared_parameters = (
        *_ESTIMATED,
        *map(posterior_sd, _ESTIMATED),
        atypical.ATYPICAL,
        shared.FOD,
        shared.REFERENCE_ODF,
        NRMSE,
    )
    declared_options = (
        Option(
            "regression",
            "auto",
            "network: small neural networks, whose training includes fluid and an imperfect noise "
            "floor. cubic: the paper's polynomial, which runs to the bounds outside its prior. "
            "auto: network, but cubic with the paper's tie_p4",
            choices=("auto", "network", "cubic"),
        ),
        Option(
            "prior_mean",
            _MEAN,
            "The prior's mean of f, Da, De∥, De⊥ and p2, with diffusivities in µm²/ms",
            bounds=(0.01, 4),
            length=5,
        ),
        Option(
            "prior_variance",
            _VARIANCE,
            "The prior's variance of the same, in their units squared",
            bounds=(1e-6, 100),
            length=5,
        ),
        *(
            Option(
                f"prior_{name}",
                default,
                f"With several echo times, the lowest and highest T2 {where} axons in the prior",
                bounds=(5, 1000),
                length=2,
                unit="ms",
            )
            # These reach lower than the SMI toolbox's 50 ms, which white matter at 3 T is close to.
            for name, where, default in (
                ("t2a", "inside", (40.0, 150.0)),
                ("t2e", "outside", (30.0, 120.0)),
            )
        ),
        Option(
            "tie_p4", False, "Train with p4/p2 in 0.75–0.85, as the paper does, instead of 0–0.9"
        ),
        Option("free_water", False, "Add a free-water compartment; f is then the tissue's share"),
        Option(
            "max_diffusivity",
            FREE_WATER,
            "Diffusivity of free water, and the highest in the prior",
            bounds=(0.1, 4),
            unit=DIFFUSIVITY,
        ),
        IMMOBILE,
        shared.NON_NEGATIVE,
        shared.reference_option("none"),
        SEED,
        SCALE,
    )
    _water_option = "max_diffusivity"
    standard_model = shared.ALL_STANDARD

    def __init__(self, acquisition: Acquisition, **options: Any) -> None:
        super().__init__(acquisition, **options)
        if self.options["regression"] == "auto":
            self.options["regression"] = "cubic" if self.options["tie_p4"] else "network"
        if self._scale:
            factors = np.array([1, self._scale, self._scale, self._scale, 1])
            for name, default, scaled in (
                ("prior_mean", _MEAN, _MEAN * factors),
                ("prior_variance", _VARIANCE, _VARIANCE_AT_SCALE * factors**2),
            ):
                if self.options[name] == default:
                    self.options[name] = tuple(np.round(scaled, 6).tolist())
        self._t2_problem = t2_problem(self._used)
        self._prior = Prior(
            mean=self.options["prior_mean"],
            variance=self.options["prior_variance"],
            tie_p4=self.options["tie_p4"],
            free_water=self.options["free_water"],
            water=self.options["max_diffusivity"],
            immobile=self.options["immobile"],
            t2=self._t2_prior(),
        )
        self._networks: dict[bool, network.NetworkRegression] = {}
        self._cubics: dict[bool, cubic.CubicRegression] = {}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        absent = [] if self.options["free_water"] else ["fw", "fwsd"]
        if not self.options["immobile"]:
            absent += ["fdot", "fdotsd"]
        if self._t2_problem:
            absent += ["t2a", "t2asd", "t2e", "t2esd"]
        present = tuple(p for p in self.declared_parameters if p.name not in absent)
        return shared.wanted(present, self.options)

    @property
    def expected_tissue(self) -> ExpectedTissue:
        return ExpectedTissue.with_axial(self._prior.mean[1], self._prior.water)

    @property
    def cautions(self) -> list[str]:
        if not (self._prior.t2 and self._t2_problem):
            return []
        return [
            f"{self._t2_problem} So SMI gives no T2 maps, and its f is the signal fraction at "
            f"TE = {self._prior.t2.origin:.4g} ms, not at TE = 0."
        ]

    def _t2_prior(self) -> T2Prior | None:
        """The prior of T2, if the scan has several echo times.

        Echo times that cannot measure T2 still change the signal, so T2 stays in the model. But the
        fractions are then not extrapolated to TE = 0, which would rest on the prior alone.
        """
        for name in ("prior_t2a", "prior_t2e"):
            if self.options[name][0] >= self.options[name][1]:
                raise UsageError(f"smi: {name} must be the lowest T2 and then a higher one, in ms.")
        if len(self._used.echoes) < 2:
            return None
        origin = main_echo_time(self._used) if self._t2_problem else 0.0
        return T2Prior(self.options["prior_t2a"], self.options["prior_t2e"], origin)

    def _decays(self, values: Values) -> Decays | None:
        """The relaxation of the fitted compartments, if the scan has several echo times."""
        if self._prior.t2 is None:
            return None
        return compartment_decays(self._used, values["t2a"], values["t2e"], self._prior.t2.origin)

    def _select_shells(self) -> list[Shell]:
        shells = list(self.acquisition.shells)
        require_narrow(shells)
        require_shells(shells, 2, 20)
        if not any(shell_order(self.acquisition, shell, 2) for shell in shells):
            raise DataError("needs a shell with six well-spread directions.")
        return shells

    def _prepare(self, voxels: Voxels) -> Solver:
        is_cubic, prior = self.options["regression"] == "cubic", self._prior
        atypicality, estimated = self._atypicality, _ESTIMATED[: len(prior.upper)]
        regression = self._cubic(voxels) if is_cubic else self._network(voxels)
        widening = np.full(len(estimated), _DENOISING_ERROR)
        widening[estimated.index(shared.DEPERP.within(_TISSUE))] = _DENOISING_ERROR_OF_DEPERP
        understatement = max(len(self._used) / _SHORT_SCAN, 1)

        def fit_chunk(chunk: Chunk) -> Values:
            coefficients, sigma = voxels.decomposition(chunk.signal), voxels.noise(chunk)
            doubt = voxels.original_noise(chunk, sigma)
            measured = chunk.signal if is_cubic else coefficients
            kept = np.minimum(understatement * sigma, doubt)
            means, spreads = regression(measured, voxels.believed_noise(chunk, kept))
            if chunk.original_sigma is not None:
                # The error is judged by what the data could tell before denoising.
                cautious, spreads = regression(measured, doubt)
                spreads = np.hypot(widening * spreads, means - cautious)
            inside = np.clip(means, prior.lower, prior.upper)
            values = {
                **atypical.with_flag(atypicality(coefficients, doubt)),
                "flag_at_bound": (inside != means)[:, :5].any(axis=1),
            }
            for parameter, mean, spread in zip(estimated, inside.T, spreads.T, strict=True):
                values |= {parameter.name: mean, f"{parameter.name}sd": spread}
            if prior.t2 and not self._t2_problem:
                values["flag_at_bound"] |= at_t2_limit(values, prior.t2)
            return shared.with_odf(values, voxels, chunk, sigma, self.options, self._decays(values))

        training = {
            "SNR": regression.snr_range,
            "Noise": "rician" if voxels.is_magnitude else "gaussian",
            "FluidShareOfDraws": 0 if is_cubic else network.fluid_share(prior),
        }
        details: dict[str, Any] = {
            "Prior": prior.describe() | training,
            "HarmonicOrders": group_orders(self._used, 6),
        }
        if prior.t2:
            details["EchoTimeOfFractions"] = prior.t2.origin / 1000
        warnings = []
        if prior.t2 and not self._t2_problem and len((sample := voxels.sample(_SAMPLE)).rows):
            warnings = t2_warnings(fit_chunk(sample), prior.t2)
        return Solver(fit_chunk, details | self._scale_details, warnings=warnings)

    @cached_property
    def _stand_in(self) -> Decomposition:
        return Decomposition(stand_in(self._used))

    @cached_property
    def _atypicality(self) -> atypical.Atypicality:
        rng, prior = np.random.default_rng(self.options["seed"]), self._prior
        draws, axes = prior.draw_prolate(atypical.DRAWS, rng), rng.normal(size=(atypical.DRAWS, 3))
        signals = Signals(self._stand_in.acquisition, prior.water, prior.t2)(draws, axes)
        return atypical.Atypicality(self._stand_in, signals, _SLOW_TAIL)

    def _network(self, voxels: Voxels) -> network.NetworkRegression:
        if (magnitude := voxels.is_magnitude) not in self._networks:
            self._networks[magnitude] = network.NetworkRegression(
                self._stand_in, self._prior, magnitude, self.options["seed"], voxels.threads
            )
        return self._networks[magnitude]

    def _cubic(self, voxels: Voxels) -> cubic.CubicRegression:
        if (magnitude := voxels.is_magnitude) not in self._cubics:
            self._cubics[magnitude] = cubic.CubicRegression(
                self._used, self._prior, magnitude, self.options["seed"]
            )
        return self._cubics[magnitude]

    def _predict(self, values: Values) -> Array:
        return shared.standard_signal(self._used, values, self.options, self._decays(values))
