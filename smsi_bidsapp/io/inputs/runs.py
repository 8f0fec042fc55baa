"""One diffusion image with its gradients and sidecar, checked without reading its voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.core.acquisition import LONGEST_ECHO
from smsi_bidsapp.core.errors import DataError, MissingInputError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.gradients import (
    Gradients,
    NotDiffusionError,
    image_axes,
    read_gradients,
    read_world_table,
)
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import (
    ECHO_TIME,
    Entities,
    split_name,
    texts,
    times_of,
)
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.ignored import Ignored
from smsi_bidsapp.io.inputs.layouts import BIDS
from smsi_bidsapp.io.inputs.layouts.base import Layout
from smsi_bidsapp.io.inputs.phase_encoding import AXES, PhaseEncoding
from smsi_bidsapp.io.inputs.sequence_names import linear_by_name

_SCANNER_MAPS = {"ADC", "TRACE", "TRACEW", "FA", "COLFA", "EXP", "EADC", "TENSOR", "SBREF"}


@dataclass(frozen=True, eq=False)
class Run:
    """`doubts` are warnings about its header. Only a layout knows its `mask` and `deviation`.

    `echo_times` has the echo time in seconds of each volume of the file, if the sidecar gives it.
    """

    path: Path
    entities: Entities
    grid: Grid
    gradients: Gradients
    metadata: dict[str, Any]
    slice_axis: int
    doubts: tuple[str, ...] = ()
    phase: Path | None = None
    mask: Path | None = None
    deviation: Path | None = None
    echo_times: Array | None = None

    def times(self, key: str, volumes: Sequence[int] = ()) -> list[float]:
        """A sidecar's time in seconds: one for each volume, one for all, or none.

        `volumes` are indices in the file. By default they are those of the gradient table.
        """
        return times_of(self.metadata, key, volumes or self.gradients.kept.tolist())

    @property
    def encoding(self) -> PhaseEncoding:
        return PhaseEncoding.of(self.metadata, self.entities, self.grid)

    @property
    def multipart_ids(self) -> list[str]:
        return texts(self.metadata, "MultipartID")

    @property
    def slice_groups(self) -> tuple[int, ...] | None:
        """A label for each slice, shared by those excited together; None without multiband."""
        try:
            times = np.array(self.metadata["SliceTiming"], dtype=float)
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        if times.shape != (self.grid.shape[self.slice_axis],):
            return None
        if str(self.metadata.get("SliceEncodingDirection")).endswith("-"):
            times = times[::-1]
        groups = np.unique(times.round(3), return_inverse=True)[1]
        return tuple(groups.tolist()) if 1 < groups.max() + 1 < len(groups) else None


def scanner_map_kind(entities: Entities, metadata: dict[str, Any]) -> str:
    """What the scanner computed the image as, such as ADC; empty if it was acquired."""
    kinds = {word.upper() for word in texts(metadata, "ImageType")}
    kinds |= {entities.get(key, "").upper() for key in ("acq", "rec", "desc")} - {"FA", "EXP"}
    return min(kinds & _SCANNER_MAPS, default="")


def read_run(
    path: Path, dataset: Dataset, b0_threshold: float, excluded: tuple[int, ...] = ()
) -> Run:
    """Raises NotDiffusionError for an image that lies among the scans and is not one."""
    layout, root = dataset.layout, dataset.root
    entities, metadata = layout.entities_of(root, path), layout.metadata(root, path)
    if kind := scanner_map_kind(entities, metadata):
        raise NotDiffusionError(f"it is the scanner's {kind} image")
    image = Image(path)
    if image.volumes == 1:
        raise NotDiffusionError("it has a single volume")
    files = layout.companions(root, path)
    gradients = load_gradients(image, files.gradients, metadata, b0_threshold, layout)
    if gradients.has_only_b0(b0_threshold):
        raise NotDiffusionError("it has only b0 volumes")
    gradients = gradients.without(excluded)
    if not len(gradients.kept) or gradients.has_only_b0(b0_threshold):
        raise NotDiffusionError("--exclude-volumes names all its diffusion-weighted volumes")
    return Run(
        path=path,
        entities=entities,
        grid=image.grid,
        gradients=gradients,
        metadata=metadata,
        slice_axis=_slice_axis(image, metadata),
        doubts=(*image.doubts, *files.notes),
        phase=_phase_beside(path, root),
        mask=files.mask,
        deviation=files.deviation,
        echo_times=read_echo_times(metadata, image.volumes, path.name),
    )


def read_echo_times(metadata: dict[str, Any], count: int, name: str) -> Array | None:
    """The echo time in seconds of each of the `count` volumes of the image called `name`.

    The result is None if the sidecar gives no usable `EchoTime`. A list of different times decides
    how the scan is fitted, so DataError is raised if such a list cannot be used.
    """
    values = metadata.get(ECHO_TIME)
    listed = len(values) if isinstance(values, list) else 1
    times = times_of(metadata, ECHO_TIME, range(listed or 1))
    if len(set(times)) <= 1:
        return np.full(count, times[0]) if times and times[0] <= LONGEST_ECHO else None
    if not listed == len(times) == count:
        raise DataError(
            f"the EchoTime of {name} lists {len(times)} positive numbers, but there are {count} "
            "volumes. Give one echo time for each volume, or one for all."
        )
    if max(times) > LONGEST_ECHO:
        raise DataError(
            f"the EchoTime of {name} reaches {max(times):g}, which looks like milliseconds. "
            "Divide by 1000 to get seconds."
        )
    return np.array(times)


def load_gradients(
    image: Image,
    files: dict[str, Path],
    metadata: dict[str, Any],
    b0_threshold: float,
    layout: Layout = BIDS,
) -> Gradients:
    """World-axis gradients from the files, by extension, that belong to `image`."""
    try:
        gradients = _read_table(image, files, b0_threshold, layout)
    except NotDiffusionError:
        # Spherical encoding has no vectors, and would pass for trace images.
        linear_by_name(image.path, metadata)
        raise
    if ".bshape" in files or gradients.has_only_b0(b0_threshold):
        return gradients
    remark = linear_by_name(image.path, metadata)
    return replace(gradients, remarks=(*gradients.remarks, remark)) if remark else gradients


def _read_table(
    image: Image, files: dict[str, Path], b0_threshold: float, layout: Layout
) -> Gradients:
    bshape = files.get(".bshape")
    if ".b" in files and (layout.prefers_world_table(image.path) or ".bvec" not in files):
        return read_world_table(
            files[".b"], bshape, b0_threshold=b0_threshold, volumes=image.volumes
        )
    if missing := [extension for extension in (".bval", ".bvec") if extension not in files]:
        raise MissingInputError(
            f"{image.path} has no {' or '.join(missing)} file. Put the one that was converted "
            "with it beside it."
        )
    return read_gradients(
        files[".bval"],
        files[".bvec"],
        bshape,
        b0_threshold=b0_threshold,
        to_world=image_axes(image.grid.affine, bids_sign=layout.has_bids_bvec_sign),
        volumes=image.volumes,
    )


def _phase_beside(path: Path, root: Path) -> Path | None:
    own = split_name(path)[0]
    wanted = own | {"part": "phase"}
    found = (p for p in path.parent.glob("*_part-phase*_dwi.nii*") if split_name(p)[0] == wanted)
    phase = min(found, default=None) if own.get("part", "mag") == "mag" else None
    return None if phase is None or phase in Ignored(root) else phase


def _slice_axis(image: Image, metadata: dict[str, Any]) -> int:
    """From the sidecar, the header, the number of slice times or the thickest voxel side."""
    if (named := AXES.get(str(metadata.get("SliceEncodingDirection"))[:1])) is not None:
        return named
    if (stored := image.header.get_dim_info()[2]) is not None:
        return int(stored)
    times = metadata.get("SliceTiming")
    if isinstance(times, list) and image.grid.shape.count(len(times)) == 1:
        return image.grid.shape.index(len(times))
    sizes = image.grid.voxel_size
    return int(sizes.argmax()) if sizes.max() > 1.1 * np.median(sizes) else 2
