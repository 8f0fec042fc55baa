"""Streamlines drawn straight into pixels, and their profiles."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image as Picture
from scipy import ndimage

from smsi_bidsapp.analysis.tracts.bundles import NODES, Bundle
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.declaration import Parameter
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.reports.charts import COLOURS, as_figure, literal, new_chart
from smsi_bidsapp.reports.sections import Figure
from smsi_bidsapp.reports.slices import coloured, encode, unit_of

_PIXELS_ACROSS, _MOST_DRAWN = 380, 2500
# The world axes that run across, up and towards the eye, and the sign of the last.
_VIEWS = ((0, 2, 1, -1), (1, 2, 0, -1), (0, 1, 2, 1))
# The height of one bundle's profile, and the distance between two as a multiple of the scale.
_ROW_INCHES, _ROW_PITCH = 0.75, 1.2
_KEY = "From behind, the side and above; the subject's left, or back, is on the left."


class Projections:
    """Three views of streamlines, the nearest in front, inside the brain's outline."""

    def __init__(self, mask: Array, affine: Array) -> None:
        brain, reach = apply_matrix(affine, np.argwhere(mask)), np.abs(affine[:3, :3]).sum(1).max()
        self._corner, extent = brain.min(axis=0) - 2 * reach, np.ptp(brain, axis=0) + 4 * reach
        self._pixel = extent.max() / _PIXELS_ACROSS
        self._shape = np.ceil(extent / self._pixel).astype(int)
        shadow = np.zeros(self._strip_shape, dtype=np.float32)
        for rows, columns, _ in self._places(brain):
            shadow[rows, columns] = 1
        width = reach / self._pixel
        filled = ndimage.gaussian_filter(ndimage.maximum_filter(shadow, int(width) + 2), width / 2)
        self._outline = (filled > 0.5) & ~ndimage.binary_erosion(filled > 0.5)

    def by_direction(self, lines: Streamlines, title: str) -> Figure:
        nearest, colours = self._nearest(lines), np.abs(lines.tangents()) * 255
        picture = np.where(self._outline, 110, 0).astype(np.uint8)[..., None].repeat(3, axis=2)
        picture[nearest >= 0] = colours[nearest[nearest >= 0]]
        caption = f"{_KEY} Red: left–right. Green: front–back. Blue: up–down."
        return Figure(title, encode(Picture.fromarray(picture)), caption)

    def by_values(
        self, bundle: Bundle, maps: Sequence[tuple[Parameter, Array]], open_count: int = 1
    ) -> list[Figure]:
        nearest, figures = self._nearest(bundle.streamlines), []
        for index, (parameter, values) in enumerate(maps):
            strip = np.where(nearest >= 0, values[nearest], np.nan)
            is_drawn = (nearest >= 0) | self._outline
            png, scale = coloured(strip, is_drawn, parameter.display, unit_of(parameter), "viridis")
            title = f"{bundle.title}: {parameter.label}"
            figures.append(Figure(title, png, _KEY, scale, folded=index >= open_count))
        return figures

    @property
    def _strip_shape(self) -> tuple[int, int]:
        return max(self._shape[1:]), sum(self._shape[view[0]] for view in _VIEWS)

    def _places(self, points: Array) -> list[tuple[Array, Array, Array]]:
        """Row, column and nearness in each view."""
        pixels = np.clip((points - self._corner) / self._pixel, 0, self._shape - 1).astype(int)
        lefts = np.cumsum([0, *(self._shape[view[0]] for view in _VIEWS)])
        return [
            (
                (self._strip_shape[0] + self._shape[up]) // 2 - 1 - pixels[:, up],
                left + pixels[:, across],
                sign * pixels[:, depth],
            )
            for left, (across, up, depth, sign) in zip(lefts, _VIEWS, strict=False)
        ]

    def _nearest(self, lines: Streamlines) -> Array:
        """For each pixel the index of the point that it shows, or −1."""
        is_drawn = np.repeat(
            np.arange(len(lines)) % (1 + len(lines) // _MOST_DRAWN) == 0, lines.counts
        )
        is_drawn[lines.last] = False
        starts, nearest = np.flatnonzero(is_drawn), np.full(self._strip_shape, -1)
        steps = lines.points[starts + 1] - lines.points[starts]
        parts = int(np.abs(steps).max(initial=0) / self._pixel) + 1
        points = lines.points[starts, None] + steps[:, None] * (np.arange(parts) / parts)[:, None]
        owners = starts.repeat(parts)
        for rows, columns, nearness in self._places(points.reshape(-1, 3)):
            order = np.argsort(nearness.astype(np.int16), kind="stable")
            nearest[rows[order], columns[order]] = owners[order]
        return nearest


def profile_figure(
    bundles: Sequence[Bundle], maps: Mapping[str, list[tuple[Parameter, Array]]]
) -> Figure:
    """`maps` holds the same kinds of values for each bundle, by its name."""
    kinds = [parameter for parameter, _ in maps[bundles[0].name]]
    canvas, axes = new_chart(len(kinds), height=0.6 + _ROW_INCHES * len(bundles), width=3.6)
    # One panel for each map is drawn many times faster than a panel for each bundle too.
    bases, nodes = -_ROW_PITCH * np.arange(len(bundles)), np.arange(NODES)
    for column, (axis, parameter) in enumerate(zip(axes, kinds, strict=True)):
        profiles = np.array(
            [b.profile(maps[b.name][column][1], (0.25, 0.5, 0.75)) for b in bundles]
        )
        known = profiles[np.isfinite(profiles)]
        low, high = (known.min(), known.max()) if len(known) else parameter.display
        heights = (profiles - low) / (high - low or 1) + bases[:, None, None]
        for lower, median, upper in heights:
            axis.fill_between(nodes, lower, upper, alpha=0.25, color=COLOURS[0], linewidth=0)
            axis.plot(median, color=COLOURS[0])
        axis.hlines([*bases, *(bases + 1)], 0, NODES - 1, color="#cccccc", linewidth=0.5, zorder=0)
        labels = [literal(f"{b.name}\n{b.course}") for b in bundles] if column == 0 else []
        axis.set_yticks(bases[: len(labels)] + 0.5, labels, fontsize=8)
        scale = f"{low:.2g} to {high:.2g} {unit_of(parameter)}"
        axis.set_title(literal(f"{parameter.label}\n{scale}"), size=9)
        axis.set(xlabel="Node", ylim=(bases[-1] - 0.1, 1.1))
    caption = (
        "The median and the quartiles over each bundle's streamlines. All bundles share a map's "
        "scale, which runs from the lower grey line of a row to the upper one."
    )
    return as_figure(canvas, "Profiles", caption)
