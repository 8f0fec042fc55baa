"""Rigid registration of real T1w images to real scans, and the check that both show one person."""

from functools import cache

import nibabel as nib
import numpy as np

from benchmarks import anatomy
from benchmarks.scans import data_folder, load_scan
from benchmarks.tables import table
from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.io.formats.labels import read_volume
from smsi_bidsapp.models import DTI
from smsi_bidsapp.preprocess import brain_mask
from smsi_bidsapp.registration.anatomical import place
from smsi_bidsapp.registration.volume import Volume

# `supine` and `side` are two sessions of one person, and `axial` is another person.
SCANS = {
    "axial": "wholebrain/sub-axial/dwi/sub-axial_dir-AP_dwi",
    "supine": "rescan/sub-01/ses-HFS/dwi/sub-01_ses-HFS_dwi",
    "side": "rescan/sub-01/ses-HFDL/dwi/sub-01_ses-HFDL_dwi",
}
T1W_IMAGES = {
    "axial": "axial_anatomy/anat/sub-axial_T1w.nii.gz",
    "supine": "rescan/sub-01/ses-HFS/anat/sub-01_ses-HFS_T1w.nii.gz",
    "side": "rescan/sub-01/ses-HFDL/anat/sub-01_ses-HFDL_T1w.nii.gz",
}
# The rotation and the shift by which a header is moved, in a random direction.
MOVED_DEGREES, MOVED_MM = 15, 20


@cache
def raw_scan(name):
    """The first b0 image with its mask, FA and MD, without any correction."""
    data, acquisition, affine = load_scan(data_folder() / SCANS[name])
    mask = brain_mask(data, acquisition, nib.affines.voxel_sizes(affine))
    fit = DTI(acquisition).fit(data, mask)
    return Volume(data[..., 0], affine, mask), *np.nan_to_num([fit["fa"], fit["md"]])


def registered(scan, t1w, movement=None):
    """Register a T1w image, after its header was moved by the matrix `movement`."""
    image, grid = read_volume(data_folder() / T1W_IMAGES[t1w])
    return place(
        *raw_scan(scan), image, grid.affine if movement is None else movement @ grid.affine
    )


def distance(first, second, scan):
    """The mean distance, in mm, between where two matrices put the brain of a scan."""
    gaps = nib.affines.apply_affine(first - second, raw_scan(scan)[0].points)
    return np.linalg.norm(gaps, axis=1).mean()


def change_with_header(name, found, rng):
    """How far, in mm, the result `found` changes when the T1w image's header is moved."""
    turn, shift = unit(rng.normal(size=(2, 3)))
    movement = anatomy.movement(MOVED_DEGREES * turn, MOVED_MM * shift)
    again = registered(name, name, movement)
    return np.inf if again.doubt else distance(again.matrix, movement @ found.matrix, name)


def placement():
    found = {(scan, t1w): registered(scan, t1w) for scan in SCANS for t1w in T1W_IMAGES}
    rows, rng = [], np.random.default_rng(0)
    for name in SCANS:
        result = found[name, name]
        rows.append(
            [
                name,
                distance(result.matrix, np.eye(4), name),
                max(change_with_header(name, result, rng) for _ in range(3)),
                *(found[name, t1w].agreement for t1w in T1W_IMAGES),
            ]
        )
    # Either T1w image gives a way from one session's scan to the other's.
    ways = [
        np.linalg.inv(found["side", t1w].matrix) @ found["supine", t1w].matrix
        for t1w in ("supine", "side")
    ]
    columns = ["Scan", "From the headers' pose (mm)", "Change with a moved header (mm)"]
    columns += [f"Agreement with {t1w} T1w" for t1w in T1W_IMAGES]
    return (
        f"{table(columns, rows)}\n\nThe two T1w images of `rescan` give transforms between its two "
        f"scans that differ by {distance(*ways, 'supine'):.2f} mm."
    )


CASES = [placement]
