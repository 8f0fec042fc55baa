"""The diffusion encoding of a scan, and its grouping into shells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array

# In s/mm². Some protocols give their b0 volumes a small b-value, as HCP at 7T does, and this lies
# above it. A much higher threshold would count real low-b shells as unweighted.
DEFAULT_B0_THRESHOLD = 100.0
# A b-vector shorter than this is a rounded zero, and has no direction.
ZERO_NORM = 1e-3
# How far a b-vector's length may be from 1. It allows for rounding in a text file, while a larger
# difference may mean that the length encodes a lower b-value.
_NORM_TOLERANCE = 0.05
# How far bΔ may be from a named shape or from its valid range. Real waveforms are not exact.
_SHAPE_TOLERANCE = 0.05
# In s/mm². No scan reaches this, so larger b-values must be in s/m².
_LARGEST_B = 1e6
# In seconds. Sidecars round the echo time, and over 0.5 ms tissue loses under 1% of its signal.
_ECHO_TOLERANCE = 5e-4
# In seconds. No tissue has signal left at this echo time, so longer ones must be in milliseconds.
LONGEST_ECHO = 1.0
# In seconds. If all of a scan's echo times lie within this, they count as one. Over 10 ms, a stick
# fraction of 0.5 changes by 0.015 if T2 is 80 ms inside axons and 55 ms outside. That is too little
# to measure T2 by, and a small price for fitting all shells together.
CLOSE_ECHOES = 0.010
_SHAPE_NAMES = {1.0: "linear", 0.0: "spherical", -0.5: "planar"}


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes that share a b-value, a b-tensor shape and an echo time.

    `b` is their mean b-value and `spread` is their highest minus their lowest, both in s/mm².
    `shape` is bΔ: 1 linear, 0 spherical, −0.5 planar. `volumes` holds their indices in the scan, in
    rising order. `echo_time` is in seconds, and is None unless the scan has several.
    """

    b: float
    shape: float
    volumes: Array
    spread: float
    echo_time: float | None = None

    @property
    def count(self) -> int:
        """The number of volumes."""
        return len(self.volumes)

    @property
    def is_linear(self) -> bool:
        """Whether the shell has conventional, linear encoding (bΔ = 1)."""
        return self.shape > 1 - _SHAPE_TOLERANCE

    @property
    def is_narrow(self) -> bool:
        """Whether the b-values agree well enough to average over the shell."""
        # Wider limits would accept more jitter, but the mean signal would depart further from the
        # signal at the mean b-value.
        return self.spread <= max(150, 0.12 * self.b)

    @property
    def encoding(self) -> str:
        """The name of the b-tensor shape, or the value of bΔ if the shape has no name."""
        for shape, name in _SHAPE_NAMES.items():
            if abs(self.shape - shape) < _SHAPE_TOLERANCE:
                return name
        return f"bΔ = {self.shape:.2f}"

    def __str__(self) -> str:
        encoding = "" if self.is_linear else f" ({self.encoding})"
        echo = "" if self.echo_time is None else f" and TE = {1000 * self.echo_time:.4g} ms"
        return f"{self.count} at b = {self.b:.0f}{encoding}{echo}"


