"""The shift from two images with reverse phase encoding, and the tests that it must pass."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from smsi_bidsapp.core.acquisition import Shell, are_close_echoes
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.inputs.field_sources import EchoPlanar
from smsi_bidsapp.io.inputs.phase_encoding import PhaseEncoding
from smsi_bidsapp.preprocess.merge import WORST_MATCH, disagreement
from smsi_bidsapp.preprocess.susceptibility.field_pair import field_from_pair
from smsi_bidsapp.qc.distortion import FieldEvidence
from smsi_bidsapp.registration.warp import Warp, aligned_mean

# With less of the brain in both images, most of the field would be extrapolated.
_MIN_OVERLAP = 0.5
# A fit to two undistorted images still finds small shifts, in their noise.
_MIN_SHIFT_VOXELS = 0.25
# Such a fit also lowers their difference a little. A real field removes at least this fraction.
_MIN_IMPROVEMENT = 0.05
# Two shells have the same contrast if their mean b-tensors differ by less than this fraction of b.
# A larger difference in contrast would be mistaken for distortion.
_MAX_TENSOR_DIFFERENCE = 0.06
# The same for the b-tensor shape, which is 1 for linear, 0 for spherical and −0.5 for planar.
_MAX_SHAPE_DIFFERENCE = 0.1
# In s/mm². A lower shell adds no contrast to that of the b0 image, and a higher one is too noisy.
_USEFUL_B_RANGE = (300, 3100)
# The mean of fewer directions depends on the fibres' orientation.
_MIN_DIRECTIONS = 6


class EstimatedShift(NamedTuple):
    """A `shift` (x, y, z) along the phase-encoding axis, in voxels, and what shows it is right."""

    shift: Array
    evidence: FieldEvidence


@dataclass(frozen=True)
class B0Image:
    """A distorted b0 `image` (x, y, z), with its grid and its phase encoding."""

    image: Array
    grid: Grid
    encoding: PhaseEncoding

    @classmethod
    def of_file(cls, source: EchoPlanar) -> Self:
        return cls(source.b0(), Image(source.path).grid, source.encoding)

    @classmethod
    def of_series(cls, series: Series, encoding: PhaseEncoding, echo_time: float | None) -> Self:
        """If the series has several echo times, the nearest to `echo_time` or else the shortest."""
        b0 = series.acquisition.b0_at(echo_time)
        return cls(_mean_image(series, b0.volumes), series.grid, encoding)


def shift_from_pair(
    first: B0Image, second: B0Image, mask: Array, weighted: list[tuple[Array, Array]]
) -> EstimatedShift:
    """Estimate the shift of `first`, or raise DataError if it does not reconcile the two images.

    `mask` (x, y, z) is the brain in `first`. `weighted` holds further pairs of images on the same
    two grids, as `weighted_pairs` gives them.
    """
    to_second = np.linalg.inv(second.grid.affine) @ first.grid.affine
    _require_overlap(first, second, mask, to_second)
    first_readout, second_readout = first.encoding.readout, second.encoding.readout
    field = field_from_pair(
        [(first.image, second.image), *weighted],
        mask,
        first.grid.voxel_size,
        to_second,
        axes=(first.encoding.axis or 0, second.encoding.axis or 0),
        readout_ratio=second_readout / first_readout if first_readout and second_readout else None,
    )
    # A constant shift is only the head's movement, and is no evidence of distortion.
    constant = float(np.median(field.shift[mask]))
    uncorrected = field.with_constant(constant).corrected(first.image, second.image)
    corrected = field.corrected(first.image, second.image)
    before, after = disagreement(*uncorrected, mask), disagreement(*corrected, mask)
    if not after < WORST_MATCH:
        raise DataError(
            f"even with it the two images differ by {after:.0%}, so they are not of the same head "
            "with the same contrast"
        )
    largest_shift = np.percentile(np.abs(field.shift[mask] - constant), 99.5)
    if largest_shift < _MIN_SHIFT_VOXELS or after > (1 - _MIN_IMPROVEMENT) * before:
        raise DataError(
            "the two images agree as well without it. Either they are not distorted, or they were "
            "encoded in the same direction"
        )
    differences = uncorrected[0] - uncorrected[1], corrected[0] - corrected[1]
    evidence = FieldEvidence((before, after), differences, with_weighted=bool(weighted))
    return EstimatedShift(field.shift, evidence)


def _require_overlap(first: B0Image, second: B0Image, mask: Array, to_second: Array) -> None:
    """Raise DataError unless both images have signal in the brain, where the headers place it."""
    warp = Warp(mask.shape)
    overlap = warp.covered(second.grid.shape, to_second)[mask].mean()
    images = first.image, warp.values(second.image, to_second)
    if not (overlap > _MIN_OVERLAP and all(image[mask].mean() > 0 for image in images)):
        raise DataError("the two images hardly overlap")


def weighted_pairs(
    first: Series, second: Series, echo_time: float | None
) -> list[tuple[Array, Array]]:
    """Average the lowest shell that has the same contrast in both series.

    The list holds that one pair of mean images (x, y, z), or is empty if no shell qualifies.
    Where a series has several echo times, the shell must be at `echo_time`, in seconds.
    """
    lowest_b, highest_b = _USEFUL_B_RANGE
    for shell, other in product(first.acquisition.shells, second.acquisition.shells):
        tensor = first.acquisition.btensors[shell.volumes].mean(axis=0)
        other_tensor = second.acquisition.btensors[other.volumes].mean(axis=0)
        if (
            lowest_b < shell.b < highest_b
            and min(shell.count, other.count) >= _MIN_DIRECTIONS
            and np.linalg.norm(tensor - other_tensor) < _MAX_TENSOR_DIFFERENCE * shell.b
            and abs(shell.shape - other.shape) < _MAX_SHAPE_DIFFERENCE
            and _is_at(shell, echo_time)
            and _is_at(other, echo_time)
        ):
            return [(_mean_image(first, shell.volumes), _mean_image(second, other.volumes))]
    return []


def _is_at(shell: Shell, echo_time: float | None) -> bool:
    if shell.echo_time is None:
        return True
    return echo_time is not None and are_close_echoes([shell.echo_time, echo_time])


def _mean_image(series: Series, volumes: Array) -> Array:
    return aligned_mean(series.data(), volumes, series.motion())
