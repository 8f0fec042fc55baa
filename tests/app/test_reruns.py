"""A rerun gives this input's results, whatever has happened to the study meanwhile."""

import json
import os
import shutil

import nibabel as nib
import numpy as np
import pytest

from smsi_bidsapp.io.formats.tables import read_table
from tests.helpers import (
    QUICK,
    copy_run,
    fingerprint,
    map_path,
    participant,
    read_map,
    remove_run,
    run_app,
    stem_of,
)

ONE = (*QUICK, "--participant-label", "01")
OTHER_SHELLS = ("--set", "dti.max_b=2500")


@pytest.fixture
def finished(study, tmp_path):
    """A folder that holds `bids` and `out`."""
    home = tmp_path / "home"
    shutil.move(study, home / "bids")
    assert run(home) == 0
    return home


def run(home, *flags):
    return participant(home / "bids", home / "out", *ONE, *flags)


def fa(home):
    return read_map(home / "out", "sub-01", "dti", "fa")


def manifest(home, source="sub-01"):
    return json.loads((home / f"out/sub-01/dwi/{source}_manifest.json").read_text())


def group_column(home, name):
    assert run_app(home / "bids", home / "out", "group") == 0
    return set(read_table(home / "out/group/stats.tsv").texts(name))


def report(home):
    return (home / "out/sub-01.html").read_text()


def test_a_copy_does_not_publish_the_originals_results(finished, tmp_path):
    expected, copy = fa(finished), shutil.copytree(finished, tmp_path / "copy")
    assert run(finished, *OTHER_SHELLS) == 0 and run(copy) == 0
    assert not np.allclose(fa(finished), expected, equal_nan=True)
    np.testing.assert_array_equal(fa(copy), expected)


def test_a_study_can_move(finished, tmp_path):
    expected, moved = fa(finished), finished.rename(tmp_path / "moved")
    assert run(moved) == 0
    np.testing.assert_array_equal(fa(moved), expected)
    assert not manifest(moved)["Superseded"] and group_column(moved, "source") == {"sub-01"}


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [("*.nii*", "deleted"), ("*.nii*", "cut"), ("result_*.pklz", "cut"), ("*.json", "cut")],
)
def test_a_damaged_work_folder_is_made_again(finished, pattern, damage):
    before = fingerprint(finished / "out")
    for path in (finished / "out/.work").rglob(pattern):
        path.unlink() if damage == "deleted" else os.truncate(path, 20)
    shutil.rmtree(finished / "out/sub-01")
    assert run(finished) == 0
    assert fingerprint(finished / "out") == before


@pytest.mark.parametrize("kind", ["scan", "mask"])
def test_a_file_replaced_by_one_of_the_same_size_and_time_is_noticed(study, tmp_path, kind):
    masks = study / "derivatives/truth"
    packed = {"scan": f"{stem_of(study)}.nii.gz", "mask": next(masks.glob("sub-01/*/*mask*"))}[kind]
    image, path = nib.load(packed), str(packed).removesuffix(".gz")
    values, results = image.get_fdata(dtype=np.float32), []
    os.remove(packed)  # noqa: PTH107
    for content in (values, np.roll(values, 3, axis=0)):
        nib.save(nib.Nifti1Image(content, image.affine), path)
        os.utime(path, (1e9, 1e9))
        assert participant(study, tmp_path / "out", *ONE, "-d", masks) == 0
        results.append(fa(tmp_path))
    assert not np.allclose(*results, equal_nan=True)


@pytest.mark.parametrize("where", ["elsewhere", "same path", "other file names"])
def test_a_second_dataset_is_refused(finished, tmp_path, capsys, where):
    before, other = fingerprint(finished / "out"), finished / "bids"
    if where == "same path":
        (other / "dataset_description.json").write_text('{"Name": "Another study"}')
    else:
        other = shutil.copytree(other, tmp_path / "other")
    remove_run(stem_of(other))
    name = "sub-01_acq-x_dwi" if where == "other file names" else "sub-01_dwi"
    copy_run(stem_of(other, "02"), other / "sub-01/dwi" / name)
    assert participant(other, finished / "out", *ONE) == 2
    assert "another dataset" in capsys.readouterr().err and fingerprint(finished / "out") == before


def test_tables_of_other_maps_are_kept_marked_and_not_used(finished):
    atlas = ("-d", finished / "bids/derivatives/truth", "--atlases")
    table = "sub-01_atlas-phantom_stats.tsv"
    assert run(finished, *atlas, "phantom") == 0
    (finished / "bids/derivatives/truth/sub-01/dwi/sub-01_atlas-phantom_dseg.nii.gz").unlink()
    assert run(finished, *atlas[:2]) == 0
    assert table in manifest(finished)["Current"] and "phantom" in group_column(finished, "atlas")
    for _ in range(2):
        assert run(finished, *atlas[:2], *OTHER_SHELLS) == 0
        assert table in manifest(finished)["Superseded"] and "out of date" in report(finished)
    assert (finished / "out/sub-01/dwi" / table).exists()
    assert group_column(finished, "atlas") == {"tissue"}


def test_maps_of_other_data_are_marked(finished):
    flags = ["--skip-bids-validation", "--participant-label", "01", "--models", "dki"]
    assert participant(finished / "bids", finished / "out", *flags, "--preprocessed") == 0
    old = map_path(finished / "out", "sub-01", "dti", "fa")
    assert old.exists() and old.name in manifest(finished)["Superseded"]


def test_results_of_a_scan_that_is_gone_are_not_used(finished):
    stem = stem_of(finished / "bids")
    copy_run(stem, stem.with_name("sub-01_run-1_dwi"))
    remove_run(stem)
    assert run(finished) == 0
    assert "sub-01_dwi.nii.gz is no longer in the dataset" in report(finished)
    assert group_column(finished, "source") == {"sub-01_run-1"}
    copy_run(stem.with_name("sub-01_run-1_dwi"), stem.with_name("sub-01_run-2_dwi"))
    assert run(finished) == 0
    assert manifest(finished, "sub-01_run-1")["ReplacedBy"] == "sub-01"
    assert group_column(finished, "source") == {"sub-01"}


def test_the_group_level_leaves_out_deleted_and_replaced_scans(finished, tmp_path):
    bids, both = finished / "bids", {"sub-01", "sub-02"}
    assert participant(bids, finished / "out", *QUICK) == 0
    assert group_column(finished, "source") == both
    copy_run(stem_of(bids), stem_of(bids, "02"))
    assert group_column(finished, "source") == {"sub-01"}
    shutil.rmtree(bids / "sub-02")
    assert group_column(finished, "source") == {"sub-01"}
    shutil.rmtree(bids / "sub-01")
    assert group_column(finished, "source") == both


def test_remove_work_deletes_what_succeeded_only(study, tmp_path):
    path = stem_of(study, "02").with_suffix(".nii.gz")
    path.write_bytes(path.read_bytes()[:5000] + bytes(64) + path.read_bytes()[5064:])
    assert participant(study, tmp_path / "out", *QUICK, "--remove-work") == 1
    assert [folder.name for folder in (tmp_path / "out/.work/smsi").glob("sub-*")] == ["sub-02"]
    assert fa(tmp_path).any() and (tmp_path / "out/sub-01.html").exists()
