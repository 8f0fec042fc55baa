"""ANTs' affine and SyN with local cross-correlation, from scan.nii to template.nii."""

import json
import os
import sys
import time
from pathlib import Path

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"

import ants
import numpy as np
import pandas as pd

folder = Path(sys.argv[1])
scan, template = (ants.image_read(str(folder / f"{name}.nii")) for name in ("scan", "template"))
start = time.process_time()
result = ants.registration(
    template,
    scan,
    "SyN",
    syn_metric="CC",
    syn_sampling=2,
    reg_iterations=(40, 20, 10),
    outprefix=str(folder / "ants"),
)
(folder / "seconds.json").write_text(json.dumps(time.process_time() - start))
# ITK's world is LPS.
flip = np.array([-1, -1, 1])
points = pd.DataFrame(np.load(folder / "points.npy") * flip, columns=list("xyz"))
moved = ants.apply_transforms_to_points(3, points, result["fwdtransforms"])
np.save(folder / "moved.npy", moved.to_numpy() * flip)
