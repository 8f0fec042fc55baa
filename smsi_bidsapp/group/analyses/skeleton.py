"""--skeleton: each scan's maps on the white-matter skeleton of the study's template."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp._version import __version__
from smsi_bidsapp.analysis.regions import is_mostly_meaningless
from smsi_bidsapp.analysis.skeleton import NO_SOURCE, Skeleton, projected
from smsi_bidsapp.core.runtime.parallel import ordered_map
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.analyses.study_template import StudyTemplate
from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.family import family_of
from smsi_bidsapp.group.questions import MEASURES, SKELETON
from smsi_bidsapp.group.template.scans import TENSOR_MODELS
from smsi_bidsapp.io.derivatives.cohort import IDENTITY, Measure
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.space_regions import Region
from smsi_bidsapp.io.derivatives.study_space import TEMPLATE
from smsi_bidsapp.io.derivatives.template_maps import MapKey
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import image_stem
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.formats.text import read_json
from smsi_bidsapp.qc.group.skeleton import SkeletonRecord
from smsi_bidsapp.reports.group.skeleton import skeleton_section
from smsi_bidsapp.reports.slices import Slices

_COLUMNS = (
    *IDENTITY, "atlas", "model", "param", "index", "name",
    "n_voxels", "n_used", "mean", "unit", "coverage",
)  # fmt: skip


class _Projection(NamedTuple):
    """One scan's rows of the table, and the fraction of the skeleton where it has no value."""

    rows: list[dict[str, Any]]
    missing: float


class SkeletonProjection(Analysis):
    """It writes the skeleton, each scan's projected maps, and their means in each region.

    The projected maps are the main ones, and those that --measures names.
    After `run`, `skeleton` is known, and `maps` has the projected files by the index of the scan.
    """

    name = "skeleton"
    switch = SKELETON

    @cached_property
    def _template(self) -> StudyTemplate:
        return StudyTemplate.in_plan(self.plan)[0]

    @cached_property
    def skeleton(self) -> Skeleton:
        template = self._template
        return Skeleton.of(template.mean_fa, template.mask, template.grid.voxel_size)

    @cached_property
    def maps(self) -> dict[MapKey, dict[int, Path]]:
        if not self.skeleton.mask.any():
            return {}
        measures = [key.as_measure() for key in self._template.maps]
        is_chosen = family_of(measures, []) | family_of(measures, self.questions[MEASURES])
        return {
            key: {scan: _projected_path(path) for scan, path in paths.items()}
            for key, paths in compress(self._template.maps.items(), is_chosen)
        }

    def further_measures(self) -> Sequence[Measure]:
        return [key.as_measure() for key in self._template.expected_maps]

    def run(self, folder: Path) -> Outcome:
        template, skeleton, members = self._template, self.skeleton, self.study.cohort.members
        sidecar = {
            "Type": "ROI",
            "Description": "The ridge of the template's mean FA (Smith et al. 2006)",
            "Threshold": round(skeleton.threshold, 4),
            "SoftwareVersion": __version__,
        }
        stem = template.folder / f"{TEMPLATE}_desc-skeleton_mask"
        files = {"mask": write_image(stem, skeleton.mask, template.grid, sidecar)}
        whole = Region("skeleton", 1, "Whole skeleton", np.flatnonzero(skeleton.mask))
        regions = [whole, *regions_of(template, skeleton.mask)]
        scans = sorted({scan for paths in self.maps.values() for scan in paths})
        missing: dict[str, float] = {}

        def rows() -> Iterator[dict[str, Any]]:
            done = ordered_map(lambda i: self._project(i, regions), scans, self.questions.threads)
            for scan, projection in zip(scans, done, strict=True):
                missing[members[scan].source] = projection.missing
                yield from projection.rows

        files["means"] = write_table(folder / "skeleton.tsv", rows(), _COLUMNS)
        record = SkeletonRecord(len(whole.voxels), skeleton.threshold, missing)
        slices = Slices(template.mask, template.grid)
        section = skeleton_section(record, slices, template.mean_fa, skeleton.mask)
        return Outcome(files, [record], section)

    def _project(self, scan: int, regions: list[Region]) -> _Projection:
        """Write the projections of the scan with this index, one map at a time."""
        template, member = self._template, self.study.cohort.members[scan]
        fa = Image(self._fa_path(scan)).read_map()
        is_unknown = fa == 0
        if scan in template.lesion_masks:
            is_unknown |= Image(template.lesion_masks[scan]).read_map() > 0
        sources, rows = self.skeleton.sources(np.where(is_unknown, np.nan, fa)), []
        for key in (key for key, paths in self.maps.items() if scan in paths):
            path = template.maps[key][scan]
            image = self.skeleton.image_of(projected(Image(path).read_map(), sources))
            sidecar = read_json(path.with_name(f"{image_stem(path)}.json"))
            sidecar["Sources"] = [f"bids::{path.relative_to(self.study.output).as_posix()}"]
            sidecar["Projection"] = (
                "Read where the scan's FA is highest across the skeleton. NaN where that search "
                "meets a lesion or a voxel that was not scanned, and 0 off the skeleton."
            )
            target = self.maps[key][scan]
            write_image(target.with_name(image_stem(target)), image, template.grid, sidecar)
            about = {"model": key.model, "param": key.param, "unit": sidecar.get("Units")}
            rows += [member.identity | about | _summary(image, region) for region in regions]
        return _Projection(rows, float(np.mean(sources == NO_SOURCE)))

    def _fa_path(self, scan: int) -> Path:
        """The FA that the scan was registered by."""
        maps = self._template.maps
        found = {
            key.model: maps[key][scan] for key in maps if key.param == "fa" and scan in maps[key]
        }
        return next(found[model] for model in TENSOR_MODELS if model in found)


def regions_of(template: StudyTemplate, mask: Array) -> list[Region]:
    """The parts of the template's regions that lie in `mask` (x, y, z), if they are not empty."""
    return [
        Region(name, label, atlas.names[label], voxels)
        for name, atlas in template.atlases.items()
        for label, region in atlas.regions()
        if len(voxels := np.flatnonzero(region & mask))
    ]


def _projected_path(path: Path) -> Path:
    return path.with_name(f"{path.name.rpartition('_')[0]}_desc-skeleton_dwimap.nii.gz")


def _summary(image: Array, region: Region) -> dict[str, Any]:
    """The mean of a projected map (x, y, z) in a region. It is None if most values are missing."""
    values = image.ravel()[region.voxels]
    known = values[np.isfinite(values)]
    has_mean = not is_mostly_meaningless(len(values) - len(known), len(values))
    return {
        "atlas": region.atlas,
        "index": region.label,
        "name": region.name,
        "n_voxels": len(values),
        "n_used": len(known),
        "mean": known.mean(dtype=float) if has_mean else None,
        "coverage": len(known) / len(values),
    }
