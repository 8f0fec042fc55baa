"""The tracker in phantoms of known connectivity, and where its streamlines end."""

import numpy as np
import pytest

from benchmarks import fibres
from benchmarks.fibres import AFFINE, PHANTOMS, connections, outward_drift, right_leg
from smsi_bidsapp.analysis.tracts.tracking import FodfTracker, PeakTracker, anatomical_zones
from smsi_bidsapp.registration.volume import sample, world_points

WHITE, GREY, FLUID = 1, 2, 3


@pytest.mark.usefixtures("needs_mrtrix")
@pytest.mark.parametrize("name", PHANTOMS)
def test_it_connects_as_well_as_ifod2(name):
    fod, region, ends = PHANTOMS[name]()
    true, false = connections(fibres.ours(fod, region, AFFINE, 4000), ends)
    their_true, their_false = connections(fibres.ifod2(fod, region, AFFINE, 800), ends)
    assert true > their_true - 0.05
    assert false < their_false + 0.05


def test_fodf_streamlines_overshoot_less_than_first_order_ones():
    fod, region, _ = PHANTOMS["Hairpin, radius 7 mm"]()
    ours, first_order = (
        outward_drift(track(fod, region, AFFINE, 1000, right_leg(region)))
        for track in (fibres.ours, fibres.dipy_tracker)
    )
    assert abs(ours) < min(0.9, 0.6 * first_order)


def test_peaks_follow_a_circle():
    points = world_points(fibres.SHAPE, AFFINE)
    radii = np.hypot(points[..., 0], points[..., 1])
    axes = np.stack([-points[..., 1], points[..., 0], 0 * radii], -1) / (radii[..., None] + 1e-9)
    # The cut keeps a streamline from going round for ever.
    weights = 0.8 * ((radii > 3) & (radii < 20) & (points[..., 1] > -3))[..., None]
    seeds = (np.abs(radii - 8) < 1) & (np.abs(points[..., 1]) < 1)
    lines = PeakTracker(axes, weights, weights, AFFINE).track(100, seeds=seeds)
    # Steps of 1 mm along the tangent would gain π / 2 mm in half a turn.
    halves = (line[line[:, 1] > 0] for line in lines)
    assert max(np.ptp(np.hypot(half[:, 0], half[:, 1])) for half in halves) < 0.25


@pytest.mark.parametrize(
    ("far_end", "is_nucleus", "ends_at"),
    [(GREY, False, 35), (FLUID, False, None), (WHITE, False, None), (FLUID, True, 20)],
)
def test_only_streamlines_that_end_in_grey_matter_are_kept(far_end, is_nucleus, ends_at):
    x = world_points(fibres.SHAPE, AFFINE)[..., 0]
    region, axes = np.abs(x) < 35, np.tile([1.0, 0, 0], (*x.shape, 1))
    tissue = np.where(region, WHITE, np.where(x > 0, far_end, GREY))
    nucleus = is_nucleus & (x > 13) & (x < 21)
    tracker = PeakTracker(axes, 0.8 * region[..., None], np.ones((*x.shape, 1)), AFFINE)
    lines = tracker.track(200, zones=anatomical_zones(region, tissue, nucleus))
    assert len(lines) == (200 if ends_at else 0)
    for line in lines:
        assert (line[:, 0].min(), line[:, 0].max()) == pytest.approx(
            (-35.5, ends_at + 0.5), abs=0.6
        )


def test_a_dead_end_in_white_matter_rejects_a_streamline():
    fod, region, _ = fibres.phantom(fibres.straight(0))
    # The fibres stop halfway, where the tissue is still white.
    fod[24:] = 0
    tracker, tissue = FodfTracker(fod, region, AFFINE), np.where(region, WHITE, GREY)
    zones = anatomical_zones(region, tissue, np.zeros_like(region))
    for is_strict in (False, True):
        lines = tracker.track(500, zones=zones if is_strict else None)
        ends = lines.points[np.concatenate([lines.first, lines.last])]
        assert sample(region, AFFINE, ends, 0).any() != is_strict


def test_batches_do_not_change_the_streamlines():
    fod, region, _ = PHANTOMS["Kissing"]()
    tracker = FodfTracker(fod, region, AFFINE)
    few, many = tracker.track(1500), tracker.track(9000, threads=2)
    assert np.array_equal(few.points, many.head(1500).points)
