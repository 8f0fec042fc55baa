"""White matter tract integrity."""

import numpy as np

from smsi_bidsapp.core.signal.cumulants import largest_kurtosis
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Values
from smsi_bidsapp.models.declaration import DIFFUSIVITY, NRMSE, Option
from smsi_bidsapp.models.dki import KURTOSIS_OPTIONS, Kurtosis, KurtosisEstimator
from smsi_bidsapp.models.shared.standard_model import ALL_STANDARD, STANDARD_PARAMETERS, TORTUOSITY

# Cylinders pack no closer. A higher f comes from a kurtosis that has run away.
_DENSEST_PACKING = 0.907
MAX_DIFFUSIVITY = Option(
    "max_diffusivity",
    3.5,
    "Solutions with a higher diffusivity are unphysical",
    bounds=(0.1, 10),
    unit=DIFFUSIVITY,
)


def branch_option(default: str) -> Option:
    text = "Which of the two solutions to take. plus: Da ≥ De∥. minus: Da ≤ De∥"
    return Option("branch", default, text, choices=("plus", "minus"))


def where_physical(values: Values, physical: Array) -> Values:
    values = {**values, "tortuosity": values["depar"] / values["deperp"]}
    kept = {name: np.where(physical, value, np.nan) for name, value in values.items()}
    return {**kept, "flag_no_solution": ~physical}


class WMTI(KurtosisEstimator):
    """Two compartments from the kurtosis of aligned fibres (Fieremans et al. 2011).

    f = K_max/(K_max + 3), and along each eigenvector a_i = D_i [1 − √(K_i (1 − f)/3f)] and
    e_i = D_i [1 + √(K_i f/3(1 − f))].
    """

    name = "wmti"
    title = "WMTI"
    methods = "White matter tract integrity [@fieremans2011] was derived from a kurtosis fit."
    caveat = (
        "WMTI holds only where fibres are aligned, as in the corpus callosum. The branch of its "
        "solution is chosen, not measured. Its p2 does not measure dispersion. Without noise it "
        "is 1 for any single bundle, however dispersed. Noise and crossing fibres lower it, to "
        "about 0.5 in real white matter, so it changes with the SNR."
    )
    tissues = ("white",)
    declared_parameters = (*STANDARD_PARAMETERS, TORTUOSITY, NRMSE)
    declared_options = (branch_option("minus"), MAX_DIFFUSIVITY, *KURTOSIS_OPTIONS)
    standard_model = ALL_STANDARD

    def _derive(self, kurtosis: Kurtosis) -> Values:
        eigenvalues = np.where(kurtosis.eigenvalues > 1e-6, kurtosis.eigenvalues, np.nan)
        along = np.maximum(kurtosis.elements[:, :3], 0) / eigenvalues**2
        searched = largest_kurtosis(kurtosis.c4, eigenvalues, kurtosis.eigenvectors)
        largest = np.maximum(searched, along.max(axis=1))[:, None]
        signs = np.array([-1 if self.options["branch"] == "plus" else 1, 1, 1])
        inner = eigenvalues * (1 - signs * np.sqrt(along / largest))
        outer = eigenvalues * (1 + signs * np.sqrt(along * largest) / 3)
        da = inner.sum(axis=1)
        values = {
            "f": (largest / (largest + 3))[:, 0],
            "da": da,
            "depar": outer[:, 0],
            "deperp": outer[:, 1:].mean(axis=1),
            "p2": np.sqrt(1.5 * np.sum((inner - da[:, None] / 3) ** 2, axis=1)) / da,
        }
        diffusivities = np.array([da, values["depar"], values["deperp"]])
        in_range = (diffusivities > 0) & (diffusivities <= self.options["max_diffusivity"])
        has_axons = (largest[:, 0] > 1e-3) & (values["f"] <= _DENSEST_PACKING)
        return where_physical(values, in_range.all(axis=0) & has_axons)
