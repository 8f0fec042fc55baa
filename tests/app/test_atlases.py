"""Atlases of every kind, template space, and lesions."""

import json
import shutil

import h5py
import nibabel as nib
import nitransforms
import numpy as np
import pytest

from benchmarks.scans import load_scan
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.formats.transforms import read_composite
from smsi_bidsapp.models import DTI
from smsi_bidsapp.simulate import brain_phantom, isotropic_signal, protocol
from tests.helpers import (
    QUICK,
    only_first_subject,
    participant,
    read,
    read_map,
    run_app,
    run_smsi,
    stem_of,
)

SHIFT = np.array([6.0, -9, 4])
TEMPLATE_SHAPE = (26, 32, 23)
ONE = (*QUICK, "--participant-label", "01")


def save(path, values, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values.astype(np.float32), affine), path)


def write_template(folder, stem):
    """The phantom's anatomy, moved by SHIFT, with its two corticospinal tracts as an atlas."""
    phantom = brain_phantom(protocol("single"), TEMPLATE_SHAPE, snr=np.inf)
    affine = nib.affines.from_matvec(phantom.affine[:3, :3], phantom.affine[:3, 3] + SHIFT)
    sides = (phantom.labels == 4) * np.where(np.arange(26) < 13, 1, 2)[:, None, None]
    images = {
        "T2w": phantom.data[..., 0],
        "desc-brain_mask": phantom.mask,
        "atlas-Tracts_dseg": sides,
    }
    for name, values in images.items():
        save(folder / f"{stem}_res-2_{name}.nii.gz", values, affine)
    (folder / f"{stem}_atlas-Tracts_dseg.tsv").write_text(
        "index\tname\n1\tLeft CST\n2\tRight CST\n"
    )


@pytest.fixture
def cache(tmp_path, monkeypatch):
    home = tmp_path / "templateflow"
    for cohort in "12":
        write_template(home / f"tpl-Baby/cohort-{cohort}", f"tpl-Baby_cohort-{cohort}")
    (home / "tpl-Baby/template_description.json").write_text("{}")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home))
    return home


def assert_tracts_are_found(output, study, source="sub-01"):
    labels = read(output / f"sub-01/dwi/{source}_atlas-Tracts_dseg.nii.gz")
    truth = read(study / "derivatives/truth/sub-01/dwi/sub-01_atlas-phantom_dseg.nii.gz") == 4
    assert 2 * np.sum(truth & (labels > 0)) / (truth.sum() + np.sum(labels > 0)) > 0.7
    assert np.argwhere(labels == 1)[:, 0].max() < np.argwhere(labels == 2)[:, 0].min()


def test_templateflow_cohort_atlas_and_output_space(study, cache, tmp_path):
    flags, output = (
        ["--atlases", "Baby:cohort-2:atlas-Tracts", "--output-spaces", "Baby:cohort-2"],
        tmp_path / "out",
    )
    assert participant(study, output, *ONE, *flags) == 0
    assert_tracts_are_found(output, study)
    folder = output / "sub-01/dwi"
    assert read_table(folder / "sub-01_atlas-Tracts_stats.tsv").texts("name")[:2] == [
        "Left CST",
        "Right CST",
    ]
    md = read_map(output, "sub-01_space-Baby_cohort-2", "dti", "md")
    template = brain_phantom(acquisition := protocol("single"), TEMPLATE_SHAPE, snr=np.inf)
    truth = DTI(acquisition).fit(template.data, template.mask)["md"]
    inside = (md > 0) & (truth > 0)
    assert np.corrcoef(md[inside], truth[inside])[0, 1] > 0.75
    for name, sign in (("from-dwi_to-Baby+2", -1), ("from-Baby+2_to-dwi", 1)):
        field = nitransforms.nonlinear.load(
            folder / f"sub-01_{name}_mode-image_xfm.nii.gz", fmt="itk"
        )
        assert field.map([[1.0, 2, 3]])[0] == pytest.approx([1, 2, 3] + sign * SHIFT, abs=3)


def test_a_missing_template_is_named_at_the_start(study, cache, tmp_path, capsys):
    (cache / "tpl-Baby/cohort-1/tpl-Baby_cohort-1_res-2_T2w.nii.gz").write_bytes(b"")
    assert participant(study, tmp_path / "out", *ONE, "--output-spaces", "Baby:cohort-1") == 66
    assert "smsi fetch Baby:cohort-1" in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert participant(study, tmp_path / "out", *ONE, "--output-spaces", "Baby") == 2
    assert run_smsi("fetch", "Baby:cohort-2:atlas-Tracts") == 0


def test_fetch_asks_the_client_for_what_is_missing(cache, monkeypatch):
    missing = cache / "tpl-Baby/cohort-1/tpl-Baby_cohort-1_res-2_atlas-Tracts_dseg.nii.gz"
    missing.write_bytes(b"")
    monkeypatch.setattr("templateflow.client._s3_get", lambda _, path: path.write_bytes(b"fetched"))
    assert (
        run_smsi("fetch", "Baby:cohort-1:atlas-Tracts") == 0 and missing.read_bytes() == b"fetched"
    )


