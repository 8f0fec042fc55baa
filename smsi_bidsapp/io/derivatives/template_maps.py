"""The participant level's maps in an output space, gathered for the group level."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.parallel import ordered_map
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Measure, Member
from smsi_bidsapp.io.derivatives.manifest import STUDY_SPACE
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import join_entities, split_name

_SPACE_ENTITIES = ("space", "cohort", "res")
# These spaces are each subject's own anatomy, so their voxels do not correspond between subjects.
_SUBJECT_SPACES = ("T1w", "T1wNative", "ACPC")
_LEAST_COVERED = 0.9
# How the name of a scan's lesion mask in an output space ends.
LESION_MASK = "desc-lesion_mask"


class MapKey(NamedTuple):
    """`space` is its entities, as in space-JHU."""

    space: str
    model: str
    param: str

    def as_measure(self, acquisition: str = "") -> Measure:
        """The map as a measure without a region, for its label and its place in the family."""
        return Measure(self.space, self.model, self.param, "", "", "", acquisition)


def find_template_maps(members: Sequence[Member]) -> dict[MapKey, dict[int, Path]]:
    """Each current map's files, by the index of their scan.

    Maps in the study's own template are passed over. Only a run that checks that template knows
    which of them belong to it.
    """
    found: dict[MapKey, dict[int, Path]] = {}
    for index, member in enumerate(members):
        own = split_name(Path(f"{member.source}_dwi"))[0]
        for path in sorted(member.folder.glob("*_space-*_model-*_dwimap.nii*")):
            entities = split_name(path)[0]
            model, param = entities.pop("model"), entities.pop("param", "")
            is_own = _without_space(entities) == _without_space(own)
            if (
                is_own
                and entities["space"] not in (own.get("space"), STUDY_SPACE, *_SUBJECT_SPACES)
                and path.name not in member.superseded
            ):
                space = join_entities({k: v for k, v in entities.items() if k in _SPACE_ENTITIES})
                found.setdefault(MapKey(space, model, param), {})[index] = path
    return found


def find_lesion_masks(members: Sequence[Member], maps: Mapping[int, Path]) -> dict[int, Path]:
    """The current lesion masks in the space of `maps`. Both are keyed by the index of the scan."""
    masks = {
        index: path.with_name(f"{path.name.partition('_model-')[0]}_{LESION_MASK}.nii.gz")
        for index, path in maps.items()
    }
    return {
        index: path
        for index, path in masks.items()
        if path.exists() and path.name not in members[index].superseded
    }


def _without_space(entities: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in entities.items() if key not in _SPACE_ENTITIES}


@dataclass(frozen=True)
class Coverage:
    """Where nearly all scans have a brain, and their mean there outside lesions.

    `brains` and `lesions` hold each scan's own masks as packed bits, by the index of the scan.
    """

    grid: Grid
    mask: Array
    mean: Array
    brains: dict[int, Array]
    lesions: dict[int, Array]

    @classmethod
    def of(cls, paths: dict[int, Path], lesion_masks: dict[int, Path], threads: int) -> "Coverage":
        """From a map that is 0 only outside the brain, as FA is."""
        grid, brains = Image(next(iter(paths.values()))).grid, {}
        lesions = {index: np.packbits(_read(p, grid) > 0) for index, p in lesion_masks.items()}
        total, count, healthy_count = np.zeros((3, *grid.shape))
        images = ordered_map(lambda path: _read(path, grid), paths.values(), threads)
        for index, image in zip(paths, images, strict=True):
            is_brain = np.isfinite(image) & (image != 0)
            brains[index] = np.packbits(is_brain)
            is_healthy = (
                is_brain & ~_unpacked(lesions[index], grid) if index in lesions else is_brain
            )
            total += np.where(is_healthy, image, 0)
            count += is_brain
            healthy_count += is_healthy
        mask, mean = count >= _LEAST_COVERED * len(paths), total / np.maximum(healthy_count, 1)
        return cls(grid, mask, mean, brains, lesions)

    def values(self, index: int, path: Path, mask: Array) -> Array:
        """A scan's map at the voxels of `mask`; NaN where the scan has no brain, or a lesion."""
        values = _read(path, self.grid)[mask]
        if index in self.brains:
            is_brain = _unpacked(self.brains[index], self.grid)[mask]
            values[~is_brain & (values == 0)] = np.nan
        if index in self.lesions:
            values[_unpacked(self.lesions[index], self.grid)[mask]] = np.nan
        return values


def _unpacked(bits: Array, grid: Grid) -> Array:
    return np.unpackbits(bits, count=math.prod(grid.shape)).view(bool).reshape(grid.shape)


def _read(path: Path, grid: Grid) -> Array:
    image = Image(path)
    if not image.grid.matches(grid):
        raise DataError(
            f"{path} has {image.grid}, and other scans' maps in that space have {grid}. Run the "
            "participant level again with one --output-spaces."
        )
    return image.read_map()
