"""Connectomes at the group level, in studies of tables only."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.cohorts import group_table, run_group, write_cohort
from benchmarks.validation.edges import NULL_CASES, null_study
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.io.derivatives.connectomes import read_matrix, write_matrix
from smsi_bidsapp.io.derivatives.manifest import Manifest, results_of
from smsi_bidsapp.io.formats.names import folder_of
from smsi_bidsapp.statistics.linear import Design
from smsi_bidsapp.statistics.network import network_test

NAMES = [f"R{index}" for index in range(10)]
GROUPS = np.repeat(["control", "patient"], 10)
CHAIN = {("R0", "R1"), ("R1", "R2"), ("R2", "R3"), ("R3", "R4")}
FLAGS = "--compare", "group", "--permutations", 99


def write(folder, source, statistic, matrix, names=NAMES, streamlines=1000):
    sidecar = {"Units": "unitless", "Tracking": {"streamlines": streamlines}}
    if statistic == "dtifa":
        sidecar |= {"Model": "dti", "Param": "fa"}
    stem = folder / "out" / folder_of(source) / f"{source}_atlas-A_stat-{statistic}_relmat"
    return write_matrix(stem, names, matrix, sidecar)


def write_study(folder, subjects=None, **columns):
    """Patients have weak edges along CHAIN. Three scans lack R7–R8, and most lack R8–R9."""
    rng = np.random.default_rng(0)
    sources = write_cohort(folder, rng.normal(size=(20, 3)), subjects, group=GROUPS, **columns)
    weights, fa = rng.gamma(40, 0.1, (20, 10, 10)), rng.normal(0.5, 0.03, (20, 10, 10))
    weights[10:, range(4), range(1, 5)] *= 0.5
    weights[:3, 7, 8] = weights[:12, 8, 9] = 0
    weights, fa = (np.triu(x) + np.triu(x, 1).transpose(0, 2, 1) for x in (weights, fa))
    fa[weights == 0] = np.nan
    for source, weight, mean in zip(sources, weights, fa, strict=True):
        write(folder, source, "weight", weight)
        write(folder, source, "count", np.ceil(10 * weight))
        write(folder, source, "dtifa", mean)
    return sources, weights, fa


def rows_of(folder, name):
    columns = group_table(folder, name).columns
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def test_a_matrix_is_read_as_it_was_written(tmp_path):
    names, values = ['the "left" one', "-right"], np.array([[12345678, np.nan], [np.nan, 0.25]])
    path = write_matrix(tmp_path / "x_relmat", names, values, {"Units": "mm"})
    assert "\t12345678\tn/a\n" in path.read_text()
    matrix = read_matrix(path)
    assert (list(matrix.names), matrix.sidecar) == (names, {"Units": "mm"})
    np.testing.assert_array_equal(matrix.values, values)


@pytest.mark.parametrize(
    "text", ["", "region\ta\tb\na\t1\t2\n", "region\ta\tb\na\t1\t2\nb\t3\t1\n", "region\ta\nb\t1\n"]
)
def test_a_damaged_matrix_is_refused(tmp_path, text):
    path = write_matrix(tmp_path / "x_relmat", ["a"], np.ones((1, 1)), {})
    path.write_text(text)
    with pytest.raises(DataError, match="x_relmat"):
        read_matrix(path)


def test_edges_match_t_tests_and_the_weakened_network_is_found(tmp_path, capsys):
    sources, weights, fa = write_study(tmp_path)
    write(tmp_path, sources[5], "weight", weights[5, ::-1, ::-1], NAMES[::-1])
    weights[6, 5] = weights[6, :, 5] = np.nan
    write(tmp_path, sources[6], "weight", weights[6])
    assert run_group(tmp_path, *FLAGS, "--variances", "equal") == 0
    rows = rows_of(tmp_path, "edge_compare")
    assert [row["matrix"] for row in rows] == ["weight"] * 44 + ["dtifa"] * 44
    for row in rows:
        a, b = NAMES.index(row["region_a"]), NAMES.index(row["region_b"])
        values = {"weight": weights, "dtifa": fa}[row["matrix"]][:, a, b]
        expected = stats.ttest_ind(values[10:], values[:10], nan_policy="omit")
        assert float(row["t"]) == pytest.approx(expected.statistic, abs=1e-3)
        assert int(row["n_a"]) == np.isfinite(values[:10]).sum()
    q = stats.false_discovery_control([float(row["p_calibrated"]) for row in rows])
    np.testing.assert_allclose([float(row["q"]) for row in rows], q, rtol=1e-4)
    found = [row for row in rows if float(row["component_pfwe"] or 1) <= 0.05]
    # An edge that passes the threshold by chance joins the component that it touches.
    assert found == [row for row in rows[:44] if float(row["t"]) < -3.1]
    assert {(row["region_a"], row["region_b"]) for row in found} >= CHAIN
    first = rows_of(tmp_path, "edge_components")[0]
    assert (first["sign"], int(first["n_edges"])) == ("negative", len(found))
    assert f"in a network of {len(found)} edges" in (tmp_path / "out/group.html").read_text()
    assert "skewed" not in capsys.readouterr().err


def test_unusable_files_are_named_and_left_out(tmp_path, capsys):
    sources, weights, _ = write_study(tmp_path)
    write(tmp_path, sources[0], "weight", weights[0]).write_text("region\tR0\n")
    write(tmp_path, sources[1], "weight", weights[1], [*NAMES[:-1], "Other"])
    old = write(tmp_path, sources[2], "weight", weights[2]).name
    assert old in results_of(tmp_path / "out", sources[2])
    Manifest(superseded=[old]).save(tmp_path / "out", sources[2])
    assert run_group(tmp_path, *FLAGS, "--measures", "connectome.weight") == 0
    reasons = [row["reason"] for row in rows_of(tmp_path, "left_out")]
    for reason, start in zip(reasons, ["is damaged", "has other", "is out of date"], strict=True):
        assert reason.startswith(start)
    assert {(r["matrix"], r["n_a"]) for r in rows_of(tmp_path, "edge_compare")} == {("weight", "7")}
    assert ", ".join(sources[:3]) in capsys.readouterr().err


def test_tracking_that_goes_with_the_group_is_refused(tmp_path, capsys):
    sources, weights, _ = write_study(tmp_path)
    for source, weight in zip(sources[10:], weights[10:], strict=True):
        write(tmp_path, source, "weight", weight, streamlines=5000)
    assert run_group(tmp_path, *FLAGS, "--dry-run") == 65
    assert run_group(tmp_path, *FLAGS, "--dry-run", "--allow-mixed") == 0
    assert "the tracking of the A connectome" in capsys.readouterr().err
    assert run_group(tmp_path, *FLAGS, "--dry-run", "--nbs-threshold", "0.001") == 2
    assert not list(tmp_path.glob("out/group*"))


def test_a_formula_with_sessions_tests_edges(tmp_path):
    ages = np.random.default_rng(1).uniform(20, 60, 10).repeat(2) + np.tile([0, 1], 10)
    write_study(tmp_path, np.arange(20) // 2, age=ages)
    flags = "--permutations", 39, "--measures", "connectome.count", "--name", "x"
    assert run_group(tmp_path, "--formula", "group + spline(age, 2)", *flags) == 0
    rows = rows_of(tmp_path, "x/edge_terms")
    joint = [row for row in rows if row["F"]]
    assert len(joint) == 44
    assert all(float(row["q"]) >= float(row["p_calibrated"]) >= float(row["p"]) for row in joint)
    best = min((row for row in rows if row["q"]), key=lambda row: float(row["p"]))
    assert (best["term"], best["n"], best["n_sessions"]) == ("group[patient]", "10", "20")
    assert (best["region_a"], best["region_b"]) in CHAIN


def test_components_have_one_sign_and_do_not_depend_on_threads():
    group, ends = np.repeat([0.0, 1], 10), np.array([[0, 1, 2, 5, 6], [1, 2, 3, 6, 7]])
    values = np.random.default_rng(0).normal(size=(20, 5)) + np.outer(group, [5, 5, -5, 5, 0])
    design = Design(group, np.ones((20, 1)), np.arange(20))
    one, two = (network_test(values, design, ends, 3.1, 99, threads=n) for n in (1, 2))
    assert one.components[[0, 1, 4]].tolist() == [1, 1, 0]
    assert set(one.components[2:4]) == {2, 3}
    np.testing.assert_array_equal(one.p, two.p)


def test_calibration_mends_skewed_counts_and_unequal_scatter_gets_a_warning():
    rng = np.random.default_rng(0)
    rates = np.mean([null_study(NULL_CASES[2], rng) for _ in range(100)], axis=0)
    _, uncalibrated, calibrated, components, warned = rates
    # With a true rate of 5%, 12 or more of 100 studies have a probability of 0.4%.
    assert max(calibrated, components, warned) < 0.12 < uncalibrated
    assert np.mean([null_study(NULL_CASES[3], rng)[-1] for _ in range(10)]) > 0.7
