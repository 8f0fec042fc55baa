"""Registrations to compare. Each returns its CPU seconds, and maps template points to the scan."""

import json
import logging
from functools import cache

import nibabel as nib
import numpy as np
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import CCMetric
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.scans import data_folder
from benchmarks.timing import peer_script, scratch, timed, timed_command
from smsi_bidsapp.registration.affine import register_linearly
from smsi_bidsapp.registration.nonlinear import register
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import Volume, sample, world_points


@cache
def jhu(name):
    image = nib.load(data_folder() / f"fsl/data/atlases/JHU/JHU-ICBM-{name}.nii.gz")
    values = image.get_fdata(dtype=np.float32)
    return Volume(values, image.affine, ndimage.binary_fill_holes(values > 0.02 * values.max()))


def known_warp(template, rng, scale=1.05, noise=0.03):
    """A noisy scan of `template` on a grid of about 2 mm, and the point that each voxel shows."""
    shape, affine = (90, 108, 88), nib.affines.from_matvec(np.diag([2.0, 2, 2]), [-85, -120, -70])
    affine = np.diag([1.05 / scale] * 3 + [1]) @ affine
    field = ndimage.gaussian_filter(rng.normal(size=(*shape, 3)), (7, 7, 7, 0))
    turn = Rotation.from_euler("xyz", [10, -5, 8], degrees=True).as_matrix()
    shown = scale * world_points(shape, affine) @ turn.T + [-4, 3, -5] + 2 * field / field.std()
    values = template.at(shown) / template.values.max() + rng.normal(0, noise, shape)
    mask = sample(template.mask, template.affine, shown, 0)
    return Volume(values.astype(np.float32), affine, mask), shown


def ours(scan, template, points):
    seconds, result = timed(register, scan, template)
    return seconds, result.to_scan(points)


def dipy_syn(scan, template, points, iterations=(40, 25, 8)):
    """DIPY's SyN, from our affine transform, whose time is not counted."""
    logging.getLogger("dipy").setLevel(logging.WARNING)
    to_scan = register_linearly(scan, template) @ template.affine
    moving = sample(scan.brain, scan.affine, world_points(template.mask.shape, to_scan), 1)
    syn = SymmetricDiffeomorphicRegistration(
        CCMetric(3, sigma_diff=2.0, radius=2), level_iters=list(iterations), inv_iter=8
    )
    seconds, warp = timed(syn.optimize, template.brain, moving)
    field, voxels = warp.get_forward_field(), apply_matrix(np.linalg.inv(template.affine), points)
    steps = [ndimage.map_coordinates(field[..., i], voxels.T, order=1) for i in range(3)]
    return seconds, apply_matrix(to_scan, voxels + np.transpose(steps))


def ants_syn(scan, template, points):
    with scratch() as folder:
        for name, image in (("scan", scan), ("template", template)):
            nib.save(nib.Nifti1Image(image.brain, image.affine), folder / f"{name}.nii")
        np.save(folder / "points.npy", points)
        timed_command(*peer_script("ants"), folder)
        return json.loads((folder / "seconds.json").read_text()), np.load(folder / "moved.npy")


def cropped(image, margin=5):
    """The image without the empty space that would only slow a peer."""
    (box,) = ndimage.find_objects(ndimage.maximum_filter(image.mask, 2 * margin + 1).view(np.uint8))
    shift = nib.affines.from_matvec(np.eye(3), [side.start for side in box])
    return Volume(image.values[box], image.affine @ shift, image.mask[box])
