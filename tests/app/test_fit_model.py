"""`FitModel` in workflows that are not ours."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import nipype
import numpy as np
import pytest

from benchmarks.studies import write_image
from smsi_bidsapp import DataError, UsageError
from smsi_bidsapp.interfaces import FitModel
from smsi_bidsapp.simulate import add_noise, protocol
from smsi_bidsapp.simulate.white_matter import white_matter
from tests.helpers import read, run_smsi, stem_of


def files_of(study, subject="01"):
    stem = stem_of(study, subject)
    return {"in_file": f"{stem}.nii.gz", "bval_file": f"{stem}.bval", "bvec_file": f"{stem}.bvec"}


def mask_of(study):
    return study / "derivatives/truth/sub-01/dwi/sub-01_desc-brain_mask.nii.gz"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_maps_sidecars_and_warnings_are_those_of_smsi_fit(pristine_study, tmp_path, capsys):
    files, mask = files_of(pristine_study), nib.load(mask_of(pristine_study))
    nib.save(mask.slicer[1:], "cropped.nii.gz")
    flags = ["--mask", "cropped.nii.gz", "--sigma", 30, "--set", "dti.max_b=2500"]
    assert run_smsi("fit", files["in_file"], "--model", "dti", "-o", "command", *flags) == 0
    printed = capsys.readouterr().err
    interface = FitModel(
        **files, mask_file="cropped.nii.gz", sigma=30, model="DTI", options={"max_b": 2500},
        num_threads=2,
    )  # fmt: skip
    outputs = interface.run().outputs
    assert len(outputs.maps) == len(list(tmp_path.glob("command/*.nii.gz"))) > 4
    for name, path in outputs.maps.items():
        np.testing.assert_array_equal(read(path), read(tmp_path / "command" / Path(path).name))
        about = Path(outputs.sidecars[name])
        assert about.read_text() == (tmp_path / "command" / about.name).read_text()
    assert "was resampled" in outputs.warnings[0]
    assert all(warning in printed for warning in outputs.warnings)


def test_a_noise_map_acts_as_its_value_does(pristine_study, tmp_path):
    mask = nib.load(mask_of(pristine_study))
    nib.save(nib.Nifti1Image(np.full(mask.shape, 64, np.float32), mask.affine), "sigma.nii.gz")
    inputs = {**files_of(pristine_study), "mask_file": mask.get_filename(), "model": "smsi"}
    by_map, by_value, estimated = (
        read(FitModel(**inputs, **noise).run().outputs.maps["viso"])
        for noise in ({"sigma_file": "sigma.nii.gz"}, {"sigma": 64}, {})
    )
    np.testing.assert_array_equal(by_map, by_value)
    assert not np.array_equal(by_map, estimated, equal_nan=True)


def test_a_map_node_feeds_another_node_in_parallel(pristine_study, tmp_path):
    scans = [files_of(pristine_study, subject) for subject in ("01", "02")]
    fit = nipype.MapNode(FitModel(model="dti"), list(scans[0]), "fit")
    fit.inputs.trait_set(**{name: [scan[name] for scan in scans] for name in scans[0]})
    sink = nipype.Node(nipype.DataSink(base_directory=str(tmp_path / "kept")), "sink")
    workflow = nipype.Workflow("theirs", base_dir=str(tmp_path))
    workflow.connect(fit, ("maps", fa_of_each), sink, "fa")
    workflow.run("MultiProc", {"n_procs": 2})
    first, second = map(read, sorted(tmp_path.glob("kept/**/*_param-fa_dwimap.nii.gz")))
    np.testing.assert_array_equal(
        second, read(FitModel(model="dti", **scans[1]).run().outputs.maps["fa"])
    )
    assert not np.array_equal(first, second, equal_nan=True)


def fa_of_each(results):
    return [maps["fa"] for maps in results]


def test_a_node_is_cached_until_a_file_beside_the_image_changes(study, tmp_path):
    def time_of_fit(**inputs):
        interface = FitModel(**files_of(study), model="dti", **inputs)
        outputs = nipype.Node(interface, "fit", base_dir=str(tmp_path)).run().outputs
        return Path(outputs.maps["fa"]).stat().st_mtime_ns

    first = time_of_fit()
    assert time_of_fit(num_threads=2) == first
    stem_of(study).with_suffix(".json").write_text(json.dumps({"LargeDelta": 0.04}))
    assert time_of_fit() != first


def test_bad_input_gets_the_commands_errors(pristine_study):
    files = files_of(pristine_study)
    with pytest.raises(UsageError, match="there is no estimator 'tensor'"):
        FitModel(**files, model="tensor").run()
    with pytest.raises(UsageError, match="dti has no option 'highest'"):
        FitModel(**files, model="dti", options={"highest": 1}).run()
    with pytest.raises(DataError, match=r"sub-01_dwi\.nii\.gz: SANDI needs"):
        FitModel(**files, model="sandi").run()
    shutil.copy(files["bval_file"], "wrong.bvec")
    with pytest.raises(DataError, match=r"wrong\.bvec"):
        FitModel(**files | {"bvec_file": "wrong.bvec"}, model="dti").run()


@pytest.mark.parametrize(("sigma", "is_warned_of"), [(0.05, True), (0.0002, False)])
def test_smsi_fit_warns_of_rotinvs_ambiguity(tmp_path, capsys, rng, sigma, is_warned_of):
    table = protocol({0: 4, 1000: 30, 2000: 30, 3000: 40, 5000: 60, 8000: 60})
    data = add_noise(white_matter(table, 40, rng, watson=True)[0], sigma, rng).reshape(5, 4, 2, -1)
    image = write_image(tmp_path, "dwi/sub-01_dwi", data, np.eye(4), table).with_suffix(".nii")
    assert run_smsi("fit", image, "--model", "rotinv", "--sigma", sigma, "-o", tmp_path / "o") == 0
    assert ("of white matter, the data does not" in "".join(capsys.readouterr())) == is_warned_of
