"""The README's picture: maps of one real slice."""

import numpy as np

from benchmarks.studies import real_scan
from benchmarks.tables import DOCS
from smsi_bidsapp.models import DTI, NODDI, SMI, SMSI
from smsi_bidsapp.reports.charts import as_picture, new_chart

MAPS = ((DTI, "fa"), (SMSI, "ufa"), (SMSI, "viso"), (SMSI, "vfw"), (SMI, "f"), (NODDI, "odi"))

if __name__ == "__main__":
    scan = real_scan("2shell")
    fits = {estimator: scan.fit(estimator) for estimator in dict(MAPS)}
    inside = scan.mask[..., 0]
    box = np.ix_(inside.any(axis=1), inside.any(axis=0))
    canvas, axes = new_chart(len(MAPS), columns=len(MAPS), width=1.7, height=2.7)
    for axis, (estimator, name) in zip(axes, MAPS, strict=True):
        values = np.full(scan.mask.shape, np.nan)
        values[scan.mask] = fits[estimator][name]
        axis.imshow(values[..., 0][box].T, origin="lower", vmin=0, vmax=1)
        axis.set_title(f"{estimator.title} {name}")
        axis.set_axis_off()
    as_picture(canvas).quantize(128).save(DOCS / "images/maps.png", optimize=True)
