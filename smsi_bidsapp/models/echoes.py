"""Which volumes an estimator is given when a scan has several echo times.

Most estimators take all volumes to have the same T2 weighting. Each is given the one echo time
that suits it. If none has the shells that it needs, it is given several, each divided by its own b0
image. That removes the T2 decay of a voxel, but not the change in the shares of its compartments.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from smsi_bidsapp.core.acquisition import Acquisition, Shell, are_close_echoes, name_echo_times
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array

# In seconds: about the T2 of adult white matter at 3 T. It only weighs echo times by their SNR.
TYPICAL_T2 = 0.07
# In s/mm². Up to about this b-value, the decay that a volume measures grows in proportion to b.
_FULL_CONTRAST_B = 1000

# Returns the shells that an estimator would fit, or raises DataError.
ShellSelector = Callable[[Acquisition], Sequence[Shell]]


@dataclass(frozen=True, eq=False)
class EchoChoice:
    """The part of the acquisition `whole` that one estimator is given.

    `echoes` holds the volumes of each chosen echo time, from the shortest. If `is_pooled`, they are
    brought to one level, and the estimator sees them as one echo time.
    """

    whole: Acquisition
    echoes: tuple[Array, ...]
    is_pooled: bool = False

    @cached_property
    def volumes(self) -> Array:
        """The indices in `whole` of the chosen volumes, in rising order."""
        return np.sort(np.concatenate(self.echoes))

    @cached_property
    def acquisition(self) -> Acquisition:
        """The chosen volumes, as the estimator sees them."""
        part = (
            self.whole if len(self.volumes) == len(self.whole) else self.whole.subset(self.volumes)
        )
        return part.without_echo_times() if self.is_pooled else part

    @property
    def times(self) -> list[float]:
        """The chosen echo times in seconds. It is empty unless the scan has several."""
        if self.whole.echo_times is None or len(self.whole.echoes) == 1:
            return []
        return [float(np.median(self.whole.echo_times[echo])) for echo in self.echoes]

    @property
    def description(self) -> str:
        """The words that follow "was fitted to". They are empty for a scan with one echo time."""
        if not self.times:
            return ""
        named = f"TE = {name_echo_times(self.times)}"
        if self.is_pooled:
            return f"{named} together, each divided by its own b0 image"
        return (
            f"{named} only" if len(self.times) == 1 else f"{named}, with a T2 for each compartment"
        )

    @property
    def mixes_t2_weighting(self) -> bool:
        """Whether it pools echo times that are too far apart to count as one."""
        return self.is_pooled and not are_close_echoes(self.times)

    @property
    def typical_signal(self) -> float:
        """The mean b0 signal of white matter in the chosen volumes, over that of `whole.b0`."""
        delays = np.subtract(self.times or [0.0], self.whole.b0.echo_time or 0)
        counts = [len(echo) for echo in self.echoes]
        return float(np.average(np.exp(-delays / TYPICAL_T2), weights=counts))

    def gains(self, data: Array) -> Array:
        """Compute the factors (..., echoes) that bring each voxel's b0 signals to one level.

        `data` is (..., volumes of `whole`). Over the volumes, the mean square of the factors is 1,
        so the mean variance of the noise stays as it was. An echo time without a b0 takes the
        factor of the nearest. The factors are NaN where a b0 signal is not positive.
        """
        references = (self.whole.b0_at(time).volumes for time in self.times)
        levels = np.stack([data[..., b0].mean(axis=-1, dtype=float) for b0 in references], axis=-1)
        inverses = 1 / np.where(np.isfinite(levels) & (levels > 0), levels, np.nan)
        counts = [len(echo) for echo in self.echoes]
        mean_square = np.average(inverses**2, axis=-1, weights=counts, keepdims=True)
        return np.asarray(inverses / np.sqrt(mean_square), dtype=np.float32)

    def scaled(self, data: Array, gains: Array) -> Array:
        """Copy the chosen volumes of `data` (..., volumes of `whole`), times their `gains`."""
        shape = (*data.shape[:-1], len(self.volumes))
        result = np.empty(shape, np.result_type(data, np.float32), order="F")
        for index, echo in enumerate(self.echoes):
            for column, volume in zip(np.searchsorted(self.volumes, echo), echo, strict=True):
                result[..., column] = data[..., volume] * gains[..., index]
        return result

    def restored(self, signal: Array, gains: Array | None) -> Array:
        """Put a `signal` (voxels, chosen volumes) on all volumes, with NaN for the others.

        `gains` (voxels, echoes) are those that the data was scaled by, if it was.
        """
        if gains is None and len(self.volumes) == len(self.whole):
            return signal
        result = np.full((len(signal), len(self.whole)), np.nan, signal.dtype)
        result[:, self.volumes] = signal
        for index, echo in enumerate(self.echoes):
            result[:, echo] /= 1 if gains is None else gains[:, index, None]
        return result


def choose_echoes(whole: Acquisition, select: ShellSelector, *, fits_t2: bool) -> EchoChoice:
    """Choose the echo times for an estimator, whose requirements `select` checks.

    Echo times that are close together are pooled. Otherwise the choice is the first of these that
    supports the estimator: all of them, if it `fits_t2`; the most informative single echo time;
    the narrowest range of echo times, pooled. If none does, the choice is the widest pool, so that
    the estimator's refusal is about the whole scan.
    """
    if whole.echo_times is None or len(whole.echoes) == 1:
        return EchoChoice(whole, whole.echoes)
    if are_close_echoes(whole.echo_times):
        return EchoChoice(whole, whole.echoes, is_pooled=True)

    def shells_of(choice: EchoChoice) -> Sequence[Shell]:
        with suppress(DataError):
            return select(choice.acquisition) if choice.acquisition.shells else ()
        return ()

    def information(single: EchoChoice) -> float:
        """The sum of the volumes' squared contrast-to-noise ratios, up to a common factor."""
        contrasts = (s.count * min(s.b, _FULL_CONTRAST_B) ** 2 for s in shells_of(single))
        return sum(contrasts) * single.typical_signal**2

    if fits_t2 and shells_of(everything := EchoChoice(whole, whole.echoes)):
        return everything
    with_b0 = tuple(echo for echo in whole.echoes if whole.is_b0[echo].any())
    if singles := list(filter(shells_of, (EchoChoice(whole, (echo,)) for echo in with_b0))):
        return max(singles, key=information)
    widest = EchoChoice(whole, with_b0, is_pooled=len(with_b0) > 1)
    if not shells_of(widest):
        return widest
    times = widest.times
    ends = sorted(combinations(range(len(times)), 2), key=lambda e: times[e[1]] - times[e[0]])
    pools = (EchoChoice(whole, with_b0[first : last + 1], is_pooled=True) for first, last in ends)
    return next(filter(shells_of, pools))
