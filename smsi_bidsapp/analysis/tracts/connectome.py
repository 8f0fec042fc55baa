"""The regions that streamlines join, and the sums over each pair of regions."""

import re
from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.runtime.compiled import kernel
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.sampling import apply_matrix

# The edge of a streamline that has an end in no region.
UNASSIGNED = -1
# Words for white matter, fluid and other things at which no fibre ends. Such a region would catch
# the streamlines that are bound for the grey matter beside it.
_NOT_GREY = re.compile(
    r"\b(white matter|wm|csf|ventricles?|vent|choroid|vessel|chiasm|unknown|background|cc|callosum"
    r"|capsule|peduncle|radiata|radiation|fasciculus|tract|lemniscus|fornix|tapetum|stratum)\b"
    r"|^cingulum \(|^cingulum( (cingulate|hippocamp\w*|dorsal|ventral))?( [lr])?$",
    re.IGNORECASE,
)


def grey_regions(names: Mapping[int, str]) -> dict[int, str]:
    """The regions whose names do not say that they are white matter or fluid, in label order.

    Names decide, and not a scan's tissue, so that every scan's matrix has the same regions. A name
    that occurs twice gets its label added.
    """
    kept = {
        label: name
        for label, name in sorted(names.items())
        if not _NOT_GREY.search(re.sub("[-_.]", " ", name))
    }
    listed = list(kept.values())
    return {k: name if listed.count(name) == 1 else f"{name} ({k})" for k, name in kept.items()}


class Connectome:
    """Sums over the streamlines of each edge, which are added in batches.

    `nodes` (x, y, z) numbers the regions from 1 to `size`, on a grid that `affine` maps to mm. An
    end belongs to the region of the nearest voxel centre within `radius` mm. Each streamline brings
    `columns` values, whose means are taken.
    """

    def __init__(self, nodes: Array, size: int, affine: Array, radius: float, columns: int) -> None:
        self.size, self._radius = size, radius
        self.is_present = np.bincount(nodes.ravel(), minlength=size + 1)[1:] > 0
        self._tree = KDTree(apply_matrix(affine, np.argwhere(nodes)))
        # The tree answers with an index past the end if no voxel is near.
        self._nodes = np.append(nodes[nodes > 0] - 1, UNASSIGNED).astype(np.int64)
        edges = size * (size + 1) // 2
        self._sums, self._counts = np.zeros((edges, columns)), np.zeros((edges, columns), np.int32)
        self._edges = [np.zeros(0, np.int32)]

    def edges_of(self, lines: Streamlines) -> Array:
        """Each streamline's edge, as an index into the lower triangle, or UNASSIGNED."""
        ends = lines.points[np.stack([lines.first, lines.last])]
        nodes = self._nodes[self._tree.query(ends, distance_upper_bound=self._radius)[1]]
        low, high = nodes.min(axis=0), nodes.max(axis=0)
        return np.where(low < 0, UNASSIGNED, high * (high + 1) // 2 + low).astype(np.int32)

    def add(self, edges: Array, values: Array) -> None:
        """Add streamlines with these `edges` (n,) and `values` (n, columns). NaN is left out."""
        self._edges.append(edges)
        _accumulate(edges, values, self._sums, self._counts)

    @property
    def assigned(self) -> int:
        """The number of streamlines that have both ends in a region."""
        return sum(int(np.count_nonzero(edges != UNASSIGNED)) for edges in self._edges)

    def totals(self, weights: Array | None = None) -> Array:
        """The matrix of counts, or of the sums of the streamlines' `weights` (streamlines,)."""
        edges = np.concatenate(self._edges)
        return self._matrix(np.bincount(edges + 1, weights, minlength=1 + len(self._sums))[1:])

    def means(self, column: int) -> Array:
        """The matrix of one column's means. It is NaN for an edge that has no value."""
        counts = self._counts[:, column]
        return self._matrix(self._sums[:, column] / np.where(counts > 0, counts, np.nan))

    def _matrix(self, triangle: Array) -> Array:
        """The symmetric matrix (size, size). It is NaN for a region without a voxel."""
        matrix, (rows, columns) = np.empty((self.size, self.size)), np.tril_indices(self.size)
        matrix[rows, columns] = matrix[columns, rows] = triangle
        matrix[~self.is_present] = matrix[:, ~self.is_present] = np.nan
        return matrix


@kernel
def _accumulate(edges: Array, values: Array, sums: Array, counts: Array) -> None:
    for line, edge in enumerate(edges):
        for column in range(values.shape[1] if edge != UNASSIGNED else 0):
            if np.isfinite(values[line, column]):
                sums[edge, column] += values[line, column]
                counts[edge, column] += 1
