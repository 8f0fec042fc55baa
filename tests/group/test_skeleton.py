"""--skeleton through the command, in heads whose white matter is two curved sheets."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from benchmarks.cohorts import ball, run_group, smooth_noise, write_cohort, write_columns
from benchmarks.scans import read
from smsi_bidsapp.io.formats.tables import read_table

SHAPE, AFFINE = (28, 34, 24), np.diag([4.0, 4, 4, 1])
X, Y, Z = np.indices(SHAPE)
GROUP = np.repeat(["control", "patient"], 5)
# The scan with a lesion, in the left sheet.
LESIONED = 2


def write_head(folder, rng, *, is_patient, has_lesion):
    """Patients have a lower FA in the right sheet. RD is 1 − FA in every voxel."""
    source, brain = folder.parent.name, ball(SHAPE)
    across = X + 1.5 * np.sin(Y / 4) + np.cos(Z / 3) + 0.2 * smooth_noise(rng, 1, SHAPE, 4)[0]
    left, right = (np.exp(-((across - at) ** 2) / 4) for at in (9, 18))
    fa = 0.1 + 0.5 * left + (0.6 - 0.12 * is_patient) * right
    fa += 0.01 * smooth_noise(rng, 1, SHAPE, 0.7)[0]
    md = 0.8 + 2 * np.exp(-((X - 14) ** 2 + (Y - 20) ** 2 / 9 + (Z - 14) ** 2) / 4)
    labels = {"atlas-A": 1 + (X > 13)}
    if has_lesion:
        labels["atlas-lesion"] = (X < 13) & (Y > 9) & (Y < 22)
        fa[labels["atlas-lesion"]] = 0.05
    maps = {"fa": fa, "md": md, "rd": 1 - fa, "nrmse": 0 * fa + 0.1}
    images = {f"model-dti_param-{name}_dwimap": np.float32(maps[name]) for name in maps}
    images |= {f"{atlas}_dseg": np.uint8(labels[atlas]) for atlas in labels}
    for name, image in (images | {"desc-brain_mask": np.uint8(brain)}).items():
        nib.save(nib.Nifti1Image(image * brain, AFFINE), folder / f"{source}_{name}.nii.gz")
        (folder / f"{source}_{name}.json").write_text('{"Units": "unitless"}')
    write_columns(folder / f"{source}_atlas-A_dseg.tsv", index=[1, 2], name=["Left", "Right"])


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("skeleton"), np.random.default_rng(0)
    for index, source in enumerate(write_cohort(root, rng.normal(0.5, 0.02, (10, 2)), group=GROUP)):
        folder = root / "out" / source / "dwi"
        write_head(folder, rng, is_patient=GROUP[index] == "patient", has_lesion=index == LESIONED)
    flags = "--compare", "group", "--variances", "equal", "--measures", "dti.fa", "dti.rd"
    tests = "--voxelwise", "--permutations", 99, "--smooth", 6
    assert run_group(root, "--skeleton", *flags, *tests) == 0
    return root


def projection(root, index, param):
    name = f"space-study_model-dti_param-{param}_desc-skeleton_dwimap.nii.gz"
    return read(root / f"out/sub-{index:04d}/dwi/sub-{index:04d}_{name}")


def skeleton_of(root):
    return read(root / "out/group/template/tpl-study_desc-skeleton_mask.nii.gz") > 0


def test_main_and_named_maps_are_read_where_fa_is_highest(root):
    skeleton, fa = skeleton_of(root), projection(root, 0, "fa")
    assert not fa[~skeleton].any()
    assert np.nanmedian(fa[skeleton]) > 0.55
    assert projection(root, 0, "rd")[skeleton] == pytest.approx(
        1 - fa[skeleton], abs=1e-4, nan_ok=True
    )
    assert projection(root, 0, "md").any()
    assert not list(root.glob("out/sub-*/dwi/*nrmse_desc-skeleton*"))


def test_a_lesion_is_missing_from_the_projection_and_from_the_means(root):
    skeleton, fa = skeleton_of(root), projection(root, LESIONED, "fa")
    lesion = read(next(root.glob("out/sub-*/dwi/*_space-study_desc-lesion_mask.nii.gz"))) > 0
    assert np.isnan(fa[skeleton & lesion]).all()
    table = read_table(root / "out/group/skeleton.tsv")
    keys = zip(table.texts("source"), table.texts("param"), table.texts("name"), strict=True)
    rows = {key: row for row, key in enumerate(keys)}
    means, coverage = table.numbers("mean"), table.numbers("coverage")
    whole = rows["sub-0002", "fa", "Whole skeleton"]
    assert means[whole] == pytest.approx(np.nanmean(fa[skeleton]), rel=1e-4)
    assert coverage[whole] == pytest.approx(np.isfinite(fa[skeleton]).mean(), rel=1e-4)
    assert np.isnan(means[rows["sub-0002", "fa", "Left"]])
    change = means[rows["sub-0009", "fa", "Right"]] - means[rows["sub-0000", "fa", "Right"]]
    assert change == pytest.approx(-0.11, abs=0.025)
    page = (root / "out/group.html").read_text()
    warned = page.partition("because it was not scanned, in ")[2].partition(". ")[0]
    assert "sub-0002" in warned
    assert warned.count("sub-") == 1


@pytest.mark.parametrize(
    ("description", "exponent", "fwhm"), [("_desc-skeleton", 1, 0), ("", 0.5, 6)]
)
def test_the_change_is_found_on_the_skeleton_and_in_the_template(root, description, exponent, fwhm):
    name = f"space-study_model-dti_param-fa{description}_contrast-patientVscontrol"
    stem = root / "out/group/voxelwise" / name
    clusters = read_table(stem.with_name(f"{name}_clusters.tsv"))
    assert (clusters.texts("atlas")[0], clusters.texts("region")[0]) == ("A", "Right")
    assert clusters.numbers("peak_t")[0] < 0
    assert clusters.numbers("n_voxels")[0] > skeleton_of(root).sum() / 3
    about = json.loads(stem.with_name(f"{name}_stat-t_statmap.json").read_text())
    assert (about["TFCE"]["E"], about["SmoothingFWHM"]) == (exponent, fwhm)


def test_an_empty_skeleton_is_said_and_not_tested(root, tmp_path, monkeypatch):
    copy = shutil.copytree(root, tmp_path / "copy")
    monkeypatch.setattr("smsi_bidsapp.analysis.skeleton.white_threshold", lambda fa: 0.95)
    flags = "--compare", "group", "--voxelwise", "--measures", "dti.fa", "--permutations", 19
    assert run_group(copy, "--skeleton", *flags, "--name", "empty") == 0
    assert "the skeleton is empty" in (copy / "out/group_empty.html").read_text()
    assert not list(copy.glob("out/group/empty/voxelwise/*skeleton*"))


def test_the_skeleton_needs_no_atlas_and_is_tested_only_if_asked_for(root):
    assert run_group(root, "--skeleton", "--atlases", "none", "--name", "bare") == 0
    names = read_table(root / "out/group/bare/skeleton.tsv").texts("name")
    assert set(names) == {"Whole skeleton"}
    flags = "--compare", "group", "--voxelwise", "--measures", "dti.fa", "--permutations", 19
    assert run_group(root, *flags, "--name", "plain") == 66
    assert run_group(root, *flags, "--name", "plain", "--study-template") == 0
    (tested,) = root.glob("out/group/plain/voxelwise/*_clusters.tsv")
    assert "skeleton" not in tested.name
