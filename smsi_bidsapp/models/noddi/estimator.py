"""The NODDI estimator."""

from typing import ClassVar

import numpy as np

from smsi_bidsapp.core.acquisition import Shell
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.signal.tensors import rough_eigenframes, tensor_design, upward
from smsi_bidsapp.core.solvers.log_linear import is_determined
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values
from smsi_bidsapp.models.declaration import (
    DIFFUSIVITY,
    DIRECTION,
    NRMSE,
    Option,
    Parameter,
    tissue_beside,
)
from smsi_bidsapp.models.noddi import signal
from smsi_bidsapp.models.shared.anisotropy import MAI, OCI, AnisotropyIndices, without_isotropic
from smsi_bidsapp.models.shared.requirements import linear_shells, require_shells
from smsi_bidsapp.models.shared.standard_model import KAPPA, P2
from smsi_bidsapp.models.voxels import Chunk, Voxels

_TISSUE = tissue_beside("isovf")


class NODDI(Estimator):
    """The original NODDI (Zhang et al. 2012), whose extra-neurite tensor is the ODF's average.

    All parameters and S0 are fitted together by bounded least squares.
    """

    name = "noddi"
    title = "NODDI"
    needs = "Two shells with linear encoding, 20 directions in all"
    methods = "NODDI [@zhang2012] was fitted by nonlinear least squares."
    caveat = (
        "NODDI fixes its diffusivities, so a true change in them appears as a change in ICVF and "
        "ODI. These two maps describe the tissue alone, and have no meaning where nearly all the "
        "signal is free water."
    )
    cost = (0.1, 6.0, 0.18)
    declared_parameters = (
        Parameter("icvf", "ICVF", "Neurite share of the tissue's signal", headline=True).within(
            _TISSUE
        ),
        Parameter("isovf", "ISOVF", "Free-water signal fraction", headline=True),
        Parameter("odi", "ODI", "Orientation dispersion index", headline=True).within(_TISSUE),
        KAPPA.within(_TISSUE),
        P2.folded().within(_TISSUE),
        DIRECTION,
        without_isotropic(MAI).within(_TISSUE),
        OCI.folded().within(_TISSUE),
        NRMSE,
    )
    declared_options = (
        Option(
            "d_parallel", 1.7, "Axial diffusivity of the tissue", bounds=(0.05, 4), unit=DIFFUSIVITY
        ),
        Option("d_isotropic", 3.0, "Diffusivity of free water", bounds=(0.1, 5), unit=DIFFUSIVITY),
    )
    free_water_map = "isovf"
    standard_model: ClassVar = {"f": "icvf", "p2": "p2"}

    def _select_shells(self) -> list[Shell]:
        shells = linear_shells(self.acquisition)
        require_shells(shells, 2, 20)
        if not is_determined(tensor_design(self.acquisition)[self.acquisition.volumes_of(shells)]):
            raise DataError("needs six independent directions.")
        return shells

    def _tables(self) -> signal.Tables:
        return signal.make_tables(
            self._used, self.options["d_parallel"], self.options["d_isotropic"]
        )

    def _prepare(self, voxels: Voxels) -> Solver:
        tables, anisotropy = self._tables(), AnisotropyIndices(self._used)
        axial = np.full((1, 1), self.options["d_parallel"])

        def fit_chunk(chunk: Chunk) -> Values:
            frames = rough_eigenframes(self._used, chunk.signal)
            solved, directions, cost = signal.fit_noddi(chunk.signal, frames, tables)
            f, odi, tissue, water = solved.T
            mai, oci = anisotropy(
                tissue[:, None] * np.column_stack([f, 1 - f]),
                axial,
                axial * np.column_stack([0 * f, 1 - f]),
                chunk.signal,
                voxels.decomposition.means(chunk.signal),
                voxels.scatter(chunk, voxels.noise(chunk)),
            )
            return {
                "icvf": f,
                "isovf": water / (tissue + water),
                "odi": odi,
                "kappa": signal.kappa_of(odi),
                "p2": np.interp(odi, np.linspace(0, 1, len(tables.watson)), tables.watson[:, 1]),
                "direction": upward(directions),
                "maiide": mai,
                "oci": oci,
                "nrmse": np.sqrt(cost / np.einsum("ij,ij->i", chunk.signal, chunk.signal)),
                "solved": solved,
                "flag_at_bound": (f <= 0) | (f >= 1) | (odi <= signal.LOWEST_ODI) | (odi >= 1),
            }

        return Solver(fit_chunk)

    def _predict(self, values: Values) -> Array:
        predicted = signal.predict_noddi(values["solved"], values["direction"], self._tables())
        return self._on_all_volumes(predicted)
