"""Maps in the space of the subject's T1w image, and QSIPrep's spaces and transforms."""

import json
import shutil
import struct
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nitransforms.linear import load as load_transform

from benchmarks import anatomy
from benchmarks.studies import report_warnings, result, write_image
from benchmarks.validation import placement
from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.formats.transforms import read_linear, write_linear
from smsi_bidsapp.io.inputs.anatomical_images import T1W_SPACES, choose_image
from smsi_bidsapp.io.inputs.atlas_types import Anchor
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.drawings import Drawings
from smsi_bidsapp.qc.anatomy import AnatomyRecord
from smsi_bidsapp.registration.anatomical import place
from smsi_bidsapp.registration.volume import Volume
from smsi_bidsapp.stages.anatomical_maps import output_grid
from tests.app.test_layouts import validator_errors
from tests.app.test_own_anatomy import LESION, MOVEMENT, PHANTOM, TABLE, dice, save_moved, save_t1w
from tests.helpers import QUICK, participant, read

# Angles in radians and a translation; the centre of rotation; and a point, all in LPS.
EULER, CENTRE, POINT = (0.3, -0.2, 0.5, 4, -7, 9), (5, -20, 12), (10, 30, -40)
# Where SimpleITK's Euler3DTransform maps that point, without ComputeZYX and with it.
MAPPED = [(-7.613817, 35.180947, -11.962264), (-10.882515, 34.078800, -12.212434)]
LPS = np.array([-1, -1, 1])


def save_euler(path, parameters, fixed):
    """As ITK writes it: in text, or as two column vectors of MATLAB 4."""
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = "Euler3DTransform_double_3_3"
    if path.suffix == ".txt":
        numbers = [" ".join(map(str, values)) for values in (parameters, fixed)]
        path.write_text(
            f"#Insight Transform File V1.0\n#Transform 0\nTransform: {kind}\n"
            f"Parameters: {numbers[0]}\nFixedParameters: {numbers[1]}\n"
        )
        return
    with path.open("wb") as file:
        for name, values in ((kind, parameters), ("fixed", fixed)):
            file.write(struct.pack("<5i", 0, len(values), 1, 0, len(name) + 1))
            file.write(name.encode() + b"\0" + np.array(values, "<f8").tobytes())


def save_small(path, affine=None, size=1.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    affine = np.diag([size, size, size, 1]) if affine is None else affine
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4), "u1"), affine), path)
    return path


def as_qsiprep(root):
    root.mkdir(exist_ok=True)
    about = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "qsiprep"}]}
    (root / "dataset_description.json").write_text(json.dumps(about))
    return Dataset.at(root)


@pytest.mark.parametrize("extension", ["mat", "txt"])
@pytest.mark.parametrize("flag", [(), (0,), (1,)])
def test_an_euler_transform_maps_points_as_itk_does(tmp_path, extension, flag):
    save_euler(path := tmp_path / f"euler.{extension}", EULER, (*CENTRE, *flag))
    mapped = nib.affines.apply_affine(read_linear(path), LPS * POINT)
    assert LPS * mapped == pytest.approx(MAPPED[flag == (1,)], abs=1e-5)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match="is not one linear ITK transform"):
        read_linear(path)


def test_the_nearest_and_finest_t1w_image_is_chosen(tmp_path):
    def chosen(session):
        scan = {"sub": "1", "ses": session}
        return choose_image([Dataset.at(tmp_path)], scan, T1W_SPACES).path

    def add(session, entities, size=1.0):
        name = f"sub-1/ses-{session}/anat/sub-1_ses-{session}_{entities}_T1w.nii"
        return save_small(tmp_path / name, size=size)

    first, second = add("a", "run-1"), add("b", "run-1", 1.2)
    add("a", "acq-scout", 3), add("a", "ce-gad", 0.8), add("a", "run-2")
    add("b", "space-MNI"), add("b", "part-phase")
    assert [chosen(session) for session in "abc"] == [first, second, first]


def test_the_output_grid_grows_to_hold_a_brain_that_the_image_cuts_off():
    t1w = Grid((20, 30, 40), MOVEMENT)
    whole, cut = (
        output_grid(t1w, 2.0, nib.affines.apply_affine(MOVEMENT, [[x, 9, 9]])) for x in (9, -5)
    )
    assert (whole.shape, cut.shape) == ((10, 15, 20), (13, 15, 20))
    assert np.linalg.solve(MOVEMENT, whole.affine)[:3, 3] == pytest.approx([0.5, 0.5, 0.5])
    assert np.linalg.solve(MOVEMENT, cut.affine)[:3, 3] == pytest.approx([-5.5, 0.5, 0.5])


