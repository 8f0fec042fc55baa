"""Streamlines as one array of points, so that every operation takes all of them at once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import apply_matrix


@dataclass(frozen=True)
class Streamlines:
    """`points` in world millimetres; `counts` says how many each streamline has, two or more."""

    points: Array
    counts: Array

    @classmethod
    def of(cls, lines: Iterable[Array]) -> "Streamlines":
        kept = [line for line in lines if len(line) > 1]
        points = np.concatenate([np.empty((0, 3)), *kept], dtype=np.float32)
        return cls(points, np.array(list(map(len, kept)), dtype=np.int64))

    @classmethod
    def joined(cls, parts: Sequence["Streamlines"]) -> "Streamlines":
        parts = [cls.of([]), *parts]
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.counts for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.counts)

    def __iter__(self) -> Iterator[Array]:
        return (self.points[a : b + 1] for a, b in zip(self.first, self.last, strict=True))

    @cached_property
    def first(self) -> Array:
        return self.last - self.counts + 1

    @cached_property
    def last(self) -> Array:
        return np.cumsum(self.counts) - 1

    def moved(self, matrix: Array) -> "Streamlines":
        return Streamlines(apply_matrix(matrix, self.points).astype(np.float32), self.counts)

    def head(self, count: int) -> "Streamlines":
        """The first `count` streamlines, or all if there are fewer."""
        counts = self.counts[: max(count, 0)]
        return Streamlines(self.points[: counts.sum()], counts)

    def where(self, kept: Array) -> "Streamlines":
        return Streamlines(self.points.compress(np.repeat(kept, self.counts), 0), self.counts[kept])

    def stretches(self, is_kept: Array) -> "Streamlines":
        """Each unbroken run of two or more flagged points."""
        indices = np.flatnonzero(is_kept)
        begins_line = np.zeros(len(is_kept), bool)
        begins_line[self.first] = True
        starts = np.flatnonzero(begins_line[indices] | (np.diff(indices, prepend=-2) > 1))
        counts = np.diff(starts, append=len(indices))
        indices = indices[np.repeat(counts > 1, counts)]
        return Streamlines(self.points.take(indices, axis=0), counts[counts > 1])

    def flipped(self, which: Array) -> "Streamlines":
        order = np.arange(len(self.points))
        backwards = np.repeat(self.first + self.last, self.counts) - order
        is_flipped = np.repeat(which, self.counts)
        return Streamlines(self.points[np.where(is_flipped, backwards, order)], self.counts)

    def any(self, flags: Array) -> Array:
        """For each streamline, whether any of its points is flagged."""
        return np.logical_or.reduceat(flags, self.first)

    def lowest(self, values: Array) -> Array:
        """For each streamline, the index of the point with its lowest value."""
        if not len(self):
            return self.first
        is_lowest = values == np.repeat(np.minimum.reduceat(values, self.first), self.counts)
        indices = np.where(is_lowest, np.arange(len(values)), len(values))
        return np.minimum.reduceat(indices, self.first)

    def tangents(self) -> Array:
        """The direction of the segment that each point starts, or that a last point ends."""
        steps = np.diff(self.points, axis=0, append=self.points[-1:])
        steps[self.last] = steps[self.last - 1]
        return unit(steps)

    def node_points(self, nodes: int, knots: Array | None = None) -> Array:
        """Indices (streamlines, nodes) of points, evenly spaced between knots, or end to end."""
        knots = np.column_stack([self.first, self.last]) if knots is None else knots
        places = np.linspace(0, knots.shape[1] - 1, nodes)
        shares = np.maximum(1 - np.abs(places - np.arange(knots.shape[1])[:, None]), 0)
        return np.rint(knots @ shares).astype(np.int64)
