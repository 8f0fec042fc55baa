"""The names under which reports show maps."""

from collections.abc import Sequence

from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.models import ESTIMATORS

# SMSI's main maps that take evenly spread or immature fibres as isotropic.
_ORDER_DEPENDENT = ("viso", "vic", "ufa", "umd", "ufaide")


def display_name(model: str, name: str) -> str:
    """'DTI FA'; or the names as they are, for a map that this release does not know."""
    estimator = ESTIMATORS.get(model)
    declared = estimator.declared_parameters if estimator else ()
    label = next((parameter.label for parameter in declared if parameter.name == name), name)
    return f"{estimator.title if estimator else model} {label}"


def headline_label(model: str, name: str) -> str | None:
    """'DTI FA' for a map that reports show by default, else None."""
    estimator = ESTIMATORS.get(model)
    declared = estimator.declared_parameters if estimator else ()
    label = next((p.label for p in declared if p.name == name and p.headline), None)
    return f"{estimator.title} {label}" if estimator and label and name != "nrmse" else None


def superseded_by_fwe(measures: Sequence[Measure]) -> list[bool]:
    """Flag the measures that SMSI's FWE maps replace in grey matter and for growth.

    None is flagged in tables that lack the FWE maps, as those of release 0.2 do.
    """
    has_fwe = any((m.model, m.param) == ("smsi", "vicfwe") for m in measures)
    return [has_fwe and m.model == "smsi" and m.param in _ORDER_DEPENDENT for m in measures]
