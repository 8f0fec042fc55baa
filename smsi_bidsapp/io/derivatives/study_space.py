"""The files of the study's template, and of each scan in its space.

The group level writes them all. Each has a record of what it was made from, so that a later run
can tell whether it still holds.
"""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from smsi_bidsapp._version import __version__
from smsi_bidsapp.core.errors import DataError, SmsiError
from smsi_bidsapp.io.derivatives.manifest import STUDY_SPACE, sources_of, study_space_files
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION
from smsi_bidsapp.io.formats.atomic import write_error, write_json
from smsi_bidsapp.io.formats.digests import sampled_digest
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import folder_of, map_name
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.inputs.dataset_view import subjects_of
from smsi_bidsapp.models.declaration import DIFFUSIVITY, UNITLESS
from smsi_bidsapp.registration.groupwise import Brain

TEMPLATE = f"tpl-{STUDY_SPACE}"
_FA, _MD = map_name(TEMPLATE, "dti", "fa"), map_name(TEMPLATE, "dti", "md")
_MASK = f"{TEMPLATE}_desc-brain_mask"
_DESCRIPTION = f"{TEMPLATE}_description.json"
# NIfTI's code for coordinates that are aligned to another image.
_ALIGNED = 2
# In µm²/ms. Only a failed fit gives more, and such a voxel would dominate its neighbourhood.
_HIGHEST_MD = 4.0
# The lesions' label in the atlas `lesion`, which every release has written.
_LESION_LABEL = 1
# A thinner slab cannot be moved across its slices without losing most of them.
_FEWEST_SLICES = 6
_DAMAGED = (SmsiError, KeyError, TypeError, ValueError)


def template_folder(output: Path) -> Path:
    return output / "group" / "template"


def digests_of(paths: Iterable[Path]) -> dict[str, str]:
    """By name; empty for a missing file. A sample will do, since gzip ends with a checksum."""
    return {path.name: sampled_digest(path) if path.is_file() else "" for path in paths}


def are_unchanged(folder: Path, digests: dict[str, str]) -> bool:
    return digests_of(folder / name for name in digests) == digests


@dataclass(frozen=True)
class BrainFiles:
    """The images by which the scan `source` is registered."""

    source: str
    fa: Path
    md: Path
    mask: Path
    lesion: Path | None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.fa, self.md, self.mask, self.lesion) if path]

    def read(self) -> Brain:
        grid = Image(self.mask).grid
        if min(grid.shape) < _FEWEST_SLICES:
            raise DataError(
                f"{self.source} has {min(grid.shape)} slices, and registration needs "
                f"{_FEWEST_SLICES}."
            )
        images = [Image(path) for path in self.paths]
        if other := next((image for image in images if not image.grid.matches(grid)), None):
            raise DataError(f"{other.path.name} is not on the grid of {self.mask.name}.")
        fa, md, mask, *labels = (np.nan_to_num(image.read_map()) for image in images)
        mask = mask > 0
        lesion = labels[0] == _LESION_LABEL if labels else np.zeros(grid.shape, bool)
        if not (fa[mask & ~lesion] > 0).any():
            raise DataError(f"{self.fa.name} has no value in the brain.")
        fa, md = np.clip(fa, 0, 1) * mask, np.clip(md, 0, _HIGHEST_MD) * mask
        return Brain(fa, md, mask, lesion, grid.affine, float(np.cbrt(grid.voxel_size.prod())))


