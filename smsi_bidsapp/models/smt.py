"""The spherical mean technique, with one compartment and with two."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from smsi_bidsapp.core.acquisition import Shell
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator, Solver, Values, relative_error
from smsi_bidsapp.models.declaration import DIFFUSIVITY, NRMSE, Option
from smsi_bidsapp.models.shared.anisotropy import (
    MAI,
    MICROSCOPIC,
    OCI,
    AnisotropyIndices,
    shape_indices,
)
from smsi_bidsapp.models.shared.fit_error import without_trivial_error
from smsi_bidsapp.models.shared.requirements import linear_shells, require_narrow, require_shells
from smsi_bidsapp.models.shared.spherical_mean_fits import fit_means
from smsi_bidsapp.models.shared.standard_model import DA, DEPERP, F
from smsi_bidsapp.models.voxels import Chunk, Voxels


class _SphericalMeanEstimator(Estimator):
    needs = "Two shells with linear encoding, 12 directions in all"
    cost = (0.0, 4.0, 0.02)
    declared_options = (
        Option("max_diffusivity", 3.05, "Upper bound of λ∥", bounds=(0.1, 10), unit=DIFFUSIVITY),
    )
    _has_sticks: ClassVar[bool]

    @abstractmethod
    def _describe(self, axial: Array, fraction: Array) -> tuple[Values, Array, Array]:
        """The maps, and each compartment's fraction and λ⊥, given λ∥ and 1 − λ⊥/λ∥."""

    def _select_shells(self) -> list[Shell]:
        shells = linear_shells(self.acquisition)
        require_narrow(shells)
        require_shells(shells, 2, 12)
        return shells

    def _prepare(self, voxels: Voxels) -> Solver:
        b, weights = self._used.group_b, self._used.group_counts.astype(float)
        anisotropy, highest = AnisotropyIndices(self._used), self.options["max_diffusivity"]

        def fit_chunk(chunk: Chunk) -> Values:
            means = voxels.decomposition.means(chunk.signal)
            axial, fraction, predicted = fit_means(means, b, weights, highest, self._has_sticks)
            values, fractions, radial = self._describe(axial, fraction)
            scatter = voxels.scatter(chunk, voxels.noise(chunk))
            mai, oci = anisotropy(fractions, axial[:, None], radial, chunk.signal, means, scatter)
            at_bound = (axial <= 0) | (axial >= highest) | (fraction <= 0) | (fraction > 1 - 1e-5)
            return {
                **values,
                "mai": mai,
                "oci": oci,
                "nrmse": relative_error(means[:, 1:], predicted[:, 1:]),
                "means": predicted,
                "flag_at_bound": at_bound,
            }

        return without_trivial_error(Solver(fit_chunk), len(self.shells), unknowns=2)

    def _predict(self, values: Values) -> Array:
        return self._on_all_volumes(values["means"][:, self._used.group_of_volume])


class SMT(_SphericalMeanEstimator):
    """S̄ = exp(−b λ⊥) G(b(λ∥ − λ⊥)), with G(x) = √π erf(√x)/(2√x) (Kaden et al. 2016a)."""

    name = "smt"
    title = "SMT"
    methods = "A microscopic tensor was fitted to the shell means [@kaden2016a]."
    caveat = "SMT has no isotropic compartment, so free water distorts µFA and raises µMD."
    declared_parameters = (*MICROSCOPIC, MAI, OCI.folded(), NRMSE)
    _has_sticks = False

    def _describe(self, axial: Array, fraction: Array) -> tuple[Values, Array, Array]:
        radial = (1 - fraction) * axial
        indices = shape_indices(axial, radial)
        values = {parameter.name: indices[parameter.name] for parameter in MICROSCOPIC}
        return values, np.ones((len(axial), 1)), radial[:, None]


class MCSMT(_SphericalMeanEstimator):
    """S̄ = f G(bλ) + (1 − f) exp(−b(1 − f)λ) G(b f λ) (Kaden et al. 2016b)."""

    name = "mcsmt"
    title = "MC-SMT"
    methods = (
        "The multi-compartment spherical mean model [@kaden2016b] was fitted to the shell means."
    )
    caveat = (
        "MC-SMT assumes that Da = De∥ and that De⊥ = (1 − f) Da. Its De⊥ therefore follows from f "
        "and Da, and is not a separate measurement."
    )
    declared_parameters = (F, DA, DEPERP.folded(), MAI, OCI.folded(), NRMSE)
    standard_model: ClassVar = {"f": "f", "da": "da", "deperp": "deperp"}
    _has_sticks = True

    def _describe(self, axial: Array, fraction: Array) -> tuple[Values, Array, Array]:
        radial = (1 - fraction) * axial
        return (
            {"f": fraction, "da": axial, "deperp": radial},
            np.column_stack([fraction, 1 - fraction]),
            np.column_stack([0 * radial, radial]),
        )
