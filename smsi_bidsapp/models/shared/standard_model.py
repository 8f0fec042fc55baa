"""The parameters and the fODF that the estimators of the Standard Model share.

The model's kernel is a stick (fraction f, diffusivity Da) and a zeppelin (De∥, De⊥), and its signal
is the kernel convolved with the fibre ODF (Novikov et al. 2018).
"""

import math
from typing import Any

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.signal.deconvolution import (
    TO_MRTRIX,
    convolve,
    deconvolve,
    reference_odf,
    standard_kernels,
)
from smsi_bidsapp.core.signal.relaxation import Decays
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Values, relative_error
from smsi_bidsapp.models.declaration import B_VALUE, Option, Parameter, diffusivity
from smsi_bidsapp.models.voxels import Chunk, Voxels

F = Parameter("f", "f", "Intra-axonal signal fraction", headline=True)
DA = diffusivity("da", "Da", "Intra-axonal diffusivity")
DEPAR = diffusivity("depar", "De∥", "Extra-axonal axial diffusivity")
DEPERP = diffusivity("deperp", "De⊥", "Extra-axonal radial diffusivity", 1.5, headline=True)
P2 = Parameter("p2", "p2", "Alignment of fibres: the ODF's l = 2 invariant", headline=True)
STANDARD_PARAMETERS = (F, DA, DEPAR, DEPERP, P2)
STANDARD_NAMES = tuple(parameter.name for parameter in STANDARD_PARAMETERS)
# The `standard_model` of an estimator that has all five parameters under their usual names.
ALL_STANDARD = {name: name for name in STANDARD_NAMES}

P4 = Parameter("p4", "p4", "The ODF's l = 4 invariant")
KAPPA = Parameter("kappa", "κ", "Watson concentration", display=(0, 20), limits=(0, math.inf))
TORTUOSITY = Parameter("tortuosity", "Tortuosity", "De∥/De⊥", display=(1, 5), limits=(0, math.inf))
FOD = Parameter(
    "fod",
    "fODF",
    "Fibre ODF from the voxel's own kernel: order 8, MRtrix3's basis, world axes, integral 1",
    kind="harmonics",
)
NON_NEGATIVE = Option("nonnegative", False, "Keep the fODF from going negative (slower)")
REFERENCE_ODF = Parameter(
    "refodf",
    "Reference ODF",
    "One shell's signal with harmonics l = 2, 6 negated: an ODF that is neither sharpened nor "
    "blurred, in MRtrix3's basis",
    kind="harmonics",
)
_KERNEL = ("f", "da", "depar", "deperp")


def reference_option(default: float | str) -> Option:
    """The option `reference_b`, whose default is a b-value in s/mm² or "none"."""
    text = "Give the reference ODF from the shell nearest to this b-value"
    return Option("reference_b", default, text, choices=("none",), bounds=(1, 1e6), unit=B_VALUE)


def wanted(parameters: tuple[Parameter, ...], options: dict[str, Any]) -> tuple[Parameter, ...]:
    """The `parameters` to write: all of them, without the reference ODF if it is switched off."""
    return tuple(p for p in parameters if p != REFERENCE_ODF or options["reference_b"] != "none")


def _kernels(
    acquisition: Acquisition, values: Values, options: dict[str, Any], decays: Decays | None
) -> Array:
    """The kernels K_l (voxels, groups, degrees) of the fitted parameters in `values`."""
    f, da, depar, deperp = (values[name] for name in _KERNEL)
    pools = values.get("fw", 0), values.get("fdot", 0), options["max_diffusivity"]
    return standard_kernels(acquisition, f, da, depar, deperp, *pools, decays)


def with_odf(
    values: Values,
    voxels: Voxels,
    chunk: Chunk,
    sigma: Array,
    options: dict[str, Any],
    decays: Decays | None = None,
) -> Values:
    """Return `values` with the fODF of the fitted kernels added, and the fit error `nrmse`.

    The reference ODF is added too if the options ask for it. The ODFs are (voxels, 45), in
    MRtrix3's basis. `sigma` (voxels,) is the noise level relative to S0. With several echo times,
    `decays` gives the compartments' relaxation.
    """
    kernels = _kernels(voxels.acquisition, values, options, decays)
    decomposition = voxels.decomposition
    coefficients = decomposition(chunk.signal)
    odfs = deconvolve(decomposition, coefficients, kernels, sigma, options["nonnegative"])
    if options["reference_b"] != "none":
        reference = reference_odf(decomposition, coefficients, options["reference_b"])
        values = {**values, "refodf": reference * TO_MRTRIX}
    odfs[np.isnan(values["f"])] = np.nan
    error = relative_error(chunk.signal, convolve(voxels.acquisition, kernels, odfs))
    return {**values, "fod": odfs * TO_MRTRIX, "nrmse": error}


def standard_signal(
    acquisition: Acquisition, values: Values, options: dict[str, Any], decays: Decays | None = None
) -> Array:
    """Predict the signal over S0 (voxels, volumes) from the fitted kernels and the fODF."""
    kernels = _kernels(acquisition, values, options, decays)
    return convolve(acquisition, kernels, values["fod"] / TO_MRTRIX)
