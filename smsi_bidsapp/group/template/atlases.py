"""Atlases on the grid of the study's template, which give anatomical names to its voxels."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import DataError, MissingInputError, SmsiError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.jobs import Job
from smsi_bidsapp.group.questions import AtlasChoice
from smsi_bidsapp.group.template.subjects import REGISTRATION
from smsi_bidsapp.io.derivatives.cohort import Member
from smsi_bidsapp.io.derivatives.manifest import STUDY_SPACE
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.study_space import TEMPLATE, StoredTemplate
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.labels import each_layer, read_labels, read_names
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.io.formats.transforms import field_name, read_field, write_field
from smsi_bidsapp.io.inputs.atlas_types import Atlas, Template
from smsi_bidsapp.io.inputs.atlases import default_atlases, find_atlas
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.spaces import Spaces
from smsi_bidsapp.qc.group.template import AtlasFit, UnlabelledTemplate
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.registration.nonlinear import register
from smsi_bidsapp.registration.volume import Volume, sample
from smsi_bidsapp.stages.derived_atlases import derived
from smsi_bidsapp.stages.parcellations import on_scan
from smsi_bidsapp.stages.template_image import load_template
from smsi_bidsapp.steps.base import Cost, Workspace

# The atlases that the app makes of each scan. They name no anatomy.
_NOT_ANATOMICAL = ("tissue", "lesion")


@dataclass(frozen=True)
class TemplateAtlas:
    """`labels` is the image of each voxel's likeliest region.

    If regions overlap, `layers` is an image with the mask of region i + 1 in its volume i.
    """

    names: dict[int, str]
    labels: Path
    layers: Path | None = None

    @classmethod
    def in_folder(cls, folder: Path, name: str) -> "TemplateAtlas":
        stem = folder / _stem(name)
        layers = Path(f"{stem}_probseg.nii.gz")
        names = read_names(Path(f"{stem}_dseg.tsv"))
        return cls(names, Path(f"{stem}_dseg.nii.gz"), layers if layers.exists() else None)

    def regions(self) -> Iterator[tuple[int, Array]]:
        """Each label, and its mask (x, y, z) on the template's grid, which may be empty."""
        if self.layers:
            yield from ((i, v > 0) for i, v, _ in each_layer(self.layers) if i in self.names)
        else:
            labels = read_labels(self.labels)[0]
            yield from ((index, labels == index) for index in self.names)


class ChosenAtlases(NamedTuple):
    """`registered` lie in a template. `voted` are names of labels that only the scans have."""

    registered: list[Atlas]
    voted: list[str]


def choose_atlases(choice: AtlasChoice, members: Sequence[Member]) -> ChosenAtlases:
    """Those of --atlases, or else those that the participant level used."""
    used = dict.fromkeys(name for m in members for name in m.tables if name not in _NOT_ANATOMICAL)
    if not choice.words:
        at_hand = default_atlases() if used else []
        found = [a for a in at_hand if a.name in used and _was_used(a, members)]
        return ChosenAtlases(found, [n for n in used if n not in {atlas.name for atlas in found}])

    words = [word for word in choice.words if word.lower() != "none"]
    spaces = Spaces.of_command(words, choice.templates)
    datasets = [Dataset.at(root, name) for name, root in choice.derivatives.items()]
    chosen = ChosenAtlases([], [])
    for word in words:
        try:
            atlases = find_atlas(word, datasets, choice.output_spaces, spaces)
        except SmsiError:
            # The word may name labels that each subject has, such as FreeSurfer's.
            if not (names := [name for name in used if name.startswith(word.partition(":")[0])]):
                raise
            chosen.voted.extend(names)
            continue
        for atlas in atlases:
            if atlas.template:
                chosen.registered.append(atlas)
            elif atlas.name in used:
                chosen.voted.append(atlas.name)
            else:
                raise DataError(
                    f"the atlas {atlas.name} lies in no template, so it cannot be brought to the "
                    "study's. Give its space as PATH:space-SPACE, or use it at the participant "
                    "level first."
                )
    return chosen


def _was_used(atlas: Atlas, members: Sequence[Member]) -> bool:
    """A user's own atlas may have the name of one of ours, so the file's name is compared too."""
    table = next(m.tables[atlas.name] for m in members if atlas.name in m.tables)
    with suppress(SmsiError):
        return read_json(table.with_suffix(".json")).get("Atlas") == Path(atlas.labels).name
    return False


@dataclass(frozen=True)
class Labelling:
    """The `files` to publish, and the `atlases` in them, and what was found on the way."""

    files: tuple[Path, ...]
    atlases: tuple[str, ...]
    records: tuple[Record, ...] = ()

    @classmethod
    def failed(cls, name: str, reason: str) -> "Labelling":
        return cls((), (), (UnlabelledTemplate(name, reason),))


