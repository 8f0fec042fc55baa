"""Free-water DTI, QTI, SANDI, MAP-MRI and MSMT-CSD."""

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.validation import signal_models as cases
from smsi_bidsapp import DataError, UsageError
from smsi_bidsapp.core.solvers.semidefinite import nearest_semidefinite
from smsi_bidsapp.models import MAPMRI, MSMT, QTI, SANDI, FreeWaterDTI
from smsi_bidsapp.models.sandi import sphere_diffusivity
from smsi_bidsapp.simulate import add_noise, fibre_signal, isotropic_signal, protocol
from smsi_bidsapp.simulate.protocols import spread_directions


def test_free_water_is_exact_without_noise_and_needs_two_shells(rng):
    table = cases.FREE_WATER_TABLE
    signals, fw = cases.wet_tissue(table, 30, np.inf, rng)
    fit = FreeWaterDTI(table).fit(signals, sigma=0)
    assert fit["fw"] == pytest.approx(fw, abs=1e-3)
    assert fit["fa"] == pytest.approx(cases.fa_of(1.6, 0.35), abs=2e-3)
    fluid = FreeWaterDTI(table).fit(add_noise(isotropic_signal(table, np.full(50, 3)), 0.02, rng))
    assert np.median(fluid["fw"]) > 0.97 and np.isnan(fluid["fa"]).mean() > 0.9
    assert not fit.estimator.cautions and FreeWaterDTI(protocol("clinical")).cautions
    with pytest.raises(DataError, match="On one shell, any share"):
        FreeWaterDTI(protocol("single"))


def test_free_water_errs_no_more_than_dipy():
    ours, theirs = cases.free_water_errors(cases.FREE_WATER_TABLE, 150, 20)
    assert np.all(ours < 1.02 * theirs)


@pytest.mark.parametrize("shapes", [(1, -0.5), (1, 0)])
@pytest.mark.parametrize("constraints", [True, False])
def test_qti_is_exact_on_its_own_model(shapes, constraints, rng):
    table, roots = cases.btensor_table(shapes), rng.normal(0, 0.5, (4, 3, 3))
    tensors = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(3)
    decays = np.einsum("vij,tij->vt", table.btensors / 1000, tensors)
    fit = QTI(table, constraints=constraints).fit(np.exp(decays.var(1) / 2 - decays.mean(1)))
    values, of_mean = np.linalg.eigvalsh(tensors), np.linalg.eigvalsh(tensors.mean(axis=0))
    md, shear = values.mean(), values.var(axis=1).mean()
    expected = {
        "md": md,
        "fa": np.sqrt(1.5 * of_mean.var() / np.mean(of_mean**2)),
        "ufa": np.sqrt(1.5 * shear / np.mean(values**2)),
        "kiso": 3 * values.mean(axis=1).var() / md**2,
        "kaniso": 1.2 * shear / md**2,
        "op": np.sqrt(of_mean.var() / shear),
    }
    assert {name: float(fit[name]) for name in expected} == pytest.approx(expected, abs=1e-4)


def test_the_semidefinite_solver_agrees_with_a_factorised_search(rng):
    root, optimum = rng.normal(size=(12, 7)), rng.normal(size=7)
    hessian, places = root.T @ root, np.transpose(np.tril_indices(3))
    weights = np.where(places[:, 0] == places[:, 1], 1, np.sqrt(2))

    def unknowns(free):
        factor = free[1:].reshape(3, 3)
        return np.r_[free[0], weights * (factor @ factor.T)[*places.T]]

    start = np.r_[0, np.eye(3).ravel()]
    best = minimize(lambda free: np.sum((root @ (unknowns(free) - optimum)) ** 2), start).x
    found = nearest_semidefinite(
        hessian[None], optimum[None], unknowns(start)[None], places, np.array([1e-9])
    )
    assert found[0] == pytest.approx(unknowns(best), abs=1e-3)
    assert np.abs(found[0] - optimum).max() > 0.1


def test_qti_finds_microscopic_anisotropy_or_says_that_it_cannot(rng):
    table = cases.btensor_table()
    for name in ("Aligned fibres", "Sticks and zeppelins, κ = 6", "Disordered, mildly anisotropic"):
        signal, truth = cases.mixture(table, cases.MIXTURES[name], 100, rng)
        fit = QTI(table).fit(add_noise(signal, 0.025, rng))
        assert fit["ufa"].mean() == pytest.approx(truth, abs=0.05) and fit["kiso"].min() >= 0
    linear = QTI(protocol("clinical"))
    assert [p.name for p in linear.parameters] == ["fa", "md", "nrmse"]
    assert "cannot determine µFA" in linear.cautions[0]


