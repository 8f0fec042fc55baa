"""Motion correction on a phantom with known movement and eddy currents."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.tables import table
from smsi_bidsapp import Acquisition
from smsi_bidsapp.preprocess import brain_mask, correct_motion, mppca
from smsi_bidsapp.simulate import add_noise, brain_phantom, protocol

SHELLS = {0: 4, 1000: 20, 3000: 30}


def moving_phantom(shape, size, snr=25, seed=0, shells=SHELLS):
    """Each volume moves by up to 3 × `size` mm and degrees, and is sheared by its gradient.

    Returns the still phantom, the noisy moved data, its table, and the true world transforms.
    """
    rng, table = np.random.default_rng(seed), protocol(shells)
    turns = Rotation.from_rotvec(np.radians(rng.uniform(-3, 3, (len(table), 3))) * size)
    transforms = np.tile(np.eye(4), (len(table), 1, 1))
    transforms[:, :3, :3], transforms[:, :3, 3] = (
        turns.as_matrix(),
        rng.uniform(-3, 3, (len(table), 3)) * size,
    )
    eddy = np.tile(np.eye(4), (len(table), 1, 1))
    eddy[:, 1, :3] += 0.02 * size * table.bvecs * np.sqrt(table.bvals / 3000)[:, None]
    transforms = eddy @ transforms
    transforms[0] = np.eye(4)
    seen_by_the_head = Acquisition(table.bvals, turns.apply(table.bvecs.copy(), inverse=True))
    still = brain_phantom(seen_by_the_head, shape, snr=np.inf)
    moved = np.empty_like(still.data)
    for volume, transform in enumerate(transforms):
        matrix = np.linalg.inv(transform @ still.affine) @ still.affine
        moved[..., volume] = ndimage.affine_transform(
            still.data[..., volume], matrix
        ) * np.linalg.det(matrix)
    return still, add_noise(moved, 1000 / snr, rng).astype(np.float32), table, transforms


def residual_displacements(found, truth, still):
    """Each volume's mean over the brain, in voxels."""
    points = np.column_stack(
        [np.argwhere(still.mask)[::11], np.ones(len(np.argwhere(still.mask)[::11]))]
    )
    errors = np.linalg.inv(still.affine) @ (found - truth) @ still.affine @ points.T
    return np.linalg.norm(errors, axis=1).mean(axis=1)


def motion_residuals():
    rows = []
    for size, snr, phase_axis in ((1, 25, 1), (1, 25, None), (1, 12, 1), (3, 25, 1), (0, 25, 1)):
        still, data, table_, truth = moving_phantom((64, 77, 56), size, snr)
        mask = brain_mask(data, table_, np.diag(still.affine))
        result = correct_motion(
            mppca(data, ndimage.maximum_filter(mask, 5)).data,
            table_,
            mask,
            still.affine,
            phase_axis,
        )
        before, after = (
            residual_displacements(t, truth, still) for t in (np.eye(4), result.transforms)
        )
        medians = [np.median(after[table_.bvals == b]) for b in (1000, 3000)]
        known = "unknown" if phase_axis is None else "known"
        rows.append(
            [f"{3 * size} mm, {3 * size}°", snr, known, np.median(before), *medians, after.max()]
        )
    return table(
        [
            "Motion up to",
            "SNR",
            "Phase axis",
            "Before",
            "After: b = 1000",
            "b = 3000",
            "Worst volume",
        ],
        rows,
    )


CASES = [motion_residuals]
