"""Finding bundles in one scan: by an atlas of tracts, by anatomical labels, or by model bundles."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.analysis.tracts.anatomy import DEFINITIONS, Head
from smsi_bidsapp.analysis.tracts.bundles import Bundle, model_course, recognise
from smsi_bidsapp.analysis.tracts.by_tracts import TRACT_BUNDLES, Corridor, TractSelection
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.analysis.tracts.tracking import Tracker
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.labels import each_layer, read_labels
from smsi_bidsapp.io.formats.tractograms import read_streamlines
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.io.inputs.atlas_types import Atlas
from smsi_bidsapp.io.inputs.hcp842 import HCP842
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import sample
from smsi_bidsapp.stages.registration import Transforms


def bundles_in(atlas: Atlas) -> int:
    """How many bundles an atlas can select."""
    if atlas.name == HCP842:
        return len(TRACT_BUNDLES)
    return 0 if atlas.certain else sum(rule.is_in(atlas.names) for rule in DEFINITIONS)


@dataclass(frozen=True)
class BundleSearch:
    """Each bundle is selected from the `whole` tractogram and `count` streamlines seeded for it.

    `settings` are the keywords of `Tracker.track`. Bundles named in `taken` are not sought in an
    atlas, because the user's model bundles have those names.
    """

    series: Series
    tracker: Tracker
    whole: Streamlines
    count: int
    settings: dict[str, Any]
    taken: Collection[str]

    def by_tracts(self, atlas: Atlas, transforms: Transforms) -> list[Bundle]:
        """With HCP842, whose volumes are the tracts' outlines in its template."""
        in_template = read_field(transforms.template_points)[0]
        selection = TractSelection(
            self.tracker, in_template, self.series.grid.affine, self.whole, self.settings
        )
        rules, found = [rule for rule in TRACT_BUNDLES if rule.name not in self.taken], {}
        for index, volume, grid in each_layer(atlas.labels):
            for rule in (rule for rule in rules if rule.tract == atlas.names.get(index)):
                corridor = Corridor(volume > 0.5, grid.affine)
                found[rule.name] = selection.find(rule, corridor, self.count)
        return [found[rule.name] for rule in rules if rule.name in found]

    def by_labels(self, atlas: Atlas, labels_on_scan: Path) -> Iterator[Bundle]:
        """With labels that have the names of the JHU atlas."""
        labels = read_labels(labels_on_scan)[0]
        head = Head(labels, atlas.names, self.series.mask(), self.series.grid.affine)
        for rule in DEFINITIONS:
            if rule.is_in(atlas.names) and rule.name not in self.taken:
                yield rule.select(head, self._candidates(rule.seeds(head)))

    def by_models(self, files: dict[str, Path], transforms: Transforms | None) -> Iterator[Bundle]:
        """By RecoBundles. Without `transforms`, the models lie in the scan's own space."""
        grid = self.series.grid
        if transforms:
            field, template = read_field(transforms.scan_points)
        for name, path in files.items():
            model, course = model_course(read_streamlines(path))
            if transforms:
                moved = [
                    sample(field[..., axis], template.affine, model.points, 1, "nearest")
                    for axis in range(3)
                ]
                model = Streamlines(np.column_stack(moved).astype(np.float32), model.counts)
            voxels = np.rint(apply_matrix(np.linalg.inv(grid.affine), model.points)).astype(int)
            seeds = np.zeros(grid.shape, dtype=bool)
            seeds[*voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)].T] = True
            found = recognise(self._candidates(seeds), model, self.settings["seed"])
            yield Bundle(name, name, found, course)

    def _candidates(self, seeds: Array) -> Streamlines:
        seeded = self.tracker.track(self.count, seeds=seeds, **self.settings)
        return Streamlines.of([*self.whole, *seeded])
