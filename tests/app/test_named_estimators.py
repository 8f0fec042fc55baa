"""The estimators that run only when named, through the real command."""

import json

import numpy as np

from benchmarks.studies import report_warnings, result, write_study
from benchmarks.validation.signal_models import SANDI_TABLE
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.simulate import brain_phantom
from tests.helpers import (
    QUICK,
    map_path,
    participant,
    read_map,
    run_app,
    run_smsi,
    sidecar,
    stem_of,
)

AS_IT_IS = QUICK[:-2]


def test_timings_come_from_the_sidecar_or_are_asked_for(tmp_path, capsys):
    bids, output, phantom = (
        tmp_path / "bids",
        tmp_path / "out",
        brain_phantom(SANDI_TABLE, (8, 9, 8)),
    )
    flags = [*AS_IT_IS, *write_study(bids, {"01": phantom.data}, SANDI_TABLE, phantom.mask)]
    for metadata, said in (
        ({}, "Put LargeDelta and SmallDelta in the sidecar"),
        ({"LargeDelta": 22, "SmallDelta": 13}, "LargeDelta in seconds, and it says 22"),
        ({"LargeDelta": 0.013, "SmallDelta": 0.022}, "no longer than Δ"),
        ({"LargeDelta": [0.02, 0.04] * 109, "SmallDelta": 0.01}, "one LargeDelta for all"),
    ):
        stem_of(bids).with_suffix(".json").write_text(json.dumps(metadata))
        assert participant(bids, output, *flags, "--models", "sandi") == 65
        assert said in capsys.readouterr().err
    stem_of(bids).with_suffix(".json").write_text("{}")
    assert run_smsi("fit", f"{stem_of(bids)}.nii", "--model", "mapmri", "-o", tmp_path / "m") == 0
    assert "assumed a diffusion time of 25.3 ms" in capsys.readouterr().err

    stem_of(bids).with_suffix(".json").write_text('{"LargeDelta": 0.022, "SmallDelta": 0.012}')
    models = "sandi", "mapmri", "fwdti", "qti"
    assert participant(bids, output, *flags, "--models", *models, "--bootstrap", 2) == 0
    assert sidecar(output, "sub-01", "sandi", "rsoma")["Model"]["Options"]["large_delta"] == 0.022
    about = sidecar(output, "sub-01", "mapmri", "rtop")
    assert about["Units"] == "mm⁻³" and round(about["Model"]["DiffusionTime"], 6) == 0.018
    assert "QTI cannot determine µFA" in report_warnings(output, "01")
    assert "assumed" not in report_warnings(output, "01")
    table = read_table(output / "sub-01/dwi/sub-01_atlas-tissue_stats.tsv")
    assert set(table.texts("model")) == set(models)
    spread = result(output, "01", "model-sandi_param-fsoma_desc-iqr_dwimap")[phantom.mask]
    assert np.median(spread) > 0


def test_several_shells_are_tracked_on_msmt_whose_responses_can_be_shared(study, tmp_path, capsys):
    first, second = tmp_path / "first", tmp_path / "second"
    tracked = "--tractography", "--streamlines", 100, "--participant-label", "01"
    assert participant(study, first, *QUICK, *tracked) == 0
    about = json.loads((first / "sub-01/dwi/sub-01_streamlines.json").read_text())
    assert (about["Tracking"]["method"], about["Count"]) == ("msmt", 100)
    assert not report_warnings(first, "01").count("MSMT")
    files = {t: map_path(first, "sub-01", "msmt", t, ".txt") for t in ("wm", "gm", "csf")}
    shared = ["--models", "msmt", "--set", *(f"msmt.{t}_response={p}" for t, p in files.items())]
    assert participant(study, second, *AS_IT_IS, *shared) == 0
    own, again = (read_map(output, "sub-01", "msmt", "fod") for output in (first, second))
    np.testing.assert_allclose(again, own, atol=1e-4)
    responses = [
        sidecar(second, s, "msmt", "wm")["Model"]["Responses"] for s in ("sub-01", "sub-02")
    ]
    assert responses[0] == responses[1]
    normalisation = sidecar(second, "sub-02", "msmt", "wm")["Model"]["Normalisation"]
    np.testing.assert_allclose(normalisation["Shading"], 1, atol=0.1)
    assert run_app(study, second, "group") == 0
    assert "differ in msmt responses" not in capsys.readouterr().err
    assert (
        participant(study, first, *AS_IT_IS, "--models", "msmt", "--participant-label", "02") == 0
    )
    assert run_app(study, first, "group") == 0
    assert "differ in msmt responses" in capsys.readouterr().err
    files["gm"].write_text(files["gm"].read_text().replace(",2000\n", ",3000\n"))
    assert participant(study, second, *AS_IT_IS, *shared) == 65
    assert "one row for each of b = 0, 1000, 2000" in capsys.readouterr().err
    files["gm"].write_text("1 2\n3\n")
    assert participant(study, second, *AS_IT_IS, *shared) == 2


def test_a_protocol_can_be_assessed_for_them(capsys):
    table, models = "0:3,500:20,1500:30", ("fwdti", "qti", "mapmri", "msmt")
    assert run_smsi("protocol", "--protocol", table, "--voxels", 100, "--models", *models) == 0
    assert capsys.readouterr().out.count("RMSE of a guess") == 4
