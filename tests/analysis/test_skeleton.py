"""The skeleton, the projection onto it, smoothing and clusters, on arrays."""

import numpy as np
import pytest
from scipy import ndimage, stats

from benchmarks.cohorts import ball
from benchmarks.validation.skeleton import Anatomy
from smsi_bidsapp.analysis.skeleton import NO_SOURCE, Skeleton, projected
from smsi_bidsapp.statistics.linear import Design
from smsi_bidsapp.statistics.permutation import equivalent_t, permutation_test
from smsi_bidsapp.statistics.smoothing import smooth_maps
from smsi_bidsapp.statistics.voxel_clusters import SHEET, find_clusters

SHAPE, VOXEL = (30, 70, 6), np.full(3, 2.0)
BRAIN = np.ones(SHAPE, bool)
X, Y, _ = np.indices(SHAPE)


def sheets(*tracts, across=X):
    """An FA image with a sheet for each pair of a position and a height."""
    return 0.08 + sum(height * np.exp(-((across - at) ** 2) / 4) for at, height in tracts)


def project(skeleton, fa, other=None):
    return skeleton.image_of(projected(fa if other is None else other, skeleton.sources(fa)))


@pytest.fixture(scope="module")
def skeleton():
    return Skeleton.of(sheets((10, 0.4), (18, 0.6), (26, 0.1)), BRAIN, VOXEL)


def test_the_skeleton_is_the_middle_of_each_tract_above_the_threshold(skeleton):
    assert skeleton.threshold == pytest.approx(0.2)
    np.testing.assert_array_equal(skeleton.mask, np.isin(X, (10, 18)))


def test_a_curved_tract_gives_one_thin_sheet_in_any_voxel_order():
    radius = np.hypot(X - 14.3, Y - 30.6)
    fa = sheets((10, 0.5), across=radius)
    mask = Skeleton.of(fa, BRAIN, VOXEL).mask
    assert np.abs(radius[mask] - 10).max() < 0.8
    assert ndimage.label(~mask)[1] == 2
    turned = Skeleton.of(fa[::-1].T, BRAIN.T, VOXEL).mask
    np.testing.assert_array_equal(turned.T[::-1], mask)


def test_a_small_brain_with_little_myelin_is_treated_alike(skeleton):
    adult = sheets((10, 0.4), (18, 0.6), (26, 0.1))
    small = Skeleton.of(0.35 * adult, BRAIN, VOXEL / 10)
    assert (0.35 * adult)[10].max() < 0.2
    np.testing.assert_array_equal(small.mask, skeleton.mask)
    moved = sheets((8, 0.4), (20, 0.6))
    np.testing.assert_array_equal(small.sources(0.35 * moved), skeleton.sources(moved))
    larger = Skeleton.of(adult, BRAIN, VOXEL / 2)
    assert small.step_lengths == pytest.approx(larger.step_lengths)
    np.testing.assert_array_equal(small.reaches, larger.reaches)


def test_each_map_is_read_at_the_centre_of_the_scans_own_tract(skeleton):
    fa = sheets((12, 0.3), (19, 0.7))
    assert project(skeleton, fa)[[10, 18], 5, 2] == pytest.approx([0.38, 0.78], abs=1e-3)
    # The brighter tract is beyond halfway, so it is not taken for the fainter one.
    np.testing.assert_array_equal(project(skeleton, fa, X)[[10, 18], 5, 2], [12, 19])


def test_a_search_that_meets_a_missing_voxel_gives_no_value(skeleton):
    fa = sheets((12, 0.4), (18, 0.6))
    fa[12, 5], fa[11, 6], fa[10, 7], fa[2, 8] = np.nan, np.nan, np.nan, np.nan
    is_missing = np.isnan(project(skeleton, fa, X))
    np.testing.assert_array_equal(is_missing, (X == 10) & np.isin(Y, (5, 6, 7)))
    assert (skeleton.sources(fa) == NO_SOURCE).sum() == is_missing.sum()


def test_a_bright_rim_is_neither_skeleton_nor_searched():
    brain, fa = X > 4, sheets((10, 0.4))
    fa[5] = 0.9
    skeleton = Skeleton.of(fa, brain, VOXEL)
    np.testing.assert_array_equal(skeleton.mask, X == 10)
    assert (project(skeleton, fa, X)[10] == 10).all()


def test_an_image_without_tracts_has_an_empty_skeleton():
    empty = Skeleton.of(np.full(SHAPE, 0.03), BRAIN, VOXEL)
    assert not empty.mask.any()
    assert not project(empty, sheets((10, 0.4))).any()


@pytest.fixture(scope="module")
def anatomy():
    return Anatomy(sheets((10, 0.4), (18, 0.6), across=X + 2 * np.sin(Y / 6)), BRAIN)


