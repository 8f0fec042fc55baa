"""Soma and neurite density imaging."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.signal.decomposition import ORDER, Decomposition
from smsi_bidsapp.core.signal.deconvolution import convolve
from smsi_bidsapp.core.signal.fibre_kernel import (
    FREE_WATER,
    watson_coefficients,
    zeppelin_coefficients,
    zeppelin_mean,
)
from smsi_bidsapp.core.signal.harmonics import axial_harmonics, degrees, unit
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values, relative_error
from smsi_bidsapp.models.declaration import (
    DIFFUSIVITY,
    NRMSE,
    PULSE_TIMINGS,
    SEED,
    Compartment,
    Option,
    Parameter,
    diffusivity,
    posterior_sd,
)
from smsi_bidsapp.models.learned.learning import BLOCK_SIZE, Draws, LearnedPosterior, Training
from smsi_bidsapp.models.learned.stand_in import stand_in
from smsi_bidsapp.models.shared.requirements import (
    how_to_give_timings,
    linear_shells,
    pulse_timings,
    require_narrow,
    require_shells,
)
from smsi_bidsapp.models.voxels import Chunk, Voxels

_FEWEST_SHELLS, _NEEDED_B = 5, 6000
# In seconds. Later, water has crossed between neurites and their surroundings.
_LONGEST_TIME = 0.025
_SLOWEST, _SMALLEST_RADIUS = 0.25, 1.0
_TRAINING = Training(0, (4.0, 300.0), blocks=120, networks=2, steps=500, floor_doubt=0.2)
# This share of the draws is mostly fluid. Else CSF would be given the prior's soma.
_FLUID_SHARE = 0.03
# Below this share of the signal, a compartment's radius or diffusivity is only the prior's mean. A
# higher limit would begin to hide neonatal or damaged tissue, which has few neurites.
_LEAST_SHARE = 0.02
_SOMA = Compartment("signal of cell bodies", "fsoma", _LEAST_SHARE)
_NEURITES = Compartment("signal of neurites", "fneurite", _LEAST_SHARE)
_OUTSIDE = Compartment("extracellular signal", "fextra", _LEAST_SHARE)
_ESTIMATED = (
    Parameter("fneurite", "f_neurite", "Neurites' share of the signal", headline=True),
    Parameter("fsoma", "f_soma", "Cell bodies' share of the signal", headline=True),
    Parameter("fextra", "f_extra", "The extracellular share of the signal"),
    Parameter(
        "rsoma", "R_soma", "Apparent radius of the cell bodies", "µm", (0, 12), (0, 30)
    ).within(_SOMA),
    diffusivity("dneurite", "D_neurite", "Diffusivity along the neurites").within(_NEURITES),
    diffusivity("dextra", "D_extra", "Extracellular diffusivity").within(_OUTSIDE),
)


@cache
def _sphere_roots() -> Array:
    """The first zeros of j₁′."""
    roots = np.pi * np.arange(1.0, 31)
    # They solve tan x = 2x/(2 − x²), and this form of that is a contraction.
    for _ in range(100):
        roots = np.pi * np.arange(1, 31) - np.arctan2(2 * roots, roots**2 - 2)
    return roots


def sphere_diffusivity(radius: Array, intrinsic: float, large: float, small: float) -> Array:
    """The apparent diffusivity inside a sphere, for a Gaussian phase (Palombo et al. 2020).

    In µm, µm²/ms and ms.
    """
    roots = _sphere_roots()
    squares = (roots / radius[:, None]) ** 2
    rates = squares * intrinsic
    echoes = 2 - 2 * np.exp(-rates * small) - 2 * np.exp(-rates * large)
    echoes += np.exp(-rates * (large - small)) + np.exp(-rates * (large + small))
    terms = (2 * small - echoes / rates) / (squares**2 * (roots**2 - 2))
    return np.asarray(2 * terms.sum(axis=1) / (intrinsic * small**2 * (large - small / 3)))


@dataclass(frozen=True)
class _Prior:
    """Uniform over the fractions' simplex and over each range. Times are in ms."""

    large: float
    small: float
    soma_diffusivity: float
    largest_radius: float
    fastest: float

    @property
    def lower(self) -> Array:
        return np.array([0, 0, 0, _SMALLEST_RADIUS, _SLOWEST, _SLOWEST])

    @property
    def widths(self) -> Array:
        return np.array([1, 1, 1, self.largest_radius, self.fastest, self.fastest]) - self.lower

    @cached_property
    def _spheres(self) -> tuple[Array, Array]:
        radii = np.linspace(_SMALLEST_RADIUS, self.largest_radius, 400)
        return radii, sphere_diffusivity(radii, self.soma_diffusivity, self.large, self.small)

    def isotropic_part(self, b: Array, x: Array) -> Array:
        """Of rows in the order of the maps."""
        soma = np.interp(x[:, 3:4], *self._spheres)
        return np.asarray(x[:, 1:2] * np.exp(-b * soma) + x[:, 2:3] * np.exp(-b * x[:, 5:6]))

    def means(self, b: Array, x: Array) -> Array:
        return self.isotropic_part(b, x) + x[:, :1] * zeppelin_mean(b, x[:, 4:5], 0)

    def draws(self, acquisition: Acquisition, rng: np.random.Generator) -> Iterator[Draws]:
        """Neurites get directions, because these decide how much a Rician floor adds."""
        b = acquisition.group_b * (np.arange(len(acquisition.groups)) > 0)
        dispersions = watson_coefficients(rng.exponential(2, BLOCK_SIZE) ** 2 / 2, ORDER)
        axes = unit(rng.normal(size=(BLOCK_SIZE, 3)))
        odfs = dispersions[:, degrees(ORDER) // 2] * axial_harmonics(axes, ORDER)
        while True:
            targets = np.hstack(
                [rng.dirichlet(np.ones(3), BLOCK_SIZE), rng.random((BLOCK_SIZE, 3))]
            )
            fluid = int(_FLUID_SHARE * BLOCK_SIZE)
            targets[:fluid, :3] = rng.dirichlet([0.5, 0.5, 20], fluid)
            targets[:fluid, 5] = rng.uniform(0.85, 1, fluid)
            x = self.lower + self.widths * targets
            kernels = x[:, :1, None] * zeppelin_coefficients(b, x[:, 4:5], 0, ORDER, nodes=12)
            kernels[..., 0] = self.means(b, x)
            signals = convolve(acquisition, kernels, odfs).astype(np.float32)
            yield Draws(signals, targets, np.ones_like(targets))


class SANDI(Estimator):
    """Shell means of sticks, spheres and an isotropic pool (Palombo et al. 2020).

    Networks that are trained for the protocol give posterior means and standard deviations.
    """

    name = "sandi"
    title = "SANDI"
    needs = f"Five shells with linear encoding, to b = {_NEEDED_B} or more, and the pulse timings"
    methods = (
        "Soma and neurite density imaging [@palombo2020] was estimated from shell means, by a "
        "regression that was trained for the protocol and the noise level."
    )
    caveat = (
        "Where the data says little, the radius and the diffusivities stay near the prior's mean, "
        "so read each beside its SD. Any slow isotropic water is counted as cell bodies, in white "
        "matter too. Exchange of water lowers f_neurite."
    )
    in_default_recipe = False
    cost = (2.0, 3.0, 0.01)
    declared_parameters = (*_ESTIMATED, *map(posterior_sd, _ESTIMATED), NRMSE)
    declared_options = (
        *PULSE_TIMINGS,
        Option(
            "soma_diffusivity", FREE_WATER, "Inside cell bodies", bounds=(0.1, 4), unit=DIFFUSIVITY
        ),
        Option("max_radius", 12.0, "The largest in the prior", bounds=(2, 30), unit="µm"),
        Option(
            "max_diffusivity",
            FREE_WATER,
            "The highest in the prior",
            bounds=(0.5, 4),
            unit=DIFFUSIVITY,
        ),
        SEED,
    )

    def __init__(self, acquisition: Acquisition, **options: Any) -> None:
        super().__init__(acquisition, **options)
        self._prior = _Prior(
            large=1000 * self.options["large_delta"],
            small=1000 * self.options["small_delta"],
            soma_diffusivity=self.options["soma_diffusivity"],
            largest_radius=self.options["max_radius"],
            fastest=self.options["max_diffusivity"],
        )
        self._posteriors: dict[bool, LearnedPosterior] = {}

    @property
    def cautions(self) -> list[str]:
        if (time := self.options["large_delta"] - self.options["small_delta"] / 3) <= _LONGEST_TIME:
            return []
        return [
            f"SANDI assumes no exchange of water, and the diffusion time is {1000 * time:.0f} ms. "
            "Beyond about 20 ms, grey matter's f_neurite is too low and its f_soma biased."
        ]

    def _select_shells(self) -> list[Shell]:
        shells = linear_shells(self.acquisition)
        require_narrow(shells)
        require_shells(shells, _FEWEST_SHELLS, 30)
        if shells[-1].b < 0.95 * _NEEDED_B:
            raise DataError(f"needs a shell at b = {_NEEDED_B} or above.")
        if not pulse_timings(self.options):
            raise DataError(f"needs the pulse timings. {how_to_give_timings(self.name)}")
        return shells

    def _prepare(self, voxels: Voxels) -> Solver:
        prior, posterior = self._prior, self._posterior(voxels)
        b, weights = self._used.group_b[1:], np.sqrt(self._used.group_counts[1:])

        def fit_chunk(chunk: Chunk) -> Values:
            means = voxels.decomposition.means(chunk.signal)
            shares, spreads = posterior(means, voxels.original_noise(chunk, voxels.noise(chunk)))
            x = prior.lower + prior.widths * shares
            x[:, :3] /= x[:, :3].sum(axis=1, keepdims=True)
            values = {"nrmse": relative_error(weights * means[:, 1:], weights * prior.means(b, x))}
            for parameter, mean, sd in zip(
                _ESTIMATED, x.T, (prior.widths * spreads).T, strict=True
            ):
                values |= {parameter.name: mean, f"{parameter.name}sd": sd}
            return values

        ranges = np.column_stack([prior.lower, prior.lower + prior.widths]).tolist()
        about = {p.name: own for p, own in zip(_ESTIMATED, ranges, strict=True)}
        return Solver(fit_chunk, {"Prior": about | {"FluidShareOfDraws": _FLUID_SHARE}})

    def _posterior(self, voxels: Voxels) -> LearnedPosterior:
        if (magnitude := voxels.is_magnitude) not in self._posteriors:
            self._posteriors[magnitude] = LearnedPosterior(
                Decomposition(stand_in(self._used)), self._prior, _TRAINING,
                magnitude, self.options["seed"], voxels.threads,
            )  # fmt: skip
        return self._posteriors[magnitude]

    def _predict(self, values: Values) -> Array:
        x = np.column_stack([values[parameter.name] for parameter in _ESTIMATED])
        means = self._prior.means(self._used.group_b, x)
        return self._on_all_volumes(means[:, self._used.group_of_volume])
