"""What the report says about tractography."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from smsi_bidsapp.analysis.tracts.bundles import Bundle
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.reports.sections import Section, Table
from smsi_bidsapp.reports.subject.tracts import Projections, profile_figure

_MOST_DRAWN_BUNDLES = 32
_PREFERRED = (
    "diamond_ffa", "diamond_ffa_median", "diamond_ffa_iqr", "rotinv_f", "smi_f", "dti_fa",
    "rotinv_p2", "smi_p2", "smsi_vic", "dti_md",
)  # fmt: skip
_CAVEAT = (
    "Streamlines are not axons, and their number measures nothing. Every tracker misses some "
    "pathways and invents others, so look at a bundle before you trust its profile."
)


def featured(keys: Iterable[str], count: int = 4) -> list[str]:
    """The maps that reports draw along tracts."""
    keys = list(keys)
    return ([key for key in _PREFERRED if key in keys] or keys)[:count]


def tracts_section(
    series: Series,
    whole: Streamlines,
    count: int,
    sought: Sequence[Bundle],
    values: Mapping[str, Mapping[str, tuple[Parameter, Array]]],
    options: Mapping[str, Any],
    has_models: bool,
) -> Section:
    """`whole` is a part of the `count` streamlines. `values` has each bundle's maps by key."""
    found, views = (
        [b for b in sought if b.name in values],
        Projections(series.mask(), series.grid.affine),
    )
    section = Section(
        "Tractography",
        text=[_CAVEAT],
        figures=[views.by_direction(whole, "Whole tractogram")],
        summary={"Tractography": f"{count:,} streamlines, {len(found)} bundles"},
        methods=[tracking_methods(options, count)],
    )
    if has_models:
        section.methods.append(
            "Model bundles were matched by RecoBundles [@garyfallidis2018], in DIPY "
            "[@garyfallidis2014]."
        )
    if sought:
        rows = [[b.title, b.name, len(b.streamlines), b.course] for b in sought]
        section.tables.append(
            Table.of("Bundles", ["Bundle", "Label", "Streamlines", "Nodes run"], rows)
        )
    if drawn := found[:_MOST_DRAWN_BUNDLES]:
        maps = {b.name: [values[b.name][key] for key in featured(values[b.name])] for b in drawn}
        for bundle in drawn:
            section.figures += views.by_values(bundle, maps[bundle.name])
        section.figures.append(profile_figure(drawn, maps))
    return section


def tracking_methods(options: Mapping[str, Any], count: int) -> str:
    """The methods sentences on the whole tractogram."""
    if (method := options["method"]) == "diamond":
        how = "along fFA-weighted DIAMOND peaks, as an ensemble over 45°, 60° and 75°"
    elif method == "csd":
        how = "probabilistically on fODFs from constrained spherical deconvolution [@tournier2007]"
    else:
        how = f"probabilistically on the fODFs of {ESTIMATORS[method].title}"
    sentence = f"In all, {count:,} streamlines were tracked with second-order steps, {how}."
    if options["ends"] == "grey":
        sentence += " Those that ended in CSF or inside white matter were rejected [@smith2012]."
    return sentence
