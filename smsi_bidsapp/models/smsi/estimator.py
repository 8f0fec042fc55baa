"""The SMSI estimator: its declaration, and the steps in order."""

from typing import Any, ClassVar

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Solver, Values, relative_error
from smsi_bidsapp.models.declaration import (
    DIFFUSIVITY,
    IMMOBILE,
    NRMSE,
    SEED,
    Option,
    Parameter,
    diffusivity,
    tissue_beside,
)
from smsi_bidsapp.models.learned.atypical import ATYPICAL, with_flag
from smsi_bidsapp.models.learned.stand_in import stand_in
from smsi_bidsapp.models.scale import SCALE, ScaledEstimator
from smsi_bidsapp.models.shared.anisotropy import (
    MAI,
    MICROSCOPIC,
    OCI,
    AnisotropyIndices,
    without_isotropic,
)
from smsi_bidsapp.models.shared.fit_error import without_trivial_error
from smsi_bidsapp.models.shared.requirements import linear_shells, require_narrow, require_shells
from smsi_bidsapp.models.smsi.atoms import DEFAULT_TAU, Atoms
from smsi_bidsapp.models.smsi.calibration import estimate_tau, select_gammas, simple_voxels
from smsi_bidsapp.models.smsi.fibres_only import FibrePrior, FibreRegression
from smsi_bidsapp.models.smsi.rician_means import RicianMeans
from smsi_bidsapp.models.smsi.spectrum import Gammas, SpectrumSolver
from smsi_bidsapp.models.smsi.tissue_prior import TissuePrior
from smsi_bidsapp.models.smsi.totals import SNR_RANGE, Totals, TotalsRegression
from smsi_bidsapp.models.voxels import Chunk, Voxels
from smsi_bidsapp.simulate.white_matter import ExpectedTissue

# The paper's range came from its own adults' callosum, and other people's exceed it. Coarser
# steps keep the wider dictionary as small; neighbouring atoms mix to give what lies between.
_AXIAL_RANGES = {"learned": (1.5, 2.5), "paper": (1.5, 2.0)}
_AXIAL_STRIDES = {"learned": 2, "paper": 1}
_TISSUE = tissue_beside("vfw")
_WHOLE_SPECTRUM = (
    *MICROSCOPIC,
    Parameter("ucs", "µCs", "Microscopic sphericity"),
    Parameter("ucl", "µCl", "Microscopic linearity"),
    MAI,
    OCI.within(_TISSUE),
)
_FREE_WATER_ELIMINATED = (
    Parameter(
        "vicfwe", "v_ic (FWE)", "Stick share, with only free water eliminated", headline=True
    ),
    Parameter(
        "ufafwe",
        "µFA (FWE)",
        "Microscopic fractional anisotropy, with only free water eliminated",
        headline=True,
    ),
    diffusivity(
        "umdfwe",
        "µMD (FWE)",
        "Microscopic mean diffusivity, with only free water eliminated",
        top=2.0,
        headline=True,
    ),
)
_FROM_THE_PRIOR = (
    Parameter("visosd", "SD of v_iso", "Posterior standard deviation of viso", display=(0, 0.4)),
    Parameter(
        "vicsd", "SD of v_ic", "Posterior standard deviation of vic", display=(0, 0.4)
    ).within(_TISSUE),
    ATYPICAL,
)


def _of_tissue(*parameters: Parameter) -> tuple[Parameter, ...]:
    """Declare that the maps have no meaning in fluid."""
    return tuple(parameter.within(_TISSUE) for parameter in parameters)


def _gamma(name: str, default: float, penalty: str) -> Option:
    text = f"{penalty}. auto: chosen in the voxels of highest and lowest FA"
    return Option(name, default, text, choices=("auto",), bounds=(1e-7, 10))


