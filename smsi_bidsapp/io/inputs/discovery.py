"""Finding the diffusion images of a dataset."""

import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smsi_bidsapp.core.errors import (
    DataError,
    InvalidBidsError,
    MissingInputError,
    NothingMatchedError,
    UsageError,
)
from smsi_bidsapp.io.formats.names import split_name
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.inputs.dataset_view import dataset_view, subjects_of
from smsi_bidsapp.io.inputs.validator import validate

_NOT_MAGNITUDE = ("phase", "imag")


@dataclass(frozen=True)
class Selection:
    """Labels without their prefixes; empty means all. `filters` are pybids entities."""

    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filters: Mapping[str, Any] = field(default_factory=dict)


def read_filter_file(path: Path) -> dict[str, Any]:
    """The `dwi` query of a BIDS filter file, as fMRIPrep and QSIPrep take them."""
    try:
        content = read_json(path)
    except DataError as error:
        raise UsageError(str(error)) from None
    if not isinstance(query := content.get("dwi"), dict):
        raise UsageError(f'{path} needs a "dwi" query, such as {{"dwi": {{"acquisition": "hi"}}}}.')
    return query


def selected_subjects(root: Path, wanted: tuple[str, ...]) -> list[str]:
    if not root.is_dir():
        raise MissingInputError(f"the dataset {root} is not a folder.")
    if missing := [label for label in wanted if not (root / f"sub-{label}").is_dir()]:
        raise NothingMatchedError(
            f"{root} has no sub-{', sub-'.join(missing)}. "
            f"Its subjects include: {', '.join(subjects_of(root)[:10]) or 'none'}."
        )
    return sorted(set(wanted)) or subjects_of(root)


def find_images(root: Path, selection: Selection, *, check: bool) -> dict[str, list[Path]]:
    """Each selected subject's diffusion images; with `check`, after validating the dataset."""
    subjects = selected_subjects(root, selection.subjects)
    if check and not (root / "dataset_description.json").exists():
        raise InvalidBidsError(
            f"{root} has no dataset_description.json, so it is not the root of a BIDS dataset. "
            "Give the folder that holds the sub-* folders, or pass --skip-bids-validation."
        )
    # The validator is another process, so it runs while pybids loads and indexes.
    with ThreadPoolExecutor(1) as pool, dataset_view(root, subjects, described=check) as view:
        verdict = pool.submit(validate, view, root) if check else None
        try:
            found = [root / path.relative_to(view) for path in _query(view, selection)]
        finally:
            if verdict:
                verdict.result()
    images: dict[str, list[Path]] = {subject: [] for subject in subjects}
    for path in sorted(found):
        if split_name(path)[0].get("part") not in _NOT_MAGNITUDE:
            images[path.relative_to(root).parts[0].removeprefix("sub-")].append(path)
    if not any(images.values()):
        raise NothingMatchedError(
            f"no diffusion image (sub-*/[ses-*/]dwi/*_dwi.nii[.gz]) in {root} matches the "
            "selection. Check the participant and session labels and the filter file."
        )
    return images


def _query(view: Path, selection: Selection) -> list[Path]:
    from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

    def value_of(value: Any) -> Any:
        if isinstance(value, list):
            return [value_of(item) for item in value]
        return Query.NONE if value is None else Query.ANY if value == "*" else value

    query = {key: value_of(value) for key, value in selection.filters.items()}
    if selection.sessions:
        query["session"] = list(selection.sessions)
    query |= {"datatype": "dwi", "suffix": "dwi", "extension": [".nii", ".nii.gz"]}
    with warnings.catch_warnings(action="ignore"):
        indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
        layout = BIDSLayout(view, validate=False, config=["bids", "derivatives"], indexer=indexer)
        try:
            return [Path(name) for name in layout.get(return_type="filename", **query)]
        except (ValueError, TypeError) as error:
            raise UsageError(f"the BIDS filter cannot be applied: {error}") from None
