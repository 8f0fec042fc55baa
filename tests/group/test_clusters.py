"""The table of clusters and --smooth, through the command."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from benchmarks.cohorts import run_group, smooth_noise, write_cohort, write_columns, write_map
from benchmarks.scans import read
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.formats.transforms import write_field

SHAPE, AFFINE = (20, 14, 14), np.diag([2.0, 2, 2, 1])
FLAGS = "--compare", "group", "--voxelwise", "--permutations", 39
STEM = "out/group/voxelwise/space-T_model-dti_param-fa_contrast-patientVscontrol"


@pytest.fixture
def images(tmp_path, rng):
    """Patients have a lower FA in a large block, and a higher FA in a small one."""
    group = np.repeat(["control", "patient"], 10)
    sources = write_cohort(tmp_path, rng.normal(0.5, 0.02, (20, 2)), group=group)
    images = 0.5 + 0.02 * smooth_noise(rng, 20, SHAPE)
    images[10:, 3:7, 3:8, 3:8] -= 0.15
    images[10:, 13:16, 8:11, 8:11] += 0.15
    for source, image in zip(sources, images, strict=True):
        write_map(tmp_path / "out", source, image)
    return images


def write_atlas(folder, shift):
    """The scan lies `shift` voxels beside the space, where the regions meet between x = 5 and 6."""
    labels = np.where(np.indices(SHAPE)[0] < 6 + shift, 1, 2).astype(np.int16)
    source = folder.parent.name
    nib.save(nib.Nifti1Image(labels, AFFINE), folder / f"{source}_atlas-A_dseg.nii.gz")
    write_columns(folder / f"{source}_atlas-A_dseg.tsv", index=[1, 2], name=["Near", "Far"])
    field = folder / f"{source}_from-dwi_to-T_mode-image_xfm.nii.gz"
    write_field(field, lambda points: points + np.array([2 * shift, 0, 0]), Grid(SHAPE, AFFINE))
    return field


def test_clusters_have_their_size_peak_and_region(tmp_path, images):
    folders = sorted(tmp_path.glob("out/sub-*/dwi"))
    fields = [write_atlas(folder, 1 + index % 3) for index, folder in enumerate(folders[:6])]
    fields[0].write_bytes(b"damaged")
    write_field(fields[1], lambda points: points + 9, Grid(SHAPE, AFFINE))
    assert run_group(tmp_path, *FLAGS) == 0
    table = read_table(tmp_path / f"{STEM}_clusters.tsv")
    assert table.numbers("n_voxels")[:2] == pytest.approx([100, 27], abs=3)
    assert table.numbers("volume_mm3") == pytest.approx(8 * table.numbers("n_voxels"))
    t = stats.ttest_ind(images[10:], images[:10]).statistic
    assert table.numbers("peak_t")[:2] == pytest.approx([t.min(), t.max()], rel=1e-3)
    peak = np.unravel_index(t.argmin(), SHAPE)
    assert [table.numbers(axis)[0] / 2 for axis in "xyz"] == list(peak)
    assert table.texts("region")[:2] == ["Near" if peak[0] < 6 else "Far", "Far"]
    assert table.texts("overlaps")[:2] == ["Near (75%); Far (25%)", "Far (100%)"]
    assert "Near (75%); Far (25%)" in (tmp_path / "out/group.html").read_text()


def test_smoothing_is_in_millimetres_and_is_recorded(tmp_path, images):
    assert run_group(tmp_path, *FLAGS, "--smooth", "4.5") == 0
    sigma = 4.5 / 2 / 2.3548
    smoothed = ndimage.gaussian_filter(images, (0, sigma, sigma, sigma))[:, 7, 7, 7]
    t = read(tmp_path / f"{STEM}_stat-t_statmap.nii.gz")[7, 7, 7]
    assert t == pytest.approx(stats.ttest_ind(smoothed[10:], smoothed[:10]).statistic, rel=1e-3)
    about = json.loads((tmp_path / f"{STEM}_stat-t_statmap.json").read_text())
    assert about["SmoothingFWHM"] == 4.5
    page = (tmp_path / "out/group.html").read_text()
    assert "4.5 mm FWHM" in page
    assert "very wide" not in page
    assert set(read_table(tmp_path / f"{STEM}_clusters.tsv").texts("region")) == {None}

    assert run_group(tmp_path, *FLAGS, "--smooth", 12) == 0
    assert "very wide for this brain" in (tmp_path / "out/group.html").read_text()
    for width in ("nan", "wide", "-1", "400"):
        assert run_group(tmp_path, *FLAGS, f"--smooth={width}") == 2
    assert run_group(tmp_path, "--compare", "group", "--smooth", 4) == 2


def test_maps_of_an_earlier_study_template_are_not_tested(tmp_path, images):
    for path in list(tmp_path.glob("out/sub-*/dwi/*_space-T_*")):
        in_study = path.with_name(path.name.replace("space-T", "space-study"))
        in_study.write_bytes(path.read_bytes())
        path.rename(in_study.with_name(in_study.name.replace("_dwimap", "_desc-skeleton_dwimap")))
    assert run_group(tmp_path, *FLAGS) == 66
