"""What an estimator from another package must declare. Each check raises UsageError."""

import inspect
import re
from collections.abc import Collection
from typing import Any

from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.options import Option
from smsi_bidsapp.models.base import HOOKS, Estimator
from smsi_bidsapp.models.declaration import Parameter

# `--set` and recipes use the first three for other things. The last two stand where a model's
# name does: csd in the outputs of tractography, and b0 in the report's viewer.
RESERVED_NAMES = ("regions", "tractography", "connectome", "steps", "csd", "b0")
# A BIDS label. It has no capitals, because the command line ignores case.
_LABEL = re.compile(r"[a-z0-9]+")
_LABEL_RULE = "must have only lower-case letters and digits, because it is part of BIDS file names"
_TEXTS = ("name", "title", "needs", "methods", "caveat")


def check_name(name: str, built_in_names: Collection[str]) -> None:
    """Check the name of an entry point, before anything is imported."""
    if not _LABEL.fullmatch(name):
        raise UsageError(f"its name {_LABEL_RULE}.")
    if name in built_in_names:
        raise UsageError("a built-in estimator has this name, and keeps it.")
    if name in RESERVED_NAMES:
        raise UsageError(f"the names {', '.join(RESERVED_NAMES)} are reserved.")


def check_declaration(name: str, estimator: Any) -> None:
    """Check the object that the entry point called `name` refers to."""
    if not (inspect.isclass(estimator) and issubclass(estimator, Estimator)):
        raise UsageError("it is not a subclass of smsi_bidsapp.models.Estimator.")
    if missing := _missing_members(estimator):
        raise UsageError(f"its class does not define {', '.join(missing)}.")
    for text in _TEXTS:
        if not isinstance(getattr(estimator, text), str):
            raise UsageError(f"its {text} must be a string.")
    if estimator.name != name:
        raise UsageError(f"its class has the name {estimator.name!r}, and the two must agree.")
    _check_tuple(estimator, "declared_parameters", Parameter)
    _check_tuple(estimator, "declared_options", Option)
    for parameter in estimator.declared_parameters:
        if not _LABEL.fullmatch(str(parameter.name)):
            raise UsageError(f"the name of its map {parameter.name!r} {_LABEL_RULE}.")
        if parameter.kind == "scalar":
            _check_ranges(parameter)
        _check_compartment(parameter, estimator.declared_parameters)
    for option in estimator.declared_options:
        if not option.accepts:
            raise UsageError(f"its option {option.name} needs bounds or choices.")


def _missing_members(estimator: type[Estimator]) -> list[str]:
    return [
        *(name for name in (*_TEXTS, "declared_parameters") if not getattr(estimator, name, None)),
        *(hook for hook in HOOKS if getattr(estimator, hook) is getattr(Estimator, hook)),
        *sorted(estimator.__abstractmethods__),
    ]


def _check_ranges(parameter: Parameter) -> None:
    """Limits that were left at their default would silently bias the region tables."""
    try:
        (lowest, highest), (bottom, top) = parameter.limits, parameter.display
        is_nested = lowest <= bottom < top <= highest
    except (TypeError, ValueError):
        is_nested = False
    if not is_nested:
        raise UsageError(
            f"the display range {parameter.display} of its map {parameter.name} must lie within "
            f"the limits {parameter.limits}. Region tables leave out the values beyond the limits."
        )


def _check_compartment(parameter: Parameter, declared: Collection[Parameter]) -> None:
    """A misspelt share map would silently leave the meaningless voxels in the tables."""
    shares = [other.name for other in declared if other.kind == "scalar"]
    if parameter.compartment and getattr(parameter.compartment, "share_map", None) not in shares:
        raise UsageError(
            f"the compartment of its map {parameter.name} must be a Compartment whose share_map "
            "is one of its scalar maps."
        )


def _check_tuple(estimator: type[Estimator], attribute: str, kind: type[Any]) -> None:
    items = getattr(estimator, attribute)
    if not isinstance(items, tuple | list) or not all(isinstance(item, kind) for item in items):
        raise UsageError(f"its {attribute} must be a tuple of {kind.__name__} objects.")
    if len({item.name for item in items}) < len(items):
        raise UsageError(f"two of its {attribute} have the same name.")
