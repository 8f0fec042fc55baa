"""Datasets as users bring them."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.scans import load_scan
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.simulate import fibre_signal, protocol
from tests.helpers import (
    QUICK,
    angles,
    copy_run,
    fingerprint,
    only_first_subject,
    participant,
    read,
    read_map,
    remove_run,
    run_smsi,
    stem_of,
)

AXIS = np.array([0.48, 0.6, 0.64])
LOW, HIGH = [0, 1, *range(3, 18)], [2, *range(18, 38)]


@pytest.fixture
def stem(study):
    only_first_subject(study)
    return stem_of(study)


def named(stem, entities):
    return stem.with_name(f"sub-01_{entities}_dwi")


def plan_of(study, capsys, *flags):
    code = participant(study, study.parent / "out", *QUICK, "--dry-run", *flags)
    assert not (study.parent / "out").exists()
    printed = capsys.readouterr()
    return code, printed.out + printed.err


def test_more_processors_are_expected_to_take_more_memory(study, capsys):
    flags = "--models", "dti", "dki", "noddi", "smi", "smsi", "--nprocs"
    one, many = (
        float(re.findall(r"([\d.]+) GB memory", plan_of(study, capsys, *flags, count)[1])[0])
        for count in (1, 8)
    )
    assert 0.4 <= one < many < 1


@pytest.mark.parametrize(
    "axes",
    [
        np.diag([-1.0, 1, 1]),
        np.eye(3),
        Rotation.from_rotvec([0.3, 0.1, -0.2]).as_matrix(),
        np.array([[0, 0, 1.0], [-1, 0, 0], [0, 1, 0]]),
        np.array([[-1.0, 0, 0], [0, 0, 1], [0, 1, 0]]),
    ],
    ids=["radiological", "positive", "oblique", "sagittal", "coronal"],
)
def test_world_directions_agree_in_every_orientation(tmp_path, axes):
    table = protocol("single")
    data = np.tile(fibre_signal(table, AXIS, 1.7, 0.3), (2, 2, 2, 1))
    nib.save(nib.Nifti1Image(data, nib.affines.from_matvec(axes * [2, 2, 3])), tmp_path / "a.nii")
    np.savetxt(tmp_path / "a.bval", table.bvals)
    np.savetxt(tmp_path / "a.bvec", table.bvecs @ axes * [-np.sign(np.linalg.det(axes)), 1, 1])
    assert run_smsi("fit", tmp_path / "a.nii", "--model", "dti", "-o", tmp_path) == 0
    assert angles(read(tmp_path / "a_model-dti_param-direction_dwimap.nii.gz"), AXIS).max() < 0.1


def test_split_runs_are_merged_at_one_level(study, stem, tmp_path):
    original = read(f"{stem}.nii.gz")
    copy_run(stem, named(stem, "acq-a_part-mag"), LOW)
    copy_run(stem, named(stem, "acq-b_part-mag"), HIGH, scale=1.6)
    for extra in ("acq-a_part-phase_dwi", "acq-a_sbref", "acq-a_ADC", "rec-TRACE_dwi"):
        copy_run(stem, stem.with_name(f"sub-01_{extra}"), LOW, scale=0.01)
    copy_run(stem, named(stem, "acq-rev_part-mag"), [0, 1, 2])
    remove_run(stem)
    assert participant(study, tmp_path / "out", *QUICK) == 0
    (merged,) = (tmp_path / "out").glob("sub-01/dwi/*preproc_dwi.nii.gz")
    assert merged.name.startswith("sub-01_part-mag_desc")
    np.testing.assert_allclose(read(merged), original[..., LOW + HIGH], rtol=0.02)
    page = (tmp_path / "out/sub-01.html").read_text()
    assert "only b0 volumes" in page and "TRACE image" in page and "Merged runs" in page


@pytest.mark.parametrize(
    ("first", "second", "scans", "said"),
    [
        ({}, {"EchoTime": 0.1}, 1, "2 different echo times"),
        ({}, {"PhaseEncodingDirection": "j-"}, 2, "phase encoding differs"),
        ({"MultipartID": "a"}, {"MultipartID": "b"}, 2, ""),
        (
            {"MultipartID": "a"},
            {"MultipartID": "a", "EchoTime": 0.085},
            1,
            "different echo times were merged",
        ),
    ],
)
def test_unlike_runs_are_never_merged_silently(study, stem, capsys, first, second, scans, said):
    copy_run(stem, named(stem, "run-1"), LOW, **first)
    copy_run(stem, named(stem, "run-2"), HIGH, **second)
    remove_run(stem)
    code, printed = plan_of(study, capsys)
    assert code == 0 and printed.count("estimators: dti") == scans and said in printed


def test_inherited_gradients_sessions_accents_and_a_read_only_dataset(study, stem, tmp_path):
    assert participant(study, tmp_path / "plain", *QUICK) == 0
    for session in "ab":
        copy_run(stem, target := study / f"sub-01/ses-{session}/dwi/sub-01_ses-{session}_dwi")
        for extension in (".bval", ".bvec"):
            target.with_suffix(extension).replace(study / f"dwi{extension}")
    shutil.rmtree(stem.parent)
    moved, output = study.rename(tmp_path / "données de l'étude"), tmp_path / "é $(x) out"
    for path in [moved, *moved.rglob("*")]:
        path.chmod(0o555)
    assert participant(moved, output, *QUICK[1:]) == 0
    for session in "ab":
        np.testing.assert_allclose(
            read_map(output, f"sub-01_ses-{session}", "dti", "fa"),
            read_map(tmp_path / "plain", "sub-01", "dti", "fa"),
            atol=1e-5,
        )


@pytest.mark.parametrize(
    ("extension", "change", "said"),
    [
        (".bval", lambda text: " ".join(str(float(b) / 1000) for b in text.split()), "ms/µm²"),
        (".bval", lambda text: text + "0\n", "different lengths"),
        (".bval", lambda text: text.replace("0 0 0 ", "150 150 150 ", 1), "lowest b-value is 150"),
        (".json", lambda text: text.replace("{", '{"FWF_WAVEFORM": 1,'), "Add a .bshape"),
        (".json", lambda text: text[:-5], "not valid JSON"),
    ],
)
def test_refusals_name_the_file_and_the_cause(study, stem, capsys, extension, change, said):
    path = stem.with_suffix(extension)
    path.write_text(change(path.read_text()))
    code, printed = plan_of(study, capsys)
    assert code == 65 and said in printed and "sub-01_dwi" in printed and "Traceback" not in printed


def test_dry_run_tells_the_whole_plan(study, capsys):
    assert participant(study, study.parent / "out", "--dry-run", "--skip-bids-validation") == 0
    printed = capsys.readouterr().out
    expected = [
        "from sub-02_dwi.nii.gz",
        "15 at b = 1000",
        "motion affine",
        "skipped rotinv",
        "CPU time",
        "GB",
    ]
    assert all(text in printed for text in expected)


def test_a_dsi_grid_gets_a_verdict_from_each_estimator(real_data, capsys):
    assert (
        run_smsi(
            "protocol",
            real_data / "gradients/dsi.bval",
            "--voxels",
            100,
            "--models",
            "dti",
            "dki",
            "noddi",
        )
        == 0
    )
    assert capsys.readouterr().out.count(" supported") == 3


def test_bad_voxels_are_counted_through_every_step(study, stem, tmp_path):
    image = nib.load(f"{stem}.nii.gz")
    data = image.get_fdata(dtype=np.float32)
    data[5, 9, 7, 4], data[10, 9, 7, 20], data[8, 5, 7], data[8, 13, 7, 30] = np.nan, np.inf, 0, -40
    nib.save(nib.Nifti1Image(data, image.affine), f"{stem}.nii.gz")
    flags = ["--skip-bids-validation", "--models", "dki", "-d", study / "derivatives/truth"]
    assert participant(study, tmp_path / "out", *flags) == 0
    qc = read_table(tmp_path / "out/sub-01/dwi/sub-01_qc.tsv")
    assert [qc.numbers(f"{name}_voxels")[0] for name in ("nonfinite", "zero_b0", "negative")] == [
        2,
        1,
        1,
    ]
    assert qc.numbers("dki_unusable")[0] >= 2 and qc.numbers("dki_constrained")[0] > 0
    assert all(
        np.isfinite(qc.numbers(name)) for name in ("snr_b0", "mean_fd", "neighbor_correlation")
    )
    assert 2 <= np.isnan(read_map(tmp_path / "out", "sub-01", "dki", "md")).sum() <= 6


def test_markup_in_a_name_stays_text(study, stem, tmp_path):
    copy_run(stem, named(stem, "acq-<img src=x>"))
    remove_run(stem)
    assert participant(study, tmp_path / "out", *QUICK) == 0
    page = (tmp_path / "out/sub-01.html").read_text()
    assert "&lt;img src=x&gt;" in page and "<img src=x>" not in page


@pytest.mark.parametrize(("listing", "space"), [("dsdti_topup", "ACPC"), ("forrest_gump", "T1w")])
def test_qsiprep_output_is_used_as_it_is(real_data, pristine_study, tmp_path, listing, space):
    data, table, affine = load_scan(stem_of(pristine_study))
    truth, root = pristine_study / "derivatives/truth", tmp_path / "qsiprep"
    mask = read(truth / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz")
    to_lps = np.array([[-1, 0, 0, 15], [0, -1, 0, 18], [0, 0, 1, 0], [0, 0, 0, 1]])
    writers = {
        "preproc_dwi.nii.gz": lambda p: nib.save(
            nib.Nifti1Image(data[::-1, ::-1], affine @ to_lps), p
        ),
        "brain_mask.nii.gz": lambda p: nib.save(
            nib.Nifti1Image(mask[::-1, ::-1], affine @ to_lps), p
        ),
        ".bval": lambda p: np.savetxt(p, table.bvals),
        ".bvec": lambda p: np.savetxt(p, (table.bvecs * [-1, -1, 1]).T),
        ".b": lambda p: np.savetxt(p, np.column_stack([table.bvecs, table.bvals])),
        "timeseries.tsv": lambda p: p.write_text("framewise_displacement\nn/a\n0.2\n0.4\n"),
        "description.json": lambda p: p.write_text(
            json.dumps({"DatasetType": "derivative", "GeneratedBy": [{"Name": "qsiprep"}]})
        ),
    }
    for name in (
        (real_data / f"qsiprep_listings/{listing}.txt").read_text().replace("ACPC", space).split()
    ):
        if "." in name:
            (path := root / name).parent.mkdir(parents=True, exist_ok=True)
            next(
                (w for end, w in writers.items() if name.endswith(end)),
                lambda p: p.write_text("{}"),
            )(path)
    assert participant(root, tmp_path / "out", "--models", "dti", "--debias", "none") == 0
    (written,) = (tmp_path / "out").rglob("dwi/*preproc_dwi.nii.gz")
    source = written.name.removesuffix("_desc-preproc_dwi.nii.gz")
    np.testing.assert_array_equal(read(written), data[::-1, ::-1])
    fa, direction = (
        read_map(tmp_path / "out", source, "dti", p)[::-1, ::-1] for p in ("fa", "direction")
    )
    assert source.endswith(f"space-{space}") and ((fa > 0) == (mask > 0)).all()
    assert (
        np.percentile(
            angles(direction[fa > 0.4], read_map(truth, "sub-01", "truth", "direction")[fa > 0.4]),
            75,
        )
        < 15
    )
    assert read_table(written.with_name(f"{source}_qc.tsv")).numbers("mean_fd") == pytest.approx(
        0.3
    )


def test_our_own_output_is_not_corrected_twice(study, stem, tmp_path):
    assert participant(study, tmp_path / "a", "--models", "dti", "--skip-bids-validation") == 0
    assert participant(tmp_path / "a", tmp_path / "b", "--models", "dti") == 0
    name = "sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz"
    assert fingerprint(tmp_path / "a")[name] == fingerprint(tmp_path / "b")[name]