class Acquisition:
    """The diffusion encoding of a scan.

    Parameters
    ----------
    bvals : array (volumes,)
        In s/mm².
    bvecs : array (volumes, 3) or (3, volumes)
        Unit vectors. Fitted directions come out in their frame. For planar encoding the vector
        is the plane's normal.
    bshapes : array (volumes,), optional
        bΔ, unitless: 1 linear (the default), 0 spherical, −0.5 planar.
    b0_threshold : float
        In s/mm². Volumes below it count as unweighted.
    echo_times : array (volumes,), optional
        In seconds. They matter only if they differ between volumes.
    """

    def __init__(
        self,
        bvals: ArrayLike,
        bvecs: ArrayLike,
        bshapes: ArrayLike | None = None,
        *,
        b0_threshold: float = DEFAULT_B0_THRESHOLD,
        echo_times: ArrayLike | None = None,
    ) -> None:
        self.b0_threshold = float(b0_threshold)
        self.bvals = _checked_bvals(bvals)
        self.is_b0 = (self.bvals < self.b0_threshold) | (self.bvals == 0)
        if not self.is_b0.any():
            raise DataError(
                f"there is no b0 volume: the lowest b-value is {self.bvals.min():g} s/mm² and the "
                f"b0 threshold is {self.b0_threshold:g}. Raise the threshold (--b0-threshold) if "
                "that volume can serve as the reference."
            )
        self.bshapes = _checked_shapes(bshapes, len(self.bvals))
        needs_vector = ~self.is_b0 & ~is_spherical(self.bshapes)
        self.bvecs = _checked_vectors(bvecs, needs_vector)
        self.echo_times = _checked_echo_times(echo_times, len(self.bvals))
        for array in (self.bvals, self.bvecs, self.bshapes, self.is_b0):
            array.flags.writeable = False

    @classmethod
    def from_dipy(cls, gtab: Any, *, b0_threshold: float | None = None) -> "Acquisition":
        """Convert a DIPY gradient table, with its b-tensors if it has any.

        Parameters
        ----------
        gtab : GradientTable
            With b-values in s/mm².
        b0_threshold : float, optional
            In s/mm². By default the table's own, or 100 if that is higher.

        Returns
        -------
        Acquisition
            One entry per volume.
        """
        if b0_threshold is None:
            # DIPY's threshold is inclusive, and its default would make HCP 7T's b0 a shell.
            b0_threshold = max(DEFAULT_B0_THRESHOLD, np.nextafter(gtab.b0_threshold, np.inf))
        if getattr(gtab, "btens", None) is None:
            return cls(gtab.bvals, gtab.bvecs, b0_threshold=b0_threshold)
        return cls(*_axisymmetric_form(np.asarray(gtab.btens)), b0_threshold=b0_threshold)

    def __len__(self) -> int:
        return len(self.bvals)

    def __repr__(self) -> str:
        return f"Acquisition({self})"

    def __str__(self) -> str:
        if self.echo_times is None or len(self.echoes) == 1:
            return ", ".join([f"{self.is_b0.sum()} b0", *map(str, self.shells)])
        parts = []
        for echo in self.echoes:
            shells = (str(replace(s, echo_time=None)) for s in self.shells if s.volumes[0] in echo)
            listed = ", ".join([f"{self.is_b0[echo].sum()} b0", *shells])
            parts.append(f"TE = {1000 * np.median(self.echo_times[echo]):.4g} ms: {listed}")
        return "; ".join(parts)

    def subset(self, volumes: ArrayLike) -> "Acquisition":
        """The acquisition of some volumes.

        Parameters
        ----------
        volumes : array (n,) of indices, or boolean array (volumes,)
            They must include a b0.

        Returns
        -------
        Acquisition
            In the order given.
        """
        keep = np.asarray(volumes)
        return Acquisition(
            self.bvals[keep],
            self.bvecs[keep],
            self.bshapes[keep],
            b0_threshold=self.b0_threshold,
            echo_times=None if self.echo_times is None else self.echo_times[keep],
        )

    def without_echo_times(self) -> "Acquisition":
        """The same volumes, taken to have one echo time."""
        return Acquisition(self.bvals, self.bvecs, self.bshapes, b0_threshold=self.b0_threshold)

    def with_bvecs(self, bvecs: ArrayLike) -> "Acquisition":
        """The same volumes with other unit vectors (volumes, 3), such as rotated ones."""
        return Acquisition(
            self.bvals,
            bvecs,
            self.bshapes,
            b0_threshold=self.b0_threshold,
            echo_times=self.echo_times,
        )

    @cached_property
    def echoes(self) -> tuple[Array, ...]:
        """The indices of the volumes at each echo time, from the shortest to the longest."""
        volumes = np.arange(len(self))
        if self.echo_times is None:
            return (volumes,)
        gaps = np.full(len(self), _ECHO_TOLERANCE)
        return tuple(map(np.sort, _clusters(volumes, self.echo_times, gaps)))

    @cached_property
    def echo_of_volume(self) -> Array:
        """For each volume, its index in `echoes`."""
        labels = np.zeros(len(self), dtype=np.int64)
        for index, volumes in enumerate(self.echoes):
            labels[volumes] = index
        return labels

    @cached_property
    def b0_groups(self) -> tuple[Shell, ...]:
        """The unweighted volumes of each echo time that has some, from the shortest echo time."""
        unweighted = (echo[self.is_b0[echo]] for echo in self.echoes)
        return tuple(self._shell(volumes, shape=1.0) for volumes in unweighted if len(volumes))

    @property
    def b0(self) -> Shell:
        """The unweighted volumes. With several echo times, those of the shortest."""
        return self.b0_groups[0]

    def b0_at(self, echo_time: float | None) -> Shell:
        """The unweighted volumes nearest to an echo time in seconds; for None, those of `b0`."""
        return min(self.b0_groups, key=lambda b0: abs((b0.echo_time or 0) - (echo_time or 0)))

    @cached_property
    def shells(self) -> tuple[Shell, ...]:
        """The weighted volumes, grouped by echo time, b-tensor shape and b-value, in rising b."""
        shells = [
            self._shell(volumes, float(self.bshapes[volumes].mean()))
            for echo in self.echoes
            for same_shape in _clusters(
                echo[~self.is_b0[echo]], self.bshapes, np.full(len(self), 0.04)
            )
            for volumes in _clusters(same_shape, self.bvals, _shell_gap(self.bvals))
        ]
        return tuple(sorted(shells, key=lambda shell: (round(shell.b, -1), -shell.shape)))

    @property
    def groups(self) -> tuple[Shell, ...]:
        """`b0` as group 0, then the shells, then the b0 volumes of any longer echo times."""
        return (self.b0, *self.shells, *self.b0_groups[1:])

    @cached_property
    def group_of_volume(self) -> Array:
        """For each volume, its index in `groups`."""
        labels = np.zeros(len(self), dtype=np.int64)
        for index, group in enumerate(self.groups):
            labels[group.volumes] = index
        return labels

    @property
    def group_b(self) -> Array:
        """The b-value of each group (groups,) in ms/µm², to go with diffusivities in µm²/ms."""
        return np.array([group.b for group in self.groups]) / 1000

    @property
    def group_shapes(self) -> Array:
        """The b-tensor shape bΔ of each group (groups,)."""
        return np.array([group.shape for group in self.groups])

    @property
    def group_counts(self) -> Array:
        """The number of volumes in each group (groups,)."""
        return np.array([group.count for group in self.groups])

    @property
    def btensors(self) -> Array:
        """The b-tensors B = b[(1 − bΔ)I/3 + bΔ ggᵀ], as (volumes, 3, 3) in s/mm².

        A volume whose b-vector g is zero gets an isotropic tensor.
        """
        shapes = (self.bshapes * self.bvecs.any(axis=1))[:, None, None]
        outer = self.bvecs[:, :, None] * self.bvecs[:, None, :]
        return self.bvals[:, None, None] * ((1 - shapes) * np.eye(3) / 3 + shapes * outer)

    def volumes_of(self, shells: Iterable[Shell]) -> Array:
        """Indices of all b0 volumes and of `shells`, in acquisition order."""
        return np.sort(np.concatenate([shell.volumes for shell in (*self.b0_groups, *shells)]))

    def _shell(self, volumes: Array, shape: float) -> Shell:
        bvals, echo_time = np.sort(self.bvals[volumes]), None
        if self.echo_times is not None and len(self.echoes) > 1:
            echo = next(echo for echo in self.echoes if volumes[0] in echo)
            echo_time = float(np.median(self.echo_times[echo]))
        return Shell(float(bvals.mean()), shape, np.sort(volumes), float(np.ptp(bvals)), echo_time)


