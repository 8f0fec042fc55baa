"""Rigid registration of a subject's anatomical image to its diffusion scan.

Mutual information is maximised from coarse to fine, from several starting poses. All lengths are in
mm for an adult: a smaller brain is first enlarged by its `brain_scale`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smsi_bidsapp.core.runtime.parallel import single_blas_thread
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.registration.agreement import detail_agreement
from smsi_bidsapp.registration.brain_size import adult_spacing, brain_scale
from smsi_bidsapp.registration.linear import align
from smsi_bidsapp.registration.sampling import apply_matrix, values_at
from smsi_bidsapp.registration.volume import Volume

# Gaussian SD at each level. Wide smoothing captures a distant pose, and narrow makes it precise.
_SMOOTHING_MM = (7.0, 3.5, 1.5)
# The result is compared with poses this far away: enough to misalign the cortex and ventricles.
_PROBE_SHIFT_MM = 8.0
# More sample points make the joint histogram less noisy, and each evaluation slower.
_SAMPLE_COUNT = 20_000
# Gaussian SD of the coil's bias field: wider than the anatomy that must keep its contrast.
_BIAS_FIELD_MM = 20.0
# Starting rotations about the left-right axis, because a head most often differs by a nod.
_START_PITCHES = Rotation.from_euler("x", [[0], [-15], [15]], degrees=True)
# If those fail, these are tried: a head that is tilted towards a shoulder, or lies on its side.
_START_TURNS = Rotation.from_euler(
    "yz", [(-35, 0), (35, 0), (0, -90), (0, -50), (0, 50), (0, 90)], degrees=True
)
# Mutual information in nats. Unrelated images reach a small positive value by chance.
_MIN_INFORMATION = 0.1
# A true alignment is a sharp peak: its information is this many times that of the shifted poses.
_MIN_PEAK_RATIO = 1.3
# The fraction of the brain that the image must cover. A small overlap can match by chance.
_MIN_COVERAGE = 0.6


class Placement(NamedTuple):
    """The result of registering an anatomical image to a diffusion scan.

    `matrix` (4, 4) maps the scan's world coordinates to the image's, in mm. `information` is the
    mutual information in nats. `doubt` says why the result is unreliable, and is empty otherwise.
    `agreement` is the `detail_agreement` of the registered images, which is low for two people.
    """

    matrix: Array
    information: float
    doubt: str
    agreement: float | None = None


def place(scan: Volume, fa: Array, md: Array, image: Array, affine: Array) -> Placement:
    """Register an anatomical image of any contrast rigidly to a diffusion scan.

    `scan` is the b0 image with its brain mask. `fa` and `md` (x, y, z) lie on its grid; the unit of
    MD does not matter. `image` may show the whole head, and `affine` (4, 4) maps its voxels to mm.

    A T2w image resembles the b0 image, and a T1w image resembles a tissue map made from FA and MD.
    Both are tried, and the better match is kept.
    """
    # Imitate a T1w image: CSF (high MD) is dark, and white matter (high FA) is bright.
    fluid = np.clip(md / max(np.median(md[scan.mask]), 1e-9) - 1, 0, 1.5) / 1.5
    tissue = scan.mask * (1 - fluid) * (1 + 2 * np.minimum(fa, np.percentile(fa[scan.mask], 80)))
    tissue, b0 = np.nan_to_num(tissue), _without_bias_field(scan)
    for rotations in (_START_PITCHES, _START_TURNS):
        found = _register_rigidly(replace(scan, values=tissue), b0, image, affine, rotations)
        if not found.doubt:
            break
    to_scan = np.linalg.inv(found.matrix) @ affine
    return found._replace(agreement=detail_agreement(scan, (tissue, b0), image, to_scan))


def _without_bias_field(scan: Volume) -> Array:
    """Divide an image by its local mean within the brain, which removes the coil's bias field."""
    widths = _BIAS_FIELD_MM / adult_spacing(scan.mask, np.linalg.norm(scan.affine[:3, :3], axis=0))
    smoothed, weight = (
        ndimage.gaussian_filter(scan.mask * image, widths) for image in (scan.values, 1.0)
    )
    return np.asarray(scan.values * weight / np.maximum(smoothed, 1e-6 * smoothed.max()))