def test_maps_and_transforms_are_written_in_t1w_space(tmp_path, capsys):
    bids, output = tmp_path / "bids", tmp_path / "out"
    for source in ("01", "none", "there_space-T1w", "twice", "twice_space-T1w"):
        write_image(bids, f"dwi/sub-{source}_dwi", PHANTOM.data, PHANTOM.affine, TABLE)
    for subject in ("01", "twice"):
        save_t1w(bids / f"sub-{subject}/anat/sub-{subject}_T1w.nii")
    assert participant(bids, output, *QUICK, "--output-spaces", "T1w", "anat", "dwi") == 1
    printed = capsys.readouterr().err
    assert "sub-none has no T1w image" in printed and "would have the same names" in printed
    assert "already lies in T1w space" in (output / "sub-there.html").read_text()
    assert not report_warnings(output, "01") and not validator_errors(output)

    folder, fa = output / "sub-01/dwi", "model-dti_param-fa_dwimap"
    path, brain = folder / f"sub-01_space-T1w_{fa}.nii.gz", np.argwhere(PHANTOM.mask)
    assert path.name in json.loads((folder / "sub-01_manifest.json").read_text())["Current"]
    sidecar = json.loads((folder / f"sub-01_space-T1w_{fa}.json").read_text())
    assert sidecar["SpatialReference"] == "bids:raw:sub-01/anat/sub-01_T1w.nii"
    for name, truth in (("T1w_to-dwi", MOVEMENT), ("dwi_to-T1w", np.linalg.inv(MOVEMENT))):
        stored = folder / f"sub-01_from-{name}_mode-image_xfm.txt"
        error = (load_transform(stored, fmt="itk").matrix.reshape(4, 4) - truth) @ PHANTOM.affine
        assert np.linalg.norm(nib.affines.apply_affine(error, brain), axis=1).mean() < 1.5
    # The true movement puts the native map where the written one lies.
    image, native = nib.load(path), result(output, "01", fa)
    voxels = np.argwhere(read(path) > 0)
    expected = Volume(native, MOVEMENT @ PHANTOM.affine, PHANTOM.mask).at(
        nib.affines.apply_affine(image.affine, voxels)
    )
    assert np.corrcoef(expected, read(path)[tuple(voxels.T)])[0, 1] > 0.97
    assert len(voxels) * np.prod(image.header.get_zooms()) == pytest.approx(
        np.sum(native > 0) * abs(np.linalg.det(PHANTOM.affine)), rel=0.05
    )
    flags = "--participant-label", "01", "--output-spaces", "ACPC"
    assert participant(bids, output, *QUICK, *flags) == 66
    assert "does not come from QSIPrep" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("transformconvert"), reason="needs MRtrix3")
