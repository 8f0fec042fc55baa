"""The table of the clusters that a voxelwise test found."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.io.derivatives.space_regions import Region
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.qc.group.contrasts import VOXELWISE_ALPHA
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.reports.group.voxelwise import ClusterRow, MapResult
from smsi_bidsapp.statistics.voxel_clusters import VoxelClusters, find_clusters

# A cluster can span the brain. A cell that listed more of its regions could not be read.
_MOST_OVERLAPS = 5
# This atlas has only white matter, grey matter and CSF, so it names what no other atlas does.
_TISSUE = "tissue"


class _Overlap(NamedTuple):
    """The fraction of a cluster that lies in a region, and whether its peak does."""

    region: Region
    share: float
    has_peak: bool


def cluster_rows(
    result: MapResult, grid: Grid, regions: Callable[[], Sequence[Region]]
) -> list[ClusterRow]:
    """Describe each cluster of significant voxels. `regions` is called only if there is one."""
    clusters = find_clusters(result.t, result.p <= VOXELWISE_ALPHA, result.tfce.neighbours)
    if not len(clusters.sizes):
        return []
    voxel_volume = abs(float(np.linalg.det(grid.affine[:3, :3])))
    points = apply_matrix(grid.affine, np.transpose(np.unravel_index(clusters.peaks, grid.shape)))
    smallest_p = np.ones(len(points) + 1)
    np.minimum.at(smallest_p, clusters.labels.ravel(), result.p.ravel())
    rows = []
    for index, overlaps in enumerate(_overlaps(clusters, regions())):
        size, peak, (x, y, z) = int(clusters.sizes[index]), clusters.peaks[index], points[index]
        at_peak = next((overlap.region for overlap in overlaps if overlap.has_peak), None)
        row = ClusterRow(
            cluster=index + 1,
            n_voxels=size,
            volume_mm3=size * voxel_volume,
            pfwe=smallest_p[index + 1],
            peak_t=result.t.flat[peak],
            peak_effect=result.effect.flat[peak],
            x=x,
            y=y,
            z=z,
            atlas=at_peak.atlas if at_peak else None,
            region=at_peak.name if at_peak else None,
            overlaps=_listed(overlaps),
        )
        rows.append(row)
    return rows


def _overlaps(clusters: VoxelClusters, regions: Sequence[Region]) -> list[list[_Overlap]]:
    """The regions that each cluster touches: the largest share first, and tissue classes last."""
    found: list[list[_Overlap]] = [[] for _ in clusters.sizes]
    # Of two regions with the same share, the smaller says more, and the later sort keeps it first.
    for region in sorted(regions, key=lambda region: len(region.voxels)):
        counts = np.bincount(clusters.labels.flat[region.voxels])[1:]
        has_peak = np.isin(clusters.peaks, region.voxels)
        for index in np.flatnonzero(counts):
            share = counts[index] / clusters.sizes[index]
            found[index].append(_Overlap(region, share, has_peak[index]))
    return [sorted(each, key=lambda o: (o.region.atlas == _TISSUE, -o.share)) for each in found]


def _listed(overlaps: list[_Overlap]) -> str | None:
    """A name that several atlases have, as a tract and its core do, is listed once."""
    shares: dict[str, float] = {}
    for overlap in [o for o in overlaps if o.region.atlas != _TISSUE] or overlaps:
        shares.setdefault(overlap.region.name, overlap.share)
    texts = [f"{name} ({share:.0%})" for name, share in shares.items()]
    return "; ".join(texts[:_MOST_OVERLAPS]) or None
