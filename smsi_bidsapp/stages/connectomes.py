"""The stage that counts and weighs the streamlines between the regions of atlases."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from smsi_bidsapp._version import __version__
from smsi_bidsapp.analysis.tissue import CSF, WHITE_MATTER
from smsi_bidsapp.analysis.tracts.connectome import Connectome, grey_regions
from smsi_bidsapp.analysis.tracts.fixels import Fixels, Visits, means_along
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.analysis.tracts.weights import VisitStore, Weights, streamline_weights
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.options import Flag, Option
from smsi_bidsapp.core.runtime.parallel import ordered_map
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.connectomes import write_matrix
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION
from smsi_bidsapp.io.formats.labels import read_labels
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.inputs.atlas_types import Atlas
from smsi_bidsapp.qc.connectomes import ConnectomeRecord
from smsi_bidsapp.registration.brain_size import brain_scale
from smsi_bidsapp.reports.subject.connectomes import connectomes_section
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.edge_values import MapTable, density_fixels, map_tables
from smsi_bidsapp.stages.fibres import (
    SECONDS_PER_STREAMLINE,
    ScanTracking,
    tracking_needs,
    tracking_settings,
)
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.stages.lesion_mask import lesion_needs, lesion_of
from smsi_bidsapp.stages.regions import RegionFiles, Regions
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Size, Workspace

# In mm for an adult. It allows for the error of registration, and is MRtrix3's default too.
_ADULT_RADIUS_MM = 4.0
# An atlas holds grey matter if this share of its voxels is. Cortex has over a half, and deep nuclei
# less, since their FA can be that of white matter.
_LEAST_GREY = 0.1
# These options of tracking do not concern the whole tractogram's streamlines.
_UNRELATED_OPTIONS = ("bundle_count", "maps", "trx_count")


class _Statistic(NamedTuple):
    """A matrix's label in its file name, and what its sidecar says of it."""

    label: str
    about: dict[str, str]


def _statistic(name: str, title: str, description: str, unit: str) -> _Statistic:
    about = {"Statistic": name, "LongName": title, "Description": description, "Units": unit}
    return _Statistic(name, about)


_COUNT = _statistic("count", "Streamlines", "The number of streamlines", "unitless")
_WEIGHT = _statistic(
    "weight", "Weight", "The fibres' cross-section: the sum of SIFT2-like weights", "mm²"
)
_LENGTH = _statistic("length", "Length", "The mean length of the streamlines", "mm")