@dataclass(frozen=True)
class AtlasRegistration(Job):
    """One registration of the study's template to the `target` that all these atlases lie in."""

    template: StoredTemplate
    target: Template
    atlases: tuple[Atlas, ...]
    threshold: float

    @property
    def key(self) -> str:
        return f"register_{self.target.space}"

    @property
    def cost(self) -> Cost:
        return Cost(4 * REGISTRATION.seconds, REGISTRATION.memory_gb + 0.8)

    def run(self, earlier: Sequence[Any], workspace: Workspace) -> Labelling:
        try:
            return self._label(workspace)
        except DataError as error:
            return Labelling.failed(self.target.space, str(error))

    def _label(self, workspace: Workspace) -> Labelling:
        brain, grid, folder = self.template.read(), self.template.grid, workspace.delivered
        space, contrast = self.target.space, self.target.contrast
        target, target_grid = load_template(self.target)
        # Fluid is bright in MD, as it is in a T2-weighted template.
        image = Volume(brain.md if contrast == "t2" else brain.fa, brain.affine, brain.mask)
        found = register(image, target, threads=workspace.threads)
        write_field(folder / field_name(TEMPLATE, STUDY_SPACE, space), found.to_scan, target_grid)
        write_field(folder / field_name(TEMPLATE, space, STUDY_SPACE), found.to_template, grid)
        points = found.to_template(image.points)
        correlation = np.nan_to_num(np.corrcoef(image.values[brain.mask], target.at(points))[0, 1])

        options = {"shrink": 0.0, "threshold": self.threshold}
        for atlas in self.atlases:
            placed = on_scan(
                derived(atlas, workspace.shared), points, brain.mask, brain.lesion, options
            )
            origin = f"The regions of {atlas.name}, by registration of the template to {space}."
            _write_labels(folder, atlas.name, placed.labels, atlas.names, grid, origin)
            if placed.layers:
                layers = np.zeros((*grid.shape, len(placed.layers)), np.uint8, "F")
                for index, (voxels, _) in placed.members.items():
                    layers[..., index - 1][brain.mask] = np.bincount(voxels, minlength=len(points))
                sidecar = {
                    "Description": f"{origin} Each volume is 1 within one region.",
                    "LabelMap": [atlas.names.get(i + 1, "n/a") for i in range(layers.shape[3])],
                }
                write_image(folder / f"{_stem(atlas.name)}_probseg", layers, grid, sidecar)
        record = AtlasFit(space, contrast, float(correlation))
        names = tuple(atlas.name for atlas in self.atlases)
        return Labelling(tuple(sorted(folder.iterdir())), names, (record,))


class ScanLabels(NamedTuple):
    """A scan's label image, its table of names, and its field from the template's grid."""

    image: Path
    names: Path
    field: Path


@dataclass(frozen=True)
class LabelVote(Job):
    """Each voxel of the template gets the label that most of these `scans` have there."""

    template: StoredTemplate
    name: str
    scans: tuple[ScanLabels, ...]

    @property
    def key(self) -> str:
        return f"vote_{self.name}"

    @property
    def cost(self) -> Cost:
        return Cost(1 + 0.3 * len(self.scans), REGISTRATION.memory_gb)

    def run(self, earlier: Sequence[Any], workspace: Workspace) -> Labelling:
        mask, votes = self.template.read().mask, []
        names: dict[int, str] = {}
        for scan in self.scans:
            # A scan may have none of the regions. The others then decide.
            with suppress(DataError, MissingInputError):
                labels, grid = read_labels(scan.image)
                names |= read_names(scan.names)
                # Interpolation may round a large label, so its rank is interpolated instead.
                present = np.union1d(labels, labels.dtype.type(0))
                ranks = np.searchsorted(present, labels).astype(np.float32)
                points = read_field(scan.field)[0][mask]
                votes.append(present[sample(ranks, grid.affine, points, 0).astype(int)])
        if not votes or not (winners := most_frequent(np.array(votes))).any():
            return Labelling.failed(self.name, "the scans agree on no region.")
        labels = np.zeros(mask.shape, votes[0].dtype)
        labels[mask] = winners
        origin = f"The regions of {self.name}, by a majority vote of {len(votes)} scans' labels."
        _write_labels(workspace.delivered, self.name, labels, names, self.template.grid, origin)
        return Labelling(tuple(sorted(workspace.delivered.iterdir())), (self.name,))


def most_frequent(votes: Array) -> Array:
    """The commonest label in each column of `votes` (scans, voxels). A region wins a tie with 0."""
    counts = np.array([(votes == vote).sum(axis=0) - 0.5 * (vote == 0) for vote in votes])
    return np.asarray(votes[counts.argmax(axis=0), np.arange(votes.shape[1])])


def _stem(name: str) -> str:
    return f"{TEMPLATE}_atlas-{name}"


def _write_labels(
    folder: Path, name: str, labels: Array, names: dict[int, str], grid: Grid, description: str
) -> None:
    rows = ({"index": index, "name": text} for index, text in sorted(names.items()))
    write_table(folder / f"{_stem(name)}_dseg.tsv", rows)
    write_image(folder / f"{_stem(name)}_dseg", labels, grid, {"Description": description})
