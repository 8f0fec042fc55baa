"""fODF phantoms of known connectivity, and the same tracking by us, by MRtrix3 and by DIPY."""

from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.timing import mrtrix, scratch
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.analysis.tracts.tracking import FodfTracker
from smsi_bidsapp.core.signal.harmonics import degrees, harmonics, hemisphere, unit
from smsi_bidsapp.io.formats.tractograms import read_streamlines
from smsi_bidsapp.registration.volume import world_points

SHAPE, VOXEL_MM, HALF_WIDTH_MM = (41, 41, 9), 2.0, 4.0
AFFINE = nib.affines.from_matvec(VOXEL_MM * np.eye(3), -VOXEL_MM * (np.array(SHAPE) // 2))
# The spectrum of one lobe over l = 0 to 8, about as sharp as CSD gives it at b = 2000.
LOBE = np.exp(-0.025 * degrees(8) * (degrees(8) + 1))


class Phantom(NamedTuple):
    """`ends` (bundles, 2, 3) are the true ends of each bundle's centre line, in mm."""

    fod: np.ndarray
    region: np.ndarray
    ends: np.ndarray


def phantom(*centre_lines):
    """Bundles 8 mm wide around centre lines (n, 2) in the plane, through all slices."""
    points = world_points(SHAPE, AFFINE)[:, :, 0, :2]
    fod, shares = np.zeros((*SHAPE[:2], len(LOBE))), np.zeros(SHAPE[:2])
    for line in centre_lines:
        distances = np.linalg.norm(points[:, :, None] - line, axis=-1)
        nearest = distances.argmin(axis=-1)
        inside = (distances.min(axis=-1) <= HALF_WIDTH_MM) & (nearest % (len(line) - 1) > 0)
        tangents = unit(np.pad(np.gradient(line, axis=0), [(0, 0), (0, 1)]))
        fod[inside] += LOBE * harmonics(tangents[nearest[inside]], 8)
        shares += inside
    fod = np.repeat((fod / np.maximum(shares, 1)[..., None])[:, :, None], SHAPE[2], axis=2)
    ends = np.array([np.pad(line[[0, -1]], [(0, 0), (0, 1)]) for line in centre_lines])
    return Phantom(fod.astype(np.float32), fod[..., 0] > 0, ends)


def straight(angle):
    return np.linspace(-34, 34, 400)[:, None] * [
        np.cos(np.radians(angle)),
        np.sin(np.radians(angle)),
    ]


def arc(radius, centre, start, stop):
    angles = np.radians(np.linspace(start, stop, 400))
    return np.add(centre, radius * np.column_stack([np.cos(angles), np.sin(angles)]))


def hairpin(radius):
    """Two legs 25 mm long, joined by a half circle around the origin."""
    leg = np.linspace(-25, 0, 150, endpoint=False)
    up, down = (np.column_stack([leg * 0 + x, leg]) for x in (radius, -radius))
    return np.vstack([up, arc(radius, (0, 0), 0, 180), down[::-1]])


PHANTOMS = {
    "Crossing at 90°": lambda: phantom(straight(0), straight(90)),
    "Crossing at 60°": lambda: phantom(straight(0), straight(60)),
    "Kissing": lambda: phantom(arc(25, (0, 28), 200, 340), arc(25, (0, -28), 20, 160)),
    "Hairpin, radius 7 mm": lambda: phantom(hairpin(7)),
}


def connections(lines, ends):
    """The shares of streamlines that join the two ends of one bundle, and ends of two bundles."""
    tips = lines.points[np.column_stack([lines.first, lines.last])][..., :2]
    distances = np.linalg.norm(tips[:, :, None] - ends.reshape(-1, 3)[:, :2], axis=-1)
    nearest, is_joined = distances.argmin(axis=-1), (distances.min(axis=-1) < 7).all(axis=1)
    is_joined &= nearest[:, 0] != nearest[:, 1]
    is_true = nearest[:, 0] // 2 == nearest[:, 1] // 2
    return np.mean(is_joined & is_true), np.mean(is_joined & ~is_true)


def outward_drift(lines):
    """How much further from the middle streamlines leave a hairpin than they enter it, in mm.

    They must be seeded in its right leg.
    """
    drifts = []
    for line in lines:
        near = line[np.abs(line[:, 1] + 2) < 1, 0]
        if (near > 0).any() and (near < 0).any():
            drifts.append(-near[near < 0].mean() - near[near > 0].mean())
    return np.mean(drifts)


def ours(fod, region, affine, count, seeds=None, seed=0):
    return FodfTracker(fod, region, affine).track(count, seeds=seeds, seed=seed)


def tckgen_command(folder, fod, region, affine, count, seeds=None):
    """Write the inputs. iFOD2 has its defaults, with our shortest length."""
    images = {"fod": fod, "mask": region, "seeds": region if seeds is None else seeds}
    for name, image in images.items():
        nib.save(nib.Nifti1Image(image.astype(np.float32), affine), folder / f"{name}.nii")
    limits = ["-seed_image", folder / "seeds.nii", "-mask", folder / "mask.nii", "-minlength", 20]
    return "tckgen", folder / "fod.nii", folder / "lines.tck", *limits, "-select", count


def ifod2(fod, region, affine, count, seeds=None):
    with scratch() as folder:
        mrtrix(*tckgen_command(folder, fod, region, affine, count, seeds))
        return read_streamlines(folder / "lines.tck")


def dipy_tracker(fod, region, affine, count, seeds=None):
    """DIPY's first-order probabilistic tracker, with our step and angle. The grid is upright."""
    from dipy.core.sphere import Sphere
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import probabilistic_tracking

    rng, starts = np.random.default_rng(0), np.argwhere(region if seeds is None else seeds)
    voxels = rng.choice(starts, 2 * count) + rng.uniform(-0.5, 0.5, (2 * count, 3))
    lines = probabilistic_tracking(
        nib.affines.apply_affine(affine, voxels), BinaryStoppingCriterion(region.astype(float)),
        affine, sh=fod.astype(float), sphere=Sphere(xyz=hemisphere(362)), basis_type="tournier07",
        legacy=False, max_angle=35, step_size=1.0, pmf_threshold=0.1, min_len=20, nbr_threads=1,
        random_seed=1,
    )  # fmt: skip
    return Streamlines.of(line for line in lines if len(line) > 20).head(count)


TRACKERS = {"Ours": ours, "iFOD2": ifod2, "DIPY": dipy_tracker}


def right_leg(region):
    x, y, _ = np.moveaxis(world_points(SHAPE, AFFINE), -1, 0)
    return region & (np.abs(x - 7) < 2) & (np.abs(y + 10) < 3)