@dataclass(frozen=True)
class StoredTemplate:
    """The template in `folder`. Its `identifier` changes whenever its images do.

    `scans` has the digests of the `BrainFiles` of each scan that was averaged, by the scan's name.
    `sampled` counts the subjects that were chosen for it, and `files` has its own images' digests.
    """

    folder: Path
    identifier: str
    scans: dict[str, dict[str, str]]
    sampled: int
    acquired_mm: float
    files: dict[str, str]

    @classmethod
    def load(cls, output: Path) -> Self | None:
        """None if there is no template, or if one of its files is missing or changed."""
        folder = template_folder(output)
        with suppress(*_DAMAGED):
            about = read_json(folder / _DESCRIPTION)
            scans = {source: dict(digests) for source, digests in about["Scans"].items()}
            stored = cls(
                folder, str(about["Identifier"]), scans, int(about["SampledSubjects"]),
                float(about["AcquiredVoxelSize"]), dict(about["Files"]),
            )  # fmt: skip
            if are_unchanged(folder, stored.files):
                return stored
        return None

    @property
    def subjects(self) -> set[str]:
        return {source.partition("_")[0].removeprefix("sub-") for source in self.scans}

    @property
    def images(self) -> BrainFiles:
        fa, md, mask = (self.folder / f"{stem}.nii.gz" for stem in (_FA, _MD, _MASK))
        return BrainFiles(TEMPLATE, fa, md, mask, None)

    @property
    def grid(self) -> Grid:
        return Image(self.images.mask).grid

    def read(self) -> Brain:
        return replace(self.images.read(), acquired_mm=self.acquired_mm)


def save_template(output: Path, mean: Brain, scans: Iterable[BrainFiles], sampled: int) -> None:
    """Publish the `mean` of `scans`. All files in the space of a different template are removed."""
    folder, earlier = template_folder(output), StoredTemplate.load(output)
    content = b"".join(array.tobytes() for array in (mean.fa, mean.md, mean.affine))
    identifier = hashlib.sha256(content).hexdigest()[:16]
    if not earlier or earlier.identifier != identifier:
        remove_files([folder / _DESCRIPTION, *folder.glob(f"{TEMPLATE}_*")])
        for subject in subjects_of(output):
            for source in sources_of(output, subject):
                remove_files(study_space_files(output, source))
    grid = Grid(mean.mask.shape, mean.affine, _ALIGNED)
    images = [
        write_image(folder / stem, image, grid, sidecar)
        for stem, image, sidecar in (
            (_FA, mean.fa, {"Description": "The subjects' mean FA", "Units": UNITLESS}),
            (_MD, mean.md, {"Description": "The subjects' mean MD", "Units": DIFFUSIVITY}),
            (_MASK, mean.mask, {"Description": "Where half of them have brain", "Type": "Brain"}),
        )
    ]
    description = {
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Identifier": identifier,
        "SampledSubjects": sampled,
        "AcquiredVoxelSize": mean.acquired_mm,
        "Files": digests_of(images),
        "Scans": {scan.source: digests_of(scan.paths) for scan in scans},
    }
    write_json(folder / _DESCRIPTION, description)


def remove_files(paths: Iterable[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise write_error(path, error) from None


@dataclass(frozen=True)
class Placement:
    """The record of one scan's registration to the template with the identifier `template`.

    `inputs` has the digests of the scan's own files that were read, and `subject` a digest of those
    of all the subject's scans, which were registered together. `correlation` is that of its FA with
    the template's. `failure` says why it has no `files`, which are digests by name.
    """

    template: str
    subject: str
    inputs: dict[str, str]
    correlation: float | None
    failure: str
    files: dict[str, str]

    @classmethod
    def load(cls, output: Path, source: str) -> Self | None:
        with suppress(*_DAMAGED):
            about = read_json(_placement_path(output, source))
            return cls(
                about["Template"], about["SubjectDigest"], dict(about["Inputs"]),
                about["Correlation"], about["Failure"] or "", dict(about["Files"]),
            )  # fmt: skip
        return None

    def save(self, output: Path, source: str) -> None:
        content = {
            "FormatVersion": FORMAT_VERSION,
            "SoftwareVersion": __version__,
            "Template": self.template,
            "Correlation": self.correlation,
            "Failure": self.failure or None,
            "SubjectDigest": self.subject,
            "Inputs": self.inputs,
            "Files": self.files,
        }
        write_json(_placement_path(output, source), content)


def has_outdated_placement(output: Path, source: str) -> bool:
    """Whether the scan has maps in the study's space that came from other maps than it has now."""
    placement = Placement.load(output, source)
    folder = output / folder_of(source)
    return bool(placement and placement.files and not are_unchanged(folder, placement.inputs))


def _placement_path(output: Path, source: str) -> Path:
    """The sidecar of the transform to the template."""
    return output / folder_of(source) / f"{source}_from-dwi_to-{STUDY_SPACE}_mode-image_xfm.json"
