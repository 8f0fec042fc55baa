import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.fibre_voxels import Tissue, fibre_voxels, rician
from benchmarks.phantoms import HUYNH_CASES, HUYNH_UFA, huynh_case, huynh_phantom, random_tissue
from benchmarks.validation.priors import DISPERSED, FAST, NEONATAL, smsi_errors
from benchmarks.validation.smsi import (
    FWE,
    SIGMA,
    SNRS,
    TISSUES,
    command_errors,
    fibre_means,
    fit_noisy,
    means,
)
from smsi_bidsapp import Acquisition, DataError
from smsi_bidsapp.core.signal.decomposition import Decomposition
from smsi_bidsapp.core.signal.fibre_kernel import zeppelin_mean
from smsi_bidsapp.core.signal.harmonics import unit
from smsi_bidsapp.models import DTI, SMSI
from smsi_bidsapp.models.learned.stand_in import stand_in
from smsi_bidsapp.models.smsi.rician_means import RicianMeans
from smsi_bidsapp.simulate import add_noise, fibre_signal, isotropic_signal, protocol
from tests.helpers import rmse

HCP = protocol("hcp")


@pytest.fixture(scope="module")
def smsi():
    return SMSI(HCP, spectrum=True)


@pytest.mark.parametrize("truth", np.arange(10) / 10)
def test_free_water_phantom(smsi, truth, rng):
    """The limit on v_iso is the one that the README states."""
    signal = huynh_phantom(HCP, rng, 3000, viso=truth)
    viso, vfw, vic, ufa = means(smsi, signal, rng, "viso", "vfw", "vic", "ufaide")
    assert viso == pytest.approx(truth, abs=0.04)
    if truth <= 0.8:
        assert vfw == pytest.approx(truth, abs=0.06)
    if truth <= 0.7:
        assert vic == pytest.approx(0.5, abs=0.1)
        assert ufa == pytest.approx(HUYNH_UFA, abs=0.06)


def test_crossings_lower_fa_and_coherence_and_up_to_three_keep_viso_low(smsi, rng):
    signals = [huynh_phantom(HCP, rng, bundles=count) for count in (1, 2, 3, 4, 6, 10)]
    viso, oci = np.transpose([means(smsi, signal, rng, "viso", "oci") for signal in signals])
    fa = [means(DTI(HCP), signal, rng, "fa")[0] for signal in signals[:3]]
    assert max(viso[:3]) <= 0.08
    assert (np.diff(fa) < -0.2).all() and (np.diff(oci) < 0).all()


@pytest.mark.parametrize("case", HUYNH_CASES)
def test_slow_isotropic_pools_are_isotropic(smsi, case, rng):
    viso, vfw = means(smsi, huynh_case(HCP, case), rng, "viso", "vfw")
    assert viso >= 0.85 and vfw < 0.08


@pytest.fixture(scope="module", params=["hcp", "infant"])
def on_both_protocols(request, smsi):
    return smsi if request.param == "hcp" else SMSI(protocol("infant"))


@pytest.mark.parametrize(("tissue", "limit"), list(zip(DISPERSED, (0.07, 0.13, 0.22), strict=True)))
def test_dispersion_leaks_into_viso_no_more_than_documented(on_both_protocols, tissue, limit):
    assert smsi_errors(on_both_protocols, tissue)[0] <= limit


@pytest.mark.parametrize("tissue", NEONATAL)
def test_unmyelinated_fibres_keep_their_share_but_leak_into_viso(on_both_protocols, tissue):
    assert (np.abs(smsi_errors(on_both_protocols, tissue)) <= [0.19, 0.04, 0.05]).all()


def test_fast_axons_keep_their_share(on_both_protocols):
    assert abs(smsi_errors(on_both_protocols, FAST)[1]) <= 0.08


@pytest.mark.parametrize("snr", SNRS)
@pytest.mark.parametrize("name", ["The paper's", "Grey", "Neonatal", "Wet"])
def test_fwe_maps_hold_for_any_bundles_and_dispersion(on_both_protocols, name, snr, rng):
    """The limits are those that the README states."""
    tissue = TISSUES[name]
    for layout in ((1, np.inf), (3, np.inf), (10, np.inf), (1, 1)):
        count = 3000 if snr == 10 else 500
        found = fibre_means(on_both_protocols, tissue, snr, rng, layout, count=count)
        assert (np.abs(found - tissue.truth)[:2] <= [0.05, 0.08]).all()


