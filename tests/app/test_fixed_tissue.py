"""Tissue outside the priors is named as such, and the cure that is named works."""

import json

import nibabel as nib
import numpy as np
import pytest

from benchmarks.phantoms import watson_tissue
from benchmarks.studies import result_map, run_participants, write_study
from smsi_bidsapp import Acquisition
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.models import SMI, SMSI
from smsi_bidsapp.simulate import add_noise, protocol
from tests.helpers import run_app

LIVE = protocol({0: 4, 1000: 20, 2000: 30})
SHARE = 0.4


def run(folder, slowness, *flags):
    """The same signal at `slowness` times the b-values. Returns the output and its warnings."""
    rng = np.random.default_rng(0)
    data = add_noise(1000 * watson_tissue(LIVE, rng, SHARE, 1.9, 0.65, 12, 512), 25, rng)
    table = Acquisition(slowness * LIVE.bvals, LIVE.bvecs)
    masks = write_study(folder / "bids", {"01": data.reshape(8, 8, 8, -1)}, table)
    run_participants(folder / "bids", folder / "out", *masks, "--preprocessed", *flags)
    record = json.loads((folder / "out/sub-01/figures/sub-01_report.json").read_text())
    return folder / "out", [text for section in record["Sections"] for text in section["warnings"]]


def test_living_tissue_gives_the_share_and_no_warning(tmp_path):
    output, warnings = run(tmp_path, 1, "--models", "smsi", "smi")
    assert not warnings
    for model, name in (("smsi", "vic"), ("smi", "f")):
        assert result_map(output, "01", model, name).mean() == pytest.approx(SHARE, abs=0.09)
    assert "SMSI measures" in (output / "sub-01.html").read_text()


def test_fixed_tissue_in_the_default_priors_is_warned_of(tmp_path):
    output, warnings = run(tmp_path, 3.5, "--models", "smsi", "smi")
    assert [text.split(":")[0] for text in warnings] == ["SMSI", "SMI"]
    assert all("--workflow exvivo" in text for text in warnings)
    qc = read_table(output / "sub-01/dwi/sub-01_qc.tsv")
    assert min(qc.numbers(f"{model}_atypical_wm")[0] for model in ("smsi", "smi")) > 400


def test_exvivo_finds_each_samples_scale_and_offers_one_for_the_study(tmp_path):
    rng, table = np.random.default_rng(0), protocol({0: 4, 2500: 20, 5000: 30})
    scales = {"slow": 0.25, "fast": 0.95}
    scans = {
        name: add_noise(
            1000 * watson_tissue(table, rng, SHARE, 2 * scale, 0.65 * scale, 12, 512), 25, rng
        ).reshape(8, 8, 8, -1)
        for name, scale in scales.items()
    }
    bids, output = tmp_path / "bids", tmp_path / "out"
    masks = write_study(bids, scans, table)
    run_participants(bids, output, *masks, "--preprocessed", "--workflow", "exvivo")
    for name, scale in scales.items():
        record = json.loads((output / f"sub-{name}/figures/sub-{name}_report.json").read_text())
        assert not [text for section in record["Sections"] for text in section["warnings"]]
        for model, share in (("smsi", "vic"), ("smi", "f")):
            assert result_map(output, name, model, share).mean() == pytest.approx(SHARE, abs=0.09)
            sidecar = output / f"sub-{name}/dwi/sub-{name}_model-{model}_param-{share}_dwimap.json"
            about = json.loads(sidecar.read_text())["Model"]
            assert about["DiffusivityScale"] == pytest.approx(scale, rel=0.2)
            assert about["Options"]["scale"] == "auto"
    assert run_app(bids, output, "group") == 0
    report = (output / "group.html").read_text()
    assert "--set smi.scale=0.2" in report
    assert "processed differently" not in report


def test_the_scale_multiplies_only_what_the_user_did_not_give():
    assert SMSI(LIVE, scale=0.4).options["axial_range"] == pytest.approx((0.6, 1.0))
    assert SMSI(LIVE, scale=0.4, axial_range=(0.3, 0.9)).options["axial_range"] == (0.3, 0.9)
    options = SMI(LIVE, scale=0.5, prior_variance=(0.06, 0.1, 0.1, 0.01, 0.06)).options
    assert options["prior_mean"] == pytest.approx((0.5, 1, 1, 0.35, 0.45))
    assert options["prior_variance"] == (0.06, 0.1, 0.1, 0.01, 0.06)


def test_a_real_fixed_cord_is_typical(real_data, tmp_path):
    masks = real_data / "cord/derivatives/masks"
    run_participants(real_data / "cord", tmp_path, "-d", masks, "--workflow", "exvivo")
    mask = nib.load(masks / "sub-cat/dwi/sub-cat_desc-brain_mask.nii.gz").get_fdata() > 0
    for model in ("smsi", "smi"):
        assert np.mean(result_map(tmp_path, "cat", model, "atypical")[mask] > 1) < 0.15
        assert np.median(result_map(tmp_path, "cat", model, "nrmse")[mask]) < 0.04
    assert np.median(result_map(tmp_path, "cat", "smsi", "viso")[mask]) < 0.3
    assert "use --workflow exvivo" not in (tmp_path / "sub-cat.html").read_text()
