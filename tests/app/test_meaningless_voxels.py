"""Maps of tissue in fluid, and a fit error that is zero by construction, through the command."""

import base64
import io
import json

import numpy as np
import pytest
from PIL import Image as Picture

from benchmarks.scans import load_scan
from smsi_bidsapp.io.derivatives.scan_images import ScanImages
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.phantom_dataset import write_phantom_dataset
from smsi_bidsapp.reports.subject.headlines import headline_figures
from smsi_bidsapp.reports.subject.stored import read_report
from smsi_bidsapp.reports.subject.viewer import viewer_data
from smsi_bidsapp.simulate import add_noise, brain_phantom, isotropic_signal, protocol
from tests.app.test_lesions import save
from tests.helpers import QUICK, participant, read, read_map, run_app, sidecar, stem_of

SHAPE, TABLE = (20, 24, 18), protocol({0: 3, 1000: 15, 2000: 20})
CAVITY, OEDEMA = 1, 2


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """One lesion is three quarters fluid and one quarter intact. The other is 60% water."""
    root = tmp_path_factory.mktemp("fluid")
    write_phantom_dataset(root / "bids", TABLE, subjects=1, shape=SHAPE)
    data, acquisition, affine = load_scan(stem_of(root / "bids"))
    labels, water = np.zeros(SHAPE, int), 1000 * isotropic_signal(acquisition, 3)
    labels[4:7, 9:13, 8:10], labels[13:16, 14:17, 8:10] = CAVITY, OEDEMA
    data[4:7, 9:12, 8:10] = add_noise(np.tile(water, (3, 3, 2, 1)), 20, np.random.default_rng(0))
    data[labels == OEDEMA] = 0.4 * data[labels == OEDEMA] + 0.6 * water
    ventricle = np.zeros(SHAPE, bool)
    ventricle[9:11, 6:8, 8:10] = True
    data[ventricle] = data[4:6, 9:11, 8:10].reshape(8, -1)
    save(root / "drawn/sub-01/dwi/sub-01_atlas-fluid_dseg.nii.gz", ventricle, affine)
    save(stem_of(root / "bids").with_suffix(".nii.gz"), data, affine)
    save(root / "drawn/sub-01/dwi/sub-01_desc-lesion_mask.nii.gz", labels, affine)
    phantom = brain_phantom(TABLE, SHAPE, snr=np.inf)
    save(root / "lab_T2w.nii.gz", phantom.data[..., 0], phantom.affine)
    save(root / "lab_mask.nii.gz", phantom.mask, phantom.affine)
    flags = "--templates", f"Lab={root}/lab_T2w.nii.gz", "--output-spaces", "Lab"
    flags = *QUICK, "noddi", "mcsmt", "-d", root / "drawn", *flags
    flags += "--set", "regions.outliers=none", "--set", "regions.shrink=0"
    assert participant(root / "bids", root / "out", *flags) == 0
    return root / "out"


def rows_of(output, name, param):
    columns = read_table(output / f"sub-01/dwi/sub-01_{name}.tsv").columns
    rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
    return [row for row in rows if f"{row['model']}.{row['param']}" == param]


def has_grey(figure):
    pixels = np.asarray(Picture.open(io.BytesIO(base64.b64decode(figure.png))).convert("RGB"))
    return (pixels == 150).all(axis=2).any()


def test_fluid_is_left_out_of_means_and_counted(output):
    tissue = read(output / "sub-01/dwi/sub-01_atlas-tissue_dseg.nii.gz")
    is_core = read(output / "sub-01/dwi/sub-01_atlas-tissue_desc-core_mask.nii.gz") > 0
    icvf, isovf = (
        read_map(output, "sub-01", "noddi", n)[is_core & (tissue == 3)] for n in ("icvf", "isovf")
    )
    is_fluid = isovf > 0.8
    csf = rows_of(output, "atlas-tissue_stats", "noddi.icvf")[2]
    assert int(csf["n_used"]) == np.sum(~is_fluid)
    assert float(csf["mean"]) == pytest.approx(icvf[~is_fluid].mean(), abs=1e-4)
    assert int(rows_of(output, "atlas-tissue_stats", "noddi.isovf")[2]["n_used"]) == len(isovf)
    about = json.loads((output / "sub-01/dwi/sub-01_atlas-tissue_stats.json").read_text())
    counts = {entry["Index"]: entry["Voxels"] for entry in about["VoxelsWithoutMeaning"]}
    assert counts[3] == is_fluid.sum() and not about["MissingValues"]


def test_a_region_of_fluid_gets_no_value_and_a_reason(output):
    assert rows_of(output, "atlas-fluid_stats", "noddi.icvf")[0]["mean"] is None
    about = json.loads((output / "sub-01/dwi/sub-01_atlas-fluid_stats.json").read_text())
    (missing,) = about["MissingValues"]
    assert "lacks the compartment" in missing["Reason"] and "noddi.odi" in missing["Maps"]


def test_a_cavity_does_not_take_the_mean_of_its_rim_and_oedema_keeps_its_own(output):
    cavity, oedema = rows_of(output, "lesions", "noddi.icvf")
    assert cavity["mean"] is None and 0 < int(cavity["n_used"]) <= 6
    assert oedema["mean"] and int(oedema["n_used"]) >= 15
    assert float(rows_of(output, "lesions", "noddi.isovf")[0]["mean"]) > 0.7


def test_only_resampled_maps_lose_values(output):
    assert np.isfinite(read_map(output, "sub-01", "noddi", "icvf")).all()
    assert "isovf is above 0.8" in sidecar(output, "sub-01", "noddi", "icvf")["NoMeaningWhere"]
    icvf, isovf = (read_map(output, "sub-01_space-Lab", "noddi", n) for n in ("icvf", "isovf"))
    assert np.isnan(icvf[isovf > 0.9]).mean() > 0.9 and np.isfinite(icvf[isovf < 0.5]).all()


def test_figures_show_fluid_in_grey_and_say_so(output):
    sections = {section.title: section for section in read_report(output, "sub-01").sections}
    figures = {figure.title: figure for figure in sections["NODDI"].figures}
    figures |= {figure.title: figure for figure in headline_figures(ScanImages(output, "sub-01"))}
    for title in ("ICVF", "ODI", "NODDI ICVF"):
        assert has_grey(figures[title]) and "isovf is above 0.8" in figures[title].caption
    assert not has_grey(figures["ISOVF"])


def test_a_fit_error_of_two_shell_means_is_shown_nowhere(output):
    assert np.nansum(read_map(output, "sub-01", "mcsmt", "nrmse")) == 0
    qc = read_table(output / "sub-01/dwi/sub-01_qc.tsv")
    assert np.isnan(qc.numbers("mcsmt_nrmse")[0]) and qc.numbers("noddi_nrmse")[0] > 0.01
    assert {row["mean"] for row in rows_of(output, "atlas-tissue_stats", "mcsmt.nrmse")} == {None}
    (section,) = (s for s in read_report(output, "sub-01").sections if s.title == "MC-SMT")
    assert "No fit error is given" in " ".join(section.text)
    assert "Fit error" not in [figure.title for figure in section.figures]
    shown = [about["name"] for about in viewer_data(ScanImages(output, "sub-01"), 1e7)["maps"]]
    assert "noddi.nrmse" in shown and "mcsmt.nrmse" not in shown
    assert run_app(output.parent / "bids", output, "group", "--skip-bids-validation") == 0
