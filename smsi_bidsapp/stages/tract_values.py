"""The fitted maps, as values at the points of streamlines."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp.analysis.tracts.along import Sampler, ValidPart
from smsi_bidsapp.analysis.tracts.bundles import NODES, Bundle
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.atomic import write_json
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.formats.tractograms import write_trx
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.stages.fitted import FittedScan, ModelMaps

# The name of the whole tractogram, among the bundles'.
WHOLE = ""
_STATISTICS = {"": "", "median": "bootstrap median", "iqr": "bootstrap IQR"}
_ANGLE = Parameter(
    "angle", "angle", "Angle between the segment and the fascicle taken for it", "degrees", (0, 45)
)


class Sampled(NamedTuple):
    parameter: Parameter
    values: Array


def sample_maps(
    scan: FittedScan,
    samplers: Mapping[str, Sampler],
    mask: Array,
    lesion: Array,
    *,
    all_for_whole: bool,
) -> dict[str, dict[str, Sampled]]:
    """For each set of streamlines, its maps by key. Each map is read once.

    The whole tractogram gets only headline and fascicle maps, unless `all_for_whole`. A point in
    the mask `lesion` (x, y, z) gets NaN, and a point beside it takes nothing from the lesion.
    """
    maps: dict[str, dict[str, Sampled]] = {name: {} for name in samplers}
    healthy = mask & ~lesion
    for model, fitted in scan.maps.items():
        title, chosen = ESTIMATORS[model].title, {}
        if any(p.kind == "fascicles" for p in ESTIMATORS[model].declared_parameters):
            axes = fitted.read("direction")
            chosen = {name: sampler.most_aligned(axes) for name, sampler in samplers.items()}
            for name, (_, angles) in chosen.items():
                maps[name][f"{model}_angle"] = Sampled(_labelled(_ANGLE, title, ""), angles)
        for parameter, statistic in _written_maps(fitted):
            image = fitted.read(parameter.name, statistic)
            is_fascicle = parameter.kind == "fascicles"
            valid = None if is_fascicle or parameter.is_discrete else ValidPart(image, healthy)
            is_for_whole = all_for_whole or is_fascicle or (parameter.headline and not statistic)
            key = "_".join(filter(None, (model, parameter.name, statistic)))
            for name, sampler in samplers.items():
                if name == WHOLE and not is_for_whole:
                    continue
                if is_fascicle:
                    values = sampler.of_fascicle(image, chosen[name])
                else:
                    values = sampler.interpolated(valid) if valid else sampler.nearest(image)
                maps[name][key] = Sampled(_labelled(parameter, title, statistic), values)
    for name, sampler in samplers.items():
        is_lesioned = sampler.nearest(lesion) == 1
        for sampled in maps[name].values():
            sampled.values[is_lesioned] = np.nan
    return maps


def write_values(
    stem: Path, lines: Streamlines, maps: dict[str, Sampled], grid: Grid, about: dict[str, Any]
) -> None:
    """Write the streamlines with the maps at their points, and the sidecar."""
    values = {key: sampled.values for key, sampled in maps.items()}
    write_trx(Path(f"{stem}_streamlines.trx"), lines, values, grid)
    described = {"Count": len(lines), **about, "Values": _described(maps)}
    write_json(Path(f"{stem}_streamlines.json"), described)


def write_profile(
    stem: Path, bundle: Bundle, maps: dict[str, Sampled], about: dict[str, Any]
) -> None:
    values = dict(zip("xyz", bundle.streamlines.points.T, strict=True))
    values |= {key: sampled.values for key, sampled in maps.items()}
    medians = {key: bundle.profile(along)[0] for key, along in values.items()}
    rows = (
        {"node": node} | {key: profile[node] for key, profile in medians.items()}
        for node in range(NODES)
    )
    write_table(Path(f"{stem}_profile.tsv"), rows)
    described = {"Count": len(bundle.streamlines)} | _described(maps)
    write_json(Path(f"{stem}_profile.json"), about | described)


def _described(maps: dict[str, Sampled]) -> dict[str, Any]:
    return {
        key: {"LongName": about.label, "Description": about.shown_description, "Units": about.unit}
        for key, (about, _) in maps.items()
    }


def _written_maps(fitted: ModelMaps) -> Iterator[tuple[Parameter, str]]:
    for parameter in fitted.parameters.values():
        for statistic in _STATISTICS:
            is_there = fitted.path(parameter.name, statistic) is not None
            if is_there and parameter.kind in ("scalar", "fascicles"):
                yield parameter, statistic


def _labelled(parameter: Parameter, title: str, statistic: str) -> Parameter:
    label, description = (
        ", ".join(filter(None, (text, _STATISTICS[statistic])))
        for text in (f"{title} {parameter.label}", parameter.description)
    )
    spread = (0, (parameter.display[1] - parameter.display[0]) / 5)
    display = spread if statistic == "iqr" else parameter.display
    return replace(parameter, label=label, description=description, display=display)