@dataclass(frozen=True)
class Connectomes(Stage):
    """`regions` has the names of each atlas's nodes, by label. `tracking` are its settings."""

    name = "connectome"
    flags_title = "tractography"
    flags = (
        Flag(
            "connectome",
            "track, and write the matrices of connections between the grey-matter regions of "
            "these atlases, which are named as for --atlases",
            "ATLAS",
            takes="list",
        ),
    )
    options = (
        Option(
            "radius",
            "auto",
            "A streamline's end belongs to the region of the nearest voxel centre within this "
            "distance. auto: 4 for an adult, and less for a smaller brain",
            choices=("auto",),
            bounds=(0.01, 20),
            unit="mm",
        ),
    )
    uses_threads = True

    regions: dict[str, dict[int, str]]
    tracking: dict[str, Any]
    radius: float | str
    seed: int
    has_lesion: bool

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        request, anatomy = situation.request, situation.anatomy
        if not request.flags["connectome"]:
            return []
        tracking, atlases = tracking_settings(situation), {a.name: a for a in anatomy.atlases}
        regions = {name: _nodes_of(atlases[name]) for name in anatomy.connectome_atlases}
        radius = request.options[cls.name]["radius"]
        return [cls(regions, tracking, radius, request.seed, bool(anatomy.lesion))]

    @property
    def needs(self) -> tuple[str, ...]:
        return (*tracking_needs(self.tracking), *lesion_needs(self.has_lesion))

    @property
    def description(self) -> str:
        streamlines = "{count:,} streamlines on {method}".format(**self.tracking)
        return f"connectomes of {', '.join(self.regions)}: {streamlines}"

    def cost(self, size: Size) -> Cost:
        count, edges = self.tracking["count"], sum(len(r) ** 2 for r in self.regions.values())
        seconds = 3 + 2 * SECONDS_PER_STREAMLINE * count + 2e-5 * edges
        streamlines_gb = min(2e-7 * count, 0.4) + 3e-8 * count * len(self.regions)
        return Cost(seconds, PROGRAM_GB + 160 * size.map_gb + streamlines_gb + 3e-7 * edges)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series = scan.series
        tracking = ScanTracking(scan, self.tracking, self.seed, workspace.threads)
        tables = list(map_tables(scan, lesion_of(scan)))
        means = [_LENGTH, *_map_statistics(tables)]
        radius = self._radius_in(scan)
        connectomes = {
            atlas: Connectome(
                self._nodes(atlas, scan, tracking.tissue, workspace.delivered),
                len(names), series.grid.affine, radius, len(means),
            )
            for atlas, names in self.regions.items()
        }  # fmt: skip
        weights = _fill(connectomes, tables, scan, tracking, workspace)
        asked = {k: v for k, v in self.tracking.items() if k not in _UNRELATED_OPTIONS}
        records, shown = [], {}
        for atlas, connectome in connectomes.items():
            names, counts = list(self.regions[atlas].values()), connectome.totals()
            record = ConnectomeRecord.of(
                atlas,
                names,
                counts,
                connectome.assigned,
                len(weights.areas),
                self.tracking["count"],
            )
            about = {
                "FormatVersion": FORMAT_VERSION,
                "SoftwareVersion": __version__,
                "Sources": series.derived_from,
                "Streamlines": record.streamlines,
                "Assigned": record.assigned_share,
                "Tracking": asked | {"radius": self.radius},
                "Applied": tracking.description | {"radius": radius},
            }
            shown[atlas] = names, connectome.totals(weights.areas)
            matrices = [counts, shown[atlas][1], *map(connectome.means, range(len(means)))]
            for statistic, matrix in zip((_COUNT, _WEIGHT, *means), matrices, strict=True):
                name = f"{series.source}_atlas-{atlas}_stat-{statistic.label}_relmat"
                write_matrix(workspace.delivered / name, names, matrix, about | statistic.about)
            records.append(record)
        section = connectomes_section(records, shown, tracking.options, radius, weights.misfits)
        return StageOutcome(section, tuple(records))

    def _radius_in(self, scan: FittedScan) -> float:
        """In mm. By default it reaches at least from a voxel's corner to its centre."""
        if not isinstance(self.radius, str):
            return self.radius
        grid = scan.series.grid
        scaled = _ADULT_RADIUS_MM * brain_scale(scan.series.mask(), grid.affine)
        return round(max(scaled, float(np.linalg.norm(grid.voxel_size)) / 2), 3)

    def _nodes(self, atlas: str, scan: FittedScan, tissue: Array, folder: Path) -> Array:
        """Number an atlas's nodes (x, y, z) by their rows in the matrices, and write that image."""
        labels = read_labels(scan.files(Regions.name, RegionFiles).labels[atlas])[0]
        names, known = self.regions[atlas], np.array(list(self.regions[atlas]))
        places = np.minimum(np.searchsorted(known, labels), len(known) - 1)
        nodes = np.where(known[places] == labels, places + 1, 0).astype(np.int32)
        classes = tissue[nodes > 0]
        grey = np.count_nonzero(~np.isin(classes, (0, WHITE_MATTER, CSF))) / max(len(classes), 1)
        if grey < _LEAST_GREY:
            raise DataError(
                f"--connectome needs regions of grey matter, where fibres end, and only {grey:.0%} "
                f"of the voxels of {atlas} are grey matter in {scan.series.source}."
            )
        stem = folder / f"{scan.series.source}_atlas-{atlas}_desc-nodes_dseg"
        sidecar = {"Description": "The connectome's regions, numbered by their rows"}
        write_image(stem, nodes, scan.series.grid, sidecar)
        rows = (
            {"index": row, "name": name, "atlas_index": label}
            for row, (label, name) in enumerate(names.items(), start=1)
        )
        write_table(Path(f"{stem}.tsv"), rows)
        return nodes


def _nodes_of(atlas: Atlas) -> dict[int, str]:
    if atlas.certain:
        raise DataError(
            f"--connectome cannot use {atlas.name}: its regions overlap, so a streamline's end "
            "would belong to several. Use an atlas with one label in each voxel, such as CerebrA."
        )
    if len(nodes := grey_regions(atlas.names)) < 2:
        raise DataError(
            f"--connectome cannot use {atlas.name}: it needs two regions of grey matter or more, "
            f"where fibres end, and by their names {len(nodes)} of its {len(atlas.names)} regions "
            "are. Use a parcellation of the cortex, such as CerebrA."
        )
    return nodes


def _map_statistics(tables: list[MapTable]) -> Iterator[_Statistic]:
    for model, parameter in (key for table in tables for key in table.maps):
        about = {
            "Statistic": "mean",
            "Model": model,
            "Param": parameter.name,
            "LongName": parameter.label,
            "Description": f"The mean along the streamlines of: {parameter.shown_description}",
            "Units": parameter.unit,
        }
        yield _Statistic(model + parameter.name, about)


def _fill(
    connectomes: dict[str, Connectome],
    tables: list[MapTable],
    scan: FittedScan,
    tracking: ScanTracking,
    workspace: Workspace,
) -> Weights:
    """Track, and add each batch to the connectomes. Only the visits to fixels are kept."""
    fixels: Fixels = density_fixels(scan, tracking)
    step, store = tracking.tracker.step, VisitStore(workspace.folder)

    def measure(lines: Streamlines) -> tuple[Visits, Array, list[Array]]:
        means = [means_along(table.fixels.visits(lines), table.values) for table in tables]
        values = np.column_stack([step * (lines.counts - 1), *means]).astype(np.float32)
        return fixels.visits(lines), values, [c.edges_of(lines) for c in connectomes.values()]

    try:
        for visits, values, edges in ordered_map(
            measure, tracking.whole_brain(), workspace.threads
        ):
            store.add(visits)
            for connectome, of_lines in zip(connectomes.values(), edges, strict=True):
                connectome.add(of_lines, values)
        voxel_mm3 = abs(np.linalg.det(fixels.affine))
        return streamline_weights(store, voxel_mm3 * fixels.shares.ravel(), step)
    finally:
        store.clear()
