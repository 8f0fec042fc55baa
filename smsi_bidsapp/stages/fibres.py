"""What bundles and connectomes share: the fibre orientations of a scan, and its tracker."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from smsi_bidsapp.analysis.tissue import CSF, WHITE_MATTER, white_threshold
from smsi_bidsapp.analysis.tracts.csd import csd_fodfs, csd_shell
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.analysis.tracts.tracking import (
    FodfTracker,
    PeakTracker,
    Tracker,
    anatomical_zones,
    fibrous_region,
    with_limits,
)
from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.maps import orientation_encoding, write_image
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.labels import read_labels
from smsi_bidsapp.io.formats.names import map_name
from smsi_bidsapp.models.msmt.normalisation import NORMALISATION_METHODS
from smsi_bidsapp.models.shared.requirements import distinct_b_count
from smsi_bidsapp.registration.brain_size import brain_scale
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.stages.regions import RegionFiles, Regions
from smsi_bidsapp.stages.request import Request
from smsi_bidsapp.steps.base import Cost, Size, Workspace

# The name under which the options of all tracking are set.
TRACKING = "tractography"
CSD = "csd"
# The estimators whose fibre orientations can be followed, in order of preference.
_TRACKABLE = ("msmt", "diamond", "rotinv", "smi")
# Enough streamlines to look at, and to start the search for bundles from.
_USUAL_COUNT = 20_000
# Enough that the counts of a hundred regions' edges repeat between two scans.
_CONNECTOME_COUNT = 1_000_000
# CPU time, for planning.
SECONDS_PER_STREAMLINE = 3e-5


def is_tracked(request: Request) -> bool:
    return bool(request.flags["tractography"] or request.flags["connectome"])


def tracking_settings(situation: StageSituation) -> dict[str, Any]:
    """The options of tracking, with the method and the count decided. May raise DataError."""
    acquisition, settings = situation.scan.acquisition, situation.request.options[TRACKING]
    if not situation.anatomy.has_regions:
        raise DataError(
            f"tractography needs data that a tensor can be fitted to, not {acquisition}."
        )
    if (method := settings["method"]) == "auto":
        method = next((name for name in _TRACKABLE if name in situation.estimators), CSD)
    if method == CSD:
        csd_shell(acquisition)
    elif method not in situation.estimators:
        raise DataError(f"tractography.method={method} needs {method} among the fitted estimators.")
    if (count := settings["count"]) == "auto":
        count = _CONNECTOME_COUNT if situation.request.flags["connectome"] else _USUAL_COUNT
    return settings | {"method": method, "count": count}


def tracking_needs(settings: dict[str, Any]) -> tuple[str, ...]:
    """The keys of the stages whose files `ScanTracking` reads."""
    return (Regions.name, CSD) if settings["method"] == CSD else (Regions.name,)


@dataclass(frozen=True)
class Deconvolution(Stage):
    """It gives fODFs to a scan whose estimators have none. Its file is the path of their image."""

    name = CSD
    reads_maps = False
    uses_threads = True

    min_fa: float | str

    @classmethod
    def further_estimators(
        cls, acquisition: Acquisition, estimators: Collection[str], request: Request
    ) -> tuple[str, ...]:
        """MSMT-CSD resolves crossings better than CSD of one shell does."""
        method = request.options[TRACKING]["method"]
        has_shells = distinct_b_count([s for s in acquisition.shells if s.is_linear]) > 1
        is_best = has_shells and not any(name in estimators for name in _TRACKABLE)
        is_wanted = method == "msmt" or (method == "auto" and is_best)
        return ("msmt",) if is_tracked(request) and is_wanted else ()

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        if not is_tracked(situation.request):
            return []
        settings = tracking_settings(situation)
        return [cls(settings["min_fa"])] if settings["method"] == CSD else []

    def cost(self, size: Size) -> Cost:
        return Cost(1 + 4e-5 * size.brain, size.masked_gb + 100 * size.map_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series = scan.series
        options = _with_limits({"min_fa": self.min_fa, "min_length": "auto"}, series)
        fa, region = np.nan_to_num(series.images.fa.read()), _fibrous(series, options["min_fa"])
        fod = csd_fodfs(
            series.acquisition, series.data(), fa, region,
            mask=series.mask(), threads=workspace.threads,
        )  # fmt: skip
        sidecar = {
            "Description": "Fibre ODF by constrained spherical deconvolution, in MRtrix3's basis "
            "and scale, without the coil's shading",
            "Units": "unitless",
            "Sources": series.derived_from,
            "Model": {"Name": "CSD", "BValue": csd_shell(series.acquisition).b},
            **orientation_encoding("harmonics", fod),
        }
        stem = workspace.delivered / map_name(series.source, CSD, "fod")
        section = Section("CSD", methods=[NORMALISATION_METHODS])
        return StageOutcome(section, files=write_image(stem, fod, series.grid, sidecar))


class ScanTracking:
    """A scan's tracker. `options` are the `settings` with numbers for their limits.

    `tissue` (x, y, z) has the tissue classes as the atlases corrected them. `keywords` are those
    of `Tracker.batches` that all tracking in the scan shares.
    """

    def __init__(self, scan: FittedScan, settings: dict[str, Any], seed: int, threads: int) -> None:
        self._scan, series = scan, scan.series
        self.options = _with_limits(settings, series)
        self.keywords = {"min_length": self.options["min_length"], "seed": seed, "threads": threads}
        self.tissue = read_labels(scan.files(Regions.name, RegionFiles).labels["tissue"])[0]
        self.tracker: Tracker
        if settings["method"] == "diamond":
            axes, ffa, fractions = map(scan.maps["diamond"].read, ("direction", "ffa", "fraction"))
            self.tracker = PeakTracker(
                axes, ffa, fractions, series.grid.affine, settings["min_ffa"]
            )
        else:
            region = _fibrous(series, self.options["min_fa"])
            self.tracker = FodfTracker(self.fod(), region, series.grid.affine)

    def fod(self) -> Array:
        """The fODFs (x, y, z, coefficients) that are followed."""
        if (method := self.options["method"]) == CSD:
            return Image(self._scan.files(CSD, Path)).read()
        return self._scan.maps[method].read("fod")

    @property
    def description(self) -> dict[str, Any]:
        """What the sidecars say of the tracking."""
        return self.options | {"step": self.tracker.step, "seed": self.keywords["seed"]}

    def whole_brain(self) -> Iterator[Streamlines]:
        """The whole tractogram in batches. It is the same each time."""
        zones = None
        if self.options["ends"] == "grey":
            was_white = self._scan.series.images.tissue.read() == WHITE_MATTER
            is_nucleus = was_white & (self.tissue != WHITE_MATTER)
            zones = anatomical_zones(self.tracker.region, self.tissue, is_nucleus)
        return self.tracker.batches(self.options["count"], zones=zones, **self.keywords)


def _with_limits(settings: dict[str, Any], series: Series) -> dict[str, Any]:
    white_fa = white_threshold(series.images.fa.read()[series.images.tissue.read() > 0])
    return with_limits(settings, brain_scale(series.mask(), series.grid.affine), white_fa)


def _fibrous(series: Series, min_fa: float) -> Array:
    fa = np.nan_to_num(series.images.fa.read())
    return fibrous_region(fa, series.images.tissue.read() == CSF, min_fa)
