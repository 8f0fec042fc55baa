"""The fit error of a model that can pass through every measurement."""

from dataclasses import replace

import numpy as np

from smsi_bidsapp.models.base import Solver, Values
from smsi_bidsapp.models.declaration import NRMSE
from smsi_bidsapp.models.voxels import Chunk

# The key of `Solver.details`, and so of the sidecars, that says why a fit has no fit error.
NO_FIT_ERROR = "NoFitError"


def without_trivial_error(solver: Solver, measurements: int, unknowns: int) -> Solver:
    """Make the map `nrmse` NaN if there are no more `measurements` than `unknowns`.

    The residual is then zero by construction, and would pass for a perfect fit. The counts leave
    out the b0 volumes and S0. For a fit to shell means, each shell is one measurement.
    """
    if measurements > unknowns:
        return solver

    def fit_chunk(chunk: Chunk) -> Values:
        return solver.fit_chunk(chunk) | {NRMSE.name: np.full(len(chunk.rows), np.nan)}

    reason = (
        f"No fit error is given. The model has as many unknowns as the {measurements} values that "
        "it is fitted to, so it can match them whether it is right or wrong."
    )
    return replace(solver, fit_chunk=fit_chunk, details=solver.details | {NO_FIT_ERROR: reason})
