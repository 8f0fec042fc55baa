"""One output folder holds one study. A study that has only moved is still the same."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote, urlparse

from smsi_bidsapp.core.errors import SmsiError, UsageError
from smsi_bidsapp.io.derivatives.manifest import Manifest, Origin, origin_of, sources_of
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.inputs.datasets import Dataset


def require_same_study(output: Path, dataset: Dataset, subjects: Iterable[str]) -> None:
    """Refuse if a subject's results came from another dataset, with other images.

    Within one dataset a scan may be replaced, and is then fitted anew.
    """
    for subject in subjects:
        origins = [_origin(output, source) for source in sources_of(output, subject)]
        foreign = [origin for origin in origins if _is_elsewhere(origin, dataset)]
        for origin in foreign:
            if origin.changed_in(dataset.root) or _is_renamed(origin, foreign, dataset.root):
                raise UsageError(
                    f"{output} holds results for sub-{subject} from another dataset "
                    f"({origin.name or 'unnamed'}, at {_folder(origin.location)}), whose images "
                    f"differ from those in {dataset.root}. Choose another output folder. If it is "
                    f"the same study, and that scan was replaced, move sub-{subject} out of the "
                    "output folder."
                )


def _is_elsewhere(origin: Origin, dataset: Dataset) -> bool:
    """Containers mount every dataset at one path, so the name counts too."""
    if not origin.location:
        return False
    is_here = _folder(origin.location).resolve() == dataset.root.resolve()
    return not is_here or origin.name not in ("", dataset.title)


def _is_renamed(origin: Origin, all_origins: list[Origin], root: Path) -> bool:
    """Whether this visit is in the dataset, while none of the subject's recorded images is."""
    has_visit = any((root / name).parent.is_dir() for name in origin.images)
    return has_visit and all(len(o.missing_from(root)) == len(o.images) for o in all_origins)


def _origin(output: Path, source: str) -> Origin:
    """The first release recorded only where its dataset was; the images may still be there."""
    origin = Manifest.load_if_sound(output, source).origin
    if origin.location:
        return origin
    with suppress(SmsiError, OSError, AttributeError):
        links = read_json(output / "dataset_description.json").get("DatasetLinks", {})
        if location := links.get("raw") or links.get("preprocessed"):
            origin, root = replace(origin, location=location), _folder(location)
            return origin_of(root, "", (root / name for name in origin.images))
    return origin


def _folder(location: str) -> Path:
    return Path(unquote(urlparse(location).path))
