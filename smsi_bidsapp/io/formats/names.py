"""BIDS file names, and the inheritance of sidecars."""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from smsi_bidsapp.io.formats.text import read_json

ECHO_TIME = "EchoTime"
Entities = dict[str, str]
_MOST_ENTITIES = 10


def split_name(path: Path) -> tuple[Entities, str, str]:
    """Entities in their order, suffix and extension."""
    stem, dot, extension = path.name.partition(".")
    *pairs, suffix = stem.split("_")
    return (
        {pair.partition("-")[0]: pair.partition("-")[2] for pair in pairs},
        suffix,
        dot + extension,
    )


def join_entities(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def folder_of(source: str) -> Path:
    """Where the derivatives of the scan named `source` go, below the dataset's root."""
    levels = [part for part in source.split("_") if part.startswith(("sub-", "ses-"))]
    return Path(*levels, "dwi")


def in_space(source: str, space: str) -> str:
    """The name of a scan's outputs in a template's space, which may end in +cohort."""
    template, _, cohort = space.partition("+")
    kept = [part for part in source.split("_") if not part.startswith(("space-", "res-"))]
    name = "_".join([*kept, f"space-{template}"])
    return f"{name}_cohort-{cohort}" if cohort else name


def image_stem(path: Path) -> str:
    return path.name.removesuffix(".gz").removesuffix(".nii")


def map_name(source: str, model: str, parameter: str, statistic: str = "") -> str:
    """A map's file name, without its extension."""
    description = f"_desc-{statistic}" if statistic else ""
    return f"{source}_model-{model}_param-{parameter}{description}_dwimap"


def inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """The files of one kind that apply to an image, the most specific last."""
    entities, suffix, _ = split_name(image)
    # The root may hold tens of thousands of subjects, so its few possible names are tried instead.
    shared = [f"{key}-{value}" for key, value in entities.items()][:_MOST_ENTITIES]
    pairs = (chosen for count in range(len(shared) + 1) for chosen in combinations(shared, count))
    in_root = (root / "_".join([*chosen, suffix + extension]) for chosen in pairs)
    found = [path for path in in_root if os.path.lexists(path)]
    for folder in reversed(image.relative_to(root).parents[:-1]):
        candidates = []
        for path in (root / folder).glob(f"*{suffix}{extension}"):
            own, own_suffix, _ = split_name(path)
            if own_suffix == suffix and own.items() <= entities.items():
                candidates.append((len(own), path))
        found += [path for _, path in sorted(candidates)]
    return found


def read_metadata(image: Path, root: Path) -> dict[str, Any]:
    return {k: v for path in inherited(image, root, ".json") for k, v in read_json(path).items()}


def positive_number(metadata: Mapping[str, Any], key: str) -> float | None:
    try:
        value = float(metadata[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return value if math.isfinite(value) and value > 0 else None


def times_of(metadata: Mapping[str, Any], key: str, volumes: Sequence[int]) -> list[float]:
    """A sidecar's time in seconds: one for each of the file's `volumes`, one for all, or none."""
    values = metadata.get(key)
    listed = values if isinstance(values, list) else [values]
    times = [positive_number({key: value}, key) for value in listed]
    if len(times) > max(volumes):
        times = [times[volume] for volume in volumes]
    return [time for time in times if time]


def texts(metadata: Mapping[str, Any], key: str) -> list[str]:
    """A key that BIDS allows to be one string or a list of them."""
    values = metadata.get(key) or []
    return [str(value).strip() for value in (values if isinstance(values, list) else [values])]