def test_own_atlas_dataset_and_its_mirrored_copy(study, tmp_path, capsys):
    write_template(tmp_path / "atlas/tpl-Mine/anat", "tpl-Mine")
    assert (
        participant(study, tmp_path / "out", *ONE, "-d", tmp_path / "atlas", "--atlases", "Tracts")
        == 0
    )
    assert_tracts_are_found(tmp_path / "out", study)
    (tmp_path / "atlas/tpl-Mine/anat/tpl-Mine_atlas-Tracts_dseg.tsv").write_text(
        "index\tname\n1\tCST R\n2\tCST L\n"
    )
    assert participant(study, tmp_path / "other", *ONE, "--atlases", tmp_path / "atlas") == 65
    assert "mirrored" in capsys.readouterr().err


def write_composite(path, parts):
    """Each part is an ITK type with its fixed and free parameters."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for index, (kind, fixed, free) in enumerate([("CompositeTransform", [], []), *parts]):
            group = file.create_group(f"TransformGroup/{index}")
            group["TransformType"] = [f"{kind}_double_3_3".encode()]
            group["TransformFixedParameters"], group["TransformParameters"] = (
                np.array(fixed, float),
                np.array(free, float),
            )


def test_composite_transforms_are_applied_as_itk_does(tmp_path):
    steps = np.zeros((4, 5, 6, 3))
    steps[..., 1] = np.arange(6)
    field = (
        "DisplacementFieldTransform",
        [6, 5, 4, -10, -10, -10, 5, 5, 5, *np.eye(3).ravel()],
        steps.ravel(),
    )
    write_composite(
        tmp_path / "x.h5",
        [("AffineTransform", [0, 0, 0], [*2 * np.eye(3).ravel(), 1, 0, 0]), field],
    )
    # In LPS: (5, 0, 0) lies at x index 3, is moved to (5, 3, 0), and then scaled and shifted.
    assert read_composite(tmp_path / "x.h5")(np.array([[-5.0, 0, 0]]))[0] == pytest.approx(
        [-11, -6, 0]
    )


def test_qsiprep_transforms_are_used(study, cache, tmp_path):
    root = tmp_path / "qsiprep"
    for path in stem_of(study).parent.iterdir():
        (root / "sub-01/dwi").mkdir(parents=True, exist_ok=True)
        shutil.copy(
            path, root / "sub-01/dwi" / path.name.replace("_dwi", "_space-ACPC_desc-preproc_dwi")
        )
    (root / "dataset_description.json").write_text(json.dumps({"DatasetType": "derivative"}))
    for name, sign in (("from-ACPC_to-Baby+2", -1), ("from-Baby+2_to-ACPC", 1)):
        shift = ("AffineTransform", [0, 0, 0], [*np.eye(3).ravel(), *sign * SHIFT * [-1, -1, 1]])
        write_composite(root / f"sub-01/anat/sub-01_{name}_mode-image_xfm.h5", [shift])
    assert participant(root, tmp_path / "out", *ONE, "--atlases", "Baby:cohort-2:atlas-Tracts") == 0
    assert_tracts_are_found(tmp_path / "out", study, "sub-01_space-ACPC")
    assert "pipeline&#39;s transforms" in (tmp_path / "out/sub-01.html").read_text()


def test_tables_match_the_maps_and_tissue_weights(study, tmp_path):
    flags = [
        *ONE,
        "-d",
        study / "derivatives/truth",
        "--models",
        "noddi",
        "--set",
        "regions.outliers=none",
    ]
    assert participant(study, tmp_path / "out", *flags, "regions.weighting=tissue") == 0
    folder = tmp_path / "out/sub-01/dwi"
    table, cortex = (
        read_table(folder / "sub-01_atlas-phantom_stats.tsv"),
        read(folder / "sub-01_atlas-phantom_dseg.nii.gz") == 2,
    )
    md, water = (
        read_map(tmp_path / "out", "sub-01", *name)[cortex]
        for name in (("dti", "md"), ("noddi", "isovf"))
    )
    row = list(zip(table.texts("param"), table.texts("name"), strict=True)).index(("md", "Cortex"))
    found = [table.numbers(name)[row] for name in ("n_voxels", "mean", "median")]
    assert found == pytest.approx(
        [cortex.sum(), np.average(md, weights=1 - water), np.median(md)], rel=1e-5
    )
    assert read_table(folder / "sub-01_atlas-tissue_dseg.tsv").texts("name") == [
        "White matter",
        "Grey matter",
        "CSF",
    ]


def test_a_lesion_is_left_out_and_compared_with_its_mirror(study, tmp_path):
    only_first_subject(study)
    data, acquisition, affine = load_scan(stem_of(study))
    lesion = np.zeros(data.shape[:3], bool)
    lesion[4:6, 7:12, 4:7] = True
    data[lesion] *= isotropic_signal(acquisition, 0.2)
    affine[0, 3] += 17
    save(stem_of(study).with_suffix(".nii.gz"), data, affine)
    save(tmp_path / "lesions/sub-01/anat/sub-01_label-lesion_roi.nii.gz", lesion, affine)
    assert participant(study, tmp_path / "out", *QUICK, "-d", tmp_path / "lesions") == 0
    folder = tmp_path / "out/sub-01/dwi"
    assert ((read(folder / "sub-01_atlas-lesion_dseg.nii.gz") == 2) == lesion[::-1]).all()
    assert not read(folder / "sub-01_atlas-tissue_desc-core_mask.nii.gz")[lesion].any()
    assert run_app(study, tmp_path / "out", "group") == 0
    for path in (folder / "sub-01_lesion.tsv", tmp_path / "out/group/lesion.tsv"):
        assert read_table(path).numbers("percent_change")[1] == pytest.approx(
            100 * 0.2 / 0.7, abs=5
        )
