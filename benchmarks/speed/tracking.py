"""Probabilistic tracking beside MRtrix3's iFOD2, on one fODF image."""

import nibabel as nib
import numpy as np

from benchmarks.scans import data_folder, load_scan
from benchmarks.tables import table
from benchmarks.timing import mrtrix, scratch, timed
from smsi_bidsapp.analysis.tracts.csd import csd_fodfs
from smsi_bidsapp.analysis.tracts.tracking import FodfTracker
from smsi_bidsapp.models import DTI
from smsi_bidsapp.preprocess import brain_mask

COUNT = 5000


def tracking():
    data, acquisition, affine = load_scan(
        data_folder() / "wholebrain/sub-sagittal/dwi/sub-sagittal_dwi"
    )
    mask = brain_mask(data, acquisition, np.linalg.norm(affine[:3, :3], axis=0))
    fa = np.nan_to_num(DTI(acquisition, max_b=2000).fit(data, mask)["fa"])
    fod = csd_fodfs(acquisition, data, fa, region := fa > 0.15)
    ours, lines = timed(lambda: FodfTracker(fod, region, affine).track(COUNT))
    with scratch() as folder:
        nib.save(nib.Nifti1Image(fod, affine), source := folder / "fod.nii")
        nib.save(nib.Nifti1Image(region.astype(np.uint8), affine), seeds := folder / "region.nii")
        limits = ["-seed_image", seeds, "-mask", seeds, "-select", COUNT, "-minlength", 20]
        theirs = mrtrix("tckgen", source, folder / "lines.tck", *limits)
    row = [f"{len(lines) / ours:,.0f}", f"{COUNT / theirs:,.0f}", f"{theirs / ours:.1f}"]
    return table(["Ours", "`tckgen` iFOD2", "Ratio"], [row])
