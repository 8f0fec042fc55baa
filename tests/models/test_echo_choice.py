"""An estimator without T2 in its model is given the echo times that suit it."""

import numpy as np
import pytest

from smsi_bidsapp import Acquisition
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.models import DKI, DTI, ESTIMATORS
from smsi_bidsapp.models.sidecar_options import with_sidecar_values
from smsi_bidsapp.qc.echoes import echo_caution, echo_sentences
from tests.echo_scans import at_echo_times

DIFFUSIVITY = 0.8
T2 = np.array([[0.05], [0.09], [1.0]])


def signal(table):
    """Three isotropic voxels that differ only in T2."""
    return 1000 * np.exp(-DIFFUSIVITY * table.bvals / 1000 - table.echo_times / T2)


def test_each_estimator_takes_the_best_echo_time_that_supports_it(rng):
    table = at_echo_times(
        {0.06: {0: 2, 1000: 30}, 0.09: {0: 2, 1000: 20, 2000: 20}, 0.13: {0: 2, 1000: 20, 2000: 20}}
    )
    table = table.subset(rng.permutation(len(table)))
    data, estimators = signal(table), [DTI(table), DKI(table)]
    for estimator, time in zip(estimators, (0.06, 0.09), strict=True):
        fit, is_used = estimator.fit(data, sigma=0.1), table.echo_times == time
        assert np.allclose(fit["md"], DIFFUSIVITY, atol=0.01)
        assert fit.details["EchoTimes"] == [time]
        assert np.allclose(fit.predict()[:, is_used], data[:, is_used], rtol=0.01)
        assert np.isnan(fit.predict()[:, ~is_used]).all()
    assert echo_sentences(estimators)[1] == "DKI was fitted to TE = 90 ms only."
    assert not echo_caution(estimators)


@pytest.mark.parametrize("shortest", [{0: 1, 1000: 6}, {0: 1, 200: 60}, {1000: 60}])
def test_a_poor_short_echo_time_is_passed_over(shortest):
    table = at_echo_times({0.06: shortest, 0.09: {0: 2, 1000: 60}})
    assert DTI(table).echo_choice.times == [0.09]


@pytest.mark.parametrize(("second", "is_warned_of"), [(0.074, False), (0.09, True)])
def test_an_echo_time_for_each_shell_is_pooled(second, is_warned_of):
    table = at_echo_times({0.07: {0: 2, 1000: 20}, second: {0: 1, 2000: 30}})
    estimator, data = DKI(table), signal(table)
    fit = estimator.fit(data, sigma=0.1)
    assert np.allclose(fit["md"], DIFFUSIVITY, atol=0.01) and np.allclose(fit["mk"], 0, atol=0.02)
    assert np.allclose(fit.predict(), data, rtol=0.01)
    assert np.allclose(estimator.fit(data[0], sigma=0.1).predict(), data[0], rtol=0.01)
    assert fit.details["EchoTimesPooled"] and bool(echo_caution([estimator])) == is_warned_of
    with pytest.raises(DataError, match="53 volumes"):
        estimator.fit(data[:, 1:])


def test_no_more_echo_times_are_pooled_than_are_needed():
    shells = {0.06: {0: 2, 1000: 20}, 0.11: {0: 2, 1000: 20}, 0.115: {0: 2, 2000: 30}}
    assert DKI(at_echo_times(shells)).echo_choice.times == [0.11, 0.115]
    with pytest.raises(DataError, match="distinct shells"):
        DKI(at_echo_times({0.06: {0: 2, 1000: 30}, 0.11: {0: 2, 1000: 30}}))


def test_close_echo_times_give_smi_no_t2():
    smi = ESTIMATORS["smi"](at_echo_times({0.07: {0: 2, 1000: 30}, 0.078: {0: 2, 2000: 30}}))
    assert len(smi.shells) == 2 and "t2a" not in [parameter.name for parameter in smi.parameters]


def test_pulse_timings_are_those_of_the_echo_time_and_are_never_mixed():
    def options(first):
        table = at_echo_times({0.06: first, 0.1: {0: 2, 2000: 30}})
        sidecars = [
            ({"LargeDelta": large, "SmallDelta": 0.01}, np.arange(len(echo)))
            for large, echo in zip((0.02, 0.06), table.echoes, strict=True)
        ]
        return with_sidecar_values(ESTIMATORS["mapmri"], {}, table, sidecars)

    assert options({0: 2, 1000: 30, 2000: 30})["large_delta"] == 0.02
    with pytest.raises(DataError, match="one LargeDelta"):
        options({0: 2, 1000: 30})


def test_one_echo_time_changes_nothing():
    table = at_echo_times({0.08: {0: 2, 1000: 30}})
    plain = Acquisition(table.bvals, table.bvecs)
    fits = [DTI(each).fit(signal(table)) for each in (table, plain)]
    assert np.array_equal(fits[0]["md"], fits[1]["md"]) and fits[0].details == fits[1].details
