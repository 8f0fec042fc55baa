"""The data of the viewer, taken from the files that were written so that it shows their values.

Voxels in which a map has no meaning are shown as having no estimate.
"""

import base64
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from isal import isal_zlib
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.scan_images import ScanImages
from smsi_bidsapp.models import ESTIMATORS, NRMSE
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.registration.sampling import bounding_box
from smsi_bidsapp.reports.map_names import display_name
from smsi_bidsapp.reports.slices import palette, unit_of

# A 2 mm brain keeps every voxel. A finer one is thinned, so that the main maps still fit.
_MOST_VOXELS, _MARGIN = 330_000, 4
_STEPS_IN_WINDOW, _LARGEST_CODE = 500, 2**30
# Characters that a map takes for each voxel.
_USUAL_SIZE = 1.7


class _Box:
    """The part of the grid that is shown, with its axes towards the right, front and top."""

    def __init__(self, images: ScanImages, most_voxels: float) -> None:
        grid = images.grid
        self._orientation = io_orientation(grid.affine)
        upright = apply_orientation(images.mask, self._orientation)
        sizes, self.strides = grid.voxel_size[np.argsort(self._orientation[:, 0])], np.ones(3, int)
        while upright.sum() > most_voxels * self.strides.prod():
            self.strides[np.argmin(sizes * self.strides)] += 1
        box = bounding_box(upright, _MARGIN)
        self._cut = tuple(
            slice(side.start, side.stop, int(step))
            for side, step in zip(box, self.strides, strict=True)
        )
        to_upright = np.diag([*self.strides, 1.0])
        to_upright[:3, 3] = [side.start for side in box]
        self.to_file = inv_ornt_aff(self._orientation, grid.shape) @ to_upright
        self.spacing = sizes * self.strides
        self.shape, self.inside = upright[self._cut].shape, self.flat(images.mask)

    def flat(self, image: Array) -> Array:
        return np.ravel(apply_orientation(image, self._orientation)[self._cut], order="F")


def viewer_data(images: ScanImages, budget: float) -> dict[str, Any]:
    """Maps are added, the main ones first, until their text would pass `budget` characters."""
    box = _Box(images, min(_MOST_VOXELS, budget / (12 * _USUAL_SIZE)))
    atlases, maps, left_out = list(_atlases(images, box)), list(_b0(images, box)), 0
    mask = _packed(box.inside, 1)
    used = len(mask) + sum(len(own["data"]) for own in (*atlases, *maps))
    for model, parameter in _by_importance(images):
        if used + _USUAL_SIZE * box.inside.sum() > budget:
            left_out += 1
            continue
        with suppress(SmsiError):
            values = box.flat(images.meaningful_map(model, parameter))[box.inside]
            if parameter.name == NRMSE.name and np.isnan(values).all():
                continue
            maps.append({
                "name": f"{model}.{parameter.name}",
                "label": display_name(model, parameter.name),
                "description": parameter.shown_description,
                "unit": unit_of(parameter),
                "palette": "viridis",
                **_rounded(values, parameter.display),
            })  # fmt: skip
            used += len(maps[-1]["data"])
    return {
        "kind": "viewer",
        "shape": box.shape,
        "spacing": box.spacing.tolist(),
        "strides": box.strides.tolist(),
        "toFile": box.to_file[:3].tolist(),
        "toWorld": (images.grid.affine @ box.to_file)[:3].tolist(),
        "mask": mask,
        "maps": sorted(maps, key=_place_in_list),
        "leftOut": left_out,
        "atlases": atlases,
        "palettes": {name: palette(name).tolist() for name in ("viridis", "gray")},
    }


def _by_importance(images: ScanImages) -> list[tuple[str, Parameter]]:
    """Each estimator's first main map, then its second, and so on; then the rest."""
    ranked = []
    for model in ESTIMATORS:
        parameters = images.scalar_parameters(model)
        main = [p for p in parameters if p.headline and p.name != NRMSE.name]
        ranked += [(main.index(p) if p in main else math.inf, model, p) for p in parameters]
    return [(model, parameter) for _, model, parameter in sorted(ranked, key=lambda own: own[0])]


def _place_in_list(about: dict[str, Any]) -> int:
    model = about["name"].partition(".")[0]
    return [*ESTIMATORS, "b0"].index(model)


def _b0(images: ScanImages, box: _Box) -> Iterator[dict[str, Any]]:
    """It is the one image that goes on beyond the mask, so the mask can be judged on it."""
    with suppress(SmsiError, ValueError):
        values = np.nan_to_num(box.flat(images.b0()), posinf=0, neginf=0)
        top = float(f"{np.percentile(values[box.inside], 98):.2g}") if box.inside.any() else 1
        yield {
            "name": "b0",
            "label": "b = 0",
            "description": "The first unweighted volume that was fitted",
            "unit": "",
            "palette": "gray",
            "isUnmasked": True,
            **_rounded(values, (0, top if top > 0 else 1), steps=50),
        }


def _atlases(images: ScanImages, box: _Box) -> Iterator[dict[str, Any]]:
    for name in sorted(images.atlases(), key=lambda name: name == "tissue"):
        with suppress(SmsiError):
            labels, names = images.labels(name)
            yield {"name": name, "names": names, "data": _packed(box.flat(labels)[box.inside])}


def _rounded(
    values: Array, window: tuple[float, float], steps: int = _STEPS_IN_WINDOW
) -> dict[str, Any]:
    """Whole multiples of a power of ten, with the sign in the lowest bit. Code 0 is NaN."""
    decimals = math.ceil(math.log10(steps / (window[1] - window[0])))
    multiples = np.rint(values.astype(float) * 10.0**decimals)
    is_known = np.isfinite(multiples)
    multiples = np.clip(np.where(is_known, multiples, 0), -_LARGEST_CODE, _LARGEST_CODE)
    codes = is_known * (1 + 2 * np.abs(multiples) - (multiples < 0))
    return {"window": window, "decimals": decimals, "data": _packed(codes)}


def _packed(codes: Array, width: int = 4) -> str:
    """All lowest bytes come first, then all second ones: the later ones shrink to nothing."""
    planes = codes.astype(f"<u{width}").view(np.uint8).reshape(-1, width).T
    return base64.b64encode(isal_zlib.compress(planes.tobytes(), 3)).decode()
