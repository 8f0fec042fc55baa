"""The study's template in the group report, and each scan's fit to it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.io.derivatives.study_space import StoredTemplate
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.labels import read_labels
from smsi_bidsapp.models.declaration import DIFFUSIVITY
from smsi_bidsapp.qc.group.template import ScanFit, TemplateFits
from smsi_bidsapp.reports.sections import Figure, Section, Table
from smsi_bidsapp.reports.slices import Slices

# The scans that get a picture, and a row. template_fit.tsv has them all.
_MOST_PICTURES = 6
_MOST_ROWS = 200
# The outline surrounds the brightest fifth of the template's FA: the main tracts, at any age.
_OUTLINED_PERCENTILE = 80


def template_section(
    template: StoredTemplate,
    record: TemplateFits,
    fa_images: Mapping[str, Path],
    atlases: Mapping[str, Path],
    history: str,
) -> Section:
    """`record` has the worst fit first. `atlases` are label images by name.

    `fa_images` has each scan's FA in the template's space, or in its own if it failed. `history`
    is a sentence on whether this run built the template.
    """
    brain, grid, fits, outlying = template.read(), template.grid, record.fits, record.outlying
    slices = Slices(brain.mask, grid)
    top_fa, top_md = (float(np.percentile(v[brain.mask], 99.5)) for v in (brain.fa, brain.md))
    figures = [
        slices.scalar(brain.fa, "Mean FA", "The template.", (0, top_fa), colours="gray"),
        slices.scalar(brain.md, "Mean MD", "", (0, top_md), DIFFUSIVITY, "gray", folded=True),
    ]
    for name, path in atlases.items():
        caption = "The atlas's regions on the template's FA."
        figures.append(slices.outlines(brain.fa, read_labels(path)[0], name, caption, folded=True))
    tracts = brain.fa > np.percentile(brain.fa[brain.mask], _OUTLINED_PERCENTILE)
    for rank, fit in enumerate(fits[:_MOST_PICTURES]):
        with suppress(SmsiError, KeyError):
            image = Image(fa_images[fit.source])
            if fit.failure:
                figures.append(_unregistered(fit, image))
                continue
            caption = "Its FA in the template's space, with the template's main tracts in red."
            title = f"{fit.source}: correlation {fit.correlation:.2f}"
            is_folded = rank > 0 and fit.source not in outlying
            fa = np.nan_to_num(image.read_map())
            figures.append(slices.outlines(fa, tracts, title, caption, folded=is_folded))

    used = sum(not fit.failure for fit in fits)
    subjects = len(template.subjects)
    return Section(
        "Study template",
        text=[
            f"The template is the mean of {subjects} subjects, on {grid}. {history}",
            "A scan's fit is the correlation of its FA with the template's, outside lesions. It is "
            "a little higher for a scan that is part of the template, above all in a small study.",
        ],
        tables=[_fit_table(fits, outlying)],
        figures=figures,
        summary={"Study template": f"{used} of {len(fits)} scans are registered"},
        methods=[
            f"An unbiased template was built from the FA and MD of {subjects} subjects, by "
            "repeated diffeomorphic registration to their mean [@guimond2000]. The scans of a "
            "subject were first registered to their own mean. Each map was then interpolated once "
            "into the template's space."
        ],
    )


def _fit_table(fits: Sequence[ScanFit], outlying: Sequence[str]) -> Table:
    rows = [
        [
            fit.source,
            fit.correlation,
            "yes" if fit.is_averaged else "no",
            f"Failed: {fit.failure}" if fit.failure else "Poor" * (fit.source in outlying),
        ]
        for fit in fits[:_MOST_ROWS]
    ]
    shown = "Each scan's fit" if len(fits) <= _MOST_ROWS else f"The {_MOST_ROWS} worst fits"
    columns = ["Scan", "Correlation", "In the template", "Remark"]
    return Table.of(f"{shown}, the worst first", columns, rows)


def _unregistered(fit: ScanFit, image: Image) -> Figure:
    fa = np.nan_to_num(image.read_map())
    title, caption = f"{fit.source}: not registered", "Its FA in its own space."
    return Slices(fa > 0, image.grid).scalar(fa, title, caption, (0, 1), colours="gray")
