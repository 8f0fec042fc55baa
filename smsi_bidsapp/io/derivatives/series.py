"""A scan on its way through the pipeline: a small JSON file that points to the current images."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import Image, save_image
from smsi_bidsapp.io.formats.names import folder_of
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.preprocess.noise.history import Filtering, NoiseHistory

# Voxels around the mask that a later cubic interpolation reads.
_INTERPOLATION_MARGIN = 2
# The column of `Series.confounds` that has each volume's index in its input file.
INPUT_VOLUME = "input_volume"


def as_table(acquisition: Acquisition) -> dict[str, Any]:
    """The arguments of `Acquisition`, as plain values that JSON can hold."""
    times = acquisition.echo_times
    return {
        "bvals": acquisition.bvals.tolist(),
        "bvecs": acquisition.bvecs.tolist(),
        "bshapes": acquisition.bshapes.tolist(),
        "b0_threshold": acquisition.b0_threshold,
        **({} if times is None else {"echo_times": times.tolist()}),
    }


@dataclass(frozen=True)
class StoredImage:
    """An uncompressed image in the work folder. It is false until a node has written it."""

    path: str = ""

    def __bool__(self) -> bool:
        return bool(self.path)

    def read(self) -> Array:
        """The values of a 3D image."""
        return Image(self.path).read_map()


@dataclass(frozen=True)
class SeriesImages:
    """A scan's images, all on one grid. Noise levels are in the units of the data."""

    # The diffusion data as it is now, and as it was before our denoising: (x, y, z, volumes).
    dwi: StoredImage = StoredImage()
    before_denoising: StoredImage = StoredImage()
    mask: StoredImage = StoredImage()
    # The SD of the data that MP-PCA found. At low SNR it is below σ, because magnitudes are.
    scatter: StoredImage = StoredImage()
    # σ before any denoising, which sets the Rician floor. Where that is unknown, the scatter.
    original_sigma: StoredImage = StoredImage()
    # σ of the noise that is still in the data.
    sigma: StoredImage = StoredImage()
    # The susceptibility distortion along the phase-encoding axis, in voxels.
    shift: StoredImage = StoredImage()
    # The mean b0 image, and the reference tensor's maps and tissue classes.
    b0: StoredImage = StoredImage()
    fa: StoredImage = StoredImage()
    md: StoredImage = StoredImage()
    tissue: StoredImage = StoredImage()


