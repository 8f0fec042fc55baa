"""DESIGNER's SMI on the scan in a folder. Runs in DESIGNER's own environment."""

import json
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from lib.smi import SMI

folder, sigma = Path(sys.argv[1]), float(sys.argv[2])
data = nib.load(folder / "dwi.nii").get_fdata()
bvals, bvecs = np.loadtxt(folder / "dwi.bval") / 1000, np.loadtxt(folder / "dwi.bvec").T
start = time.process_time()
estimator = SMI(bval=bvals, bvec=bvecs, compartments=["IAS", "EAS"])
estimator.fit(data, mask=np.ones(data.shape[:3], dtype=bool), sigma=np.full(data.shape[:3], sigma))
(folder / "seconds.json").write_text(json.dumps({"total": time.process_time() - start}))