def test_fwe_maps_hold_through_denoising_and_debiasing(tmp_path):
    # The paper's start saves a long training, and with this λ∥ it has the default FWE maps.
    flags = ["--set", "smsi.start=paper", "--set", "smsi.axial_range=1.5,2.5"]
    errors = command_errors(tmp_path, "infant", [20], [(1, np.inf), (10, np.inf)], flags)
    assert (np.abs(errors) <= [0.05, 0.08, 0.2]).all()


def test_fwe_maps_read_a_slow_pool_as_fibres(smsi, rng):
    pool = Tissue(0.5, 1.7, 0.435, slow=1.0)
    ufa, umd, viso = fibre_means(smsi, pool, 20, rng, names=("ufafwe", "umdfwe", "viso"))
    assert ufa > 0.5 and viso > 0.9
    assert umd == pytest.approx(pool.slow_diffusivity, abs=0.2)


def test_fwe_maps_ignore_the_order_of_volumes_and_the_axes(smsi, rng):
    noisy = rician(fibre_voxels(HCP, TISSUES["Grey"], rng, 100), 10, rng)
    order, turn = rng.permutation(len(HCP)), Rotation.random(rng=rng)
    other = Acquisition(HCP.bvals[order], turn.apply(HCP.bvecs[order]))
    # The paper's start needs no long training. With the same λ∥ it has the same FWE maps.
    literal = SMSI(other, start="paper", axial_range=smsi.options["axial_range"])
    first = smsi.fit(noisy, sigma=0.1, magnitude=True)
    second = literal.fit(noisy[:, order], sigma=0.1, magnitude=True)
    for name in FWE:
        assert second[name] == pytest.approx(first[name], abs=1e-3)


def test_fwe_maps_follow_the_options_for_fixed_tissue(rng):
    fixed = Acquisition(4 * HCP.bvals, HCP.bvecs)
    tissue = Tissue(0.5, 0.5, 0.15, free=0.2, free_diffusivity=2.0)
    mobile = fibre_voxels(fixed, tissue, rng, 300, 6)
    options = {"start": "paper", "axial_range": (0.35, 0.65), "free_water": 2}
    plain, allowing = (SMSI(fixed, **options, immobile=most) for most in (0, 0.3))

    def errors(estimator, signal):
        fit = estimator.fit(rician(signal, 40, rng), sigma=1 / 40, magnitude=True)
        return np.abs([fit[name].mean() for name in FWE] - tissue.truth)

    assert (errors(plain, mobile) <= [0.05, 0.08, 0.03]).all()
    # Shell means hardly tell an immobile pool from sticks, so the option only lessens the error.
    with_pool = 0.15 + 0.85 * mobile
    assert errors(allowing, with_pool)[0] < errors(plain, with_pool)[0] / 3


@pytest.mark.parametrize("bundles", [1, 2, 10])
def test_shell_means_lose_their_rician_bias(bundles, rng):
    clean, decomposition = fibre_voxels(HCP, TISSUES["Wet"], rng, 2000, bundles), Decomposition(HCP)
    coefficients, truth = decomposition(rician(clean, 10, rng)), decomposition.means(clean).mean(0)
    assert coefficients[:, len(truth) - 1].mean() > truth[-1] + 0.03
    found = RicianMeans(decomposition)(coefficients, np.full(len(clean), 0.1))
    assert found.mean(axis=0) == pytest.approx(truth, abs=0.006)


def test_the_seed_hardly_matters(smsi):
    other = SMSI(HCP, seed=1)
    for tissue in (*DISPERSED, *NEONATAL, FAST):
        assert smsi_errors(other, tissue) == pytest.approx(smsi_errors(smsi, tissue), abs=0.02)


def test_the_papers_start_keeps_the_papers_atoms():
    literal = SMSI(HCP, start="paper")
    axial, radial = literal.atoms.T
    assert len(axial) == 130 and set(axial[axial > radial]) == {1.5, 1.6, 1.7, 1.8, 1.9, 2.0}
    assert "atypical" not in literal.fit(np.ones(len(HCP)))


