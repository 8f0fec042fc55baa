"""The real scans, found through SMSI_TEST_DATA, and scans written for the peers."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np

from smsi_bidsapp.io.formats.gradients import image_axes, read_gradients, write_gradients


def data_folder():
    if "SMSI_TEST_DATA" not in os.environ:
        raise SystemExit("set SMSI_TEST_DATA to the folder of real scans")
    return Path(os.environ["SMSI_TEST_DATA"]).resolve()


def load_scan(stem):
    """Data, acquisition in world axes, and affine."""
    image, bshape = nib.load(f"{stem}.nii.gz"), Path(f"{stem}.bshape")
    table = read_gradients(
        Path(f"{stem}.bval"),
        Path(f"{stem}.bvec"),
        bshape if bshape.exists() else None,
        b0_threshold=100,
        to_world=image_axes(image.affine),
    )
    return image.get_fdata(dtype=np.float32), table.acquisition(100), image.affine


def multishell(subject):
    """Data, acquisition and mask of `2shell` or `8shell`."""
    root, name = data_folder() / "multishell", f"sub-{subject}/dwi/sub-{subject}"
    mask = nib.load(root / f"derivatives/masks/{name}_desc-brain_mask.nii.gz").get_fdata() > 0
    return *load_scan(root / f"{name}_dwi")[:2], mask


def write_scan(folder, data, acquisition, mask=None, affine=None):
    """dwi.nii, dwi.bval, dwi.bvec and mask.nii; returns the options that give MRtrix3 the table."""
    affine = np.diag([-2.0, 2, 2, 1]) if affine is None else affine
    mask = np.ones(data.shape[:3]) if mask is None else mask
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), folder / "dwi.nii")
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), affine), folder / "mask.nii")
    write_gradients(folder / "dwi", acquisition, affine)
    return ["-fslgrad", str(folder / "dwi.bvec"), str(folder / "dwi.bval")]


def read(path):
    return nib.load(path).get_fdata(dtype=np.float32)
