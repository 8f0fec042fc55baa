"""Bundles, each oriented and with the knots that make its profile comparable between heads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.types import Array

NODES = 100
_COARSE_NODES, _STRAY, _REACH_MM = 20, 3.0, 16.0
_AXES = (("left", "right"), ("back", "front"), ("bottom", "top"))


@dataclass(frozen=True)
class Bundle:
    """`knots` (streamlines, 2 or more) are indices of points that correspond in anatomy."""

    name: str
    title: str
    streamlines: Streamlines
    course: str
    knots: Array | None = None

    def profile(self, values: Array, quantiles: tuple[float, ...] = (0.5,)) -> Array:
        """Quantiles over the streamlines of values at their points: (quantiles, NODES)."""
        # Sorting puts NaN last. It is many times faster than NumPy's nanquantile.
        ordered = np.sort(values[self._nodes], axis=0)
        places = np.outer(quantiles, np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0))
        below, above = (
            np.take_along_axis(ordered, rounded(places).astype(int), axis=0)
            for rounded in (np.floor, np.ceil)
        )
        return np.asarray(below + (above - below) * (places % 1))

    @cached_property
    def _nodes(self) -> Array:
        return self.streamlines.node_points(NODES, self.knots)


def without_strays(lines: Streamlines) -> Streamlines:
    return lines.where(~strays(lines, np.column_stack([lines.first, lines.last])))


def strays(lines: Streamlines, knots: Array) -> Array:
    """Which oriented streamlines are far from the others in length or course, between knots."""
    if len(lines) < _COARSE_NODES:
        return np.zeros(len(lines), bool)
    courses = lines.points[lines.node_points(_COARSE_NODES, knots)]
    deviations = courses - np.median(courses, axis=0)
    # A millimetre is added, so that a perfectly tight bundle keeps its edges.
    spread = 1.4826 * np.median(np.abs(deviations), axis=0) + 1
    distances = np.sqrt(np.mean((deviations / spread) ** 2, axis=(1, 2)))
    lengths = knots[:, -1] - knots[:, 0] + 1
    excess = np.abs(lengths / np.median(lengths) - 1)
    return np.asarray((distances >= _STRAY * np.median(distances)) | (excess >= 0.5))


def model_course(model: Streamlines) -> tuple[Streamlines, str]:
    """A model bundle running up the axis along which its ends differ most, and that in words."""
    model = oriented_like(model, _coarse(model)[np.argmax(model.counts)])
    span = np.mean(model.points[model.last] - model.points[model.first], axis=0)
    axis = int(np.argmax(np.abs(span)))
    return model.flipped(np.full(len(model), span[axis] < 0)), " to ".join(_AXES[axis])


def oriented_like(lines: Streamlines, reference: Array) -> Streamlines:
    """Each streamline in the sense that follows a reference's points more closely."""
    courses = lines.points[lines.node_points(len(reference))]
    along, against = (
        np.linalg.norm(courses - r, axis=2).sum(1) for r in (reference, reference[::-1])
    )
    return lines.flipped(against < along)


def recognise(lines: Streamlines, model: Streamlines, seed: int = 0) -> Streamlines:
    """RecoBundles (Garyfallidis et al. 2018), for an oriented model in the same space."""
    from dipy.segment.bundles import RecoBundles
    from dipy.tracking.streamline import Streamlines as Sequence

    is_found = np.zeros(len(lines), dtype=bool)
    # The usual thresholds are for an adult's long tracts; smaller bundles get smaller ones.
    reach = min(np.linalg.norm(np.ptp(model.points, axis=0)) / 5, _REACH_MM)
    if len(lines) > 1:
        rng = np.random.default_rng(seed)
        finder = RecoBundles(Sequence(list(lines)), greater_than=0, clust_thr=reach / 2, rng=rng)
        found = finder.recognize(
            Sequence(list(model)),
            model_clust_thr=reach / 5,
            reduction_thr=reach,
            pruning_thr=reach / 2,
            # The model is in place already; more freedom would let it pass for a neighbour.
            slr_bounds=[(-reach / 2, reach / 2)] * 3 + [(-10, 10)] * 3 + [(0.9, 1.1)],
            num_threads=1,
        )[1]
        is_found[np.asarray(found, dtype=int)] = True
    return oriented_like(lines.where(is_found), _coarse(model).mean(axis=0))


def _coarse(lines: Streamlines) -> Array:
    return lines.points[lines.node_points(_COARSE_NODES)]
