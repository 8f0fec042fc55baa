"""Dropouts, changes of level, non-linear gradients and nods, through the command."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.distorted_head import moved
from benchmarks.scans import load_scan, read
from benchmarks.studies import report_warnings, result, result_map, run_participants, write_image
from benchmarks.validation.artefacts import (
    DEVIATIONS,
    HEADS,
    deviation_errors,
    deviation_volumes,
    dropout_scores,
    level_change_scans,
    write_level_changes,
)
from smsi_bidsapp.io.formats.deviations import read_deviation
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.tables import read_table


def test_dropouts_in_a_real_head_are_found_and_replaced(real_data, tmp_path):
    found, false_alarms, removed = dropout_scores("axial", tmp_path, seeds=[1])
    assert found >= 0.95
    assert false_alarms <= 0.001
    assert removed >= 0.7
    # These dropouts would pass for zero-filling, which changes how σ is measured.
    assert "zero-filled" not in (tmp_path / "out/logs/CITATION.md").read_text()


def test_changes_of_level_are_corrected_or_warned_of(tmp_path):
    bids, output = tmp_path / "bids", tmp_path / "out"
    white = write_level_changes(bids)
    run_participants(bids, output, "--preprocessed", "--debias", "none", "--models", "dti")
    md = {s: np.median(result_map(output, s, "dti", "md")[white]) for s in level_change_scans()}
    for subject in ("line", "curve", "gain"):
        assert md[subject] == pytest.approx(md["steady"], rel=0.01), subject
    assert "signal's level" in report_warnings(output, "unseen")
    assert "signal's level" not in report_warnings(output, "steady")
    steady = read(bids / "sub-steady/dwi/sub-steady_dwi.nii")
    assert np.array_equal(result(output, "steady", "desc-preproc_dwi"), steady)


@pytest.mark.parametrize(
    ("kind", "names", "models"),
    [
        ("grad_dev", ["+10%", "sheared"], {"dti": "md", "noddi": "icvf", "smi": "f"}),
        ("graddev", ["−10%", "sheared"], {"dti": "md", "dki": "fa"}),
    ],
)
def test_non_linear_gradients_leave_the_maps_as_they_were(tmp_path, kind, names, models):
    shells, deviations = {0: 4, 1000: 20, 2000: 25, 3000: 30}, [DEVIATIONS[n] for n in names]
    errors = deviation_errors(tmp_path, shells, deviations, models, kind, side=10)
    assert np.abs(errors).max() < 0.01
    # A matrix that is transposed or mirrored would turn the fibres.
    first, second = (result_map(tmp_path / "out", s, "dti", "direction") for s in ("nominal", "1"))
    assert np.median(np.degrees(np.arccos(np.abs(np.sum(first * second, -1)).clip(0, 1)))) < 1


@pytest.mark.parametrize("kind", ["grad_dev", "graddev"])
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, 1), (-1, -1, 1)], ids=["RAS", "LAS", "LPS"])
def test_a_deviation_is_read_in_world_axes_from_an_oblique_image(tmp_path, kind, signs):
    affine, path = np.eye(4), tmp_path / "deviation.nii"
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.2, 0.1]).as_matrix() * signs * [2, 2, 3]
    values = deviation_volumes(DEVIATIONS["sheared"], affine, kind)
    nib.save(nib.Nifti1Image(np.tile(values, (3, 3, 3, 1)), affine), path)
    found = read_deviation(path, Image(path).grid, np.array([[1, 1, 1]]))
    np.testing.assert_allclose(found[0] + np.eye(3), DEVIATIONS["sheared"], atol=1e-5)


def test_qsipreps_second_volume_is_the_y_gradient_that_the_x_coil_makes(tmp_path):
    values, path = [1.0, 0.1, 0, 0, 1, 0, 0, 0, 1], tmp_path / "graddev.nii"
    nib.save(nib.Nifti1Image(np.tile(values, (3, 3, 3, 1)), np.diag([-2.0, -2, 2, 1])), path)
    error = read_deviation(path, Image(path).grid, np.array([[1, 1, 1]]))[0]
    np.testing.assert_allclose(error @ [1, 0, 0], [0, 0.1, 0], atol=1e-6)
    np.testing.assert_allclose(error @ [0, 1, 0], 0, atol=1e-6)


def test_a_real_head_that_nods_is_warned_of(real_data, tmp_path):
    data, acquisition, affine = load_scan(real_data / "wholebrain" / HEADS["axial"])
    data[..., [7, 15]] = np.abs(moved(data[..., [7, 15]], [8, 0, 0], [0, 0, 0]))
    about = {"PhaseEncodingDirection": "j"}
    write_image(tmp_path / "bids", "dwi/sub-01_dwi", data, affine, acquisition, **about)
    flags = "--models", "dti", "--denoise", "none", "--unring", "none", "--debias", "none"
    run_participants(tmp_path / "bids", tmp_path / "out", *flags)
    motion = read_table(tmp_path / "out/sub-01/dwi/sub-01_desc-confounds_timeseries.tsv")
    # The nods are known only against the other weighted volumes. The real b0 may lie otherwise.
    angles = np.degrees(motion.numbers("rot_x"))
    nods = np.abs(angles - np.median(angles))
    assert nods[[7, 15]] == pytest.approx(8, abs=0.35)
    assert np.delete(nods, [0, 7, 15]).max() < 0.35
    assert nods[0] < 1
    assert "moved suddenly" in report_warnings(tmp_path / "out", "01")
