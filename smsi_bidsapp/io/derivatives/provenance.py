"""How a scan's tables were made: by which release, and with which options.

Since release 0.3, a table's sidecar says both. What an earlier release did not record is unknown,
and is left out here, so that it never counts as a difference.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from smsi_bidsapp._version import __version__
from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.scale import DIFFUSIVITY_SCALE

# The keys of a table's sidecar.
ASKED = "Asked"
SOFTWARE_VERSION = "SoftwareVersion"
# The name under which the release is compared, beside the options.
RELEASE = "release"
# Ends the name under which an estimator's scale of diffusivities is compared, if the data gave it.
FOUND_SCALE = ".scale"
# The releases that changed results, as CHANGELOG.md lists them. Any other gives the same results
# as the one before it.
RESULTS_CHANGED_IN = ((0, 1, 0), (0, 2, 0), (0, 3, 0))
_FIRST_RECORDED_IN = (0, 3, 0)
# These options of `regions` only replace values by n/a. The values that remain are comparable.
_WITHHOLDING_OPTIONS = ("min_coverage", "min_voxels")
# These steps need no further file, so earlier releases applied them unless asked not to.
_ROUTINE_STEPS = ("denoise", "unring", "motion")
# These steps are listed only where they found a fault, and make such a scan like the rest.
_REPAIRS = ("volumes", "drift", "outliers", "fix_gradients")


def release_of(sidecar: Mapping[str, Any], folder: Path, source: str) -> str:
    """The release that made a table of the scan `source`. Empty if nothing tells.

    dataset_description.json cannot tell, because each run overwrites it.
    """
    if version := sidecar.get(SOFTWARE_VERSION):
        return str(version)
    for path in sorted(folder.glob(f"{source}_model-*_dwimap.json"))[:1]:
        with suppress(SmsiError):
            version = str(read_json(path).get(SOFTWARE_VERSION, ""))
            # A later release may have written the maps again, and left this table as it was.
            if () < _numbers(version) < _FIRST_RECORDED_IN:
                return version
    if {"FormatVersion", "Steps", "Options", "Models"} <= sidecar.keys():
        # The maps are often left behind when tables are copied. Release 0.2 added this key.
        return "0.2.0" if "ShrunkBy" in sidecar else "0.1.0"
    return ""


def equivalent_release(version: str) -> str:
    """The first release that gives the same results as `version`, such as 0.3.0 for 0.3.1."""
    numbers = _numbers(version)
    if numbers[:2] > _numbers(__version__)[:2]:
        # This release cannot know what a later one changed.
        return f"{numbers[0]}.{numbers[1]}.0"
    earlier = [release for release in RESULTS_CHANGED_IN if release <= numbers]
    return ".".join(map(str, earlier[-1])) if earlier else version


def asked_options(sidecar: Mapping[str, Any]) -> dict[str, str]:
    """The options that the user chose, as text, by the names of their flags or those of --set."""
    options = {f"--{name.replace('_', '-')}": v for name, v in _part(sidecar, ASKED).items()}
    if ASKED not in sidecar and "Steps" in sidecar:
        applied = _part(sidecar, "Steps")
        options |= {f"the step {name}": applied.get(name, "none") for name in _ROUTINE_STEPS}
    for name, value in _part(sidecar, "Options").items():
        if name not in _WITHHOLDING_OPTIONS:
            # Release 0.1 had a shrink of 1 mm for what is now auto.
            options[f"regions.{name}"] = "auto" if (name, value) == ("shrink", 1) else value
    options |= dict(_estimator_options(sidecar, of_the_scan=False))
    return {name: _as_text(value) for name, value in options.items()}


def circumstances(sidecar: Mapping[str, Any]) -> dict[str, str]:
    """What followed from the scan itself, as text: its corrections, priors and responses."""
    found = dict(_estimator_options(sidecar, of_the_scan=True))
    if "Steps" in sidecar:
        steps = _part(sidecar, "Steps")
        found["corrections"] = {name: steps[name] for name in steps if name not in _REPAIRS}
    models = _part(sidecar, "Models")
    for model in models:
        about = _part(models, model)
        found[f"{model} responses"] = about.get("Responses")
        found[f"{model} echo times"] = about.get("EchoTimes")
        if _part(about, "Options").get("scale") == "auto":
            # The scale that was found explains any difference in the prior.
            found[f"{model}{FOUND_SCALE}"] = about.get(DIFFUSIVITY_SCALE)
        else:
            found[f"{model} prior"] = about.get("Prior")
    return {name: _as_text(value) for name, value in found.items() if value is not None}


def _estimator_options(
    sidecar: Mapping[str, Any], *, of_the_scan: bool
) -> Iterator[tuple[str, Any]]:
    """Either the options that a scan's own sidecar can supply, such as its timing, or the rest."""
    models = _part(sidecar, "Models")
    for model in models:
        declared = ESTIMATORS[model].declared_options if model in ESTIMATORS else ()
        supplied = {option.name for option in declared if option.sidecar_key}
        for name, value in _part(_part(models, model), "Options").items():
            if (name in supplied) == of_the_scan:
                yield f"{model}.{name}", value


def _part(content: Mapping[str, Any], key: str) -> dict[str, Any]:
    part = content.get(key)
    return part if isinstance(part, dict) else {}


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _numbers(version: str) -> tuple[int, ...]:
    """The three numbers of a version, or none if it has another form."""
    match = re.match(r"(\d{1,9})\.(\d{1,9})(?:\.(\d{1,9}))?", version)
    return tuple(int(number or 0) for number in match.groups()) if match else ()
