"""Which space a label image lies in, templates of the user's own, and TemplateFlow's grids."""

import json
import shlex
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from benchmarks.studies import write_image
from smsi_bidsapp import DataError, UsageError
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.inputs import hcp842
from smsi_bidsapp.io.inputs.atlases import find_atlas
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.spaces import Spaces
from smsi_bidsapp.io.inputs.user_templates import read_user_templates
from smsi_bidsapp.models import DTI
from smsi_bidsapp.simulate import brain_phantom, protocol
from smsi_bidsapp.stages.anatomy_plan import AnatomyPlanner
from smsi_bidsapp.stages.request import Request
from smsi_bidsapp.stages.template_image import load_template
from tests.helpers import QUICK, participant, read, read_map, run_smsi

TABLE = protocol("single")
SCAN = brain_phantom(TABLE, (22, 26, 19))
TEMPLATE = brain_phantom(TABLE, (26, 32, 23), snr=np.inf)
CORTICOSPINAL = 4
MOUSE = np.diag([0.08, 0.08, 0.08, 1])
MNI = "MNI152NLin2009cAsym"


def save(path, values, affine):
    nib.save(nib.Nifti1Image(np.asarray(values, np.float32), affine), path)
    return path


def shifted(affine, millimetres):
    return nib.affines.from_matvec(np.eye(3), millimetres) @ affine


@pytest.fixture
def mouse(tmp_path):
    """A study of a brain 11 mm long, and a lab's larger template with another origin."""
    write_image(tmp_path / "bids", "dwi/sub-01_dwi", SCAN.data, MOUSE @ SCAN.affine, TABLE)
    affine = shifted(np.diag([1.1, 1.1, 1.1, 1]) @ MOUSE @ TEMPLATE.affine, [2, -3, 1.5])
    save(tmp_path / "lab_T2w.nii.gz", TEMPLATE.data[..., 0], affine)
    save(tmp_path / "lab_mask.nii.gz", TEMPLATE.mask, affine)
    save(tmp_path / "labels.nii.gz", TEMPLATE.labels == CORTICOSPINAL, affine)
    return tmp_path


def mouse_flags(folder):
    return [
        *("--templates", f"Lab={folder}/lab_T2w.nii.gz", "--output-spaces", "Lab"),
        *("--atlases", f"Tracts={folder}/labels.nii.gz:space-Lab"),
    ]


def test_labels_and_maps_pass_through_a_labs_mouse_template(mouse):
    assert participant(mouse / "bids", mouse / "out", *QUICK, *mouse_flags(mouse)) == 0
    folder = mouse / "out/sub-01/dwi"
    found, truth = (
        read(folder / "sub-01_atlas-Tracts_dseg.nii.gz") > 0,
        SCAN.labels == CORTICOSPINAL,
    )
    assert 2 * np.sum(found & truth) / (found.sum() + truth.sum()) > 0.7
    table = read_table(folder / "sub-01_atlas-Tracts_stats.tsv")
    true_maps = DTI(TABLE).fit(TEMPLATE.data, TEMPLATE.mask)
    assert table.numbers("mean")[table.texts("param").index("fa")] == pytest.approx(
        true_maps["fa"][TEMPLATE.labels == CORTICOSPINAL].mean(), abs=0.1
    )
    written = nib.load(folder / "sub-01_space-Lab_model-dti_param-md_dwimap.nii.gz")
    assert written.affine == pytest.approx(nib.load(mouse / "labels.nii.gz").affine, abs=1e-5)
    md = read_map(mouse / "out", "sub-01_space-Lab", "dti", "md")
    inside = (md > 0) & TEMPLATE.mask
    assert np.corrcoef(md[inside], true_maps["md"][inside])[0, 1] > 0.75


def test_slurm_passes_templates_on(mouse, capsys):
    assert run_smsi("slurm", mouse / "bids", mouse / "out", *QUICK, *mouse_flags(mouse)) == 0
    script = capsys.readouterr().out
    for flag, value in np.reshape(mouse_flags(mouse), (-1, 2)):
        assert shlex.join([flag, value]) in script


@pytest.mark.parametrize(
    ("name", "suffix", "is_on_grid", "refusal"),
    [
        ("labels", "", True, ""),
        ("labels", ":space-dwi", False, ""),
        ("sub-01_dseg", "", False, ""),
        ("space-Lab_dseg", ":space-dwi", False, ""),
        ("labels", "", False, "does not say which space"),
        ("sub-02_dseg", "", False, "another subject"),
        ("sub-01_space-T1w_dseg", "", False, "no T1w or T2w image"),
        ("sub-01_space-Lab_dseg", "", False, "labels are in another space"),
        ("labels", ":space-Lab", True, "labels are in another space"),
        ("labels", ":space-Unknown", True, "--templates Unknown=IMAGE"),
    ],
)
def test_labels_are_never_guessed_at(mouse, capsys, monkeypatch, name, suffix, is_on_grid, refusal):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(mouse / "no cache"))
    labels = SCAN.labels if is_on_grid else SCAN.labels[:-1]
    path = save(mouse / f"{name}.nii.gz", labels, MOUSE @ SCAN.affine)
    flags = "--atlases", f"{path}{suffix}", "--templates", f"Lab={mouse}/lab_T2w.nii.gz"
    code = participant(mouse / "bids", mouse / "out", *QUICK, *flags, "--dry-run")
    assert bool(code) == bool(refusal)
    assert refusal in "".join(capsys.readouterr())


