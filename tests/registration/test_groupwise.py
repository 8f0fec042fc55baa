"""The unbiased mean, from transforms that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.anatomy import movement
from benchmarks.brains import textured_brain
from smsi_bidsapp.registration.groupwise import (
    Affine,
    Chain,
    Registered,
    fa_correlation,
    mean_affine,
    unbiased_mean,
)
from smsi_bidsapp.registration.volume import sample, world_points

BRAIN = textured_brain()
STAY = Affine(np.eye(4))


class Shear:
    """It moves each point along x by a wave in y, so its inverse is known."""

    matrix = np.eye(4)

    def __init__(self, millimetres):
        self.millimetres = millimetres

    def to_scan(self, points, sign=1):
        return points + sign * self.millimetres * np.sin(points[..., 1:2] / 12) * [1, 0, 0]

    def to_template(self, points):
        return self.to_scan(points, -1)


def sheared(millimetres):
    origins = Shear(millimetres).to_template(world_points(BRAIN.mask.shape, BRAIN.affine))
    fa, md, mask = (
        sample(np.float32(1) * image, BRAIN.affine, origins, 1)
        for image in (BRAIN.fa, BRAIN.md, BRAIN.mask)
    )
    return replace(BRAIN, fa=fa, md=md, mask=mask > 0.5)


def test_the_mean_has_the_shape_of_the_group_and_not_of_the_guess():
    members = [Registered(sheared(mm), Shear(mm)) for mm in (0, 5, 10)]
    mean, recentring = unbiased_mean(BRAIN, lambda: members)
    assert fa_correlation(sheared(5), mean, STAY) > 0.95
    assert fa_correlation(BRAIN, mean, STAY) < 0.8

    points = mean.volume.points
    chains = [Chain(recentring, member.transform) for member in members]
    assert np.abs(np.mean([c.to_scan(points) for c in chains], axis=0) - points).max() < 0.2
    assert np.abs(chains[0].to_template(chains[0].to_scan(points)) - points).max() < 0.2


@pytest.mark.parametrize("scale", [1, 0.05])
def test_the_mean_has_the_groups_size_on_an_upright_grid(scale):
    guess = replace(BRAIN, affine=np.diag([scale] * 3 + [1]) @ BRAIN.affine, acquired_mm=2 * scale)
    matrices = [movement([0, 0, 20], [3, 0, 0]) @ np.diag([s, s, s, 1]) for s in (1, 1.2, 1.44)]
    members = [Registered(replace(guess, affine=m @ guess.affine), Affine(m)) for m in matrices]
    mean, _ = unbiased_mean(guess, lambda: members)
    assert mean.size_mm3 == pytest.approx(1.2**3 * guess.size_mm3, rel=0.03)
    np.testing.assert_array_equal(mean.affine[:3, :3], mean.affine[0, 0] * np.eye(3))
    assert 1.2 * scale < mean.affine[0, 0] <= 2 * scale


def test_one_head_on_its_side_does_not_tilt_the_mean():
    poses = [movement([0, degrees, 0], [0, 0, 0]) for degrees in (-4, 0, 10, 90)]
    turn = Rotation.from_matrix(mean_affine(poses, np.zeros(3))[:3, :3])
    np.testing.assert_allclose(turn.as_rotvec(degrees=True), [0, 2, 0], atol=0.05)


def test_a_lesion_is_not_averaged_where_another_brain_is_healthy():
    lesion = np.zeros_like(BRAIN.mask)
    lesion[12:20, 14:22, 11:19] = True
    patient = replace(BRAIN, fa=np.where(lesion, 0.01, BRAIN.fa), lesion=lesion)
    healthy = unbiased_mean(BRAIN, lambda: [Registered(BRAIN, STAY)] * 2)[0]
    mixed = unbiased_mean(BRAIN, lambda: [Registered(BRAIN, STAY), Registered(patient, STAY)])[0]
    assert np.abs(mixed.fa - healthy.fa).mean() < 1e-3 and not mixed.lesion.any()
    alone = unbiased_mean(BRAIN, lambda: [Registered(patient, STAY)] * 2)[0]
    assert alone.lesion.sum() * alone.affine[0, 0] ** 3 == pytest.approx(8 * lesion.sum(), rel=0.2)
