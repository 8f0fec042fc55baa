"""Strips of slices, drawn straight into pixels: a hundred maps take a fraction of a second."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation
from PIL import Image as Picture

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.models.declaration import UNITLESS, Parameter
from smsi_bidsapp.reports.sections import Figure

_SLAB = 12
_MARGIN = 2
_BACKGROUND, _NO_ESTIMATE = (0, 0, 0), (150, 150, 150)
_OUTLINE = (255, 70, 70)


def encode(picture: Picture.Image) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, "PNG", compress_level=3)
    return base64.b64encode(buffer.getvalue()).decode()


class Slices:
    """The same cuts through any image on a grid, with the subject's left on the left.

    They pass `through` a region, if that is given and not empty.
    """

    def __init__(
        self, mask: Array, grid: Grid, *, whole_field: bool = False, through: Array | None = None
    ) -> None:
        self._orientation = io_orientation(grid.affine)
        self._spacing = grid.voxel_size[np.argsort(self._orientation[:, 0])]
        self._mask = mask
        upright = apply_orientation(mask, self._orientation)
        inside = np.argwhere(upright) if upright.any() else np.argwhere(~upright)
        low, high = inside.min(axis=0), inside.max(axis=0) + 1
        self._box = [
            slice(None) if whole_field else slice(max(a - _MARGIN, 0), b + _MARGIN)
            for a, b in zip(low, high, strict=True)
        ]
        thinnest = 2 - int(np.argmin((high - low)[::-1]))
        if (depth := (high - low)[thinnest]) < _SLAB:
            indices = np.unique(np.linspace(0, depth - 1, min(depth, 4)).round().astype(int))
            self._cuts = [(thinnest, low[thinnest] + index) for index in indices]
        else:
            shares = [(2, 0.2), (2, 0.45), (2, 0.6), (2, 0.8), (1, 0.45), (0, 0.47)]
            if through is not None and through.any():
                inside = np.argwhere(self.upright(through))
            self._cuts = [
                (axis, int(np.quantile(inside[:, axis], q, method="lower"))) for axis, q in shares
            ]

    @property
    def main_cut(self) -> tuple[int, int]:
        """An axis of the upright image and an index: coronal in a whole head, for its crossings."""
        return self._cuts[-2 if len(self._cuts) > 4 else -1]

    def upright(self, volume: Array) -> Array:
        return np.asarray(apply_orientation(volume, self._orientation))

    def strip(self, volume: Array, zoom: int = 1) -> Array:
        """The cuts side by side in square pixels: (rows, columns, …)."""
        upright = apply_orientation(volume, self._orientation)
        panels = [self._panel(upright, axis, index, zoom) for axis, index in self._cuts]
        height = max(len(panel) for panel in panels)
        margins = [((height - len(p)) // 2, (height - len(p) + 1) // 2) for p in panels]
        return np.hstack([
            np.pad(panel, [margin, *[(0, 0)] * (panel.ndim - 1)])
            for panel, margin in zip(panels, margins, strict=True)
        ])  # fmt: skip

    def parameter(self, values: Array, parameter: Parameter) -> Figure:
        unit = unit_of(parameter)
        colours = "magma" if parameter.name == "nrmse" else "viridis"
        caption = parameter.description
        if parameter.compartment:
            caption = f"{caption}. {_absence_key(parameter)}"
        return self.scalar(
            values, parameter.label, caption, parameter.display, unit, colours,
            folded=not parameter.headline,
        )  # fmt: skip

    def side_by_side(self, images: list[Array], parameter: Parameter, title: str = "") -> Figure:
        """One cut through each image."""
        axis, index = self._cuts[min(1, len(self._cuts) // 3)]
        masked = (np.where(self._mask, image, -np.inf) for image in images)
        strip = np.hstack(
            [self._panel(apply_orientation(m, self._orientation), axis, index, 1) for m in masked]
        )
        png, scale = coloured(
            strip, ~np.isneginf(strip), parameter.display, unit_of(parameter), "viridis"
        )
        return Figure(title or parameter.label, png, _absence_key(parameter), scale)

    def scalar(
        self,
        values: Array,
        title: str,
        caption: str,
        limits: tuple[float, float],
        unit: str = "",
        colours: str = "viridis",
        *,
        folded: bool = False,
    ) -> Figure:
        png, scale = coloured(self.strip(values), self.strip(self._mask), limits, unit, colours)
        return Figure(title, png, caption, scale, folded=folded)

    def overlay(
        self, image: Array, values: Array, title: str, caption: str, *, folded: bool = False
    ) -> Figure:
        """Signed `values` in colour, wherever they are not NaN, on a grey image."""
        grey, shown = self.strip(image * self._mask, 2), self.strip(values, 2)
        colours = np.repeat(220 * _scaled(grey, 0, grey.max())[..., None], 3, axis=2)
        if not (is_shown := self.strip(np.isfinite(values), 2)).any():
            return _rgb_figure(colours, title, caption, folded=folded)
        top = float(np.abs(shown[is_shown]).max())
        signed = _colour_map("coolwarm")
        colours[is_shown] = signed(_scaled(shown[is_shown], -top, top), bytes=True)[:, :3]
        scale = coloured(shown, is_shown, (-top, top), "", "coolwarm")[1]
        return _rgb_figure(colours, title, caption, scale=scale, folded=folded)

    def directions(
        self, vectors: Array, weights: Array, title: str, caption: str, **options: Any
    ) -> Figure:
        colours = np.abs(self.strip(vectors)) * self.strip(weights)[..., None]
        key = "Red: left–right. Green: front–back. Blue: up–down."
        return _rgb_figure(_scaled(colours, 0, 0.8) * 255, title, f"{caption} {key}", **options)

    def outlines(
        self, image: Array, labels: Array, title: str, caption: str, **options: Any
    ) -> Figure:
        """The borders of a mask in red, or of each label in its own colour, on a grey image."""
        zoom = 3
        grey, regions = self.strip(image, zoom), self.strip(labels, zoom)
        top = np.nanpercentile(image[self._mask], 98) if self._mask.any() else 1
        colours = np.repeat(255 * _scaled(grey, 0, top)[..., None], 3, axis=2)
        border = np.zeros(regions.shape, dtype=bool)
        for shift, axis in ((1, 0), (-1, 0), (1, 1), (-1, 1)):
            border |= (regions != np.roll(regions, shift, axis)) & (regions > 0)
        distinct = _colour_map("tab10")
        is_mask = labels.dtype == bool
        colours[border] = _OUTLINE if is_mask else distinct(regions[border] % 10, bytes=True)[:, :3]
        return _rgb_figure(colours, title, caption, **options)

    def _panel(self, upright: Array, axis: int, index: int, zoom: int) -> Array:
        box: list[Any] = list(self._box)
        box[axis] = index
        panel, sizes = upright[tuple(box)], np.delete(self._spacing, axis)
        pixel = max(self._spacing.min(), self._spacing.max() / 8) / zoom
        for side, size in enumerate(sizes):
            count = max(round(panel.shape[side] * size / pixel), 1)
            panel = panel.take((np.arange(count) * panel.shape[side]) // count, axis=side)
        return panel.swapaxes(0, 1)[::-1]


def _absence_key(parameter: Parameter) -> str:
    return f"Grey where {parameter.compartment.absence}." if parameter.compartment else ""


def unit_of(parameter: Parameter) -> str:
    return "" if parameter.unit == UNITLESS else parameter.unit


def coloured(
    strip: Array, inside: Array, limits: tuple[float, float], unit: str, colours: str
) -> tuple[str, dict[str, Any]]:
    """The picture and its colour bar."""
    table = palette(colours)
    indices = 2 + np.round(253 * _scaled(strip, *limits)).astype(np.uint8)
    indices[np.isnan(strip)] = 1
    indices[~inside] = 0
    picture = Picture.fromarray(indices)
    picture.putpalette([*_BACKGROUND, *_NO_ESTIMATE, *table.ravel().tolist()])
    stops = ["#{:02x}{:02x}{:02x}".format(*colour) for colour in table[::23]]
    low, high = (float(f"{limit:.3g}") for limit in limits)
    return encode(picture), {"colours": stops, "low": low, "high": high, "unit": unit}


def palette(name: str) -> Array:
    """254 colours, as bytes (colours, 3)."""
    return np.asarray(_colour_map(name)(np.linspace(0, 1, 254), bytes=True)[:, :3])


def _scaled(values: Array, low: float, high: float) -> Array:
    return (np.nan_to_num(np.clip(values, low, high), nan=low) - low) / max(high - low, 1e-30)


def _rgb_figure(colours: Array, title: str, caption: str, **options: Any) -> Figure:
    return Figure(title, encode(Picture.fromarray(colours.astype(np.uint8))), caption, **options)


def _colour_map(name: str) -> Callable[..., Any]:
    from matplotlib import colormaps

    return colormaps[name]
