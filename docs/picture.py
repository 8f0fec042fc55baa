"""The README's picture: maps of one real slice."""

import numpy as np

from benchmarks.scans import multishell
from benchmarks.tables import DOCS
from smsi_bidsapp.models import DTI, NODDI, SMI, SMSI
from smsi_bidsapp.reports.charts import as_picture, new_chart

MAPS = ((DTI, "fa"), (SMSI, "ufa"), (SMSI, "viso"), (SMI, "f"), (NODDI, "odi"))

if __name__ == "__main__":
    data, acquisition, mask = multishell("2shell")
    inside = mask[..., 0]
    box = np.ix_(inside.any(axis=1), inside.any(axis=0))
    canvas, axes = new_chart(len(MAPS), width=1.9, height=2.9)
    for axis, (estimator, name) in zip(axes, MAPS, strict=True):
        values = np.where(mask, estimator(acquisition).fit(data, mask)[name], np.nan)
        axis.imshow(values[..., 0][box].T, origin="lower", vmin=0, vmax=1)
        axis.set_title(f"{estimator.title} {name}")
        axis.set_axis_off()
    as_picture(canvas).quantize(128).save(DOCS / "images/maps.png", optimize=True)
