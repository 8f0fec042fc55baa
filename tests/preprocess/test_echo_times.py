"""Preprocessing keeps the T2 decay, and still finds what is really wrong."""

import numpy as np
import pytest

from smsi_bidsapp.preprocess.drift import comparable_stretches, find_change
from smsi_bidsapp.preprocess.levels import volume_levels
from smsi_bidsapp.preprocess.merge import WORST_MATCH, b0_scales, disagreement, with_contrast_of
from smsi_bidsapp.preprocess.motion.correction import estimate_motion
from smsi_bidsapp.preprocess.motion.estimate import contrasts
from smsi_bidsapp.preprocess.motion.outliers import check_slices
from smsi_bidsapp.simulate import add_noise
from tests.echo_scans import at_echo_times, relaxing_phantom

TABLE = at_echo_times({time: {0: 5, 1000: 12, 2000: 12} for time in (0.06, 0.09, 0.13)})
PHANTOM, CLEAN = relaxing_phantom(TABLE, (20, 24, 18))


def changes_of(data, table):
    levels = volume_levels(data, table, PHANTOM.mask)
    return [find_change(levels, table, part) for part in comparable_stretches(table, slice(None))]


@pytest.mark.parametrize(("is_interleaved", "stretches"), [(False, 3), (True, 1)])
def test_decay_is_neither_drift_nor_a_dropout(is_interleaved, stretches, rng):
    order = rng.permutation(len(TABLE)) if is_interleaved else np.arange(len(TABLE))
    table, data = TABLE.subset(order), add_noise(CLEAN[..., order], 15, rng)
    found = [(change.size, change.doubt) for change in changes_of(data, table)]
    assert found == [(0, 0)] * stretches
    dropped = np.flatnonzero((table.bvals == 1000) & (table.echo_times == 0.13))[0]
    data[:, :, 9, dropped] *= 0.5
    is_outlier = check_slices(data, table, PHANTOM.mask, 2).is_outlier
    assert np.argwhere(is_outlier).tolist() == [[dropped, 9]]
    for volumes in contrasts(table):
        assert np.ptp(table.echo_times[volumes]) == 0
    assert sorted(np.concatenate(contrasts(table))) == list(range(len(table)))


def test_drift_is_found_among_interleaved_echo_times(rng):
    order, gain = rng.permutation(len(TABLE)), np.linspace(1, 0.9, len(TABLE))
    (change,) = changes_of(add_noise(CLEAN[..., order] * gain, 15, rng), TABLE.subset(order))
    assert np.ptp(change.curve - np.log(gain)) < 0.015


def test_movement_between_echo_times_is_found_and_contrast_is_no_movement(rng):
    phantom, clean = relaxing_phantom(TABLE, (32, 38, 28))
    last = TABLE.echoes[-1]
    clean[..., last] = np.roll(clean[..., last], 1, axis=0)
    estimate = estimate_motion(add_noise(clean, 15, rng), TABLE, phantom.mask, phantom.affine, 1)
    centre = np.append(np.argwhere(phantom.mask).mean(axis=0), 1)
    errors = (estimate.transforms @ centre - centre)[:, :3]
    errors[last, 0] -= 1
    assert np.abs(errors).max() < 0.25
    assert np.array_equal(estimate.acquisition.echo_times, TABLE.echo_times)


def test_runs_are_matched_within_an_echo_time_only():
    # Run 0 has the first echo time. Run 1 has the first and the second, and run 2 the second.
    # Run 3 has the third, which no other run shares.
    runs = np.repeat([0, 1, 2, 3], [2, 30, 26, 29])
    gains = np.array([1, 2, 0.8, 1])
    assert np.allclose(b0_scales(CLEAN * gains[runs], TABLE, runs), 1 / gains, rtol=1e-4)


def test_b0_images_of_two_echo_times_agree_unless_they_are_misplaced():
    short, long = (CLEAN[..., group.volumes[0]] for group in TABLE.b0_groups[::2])
    aligned, shifted = (
        disagreement(short, with_contrast_of(short, image, PHANTOM.mask), PHANTOM.mask)
        for image in (long, np.roll(long, 3, axis=0))
    )
    assert aligned < WORST_MATCH / 4 and shifted > WORST_MATCH
