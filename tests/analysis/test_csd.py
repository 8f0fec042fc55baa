"""CSD of one shell, for tracking."""

import numpy as np
import pytest

from benchmarks.validation import shading as cases
from smsi_bidsapp import Acquisition
from smsi_bidsapp.analysis.tracts.csd import csd_fodfs
from smsi_bidsapp.models import DTI
from smsi_bidsapp.simulate import brain_phantom, fibre_signal, isotropic_signal, protocol

TABLE = protocol({0: 2, 2000: 20})


def integrals(fod):
    return fod[..., 0] * np.sqrt(4 * np.pi)


@pytest.mark.parametrize(("b", "count", "angle"), [(1000, 12, 90), (2000, 20, 60), (3000, 60, 45)])
def test_crossings_are_resolved_about_as_well_as_by_dipy(b, count, angle):
    ours, dipy = cases.crossing_errors({0: 2, b: count}, angle)
    assert ours < 1.3 * dipy


def test_an_fodf_integrates_to_white_matters_share_of_the_voxel():
    shares = np.r_[np.ones(20), 0.7, 0.4, np.zeros(10)][:, None, None, None]
    fibre = fibre_signal(TABLE, np.array([0.6, 0, 0.8]), 1.7, 0.3)
    data = 900 * (shares * fibre + (1 - shares) * 2.5 * isotropic_signal(TABLE, 3))
    fod = csd_fodfs(TABLE, data, 0.8 * shares[..., 0], np.ones(data.shape[:3], bool))
    np.testing.assert_allclose(integrals(fod), shares[..., 0], atol=0.05)


@pytest.fixture(scope="module")
def head():
    phantom = brain_phantom(TABLE, (20, 24, 18))
    fa = DTI(TABLE, max_b=2000).fit(phantom.data, phantom.mask)["fa"]
    return phantom, fa, phantom.labels > 2


def test_shading_is_removed_whatever_the_threads(head):
    phantom, fa, white = head
    shaded = phantom.data * cases.coil_shading(white.shape)[..., None]
    plain, fod = (
        csd_fodfs(TABLE, data, fa, white, mask=phantom.mask) for data in (phantom.data, shaded)
    )
    np.testing.assert_allclose(integrals(fod)[white], integrals(plain)[white], 0.08)
    assert np.median(integrals(fod)[white]) == pytest.approx(1, abs=0.1) and not fod[~white].any()
    assert np.array_equal(fod, csd_fodfs(TABLE, shaded, fa, white, mask=phantom.mask, threads=2))


def test_only_one_echo_time_is_used(head):
    phantom, fa, white = head
    echo_times = np.repeat([0.12, 0.06], len(TABLE))
    both = Acquisition(np.tile(TABLE.bvals, 2), np.tile(TABLE.bvecs, (2, 1)), echo_times=echo_times)
    data = np.concatenate([0.4 * phantom.data[::-1], phantom.data], axis=-1)
    alone = csd_fodfs(TABLE, phantom.data, fa, white)
    np.testing.assert_allclose(csd_fodfs(both, data, fa, white), alone, atol=1e-4)


def test_unusable_voxels_and_an_empty_region_get_no_fodf(head):
    phantom, fa, white = head
    data = phantom.data.copy()
    data[:7], data[7, ..., 5] = 0, np.nan
    fod = csd_fodfs(TABLE, data, fa, white, mask=phantom.mask)
    assert not fod[:8].any() and np.median(integrals(fod)[8:][white[8:]]) > 0.8
    assert not csd_fodfs(TABLE, data, fa, np.zeros_like(white)).any()


@pytest.mark.usefixtures("needs_mrtrix")
def test_a_strongly_shaded_head_comes_out_as_from_mtnormalise(real_data):
    data, acquisition, mask = cases.real_head("axial")
    every_other = np.s_[::2, ::2]
    before, theirs, ours = cases.beside_mtnormalise(
        data[every_other], acquisition, mask[every_other]
    )
    assert cases.spread(before / theirs) > 0.5 and cases.spread(ours / theirs) < 0.1
    assert np.median(ours / theirs) == pytest.approx(1, abs=0.08)
