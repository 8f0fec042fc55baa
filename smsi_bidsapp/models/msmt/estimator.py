"""The MSMT-CSD estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from smsi_bidsapp.core.acquisition import Acquisition, Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.signal.decomposition import ORDER
from smsi_bidsapp.core.signal.harmonics import harmonics
from smsi_bidsapp.core.solvers.shared_constraints import NonNegativeFit
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values, relative_error
from smsi_bidsapp.models.declaration import NRMSE, Option, Parameter
from smsi_bidsapp.models.msmt.normalisation import NORMALISATION_METHODS, estimate_normalisation
from smsi_bidsapp.models.msmt.responses import (
    TISSUES,
    UNIT_DENSITY,
    ResponseOption,
    convolution_matrix,
    estimate_responses,
)
from smsi_bidsapp.models.shared.requirements import linear_shells, require_narrow, require_shells
from smsi_bidsapp.models.shared.standard_model import FOD
from smsi_bidsapp.models.voxels import Chunk, Voxels
from smsi_bidsapp.simulate.protocols import spread_directions

_TITLES = {"wm": "white matter", "gm": "grey matter", "csf": "CSF"}
_CONSTRAINT_DIRECTIONS = 300
# The three densities' sum in a voxel that is normalised, or whose responses are of its scale.
_PLAUSIBLE_TOTAL = (0.4, 2.5)


class MSMT(Estimator):
    """The signal as a non-negative fODF and two isotropic tissues (Jeurissen et al. 2014)."""

    name = "msmt"
    title = "MSMT-CSD"
    needs = "Two shells with linear encoding, 30 directions in all"
    methods = (
        "Fibre ODFs and tissue densities came from multi-shell multi-tissue constrained spherical "
        "deconvolution [@jeurissen2014], with responses that were supplied or else estimated from "
        "the scan [@dhollander2016]."
    )
    caveat = (
        "A density is the signal over its tissue's response, so it follows T2 and is no volume "
        "fraction. Normalisation removes the coil's shading, and with it any change in the "
        "brightness of a whole tissue. Scans are best compared with shared responses."
    )
    in_default_recipe = False
    tissues = ("white", "grey", "fluid")
    cost = (2.0, 300.0, 0.02)
    declared_parameters = (
        *(
            Parameter(
                tissue,
                tissue.upper(),
                f"Density of {title}; 1 for its response, and √4π times MRtrix3's",
                display=(0, 1.2),
                limits=(0, np.inf),
                headline=True,
            )
            for tissue, title in _TITLES.items()
        ),
        replace(
            FOD, description="White matter's ODF: order 8, MRtrix3's basis and scale, world axes"
        ),
        NRMSE,
    )
    declared_options = (
        *(
            ResponseOption(
                f"{tissue}_response",
                "auto",
                f"The response of {title}, a row for b = 0 and for each shell. auto: from the scan",
            )
            for tissue, title in _TITLES.items()
        ),
        Option(
            "normalise",
            True,
            "Remove the coil's shading and the scan's intensity from the densities and the fODF. "
            "Lists of voxels and very small masks are never normalised",
        ),
    )

    def __init__(self, acquisition: Acquisition, **options: Any) -> None:
        super().__init__(acquisition, **options)
        if self.options["normalise"]:
            self.methods = f"{self.methods} {NORMALISATION_METHODS}"  # type: ignore[misc]

    def _select_shells(self) -> list[Shell]:
        shells = linear_shells(self.acquisition)
        require_narrow(shells)
        require_shells(shells, 2, 30)
        bvals = [self.acquisition.b0.b, *(shell.b for shell in shells)]
        for tissue in TISSUES:
            if (given := self.options[f"{tissue}_response"]) == "auto":
                continue
            theirs, rows = given["Shells"] or bvals, np.array(given["Coefficients"])
            if not len(rows) == len(theirs) == len(bvals) or not np.allclose(
                theirs, bvals, 0.05, 80
            ):
                listed = ", ".join(f"{b:.0f}" for b in bvals)
                raise DataError(f"needs a {tissue}_response with one row for each of b = {listed}.")
            if tissue == "wm" and not rows[:, 1:].any():
                raise DataError("needs a wm_response with several columns; this one is isotropic.")
        return shells

    def _prepare(self, voxels: Voxels) -> Solver:
        given = {tissue: self.options[f"{tissue}_response"] for tissue in TISSUES}
        responses, assumed = estimate_responses(voxels) if "auto" in given.values() else ({}, [])
        responses |= {t: np.array(own["Coefficients"]) for t, own in given.items() if own != "auto"}
        assumed = [tissue for tissue in assumed if given[tissue] == "auto"]
        design = convolution_matrix(
            self._used, responses["wm"], [responses["gm"], responses["csf"]]
        )
        amplitudes = harmonics(spread_directions(_CONSTRAINT_DIRECTIONS), ORDER)
        deconvolve = NonNegativeFit(design, block_diag(amplitudes, np.eye(2)))

        def densities_of(coefficients: Array) -> Array:
            return np.asarray(np.maximum(coefficients[:, [0, -2, -1]], 0) / UNIT_DENSITY)

        normalisation = None
        if self.options["normalise"]:
            normalisation = estimate_normalisation(
                voxels, lambda chunk: densities_of(deconvolve(chunk.signal) * chunk.s0[:, None])
            )

        def fit_chunk(chunk: Chunk) -> Values:
            relative = deconvolve(chunk.signal)
            x, predicted = relative * chunk.s0[:, None], relative @ design.T
            if normalisation:
                factors = normalisation.factors(chunk.rows)
                x[:, :-2] *= factors[:, :1]
                x[:, -2:] *= factors[:, 1:]
            densities = densities_of(x)
            total = densities.sum(axis=1)
            return {
                **dict(zip(TISSUES, densities.T, strict=True)),
                "fod": x[:, :-2],
                "nrmse": relative_error(chunk.signal, predicted),
                "predicted": predicted,
                "flag_off_scale": (total < _PLAUSIBLE_TOTAL[0]) | (total > _PLAUSIBLE_TOTAL[1]),
            }

        details = {
            "Responses": {tissue: responses[tissue].tolist() for tissue in TISSUES},
            "AssumedResponses": assumed,
            "Normalisation": normalisation.summary(TISSUES) if normalisation else "none",
        }
        warnings = [
            f"{self.title} found no {_TITLES[tissue]} in the mask, and assumed its response. Its "
            f"densities may be far off; supply msmt.{tissue}_response."
            for tissue in assumed
        ]
        return Solver(fit_chunk, details, chunk_size=256, warnings=warnings)

    def _predict(self, values: Values) -> Array:
        return self._on_all_volumes(values["predicted"])
