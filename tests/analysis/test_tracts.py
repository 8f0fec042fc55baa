import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from smsi_bidsapp.analysis.tracts.along import Sampler, ValidPart
from smsi_bidsapp.analysis.tracts.bundles import Bundle, model_course
from smsi_bidsapp.analysis.tracts.csd import csd_fodfs
from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.analysis.tracts.tracking import FodfTracker, PeakTracker, fibrous_region
from smsi_bidsapp.simulate import fibre_signal, protocol
from tests.helpers import angles

SHAPE, AXIS = (16, 16, 12), np.array([2.0, -1, 2]) / 3


def oblique_affine(seed):
    affine = np.eye(4)
    turn = Rotation.random(rng=np.random.default_rng(seed)).as_matrix()
    affine[:3] = np.column_stack([turn * [2 * (-1) ** seed, 2, 3], [5, -40, 12]])
    return affine


def uniform_tracker(kind, affine):
    region = np.ones(SHAPE, dtype=bool)
    if kind == "peaks":
        axes, per_fascicle = np.full((*SHAPE, 9), np.nan), np.zeros((*SHAPE, 3))
        axes[..., :3], per_fascicle[..., 0] = AXIS, 0.8
        return PeakTracker(axes, per_fascicle, per_fascicle, affine)
    acquisition, corner = protocol({0: 1, 2000: 40}), (3, 3, 3)
    data = np.tile(fibre_signal(acquisition, AXIS, 1.7, 0.3), (*corner, 1))
    fod = csd_fodfs(acquisition, data, np.full(corner, 0.8), np.ones(corner, dtype=bool))
    return FodfTracker(np.tile(fod[1, 1, 1], (*SHAPE, 1)), region, affine)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("kind", "tolerance"), [("peaks", 1.5), ("fodf", 5)])
def test_streamlines_follow_world_directions_on_any_grid(kind, tolerance, seed):
    lines = uniform_tracker(kind, affine := oblique_affine(seed)).track(200)
    spans = lines.points[lines.last] - lines.points[lines.first]
    assert len(lines) == 200 and np.median(angles(spans, AXIS)) < tolerance
    voxels = lines.moved(np.linalg.inv(affine)).points
    assert voxels.min() > -1.1 and (voxels < np.add(SHAPE, 0.1)).all()


@pytest.mark.parametrize("kind", ["peaks", "fodf"])
def test_tracking_depends_on_its_seed_and_not_on_threads(kind):
    tracker = uniform_tracker(kind, oblique_affine(0))
    first = tracker.track(1600).points
    assert np.array_equal(first, tracker.track(1600, threads=2).points)
    assert not np.array_equal(first[:50], tracker.track(1600, seed=1).points[:50])


@pytest.mark.parametrize(("bend", "share"), [(30, 1), (52, 2 / 3), (68, 1 / 3), (85, 0)])
def test_each_angle_of_the_ensemble_takes_a_third_of_the_seeds(bend, share):
    axes, weights = np.full((30, 30, 3, 9), np.nan), np.zeros((30, 30, 3, 3))
    axes[..., :3], weights[..., 0] = [1, 0, 0], 0.8
    axes[15:, ..., :3] = np.cos(np.radians(bend)), np.sin(np.radians(bend)), 0
    seeds = np.zeros((30, 30, 3), dtype=bool)
    seeds[5, 2:5, 1] = True
    lines = PeakTracker(axes, weights, weights, np.diag([2.0, 2, 2, 1])).track(900, seeds=seeds)
    assert lines.any(lines.points[:, 1] > 15).mean() == pytest.approx(share, abs=0.06)


def test_tracking_gives_up_where_nothing_is_long_enough():
    tracker = uniform_tracker("peaks", oblique_affine(0))
    assert len(tracker.track(10**6, min_length=150)) == 0
    assert len(tracker.track(10, seeds=np.zeros(SHAPE, dtype=bool))) == 0


def test_an_isotropic_crossing_is_tracked_through_but_a_ventricle_is_not():
    fa, fluid = np.full((9, 5, 5), 0.6), np.zeros((9, 5, 5), dtype=bool)
    fa[[2, 6], 2, 2], fluid[6, 2, 2] = 0.05, True
    assert fibrous_region(fa, fluid, 0.15)[[2, 6], 2, 2].tolist() == [True, False]


def test_sampling_is_trilinear_and_skips_missing_voxels(rng):
    image, voxels, affine = rng.random(SHAPE), rng.uniform(0, 11, (60, 3)), oblique_affine(1)
    lines, mask = Streamlines.of([voxels]).moved(affine), np.ones(SHAPE, dtype=bool)
    expected = ndimage.map_coordinates(image, voxels.T, order=1)
    assert Sampler(lines, mask, affine).interpolated(ValidPart(image, mask)) == pytest.approx(
        expected, abs=1e-4
    )
    mask[:5] = False
    values = Sampler(lines, mask, affine).interpolated(
        ValidPart(np.where(image < 0.1, np.nan, 3.0) * mask, mask)
    )
    assert np.isnan(values[voxels[:, 0] < 4]).all() and values[
        np.isfinite(values)
    ] == pytest.approx(3, abs=1e-4)


def test_a_profile_does_not_depend_on_how_streamlines_were_stored(rng):
    lines = Streamlines.of(np.linspace([0, 40, i], [5, -40, i], 60 + i) for i in range(20))
    for mixed in (lines, lines.flipped(rng.random(20) < 0.5)):
        oriented, course = model_course(mixed)
        profile = Bundle("", "", oriented, course).profile(oriented.points[:, 1])[0]
        assert course == "back to front"
        assert profile == pytest.approx(np.linspace(-40, 40, 100), abs=0.6)
