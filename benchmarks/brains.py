"""Studies of deformed copies of one brain, written as the participant level would write them."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.cohorts import ball, smooth_noise, write_columns, write_tables
from benchmarks.scans import data_folder
from benchmarks.studies import run_participants
from smsi_bidsapp.io.derivatives.study_space import BrainFiles
from smsi_bidsapp.io.formats.names import folder_of
from smsi_bidsapp.registration.groupwise import Brain

REAL_HEADS = ("sub-axial", "sub-sagittal", "sub-01_ses-HFS", "sub-01_ses-HFDL")


def fit_real_heads(folder):
    """Three people, one of them in two sessions, through the default preprocessing."""
    for dataset in ("rescan", "wholebrain"):
        for subject in (data_folder() / dataset).glob("sub-*"):
            shutil.copytree(subject, folder / "bids" / subject.name)
    (folder / "bids/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    flags = "--models", "dti", "--join", "session", "--remove-work"
    run_participants(folder / "bids", folder / "out", *flags)


def read_brain(output, source):
    names = "model-dti_param-fa_dwimap", "model-dti_param-md_dwimap", "desc-brain_mask"
    paths = (output / folder_of(source) / f"{source}_{name}.nii.gz" for name in names)
    return BrainFiles(source, *paths, None).read()


def textured_brain(seed=0, width=1.3, shape=(24, 30, 20), voxel_mm=2.0):
    """An ellipsoid whose FA and MD are random patterns, smoothed by an SD of `width` voxels."""
    mask = np.pad(ball(shape), 5)
    first, second = smooth_noise(np.random.default_rng(seed), 2, mask.shape, width)
    fa, md = mask * (0.35 + 0.25 * np.tanh(first)), mask * (1 + 0.4 * np.tanh(second))
    affine = nib.affines.from_matvec(voxel_mm * np.eye(3), -voxel_mm * np.array(mask.shape) / 2)
    return Brain(fa, md, mask, np.zeros_like(mask), affine, voxel_mm)


def deformed(brain, rng, warp_voxels=1.0, noise=0.02, size=1.0, degrees=8.0):
    """A copy with another shape, size and pose. Also returns each voxel's place in `brain`.

    `warp_voxels` is the SD of the displacement along each axis, and `noise` that of the FA.
    """
    shape = brain.mask.shape
    origins = np.indices(shape) + warp_voxels * smooth_noise(rng, 3, shape, min(shape) / 7)
    fa, md, mask = (
        ndimage.map_coordinates(image.astype(np.float32), origins, order=1)
        for image in (brain.fa, brain.md, brain.mask)
    )
    mask, axis = mask > 0.5, rng.normal(size=3)
    turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True).as_matrix()
    pose = nib.affines.from_matvec(size * turn, rng.normal(0, 2 * size * brain.acquired_mm, 3))
    fa, md = (mask * np.abs(image + rng.normal(0, noise, shape)) for image in (fa, md))
    copy = replace(
        brain, fa=fa, md=md, mask=mask, affine=pose @ brain.affine,
        acquired_mm=size * brain.acquired_mm,
    )  # fmt: skip
    return copy, origins


def write_brain(output, source, brain, labels=None, **maps):
    """`labels` are those of the atlas A. `maps` are further ones, named as in noddi_icvf."""
    means = [[image[brain.mask].mean()] for image in (brain.fa, brain.md)]
    folder = write_tables(output, source, means, "tissue" if labels is None else "A")
    (folder / f"{source}_qc.tsv").write_text("snr_b0\n20\n")
    images = {"desc-brain_mask": brain.mask}
    for name, image in ({"dti_fa": brain.fa, "dti_md": brain.md} | maps).items():
        images["model-{}_param-{}_dwimap".format(*name.split("_"))] = image
    if brain.lesion.any():
        images["atlas-lesion_dseg"] = brain.lesion
    if labels is not None:
        images["atlas-A_dseg"] = labels
        indices = range(1, labels.max() + 1)
        names = [f"Region {index}" for index in indices]
        write_columns(folder / f"{source}_atlas-A_dseg.tsv", index=indices, name=names)
    for name, image in images.items():
        nifti = nib.Nifti1Image(image.astype(np.float32), brain.affine)
        nib.save(nifti, folder / f"{source}_{name}.nii.gz")
        (folder / f"{source}_{name}.json").write_text("{}")


def in_template(output, source, name="model-dti_param-fa_dwimap"):
    return output / folder_of(source) / f"{source}_space-study_{name}.nii.gz"