def _register_rigidly(
    scan: Volume, b0: Array, image: Array, affine: Array, rotations: Rotation
) -> Placement:
    """Register `image` to the tissue map in `scan` or to `b0`, and check the result."""
    voxel_sizes = [np.linalg.norm(source[:3, :3], axis=0) for source in (scan.affine, affine)]
    zoom = 1 / brain_scale(scan.mask, scan.affine)
    to_adult, rng = np.diag([zoom, zoom, zoom, 1]), np.random.default_rng(0)
    near_brain = np.argwhere(ndimage.binary_dilation(scan.mask, iterations=2))
    voxels = rng.choice(near_brain, _SAMPLE_COUNT) + rng.uniform(-0.5, 0.5, (_SAMPLE_COUNT, 3))
    points, to_voxels = (
        apply_matrix(to_adult @ scan.affine, voxels),
        np.linalg.inv(to_adult @ affine),
    )
    poses = _starting_poses(
        points.mean(axis=0), apply_matrix(to_adult @ affine, _head_centre(image)), rotations
    )

    # Contrast 0 is the synthetic T1w image, and contrast 1 is the b0 image.
    candidates = [(pose, contrast) for pose in poses for contrast in (0, 1)]

    def covered(pose: Array) -> float:
        """The fraction of the sample points that lie in the image's field of view."""
        image_voxels = apply_matrix(to_voxels @ pose, points)
        return float(
            np.mean(((image_voxels > -0.5) & (image_voxels + 0.5 < image.shape)).all(axis=1))
        )

    with single_blas_thread():
        for width in _SMOOTHING_MM:
            moving = _smoothed(image, width / (zoom * voxel_sizes[1]))
            fixed = [
                values_at(_smoothed(source, width / (zoom * voxel_sizes[0])), voxels)
                for source in (scan.values, b0)
            ]
            fits = [
                (*align(fixed[contrast], points, moving, to_voxels, pose, 6), contrast)
                for pose, contrast in candidates
            ]
            # A small overlap can have high mutual information by chance, so weight by the coverage.
            fits.sort(key=lambda fit: -fit[1] * covered(fit[0]))
            candidates = [(fits[0][0], 0), (fits[0][0], 1), (fits[1][0], fits[1][2])]
            # A smoothed slab has too little detail, and can drift from a pose that was right. So
            # the headers' pose starts anew at every level.
            candidates += [(np.eye(4), 0), (np.eye(4), 1)]
        pose, information, contrast = fits[0]
        shifted_information = [
            align(fixed[contrast], points, moving, to_voxels, _translation(step) @ pose, 0)[1]
            for step in _PROBE_SHIFT_MM * np.vstack([np.eye(3), -np.eye(3)])
        ]
    doubt = ""
    if covered(pose) < _MIN_COVERAGE:
        doubt = "it covers too little of the brain"
    elif information < max(_MIN_INFORMATION, _MIN_PEAK_RATIO * np.mean(shifted_information)):
        doubt = "no position makes the two images alike"
    return Placement(np.linalg.inv(to_adult) @ pose @ to_adult, information, doubt)


def _smoothed(image: Array, widths: Array) -> Array:
    """Smooth with Gaussian SDs `widths` (3,), in voxels, but by at least half a voxel."""
    return np.asarray(ndimage.gaussian_filter(image, np.maximum(widths, 0.5), output="f4"))


def _starting_poses(brain_centre: Array, head_centre: Array, rotations: Rotation) -> list[Array]:
    """List the starting poses (4, 4): that of the headers, and some that align the two centres.

    The centres (3,) are in mm. The centre of a whole head lies below that of its brain, so the
    brain is also placed 25 mm higher.
    """
    starts = [np.eye(4)]
    for turn in rotations.as_matrix():
        for rise_mm in (0, 25):
            rotation = np.eye(4)
            rotation[:3, :3] = turn
            starts.append(
                _translation(head_centre + np.array([0, 0, rise_mm]))
                @ rotation
                @ _translation(-brain_centre)
            )
    return starts


def _head_centre(image: Array) -> Array:
    """The centre of mass (3,), in voxels, of the part of an image that is above its mean."""
    coarse = image[::2, ::2, ::2]
    return 2 * np.array(ndimage.center_of_mass(1e-9 + (coarse > coarse.mean())))


def _translation(step: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, 3] = step
    return matrix