def concatenated(parts: Sequence[Acquisition]) -> Acquisition:
    """The volumes of all `parts` in turn. Echo times are kept if every part has them."""
    times = [part.echo_times for part in parts if part.echo_times is not None]
    return Acquisition(
        np.concatenate([part.bvals for part in parts]),
        np.concatenate([part.bvecs for part in parts]),
        np.concatenate([part.bshapes for part in parts]),
        b0_threshold=parts[0].b0_threshold,
        echo_times=np.concatenate(times) if len(times) == len(parts) else None,
    )


def are_close_echoes(times: Sequence[float] | Array) -> bool:
    """Whether echo times, in seconds, all lie so close together that they count as one."""
    return bool(np.ptp(times) <= CLOSE_ECHOES + _ECHO_TOLERANCE)


def name_echo_times(times: Iterable[float]) -> str:
    """Name echo times in seconds for a message, as in '60 and 90 ms' or '49 to 152 ms'."""
    *shorter, longest = dict.fromkeys(f"{1000 * time:.4g}" for time in sorted(times))
    if len(shorter) > 3:
        return f"{shorter[0]} to {longest} ms"
    return f"{', '.join(shorter)} and {longest} ms" if shorter else f"{longest} ms"


def is_spherical(shapes: Array) -> Array:
    """Whether each b-tensor shape bΔ is spherical encoding, which has no direction."""
    return np.abs(shapes) < _SHAPE_TOLERANCE


