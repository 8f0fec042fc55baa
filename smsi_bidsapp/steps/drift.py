"""Changes of the signal's level within a run."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from smsi_bidsapp.core.options import Option
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.preprocess.drift import comparable_stretches, find_change
from smsi_bidsapp.preprocess.levels import volume_levels
from smsi_bidsapp.qc.volumes import DriftRecord, GainStep
from smsi_bidsapp.reports.subject.drift import drift_section
from smsi_bidsapp.steps.base import NONE, Cost, Outcome, Size, Step, Workspace


@dataclass(frozen=True)
class Drift(Step):
    option = Option(
        "drift",
        "auto",
        "Correction of slow drift and of steps in gain. auto: where the b0 volumes show them",
        choices=("auto", NONE),
    )
    applies = "To raw and to preprocessed data. A steady scan is not changed."
    sentences: ClassVar = {
        "auto": "Changes of the signal's level over time were measured in the b0 images and "
        "divided out [@vos2017]."
    }

    def cost(self, size: Size) -> Cost:
        return Cost(0.1 + 3e-9 * size.values, size.whole_gb + size.scratch_gb(0.2))

    def apply(self, series: Series, workspace: Workspace) -> Outcome:
        acquisition = series.acquisition
        levels = volume_levels(series.data(), acquisition, series.mask())
        runs = [part for run in series.runs for part in comparable_stretches(acquisition, run)]
        changes = [find_change(levels, acquisition, run) for run in runs]
        curve = np.concatenate([change.curve for change in changes])
        steps = [
            run.start + step
            for run, change in zip(runs, changes, strict=True)
            for step in sorted(change.steps)
        ]
        record = DriftRecord(
            corrected=max(change.size for change in changes),
            unexplained=max(change.doubt for change in changes),
            steps=tuple(
                GainStep(series.volume_labels[v], float(np.expm1(curve[v] - curve[v - 1])))
                for v in steps
            ),
        )
        section = drift_section(record, levels.values, curve, acquisition)
        if not record.corrected:
            return Outcome(series, section, records=(record,))

        data = series.data(writable=True)
        # The mean level stays, and with it the meaning of a σ that the user gave.
        data *= np.exp(curve.mean() - curve).astype(np.float32)
        series = series.after(self.name, self.method).with_images(workspace.folder, dwi=data)
        return Outcome(series, section, self.method, (record,))
