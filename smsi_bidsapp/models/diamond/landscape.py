"""A voxel's cost around its fit (Figs. 12–15)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.models.diamond.signal import AXIAL, RATIO, WEIGHT, Encoding, predict

_LABELS = ("λ∥ (µm²/ms)", "λ⊥ (µm²/ms)", "fraction")


@dataclass(frozen=True)
class Landscape:
    """Squared residuals over (λ∥, λ⊥, fraction) of one fascicle; NaN where λ⊥ > λ∥.

    `fitted` is the estimate and `lowest` the best point of the grid, both in those coordinates.
    """

    axial: Array
    radial: Array
    fraction: Array
    cost: Array
    fitted: tuple[float, ...]

    @property
    def lowest(self) -> tuple[float, ...]:
        index = np.unravel_index(np.nanargmin(self.cost), self.cost.shape)
        return tuple(float(grid[i]) for grid, i in zip(self._grids, index, strict=True))

    @property
    def _grids(self) -> tuple[Array, ...]:
        return self.axial, self.radial, self.fraction

    def plot(self) -> Any:
        """A Matplotlib figure of the low-cost region, and of cuts through both points."""
        from matplotlib.figure import Figure

        figure, level = Figure((13, 6), layout="constrained"), np.log10(self.cost + 1e-12)
        cells, colours = (
            figure.add_gridspec(2, 4),
            {"vmin": np.nanmin(level), "vmax": np.nanmax(level)},
        )
        cloud: Any = figure.add_subplot(cells[:, 0], projection="3d")
        low = np.nonzero(level < np.nanpercentile(level, 3))
        cloud.scatter(
            *(g[i] for g, i in zip(self._grids, low, strict=True)),
            c=level[low],
            alpha=0.3,
            **colours,
        )
        cloud.set(xlabel=_LABELS[0], ylabel=_LABELS[1], zlabel=_LABELS[2])
        points = [("fit", self.fitted, "deepskyblue"), ("lowest on the grid", self.lowest, "red")]
        for row, (name, point, colour) in enumerate(points):
            cloud.plot(*point, "o", color=colour)
            for column, (x, y, fixed) in enumerate([(0, 1, 2), (0, 2, 1), (1, 2, 0)], start=1):
                cut = level.take(np.abs(self._grids[fixed] - point[fixed]).argmin(), axis=fixed)
                axis = figure.add_subplot(cells[row, column], xlabel=_LABELS[x], ylabel=_LABELS[y])
                mesh = axis.pcolormesh(self._grids[x], self._grids[y], cut.T, **colours)
                axis.plot(point[x], point[y], "o", color=colour, label=name)
            axis.legend()
        figure.colorbar(mesh, ax=figure.axes[1:], label="log₁₀ cost")
        return figure


def evaluate_landscape(
    signal: Array, state: Array, index: int, encoding: Encoding, points: int
) -> Landscape:
    """The other compartments keep their proportions, and share what the fascicle leaves."""
    grids = [np.linspace(low, high, points) for low, high in ((0.1, 3), (0.01, 1.5), (0.01, 1))]
    axial, radial, fraction = (grid.ravel() for grid in np.meshgrid(*grids, indexing="ij"))
    total, others = state[:, WEIGHT].sum(), state[:, WEIGHT].copy()
    others[index], others[-1] = 0, max(others[-1], 1e-9)
    states = np.tile(state, (len(axial), 1, 1))
    states[:, :, WEIGHT] = total * np.outer(1 - fraction, others / others.sum())
    states[:, index, [WEIGHT, AXIAL, RATIO]] = np.column_stack(
        [total * fraction, axial, radial / axial]
    )
    cost = np.where(radial <= axial, np.sum((predict(states, encoding) - signal) ** 2, 1), np.nan)
    own = state[index]
    fitted = (own[AXIAL], own[AXIAL] * own[RATIO], own[WEIGHT] / total)
    return Landscape(
        grids[0], grids[1], grids[2], cost.reshape((points,) * 3), tuple(map(float, fitted))
    )
