"""Making one series of a scan's resampled parts."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from smsi_bidsapp.core.acquisition import Acquisition, concatenated
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.series import Series, as_table
from smsi_bidsapp.io.inputs.timing import TIME_KEYS
from smsi_bidsapp.preprocess.merge import b0_scales, disagreement, with_contrast_of
from smsi_bidsapp.preprocess.noise.history import NoiseHistory
from smsi_bidsapp.preprocess.susceptibility.blending import blend, counterparts, own_share
from smsi_bidsapp.qc.acquisition import JoinedPart
from smsi_bidsapp.steps.resampling import Placed


def joined_series(parts: list[Placed], source: str) -> Series:
    """The series of the whole scan. Its images are still the first part's."""
    first, all_series = parts[0].series, [part.series for part in parts]
    tables = [series.acquisition for series in all_series]
    acquisition = concatenated(
        [
            table.with_bvecs(_turn(part).apply(table.bvecs.copy(), inverse=True))
            for part, table in zip(parts, tables, strict=True)
        ]
    )
    columns = [name for name in first.confounds if all(name in s.confounds for s in all_series)]
    return replace(
        first,
        source=source,
        table=as_table(acquisition),
        sources=[uri for series in all_series for uri in series.sources],
        run_lengths=[length for series in all_series for length in series.run_lengths],
        metadata=_joined_metadata(all_series),
        magnitude=any(series.magnitude for series in all_series),
        noise_history=NoiseHistory.worst_of(series.history for series in all_series),
        confounds={name: [v for s in all_series for v in s.confounds[name]] for name in columns},
        steps={k: v for series in all_series for k, v in series.steps.items()},
    )


def _joined_metadata(parts: list[Series]) -> dict[str, Any]:
    """The sidecar keys that all parts share, and a list over the volumes for times that differ."""
    first = parts[0].metadata
    metadata = {k: v for k, v in first.items() if all(p.metadata.get(k) == v for p in parts)}
    for key in TIME_KEYS:
        if key in metadata and not isinstance(metadata[key], list):
            continue
        metadata.pop(key, None)
        times: list[float | None] = []
        for part in parts:
            value = part.metadata.get(key)
            times += value if isinstance(value, list) else [value] * len(part.acquisition)
        if None not in times and len(times) == sum(len(part.acquisition) for part in parts):
            metadata[key] = times
    return metadata


class Joining:
    """Matches the parts' levels and blends opposed ones, in `data` itself.

    `is_opposed` says of each part whether its phase encoding differs from the first one's.
    """

    def __init__(
        self,
        parts: list[Placed],
        is_opposed: list[bool],
        data: Array,
        acquisition: Acquisition,
        threads: int,
    ) -> None:
        self._parts, self._is_opposed = parts, np.array(is_opposed)
        self._counts = np.array([len(part.series.acquisition) for part in parts])
        part_of_volume = np.repeat(np.arange(len(parts)), self._counts)
        # The echo time of each part's b0 image, as an index into the whole scan's `echoes`.
        starts = np.cumsum(self._counts) - self._counts
        first_b0 = starts + [part.series.acquisition.b0.volumes[0] for part in parts]
        self._echoes = acquisition.echo_of_volume[first_b0]
        self._scales = np.nan_to_num(b0_scales(data, acquisition, part_of_volume), nan=1)
        data *= self._scales.astype(np.float32)[part_of_volume]
        self._shares = None
        if any(is_opposed) and all(part.warp.shift is not None for part in parts):
            first, other = self._by_direction([part.stretch for part in parts])
            self._shares = own_share(first, other), own_share(other, first)
            is_first = ~self._is_opposed[part_of_volume]
            blend(data, counterparts(acquisition, is_first), is_first, self._shares, threads)

    @property
    def is_blended(self) -> bool:
        return self._shares is not None

    def noise(self, sigmas: list[Array]) -> Array:
        """One σ map from each part's resampled one: the root mean square over all volumes."""
        variances = [
            (scale * sigma) ** 2 for scale, sigma in zip(self._scales, sigmas, strict=True)
        ]
        if self._shares is not None:
            first, other = self._by_direction(variances)
            mixed = [
                other + self._shares[0] * (first - other),
                first + self._shares[1] * (other - first),
            ]
            variances = [mixed[side] for side in self._is_opposed.astype(int)]
        return np.sqrt(np.average(variances, axis=0, weights=self._counts)).astype(np.float32)

    def described(self, mask: Array) -> list[JoinedPart]:
        centre, reference = [*np.argwhere(mask).mean(axis=0), 1], self._parts[0]
        place = reference.grid.affine @ centre
        return [
            JoinedPart(
                int(count),
                float(scale),
                float(np.linalg.norm(part.in_world @ place - place)),
                float(np.degrees(_turn(part).magnitude())),
                disagreement(reference.b0, self._comparable_b0(index, mask), mask),
            )
            for index, (part, count, scale) in enumerate(
                zip(self._parts, self._counts, self._scales, strict=True)
            )
        ]

    def _comparable_b0(self, index: int, mask: Array) -> Array:
        """A part's b0 image, at the level and with the T2 contrast of the first part's."""
        image = self._scales[index] * self._parts[index].b0
        is_alike = self._echoes[index] == self._echoes[0]
        return image if is_alike else with_contrast_of(self._parts[0].b0, image, mask)

    def _by_direction(self, images: list[Array]) -> list[Array]:
        sides = ~self._is_opposed, self._is_opposed
        return [
            np.average(images, axis=0, weights=self._counts * side).astype("f4") for side in sides
        ]


def _turn(part: Placed) -> Rotation:
    return Rotation.from_matrix(part.in_world[:3, :3])
