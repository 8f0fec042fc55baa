"""Preprocessing beside MRtrix3."""

import numpy as np

from benchmarks.scans import read, write_scan
from benchmarks.speed.estimators import PROTOCOLS
from benchmarks.tables import table
from benchmarks.timing import mrtrix, scratch, timed
from smsi_bidsapp.preprocess import mppca
from smsi_bidsapp.simulate import brain_phantom, protocol


def denoising():
    rows = []
    for name, shape in (("A", (40, 48, 35)), ("B", (22, 26, 19))):
        acquisition = protocol(PROTOCOLS[name])
        noisy = brain_phantom(acquisition, shape, snr=20)
        clean, mask = brain_phantom(acquisition, shape, snr=np.inf).data, noisy.mask
        mppca(noisy.data[:9, :9, :9])
        seconds, ours = timed(mppca, noisy.data, mask)
        with scratch() as folder:
            write_scan(folder, noisy.data, acquisition, mask)
            theirs = mrtrix(
                "dwidenoise", folder / "dwi.nii", folder / "out.nii",
                "-mask", folder / "mask.nii", "-noise", folder / "sigma.nii",
            )  # fmt: skip
            denoised, sigma = read(folder / "out.nii"), read(folder / "sigma.nii")
        errors = [
            np.sqrt(np.mean((d - clean)[mask] ** 2)) / noisy.sigma for d in (ours.data, denoised)
        ]
        ratio = np.median(ours.sigma[mask]) / np.median(sigma[mask])
        rates = [f"{mask.sum() / time:,.0f}" for time in (seconds, theirs)]
        rows.append([name, *rates, f"{theirs / seconds:.1f}", ratio, *errors])
    columns = ["Protocol", "Ours", "`dwidenoise`", "Ratio", "Median σ over its"]
    return table([*columns, "Our error / σ", "Its error / σ"], rows, 3)
