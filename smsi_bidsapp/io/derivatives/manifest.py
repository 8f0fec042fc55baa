"""Which input a scan's results came from, and which of them are out of date.

Nothing is ever deleted, so a folder can hold results of several runs. Each scan's manifest tells
them apart. Folders of the first release have none, and their sidecars serve as far as they can.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from smsi_bidsapp.core.errors import DataError, SmsiError
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION, require_known_format
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.digests import file_digest, sampled_digest
from smsi_bidsapp.io.formats.names import folder_of, join_entities, split_name
from smsi_bidsapp.io.formats.text import read_json

# Entities that say what a result is, and not which scan it is of.
_RESULT_ENTITIES = ("model", "param", "desc", "atlas", "bundle", "stat", "from", "to", "mode")
_SPACE_ENTITIES = ("space", "cohort", "res")
_ENDING = "_manifest.json"
# The space of the study's own template.
STUDY_SPACE = "study"


@dataclass(frozen=True)
class Origin:
    """A dataset's location and name, and its images' sampled digests by relative path.

    A digest that was never recorded is empty.
    """

    location: str = ""
    name: str = ""
    images: dict[str, str] = field(default_factory=dict)

    def missing_from(self, root: Path) -> list[str]:
        """A link whose content was never fetched, as in DataLad, is not missing."""
        return [n for n in self.images if not ((root / n).exists() or (root / n).is_symlink())]

    def changed_in(self, root: Path) -> list[str]:
        changed = []
        for name, digest in self.images.items():
            with suppress(OSError):
                if digest and sampled_digest(root / name) != digest:
                    changed.append(name)
        return changed


@dataclass(frozen=True)
class Manifest:
    """`current` holds each file's digest. `replaced_by` is a scan that took over these inputs."""

    origin: Origin = field(default_factory=Origin)
    current: dict[str, str] = field(default_factory=dict)
    superseded: list[str] = field(default_factory=list)
    replaced_by: str = ""

    @classmethod
    def load(cls, output: Path, source: str) -> "Manifest":
        path = _path(output, source)
        if not path.exists():
            return cls(Origin(images=dict.fromkeys(_images_in_sidecar(output, source), "")))
        content = read_json(path)
        require_known_format(content, path)
        try:
            dataset = content["Dataset"]
            origin = Origin(dataset["Location"], dataset["Name"], dict(content["Inputs"]))
            current, superseded = dict(content["Current"]), list(content["Superseded"])
            return cls(origin, current, superseded, content["ReplacedBy"] or "")
        except (KeyError, TypeError, ValueError):
            raise DataError(f"{path} is damaged. Run the participant level again.") from None

    @classmethod
    def load_if_sound(cls, output: Path, source: str) -> "Manifest":
        """For a run that is about to write it anew."""
        try:
            return cls.load(output, source)
        except DataError:
            return cls()

    def save(self, output: Path, source: str) -> None:
        content = {
            "FormatVersion": FORMAT_VERSION,
            "Dataset": {"Location": self.origin.location, "Name": self.origin.name},
            "Inputs": self.origin.images,
            "Current": dict(sorted(self.current.items())),
            "Superseded": sorted(self.superseded),
            "ReplacedBy": self.replaced_by or None,
        }
        write_json(_path(output, source), content)

    def why_gone(self, dataset: Path | None) -> str:
        """Why the scan no longer exists under this name. Empty if it does, or may."""
        if self.replaced_by:
            return f"its images are now fitted as {self.replaced_by}"
        if dataset and (missing := self.origin.missing_from(dataset)):
            return f"{missing[0]} is no longer in the dataset"
        return ""

    def why_obsolete(self, dataset: Path | None) -> str:
        """Why these results belong to no scan that exists. Empty if they do, or may."""
        if reason := self.why_gone(dataset):
            return reason
        if dataset and (changed := self.origin.changed_in(dataset)):
            return f"{changed[0]} has changed since it was fitted"
        return ""


def is_input_of(manifests: Iterable[Manifest], dataset: Path) -> bool:
    """Whether a dataset is the one that was fitted, and not, say, the raw data behind it."""
    location = dataset.absolute().as_uri()
    return any(
        own.origin.location == location
        or len(own.origin.missing_from(dataset)) < len(own.origin.images)
        for own in manifests
    )