def test_null_studies_have_a_family_wise_error_of_5_percent(anatomy, rng):
    # Of 200 studies at 5%, fewer than 2 or more than 21 have a finding once in 1,000 times.
    assert 0.01 <= anatomy.family_wise_error(rng, 200, "Skeleton", (18, 38, 3)) <= 0.105


def test_a_change_is_found_and_misalignment_is_found_less_than_voxel_by_voxel(anatomy, rng):
    controls, changed = anatomy.scans(rng, 15), anatomy.ball((18, 38, 3), 12)
    patients = anatomy.scans(rng, 15, factor=1 - 0.15 * changed)
    found, tested = anatomy.findings(np.r_[controls, patients], "Skeleton")
    assert found[changed & tested].mean() > 0.7
    assert found[~anatomy.ball((18, 38, 3), 20) & tested].mean() < 0.02

    moved = anatomy.scans(rng, 15, shared_displacement=anatomy.displacement(rng, 1.5))
    on_skeleton, tested = anatomy.findings(np.r_[controls, moved], "Skeleton")
    in_voxels, _ = anatomy.findings(np.r_[controls, moved], "Voxelwise")
    assert on_skeleton[tested].mean() < in_voxels[anatomy.fa > 0.2].mean() / 4


@pytest.mark.parametrize(("freedom", "new_freedom"), [(2, 6), (10, 20), (50, 98), (8, 8)])
def test_an_equivalent_t_has_about_the_same_p(freedom, new_freedom):
    t = np.array([-6, -2, 0, 1, 4.0])
    exact = stats.t.isf(stats.t.sf(t, freedom), new_freedom)
    assert equivalent_t(t, np.full(5, freedom), new_freedom) == pytest.approx(exact, 0.03, 1e-6)


def test_voxels_that_few_subjects_have_do_not_hide_a_change_elsewhere(rng):
    mask, is_patient = np.ones((60, 60, 1), bool), np.arange(10) % 2
    values = rng.normal(size=(10, *mask.shape)).astype(np.float32)
    values[is_patient == 1, :4, :4] += 5
    others = np.column_stack([np.ones(10), np.repeat(rng.normal(size=(5, 2)), 2, axis=0)])
    design = Design(1.0 * is_patient, others, np.arange(10))

    def p_of_change():
        tests = permutation_test(
            values[:, mask], design, mask, 199, variances="equal", settings=SHEET
        )
        assert tests.is_tested.all()
        return np.median(tests.p.reshape(mask.shape)[:4, :4])

    with_all = p_of_change()
    values[:4, 20:] = np.nan
    # Each p has a standard error of 0.015. Without the conversion of t, the second rises to 0.8.
    assert p_of_change() == pytest.approx(with_all, abs=0.06)


def test_smoothing_has_the_width_that_was_asked_for():
    values = np.zeros((2, 21, 21, 21), np.float32)
    values[0, 10, 10, 10] = 1
    smooth_maps(values.reshape(2, -1), np.ones(values.shape[1:], bool), np.array([4, 2, 4]))
    halves = values[0, 12, 10, 10], values[0, 10, 11, 10]
    assert halves == pytest.approx([values[0].max() / 2] * 2, rel=1e-3)
    assert np.abs(values[1]).max() < 1e-6


def test_neither_the_edge_nor_a_lesion_leaks_into_smoothed_maps():
    mask = ball(SHAPE)
    flat = np.full((2, mask.sum()), 0.5, np.float32)
    smooth_maps(flat, mask, np.full(3, 3))
    assert flat == pytest.approx(0.5, abs=1e-5)

    is_lesion = ((X == 18) & (Y > 30))[mask]
    values = np.float32([sheets((18, 0.6))[mask]] * 2)
    values[1, is_lesion] = np.nan
    smooth_maps(values, mask, np.full(3, 3), threads=2)
    np.testing.assert_array_equal(np.isnan(values[1]), is_lesion)
    assert values[1, ~is_lesion] == pytest.approx(values[0, ~is_lesion], abs=1e-5)


def test_clusters_keep_signs_apart_and_come_largest_first():
    t = np.zeros((6, 6, 6))
    t[0, 0, :2], t[0, 0, 2:5], t[1, 1, 5] = (3, 4), (-3, -6, -3), -2
    faces, corners = (find_clusters(t, t != 0, neighbours) for neighbours in (6, 26))
    assert (faces.sizes.tolist(), corners.sizes.tolist()) == ([3, 2, 1], [4, 2])
    assert t.flat[faces.peaks].tolist() == [-6, 4, -2]
    assert faces.labels[0, 0].tolist() == [2, 2, 1, 1, 1, 0]
    assert not len(find_clusters(t, t > 9, 6).sizes)
