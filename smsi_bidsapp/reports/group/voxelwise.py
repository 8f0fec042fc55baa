"""The voxelwise tests in the group report."""

from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.template_maps import Coverage
from smsi_bidsapp.qc.group.contrasts import VOXELWISE_ALPHA
from smsi_bidsapp.reports.sections import Figure, Section, Table, shown
from smsi_bidsapp.reports.slices import Slices
from smsi_bidsapp.statistics.voxel_clusters import SHEET, Tfce

_COLUMNS = ["Test", "Subjects", "Of", "Null from", "Voxels", "Significant", "Smallest p"]
_CLUSTER_COLUMNS = [
    "Cluster",
    "Voxels",
    "mm³",
    "Smallest p",
    "Peak t",
    "Peak (mm)",
    "Peak in",
    "Covers",
]
# The report lists this many of a test's clusters. Its file has them all.
_MOST_CLUSTERS = 20
# The skeleton is drawn this much brighter than the brightest tissue, so that it stands out.
_SKELETON_BRIGHTNESS = 1.2


class MapResult(NamedTuple):
    """One test of one map. `effect`, `t` and the corrected `p` are images of shape (x, y, z).

    `voxels` counts those that were tested. `is_within` says that each subject's change was tested,
    and not its mean. `resampling` names how the null distribution was drawn. `tfce` has the
    settings of the enhancement. `has_clusters` says that related subjects were resampled together.
    """

    effect: Array
    t: Array
    p: Array
    voxels: int
    subjects: int
    is_within: bool
    resampling: str
    tfce: Tfce
    has_clusters: bool = False


class ClusterRow(NamedTuple):
    """One cluster of significant voxels. The fields are the columns of its table.

    `pfwe` is its smallest corrected p. The peak is its voxel with the largest |t|. It lies at `x`,
    `y` and `z`, in the mm of the space, and in `region` of `atlas`. `overlaps` lists the regions
    that hold the most of the cluster.
    """

    cluster: int
    n_voxels: int
    volume_mm3: float
    pfwe: float
    peak_t: float
    peak_effect: float
    x: float
    y: float
    z: float
    atlas: str | None
    region: str | None
    overlaps: str | None


class VoxelwiseReport:
    """Gathers the tests as they are done, so that their maps need not be kept."""

    def __init__(self, permutations: int, fwhm_mm: float) -> None:
        self._permutations, self._fwhm_mm = permutations, fwhm_mm
        self._cluster_tables: list[Table] = []
        self._rows: list[list[Any]] = []
        self._figures: list[Figure] = []
        self._found = 0
        self._has_lesions = self._has_clusters = self._has_skeleton = False

    def add(
        self,
        title: str,
        result: MapResult,
        clusters: list[ClusterRow],
        coverage: Coverage,
        skeleton: Array | None,
    ) -> None:
        """`skeleton` (x, y, z) is the mask of the tested skeleton, if the test was on one."""
        self._has_skeleton |= skeleton is not None
        self._has_clusters |= result.has_clusters
        self._has_lesions |= bool(coverage.lesions)
        is_found = result.p <= VOXELWISE_ALPHA
        summary = "changes" if result.is_within else "means"
        counts = [result.voxels, int(is_found.sum()), float(result.p.min())]
        self._rows.append([title, result.subjects, summary, result.resampling, *counts])
        self._found += bool(is_found.any())
        caption, t = "Nothing", np.where(is_found, result.t, np.nan)
        if is_found.any():
            caption = (
                f"t (clipped at its median) where the corrected p is at most {VOXELWISE_ALPHA}"
            )
            # One extreme voxel would leave the others so pale that they look like the skeleton.
            top = np.median(np.abs(t[is_found]))
            t = np.clip(t, -top, top)
        is_folded = bool(self._figures) and not is_found.any()
        background, place = coverage.mean, "the group's mean image"
        if skeleton is not None:
            brightest = background[coverage.mask].max()
            background = np.where(skeleton, _SKELETON_BRIGHTNESS * brightest, background)
            place = "the skeleton (white) and the group's mean FA"
        figure = Slices(coverage.mask, coverage.grid, through=is_found).overlay(
            background, t, title, f"{caption}, on {place}.", folded=is_folded
        )
        self._figures.append(figure)
        if clusters:
            self._cluster_tables.append(_cluster_table(title, clusters))

    def section(self) -> Section:
        sentence = (
            f"Maps were tested voxel by voxel with {self._permutations:,} permutations or sign "
            "flips of the residuals [@winkler2014] and threshold-free cluster enhancement "
            "[@smith2009], with the family-wise error controlled within each map."
        )
        if self._has_skeleton:
            sentence += (
                f" On the skeleton, the enhancement used E = {SHEET.extent_exponent:g}, H = "
                f"{SHEET.height_exponent:g} and {SHEET.neighbours} neighbours."
            )
        if self._fwhm_mm:
            sentence += (
                f" Maps{', but not their projections on the skeleton,' * self._has_skeleton} were "
                f"first smoothed by a Gaussian of {self._fwhm_mm:g} mm FWHM, within each subject's "
                "valid voxels."
            )
        if self._has_clusters:
            sentence += " Related subjects were resampled together, as whole clusters."
        if self._has_lesions:
            sentence += (
                " Each scan's lesions were treated as missing values, so that the tests concern "
                "normal-appearing tissue."
            )
        text = ["Each test's p is corrected for its own voxels, and not for the other tests."]
        if self._cluster_tables:
            text.append(
                "A voxel's p draws on its neighbours, so a cluster can reach beyond the change."
            )
        return Section(
            "Voxelwise tests",
            text=text,
            tables=[Table.of("Tests", _COLUMNS, self._rows), *self._cluster_tables],
            figures=self._figures,
            summary={"Voxelwise": f"{self._found} of {len(self._rows)} tests have a finding"},
            methods=[sentence],
        )


def _cluster_table(title: str, clusters: list[ClusterRow]) -> Table:
    rows = []
    for row in clusters[:_MOST_CLUSTERS]:
        peak = ", ".join(shown(round(mm, 2) + 0.0) for mm in (row.x, row.y, row.z))
        numbers = [row.cluster, row.n_voxels, row.volume_mm3, row.pfwe, row.peak_t]
        rows.append([*numbers, peak, row.region, row.overlaps])
    part = f" (the largest {len(rows)} of {len(clusters):,})" if len(clusters) > len(rows) else ""
    return Table.of(f"Clusters of {title}{part}", _CLUSTER_COLUMNS, rows)
