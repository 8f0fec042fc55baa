"""The fitted maps, as values at the points of streamlines."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from smsi_bidsapp.analysis.tracts.along import Sampler
from smsi_bidsapp.interfaces.fitted import FittedMaps
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.declaration import Parameter

_STATISTICS = {"": "", "median": "bootstrap median", "iqr": "bootstrap IQR"}
_ANGLE = Parameter(
    "angle", "angle", "Angle between the segment and the fascicle taken for it", "degrees", (0, 45)
)


@dataclass(frozen=True)
class Sampled:
    """`values` has an array, or None, for each sampler."""

    key: str
    parameter: Parameter
    values: list[Any]


def sample_maps(
    fitted: FittedMaps, samplers: list[Sampler], *, all_for_first: bool
) -> Iterator[Sampled]:
    """Each map is read once. The first sampler may get only headline and fascicle maps."""
    for model in fitted.folders:
        title, declared = ESTIMATORS[model].title, ESTIMATORS[model].declared_parameters
        chosen = []
        if any(parameter.kind == "fascicles" for parameter in declared):
            axes = fitted.read(model, "direction")
            chosen = [sampler.most_aligned(axes) for sampler in samplers]
            yield Sampled(f"{model}_angle", _labelled(_ANGLE, title, ""), [c[1] for c in chosen])
        for parameter, statistic in ((p, s) for p in declared for s in _STATISTICS):
            is_fascicle = parameter.kind == "fascicles"
            is_there = fitted.path(model, parameter.name, statistic).exists()
            if not is_there or not (is_fascicle or parameter.kind == "scalar"):
                continue
            is_wanted = all_for_first or is_fascicle or (parameter.headline and not statistic)
            image = fitted.read(model, parameter.name, statistic)
            values: list[Any] = []
            for index, sampler in enumerate(samplers):
                if index == 0 and not is_wanted:
                    values.append(None)
                elif is_fascicle:
                    values.append(sampler.of_fascicle(image, chosen[index]))
                else:
                    values.append(
                        (sampler.nearest if parameter.is_discrete else sampler.interpolated)(image)
                    )
            key = "_".join(filter(None, (model, parameter.name, statistic)))
            yield Sampled(key, _labelled(parameter, title, statistic), values)


def _labelled(parameter: Parameter, title: str, statistic: str) -> Parameter:
    label, description = (
        ", ".join(filter(None, (text, _STATISTICS[statistic])))
        for text in (f"{title} {parameter.label}", parameter.description)
    )
    spread = (0, (parameter.display[1] - parameter.display[0]) / 5)
    display = spread if statistic == "iqr" else parameter.display
    return replace(parameter, label=label, description=description, display=display)