@dataclass(frozen=True)
class Series:
    """A scan, or one part of a joined scan, between two nodes."""

    # The start of every output's name, and the BIDS URIs of the input images.
    source: str
    sources: list[str]
    # The gradient table, as `as_table` gives it, and the sidecar keys that all runs share.
    table: dict[str, Any]
    metadata: dict[str, Any]
    slice_axis: int
    phase_axis: int | None
    # Whether the data still has its Rician floor. None until that has been examined.
    magnitude: bool | None
    # The name of the user's mask, if one was given.
    supplied_mask: str = ""
    # None until the first step that needs it has diagnosed it.
    noise_history: NoiseHistory | None = None
    snr: float | None = None
    # The number of volumes of each of the `sources`.
    run_lengths: list[int] = field(default_factory=list)
    # How many voxels beyond the mask the distortion may have carried the brain's signal.
    reach: int = 0
    voxels_per_hz: float | None = None
    field_sources: list[str] = field(default_factory=list)
    # A 4 × 4 matrix for each volume, from the first b0's voxels to that volume's. Like the shift,
    # they wait for the single resampling.
    transforms: list[Any] = field(default_factory=list)
    # Columns with a value for each volume.
    confounds: dict[str, list[float]] = field(default_factory=dict)
    # The method of each step that has changed the data.
    steps: dict[str, str] = field(default_factory=dict)
    images: SeriesImages = SeriesImages()

    @classmethod
    def load(cls, path: Path | str) -> "Series":
        stored = read_json(Path(path))
        images = {name: StoredImage(**image) for name, image in stored["images"].items()}
        if history := stored["noise_history"]:
            history = NoiseHistory(**history | {"filtering": Filtering(history["filtering"])})
        stored.update(images=SeriesImages(**images), noise_history=history)
        return cls(**stored)

    def save(self, path: Path) -> Path:
        return write_json(path, asdict(self))

    @cached_property
    def acquisition(self) -> Acquisition:
        return Acquisition(**self.table)

    @cached_property
    def grid(self) -> Grid:
        return Image(self.images.dwi.path).grid

    @property
    def runs(self) -> list[slice]:
        """The volumes of each of the `sources`."""
        return [slice(*ends) for ends in pairwise(accumulate(self.run_lengths, initial=0))]

    @property
    def input_volumes(self) -> list[list[int]]:
        """For each of the `sources`, the indices in that file of the volumes that are used."""
        if (column := self.confounds.get(INPUT_VOLUME)) is None:
            return [list(range(length)) for length in self.run_lengths]
        return [list(map(int, column[run])) for run in self.runs]

    def volume_name(self, volume: int) -> str:
        """Name a volume with its input file, as in "volume 7 of sub-01_dwi.nii.gz"."""
        file = "" if len(self.sources) > 1 else f" of {self.sources[0].rpartition('/')[2]}"
        return f"volume {self.volume_labels[volume]}{file}"

    @property
    def volume_labels(self) -> tuple[str, ...]:
        """Each volume's index in its input file, as in "7", or "7 of FILE" if there are several."""
        return tuple(
            f"{index} of {source.rpartition('/')[2]}" if len(self.sources) > 1 else str(index)
            for source, indices in zip(self.sources, self.input_volumes, strict=True)
            for index in indices
        )

    @property
    def derived_from(self) -> list[str]:
        """BIDS URIs for the sidecar of anything that is fitted to this series."""
        return [self.uri(f"{self.source}_desc-preproc_dwi.nii.gz"), *self.sources]

    def uri(self, name: str) -> str:
        """The BIDS URI of one of this scan's outputs."""
        return f"bids::{folder_of(self.source).as_posix()}/{name}"

    @property
    def history(self) -> NoiseHistory:
        """The noise history, which the noise step has always diagnosed by its end."""
        return self.noise_history or NoiseHistory()

    @property
    def is_denoised(self) -> bool:
        """Whether the data scatters much less than its σ, by our denoising or an earlier one."""
        return "denoise" in self.steps or bool(self.history.filtering)

    def data(self, *, writable: bool = False) -> Array:
        """(x, y, z, volumes). It is memory-mapped unless it is `writable`."""
        return Image(self.images.dwi.path).read(writable=writable)

    def noisy_data(self) -> Array:
        """The data as it was before our denoising, if there was any."""
        return Image((self.images.before_denoising or self.images.dwi).path).read()

    def mask(self) -> Array:
        return self.images.mask.read() > 0

    def surroundings(self) -> Array:
        """The mask with a margin. Later steps interpolate, so both must be corrected alike."""
        margins = [
            max(_INTERPOLATION_MARGIN, self.reach * (axis == self.phase_axis)) for axis in range(3)
        ]
        return np.asarray(maximum_filter(self.mask(), 2 * np.array(margins) + 1))

    def motion(self) -> Array:
        """The transforms (volumes, 4, 4). They are the identity if no motion was estimated."""
        return np.array(self.transforms or [np.eye(4)] * len(self.acquisition))

    def with_images(self, folder: Path, **arrays: Array) -> "Series":
        """Store arrays in `folder`. The keywords are fields of `SeriesImages`."""
        stored = {
            name: StoredImage(str(save_image(folder / f"{name}.nii", np.asarray(x), self.grid)))
            for name, x in arrays.items()
        }
        return replace(self, images=replace(self.images, **stored))

    def after(self, step: str, method: str, **changes: Any) -> "Series":
        """The series with `step` recorded as done, and with other fields changed."""
        return replace(self, steps=self.steps | {step: method}, **changes)
