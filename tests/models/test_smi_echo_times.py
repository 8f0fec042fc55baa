import numpy as np
import pytest

from benchmarks.validation.echo_times import (
    PROTOCOLS,
    RANGES,
    echo_protocol,
    relaxing_tissue,
    rician,
    t2_errors,
)
from smsi_bidsapp import Acquisition, UsageError
from smsi_bidsapp.analysis.bootstrap import bootstrap
from smsi_bidsapp.core.signal.harmonics import axial_harmonics
from smsi_bidsapp.core.signal.relaxation import group_echo_times
from smsi_bidsapp.models import SMI
from smsi_bidsapp.models.learned.stand_in import stand_in
from smsi_bidsapp.models.smi.echo_times import t2_problem
from smsi_bidsapp.models.smi.prior import Prior, Signals, T2Prior
from smsi_bidsapp.simulate import protocol
from smsi_bidsapp.simulate.white_matter import white_matter
from tests.helpers import rmse

A = echo_protocol(PROTOCOLS["60, 95, 130"])
TWO_SHELLS = [(0, 4), (1000, 20), (2000, 30)]
FLUID = np.exp(-0.003 * A.bvals - A.echo_times / 1.5)


def repeated_at(*echo_times):
    return echo_protocol([(time, *shell) for time in echo_times for shell in TWO_SHELLS])


@pytest.fixture(scope="module")
def smi():
    return SMI(A)


@pytest.fixture(scope="module")
def tissue():
    return relaxing_tissue(A, 300, np.random.default_rng(1))


def test_three_echo_times_give_t2_and_f_at_te_0(smi):
    errors, covered = t2_errors(smi)
    assert len(A) == 200 and not smi.cautions
    assert np.all(np.less(errors, [0.08, 10, 8])) and min(covered) > 0.9


@pytest.mark.parametrize(
    ("name", "regression"), [("Unlike shells; no b0 at 130", "network"), ("b-tensors", "cubic")]
)
def test_other_protocols(name, regression):
    errors, _ = t2_errors(SMI(echo_protocol(PROTOCOLS[name]), regression=regression), count=300)
    assert np.all(np.less(errors, [0.08, 10, 8]))


def test_intervals_are_calibrated_on_the_prior(smi, rng):
    options = smi.options
    t2 = T2Prior(options["prior_t2a"], options["prior_t2e"])
    prior = Prior(options["prior_mean"], options["prior_variance"], False, False, t2=t2)
    draws = prior.draw_prolate(3000, rng)
    clean = Signals(A, prior.water, t2)(draws, rng.normal(size=(len(draws), 3)))
    fit = smi.fit(rician(clean, 50, rng), sigma=1 / 50)
    for name, truth in (("f", draws[:, 0]), ("t2a", draws[:, 8]), ("t2e", draws[:, 9])):
        assert 0.9 <= np.mean(np.abs(fit[name] - truth) < 1.96 * fit[f"{name}sd"]) <= 0.985, name


def test_prediction_fod_and_bootstrap(smi, tissue, rng):
    clean, truth = tissue
    fit = smi.fit(rician(clean, 200, rng))
    assert not fit.warnings and fit.counts["atypical"] + fit.counts["at_bound"] < 6
    for echo in A.echoes:
        assert rmse(fit.predict()[:, echo], clean[:, echo]) < 1 / 200
    # The last two thirds of the voxels hold one bundle.
    fitted, true = fit["fod"][100:, 1:6], axial_harmonics(truth["direction"][100:], 2)[:, 1:]
    assert np.median(np.sum(fitted * true, axis=1) / np.linalg.norm(fitted, axis=1)) > 0.97
    repeats = smi.fit(rician(np.tile(clean[0], (200, 1)), 200, rng), sigma=1 / 200)
    scatter = np.subtract(*np.percentile(repeats["t2a"], [75, 25]))
    assert np.median(bootstrap(repeats, 20).iqr["t2a"]) == pytest.approx(scatter, rel=0.3)


