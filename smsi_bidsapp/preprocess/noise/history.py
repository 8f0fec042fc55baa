"""What was done to a scan's noise before this app received it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from smsi_bidsapp.core.acquisition import Acquisition
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.preprocess.noise.texture import filling_despite_dropouts, measure_texture

# Anatomy alone fills six components of the weighted volumes, those of a tensor. The weakest third
# of the components is taken as noise, and from this many volumes on it lies clear of those six.
FEWEST_WEIGHTED_VOLUMES = 10


class Filtering(IntEnum):
    """Earlier filtering of the noise. A higher value hides more of the original σ."""

    NONE = 0
    SMOOTHED = 1
    DENOISED = 2

    def __str__(self) -> str:
        return self.name.lower() if self else "as acquired"


@dataclass(frozen=True)
class NoiseHistory:
    """Voxels that are `spacing` apart in a slice have independent noise; 1 unless zero-filled.

    `is_sigma_known` is false if the σ from before the filtering could not be recovered, or if the
    scan has too few volumes to measure it.
    """

    filtering: Filtering = Filtering.NONE
    spacing: int = 1
    is_sigma_known: bool = True

    @classmethod
    def worst_of(cls, histories: Iterable[Self]) -> Self:
        """The history of a scan that is joined from parts with these histories."""
        parts = list(histories)
        return cls(
            max(part.filtering for part in parts),
            max(part.spacing for part in parts),
            all(part.is_sigma_known for part in parts),
        )


@dataclass(frozen=True)
class Provenance:
    """What a scan's name and sidecar say about its noise. `spacing` is as in `NoiseHistory`."""

    is_preprocessed: bool = False
    says_denoised: bool = False
    spacing: int = 1
    says_debiased: bool = False


def can_separate_noise(acquisition: Acquisition) -> bool:
    """Test whether there are enough weighted volumes for principal components of pure noise.

    With fewer, anatomy passes for noise: MP-PCA overestimates σ and removes signal, and the "noise"
    is as smooth as that of denoised data.
    """
    return int((~acquisition.is_b0).sum()) >= FEWEST_WEIGHTED_VOLUMES


def diagnose_noise(
    data: Array, acquisition: Acquisition, mask: Array, slice_axis: int, provenance: Provenance
) -> NoiseHistory:
    """Tell the history of `data` (x, y, z, volumes) from how its noise correlates in space.

    The provenance alone never makes data count as denoised. It only lowers the evidence needed.
    """
    if not can_separate_noise(acquisition):
        return NoiseHistory(spacing=provenance.spacing)
    texture = measure_texture(data, acquisition, mask)
    is_expected = provenance.is_preprocessed or provenance.says_denoised
    is_smoothed = is_expected and texture.is_smoothed(expected=True)
    if texture.is_denoised(expected=is_expected) or (is_smoothed and provenance.says_denoised):
        return NoiseHistory(Filtering.DENOISED)
    spacing = filling_despite_dropouts(
        texture.zero_filling(slice_axis), data, acquisition, mask, slice_axis
    )
    filtering = Filtering.SMOOTHED if is_smoothed else Filtering.NONE
    return NoiseHistory(filtering, max(provenance.spacing, spacing))
