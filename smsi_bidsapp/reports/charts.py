"""Matplotlib charts, drawn without a display.

Matplotlib is imported when a chart is drawn: the command line reads the steps' declarations before
it has found Matplotlib a writable folder.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image as Picture

from smsi_bidsapp.reports.sections import Figure
from smsi_bidsapp.reports.slices import encode

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Canvas

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")


def new_chart(
    panels: int = 1, *, columns: int = 0, width: float = 3.3, height: float = 2.7, **options: Any
) -> tuple["Canvas", list[Any]]:
    """A canvas and its axes; `width` and `height` are a panel's, in inches."""
    from matplotlib.figure import Figure as Canvas

    columns = min(columns or panels, panels)
    rows = -(-panels // columns)
    canvas = Canvas((width * columns, height * rows), dpi=110, layout="tight")
    axes = [canvas.add_subplot(rows, columns, index + 1, **options) for index in range(panels)]
    for axis in axes:
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=9)
    return canvas, axes


def as_picture(canvas: "Canvas") -> Picture.Image:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    renderer = FigureCanvasAgg(canvas)
    renderer.draw()
    return Picture.fromarray(np.asarray(renderer.buffer_rgba())[..., :3])


def as_figure(canvas: "Canvas", title: str, caption: str = "", *, folded: bool = False) -> Figure:
    return Figure(title, encode(as_picture(canvas)), caption, is_chart=True, folded=folded)


def literal(text: object) -> str:
    """Text that Matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")
