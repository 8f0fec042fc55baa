"""How often an estimator's fit went wrong, and when that needs a warning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models import Fit
from smsi_bidsapp.models.scale import DIFFUSIVITY_SCALE
from smsi_bidsapp.qc.findings import Finding, warning
from smsi_bidsapp.qc.records import Measures, Record


class _Problem(NamedTuple):
    """`tolerated` is the share of white matter in which a good scan may have the problem."""

    description: str
    tolerated: float
    advice: str = ""


_PROBLEMS = {
    "unusable": _Problem("had unusable data (not finite, or no b0 signal)", 0.2),
    "unphysical": _Problem("gave unphysical values", 0.15),
    # Refitting is the cure, and most voxels of a sparse protocol need it.
    "constrained": _Problem("broke a physical constraint, and were fitted again under it", 1.0),
    "at_bound": _Problem("ended at a bound", 0.5),
    "no_solution": _Problem("have no physical solution", 0.5),
    "off_scale": _Problem(
        "have densities that add up to far from 1",
        0.5,
        "The responses are of another intensity than this scan. Match the scans' intensities.",
    ),
    "atypical": _Problem(
        "are unlike anything in the prior",
        0.2,
        "Do not use its maps where `atypical` is above 1; models that fix diffusivities, such as "
        "NODDI, are likely to be wrong there too. Check the b-values.",
    ),
}
# How to bring the prior nearer to atypical tissue, without and with a scale of its diffusivities.
_UNSCALED_ADVICE = (
    "For fixed tissue, use --workflow exvivo. Otherwise set the prior's diffusivities"
)
_SCALED_ADVICE = "The prior was already scaled to this sample, so set its diffusivities yourself"
_PRIOR_OPTIONS = "smsi.axial_range and smsi.free_water, or smi.prior_mean and smi.prior_variance"
# With fewer voxels of white matter, a share of them says nothing, so the whole mask is judged.
_FEWEST_WHITE = 20


@dataclass(frozen=True)
class FitRecord(Record):
    """One estimator's fit to one scan.

    `in_mask` and `in_white` count the voxels with each kind of problem, out of `voxels` in the
    brain mask and `white_voxels` in white matter. `median_nrmse` is None for an estimator without
    that map, and NaN if the map has no values. `warnings` are those that the estimator itself gave.
    `scale` is that of the prior's diffusivities, and is None if the prior was not scaled.
    """

    model: str
    title: str
    voxels: int
    white_voxels: int
    in_mask: dict[str, int]
    in_white: dict[str, int]
    median_nrmse: float | None
    warnings: tuple[str, ...]
    scale: float | None = None

    @classmethod
    def of(cls, fit: Fit, white: Array) -> Self:
        """`white` is the mask of white matter, in the shape of the maps."""
        in_mask, in_white, median = fit.counts, fit.counts_within(white), None
        if "nrmse" in fit:
            errors = np.atleast_1d(fit["nrmse"])[fit.voxels.positions]
            errors = np.sort(errors[np.isfinite(errors)])
            median = float(errors[round((len(errors) - 1) / 2)]) if len(errors) else np.nan
        return cls(
            model=fit.estimator.name,
            title=fit.estimator.title,
            voxels=in_mask.pop("voxels"),
            white_voxels=in_white.pop("voxels"),
            in_mask=in_mask,
            in_white=in_white,
            median_nrmse=median,
            warnings=tuple(fit.warnings),
            scale=fit.details.get(DIFFUSIVITY_SCALE),
        )

    @property
    def sentences(self) -> list[str]:
        """One sentence for each kind of problem that occurred."""
        return [self._sentence(kind) for kind, count in self.in_mask.items() if count]

    def findings(self) -> Iterator[Finding]:
        yield from map(warning, self.warnings)
        for kind in self.in_mask:
            problem, in_white = _problem(kind), self._share_of_white(kind)
            if (self._share_of_mask(kind) if in_white is None else in_white) > problem.tolerated:
                yield warning(f"{self.title}: {self._sentence(kind)}", self._advice(kind))

    @classmethod
    def measures(cls, records: Sequence[Self]) -> Measures:
        columns: Measures = {}
        for fit in records:
            for kind, count in fit.in_mask.items():
                columns[f"{fit.model}_{kind}"] = count
                columns[f"{fit.model}_{kind}_wm"] = fit.in_white[kind]
            if fit.median_nrmse is not None:
                columns[f"{fit.model}_nrmse"] = fit.median_nrmse
            if fit.scale is not None:
                columns[f"{fit.model}_scale"] = fit.scale
        return columns

    def _advice(self, kind: str) -> str:
        if kind != "atypical":
            return _problem(kind).advice
        remedy = _UNSCALED_ADVICE if self.scale is None else _SCALED_ADVICE
        return f"{_problem(kind).advice} {remedy}: {_PRIOR_OPTIONS}."

    def _share_of_mask(self, kind: str) -> float:
        return self.in_mask[kind] / max(self.voxels, 1)

    def _share_of_white(self, kind: str) -> float | None:
        # Voxels without usable data have no tissue class.
        if self.white_voxels < _FEWEST_WHITE or kind == "unusable":
            return None
        return self.in_white[kind] / self.white_voxels

    def _sentence(self, kind: str) -> str:
        shares = f"{self._share_of_mask(kind):.1%} of the mask"
        if (in_white := self._share_of_white(kind)) is not None:
            shares += f", {in_white:.1%} of white matter"
        return f"{self.in_mask[kind]:,} voxels ({shares}) {_problem(kind).description}."


def _problem(kind: str) -> _Problem:
    """An estimator from another package may flag voxels under a name of its own."""
    return _PROBLEMS.get(kind) or _Problem(f"were flagged as {kind.replace('_', ' ')}", 0.5)
