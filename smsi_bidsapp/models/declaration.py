"""What an estimator declares. The command line, sidecars, reports and docs all read this."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from smsi_bidsapp.core.options import Option
from smsi_bidsapp.core.types import Array

DIFFUSIVITY = "µm²/ms"
B_VALUE = "s/mm²"
UNITLESS = "unitless"
# Tissue counts as absent below this share of the signal. On real scans, NODDI's ICVF runs to 1 in
# most such voxels. A higher limit would clear more of the brain's rim, and begin to hide oedema.
_LEAST_TISSUE = 0.2


@dataclass(frozen=True)
class Compartment:
    """The part of a voxel that a map describes. Where it is nearly absent, the map has no meaning.

    Parameters
    ----------
    name : str
        What captions call it, such as "tissue".
    share_map : str
        The name of the map, of the same estimator, that has its share of the signal.
    least_share : float
        The share of the signal, from 0 to 1, below which it counts as absent.
    is_remainder : bool
        Whether its share is 1 minus that map, as tissue's share is 1 minus that of free water.
    """

    name: str
    share_map: str
    least_share: float
    is_remainder: bool = False

    @property
    def absence(self) -> str:
        """The condition in words, to follow "where"."""
        if self.is_remainder:
            condition = f"{self.share_map} is above {1 - self.least_share:g}"
        else:
            condition = f"{self.share_map} is below {self.least_share:g}"
        return f"there is almost no {self.name} ({condition})"

    def is_absent(self, share_map: Array) -> Array:
        """Flag the voxels that lack it, given the values of its share map in any shape."""
        return np.asarray((1 - share_map if self.is_remainder else share_map) < self.least_share)


def tissue_beside(free_water_map: str) -> Compartment:
    """All of a voxel but its free water, whose share of the signal is in the map of this name.

    Only free water decides. A limit on the share of fibres would also hide grey matter and damaged
    tissue, and more of them at low SNR.
    """
    return Compartment("tissue", free_water_map, _LEAST_TISSUE, is_remainder=True)


@dataclass(frozen=True)
class Parameter:
    """One map that an estimator gives.

    Parameters
    ----------
    name : str
        Lower-case letters and digits. It is the `param` of file names and tables.
    label : str
        A short name for figures.
    description : str
        What the map measures, for its sidecar and caption.
    unit : str
        The unit of its values. The built-in estimators give diffusivities in µm²/ms.
    display : (float, float)
        The range of the colour bar.
    limits : (float, float)
        The range that is physically possible. Region tables leave out the values beyond it.
    kind : str
        What one voxel holds. "scalar" is one number, and only such maps get tables and figures.
        "volumes" is any vector. "direction" is unit vectors in the frame of the b-vectors,
        "fascicles" one number for each fascicle, and "harmonics" coefficients in MRtrix3's basis.
    headline : bool
        Whether it is a main map. Reports show these first, and group tests cover them by default.
    is_discrete : bool
        Whether its values are counts or classes, which must not be interpolated.
    compartment : Compartment, optional
        The part of the voxel that the map describes, if that is not all of it. Figures, tables and
        resampled maps leave out the voxels that lack it. The map itself keeps its values there.
    """

    name: str
    label: str
    description: str
    unit: str = UNITLESS
    display: tuple[float, float] = (0.0, 1.0)
    limits: tuple[float, float] = (0.0, 1.0)
    kind: Literal["scalar", "direction", "fascicles", "harmonics", "volumes"] = "scalar"
    headline: bool = False
    is_discrete: bool = False
    compartment: Compartment | None = None

    def folded(self) -> "Parameter":
        """The same map, shown in reports only on request."""
        return replace(self, headline=False)

    def within(self, compartment: Compartment) -> "Parameter":
        """The same map, declared to describe only this compartment."""
        return replace(self, compartment=compartment)

    def among(self, maps: Container[str]) -> "Parameter":
        """The declaration as it holds for a fit that gave the `maps` of these names.

        Without its share map, as when free water is switched off, a compartment sets no limit.
        """
        if self.compartment and self.compartment.share_map not in maps:
            return replace(self, compartment=None)
        return self

    @property
    def shown_description(self) -> str:
        """The description of the values that `meaningful` returns."""
        if not self.compartment:
            return self.description
        return f"{self.description}. Voxels are left out where {self.compartment.absence}"

    def meaningful(self, values: Array, read: Callable[[str], Array]) -> Array:
        """The map's `values` (x, y, z, …), with NaN in the voxels that lack its compartment.

        `read` returns a map (x, y, z) of the same fit by its name.
        """
        if not self.compartment:
            return values
        values = values.astype(np.float32)
        values[self.compartment.is_absent(read(self.compartment.share_map))] = np.nan
        return values


def diffusivity(
    name: str, label: str, description: str, top: float = 3.0, *, headline: bool = False
) -> Parameter:
    return Parameter(name, label, description, DIFFUSIVITY, (0, top), (0, 4), headline=headline)


def posterior_sd(parameter: Parameter) -> Parameter:
    return replace(
        parameter.folded(),
        name=f"{parameter.name}sd",
        label=f"SD of {parameter.label}",
        description=f"Posterior standard deviation of {parameter.name}",
        display=(0, parameter.display[1] / 4),
    )


NRMSE = Parameter(
    "nrmse",
    "Fit error",
    "Norm of the residual over the norm of the data that was fitted",
    display=(0, 0.2),
    limits=(0, math.inf),
    headline=True,
)
DIRECTION = Parameter(
    "direction", "Direction", "Main fibre axis, a unit vector in world (RAS) axes", kind="direction"
)


SEED = Option("seed", 0, "Seed of every random draw", bounds=(0, 2**32 - 1), integer=True)
PULSE_TIMINGS = tuple(
    Option(
        name,
        "auto",
        f"The gradient pulses' {what}. auto: the sidecar's {key}",
        choices=("auto",),
        bounds=(1e-4, 2),
        unit="seconds",
        sidecar_key=key,
    )
    for name, what, key in (
        ("large_delta", "separation Δ", "LargeDelta"),
        ("small_delta", "duration δ", "SmallDelta"),
    )
)
IMMOBILE = Option(
    "immobile",
    0.0,
    "Largest share of the tissue's signal that does not decay, as in fixed tissue; 0 for none",
    bounds=(0, 0.9),
)