def test_random_tissue(smsi, rng):
    signal, truth = random_tissue(HCP, rng, 1500)
    fit, fibrous = fit_noisy(smsi, signal, rng), truth["viso"] < 0.5
    assert rmse(fit["viso"], truth["viso"]) <= 0.15
    assert rmse(fit["vic"][fibrous], truth["vic"][fibrous]) <= 0.12
    for name, voxels in (("viso", slice(None)), ("vic", fibrous)):
        scores = ((fit[name] - truth[name]) / fit[f"{name}sd"])[voxels]
        assert rmse(scores, 0) == pytest.approx(1, abs=0.25)
    assert (fit["vfw"] <= fit["viso"] + 1e-6).all() and np.mean(fit["atypical"] > 1) < 0.01


def test_indices_come_from_a_spectrum_that_fits_the_means(smsi, rng):
    noisy = add_noise(huynh_phantom(HCP, rng, 200, viso=0.3), SIGMA, rng, rician=False)
    fit, (axial, radial) = smsi.fit(noisy, sigma=SIGMA), smsi.atoms.T
    spectrum = fit["spectrum"]
    assert spectrum.min() >= 0 and spectrum.sum(axis=1) == pytest.approx(1, abs=1e-5)
    assert fit["viso"] == pytest.approx(spectrum @ (axial == radial), abs=1e-5)
    assert fit["urd"] == pytest.approx(spectrum @ radial, abs=1e-5)
    restricted = (axial > radial) & (axial >= 2.6**2 * radial)
    assert fit["vic"] * fit["vaniso"] == pytest.approx(spectrum @ restricted, abs=1e-5)
    for shell in HCP.shells:
        measured = noisy[:, shell.volumes].mean(axis=1) / noisy[:, HCP.is_b0].mean(axis=1)
        predicted = spectrum @ zeppelin_mean(shell.b / 1000, axial, radial)
        assert rmse(predicted, measured) < 1.5 * SIGMA / np.sqrt(shell.count)


def test_anisotropy_indices_of_aligned_sticks_are_one(smsi):
    fit = smsi.fit(fibre_signal(HCP, [0, 0, 1], 1.7, 0), sigma=0.0)
    assert fit["mai"] > 0.9 and fit["oci"] > 0.95


def test_literal_start_fits_the_means_but_overestimates_viso(rng):
    signal = huynh_phantom(HCP, rng, 200)
    viso, error = means(SMSI(HCP, start="paper"), signal, rng, "viso", "nrmse")
    assert viso > 0.2 and error < 0.03


def test_degeneracy_marks_anisotropic_atoms_that_stand_for_isotropic_signal(rng):
    literal = SMSI(HCP, start="paper")
    means_only = np.tile(zeppelin_mean(HCP.bvals / 1000, 1.7, 0.2), (100, 1))
    assert means(literal, huynh_phantom(HCP, rng, 100), rng, "di")[0] < 0.02
    fit = literal.fit(means_only, sigma=0.0)
    assert fit["di"] == pytest.approx(fit["vaniso"], abs=1e-3)


def test_tau_and_gamma_come_from_the_data(rng):
    axes = np.eye(3)[rng.integers(0, 3, 600)]
    callosum = 0.75 * fibre_signal(HCP, axes, 2, 0) + 0.25 * fibre_signal(HCP, axes, 2, 0.5)
    signal = np.vstack([callosum, np.tile(isotropic_signal(HCP, 3.0), (600, 1))])
    estimator = SMSI(HCP, tau="auto", gamma1="auto", gamma2="auto")
    fit = estimator.fit(add_noise(signal, 0.01, rng, rician=False), sigma=0.01)
    assert fit.details["Tau"] == pytest.approx(2, abs=0.15)
    assert all(1e-5 <= gamma <= 1 for gamma in fit.details["Gamma"])
    assert fit["viso"][:600].mean() < 0.12 and fit["viso"][600:].mean() > 0.9


def test_one_shell_is_refused():
    with pytest.raises(DataError, match="at least 2 distinct shells"):
        SMSI(protocol("single"))


def test_subjects_scanned_alike_share_one_network(rng):
    moved = Rotation.from_rotvec(rng.normal(0, 0.02, (len(HCP), 3))).apply(HCP.bvecs.copy())
    other = Acquisition(HCP.bvals + 5 + rng.uniform(-10, 10, len(HCP)) * ~HCP.is_b0, moved)
    lopsided = Acquisition(HCP.bvals, unit(HCP.bvecs * [1, 1, 0.2]))
    first, second, third = (stand_in(a) for a in (HCP, other, lopsided))
    np.testing.assert_array_equal(first.btensors, second.btensors)
    assert not np.allclose(first.btensors, third.btensors)
