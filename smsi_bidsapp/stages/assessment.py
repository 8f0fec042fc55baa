"""Stages that judge the estimators: in a simulation of the protocol, and against each other."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from smsi_bidsapp.analysis.sensitivity import assess
from smsi_bidsapp.analysis.tissue import WHITE_MATTER
from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError, SmsiError
from smsi_bidsapp.io.derivatives.series import as_table
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.learned.network_cache import networks_kept_in
from smsi_bidsapp.models.learned.stand_in import stand_in
from smsi_bidsapp.models.scale import DIFFUSIVITY_SCALE
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.slices import Slices
from smsi_bidsapp.reports.subject.comparison import comparison_section
from smsi_bidsapp.reports.subject.protocol import protocol_section
from smsi_bidsapp.stages.base import Stage, StageOutcome, StageSituation
from smsi_bidsapp.stages.fitted import FittedScan
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Size, Workspace

# With this many simulated voxels, an RMSE is known to about 2%.
_VOXELS = 2000
# A scan's SNR is rounded to one of these, so that most scans of a study share one simulation.
_SNR_STEPS = np.array([3, 5, 7, 10, 13, 16, 20, 25, 32, 40, 50, 70, 100, 200])


@dataclass(frozen=True)
class ProtocolAssessment(Stage):
    """What the scan's protocol can measure. `estimators` holds each one's options.

    It reads no map, but waits for the fits so as to reuse the networks that they train.
    """

    name = "protocol"
    introduces_maps = True

    estimators: dict[str, dict[str, Any]]

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        with_a_truth = {
            name: options
            for name, options in situation.estimators.items()
            if ESTIMATORS[name].standard_model or ESTIMATORS[name].mixture_model
        }
        return [cls(with_a_truth)] if with_a_truth else []

    def cost(self, size: Size) -> Cost:
        return Cost(3, PROGRAM_GB + 0.1)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series = scan.series
        if not series.snr or series.snr < 0:
            return StageOutcome(Section("Protocol"))
        snr = float(_SNR_STEPS[np.abs(np.log(_SNR_STEPS / series.snr)).argmin()])
        acquisition = stand_in(series.acquisition)
        estimators = {
            model: options | _found_scale(scan.maps[model].description)
            for model, options in self.estimators.items()
        }
        key = json.dumps([as_table(acquisition), snr, estimators])
        path = workspace.shared / f"protocol_{hashlib.sha256(key.encode()).hexdigest()}.json"
        with suppress(SmsiError, TypeError, KeyError):
            return StageOutcome(Section.load(path))
        with networks_kept_in(workspace.shared):
            return StageOutcome(Section.load(_simulated(estimators, acquisition, snr).save(path)))


def _found_scale(description: dict[str, Any]) -> dict[str, float]:
    """The option that gives the simulation the scale of diffusivities that a fit used, if any."""
    return {"scale": description[DIFFUSIVITY_SCALE]} if DIFFUSIVITY_SCALE in description else {}


def _simulated(
    estimators: dict[str, dict[str, Any]], acquisition: Acquisition, snr: float
) -> Section:
    assessments = []
    for model, options in estimators.items():
        # The stand-in's directions can fall just short where the scan's only just suffice.
        with suppress(DataError):
            estimator = ESTIMATORS[model](acquisition, **options)
            assessments.append(assess(estimator, snr, count=_VOXELS))
    return protocol_section(assessments, snr) if assessments else Section("Protocol")


@dataclass(frozen=True)
class EstimatorComparison(Stage):
    """The estimators of the Standard Model side by side."""

    name = "comparison"
    introduces_maps = True

    @classmethod
    def planned(cls, situation: StageSituation) -> list[Self]:
        count = sum(bool(ESTIMATORS[name].standard_model) for name in situation.estimators)
        return [cls()] if count > 1 else []

    def cost(self, size: Size) -> Cost:
        return Cost(1, PROGRAM_GB + 30 * size.map_gb)

    def apply(self, scan: FittedScan, workspace: Workspace) -> StageOutcome:
        series = scan.series
        mask, white = series.mask(), series.images.tissue.read() == WHITE_MATTER
        images = {
            estimator.title: {
                quantity: maps.read(name) for quantity, name in estimator.standard_model.items()
            }
            for model, maps in scan.maps.items()
            if (estimator := ESTIMATORS[model]).standard_model
        }
        slices = Slices(mask, series.grid)
        return StageOutcome(comparison_section(images, white if white.any() else mask, slices))