def test_the_constraints_of_qti_add_little_anisotropy_to_isotropic_tissue(rng):
    table = cases.btensor_table()
    signal = cases.mixture(table, cases.MIXTURES["Two isotropic pools"], 200, rng)[0]
    fit = QTI(table).fit(add_noise(signal, 0.02, rng))
    assert fit["ufa"].mean() < 0.16 and fit["kaniso"].min() >= 0


def test_spheres_match_the_pulses_integrated_numerically():
    radii = np.array([3.0, 6, 12])
    expected = -np.log(cases.sphere_signal(np.array([1000]), radii))[:, 0]
    assert sphere_diffusivity(radii, 3, 22, 13) == pytest.approx(expected, rel=0.02)


def test_sandi_beats_a_guess_and_its_intervals_cover(rng):
    signals, truth = cases.grey_matter(400, 50, rng)
    fit = SANDI(cases.SANDI_TABLE, **cases.TIMINGS).fit(signals)
    for name, values in truth.items():
        assert np.mean(np.abs(fit[name] - values) < 2 * fit[f"{name}sd"]) > 0.88
    for name in ("fsoma", "fextra", "rsoma", "dextra"):
        assert cases.rms(fit[name] - truth[name]) < 0.8 * truth[name].std()
    assert fit["fneurite"] + fit["fsoma"] + fit["fextra"] == pytest.approx(1, abs=1e-5)


def test_mapmri_is_right_for_a_gaussian():
    table, time = protocol("hcp"), 0.022 - 0.013 / 3
    fit = MAPMRI(table, **cases.TIMINGS).fit(fibre_signal(table, [0, 0.6, 0.8], 1.7, 0.3))
    expected, spreads = cases.gaussian_indices(1.7, 0.3, time), 2e-3 * time * np.r_[1.7, 0.3, 0.3]
    expected["msd"] = spreads.sum()
    expected["qiv"] = 4 * np.pi**2 / (expected["rtop"] * np.sum(1 / spreads))
    assert [fit[name] / value for name, value in expected.items()] == pytest.approx([1] * 5, 1e-3)
    assert fit["ng"] < 1e-3
    with pytest.raises(UsageError, match="even"):
        MAPMRI(table, order=5)


@pytest.mark.parametrize(("penalised", "stated"), [("signal", 1.28), ("nongaussian", 1.03)])
def test_the_bias_of_rtop_is_as_the_caveat_says(penalised, stated, rng):
    table = protocol("hcp")
    signal = add_noise(fibre_signal(table, cases.axes(60, rng), 1.7, 0.3), 1 / 40, rng)
    rtop = MAPMRI(table, penalised=penalised, **cases.TIMINGS).fit(signal)["rtop"]
    truth = cases.gaussian_indices(1.7, 0.3, 0.022 - 0.013 / 3)["rtop"]
    assert rtop.mean() / truth == pytest.approx(stated, abs=0.03)


@pytest.mark.parametrize("name", ["8shell", "dsi"])
def test_mapmri_agrees_with_dipy(name, real_data):
    assert np.mean(cases.propagator_gaps(name, 60) < 0.02) > 0.93


@pytest.mark.usefixtures("needs_mrtrix")
def test_msmt_agrees_with_mrtrix(real_data):
    signals, acquisition = cases.real_voxels("2shell", 200)
    fit = MSMT(acquisition).fit(signals)
    theirs = cases.dwi2fod(signals, acquisition, fit.details["Responses"], spread_directions(300))
    assert cases.distance(fit["fod"], theirs[0]) < 0.01


def test_msmt_resolves_crossings_and_says_what_it_assumed(rng):
    table = protocol("clinical")
    assert np.median(cases.peak_errors(table, 30, 60, rng, 40)) < 6
    white = add_noise(fibre_signal(table, cases.axes(40, rng), 1.7, 0.3), 0.02, rng)
    fit = MSMT(table).fit(white)
    assert fit.details["AssumedResponses"] == ["gm", "csf"] and len(fit.warnings) == 2
    assert np.median(fit["wm"]) == pytest.approx(1, abs=0.1)


def test_a_liquid_crystals_microscopic_anisotropy_is_high_whatever_its_fa(real_data):
    signals, acquisition = cases.liquid_crystal()
    fit = QTI(acquisition).fit(signals[::3])
    for own in (fit["fa"] < 0.4, fit["fa"] > 0.7):
        assert own.sum() > 20 and np.median(fit["ufa"][own]) > 0.85
