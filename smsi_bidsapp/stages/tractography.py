"""The stage that tracks streamlines, finds bundles, and samples the maps along them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from smsi_bidsapp.analysis.tracts.along import Sampler
from smsi_bidsapp.analysis.tracts.bundles import Bundle
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.analysis.tracts.tracking import (
    TRACKING_OPTIONS,
)
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.io.derivatives.output_dataset import FORMAT_VERSION
from smsi_bidsapp.io.formats.tractograms import write_tck
from smsi_bidsapp.io.inputs.atlas_types import Atlas
from smsi_bidsapp.io.inputs.hcp842 import HCP842
from smsi_bidsapp.qc.anatomy import BundleCount, TractographyRecord
from smsi_bidsapp.reports.subject.tracts_section import tracts_section
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.bundle_search import BundleSearch, bundles_in
from smsi_bidsapp.stages.fibres import (
    SECONDS_PER_STREAMLINE,
    TRACKING,
    ScanTracking,
    is_tracked,
    tracking_needs,
    tracking_settings,
)
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.stages.lesion_mask import lesion_needs, lesion_of
from smsi_bidsapp.stages.regions import RegionFiles, Regions
from smsi_bidsapp.stages.registration import Transforms, registration_key
from smsi_bidsapp.stages.request import Request
from smsi_bidsapp.stages.tract_values import WHOLE, sample_maps, write_profile, write_values
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Size, Workspace

# Bundles are first sought among this many of the whole brain's streamlines. Seeding in a bundle's
# own region finds more for the same time.
_MOST_SEARCHED = 20_000
# A profile's median and quartiles need at least this many streamlines.
_FEWEST_STREAMLINES = 5


@dataclass(frozen=True)
class Tractography(Stage):
    """`settings` are the values of `options`, with the method resolved.

    `atlas` selects the bundles. `models` are the user's model bundles by name, which lie in the
    template `model_space`, or in the scan's own space if that is None.
    """

    name = flags_title = TRACKING
    options = TRACKING_OPTIONS
    flags = (
        Flag(
            "tractography",
            "track, select bundles, and give every map's profile along them",
            takes="nothing",
        ),
        Flag(
            "streamlines",
            "streamlines in the whole brain (default: 20000, or a million with --connectome)",
            "N",
            kind=int,
            sets="count",
        ),
        Flag(
            "model-bundles",
            ".trk, .tck or .trx files, or folders of them, for RecoBundles to find in each scan",
            "PATH",
            takes="list",
            kind=Path,
        ),
        Flag(
            "bundle-space",
            "where the model bundles lie: JHU, a TemplateFlow template, or dwi for the scan's own "
            "(default: the first template in use, else dwi)",
            "SPACE",
        ),
    )
    uses_threads = True

    settings: dict[str, Any]
    seed: int
    atlas: Atlas | None
    models: dict[str, Path]
    model_space: str | None
    has_lesion: bool = False

    @classmethod
    def check(cls, request: Request) -> None:
        flags = request.flags
        if flags["streamlines"] and not is_tracked(request):
            raise UsageError("--streamlines needs --tractography or --connectome.")
        if flags["model_bundles"] and not flags["tractography"]:
            raise UsageError("--model-bundles needs --tractography.")
        if flags["bundle_space"] and not flags["model_bundles"]:
            raise UsageError("--bundle-space needs --model-bundles.")

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        request, anatomy = situation.request, situation.anatomy
        if not request.flags["tractography"]:
            return []
        settings = tracking_settings(situation)
        atlas = max(filter(bundles_in, anatomy.atlases), key=bundles_in, default=None)
        models, space = anatomy.model_bundles, anatomy.model_space
        return [cls(settings, request.seed, atlas, models, space, bool(anatomy.lesion))]

    @property
    def needs(self) -> tuple[str, ...]:
        atlas_space = self.atlas.template.space if self.atlas and self.atlas.template else None
        spaces = dict.fromkeys(filter(None, (atlas_space, self.model_space)))
        registrations = map(registration_key, spaces)
        return (*tracking_needs(self.settings), *registrations, *lesion_needs(self.has_lesion))

    @property
    def limits(self) -> list[str]:
        if self.atlas or self.models:
            return []
        return [
            "Tractography gives no bundles or profiles: they need the HCP842 atlas (`smsi fetch "
            "HCP842`), the JHU atlas or labels with its names, or --model-bundles."
        ]

    @property
    def description(self) -> str:
        return "tractography: {count:,} streamlines on {method}".format(**self.settings)

    def cost(self, size: Size) -> Cost:
        bundles = len(self.models) + (bundles_in(self.atlas) if self.atlas else 0)
        whole, seeded = self.settings["count"], bundles * self.settings["bundle_count"]
        seconds = 3 + 0.4 * bundles + SECONDS_PER_STREAMLINE * (whole + seeded)
        kept = min(whole, self.settings["trx_count"])
        values_gb = 4e-7 * (kept * (30 + size.maps) + seeded * size.maps)
        return Cost(seconds, PROGRAM_GB + 160 * size.map_gb + values_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series = scan.series
        mask, grid = series.mask(), series.grid
        tracking = ScanTracking(scan, self.settings, self.seed, workspace.threads)
        options, stem = tracking.options, workspace.delivered / series.source
        kept, count = _write_whole(
            Path(f"{stem}_streamlines.tck"), tracking, max(options["trx_count"], _MOST_SEARCHED)
        )
        whole, searched = kept.head(options["trx_count"]), kept.head(_MOST_SEARCHED)
        search = BundleSearch(
            series,
            tracking.tracker,
            searched,
            options["bundle_count"],
            tracking.keywords,
            self.models,
        )
        sought = self._bundles(search, scan)
        bundles = [bundle for bundle in sought if len(bundle.streamlines) >= _FEWEST_STREAMLINES]

        sets = {WHOLE: whole} | {bundle.name: bundle.streamlines for bundle in bundles}
        samplers = {name: Sampler(lines, mask, grid.affine) for name, lines in sets.items()}
        lesion, all_for_whole = lesion_of(scan), options["maps"] == "all"
        values = sample_maps(scan, samplers, mask, lesion, all_for_whole=all_for_whole)
        about = {
            "FormatVersion": FORMAT_VERSION,
            "Sources": series.derived_from,
            "Tracking": tracking.description,
        }
        counts = {"Count": count, "CountInTrx": len(whole)}
        write_values(stem, whole, values.pop(WHOLE), grid, about | counts)
        for bundle in bundles:
            stem = workspace.delivered / f"{series.source}_bundle-{bundle.name}"
            details = about | {"Description": bundle.title, "Orientation": bundle.course}
            write_tck(Path(f"{stem}_streamlines.tck"), [bundle.streamlines])
            write_values(stem, bundle.streamlines, values[bundle.name], grid, details)
            write_profile(stem, bundle, values[bundle.name], details)

        found = (BundleCount(b.name, b.title, len(b.streamlines), b.name in values) for b in sought)
        record = TractographyRecord(count, options["count"], options["min_length"], tuple(found))
        section = tracts_section(
            series, searched, count, sought, values, options, bool(self.models)
        )
        if lesion.any():
            section.methods.append("Values in lesions were left out of the tract profiles.")
        return StageOutcome(section, (record,))

    def _bundles(self, search: BundleSearch, scan: FittedScan) -> list[Bundle]:
        def transforms(space: str) -> Transforms:
            return scan.files(registration_key(space), Transforms)

        atlas, bundles = self.atlas, []
        if atlas and atlas.name == HCP842 and atlas.template:
            bundles += search.by_tracts(atlas, transforms(atlas.template.space))
        elif atlas:
            labels = scan.files(Regions.name, RegionFiles).labels[atlas.name]
            bundles += search.by_labels(atlas, labels)
        to_scan = transforms(self.model_space) if self.model_space else None
        return [*bundles, *search.by_models(self.models, to_scan)]


def _write_whole(path: Path, tracking: ScanTracking, kept: int) -> tuple[Streamlines, int]:
    """Write the whole tractogram in batches. Return its first `kept` streamlines and its count."""
    parts: list[Streamlines] = []

    def batches() -> Iterator[Streamlines]:
        for lines in tracking.whole_brain():
            if (room := kept - sum(map(len, parts))) > 0:
                parts.append(lines.head(room))
            yield lines

    count = write_tck(path, batches())
    return Streamlines.joined(parts), count
