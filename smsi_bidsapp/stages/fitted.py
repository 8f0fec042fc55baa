"""What a stage is given: the preprocessed scan, its maps, and the files of earlier stages."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.declaration import Compartment, Parameter

Files = TypeVar("Files")


@dataclass(frozen=True)
class ModelMaps:
    """The maps of one estimator. `description` is what their sidecars hold under Model.

    `images` are keyed by parameter, and `bootstrap` by parameter and statistic, such as "iqr".
    `flags` are masks of the voxels with a problem, by its kind, such as "at_bound". A kind is left
    out if no voxel has it, or if the estimator's warning for the whole scan already covers it.
    """

    model: str
    description: dict[str, Any]
    images: dict[str, Path]
    bootstrap: dict[tuple[str, str], Path] = field(default_factory=dict)
    flags: dict[str, Path] = field(default_factory=dict)

    def path(self, parameter: str, statistic: str = "") -> Path | None:
        return (
            self.bootstrap.get((parameter, statistic)) if statistic else self.images.get(parameter)
        )

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The declarations of the maps that were written, by name."""
        declared = ESTIMATORS[self.model].declared_parameters
        return {p.name: p.among(self.images) for p in declared if p.name in self.images}

    def read(self, parameter: str, statistic: str = "") -> Array:
        """(x, y, z), with a fourth axis if the map has several volumes.

        It is NaN where the map has no meaning, because its compartment is absent.
        """
        return self.parameters[parameter].meaningful(
            self._stored(parameter, statistic), self._stored
        )

    def lacks(self, compartment: Compartment) -> Array:
        """Flag the voxels (x, y, z) in which this fit found almost none of a compartment."""
        return compartment.is_absent(self._stored(compartment.share_map))

    def _stored(self, parameter: str, statistic: str = "") -> Array:
        path = self.bootstrap[parameter, statistic] if statistic else self.images[parameter]
        values = Image(path).read()
        return values[..., 0] if values.shape[3] == 1 else values


@dataclass(frozen=True)
class FittedScan:
    """`maps` are keyed by estimator. `earlier` has the files of each stage that is needed."""

    series: Series
    maps: Mapping[str, ModelMaps]
    earlier: Mapping[str, Any]

    def files(self, key: str, kind: type[Files]) -> Files:
        """The files of the earlier stage `key`, which must be one of `Stage.needs`."""
        files = self.earlier[key]
        assert isinstance(files, kind)
        return files

    def scalar_maps(self) -> Iterator[tuple[ModelMaps, Parameter]]:
        for maps in self.maps.values():
            for parameter in maps.parameters.values():
                if parameter.kind == "scalar":
                    yield maps, parameter