class SMSI(ScaledEstimator):
    """Spherical mean spectrum imaging (Huynh et al. 2020).

    Shell means are decomposed over axially symmetric tensors, S̄(b) = Σ ν_i h̄(b; λ∥_i, λ⊥_i)
    (Eq. 14), by a reweighted non-negative elastic net (Eq. 25). The maps whose names end in `fwe`
    come from a separate regression on the shell means, which has no slow isotropic pools.
    """

    name = "smsi"
    title = "SMSI"
    needs = "Two shells with linear encoding (three or more are better), 20 directions in all"
    methods = (
        "The spherical mean spectrum [@huynh2020] was estimated by a reweighted elastic net; the "
        "sidecars give its start, regularisation and prior. The maps with only free water "
        "eliminated (FWE) are posterior means from the shell means, under a prior of sticks, "
        "zeppelins and free water."
    )
    caveat = (
        "The data cannot tell evenly spread fibres from slow isotropic water, so there are two "
        "readings. The FWE maps take all but free water as fibres, and do not depend on their "
        "orientations: use them in grey matter and for growth. They count a true slow pool, such "
        "as cell bodies, as fibres. The other maps take evenly spread fibres as isotropic, so "
        "v_iso rises with dispersion, with immature fibres and at low SNR. In one voxel at SNR 20 "
        "the standard error of v_ic is about 0.12, and 0.2 where half of the voxel is isotropic; "
        "anything tighter comes from the prior. In fluid, v_ic, the FWE maps and the † indices "
        "mean nothing."
    )
    cost = (7.0, 33.0, 0.03)
    mixture_model: ClassVar = {
        "isotropic": "viso",
        "free_water": "vfw",
        "f": "vic",
        "ufa": "ufaide",
    }
    declared_parameters = (
        *_of_tissue(*_FREE_WATER_ELIMINATED),
        Parameter("viso", "v_iso", "Isotropic signal fraction", headline=True),
        Parameter("vaniso", "v_aniso", "Anisotropic signal fraction"),
        *_of_tissue(
            Parameter("vic", "v_ic", "Restricted share of the anisotropic fraction", headline=True),
            Parameter("vec", "v_ec", "Hindered share of the anisotropic fraction"),
        ),
        Parameter(
            "vfw", "v_fw", "Free-water signal fraction: the fast part of v_iso", headline=True
        ),
        *_WHOLE_SPECTRUM,
        *_of_tissue(
            *map(without_isotropic, _WHOLE_SPECTRUM),
            diffusivity("uadic", "µAD_ic", "Axial diffusivity of the restricted compartment"),
            diffusivity("urdic", "µRD_ic", "Radial diffusivity of the restricted compartment", 0.3),
            diffusivity("uadec", "µAD_ec", "Axial diffusivity of the hindered compartment"),
            diffusivity("urdec", "µRD_ec", "Radial diffusivity of the hindered compartment", 1.5),
        ),
        Parameter("di", "DI", "Degeneracy index: the anisotropic fraction whose fODF is isotropic"),
        *_FROM_THE_PRIOR,
        Parameter("spectrum", "Spectrum", "Fraction of each atom (on request)", kind="volumes"),
        NRMSE,
    )
    declared_options = (
        Option(
            "start",
            "learned",
            "learned: compartment totals from the directional signal guide the elastic net. "
            "paper: the literal start from the full-signal and low-b spectra, which overestimates "
            "v_iso",
            choices=("learned", "paper"),
        ),
        Option(
            "tau",
            DEFAULT_TAU,
            "Tortuosity that divides restricted from hindered atoms. auto: from MC-SMT in the "
            "voxels of highest FA (the corpus callosum)",
            choices=("auto",),
            bounds=(1.05, 100),
        ),
        _gamma("gamma1", 1e-5, "Lasso penalty"),
        _gamma("gamma2", 1e-4, "Ridge penalty"),
        _gamma("gamma3", 1e-3, "Ridge penalty of the full-signal spectrum"),
        Option("iterations", 3, "Rounds of reweighting", bounds=(1, 50), integer=True),
        Option(
            "axial_range",
            "auto",
            "Lowest and highest λ∥. auto: 1.5 to 2.5, or the paper's 1.5 to 2.0 with "
            "its start, times `scale` or else free_water/3",
            choices=("auto",),
            bounds=(0.05, 4),
            length=2,
            unit=DIFFUSIVITY,
        ),
        Option(
            "free_water",
            FREE_WATER,
            "Highest isotropic diffusivity",
            bounds=(0.1, 4),
            unit=DIFFUSIVITY,
        ),
        IMMOBILE,
        Option("spectrum", False, "Also give the spectrum, one volume per atom"),
        SEED,
        SCALE,
    )
    _water_option = "free_water"

    def __init__(self, acquisition: Acquisition, **options: Any) -> None:
        super().__init__(acquisition, **options)
        start, free_water = self.options["start"], self.options["free_water"]
        if self.options["axial_range"] == "auto":
            scale = self._scale or free_water / FREE_WATER
            self.options["axial_range"] = tuple(round(scale * v, 6) for v in _AXIAL_RANGES[start])
        low, high = self.options["axial_range"]
        if not low <= high <= free_water:
            raise UsageError("smsi: axial_range must be in rising order, and at most free_water.")
        self._atoms = Atoms.on_grid((low, high), free_water, _AXIAL_STRIDES[start])
        self._prior = TissuePrior((low, high), free_water, self.options["immobile"])
        self._regressions: dict[bool, TotalsRegression] = {}
        self._fibres: FibreRegression | None = None

    @property
    def atoms(self) -> Array:
        """(λ∥, λ⊥) of each volume of the spectrum."""
        return np.column_stack([self._atoms.axial, self._atoms.radial])

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        absent = [] if self.options["spectrum"] else ["spectrum"]
        if self.options["start"] == "paper":
            absent += [parameter.name for parameter in _FROM_THE_PRIOR]
        return tuple(p for p in self.declared_parameters if p.name not in absent)

    @property
    def expected_tissue(self) -> ExpectedTissue:
        return ExpectedTissue.with_axial(sum(self._prior.axial_range) / 2, self._prior.free_water)

    def _select_shells(self) -> list[Shell]:
        shells = linear_shells(self.acquisition)
        require_narrow(shells)
        require_shells(shells, 2, 20)
        return shells

    def _prepare(self, voxels: Voxels) -> Solver:
        atoms, decomposition = self._atoms, voxels.decomposition
        regression = self._regression(voxels) if self.options["start"] == "learned" else None
        solver = SpectrumSolver(decomposition, atoms, regression, self.options["iterations"])
        tau, gammas = self._calibrate(voxels, solver)
        anisotropy = AnisotropyIndices(self._used)
        fibre_regression = self._fibre_regression(voxels.threads)
        debias = RicianMeans(decomposition) if voxels.is_magnitude else None

        def fit_chunk(chunk: Chunk) -> Values:
            coefficients, sigma = decomposition(chunk.signal), voxels.noise(chunk)
            means = coefficients[:, : decomposition.group_count]
            believed = voxels.believed_noise(chunk, sigma)
            spectra = solver(coefficients, believed, gammas)
            fractions = spectra.fractions
            indices = atoms.indices(fractions, tau)
            # Isotropic atoms add nothing to a variance over directions, so OCI† is OCI.
            variance = anisotropy.aligned_variance(fractions, atoms.axial, atoms.radial)
            coherence = anisotropy.oci(variance, chunk.signal, means, voxels.scatter(chunk, sigma))
            undefined = np.where(np.isnan(indices["vic"]), np.nan, 0)
            fibres = fractions * atoms.anisotropic
            if regression and spectra.totals:
                doubt = voxels.original_noise(chunk, sigma)
                totals = spectra.totals
                cautious = (
                    totals if chunk.original_sigma is None else regression(coefficients, doubt)
                )
                indices |= _spreads(totals, cautious, undefined)
                indices |= with_flag(regression.atypicality(coefficients, doubt))
            return {
                **indices,
                **fibre_regression(debias(coefficients, sigma) if debias else means, believed),
                "mai": anisotropy.mai(variance, fractions, atoms.axial),
                "maiide": anisotropy.mai(variance, fibres, atoms.axial) + undefined,
                "oci": coherence + undefined,
                "ociide": coherence + undefined,
                "di": spectra.degeneracy,
                "nrmse": relative_error(means[:, 1:], spectra.means[:, 1:]),
                "means": spectra.means,
                **({"spectrum": fractions} if self.options["spectrum"] else {}),
            }

        details: dict[str, Any] = {"Tau": tau, "Gamma": list(gammas), **self._scale_details}
        details["FWEPrior"] = fibre_regression.prior.describe()
        if regression:
            noise = "rician" if voxels.is_magnitude else "gaussian"
            details["Prior"] = {**self._prior.describe(), "SNR": SNR_RANGE, "Noise": noise}
        if self.options["spectrum"]:
            details["Atoms"] = self.atoms.tolist()
        # The spectrum can match any two shell means. From three on, ν ≥ 0 limits what it can match.
        return without_trivial_error(Solver(fit_chunk, details), len(self.shells), unknowns=2)

    def _regression(self, voxels: Voxels) -> TotalsRegression:
        if (magnitude := voxels.is_magnitude) not in self._regressions:
            decomposition = Decomposition(stand_in(self._used))
            self._regressions[magnitude] = TotalsRegression(
                decomposition, self._prior, magnitude, self.options["seed"], voxels.threads
            )
        return self._regressions[magnitude]

    def _fibre_regression(self, threads: int) -> FibreRegression:
        if self._fibres is None:
            prior = FibrePrior(
                self._prior.axial_range, self._prior.free_water, self._prior.immobile
            )
            decomposition = Decomposition(stand_in(self._used))
            self._fibres = FibreRegression(decomposition, prior, self.options["seed"], threads)
        return self._fibres

    def _calibrate(self, voxels: Voxels, solver: SpectrumSolver) -> tuple[float, Gammas]:
        tau = self.options["tau"]
        gammas = [self.options[f"gamma{index}"] for index in (1, 2, 3)]
        if "auto" not in (tau, *gammas):
            return tau, Gammas(*gammas)
        callosum, ventricles = simple_voxels(voxels)
        if tau == "auto":
            tau = estimate_tau(voxels, callosum, self.options["free_water"])
        both = voxels.read(np.concatenate([callosum.rows, ventricles.rows]))
        coefficients = voxels.decomposition(both.signal)
        sigma = voxels.believed_noise(both, voxels.noise(both))
        return tau, select_gammas(solver, coefficients, sigma, gammas)

    def _predict(self, values: Values) -> Array:
        return self._on_all_volumes(values["means"][:, self._used.group_of_volume])


def _spreads(totals: Totals, cautious: Totals, undefined: Array) -> Values:
    """The errors of `totals`, judged by what the data could tell before any denoising."""
    share_sd = np.hypot(cautious.stick_share_sd, totals.stick_share - cautious.stick_share)
    return {
        "visosd": np.hypot(cautious.anisotropic_sd, totals.anisotropic - cautious.anisotropic),
        "vicsd": share_sd + undefined,
    }
