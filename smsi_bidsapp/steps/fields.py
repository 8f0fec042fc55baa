"""A scan's susceptibility shift from each kind of source, with the evidence that it is right."""

from dataclasses import replace

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.inputs.field_sources import EchoPlanar, EchoPlanarPair
from smsi_bidsapp.io.inputs.measured_maps import MeasuredMap
from smsi_bidsapp.io.inputs.phase_encoding import PhaseEncoding
from smsi_bidsapp.preprocess.susceptibility.field_map import (
    bright_part,
    placed_field,
    shift_on_grid,
)
from smsi_bidsapp.preprocess.susceptibility.field_scale import ScaleFit, fit_scale
from smsi_bidsapp.qc.distortion import FieldEvidence
from smsi_bidsapp.registration.rigid import find_pose
from smsi_bidsapp.registration.warp import Warp
from smsi_bidsapp.steps.field_maps import FieldMap, read_field_map
from smsi_bidsapp.steps.field_pairs import B0Image, EstimatedShift, shift_from_pair, weighted_pairs

# A map that covers less of the brain would be mostly extrapolated.
_MIN_COVERAGE = 0.5
# Relative changes of the mutual information below this are not evidence. Even a correct map loses
# a little if its field is weak, because it adds its own noise.
_MIN_INFORMATION_CHANGE = 0.01
# Another scale must raise the mutual information by this fraction to overrule the sidecars. On a
# real scan, a correct map gained about 1% from its best scale, and a doubled one 18% or more.
_DECISIVE_GAIN = 0.05


class WrongScaleError(DataError):
    """Another multiple of the field fits the undistorted image far better than the stated one."""

    def __init__(self, fit: ScaleFit) -> None:
        super().__init__(f"{fit.scale:.2g} times the field fits far better")
        self.fit = fit


class Fields:
    """Estimates the shift of one scan. Each method raises DataError if its field does not help."""

    def __init__(
        self, series: Series, encoding: PhaseEncoding, echo_time: float | None = None
    ) -> None:
        """`echo_time` is that of the opposed image, whose contrast the scan's b0 must have."""
        self._series, self._mask = series, series.mask()
        self._scan = B0Image.of_series(series, encoding, echo_time)

    @property
    def b0(self) -> Array:
        """The scan's mean b0 image (x, y, z), still distorted."""
        return self._scan.image

    def from_opposed(self, source: EchoPlanar, partner: Series | None) -> EstimatedShift:
        """Estimate the shift from the scan and a reverse phase-encoded image.

        `partner` is the source's series, if it has been corrected as far as this scan.
        """
        if partner is None:
            return shift_from_pair(self._scan, B0Image.of_file(source), self._mask, [])
        reverse = B0Image.of_series(partner, source.encoding, source.echo_time)
        return shift_from_pair(
            self._scan, reverse, self._mask, weighted_pairs(self._series, partner, source.echo_time)
        )

    def from_pair(self, source: EchoPlanarPair) -> EstimatedShift:
        """Estimate a field map from two other images. The first, corrected, is its magnitude."""
        first, second = B0Image.of_file(source.first), B0Image.of_file(source.second)
        shift = shift_from_pair(first, second, bright_part(first.image), []).shift
        warp = Warp(shift.shape, shift, first.encoding.axis or 0)
        hz = shift / (first.encoding.voxels_per_hz or 1)
        return self._from_field_map(FieldMap(hz, warp.signal(first.image, np.eye(4)), first.grid))

    def from_map(self, source: MeasuredMap) -> EstimatedShift:
        """Compute the shift from a measured field map."""
        return self._from_field_map(read_field_map(source, self._scan, self._mask))

    def _from_field_map(self, field_map: FieldMap) -> EstimatedShift:
        """Bring a field map onto the scan's grid. With a magnitude image, register and test it."""
        grid, encoding = self._scan.grid, self._scan.encoding
        to_map = np.linalg.inv(field_map.grid.affine) @ grid.affine
        is_covered = Warp(grid.shape).covered(field_map.grid.shape, to_map)
        if is_covered[self._mask].mean() < _MIN_COVERAGE:
            raise DataError("it covers less than half of the brain")
        shift = field_map.hz * (encoding.voxels_per_hz or 0)
        if field_map.magnitude is None:
            shift = shift_on_grid(shift, to_map, grid.shape, encoding.axis or 0)
            evidence = FieldEvidence()
        else:
            shift, evidence = self._registered_and_tested(shift, field_map.magnitude, to_map)
        return EstimatedShift(shift, replace(evidence, repairs=field_map.repairs))

    def _registered_and_tested(
        self, shift: Array, magnitude: Array, to_map: Array
    ) -> EstimatedShift:
        """Register a shift that lies on the grid of `magnitude`, and test that it fits the scan."""
        scan = self.b0, self._mask, self._scan.grid.voxel_size
        axis = self._scan.encoding.axis or 0
        uncorrected_to_map, uncorrected_information = find_pose(*scan, magnitude, to_map)
        fit = fit_scale(shift, magnitude, uncorrected_to_map, *scan, axis)
        if fit.best_information <= (1 + _DECISIVE_GAIN) * fit.stated_information:
            placed = placed_field(shift, magnitude, to_map, *scan, axis)
            if placed.information >= (1 - _MIN_INFORMATION_CHANGE) * uncorrected_information:
                information = uncorrected_information, placed.information
                return EstimatedShift(placed.shift, FieldEvidence(information=information))
        # A scale is worth naming only if it does better than no correction at all.
        helps = fit.best_information > (1 + _MIN_INFORMATION_CHANGE) * fit.uncorrected_information
        if fit.scale != 1 and helps:
            raise WrongScaleError(fit)
        raise DataError("with it, the b0 image is less like the field's own anatomy than without")