def test_one_folder_serves_every_word_of_the_command(real_data, tmp_path, monkeypatch):
    folder, fsl = real_data / "hcp842", real_data / "fsl"
    monkeypatch.setitem(hcp842.FAMILY, "Kin", lambda at: replace(hcp842.hcp842(at), name="Kin"))
    (tmp_path / "space-ICBM152_dseg.nii.gz").symlink_to(folder / "CerebrA.nii.gz")
    words = [
        "kin",
        str(tmp_path / "space-ICBM152_dseg.nii.gz"),
        f"Mine={fsl}/data/atlases/JHU/JHU-ICBM-labels-2mm.nii.gz:space-JHU",
        f"hcp842={folder}",
        f"jhu={fsl}",
    ]
    flags = {"atlases": words, "templates": [], "model_bundles": [], "connectome": []}
    flags |= {"output_spaces": ["ICBM152"], "bundle_space": "ICBM152"}
    planner = AnatomyPlanner(Request(flags, {}, 0), [Dataset.at(tmp_path)], [])
    kin, by_name, by_suffix, tracts, jhu = (atlas.template for atlas in planner._shared)
    assert kin == by_name == tracts == planner._spaces["ICBM152"] == planner._model_template
    assert kin.image.startswith(str(folder))
    assert by_suffix == jhu


def test_a_label_image_may_have_the_name_of_a_built_in_atlas(mouse):
    spaces = Spaces.of_command([], [f"Lab={mouse}/lab_T2w.nii.gz"])
    (atlas,) = find_atlas(f"HCP842={mouse}/labels.nii.gz:space-Lab", [], [], spaces)
    assert (atlas.name, atlas.template.mask) == ("HCP842", str(mouse / "lab_mask.nii.gz"))


def test_the_contrast_of_real_templates_is_told_from_their_values(real_data, tmp_path):
    jhu = real_data / "fsl/data/atlases/JHU"
    images = {
        "fa": jhu / "JHU-ICBM-FA-2mm.nii.gz",
        "t2": jhu / "JHU-ICBM-T2-2mm.nii.gz",
        "wm": real_data / "hcp842/ICBM152_adult.WM.nii.gz",
    }
    for index, (contrast, image) in enumerate(images.items()):
        (unnamed := tmp_path / f"image{index}.nii.gz").symlink_to(image)
        by_name, by_values = read_user_templates([f"A={image}", f"B={unnamed}"]).values()
        assert by_name.template.contrast == by_values.template.contrast == contrast
        assert "From its values" not in "".join(by_name.remarks)
        assert "From its values" in by_values.remarks[0]
    (unnamed := tmp_path / "head.nii.gz").symlink_to(
        real_data / "axial_anatomy/anat/sub-axial_T1w.nii.gz"
    )
    with pytest.raises(DataError, match="A T1w image cannot be used"):
        read_user_templates([f"A={unnamed}"])


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("{}/lab_T2w.nii.gz", "takes NAME=IMAGE"),
        ("my_lab={}/lab_T2w.nii.gz", "only letters and digits"),
        ("T1w={}/lab_T2w.nii.gz", "another space is called"),
        ("Lab={}/lab_T2w.nii.gz:contrast-PD", "must be FA"),
        ("Lab={}/lab_T1w.nii.gz", "is a T1w image"),
    ],
)
def test_bad_templates_are_refused(mouse, word, message):
    (mouse / "lab_T1w.nii.gz").symlink_to(mouse / "lab_T2w.nii.gz")
    with pytest.raises(UsageError, match=message):
        read_user_templates([word.format(mouse)])


def test_suffixes_give_a_templates_contrast_and_mask(mouse):
    word = f"Lab={mouse}/lab_T2w.nii.gz:mask-{mouse}/labels.nii.gz:contrast-FA"
    template = read_user_templates([word])["Lab"].template
    assert (template.contrast, template.mask) == ("fa", str(mouse / "labels.nii.gz"))


@pytest.fixture
def templateflow(tmp_path, monkeypatch):
    """A cache with TemplateFlow's real names, whose downloads are balls on the described grids."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home := tmp_path / "templateflow"))

    def download(_, path):
        description = json.loads((path.parent / "template_description.json").read_text())
        grid = description["res"][path.name.split("_res-")[1][:2]]
        x, y, z = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in grid["shape"])]
        affine = nib.affines.from_matvec(np.diag(grid["zooms"]), grid["origin"])
        nib.save(nib.Nifti1Image((x**2 + y**2 + z**2 < 0.6).astype("u1"), affine), path)

    monkeypatch.setattr("templateflow.client._s3_get", download)
    return home


def assert_maps_are_written_at_res_02():
    for space in (MNI, f"{MNI}:res-2"):
        grid = load_template(Spaces().template(space))[1]
        assert grid.shape == (97, 115, 97)
        assert grid.affine[:3] == pytest.approx(np.c_[2 * np.eye(3), [-96.5, -132.5, -78.5]])


def test_the_default_fetch_serves_res_02_and_the_manuals_schaefer_atlas(templateflow):
    assert run_smsi("fetch", MNI) == 0
    assert (templateflow / f"tpl-{MNI}/tpl-{MNI}_res-02_T2w.nii.gz").stat().st_size
    assert_maps_are_written_at_res_02()
    word = "Schaefer2018:desc-100Parcels7Networks"
    assert run_smsi("fetch", word) == 0
    (atlas,) = find_atlas(word, [], [])
    assert (atlas.name, atlas.template.space) == ("Schaefer2018100Parcels7Networks", MNI)
    assert atlas.names == {1: "7Networks_LH_Vis_1"}


def test_a_cache_with_only_res_01_gives_the_same_grid(templateflow):
    assert run_smsi("fetch", f"{MNI}:res-1") == 0
    assert not any(path.stat().st_size for path in templateflow.glob(f"tpl-{MNI}/*res-02*.nii.gz"))
    assert_maps_are_written_at_res_02()
