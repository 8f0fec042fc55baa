"""The pictures that stand for a scan: at the top of its report, and in the group's table."""

import base64
import io

import numpy as np
from PIL import Image as Picture

from smsi_bidsapp.io.derivatives.scan_images import ScanImages
from smsi_bidsapp.models import ESTIMATORS, NRMSE
from smsi_bidsapp.reports.map_names import display_name
from smsi_bidsapp.reports.sections import Figure
from smsi_bidsapp.reports.slices import Slices

COLOUR_FA = "Colour FA"
_MOST_MAPS = 12


def headline_figures(images: ScanImages) -> list[Figure]:
    """One slice of each estimator's first main map, and of their second if there is room."""
    main = {
        model: [p for p in images.scalar_parameters(model) if p.headline and p.name != NRMSE.name]
        for model in ESTIMATORS
    }
    seconds = [model for model in main if len(main[model]) > 1]
    seconds = seconds[: max(_MOST_MAPS - sum(map(bool, main.values())), 0)]
    slices = Slices(images.mask, images.grid)
    return [
        slices.side_by_side([images.meaningful_map(model, p)], p, display_name(model, p.name))
        for model, parameters in main.items()
        for p in parameters[: 1 + (model in seconds)]
    ]


def thumbnail(picture: str, width: int) -> str:
    """A small JPEG of a picture; both are in base64."""
    image = Picture.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    size = np.maximum(np.round(np.array(image.size) * width / image.width), 1).astype(int)
    buffer = io.BytesIO()
    image.resize(tuple(size), Picture.Resampling.BOX).save(buffer, "JPEG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()
