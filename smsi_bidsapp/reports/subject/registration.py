"""The report sections on registration to a template and to the subject's anatomical image."""

from typing import NamedTuple

from smsi_bidsapp.analysis.tissue import WHITE_MATTER
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.inputs.atlas_types import Template
from smsi_bidsapp.qc.anatomy import RegistrationRecord
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.slices import Slices


class PlacedAnatomy(NamedTuple):
    """An anatomical image on the scan's grid, and how far registration moved it (mm, degrees).

    `agreement` is the `detail_agreement` of the two images, if it could be measured.
    """

    name: str
    on_scan: Array
    distance: float
    angle: float
    agreement: float | None


def registration_section(
    record: RegistrationRecord, template: Template, *, is_reused: bool
) -> Section:
    summary = {f"Registration to {record.space}": f"correlation {record.correlation:.2f}"}
    section = Section("Registration", summary=summary)
    if is_reused:
        section.methods.append("The preprocessing pipeline's transforms to the template were used.")
        return section
    section.methods.append(
        f"The scan was registered to the {template.space} template, affinely and then by a "
        "diffeomorphic warp that maximised the local cross-correlation [@avants2008]."
    )
    if template.is_templateflows:
        section.methods.append("Templates came from TemplateFlow [@ciric2022].")
    return section


def describe_anatomy(section: Section, series: Series, placed: PlacedAnatomy) -> None:
    summary = f"registered, by {placed.distance:.1f} mm and {placed.angle:.1f}°"
    if placed.agreement is not None:
        summary += f"; its detail correlates with the scan's by {placed.agreement:.2f}"
    section.summary[f"Anatomy ({placed.name})"] = summary
    section.methods.append(
        "The anatomical image was registered rigidly to the diffusion scan, by mutual information."
    )
    picture = Slices(series.mask(), series.grid).outlines(
        placed.on_scan,
        series.images.tissue.read() == WHITE_MATTER,
        f"Registration of {placed.name}",
        "The outline of the scan's white matter should follow the folds of the anatomical image. "
        "A rigid fit does not undo distortion.",
    )
    section.figures.append(picture)