def manifest_after(output: Path, source: str, origin: Origin, files: Iterable[Path]) -> Manifest:
    """The manifest once `files` are published. Call it before they are.

    A result that is not made again stays current while what it was made from is unchanged: for a
    map, the preprocessed data; for a table or a tract, the maps too.
    """
    folder, earlier = output / folder_of(source), Manifest.load_if_sound(output, source)
    fresh = {file.name: file_digest(file) for file in files}
    before = {
        name: earlier.current.get(name) or file_digest(folder / name)
        for name in results_of(output, source)
        if name not in earlier.superseded
    }
    known = earlier.current | before
    changed = [name for name in fresh if known.get(name, fresh[name]) != fresh[name]]
    has_new_data = any(_is_data(name) for name in changed)
    has_new_maps = any(_is_map(name, source) and name.endswith(".gz") for name in changed)
    still_current = {
        name: digest
        for name, digest in before.items()
        if not has_new_data and (_is_map(name, source) or not has_new_maps)
    }
    current = still_current | fresh
    return Manifest(origin, current, sorted(set(results_of(output, source)) - set(current)))


def mark_replaced(output: Path, subject: str, sources: Sequence[str]) -> None:
    """Mark the subject's other scans whose images are now part of one of `sources`."""
    owners = {
        image: source for source in sources for image in Manifest.load(output, source).origin.images
    }
    for other in set(sources_of(output, subject)) - set(sources):
        manifest = Manifest.load_if_sound(output, other)
        if shared := sorted(owners.keys() & manifest.origin.images.keys()):
            replace(manifest, replaced_by=owners[shared[0]]).save(output, other)


def sources_of(output: Path, subject: str) -> list[str]:
    """The scans of a subject that have results."""
    root = output / f"sub-{subject}"
    tables = [*root.glob("dwi/*_qc.tsv"), *root.glob("ses-*/dwi/*_qc.tsv")]
    return sorted(path.name.removesuffix("_qc.tsv") for path in tables)


def results_of(output: Path, source: str) -> list[str]:
    """The names of the files that the participant level wrote for a scan, in any space.

    Its QC table and manifest are always current, and are not among them.
    """
    of_group_level = {path.name for path in study_space_files(output, source)}
    return [name for name in _files_of(output, source) if name not in of_group_level]


def study_space_files(output: Path, source: str) -> list[Path]:
    """A scan's maps and transforms in the study's own template, which the group level wrote.

    The manifest lists none of them. Any that it lists lie in a user's template of the same name.
    """
    folder = output / folder_of(source)
    if not any(folder.glob(f"*-{STUDY_SPACE}_*")):
        return []
    manifest = Manifest.load_if_sound(output, source)
    listed = {*manifest.current, *manifest.superseded}
    names = filter(is_in_study_space, _files_of(output, source))
    return [folder / name for name in names if name not in listed]


def is_in_study_space(name: str) -> bool:
    entities = split_name(Path(name))[0]
    return STUDY_SPACE in (entities.get(key) for key in ("space", "from", "to"))


def _files_of(output: Path, source: str) -> list[str]:
    folder = output / folder_of(source)
    names = [path.name for path in folder.glob("sub-*") if path.is_file()]
    others = {name.removesuffix("_qc.tsv") for name in names if name.endswith("_qc.tsv")} - {source}
    identity = _without(f"{source}_x", _SPACE_ENTITIES)
    return sorted(
        name
        for name in names
        if not name.endswith(("_qc.tsv", _ENDING))
        and _without(name, _RESULT_ENTITIES) not in others
        and _without(name, _RESULT_ENTITIES + _SPACE_ENTITIES) == identity
    )


def origin_of(root: Path, name: str, images: Iterable[Path]) -> Origin:
    digests = {image.relative_to(root).as_posix(): sampled_digest(image) for image in images}
    return Origin(root.absolute().as_uri(), name, digests)


def _path(output: Path, source: str) -> Path:
    return output / folder_of(source) / f"{source}{_ENDING}"


def _without(name: str, keys: tuple[str, ...]) -> str:
    return join_entities({k: v for k, v in split_name(Path(name))[0].items() if k not in keys})


def _is_data(name: str) -> bool:
    is_input = "_desc-preproc_dwi." in name or "_desc-brain_mask." in name or "_desc-noise_" in name
    return is_input and not name.endswith(".json")


def _is_map(name: str, source: str) -> bool:
    return name.startswith(f"{source}_model-")


def _images_in_sidecar(output: Path, source: str) -> list[str]:
    with suppress(SmsiError):
        uris = read_json(output / folder_of(source) / f"{source}_desc-preproc_dwi.json")
        return [str(uri).split(":", 2)[-1] for uri in uris.get("Sources", [])]
    return []
