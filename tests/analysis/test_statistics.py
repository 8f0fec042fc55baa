import numpy as np
import pytest
from scipy import stats
from scipy.optimize import curve_fit

from benchmarks.validation.group import growth_coverage
from benchmarks.validation.regions import dice_after_registration
from smsi_bidsapp.analysis.regions import Probe, summarise
from smsi_bidsapp.registration.volume import world_points
from smsi_bidsapp.statistics.growth import fit_growth
from smsi_bidsapp.statistics.univariate import false_discovery_rates


def test_false_discovery_rates_match_scipy(rng):
    p = rng.random(40) ** 3
    assert false_discovery_rates(np.r_[np.nan, p])[1:] == pytest.approx(
        stats.false_discovery_control(p)
    )


@pytest.mark.parametrize("sessions", [1, 3])
def test_growth_intervals_hold_with_repeated_sessions(rng, sessions):
    tau, coverage = growth_coverage(rng, sessions, 300)
    assert tau == pytest.approx(8, rel=0.04) and 0.9 < coverage < 0.98


def test_growth_matches_curve_fit_and_admits_what_it_cannot_tell(rng):
    ages, noise, subjects = rng.uniform(2, 36, 80), rng.normal(0, 0.01, 80), np.arange(80)
    values = 0.6 - 0.3 * np.exp(-ages / 8) + noise
    best, covariance = curve_fit(
        lambda t, a, tau, b: a * np.exp(-t / tau) + b, ages, values, (-1, 5, 1)
    )
    fit = fit_growth(ages, values, subjects)
    assert [fit.a, fit.tau, fit.b] == pytest.approx(best, rel=1e-4)
    assert [fit.a_ci_high - fit.a, fit.b_ci_high - fit.b] == pytest.approx(
        1.991 * np.sqrt(np.diag(covariance)[::2]), rel=0.01
    )
    assert "no change" in fit_growth(ages, noise, subjects).status
    assert "does not level off" in fit_growth(ages, noise + 0.01 * ages, subjects).status
    assert "fewer than" in fit_growth(ages, values, subjects % 3).status


def test_unphysical_values_go_first_and_then_outliers():
    values = np.r_[np.nan, -3, 50, 0.95, np.linspace(0.4, 0.5, 20)]
    assert summarise(values, (0, 1), 2.0) == pytest.approx(
        {"n_used": 20, "mean": 0.45, "median": 0.45, "std": np.std(values[4:], ddof=1)}
    )
    assert summarise(np.array([0.2, 0.6]), (0, 1), "none", np.array([3, 1]))[
        "mean"
    ] == pytest.approx(0.3)


def test_regions_shrink_by_one_millimetre_voxel():
    labels = np.zeros((9, 9, 9), int)
    labels[2:7, 2:7, 2:7] = 4
    found, core = Probe(
        labels.shape, np.eye(4), world_points(labels.shape, np.eye(4)).reshape(-1, 3), 1.0
    ).labels(labels)
    assert (found == labels.ravel()).all() and np.sum(core & (found == 4)) == 27


def test_a_known_warp_is_recovered(real_data, rng):
    dice, round_trip = dice_after_registration("FA-2mm", rng)
    assert np.median(dice) >= 0.85 and round_trip < 0.3
