"""Estimators' options that a scan's sidecar supplies."""

from collections.abc import Mapping, Sequence
from typing import Any

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.errors import DataError, UsageError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.base import Estimator
from smsi_bidsapp.models.declaration import Option

# Volumes whose times differ by less than this share count as alike.
_ALIKE = 0.05

# A run's sidecar, and the indices in its file of the volumes that are in the acquisition.
Sidecar = tuple[Mapping[str, Any], Array]


def with_sidecar_values(
    estimator: type[Estimator],
    options: Mapping[str, Any],
    acquisition: Acquisition,
    sidecars: Sequence[Sidecar],
) -> dict[str, Any]:
    """Add the options that the `sidecars` of the scan's runs supply. What the user set is kept.

    With several echo times, the values are those of the volumes that the estimator is given.
    DataError is raised if those volumes do not share one value.
    """
    open_options = [
        option
        for option in estimator.declared_options
        if option.sidecar_key and options.get(option.name, "auto") == "auto"
    ]

    def options_for(volumes: Sequence[int] | Array) -> dict[str, Any]:
        found = dict(options)
        for option in open_options:
            stated = _value_of_each_volume(option.sidecar_key, sidecars)
            try:
                found[option.name] = _shared_value(option, [stated[volume] for volume in volumes])
            except DataError as error:
                raise DataError(f"{estimator.title} {error}") from None
        return found

    if not open_options or len(acquisition.echoes) == 1:
        return options_for(range(len(acquisition)))
    # An estimator may need some values before it can choose its echo time. Any volume's will do.
    trial = estimator(acquisition, **options_for([int(acquisition.bvals.argmax())]))
    return options_for(trial.echo_choice.volumes)


def _value_of_each_volume(key: str, sidecars: Sequence[Sidecar]) -> list[Any]:
    """A list that is too short to have an entry for each volume stands for all of them."""
    stated = []
    for sidecar, volumes in sidecars:
        value = sidecar.get(key)
        if isinstance(value, list) and len(value) > volumes.max():
            stated += [value[volume] for volume in volumes]
        else:
            stated += [value] * len(volumes)
    return stated


def _shared_value(option: Option, stated: list[Any]) -> Any:
    key = option.sidecar_key
    listed = [
        value for entry in stated for value in (entry if isinstance(entry, list) else [entry])
    ]
    # A b0 may have 0.
    try:
        values = [option.parse(value) for value in listed if value not in (None, 0, "n/a", "auto")]
    except UsageError:
        first = next(filter(None, listed), stated[0])
        raise DataError(
            f"needs the sidecar's {key} in {option.unit}, and it says {first!s:.40}."
        ) from None
    if values and max(values) > (1 + _ALIKE) * min(values):
        raise DataError(
            f"needs one {key} for all volumes, and they have {min(values):g} to {max(values):g}."
        )
    return sorted(values)[len(values) // 2] if values else "auto"
