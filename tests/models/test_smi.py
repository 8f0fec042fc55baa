import numpy as np
import pytest

from benchmarks.validation.smi_intervals import simulate, through_the_command
from smsi_bidsapp import Acquisition, UsageError
from smsi_bidsapp.analysis.sensitivity import assess, sensitivities
from smsi_bidsapp.models import MCSMT, NODDI, SMI
from smsi_bidsapp.models.shared.standard_model import STANDARD_NAMES
from smsi_bidsapp.models.smi.prior import Prior, is_prolate, signals_of
from smsi_bidsapp.preprocess.noise.debias import debias_moments
from smsi_bidsapp.preprocess.noise.denoise import mppca
from smsi_bidsapp.simulate import add_noise, isotropic_signal, protocol
from smsi_bidsapp.simulate.white_matter import white_matter
from tests.helpers import rmse

A = protocol("clinical")
PAPER = Prior((0.5, 2, 2, 0.7, 0.45), (0.06, 1, 1, 0.1, 0.06), False, False)


def errors(estimator, rng, snr=25, rician=False, watson=False):
    clean, truth = white_matter(estimator.acquisition, 4000, rng, watson=watson)
    fit = estimator.fit(add_noise(clean, 1 / snr, rng, rician=rician), sigma=1 / snr)
    return {name: rmse(fit[name], truth[name]) for name in STANDARD_NAMES}


@pytest.fixture(scope="module", params=["network", "cubic"])
def smi(request):
    return SMI(A, regression=request.param)


@pytest.mark.parametrize("rician", [False, True])
@pytest.mark.parametrize("watson", [False, True])
def test_accuracy_on_two_shells(smi, rng, watson, rician):
    found = errors(smi, rng, watson=watson, rician=rician)
    assert found["f"] <= 0.09 and found["p2"] <= 0.062


def test_many_sparse_shells_get_their_own_orders(rng):
    sparse = SMI(protocol({0: 6, 750: 3, 1500: 6, 2250: 9, 3000: 12, 4500: 18, 6000: 45}))
    assert sparse.fit(np.ones(99)).details["HarmonicOrders"] == [0, 0, 2, 2, 2, 4, 6]
    assert errors(sparse, rng)["f"] < 0.075


def test_other_encodings_are_used_and_help(rng):
    table = protocol({0: 5, 1000: 20, 2000: 40, 2001: 40})
    mixed = Acquisition(table.bvals, table.bvecs, np.where(table.bvals == 2001, -0.5, 1))
    with_planar, linear = errors(SMI(mixed), rng, 100), errors(SMI(table), rng, 100)
    assert with_planar["da"] < 0.6 * linear["da"] and with_planar["p2"] < 0.9 * linear["p2"]


def test_the_prior_is_the_papers(rng):
    draws = PAPER.draw(50_000, rng)
    assert draws[is_prolate(draws), :5].mean(axis=0) == pytest.approx(
        [0.499, 1.77, 1.91, 0.69, 0.461], abs=0.012
    )
    with pytest.raises(UsageError, match="unphysical"):
        SMI(A, prior_mean=(0.5, 2, 0.3, 2.5, 0.4))


def test_posterior_sd_is_calibrated(smi, rng):
    draws = PAPER.draw(4000, rng)
    draws = draws[is_prolate(draws)]
    noisy = add_noise(signals_of(draws, A, rng.normal(size=(len(draws), 3))), 0.03, rng)
    fit = smi.fit(noisy, sigma=0.03)
    for name, truth in zip(STANDARD_NAMES, draws.T, strict=False):
        assert np.std((fit[name] - truth) / fit[f"{name}sd"]) == pytest.approx(1, abs=0.15), name
        assert 0.9 <= np.mean(np.abs(fit[name] - truth) < 1.96 * fit[f"{name}sd"]) <= 0.98, name


@pytest.mark.usefixtures("no_shared_networks")
def test_training_does_not_depend_on_threads(rng):
    noisy = add_noise(white_matter(A, 50, rng)[0], 0.03, rng)
    one, two = (SMI(A).fit(noisy, sigma=0.03, threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(one["f"], two["f"])


def test_fluid_cannot_be_taken_for_white_matter(rng):
    noisy = add_noise(np.tile(isotropic_signal(A, 3.0), (500, 1)), 0.02, rng)
    fit = SMI(A).fit(noisy, sigma=0.02, magnitude=True)
    assert np.percentile(fit["f"], 95) < 0.1 and np.percentile(fit["p2"], 95) < 0.1
    assert np.median(fit["atypical"]) > 1


def test_intervals_are_calibrated_after_denoising(tmp_path):
    scans = {snr: simulate("hcp", "prior", snr) for snr in (10, 20, 40)}
    for result in through_the_command(tmp_path, scans).values():
        assert result.covered.min() >= 0.9 and result.covered.max() <= 0.98


def test_a_longer_scan_gives_a_better_f_after_denoising():
    errors = {}
    for name in ("clinical", "hcp"):
        scan = simulate(name, "test ranges", 10, shape=(8, 8, 8))
        denoised = mppca(scan.data)
        fit = SMI(scan.acquisition).fit(
            debias_moments(denoised.data, scan.sigma),
            sigma=denoised.sigma_left,
            original_sigma=scan.sigma,
            magnitude=False,
        )
        errors[name] = rmse(fit["f"].ravel(), scan.truth[0])
    assert errors["hcp"] < min(0.1, errors["clinical"])


def test_free_water_compartment(rng):
    tissue, water = white_matter(A, 2000, rng)[0], rng.uniform(0, 0.8, (2000, 1))
    noisy = add_noise((1 - water) * tissue + water * isotropic_signal(A, 3.0), 0.02, rng)
    assert rmse(SMI(A, free_water=True).fit(noisy, sigma=0.02)["fw"], water[:, 0]) < 0.1
    assert "fw" not in SMI(A).fit(noisy[:2])


def test_matrix_of_a_linear_estimator(rng):
    truths = rng.uniform(1, 3, (500, 2))
    expected = np.array([0.5, -2]) * truths.mean(axis=0) / 4
    assert sensitivities(truths, truths @ [0.5, -2] + 7, 4) == pytest.approx(expected)


def test_quoted_matrix_entries():
    noddi, mcsmt, smi = (
        assess(e, 25, count=4000) for e in (NODDI(A), MCSMT(A), SMI(A, tie_p4=True))
    )
    assert [*noddi.matrix[1], mcsmt.matrix[0][1]] == pytest.approx([-0.42, 0.62, 0.33], abs=0.06)
    assert np.diag(smi.matrix) == pytest.approx([0.78, 0.59, 0.37, 0.40, 0.88], abs=0.05)
    assert smi.matrix[0][0] + smi.prior_matrix[0][0] == pytest.approx(1, abs=0.1)