def test_mrtrix_reads_a_written_transform(tmp_path):
    write_linear(tmp_path / "itk.txt", MOVEMENT)
    command = ["transformconvert", "-quiet", "itk.txt", "itk_import", "mrtrix.txt"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert np.loadtxt(tmp_path / "mrtrix.txt")[:3] == pytest.approx(MOVEMENT[:3], abs=1e-6)


def test_an_old_qsipreps_space_t1w_is_not_the_raw_images(tmp_path, capsys):
    root, raw, output, source = (
        tmp_path / "qsiprep",
        tmp_path / "raw",
        tmp_path / "out",
        "01_space-T1w",
    )
    write_image(root, f"dwi/sub-{source}_desc-preproc_dwi", PHANTOM.data, PHANTOM.affine, TABLE)
    as_qsiprep(root)
    save_small(root / "sub-01/anat/sub-01_desc-preproc_T1w.nii")
    flags = *QUICK, "--output-spaces", "T1w", "ACPC"
    assert participant(root, output, *flags) == 66
    assert "Give the raw dataset to -d" in capsys.readouterr().err
    save_t1w(raw / "sub-01/anat/sub-01_T1w.nii")
    save_moved(raw / "sub-01/anat/sub-01_space-T1w_desc-lesion_mask.nii", LESION)
    assert participant(root, output, *flags, "-d", raw) == 0
    assert dice(result(output, source, "atlas-lesion_dseg") == 1, LESION) > 0.9
    assert result(output, "01_space-T1wNative", "model-dti_param-fa_dwimap").any()
    assert "already lies in ACPC space" in (output / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("space", "to_acpc", "to_anat"),
    [("ACPC", "anat_to-ACPC", "orig_to-anat"), ("T1w", "T1wNative_to-T1wACPC", "orig_to-T1w")],
)
def test_qsipreps_transforms_place_only_what_they_describe(tmp_path, space, to_acpc, to_anat):
    qsiprep, anat = as_qsiprep(tmp_path / "qsiprep"), tmp_path / "qsiprep/sub-1/anat"
    names = f"sub-1_from-{to_acpc}_mode-image_xfm.mat", f"sub-1_from-{to_anat}_mode-image_xfm.txt"
    save_euler(anat / names[0], EULER, CENTRE)
    write_linear(anat / names[1], np.eye(4))
    acpc_grid, oblique = np.diag([-1.5, -1.5, 1.5, 1]), anatomy.movement([8, 0, 0], [1, 2, 3])
    entity = "_space-ACPC" if space == "ACPC" else ""
    save_small(anat / f"sub-1{entity}_desc-preproc_T1w.nii", acpc_grid)

    def anchor_of(affine):
        save_small(tmp_path / "drawn/sub-1/anat/sub-1_space-T1w_label-lesion_roi.nii", affine)
        drawings = Drawings({"sub": "1", "space": space}, qsiprep, [Dataset.at(tmp_path / "drawn")])
        return drawings.anchor(drawings.lesion(), Grid(PHANTOM.mask.shape, PHANTOM.affine))

    by_transforms = Anchor(transforms=tuple(str(anat / name) for name in names))
    assert anchor_of(np.eye(4)) == by_transforms
    assert anchor_of(acpc_grid) is None
    with pytest.raises(DataError, match=r"is oblique by 8\.0°"):
        anchor_of(oblique)
    write_linear(anat / names[1], oblique)
    assert anchor_of(oblique) == by_transforms


def test_a_real_t1w_image_is_placed_wherever_its_header_puts_it(real_data, rng):
    found = placement.registered("side", "side")
    # Both images were acquired in one session, so their headers nearly agree.
    assert placement.distance(found.matrix, np.eye(4), "side") < 2.5
    assert placement.change_with_header("side", found, rng) < 0.3
    assert not list(AnatomyRecord("T1w", found.agreement).findings())


def test_a_slab_stays_near_the_pose_of_its_header(real_data):
    (b0, fa, md), slab = placement.raw_scan("axial"), np.s_[:, :, 18:30]
    affine = b0.affine @ nib.affines.from_matvec(np.eye(3), [0, 0, 18])
    t1w = nib.load(real_data / placement.T1W_IMAGES["axial"])
    scan = Volume(b0.values[slab], affine, b0.mask[slab])
    found = place(scan, fa[slab], md[slab], t1w.get_fdata(), t1w.affine)
    assert not found.doubt and placement.distance(found.matrix, np.eye(4), "axial") < 4
    assert not list(AnatomyRecord("T1w", found.agreement).findings())


def test_another_persons_t1w_image_gets_a_warning(real_data, tmp_path):
    agreement = placement.registered("side", "axial").agreement
    assert list(AnatomyRecord("T1w", agreement).findings())
    bids, output = tmp_path / "bids", tmp_path / "out"
    for folder in ("anat", "dwi"):
        (bids / "sub-01" / folder).mkdir(parents=True)
    for extension in ("nii.gz", "bval", "bvec"):
        scan = real_data / f"{placement.SCANS['axial']}.{extension}"
        shutil.copyfile(scan, bids / f"sub-01/dwi/sub-01_dwi.{extension}")
    t1w = real_data / placement.T1W_IMAGES["supine"]
    shutil.copyfile(t1w, bids / "sub-01/anat/sub-01_T1w.nii.gz")
    assert participant(bids, output, *QUICK, "--output-spaces", "T1w") == 0
    assert "sub-01_T1w.nii.gz may show another person" in report_warnings(output, "01")
    assert read_table(output / "sub-01/dwi/sub-01_qc.tsv").numbers("anatomy_agreement")[0] < 0.45
