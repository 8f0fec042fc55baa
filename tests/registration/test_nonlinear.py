"""The compiled registration, against known warps, SciPy and DIPY."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.registration import cropped, dipy_syn, jhu, known_warp
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.registration.affine import register_linearly, turn_of
from smsi_bidsapp.registration.filters import Planes, blurred, box_taps
from smsi_bidsapp.registration.nonlinear import register
from smsi_bidsapp.registration.sampling import apply_matrix
from smsi_bidsapp.registration.volume import Volume, sample, world_points

SHAPE = (40, 48, 36)
AFFINE = nib.affines.from_matvec(4 * np.eye(3), -2.0 * np.array(SHAPE))


def texture(seed):
    """An ellipsoid of an adult brain's size, with random anatomy."""
    mask = np.linalg.norm(world_points(SHAPE, AFFINE) / [64, 80, 56], axis=-1) < 1
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 1.6)
    values = np.clip(0.5 + 0.2 * values / values.std(), 0, 1)
    return Volume((values * mask).astype(np.float32), AFFINE, mask)


@pytest.fixture(scope="module")
def template():
    return texture(0)


@pytest.fixture(scope="module")
def shown():
    """The template's point that each voxel of the scan shows."""
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(*SHAPE, 3)), (6, 6, 6, 0))
    return world_points(SHAPE, AFFINE) + 2.5 * field / field.std()


@pytest.fixture(scope="module")
def scan(template, shown):
    noise = np.random.default_rng(2).normal(0, 0.02, SHAPE)
    return Volume(template.at(shown) + noise, AFFINE, sample(template.mask, AFFINE, shown, 0))


@pytest.fixture(scope="module")
def found(scan, template):
    return register(scan, template)


def error(moved, truth):
    return np.linalg.norm(moved - truth, axis=-1).mean()


def test_filters_equal_scipys(rng):
    image, widths = rng.random((9, 14, 5), np.float32), np.array([0.8, 2.0, 1.2])
    expected = ndimage.gaussian_filter(image, widths, mode="nearest", truncate=2.5)
    assert blurred(image, widths) == pytest.approx(expected, abs=1e-5)
    with Planes(2) as planes:
        box = planes.filter(image[None], box_taps(2), np.empty_like(image[None]))[0]
    assert box == pytest.approx(ndimage.uniform_filter(image, 5, mode="nearest"), abs=1e-5)


@pytest.mark.parametrize("mode", ["grid-constant", "nearest"])
def test_compiled_sampling_equals_scipys(rng, mode):
    image, points = rng.random((4, 5, 6), np.float32), rng.uniform(-2, 8, (500, 3))
    expected = ndimage.map_coordinates(image, points.T, order=1, mode=mode)
    assert sample(image, np.eye(4), points, 1, mode) == pytest.approx(expected, abs=1e-5)


def test_a_known_warp_is_found_and_has_its_inverse(scan, shown, found):
    truth, moved = shown[scan.mask], found.to_template(scan.points)
    assert error(moved, truth) < 0.25 * error(scan.points, truth)
    assert np.abs(found.to_scan(moved) - scan.points).max() < 0.4
    slopes = np.stack(np.gradient(found.towards_scan, axis=(0, 1, 2)), axis=-1)
    assert np.linalg.det(slopes + np.eye(3)).min() > 0.2


def test_neither_threads_nor_voxel_order_nor_rounding_matter(scan, template, found, rng):
    assert np.array_equal(register(scan, template, threads=3).towards_scan, found.towards_scan)
    order = nib.orientations.axcodes2ornt("IRP")
    values, mask = (nib.apply_orientation(image, order) for image in (scan.values, scan.mask))
    affine = scan.affine @ nib.orientations.inv_ornt_aff(order, SHAPE)
    other = Volume(1000 * values * (1 + 1e-6 * rng.normal(size=values.shape)), affine, mask)
    moved = register(other, template).to_template(scan.points)
    assert np.abs(moved - found.to_template(scan.points)).max() < 0.01


@pytest.mark.parametrize(("degrees", "size"), [((100, 0, 5), 0.08), ((0, 180, 0), 0.7)])
def test_a_small_brain_is_found_in_any_pose(scan, template, shown, degrees, size):
    linear = size * Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    turned = replace(scan, affine=nib.affines.from_matvec(linear, [20, -30, 5]) @ scan.affine)
    result = register(turned, template)
    assert error(result.to_template(turned.points), shown[scan.mask]) < 1
    assert turn_of(result.matrix) == pytest.approx(np.linalg.norm(degrees), abs=8)


def test_a_slab_is_not_stretched_to_fill_the_template(scan, template, shown):
    shift = nib.affines.from_matvec(np.eye(3), [0, 0, 14])
    slab = Volume(scan.values[..., 14:24], scan.affine @ shift, scan.mask[..., 14:24])
    moved = register(slab, template).to_template(slab.points)
    assert error(moved, shown[:, :, 14:24][slab.mask]) < 1.2


def test_a_second_channel_guides_where_the_first_is_blank(scan, template, shown):
    blank_scan, blank = (replace(v, values=v.mask.astype(np.float32)) for v in (scan, template))
    errors = [
        error(
            register(blank_scan, blank, channels=channels, start=np.eye(4)).to_template(
                scan.points
            ),
            shown[scan.mask],
        )
        for channels in ([], [(scan.values, template.values)])
    ]
    assert errors[1] < 0.4 * errors[0]


def test_a_rigid_fit_is_rigid(template):
    linear = Rotation.from_rotvec([12, -8, 20], degrees=True).as_matrix()
    movement = nib.affines.from_matvec(linear, [6, -9, 3])
    matrix = register_linearly(replace(template, affine=movement @ AFFINE), template, 6)
    assert matrix[:3, :3] @ matrix[:3, :3].T == pytest.approx(np.eye(3), abs=1e-9)
    assert error(*(apply_matrix(m, template.points) for m in (matrix, movement))) < 0.1


def test_too_small_a_brain_is_refused(template):
    with pytest.raises(DataError, match="too small a brain"):
        register(replace(template, mask=np.zeros(SHAPE, bool)), template)


def test_it_is_as_accurate_as_dipys_syn(real_data, rng):
    template = cropped(jhu("FA-2mm"))
    scan, shown = known_warp(template, rng)
    points = template.points[template.values[template.mask] > 0.3 * template.values.max()]
    ours, theirs = (
        error(np.stack([sample(shown[..., i], scan.affine, moved, 1) for i in range(3)], 1), points)
        for moved in (register(scan, template).to_scan(points), dipy_syn(scan, template, points)[1])
    )
    assert ours < min(1.05 * theirs, 0.5)