def test_fluid_is_not_taken_for_axons(smi, tissue, rng):
    clean, truth = tissue
    pure = smi.fit(rician(np.tile(FLUID, (100, 1)), 200, rng), sigma=1 / 200)
    assert pure["f"].max() < 0.1 and np.median(pure["atypical"]) > 1 and not pure.warnings
    mixed = smi.fit(rician(0.8 * clean + 0.2 * FLUID, 200, rng), sigma=1 / 200)
    assert rmse(mixed["t2a"], truth["t2a"]) < 10 and rmse(mixed["f"], 0.8 * truth["f"]) < 0.08


def test_free_water_is_the_fraction_at_te_0(tissue, rng):
    (clean, truth), water = tissue, rng.uniform(0, 0.4, (300, 1))
    noisy = rician((1 - water) * clean + water * FLUID, 200, rng)
    fit = SMI(A, free_water=True).fit(noisy, sigma=1 / 200)
    assert rmse(fit["fw"], water[:, 0]) < 0.04 and rmse(fit["t2a"], truth["t2a"]) < 10
    assert np.median(fit["nrmse"]) < 0.06


def test_the_user_is_told_when_t2_shows_the_prior(smi, tissue, rng):
    long_t2 = relaxing_tissue(A, 100, rng, RANGES | {"t2e": (180, 250)})[0]
    fit = smi.fit(rician(long_t2, 200, rng), sigma=1 / 200)
    (warning,) = fit.warnings
    assert fit.counts["at_bound"] > 90
    assert "t2e lies at a limit" in warning and "smi.prior_t2e" in warning
    assert "says little" in smi.fit(rician(tissue[0], 15, rng), sigma=1 / 15).warnings[0]


def test_close_echo_times_give_no_t2_and_f_at_the_echo_time(rng):
    close = SMI(repeated_at(75, 89))
    assert "cannot measure" in close.cautions[0] and "TE = 82 ms" in close.cautions[0]
    clean, truth = relaxing_tissue(close.acquisition, 300, rng, RANGES | {"t2e": (35, 45)})
    fit = close.fit(rician(clean, 200, rng), sigma=1 / 200)
    assert not {"t2a", "t2e", "t2asd", "t2esd"} & set(fit)
    inside = truth["f"] * np.exp(-82 / truth["t2a"])
    weighted = inside / (inside + (1 - truth["f"]) * np.exp(-82 / truth["t2e"]))
    assert rmse(fit["f"], weighted) < 0.6 * rmse(fit["f"], truth["f"])
    assert rmse(fit.predict(), clean) < 1 / 200


def test_which_protocols_can_measure_t2():
    assert not any(t2_problem(echo_protocol(rows)) for rows in PROTOCOLS.values())
    assert t2_problem(repeated_at(70, 100)) is None
    only_b0_varies = echo_protocol([(60, *shell) for shell in TWO_SHELLS] + [(130, 0, 5)])
    assert t2_problem(only_b0_varies) and t2_problem(repeated_at(80, 90))
    one_echo = SMI(protocol("clinical"))
    assert t2_problem(one_echo.acquisition) and not one_echo.cautions
    assert "t2a" not in [parameter.name for parameter in one_echo.parameters]


def test_a_reversed_t2_range_is_refused():
    with pytest.raises(UsageError, match="prior_t2e"):
        SMI(A, prior_t2e=(120, 30))


def test_the_stand_in_keeps_the_order_of_shells():
    table = repeated_at(60, 120)
    bvals = np.where(table.echo_times > 0.1, 0.992, 1) * table.bvals
    jittered = Acquisition(bvals, table.bvecs, echo_times=table.echo_times)
    assert group_echo_times(stand_in(jittered)) == pytest.approx(group_echo_times(jittered))


def test_simulated_white_matter_relaxes(rng):
    signal, truth = white_matter(A, 20, rng)
    f, t2a, t2e = truth["f"], truth["t2a"], truth["t2e"]
    first, last = (f * np.exp(-te / t2a) + (1 - f) * np.exp(-te / t2e) for te in (60, 130))
    assert signal[:, A.b0.volumes[0]] == pytest.approx(1)
    assert signal[:, A.b0_groups[-1].volumes[0]] == pytest.approx(last / first)
