"""AMICO's NODDI on the scan in a folder. Runs in AMICO's own environment."""

import json
import os
import sys
import time
from pathlib import Path

folder = Path(sys.argv[1])
os.environ["DIPY_HOME"] = str(Path(sys.prefix) / "dipy")

import amico  # noqa: E402

amico.lut.precompute_rotation_matrices(12, 500)
start = time.process_time()
amico.util.fsl2scheme(str(folder / "dwi.bval"), str(folder / "dwi.bvec"))
evaluation = amico.Evaluation(str(folder), ".", output_path=str(folder / "amico"))
evaluation.set_config("nthreads", 1)
evaluation.set_config("BLAS_nthreads", 1)
evaluation.set_config("doComputeNRMSE", "nrmse" in sys.argv)
evaluation.load_data("dwi.nii", "dwi.scheme", mask_filename="mask.nii", b0_thr=50)
evaluation.set_model("NODDI")
evaluation.generate_kernels(regenerate=True)
evaluation.load_kernels()
ready = time.process_time()
evaluation.fit()
fitted = time.process_time()
evaluation.save_results()
seconds = {"fit": fitted - ready, "total": time.process_time() - start}
(folder / "seconds.json").write_text(json.dumps(seconds))
