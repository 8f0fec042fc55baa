"""Scans with several echo times, through the commands."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.distorted_head import DistortedHead
from benchmarks.studies import report_warnings, result, run_participants, write_image
from benchmarks.validation.distortion import ONLY_GEOMETRY
from smsi_bidsapp.simulate import add_noise, protocol
from tests.echo_scans import at_echo_times, relaxing_phantom
from tests.helpers import QUICK, participant, read, read_map, run_smsi, sidecar

SHAPE = (16, 19, 14)
TABLE = at_echo_times({0.06: {0: 3, 1000: 20}, 0.11: {0: 3, 1000: 15, 2000: 20}})
PHANTOM, CLEAN = relaxing_phantom(TABLE, SHAPE)
DATA = add_noise(CLEAN, 10, np.random.default_rng(0))


def write_runs(bids, subject, sidecars, data=DATA, shift=0.0):
    """A run for each echo time. The second one's grid lies `shift` mm to the side."""
    for index, (volumes, metadata) in enumerate(zip(TABLE.echoes, sidecars, strict=True)):
        name, affine = f"dwi/sub-{subject}_run-{index + 1}_dwi", PHANTOM.affine.copy()
        affine[0, 3] += shift * index
        write_image(bids, name, data[..., volumes], affine, TABLE.subset(volumes), **metadata)


def preprocessed_sidecar(output, subject):
    return json.loads(
        (output / f"sub-{subject}/dwi/sub-{subject}_desc-preproc_dwi.json").read_text()
    )


def test_runs_and_one_file_give_one_scan_that_keeps_its_decay(tmp_path):
    bids, output, times = tmp_path / "bids", tmp_path / "out", TABLE.echo_times.tolist()
    sidecars = [{"EchoTime": 0.06, "LargeDelta": 0.02}, {"EchoTime": 0.11, "LargeDelta": 0.06}]
    write_runs(bids, "runs", sidecars)
    write_runs(bids, "moved", sidecars, shift=3.0)
    write_image(bids, "dwi/sub-file_dwi", DATA, PHANTOM.affine, TABLE, EchoTime=times)
    assert participant(bids, output, *QUICK, "dki", "--join", "session") == 0

    for subject in ("runs", "moved", "file"):
        ratios = (result(output, subject, "desc-preproc_dwi") / DATA)[PHANTOM.mask]
        assert np.allclose(np.median(ratios, axis=0), 1, atol=0.02)
        assert preprocessed_sidecar(output, subject)["EchoTime"] == times
        assert sidecar(output, f"sub-{subject}", "dti", "fa")["Model"]["EchoTimes"] == [0.06]
        assert "DKI was fitted to TE = 110 ms only" in (output / f"sub-{subject}.html").read_text()
        assert "mix anatomy" not in report_warnings(output, subject)
    assert preprocessed_sidecar(output, "moved")["LargeDelta"] == [0.02] * 23 + [0.06] * 38
    assert "different diffusion times" in report_warnings(output, "runs")
    mk = read_map(output, "sub-runs", "dki", "mk")
    assert np.allclose(mk, read_map(output, "sub-file", "dki", "mk"), atol=1e-4, equal_nan=True)

    # The written data can be read again.
    written = output / "sub-runs/dwi/sub-runs_desc-preproc_dwi.nii.gz"
    assert run_smsi("fit", written, "--model", "dti", "-o", tmp_path / "fit") == 0
    again = read(tmp_path / "fit/sub-runs_model-dti_param-md_dwimap.nii.gz")
    md = read_map(output, "sub-runs", "dti", "md")
    assert np.allclose(again[md > 0], md[md > 0], atol=1e-3)


@pytest.mark.parametrize(
    ("second", "flags", "sources", "said"),
    [
        ({"EchoTime": 0.11}, [], ["sub-01"], "2 different echo times, 60 and 110 ms"),
        ({"EchoTime": 0.07}, [], ["sub-01"], "count as one, and T2 cannot be measured"),
        ({"EchoTime": 0.11}, ["--split-echo-times"], ["sub-01_run-1", "sub-01_run-2"], "differ"),
        ({"EchoTime": 110}, [], ["sub-01_run-1", "sub-01_run-2"], "no EchoTime in seconds"),
        ({"EchoTime": 0.11, "MixingTime": 0.3}, [], ["sub-01_run-1", "sub-01_run-2"], "diffusion"),
        ({"EchoTime": [0.1, 0.11]}, [], [], "lists 2 positive numbers, but there are 38 volumes"),
        ({"EchoTime": [100, 110] * 19}, [], [], "looks like milliseconds"),
    ],
)
def test_which_runs_make_a_scan(tmp_path, capsys, second, flags, sources, said):
    write_runs(tmp_path / "bids", "01", [{"EchoTime": 0.06, "MixingTime": 0.03}, second])
    code = participant(tmp_path / "bids", tmp_path / "out", *QUICK, "--dry-run", *flags)
    printed = "".join(capsys.readouterr())
    assert (code == 0) == bool(sources) and said in printed
    assert printed.count("estimators: dti") == len(sources)
    assert all(f"{source}: " in printed for source in sources)


@pytest.mark.parametrize(
    ("times", "said"),
    [
        ([], "T2 cannot be measured from one echo time"),
        ([0.08, 0.084], "T2 cannot be measured: the echo times lie within 10 ms"),
        ([0.06, 0.09, 0.13], "SMI can measure T2"),
    ],
)
def test_the_adviser_says_whether_t2_can_be_measured(capsys, times, said):
    flags = ["--models", "dti", "--voxels", 100, *(["--echo-times", *times] if times else [])]
    assert run_smsi("protocol", "--protocol", "0:4,1000:20,2500:40", *flags) == 0
    assert said in capsys.readouterr().out


def test_an_opposed_image_is_paired_with_the_b0_of_its_own_echo_time(tmp_path):
    head = DistortedHead.of((28, 34, 24), largest=3.0, acquisition=protocol({0: 2, 1000: 12}))
    bids, output = tmp_path / "bids", tmp_path / "out"
    # At the long echo time, tissue has lost more of its signal than fluid has.
    late = replace(head, clean=head.clean * head.clean[..., :1] / head.clean.max(), sigma=10)
    head.write_scan(bids, "sub-01_run-1", 1, EchoTime=0.06, B0FieldSource="a")
    late.write_scan(bids, "sub-01_run-2", 1, EchoTime=0.13, B0FieldSource="a")
    late.write_epi(bids, "sub-01_dir-PA", -1, EchoTime=0.13, B0FieldIdentifier="a")
    run_participants(bids, output, *ONLY_GEOMETRY)
    assert head.error(result(output, "01", "desc-preproc_fieldmap")) < 0.25 * head.error(0)
