"""The report section of one estimator, built from its declaration."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from smsi_bidsapp.analysis.bootstrap import Bootstrap
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models import NRMSE, Fit, Parameter
from smsi_bidsapp.models.shared.fit_error import NO_FIT_ERROR
from smsi_bidsapp.qc.fits import FitRecord
from smsi_bidsapp.reports.sections import Section, Table
from smsi_bidsapp.reports.slices import Slices
from smsi_bidsapp.reports.subject.branches import branch_figures
from smsi_bidsapp.reports.subject.fascicles import fascicle_figures

_OWN_FIGURES = {"rotinv": branch_figures, "diamond": fascicle_figures}


def add_bootstrap(section: Section, result: Bootstrap, fit: Fit, slices: Slices) -> None:
    sentence = (
        f"Uncertainty was estimated by a {result.method} bootstrap of {result.count} resamplings"
    )
    section.text.append(f"{sentence}. It measures the effect of noise, not of a wrong model.")
    section.methods.append(f"{sentence} [@reymbaut2021].")
    for parameter in fit.estimator.parameters:
        if parameter.headline and parameter.kind == "scalar" and parameter.name != NRMSE.name:
            spread = replace(
                parameter.among(fit).folded(),
                label=f"IQR of {parameter.label}",
                description="Interquartile range over the bootstrap",
                display=(0, float(np.ptp(parameter.display)) / 4),
            )
            image = spread.meaningful(result.iqr[parameter.name], fit.__getitem__)
            section.figures.append(slices.parameter(image, spread))
    for angles in result.deviation.values():
        first, caption = angles.reshape(*angles.shape[:3], -1)[..., 0], "Median over the bootstrap."
        section.figures.append(
            slices.scalar(first, "Angular deviation", caption, (0, 30), "°", folded=True)
        )


def fit_section(record: FitRecord, fit: Fit, mask: Array, slices: Slices) -> Section:
    estimator = fit.estimator
    shells = f"Fitted to the b0 volumes and {', '.join(map(str, estimator.shells))}."
    section = Section(
        estimator.title,
        text=[estimator.caveat, shells, *estimator.notes, *record.sentences],
        methods=[estimator.methods],
    )
    parameters = [p.among(fit) for p in estimator.parameters if p.kind == "scalar"]
    if NO_FIT_ERROR in fit.details:
        section.text.append(fit.details[NO_FIT_ERROR])
        parameters = [parameter for parameter in parameters if parameter.name != NRMSE.name]
    section.text += _absence_sentences(fit, parameters, mask)
    rows, inside = [], np.flatnonzero(mask.ravel(order="F"))
    for parameter in parameters:
        image = parameter.meaningful(fit[parameter.name], fit.__getitem__)
        section.figures.append(slices.parameter(image, parameter))
        # Sorting is vectorised, and several times faster than finding three ranks.
        values = np.sort(image.ravel(order="F")[inside])
        values = values[np.isfinite(values)]
        ranks = np.array([0.25, 0.5, 0.75]) * (len(values) - 1)
        quartiles = values[np.rint(ranks).astype(int)] if len(values) else [np.nan] * 3
        rows.append([parameter.label, parameter.name, parameter.unit, *quartiles, len(values)])
    columns = ["Parameter", "param", "Unit", "25%", "Median", "75%", "Voxels"]
    if estimator.name in _OWN_FIGURES:
        section.figures += _OWN_FIGURES[estimator.name](fit, mask, slices)
    section.tables.append(Table.of("Values in the brain mask", columns, rows, folded=True))
    return section


def _absence_sentences(fit: Fit, parameters: list[Parameter], mask: Array) -> Iterator[str]:
    """For each compartment, say how many voxels of the `mask` lack it."""
    for compartment in dict.fromkeys(p.compartment for p in parameters if p.compartment):
        if count := int(compartment.is_absent(fit[compartment.share_map][mask]).sum()):
            yield (
                f"In {count:,} voxels ({count / mask.sum():.1%} of the mask) "
                f"{compartment.absence}. The maps that describe it have no meaning there, so "
                "figures and tables leave those voxels out. The files keep their values."
            )
