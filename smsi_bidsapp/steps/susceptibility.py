"""The distortion that the head's own field causes."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.options import Option
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.inputs.field_sources import EchoPlanar, EchoPlanarPair, FieldSource
from smsi_bidsapp.io.inputs.phase_encoding import PhaseEncoding
from smsi_bidsapp.qc.distortion import (
    UNCORRECTED_EFFECT,
    AppliedField,
    MisscaledField,
    RejectedField,
)
from smsi_bidsapp.registration.warp import Warp
from smsi_bidsapp.reports.subject.distortion import distortion_section, unapplied_section
from smsi_bidsapp.steps.base import (
    NONE,
    Cost,
    NotApplicableError,
    Outcome,
    Scope,
    Situation,
    Size,
    Step,
    UnusableInputError,
    Workspace,
)
from smsi_bidsapp.steps.fields import Fields, WrongScaleError

_BY_PAIR = (
    "The susceptibility field was estimated from images with opposed phase encoding "
    "[@andersson2003]."
)

USE_ESTIMATED_READOUT = Option(
    "use_estimated_readout",
    False,
    "Where a sidecar states no readout time, accept EstimatedTotalReadoutTime or "
    "EstimatedEffectiveEchoSpacing, which dcm2niix writes for Philips scans",
)


@dataclass(frozen=True)
class Susceptibility(Step):
    """Leaves `shift`. `rule` linked the source, and `problems` kept others from serving."""

    option = Option(
        "susceptibility",
        "auto",
        "Correction of susceptibility distortion. auto: from a linked field map, or else from an "
        "opposed scan of the session",
        choices=("auto", NONE),
    )
    more_options = (USE_ESTIMATED_READOUT,)
    applies = "To raw data that has a field, if that helps."
    sentences: ClassVar = {
        "opposed": _BY_PAIR,
        "map": "The susceptibility field was taken from a measured field map [@jezzard1995].",
    }
    is_correction = is_geometric = True
    scope = Scope.PAIRED_PARTS

    source: FieldSource
    uris: tuple[str, ...]
    rule: str
    problems: tuple[str, ...]
    encoding: PhaseEncoding

    @classmethod
    def planned(cls, method: str, situation: Situation) -> Self:
        scan, fields = situation.scan, situation.fields
        if situation.asked[USE_ESTIMATED_READOUT.name]:
            fields = fields.with_estimated_readouts()
        links = [fields.of(run) for run in scan.runs]
        problems = tuple(dict.fromkeys(p.rstrip(".") for link in links for p in link.problems))
        for link, run in zip(links, scan.runs, strict=True):
            if link.source and min(scan.grid.shape) > 1:
                uris = tuple(map(situation.dataset.uri, link.source.paths))
                return cls(method, link.source, uris, link.rule, problems, fields.encoding_of(run))
        reason = "; ".join(problems) or "there is no field map, and no scan with opposed encoding"
        raise (UnusableInputError if problems else NotApplicableError)(
            f"Susceptibility distortion is not corrected: {reason}. {UNCORRECTED_EFFECT}"
        )

    @property
    def notes(self) -> list[str]:
        return [f"A source of the field was passed over: {problem}." for problem in self.problems]

    @property
    def inputs(self) -> str:
        return f"{', '.join(path.name for path in self.source.paths)} ({self.rule})"

    @property
    def partner(self) -> Path | None:
        return self.source.path if isinstance(self.source, EchoPlanar) else None

    def cost(self, size: Size) -> Cost:
        # Of its own volumes and its partner's, only the b0 images and one shell are read.
        return Cost(
            2 + 1e-5 * size.voxels + 4e-8 * size.values, size.whole_gb + 100 * size.voxels / 2**30
        )

    def apply(self, series: Series, workspace: Workspace) -> Outcome:
        echo_time = self.source.echo_time if isinstance(self.source, EchoPlanar) else None
        fields, done = Fields(series, self.encoding, echo_time), "opposed"
        try:
            if isinstance(self.source, EchoPlanar):
                shift, evidence = fields.from_opposed(self.source, workspace.partner)
            elif isinstance(self.source, EchoPlanarPair):
                shift, evidence = fields.from_pair(self.source)
            else:
                (shift, evidence), done = fields.from_map(self.source), "map"
        except WrongScaleError as error:
            misscaled = MisscaledField(
                self.inputs,
                error.fit.scale,
                error.fit.stated_information,
                error.fit.best_information,
                self.encoding.readout or 0,
                is_from_pair=isinstance(self.source, EchoPlanarPair),
            )
            return Outcome(series, unapplied_section(), records=(misscaled,))
        except DataError as reason:
            rejected = RejectedField(self.inputs, str(reason))
            return Outcome(series, unapplied_section(), records=(rejected,))
        series = series.after(
            self.name,
            done,
            phase_axis=self.encoding.axis,
            voxels_per_hz=self.encoding.voxels_per_hz,
            field_sources=list(self.uris),
        ).with_images(workspace.folder, shift=shift)
        brain = _corrected_mask(series)
        shift_mm = series.images.shift.read() * series.grid.voxel_size[series.phase_axis or 0]
        record = AppliedField(
            largest_shift_mm=float(np.abs(shift_mm[brain]).max()),
            is_checked=bool(evidence.disagreement or evidence.information),
        )
        section = distortion_section(record, series, fields.b0, brain, evidence, self.inputs)
        return Outcome(series, section, done, (record,))


def _corrected_mask(series: Series) -> Array:
    """Where the brain lies once the shift is applied. A supplied mask may be there already."""
    shift = series.images.shift.read()
    moved = Warp(shift.shape, shift, series.phase_axis or 0).values(series.mask(), np.eye(4)) > 0.5
    return series.mask() if series.supplied_mask or not moved.any() else moved
