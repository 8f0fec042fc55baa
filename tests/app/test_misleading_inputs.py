"""Inputs that would give plausible wrong numbers, or a refusal that they do not deserve."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from benchmarks.studies import report_warnings, result, result_map, write_image
from smsi_bidsapp import Acquisition
from smsi_bidsapp.simulate import add_noise, brain_phantom, protocol
from tests.helpers import QUICK, copy_run, participant, read, remove_run, stem_of

SHAPE, TABLE = (16, 19, 14), protocol({0: 4, 1000: 30})


def plan_of(study, capsys, *flags):
    code = participant(study, study.parent / "out", "--models", "dti", "--dry-run", *flags)
    printed = capsys.readouterr()
    return code, printed.out + printed.err


def test_what_only_the_voxels_or_the_header_show_is_warned_of(tmp_path, rng):
    bids, output = tmp_path / "bids", tmp_path / "out"
    plain = brain_phantom(TABLE, SHAPE)
    shapes = np.where(np.arange(len(TABLE)) < 20, 1, -0.5)
    scans = {
        "plain": plain.data,
        "mixed": brain_phantom(Acquisition(TABLE.bvals, TABLE.bvecs, shapes), SHAPE).data,
        "noise": add_noise(0 * plain.data, 30, rng),
        "water": add_noise(plain.mask[..., None] * 1000 * np.exp(-2.1e-3 * TABLE.bvals), 10, rng),
        "mirror": plain.data,
        "unset": plain.data,
    }
    for subject, data in scans.items():
        stem = write_image(bids, f"dwi/sub-{subject}_dwi", data, plain.affine, TABLE)
        image = nib.Nifti1Image(data, plain.affine)
        if subject == "mirror":
            image.set_qform(np.diag([-1, 1, 1, 1]) @ plain.affine, 1)
        elif subject == "unset":
            image.set_sform(None, 0)
        nib.save(image, f"{stem}.nii")
    assert participant(bids, output, *QUICK) == 0
    assert not report_warnings(output, "plain")
    expected = {
        "mixed": "mixture of encodings: at least volumes 20, 21",
        "noise": "no brain",
        "water": "no brain",
        "mirror": "mirror images",
        "unset": "no orientation",
    }
    for subject, warning in expected.items():
        assert warning in report_warnings(output, subject), subject
    for subject in ("mirror", "unset"):
        given = nib.load(bids / f"sub-{subject}/dwi/sub-{subject}_dwi.nii").header
        for path in output.glob(f"sub-{subject}/dwi/*.nii.gz"):
            own = nib.load(path).header
            assert [own[key] for key in ("qform_code", "sform_code")] == [
                given[key] for key in ("qform_code", "sform_code")
            ]
            if subject == "mirror":
                assert own.get_qform() == pytest.approx(given.get_qform())


def test_real_planar_series_without_their_shapes_are_told(real_data, tmp_path):
    ignore = shutil.ignore_patterns("*.bshape", "*run-[23]*")
    bids = shutil.copytree(real_data / "btensor", tmp_path / "bids", ignore=ignore)
    assert participant(bids, tmp_path / "out", *QUICK, "--dry-run") == 65
    for path in bids.rglob("*_acq-*"):
        path.parent.chmod(0o700)
        path.rename(path.with_name(path.name.replace("LTE", "a").replace("PTE", "b")))
    assert participant(bids, tmp_path / "out", *QUICK) == 0
    assert "mixture of encodings" in report_warnings(tmp_path / "out", "hex")


def test_a_real_dsi_scan_is_fitted_with_its_own_b_values(real_data, tmp_path, capsys):
    assert participant(real_data / "dsi", tmp_path, *QUICK[1:]) == 0
    assert "normalised" in capsys.readouterr().err
    written, given = (next(f.glob("sub-01/dwi/*.bval")) for f in (tmp_path, real_data / "dsi"))
    assert np.array_equal(np.loadtxt(written), np.loadtxt(given))
    md = result_map(tmp_path, "01", "dti", "md")
    assert 0.5 < np.median(md[md > 0]) < 1.1


@pytest.mark.parametrize(
    ("names", "first", "second", "said"),
    [
        (("acq-a", "acq-b"), {"LargeDelta": 0.012}, {"LargeDelta": 0.08}, "diffusion times differ"),
        (("acq-dwiAP", "acq-dwiPA"), {}, {}, "phase encoding differs"),
        (("acq-b1000ap", "acq-b1000pa"), {}, {}, "phase encoding differs"),
        (("run-1", "run-2"), {"ProtocolName": "x_AP"}, {"ProtocolName": "x_PA"}, "phase encoding"),
    ],
)
def test_unlike_runs_stay_apart(study, capsys, names, first, second, said):
    for name, metadata in zip(names, (first, second), strict=True):
        target = study / f"sub-01/dwi/sub-01_{name}_dwi"
        copy_run(stem_of(study), target, PhaseEncodingDirection=None, **metadata)
    remove_run(stem_of(study))
    code, printed = plan_of(study, capsys, "--skip-bids-validation", "--participant-label", "01")
    assert (code, printed.count("estimators: dti")) == (0, 2)
    assert said in printed


def test_close_echo_times_of_a_file_are_matched_like_runs(tmp_path):
    order = np.random.default_rng(0).permutation(len(TABLE))
    is_late = np.arange(len(TABLE)) % 2 == 1
    table, phantom = TABLE.subset(order), brain_phantom(TABLE, SHAPE)
    data, times = phantom.data[..., order], np.where(is_late, 0.088, 0.08)[order].tolist()
    dimmed = data * np.where(is_late, 0.9, 1)[order]
    write_image(tmp_path / "bids", "dwi/sub-01_dwi", dimmed, phantom.affine, table, EchoTime=times)
    assert participant(tmp_path / "bids", tmp_path / "out", *QUICK) == 0
    ratios = (result(tmp_path / "out", "01", "desc-preproc_dwi") / data)[phantom.mask]
    assert ratios.max() / ratios.min() < 1.02
    assert "different echo times" in report_warnings(tmp_path / "out", "01")


def test_ignored_and_unused_files_are_named(study, tmp_path, capsys):
    stem, mask = (
        stem_of(study),
        study / "derivatives/truth/sub-01/dwi/sub-01_desc-brain_mask.nii.gz",
    )
    for name in ("run-1", "run-2", "run-1_part-phase"):
        copy_run(stem, stem.with_name(f"sub-01_{name}_dwi"))
    remove_run(stem)
    (study / ".bidsignore").write_bytes("# bad vectors\r\nsub-01_run-2*\r\n".encode("utf-8-sig"))
    copies = {
        study / "sub-01/fmap/sub-01_fieldmap.nii.gz": "the data is preprocessed",
        study / "sub-01/anat/sub-01_label-lesion_roi.nii.gz": "only from -d datasets",
        tmp_path / "d/sub-01/anat/sub-01_space-MNI305_desc-lesion_mask.nii.gz": "another space",
        tmp_path / "d/sub-01/dwi/sub-01_dseg.nii.gz": "no atlas- or seg-",
    }
    for path in copies:
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(mask, path)
    flags = "-d", tmp_path / "d", "--phase", "none", "--participant-label", "01"
    assert participant(study, tmp_path / "out", *QUICK, *flags) == 0
    assert result(tmp_path / "out", "01_run-1", "desc-preproc_dwi").shape[3] == 38
    reasons = {path.name: reason for path, reason in copies.items()}
    reasons |= {"run-2_dwi.nii.gz": ".bidsignore lists it", "phase_dwi.nii.gz": "--phase none"}
    printed, page = capsys.readouterr().err, (tmp_path / "out/sub-01.html").read_text()
    for name, reason in reasons.items():
        assert any(name in line and reason in line for line in printed.splitlines()), name
        assert reason in page


def test_a_study_is_not_refused_for_what_we_do_not_read(study, capsys):
    files = {
        "stimuli/face.png": "x",
        "sub-01/func/sub-01_task-a_events.tsv": "onset\tduration\tstim_file\n0\t1\tface.png\n",
        "sub-01/anat/scribble.txt": "x",
        "acq-other_dwi.json": '{"EchoTime": 0.1}',
    }
    for name, text in files.items():
        (study / name).parent.mkdir(exist_ok=True)
        (study / name).write_text(text)
    sidecar, bval = (stem_of(study).with_suffix(e) for e in (".json", ".bval"))
    links = dict.fromkeys(("Sources", "IntendedFor"), ("bids::sub-02/dwi/sub-02_dwi.nii.gz",))
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | links))
    bval.write_text(bval.read_text(), "utf-16")
    assert plan_of(study, capsys, "--participant-label", "01")[0] == 0


def test_an_absurd_sidecar_fails_only_its_subject(study, tmp_path, capsys):
    stem_of(study).with_suffix(".json").write_text('{"a": ' + "[" * 9999 + "]" * 9999 + "}")
    assert participant(study, tmp_path / "out", *QUICK[1:]) == 1
    assert "sub-01_dwi.json is nested" in capsys.readouterr().err
    assert read(tmp_path / "out/sub-02/dwi/sub-02_model-dti_param-fa_dwimap.nii.gz").max() > 0.5
