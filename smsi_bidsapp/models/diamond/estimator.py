"""The DIAMOND estimator: its declaration, and the steps in order."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from smsi_bidsapp.core.acquisition import Shell, is_spherical
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.signal.fibre_kernel import FREE_WATER
from smsi_bidsapp.core.signal.tensors import upward
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values
from smsi_bidsapp.models.declaration import (
    DIFFUSIVITY,
    DIRECTION,
    NRMSE,
    Option,
    Parameter,
    diffusivity,
    tissue_beside,
)
from smsi_bidsapp.models.diamond import counting, neighbours
from smsi_bidsapp.models.diamond.landscape import Landscape, evaluate_landscape
from smsi_bidsapp.models.diamond.posterior import LOWER, UPPER, fit_fascicles
from smsi_bidsapp.models.diamond.signal import (
    AXIAL,
    AXIS,
    MOST_FASCICLES,
    RATIO,
    WEIGHT,
    Encoding,
    make_encoding,
    predict,
)
from smsi_bidsapp.models.diamond.starts import Starts
from smsi_bidsapp.models.shared.anisotropy import shape_indices
from smsi_bidsapp.models.shared.requirements import require_shells
from smsi_bidsapp.models.voxels import Chunk, Voxels

_TISSUE = tissue_beside("fw")
_TENSOR = (
    diffusivity("fad", "fAD", "Fascicle axial diffusivity").within(_TISSUE),
    diffusivity("frd", "fRD", "Fascicle radial diffusivity", 1.5).within(_TISSUE),
    diffusivity("fmd", "fMD", "Fascicle mean diffusivity", 2.0).within(_TISSUE),
    Parameter("ffa", "fFA", "Fascicle fractional anisotropy").within(_TISSUE),
)
_PER_FASCICLE = (
    Parameter("fraction", "Fraction", "Fascicle signal fraction"),
    *_TENSOR,
    Parameter(
        "kappa", "κ", "Homogeneity of the fascicle; 10⁴ means fully so", limits=(1, math.inf)
    ).within(_TISSUE),
    Parameter(
        "kappaprime", "κ′", "Added homogeneity along the fascicle", limits=(0, math.inf)
    ).within(_TISSUE),
)
_SWEEPS = 3
_FEWEST_DIRECTIONS = 28


def _largest(parameter: Parameter) -> Parameter:
    return replace(
        parameter,
        name=f"max{parameter.name}",
        label=f"Max {parameter.label}",
        description=f"{parameter.description}, the largest in the voxel",
        headline=parameter.name == "ffa",
    )


class DIAMOND(Estimator):
    """Free water and up to three fascicles, each a distribution of tensors (Reymbaut et al. 2021).

    S/S0 = f_FW exp(−b D_FW) + Σ_j f_j S_j(B) (Eq. 29), for b-tensors B of any shape.
    """

    name = "diamond"
    title = "DIAMOND"
    needs = f"Two shells of any encoding, {_FEWEST_DIRECTIONS} directions that are not spherical"
    methods = (
        "Free water and up to three fascicles, each a non-central matrix-variate Gamma "
        "distribution of tensors, were estimated by Magic DIAMOND [@reymbaut2021]."
    )
    caveat = (
        "The directions and the number of fascicles are much more certain than the fascicles' "
        "diffusivities. The data of one voxel hardly determines κ and κ′. Grey matter is fitted "
        "as one nearly isotropic fascicle."
    )
    free_water_map = "fw"
    in_default_recipe = False
    cost = (1.0, 800.0, 8.0)
    declared_parameters = (
        Parameter("fw", "Free water", "Free-water signal fraction", headline=True),
        Parameter(
            "nfascicles",
            "Fascicles",
            "Number of fascicles",
            display=(0, 3),
            limits=(0, 3),
            is_discrete=True,
            headline=True,
        ),
        *map(_largest, _TENSOR),
        *(replace(parameter, kind="fascicles") for parameter in _PER_FASCICLE),
        replace(
            DIRECTION, description="Fascicle axes in world (RAS) axes: x, y, z of each in turn"
        ),
        NRMSE,
    )
    declared_options = (
        Option(
            "selection",
            "bic",
            "How fascicles are counted. bic: the Bayesian criterion on the full model. aic: the "
            "paper's, Akaike's on ball-and-stick fits, which counts too many",
            choices=("bic", "aic"),
        ),
        Option(
            "max_fascicles",
            MOST_FASCICLES,
            "Most fascicles in a voxel",
            bounds=(1, 3),
            integer=True,
        ),
        Option(
            "regularisation",
            10.0,
            "Weight of the squared log-Euclidean distance to each matched neighbour, against χ². "
            "0 fits each voxel alone",
            bounds=(0, 1e6),
        ),
        Option(
            "free_water", FREE_WATER, "Diffusivity of free water", bounds=(0.1, 5), unit=DIFFUSIVITY
        ),
    )

    def landscape(self, signal: ArrayLike, *, points: int = 40) -> Landscape:
        """The cost around one voxel's fit, for its fascicle of highest fFA.

        Parameters
        ----------
        signal : array (volumes,)
            In any units.
        points : int
            Of the grid, along each of λ∥, λ⊥ and the fraction.

        Returns
        -------
        Landscape
            `cost` (points, points, points); `fitted` and `lowest`, each as λ∥ and λ⊥ in µm²/ms
            and the fraction; and `plot()`.
        """
        values = np.asarray(signal, dtype=float)
        if values.ndim != 1:
            raise DataError("a landscape is that of one voxel; give its signal alone.")
        fit = self.fit(values, magnitude=False)
        if not fit["nfascicles"] > 0:
            raise DataError("this voxel has no fascicle.")
        state, index = fit.extra("state").astype(float), int(np.nanargmax(fit["ffa"]))
        return evaluate_landscape(
            values / fit.extra("b0_mean"), state, index, self._encoding(), points
        )

    def _select_shells(self) -> list[Shell]:
        shells = list(self.acquisition.shells)
        require_shells(shells, 2, _FEWEST_DIRECTIONS)
        if (
            np.sum(~self.acquisition.is_b0 & ~is_spherical(self.acquisition.bshapes))
            < _FEWEST_DIRECTIONS
        ):
            raise DataError(f"needs {_FEWEST_DIRECTIONS} directions that are not spherical.")
        return shells

    def _encoding(self) -> Encoding:
        return make_encoding(self._used, self.options["free_water"])

    def _prepare(self, voxels: Voxels) -> Solver:
        encoding, starts_of, volumes = self._encoding(), Starts(self._used), len(self._used)

        def fit_chunk(chunk: Chunk) -> Values:
            states = starts_of(chunk.signal)[: self.options["max_fascicles"] + 1]
            by_sticks = self.options["selection"] == "aic"
            counts = counting.count_by_sticks(chunk.signal, states, encoding) if by_sticks else None
            noise = voxels.noise(chunk).copy()
            errors = _fit_every_count(chunk.signal, states, noise, voxels.is_magnitude, encoding)
            if counts is None:
                stated = np.zeros(1) if chunk.sigma is None else np.nan_to_num(chunk.sigma)
                earlier = chunk.original["nfascicles"] if chunk.original else None
                means = voxels.decomposition.means(chunk.signal)[:, self._used.group_of_volume]
                directional = np.sum((chunk.signal - means)[:, ~self._used.is_b0] ** 2, axis=1)
                counts = counting.count_by_bic(
                    states, errors, stated, directional, volumes, earlier
                )
            chosen = counts, np.arange(len(counts))
            return _describe(chunk, states[chosen], errors[chosen], noise)

        strength = self.options["regularisation"]
        # A list of voxels has no neighbours.
        if not strength or len(voxels.shape) < 2:
            return Solver(fit_chunk, chunk_size=256)
        adjacent = neighbours.adjacent_rows(voxels.positions, voxels.shape)

        def refine(chunk: Chunk, own: Values, everywhere: Values) -> Values:
            states, noise = own["state"].astype(float), own["noise"].astype(float)
            rows, errors = adjacent[chunk.rows], np.empty(len(states))
            around = everywhere["state"][rows, :-1].astype(float)
            priors = neighbours.pulls(states[:, :-1], around, rows >= 0, strength * noise**2)
            for count in range(MOST_FASCICLES + 1):
                some = own["nfascicles"] == count
                states[some], errors[some] = fit_fascicles(
                    chunk.signal[some], noise[some] * voxels.is_magnitude, states[some], count,
                    np.ascontiguousarray(priors[some, :count]), encoding,
                )  # fmt: skip
            return _describe(chunk, states, errors, noise)

        return Solver(fit_chunk, chunk_size=256, refine=refine, sweeps=_SWEEPS)

    def _predict(self, values: Values) -> Array:
        return predict(values["state"], self._encoding())


def _fit_every_count(
    signal: Array, states: Array, noise: Array, magnitude: bool, encoding: Encoding
) -> Array:
    """Fit `states` in place. Where the residuals show `noise` to be too high, lower it."""
    errors, rows = np.empty(states.shape[:2]), np.arange(len(signal))
    for _ in range(4):
        floors, no_priors = noise[rows] * magnitude, np.empty((len(rows), 0, 7))
        for count in range(len(states)):
            states[count, rows], errors[count, rows] = fit_fascicles(
                signal[rows], floors, states[count, rows], count, no_priors, encoding
            )
        found = counting.residual_sigma(errors, signal.shape[1])
        rows = np.flatnonzero(noise > 2 * found + 1e-5)
        noise[rows] = found[rows]
        if not (magnitude and len(rows)):
            break
    return errors


def _describe(chunk: Chunk, states: Array, errors: Array, noise: Array) -> Values:
    order = np.argsort(-states[:, :-1, WEIGHT], axis=1, kind="stable")
    states[:, :-1] = np.take_along_axis(states[:, :-1], order[..., None], axis=1)
    fractions = states[..., WEIGHT] / states[..., WEIGHT].sum(axis=1, keepdims=True)
    present = fractions[:, :-1] > 0
    fascicles = np.where(present[..., None], states[:, :-1], np.nan)
    _, axial, ratio, spread, skew = np.moveaxis(fascicles[..., :5], -1, 0)
    tensor = {f"f{name[1:]}": v for name, v in shape_indices(axial, axial * ratio).items()}
    at_bound = (axial <= LOWER[AXIAL]) | (axial >= UPPER[AXIAL]) | (ratio <= LOWER[RATIO])
    return {
        "fw": fractions[:, -1],
        "nfascicles": present.sum(axis=1),
        "fraction": fractions[:, :-1],
        **{p.name: tensor[p.name] for p in _TENSOR},
        **{f"max{p.name}": np.fmax.reduce(tensor[p.name], axis=1) for p in _TENSOR},
        "kappa": 1 / spread,
        "kappaprime": skew / (1 - skew) / spread,
        "direction": upward(fascicles[..., AXIS]).reshape(len(states), -1),
        "nrmse": np.sqrt(errors / np.einsum("ij,ij->i", chunk.signal, chunk.signal)),
        "state": states,
        "noise": noise,
        "flag_at_bound": at_bound.any(axis=1),
    }
