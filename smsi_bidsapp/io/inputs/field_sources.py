"""The files that a susceptibility field can come from, checked without reading their voxels."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from smsi_bidsapp.core.acquisition import are_close_echoes
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.images import Image, read_volumes
from smsi_bidsapp.io.formats.names import ECHO_TIME, inherited, split_name, times_of
from smsi_bidsapp.io.formats.text import read_numbers
from smsi_bidsapp.io.inputs.measured_maps import MeasuredMap
from smsi_bidsapp.io.inputs.phase_encoding import PhaseEncoding
from smsi_bidsapp.preprocess.volumes import VolumeCheck, VolumeLabels, check_volumes, sample_voxels

_MOST_B0 = 5


@dataclass(frozen=True)
class EchoPlanar:
    """An image with the volumes of it that are labelled as unweighted.

    Without a .bval file, all are. Of several echo times, only the shortest counts. `excluded` are
    the volumes that the user left out.
    """

    path: Path
    volumes: tuple[int, ...]
    encoding: PhaseEncoding
    echo_time: float | None
    excluded: tuple[int, ...] = ()
    skips_odd_volumes: bool = True

    @classmethod
    def at(cls, path: Path, metadata: dict[str, Any], root: Path, b0_threshold: float) -> Self:
        image = Image(path)
        bvals = np.zeros(image.volumes)
        if tables := inherited(path, root, ".bval"):
            bvals = read_numbers(tables[-1]).ravel()
        elif split_name(path)[1] == "dwi" and image.volumes > 1:
            raise DataError(f"{path.name} has no .bval file")
        if len(bvals) != image.volumes:
            raise DataError(
                f"{tables[-1].name} has {len(bvals)} values for {image.volumes} volumes"
            )
        if not (volumes := np.flatnonzero((bvals < b0_threshold) | (bvals == 0)).tolist()):
            raise DataError(f"{path.name} has no b0 volume")
        encoding = PhaseEncoding.of(metadata, split_name(path)[0], image.grid)
        times = times_of(metadata, ECHO_TIME, volumes)
        if len(times) == len(volumes):
            at_each = zip(volumes, times, strict=True)
            volumes = [volume for volume, time in at_each if are_close_echoes([time, min(times)])]
        return cls(path, tuple(volumes), encoding, min(times, default=None))

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self.path,)

    def checked(self) -> tuple[Array, VolumeLabels, VolumeCheck]:
        """The `volumes` as (x, y, z, volumes), their labels, and which are blank or weighted."""
        data = read_volumes([Image(self.path)], [self.volumes])
        labels = VolumeLabels(np.zeros(len(self.volumes)), np.zeros(len(self.volumes), dtype=int))
        return data, labels, check_volumes(sample_voxels(data), labels)

    def b0(self) -> Array:
        """The median of the first sound volumes, which one volume with motion does not blur."""
        data, _, check = self.checked()
        skipped = check.faults if self.skips_odd_volumes else {}
        if not (sound := [v for v in range(len(self.volumes)) if v not in skipped]):
            raise DataError(f"every b0 volume of {self.path.name} is blank")
        return np.median(np.nan_to_num(data[..., sound[:_MOST_B0]], posinf=0, neginf=0), axis=3)


@dataclass(frozen=True)
class EchoPlanarPair:
    """Two opposed images, neither of which is like enough to the scan to be paired with it."""

    first: EchoPlanar
    second: EchoPlanar

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.first.path, self.second.path


FieldSource = EchoPlanar | EchoPlanarPair | MeasuredMap
