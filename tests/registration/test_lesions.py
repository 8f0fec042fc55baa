"""A lesion must not pull at the warp."""

import numpy as np
from scipy import ndimage

from smsi_bidsapp.registration.diffeomorphic import deform
from smsi_bidsapp.registration.mirror import filled
from smsi_bidsapp.registration.volume import Volume


def test_the_warp_does_not_follow_what_the_weights_hide(rng):
    fixed = ndimage.gaussian_filter(rng.normal(size=(28, 28, 28)), 1.5)
    fixed /= fixed.std()
    moving, weights = fixed.copy(), np.ones(fixed.shape)
    inside = np.s_[5:13, 10:18, 15:23]
    moving[inside], weights[2:16, 7:21, 12:26] = np.roll(fixed, 2, axis=0)[inside], 0

    def displacement(weights):
        field = deform(fixed[None], moving[None], weights).to_moving
        return np.linalg.norm(field, axis=0)[inside].mean()

    plain = displacement(np.ones_like(weights))
    assert plain > 0.7
    assert displacement(weights) < plain / 3


def test_a_lesion_is_filled_from_its_mirror_image_where_that_is_healthy(rng):
    values = ndimage.gaussian_filter(rng.normal(size=(30, 36, 28)), 1.5)
    values = (0.5 + 2 * (values + values[::-1])).astype(np.float32)
    mask = np.pad(np.ones((26, 32, 24), bool), 2)
    one_sided, midline = np.zeros((2, *mask.shape), bool)
    one_sided[4:10, 8:16, 8:16], midline[13:17, 22:28, 8:16] = True, True
    lesion, affine = one_sided | midline, np.diag([5.0, 5, 5, 1])
    ([dark], unmirrored), ([bright], _) = (
        filled([Volume(np.where(lesion, damage, values * mask), affine, mask)], lesion)
        for damage in (0, 1)
    )
    assert np.array_equal(dark.values, bright.values)
    assert np.array_equal(unmirrored, midline)
    assert np.abs(dark.values - values)[one_sided].mean() < 0.2 * values.std()
