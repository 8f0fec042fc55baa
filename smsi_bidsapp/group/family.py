"""The measures over which the false discovery rate is controlled."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np

from smsi_bidsapp.analysis.cerebra import Kind, kind_of
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.io.inputs.hcp842 import CEREBRA
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.reports.map_names import headline_label, superseded_by_fwe

# These describe a fit, and not the tissue.
_DIAGNOSTIC = ("atypical", "branch", "ambiguity")
_TISSUE_IN_NAME = {
    "fluid": re.compile(r"\bcsf\b|(?<!peri)ventricle|inf-lat-vent|cerebrospinal", re.IGNORECASE),
    "grey": re.compile(r"gr[ae]y matter|\bctx\b|cortex|\bgm\b", re.IGNORECASE),
}
# CerebrA's names, such as Left_Precentral, do not say their tissue. Its other kinds are grey.
_TISSUE_OF_KIND = {Kind.WHITE: "white", Kind.VENTRICLE: "fluid"}


def family_of(measures: Sequence[Measure], asked: Sequence[str]) -> Array:
    """Flag the measures of the family, as (measures,).

    These are the maps that were `asked` for, in every region. By default they are the main maps,
    in the tissues that their models describe. In grey matter, SMSI's FWE maps replace its others.
    """
    if asked:
        return np.array([_matches(measure, asked) for measure in measures], dtype=bool)
    family = described_measures(measures)
    for index in np.flatnonzero(superseded_by_fwe(measures)).tolist():
        family[index] &= _tissue_of(measures[index]) != "grey"
    return family if family.any() else ~family


def growth_family_of(measures: Sequence[Measure], asked: Sequence[str]) -> Array:
    """The family for growth curves. SMSI's FWE maps replace its others in white matter too."""
    family = family_of(measures, asked)
    return family if asked else family & ~np.array(superseded_by_fwe(measures), dtype=bool)


def described_measures(measures: Sequence[Measure]) -> Array:
    """Flag the main maps in the tissues that their models describe, as (measures,)."""
    return np.array([_is_meaningful(measure) for measure in measures], dtype=bool)


def require_known_maps(asked: Sequence[str], measures: Iterable[Measure]) -> None:
    maps = list({(m.model, m.param): m for m in measures}.values())
    for pattern in asked:
        if not any(_matches(measure, [pattern]) for measure in maps):
            names = ", ".join(f"{m.model}.{m.param}" for m in maps)
            raise UsageError(
                f"--measures {pattern} names no map of the tables. They have: {names}."
            )


def _matches(measure: Measure, patterns: Sequence[str]) -> bool:
    name = f"{measure.model}.{measure.param}"
    return any(fnmatchcase(name, pattern.strip().lower()) for pattern in patterns)


def _is_meaningful(measure: Measure) -> bool:
    if not headline_label(measure.model, measure.param) or measure.param in _DIAGNOSTIC:
        return False
    return _tissue_of(measure) in ESTIMATORS[measure.model].tissues


def _tissue_of(measure: Measure) -> str:
    if measure.atlas == CEREBRA:
        return _TISSUE_OF_KIND.get(kind_of(measure.name), "grey")
    named = (tissue for tissue, pattern in _TISSUE_IN_NAME.items() if pattern.search(measure.name))
    return next(named, "white")