def looks_like_small_units(bvals: Array) -> bool:
    """Test whether b-values seem to be in ms/µm² instead of s/mm².

    A series of b0 images has only small b-values too, but they are all of a similar size.
    """
    return bool(0 < bvals.max() < 40 and bvals.max() > 10 * bvals.min())


def name_volumes(selected: Array, labels: Sequence[str] = ()) -> str:
    """Name the volumes of a boolean mask for a message, as in 'volumes 3, 7 (counting from 0)'.

    `labels`, one for each volume, take the place of the indices.
    """
    indices = [labels[i] if labels else i for i in np.flatnonzero(selected).tolist()]
    listed = ", ".join(map(str, indices[:10])) + (", …" if len(indices) > 10 else "")
    return f"{'volumes' if len(indices) > 1 else 'volume'} {listed} (counting from 0)"


def _shell_gap(bvals: Array) -> Array:
    """The gap above each b-value, in s/mm², beyond which a new shell begins.

    It is wider than the jitter of scanners, and narrower than the distance between the closest
    shells in use, which are 100 s/mm² apart.
    """
    return np.maximum(np.clip(0.2 * bvals, 30, 80), 0.02 * bvals)


def _clusters(indices: Array, values: Array, gaps: Array) -> list[Array]:
    """Sort `indices` by their values, and split them wherever a step exceeds its gap."""
    ordered = indices[np.argsort(values[indices], kind="stable")]
    breaks = np.flatnonzero(np.diff(values[ordered]) > gaps[ordered[:-1]]) + 1
    return np.split(ordered, breaks) if len(ordered) else []


def _checked_bvals(bvals: ArrayLike) -> Array:
    """Return the b-values as (volumes,), or raise DataError if they cannot be in s/mm²."""
    values = np.atleast_1d(np.array(bvals, dtype=float).squeeze())
    if values.ndim != 1 or not values.size:
        raise DataError(f"b-values must be one number per volume, not of shape {values.shape}.")
    if not np.isfinite(values).all():
        raise DataError(f"the b-value is NaN or infinite for {name_volumes(~np.isfinite(values))}.")
    if (values < 0).any():
        raise DataError(f"the b-value is negative for {name_volumes(values < 0)}.")
    largest = values.max()
    if largest > _LARGEST_B:
        raise DataError(
            f"b-values reach {largest:g}, which looks like s/m². Divide by 1e6 to get s/mm²."
        )
    if looks_like_small_units(values):
        raise DataError(
            f"b-values reach only {largest:g}, which looks like ms/µm². "
            "Multiply by 1000 to get s/mm²."
        )
    return values


