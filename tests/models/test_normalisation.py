"""The removal of the coil's shading from MSMT-CSD."""

import json

import numpy as np
import pytest

from benchmarks.validation.shading import coil_shading, spread
from smsi_bidsapp.analysis.bootstrap import bootstrap
from smsi_bidsapp.models import MSMT
from smsi_bidsapp.models.msmt.normalisation import estimate_normalisation
from smsi_bidsapp.models.voxels import Voxels
from smsi_bidsapp.simulate import brain_phantom, protocol

TABLE = protocol({0: 3, 1000: 12, 2500: 24})
BALANCE = np.array([0.8, 1.0, 1.25])


def normalised(densities):
    """The normalisation of made-up densities (..., 3), which stand in for three b0 volumes."""
    voxels = Voxels(densities, protocol({0: 3}), np.arange(3))
    found = estimate_normalisation(voxels, lambda chunk: chunk.signal * chunk.s0[:, None])
    return found, found and voxels.as_image(found.field)


def mixtures(shape, rng):
    shares = rng.dirichlet([0.5, 0.5, 0.5], shape)
    return shares / BALANCE * rng.lognormal(0, 0.03, (*shape, 1))


@pytest.mark.parametrize("lesion", [1, 1.6, 0.3])
def test_shading_and_balance_are_found_despite_a_lesion(lesion, rng):
    x, y, z = np.mgrid[-1:1:20j, -1:1:20j, -1:1:20j]
    gain = 700 * np.exp(0.3 * x + 0.3 * y**2 - 0.2 * x * z + 0.1 * z**3)
    densities = mixtures(gain.shape, rng) * gain[..., None]
    densities[2:11, 4:13, 6:15] *= lesion
    found, field = normalised(densities)
    np.testing.assert_allclose(field, gain, 0.05)
    np.testing.assert_allclose(found.balance, BALANCE, 0.02)
    assert found.outliers == pytest.approx(0.09 * (lesion != 1), abs=0.02)


@pytest.mark.parametrize("slices", [1, 2, 4])
def test_a_slab_of_one_tissue_is_normalised(slices, rng):
    densities = np.zeros((30, 30, slices, 3))
    densities[..., 0] = np.exp(np.linspace(-0.3, 0.3, 30)[:, None, None] + 0.1 * np.arange(slices))
    found, field = normalised(densities * rng.lognormal(0, 0.03, densities.shape))
    np.testing.assert_allclose(field, densities[..., 0], 0.03)
    np.testing.assert_allclose(found.balance, 1, 0.01)


@pytest.mark.parametrize("shape", [(5000,), (70, 70), (6, 6, 6)])
def test_lists_of_voxels_and_tiny_images_are_left_alone(shape, rng):
    assert normalised(mixtures(shape, rng))[0] is None


@pytest.fixture(scope="module")
def fits():
    """The phantom; its fit without normalisation; and, shaded and far brighter, its fit with it."""
    phantom = brain_phantom(TABLE, (15, 17, 15), snr=50)
    plain = MSMT(TABLE, normalise=False).fit(phantom.data, phantom.mask)
    given = {f"{tissue}_response": rows for tissue, rows in plain.details["Responses"].items()}
    data = phantom.data * 20 * coil_shading(phantom.mask.shape)[..., None]
    return phantom, plain, data, MSMT(TABLE, **given).fit(data, phantom.mask, threads=2)


def test_msmt_is_freed_of_shading_and_of_the_scans_intensity(fits):
    phantom, plain, data, fit = fits
    white = phantom.labels > 2
    assert spread(data[white][:, 0] / phantom.data[white][:, 0]) > 0.3
    ratio = fit["wm"][white] / plain["wm"][white]
    assert spread(ratio) < 0.08
    assert np.median(fit["wm"][phantom.labels == 3]) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(fit["fod"][white], plain["fod"][white] * ratio[:, None], atol=1e-3)
    assert np.median((fit["wm"] + fit["gm"] + fit["csf"])[phantom.mask]) == pytest.approx(1, 0.02)
    assert fit.counts["off_scale"] == 0


def test_the_normalisation_is_recorded_and_cited(fits):
    _, plain, _, fit = fits
    about = json.loads(json.dumps(fit.details["Normalisation"]))
    assert about["Scale"] > 10 and about["Shading"][1] > 1.5 * about["Shading"][0]
    assert plain.details["Normalisation"] == "none"
    assert "raffelt2017" in fit.estimator.methods and "raffelt" not in plain.estimator.methods


def test_predictions_keep_the_shading_and_the_bootstrap_does_not(fits):
    phantom, plain, data, fit = fits
    white = phantom.labels > 2
    gain = data[white] / phantom.data[white]
    np.testing.assert_allclose(fit.predict()[white], gain * plain.predict()[white], 1e-3)
    assert spread(bootstrap(fit, 2).median["wm"][white] / fit["wm"][white]) < 0.2
