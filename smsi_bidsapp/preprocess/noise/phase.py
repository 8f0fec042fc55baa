"""Phase correction: from magnitude and phase to real-valued data, which has no noise floor.

Motion during the diffusion gradients gives each slice of each volume a different background phase.
That phase is estimated by smoothing the complex slice, and is removed. The real part then holds the
signal with Gaussian noise, and the imaginary part holds only noise.

A `width` is the SD, in voxels, of the Gaussian that smooths within a slice.
"""

import numpy as np
from scipy import ndimage

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.runtime.parallel import for_each
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import mean_volume

# The widths to try. A wide Gaussian averages more noise; a narrow one follows a rougher phase.
_WIDTHS = (0.9, 1.3, 2.0, 3.0)
# The widest Gaussian is chosen that keeps this fraction of the best width's real signal.
_SIGNAL_KEPT = 0.99
# A Gaussian of this width follows the noise, so it serves only as a test of roughness.
_TOO_NARROW_WIDTH = 0.6
# If that width predicts the phase better than all others by this factor, the phase is too rough.
_TOO_ROUGH_RATIO = 1.08
# If the real part is below this fraction of the magnitude, neighbours do not predict the phase.
_LEAST_AGREEMENT = 0.3
# The range of M²/σ² over which the result changes from the real part to the debiased magnitude. As
# E[M²] = S² + 2σ², these are signals of 2σ and 3.5σ.
_STRONG_POWER = (6.0, 14.0)
# At most this many volumes of a shell choose its width, which bounds the time.
_TRIAL_VOLUMES = 6
# The numbers of integer steps in which scanners store 2π.
_SCANNER_TURNS = (4096, 8192)


def radians_per_unit(lowest: float, highest: float) -> float:
    """Infer the factor that converts a phase image to radians, from the range of its values.

    The image may hold radians or a scanner's integers. Any other range raises DataError.
    """
    span = highest - lowest
    if not span > 0:
        raise DataError("it is constant")
    if span <= 2.02 * np.pi:
        return 1.0
    if span < 200:
        raise DataError(f"its values, {lowest:.3g} to {highest:.3g}, are one turn in no usual unit")
    # The phase of noise covers all of 2π, so the range of the values is almost exactly one turn.
    return float(2 * np.pi / next((n for n in _SCANNER_TURNS if 0.9 * n < span <= n), span))


def take_real_part(
    data: Array,
    phase: Array,
    acquisition: Acquisition,
    mask: Array,
    slice_axis: int,
    threads: int = 1,
) -> None:
    """Replace the magnitudes in `data`, in place, by the real part after phase correction.

    `data` and `phase` are (x, y, z, volumes), and `phase` is in radians. Where the signal is
    strong, and in a shell whose phase cannot be estimated, the result is √(M² − σ²) instead. If the
    phase of the highest shell cannot be estimated, DataError is raised and nothing is changed.
    """

    def complex_volume(volume: int) -> Array:
        image = data[..., volume] * np.exp(1j * phase[..., volume].astype(np.float32))
        return np.where(np.isfinite(image), image, 0)

    widths = []
    for group in acquisition.groups:
        trials = group.volumes[:: -(-group.count // _TRIAL_VOLUMES)]
        widths.append(_best_width([complex_volume(v) for v in trials], mask, slice_axis))
    top = len(acquisition.shells)
    if not widths[top]:
        raise DataError("it changes too much from voxel to voxel to be told from noise")

    def phase_corrected(volume: int) -> Array:
        # Each shell has its own width: lower shells have more signal, and can be smoothed less.
        image, width = complex_volume(volume), widths[acquisition.group_of_volume[volume]]
        return _remove_phase(
            image, _smoothed(image, width, slice_axis, _unbiased_centre_share(width))
        )

    # The imaginary part is only noise, so its mean square on the highest shell estimates σ².
    top_volumes = acquisition.groups[top].volumes[: 2 * _TRIAL_VOLUMES]
    imaginary = np.mean([phase_corrected(volume).imag ** 2 for volume in top_volumes], axis=0)
    variance = ndimage.uniform_filter(imaginary, 3)
    powers = [mean_volume(data, group.volumes) ** 2 for group in acquisition.groups]

    def convert(volume: int) -> None:
        group, magnitude = acquisition.group_of_volume[volume], data[..., volume]
        unbiased = np.sqrt(np.maximum(magnitude**2 - variance, 0))
        if widths[group]:
            # A phase error loses a fraction of the signal, so strong signal is taken from the
            # magnitude. Strength is judged from the neighbours, so a voxel's noise cannot bias it.
            squares = np.nan_to_num(magnitude, posinf=0, neginf=0) ** 2
            neighbour_power = _smoothed(squares, 1.0, slice_axis, 0) / (
                1 - _gaussian_weights(1.0).max()
            )
            power = np.minimum(neighbour_power, 2 * powers[group]) / np.maximum(variance, 1e-30)
            strength = np.interp(power, _STRONG_POWER, (0, 1))
            unbiased += (1 - strength) * (phase_corrected(volume).real - unbiased)
        np.copyto(magnitude, unbiased, where=np.isfinite(magnitude) & (magnitude != 0))

    for_each(convert, range(len(acquisition)), threads)


def _best_width(images: list[Array], mask: Array, slice_axis: int) -> float:
    """Choose the width for complex `images` (x, y, z) by leave-one-out cross-validation.

    The score is the sum of the real parts in `mask`, when each voxel's phase is predicted from its
    neighbours alone. The result is 0 if no width predicts the phase well enough.
    """

    def score(width: float) -> float:
        predictions = (_smoothed(image, width, slice_axis, centre_share=0) for image in images)
        pairs = zip(images, predictions, strict=True)
        return sum(
            _remove_phase(image[mask], prediction[mask]).real.sum() for image, prediction in pairs
        )

    scores = np.array([score(width) for width in _WIDTHS])
    lowest_score = _LEAST_AGREEMENT * sum(np.abs(image[mask]).sum() for image in images)
    if not scores.max() > max(lowest_score, score(_TOO_NARROW_WIDTH) / _TOO_ROUGH_RATIO):
        return 0.0
    return _WIDTHS[np.flatnonzero(scores >= _SIGNAL_KEPT * scores.max())[-1]]


def _gaussian_weights(width: float) -> Array:
    """Compute the weights (31, 31) of the in-plane Gaussian. The largest is the central voxel's."""
    line = ndimage.gaussian_filter1d(np.eye(31)[15], width)
    return np.outer(line, line)


def _unbiased_centre_share(width: float) -> float:
    """Compute the fraction of its kernel weight that a voxel keeps in its phase estimate.

    A voxel's noise pulls the estimate towards its phase, which biases the real part upwards. The
    neighbours' noise biases it downwards. At this fraction the two biases cancel.
    """
    weights = _gaussian_weights(width)
    centre = weights.max()
    return float((np.sum(weights**2) - centre**2) / (2 * centre * (1 - centre)))


def _smoothed(image: Array, width: float, slice_axis: int, centre_share: float) -> Array:
    """Smooth each slice of `image` (x, y, z), with the central weight scaled by `centre_share`."""
    widths = [0 if axis == slice_axis else width for axis in range(3)]
    smooth = ndimage.gaussian_filter(image, widths, mode="constant")
    return np.asarray(
        smooth - np.float32((1 - centre_share) * _gaussian_weights(width).max()) * image
    )


def _remove_phase(values: Array, reference: Array) -> Array:
    """Subtract the phase of the complex `reference` from that of the complex `values`."""
    return np.asarray(values * reference.conj() / np.maximum(np.abs(reference), 1e-30))