def _checked_shapes(bshapes: ArrayLike | None, count: int) -> Array:
    """Return bΔ as (volumes,), clipped to [−0.5, 1]. The default is linear encoding."""
    if bshapes is None:
        return np.ones(count)
    shapes = np.array(bshapes, dtype=float).ravel()
    if len(shapes) != count:
        raise DataError(f"there are {count} b-values but {len(shapes)} b-tensor shapes.")
    valid = (shapes >= -0.5 - _SHAPE_TOLERANCE) & (shapes <= 1 + _SHAPE_TOLERANCE)
    if not valid.all():
        raise DataError(
            f"the b-tensor shape must lie between -0.5 (planar) and 1 (linear), "
            f"and does not for {name_volumes(~valid)}."
        )
    return np.clip(shapes, -0.5, 1)


def _checked_echo_times(echo_times: ArrayLike | None, count: int) -> Array | None:
    """Return the echo times as (volumes,), or raise DataError if they cannot be in seconds."""
    if echo_times is None:
        return None
    times = np.array(echo_times, dtype=float).ravel()
    if len(times) != count:
        raise DataError(f"there are {count} b-values but {len(times)} echo times.")
    if (wrong := ~(np.isfinite(times) & (times > 0))).any():
        raise DataError(f"the echo time is not a positive number for {name_volumes(wrong)}.")
    if times.max() > LONGEST_ECHO:
        raise DataError(
            f"echo times reach {times.max():g}, which looks like milliseconds. "
            "Divide by 1000 to get seconds."
        )
    times.flags.writeable = False
    return times


def _checked_vectors(bvecs: ArrayLike, needed: Array) -> Array:
    """Return unit b-vectors (volumes, 3). They may be zero where `needed` is false."""
    vectors = np.atleast_2d(np.array(bvecs, dtype=float))
    if vectors.ndim == 2 and vectors.shape[1] != 3:
        vectors = vectors.T
    if vectors.ndim != 2 or vectors.shape[1] != 3:
        raise DataError(f"b-vectors must have three components, not shape {np.shape(bvecs)}.")
    if len(vectors) != len(needed):
        raise DataError(f"there are {len(needed)} b-values but {len(vectors)} b-vectors.")
    finite = np.isfinite(vectors).all(axis=1)
    if (needed & ~finite).any():
        raise DataError(f"the b-vector is NaN or infinite for {name_volumes(needed & ~finite)}.")
    vectors[~finite] = 0
    norms = np.linalg.norm(vectors, axis=1)
    if (wrong := needed & (np.abs(norms - 1) > _NORM_TOLERANCE)).any():
        raise DataError(
            f"the b-vector's length is {norms[wrong][0]:.3g}, not 1, for {name_volumes(wrong)}. "
            "If the b-values are those that were applied, normalise the vectors. If they are "
            "nominal and length encodes a lower b, first multiply each by the squared length. If "
            "these are trace images, remove them."
        )
    return np.ascontiguousarray(vectors / np.where(norms > ZERO_NORM, norms, np.inf)[:, None])


def _axisymmetric_form(btensors: Array) -> tuple[Array, Array, Array]:
    """Convert b-tensors (volumes, 3, 3) to their b-values, symmetry axes and shapes bΔ."""
    values, vectors = np.linalg.eigh(btensors)
    bvals = values.sum(axis=1)
    scaled = values / np.where(bvals > 0, bvals, 1)[:, None]
    lower_gap, upper_gap = np.diff(scaled, axis=1).T
    if (skewed := np.minimum(lower_gap, upper_gap) > _SHAPE_TOLERANCE).any():
        raise DataError(f"the b-tensor is not axially symmetric for {name_volumes(skewed)}.")
    rows, axis = np.arange(len(bvals)), np.where(upper_gap >= lower_gap, 2, 0)
    shapes = np.where(bvals > 0, (3 * scaled[rows, axis] - 1) / 2, 1)
    axes = vectors[rows, :, axis] * (bvals > 0)[:, None]
    return np.round(bvals, 6), axes, np.round(shapes, 9)
