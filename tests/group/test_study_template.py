"""--study-template, on deformed copies of a small brain whose true alignment is known."""

import json
import re
import shutil
import tarfile
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.brains import deformed, in_template, textured_brain, write_brain
from benchmarks.cohorts import group_table, run_group, write_columns
from smsi_bidsapp.group.template.atlases import TemplateAtlas, most_frequent
from smsi_bidsapp.group.template.scans import balanced_sample
from smsi_bidsapp.io.derivatives.study_space import StoredTemplate
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.qc.group.template import ScanFit, TemplateFits, TemplateSample
from tests.helpers import QUICK, fingerprint, participant, read, run_app, run_smsi
from tests.releases import record

# A mouse's size. Its voxels are as coarse as a template's may be, which keeps the grids small.
BRAIN = textured_brain(voxel_mm=0.2)
GOOD = ("sub-a_ses-1", "sub-a_ses-2", "sub-b_ses-1", "sub-c_ses-1")
# Noise, which matches nothing: once as a subject's third session, and once alone.
BAD = ("sub-a_ses-3", "sub-x_ses-1")
HALVES = BRAIN.mask * (1 + (np.indices(BRAIN.mask.shape)[0] >= BRAIN.mask.shape[0] / 2))
BLOCK = np.zeros_like(BRAIN.mask)
BLOCK[10:14, 16:21, 13:17] = True
FLAG = "--study-template"


def add_scan(folder, source, seed, brain=BRAIN, **options):
    """NODDI's ICVF holds each voxel's true x in `BRAIN`, which alignment must reproduce."""
    copy, origins = deformed(brain, np.random.default_rng(seed), warp_voxels=0.7, **options)
    block = ndimage.map_coordinates(BLOCK, origins, order=0)
    copy = replace(copy, lesion=block & (source == "sub-b_ses-1"))
    labels = ndimage.map_coordinates(HALVES, origins, order=0)
    fluid = block * (source == "sub-c_ses-1")
    write_brain(folder / "out", source, copy, labels, noddi_icvf=origins[0], noddi_isovf=fluid)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    for seed, (source, size) in enumerate(zip(GOOD, (0.85, 0.95, 1.0, 1.3), strict=True)):
        add_scan(folder, source, seed, size=size)
    for seed, source in enumerate(BAD, 7):
        add_scan(folder, source, seed, textured_brain(seed, 0.5, voxel_mm=0.2), size=0.8)
    labels = [f"sub-{label}" for label in "abcdx"]
    write_columns(folder / "bids/participants.tsv", participant_id=labels, group=list("ppqqp"))
    assert run_group(folder, FLAG, "--nprocs", 1) == 0
    return folder


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built, tmp_path / "copy", ignore=shutil.ignore_patterns(".work"))


def plan(folder, capsys, *flags):
    """What a dry run says of the template. It must write nothing."""
    before, _ = fingerprint(folder), capsys.readouterr()
    assert run_group(folder, FLAG, "--dry-run", *flags) == 0
    assert fingerprint(folder) == before and not (folder / "out/.work").exists()
    return "".join(capsys.readouterr())


def test_the_scans_are_aligned_in_a_template_of_their_mean_size(built):
    template = StoredTemplate.load(built / "out").read()
    inside = ndimage.binary_erosion(template.mask, iterations=3)
    name = "model-noddi_param-icvf_dwimap"
    true_x = np.array([read(in_template(built / "out", s, name))[inside] for s in GOOD])
    # The copies were deformed with an SD of 0.7 voxels.
    assert np.nanmean(true_x.std(axis=0, ddof=1)) < 0.35
    # Each subject counts once, so sub-a has the size √(0.85 × 0.95).
    expected = np.sqrt(0.85 * 0.95) * 1.0 * 1.3 * BRAIN.size_mm3
    assert template.size_mm3 == pytest.approx(expected, rel=0.08)


def test_the_two_transforms_undo_each_other(built):
    stem = built / "out/sub-a/ses-2/dwi/sub-a_ses-2"
    in_scan, grid = read_field(f"{stem}_from-dwi_to-study_mode-image_xfm.nii.gz")
    in_study, scan_grid = read_field(f"{stem}_from-study_to-dwi_mode-image_xfm.nii.gz")
    mask = StoredTemplate.load(built / "out").read().mask
    voxels = nib.affines.apply_affine(np.linalg.inv(scan_grid.affine), in_scan[mask]).T
    back = np.transpose(
        [ndimage.map_coordinates(in_study[..., i], voxels, order=1) for i in range(3)]
    )
    errors = back - nib.affines.apply_affine(grid.affine, np.argwhere(mask))
    assert np.percentile(np.linalg.norm(errors, axis=1), 99) < 0.25 * BRAIN.acquired_mm


def test_failed_scans_are_named_first_and_used_nowhere(built):
    fits = group_table(built, "template_fit")
    assert set(fits.texts("source")[:2]) == set(BAD)
    assert fits.texts("status") == ["failed"] * 2 + ["ok"] * 4
    assert (np.diff(fits.numbers("correlation")) >= 0).all()
    assert set(StoredTemplate.load(built / "out").scans) == set(GOOD)
    assert not any(in_template(built / "out", source).exists() for source in BAD)
    page = (built / "out/group.html").read_text()
    assert re.search(r"sub-\w+-\d, sub-\w+-\d could not be registered", page)


def test_lesions_and_voxels_without_meaning_follow_the_maps(built):
    output = built / "out"
    lesion = read(in_template(output, "sub-b_ses-1", "desc-lesion_mask")) > 0
    is_empty = np.isnan(read(in_template(output, "sub-c_ses-1", "model-noddi_param-icvf_dwimap")))
    assert is_empty.sum() > 20 and lesion[is_empty].mean() > 0.9 and lesion.mean() < 0.02
    assert not in_template(output, "sub-c_ses-1", "desc-lesion_mask").exists()


def test_the_scans_labels_are_voted_onto_the_template(built):
    atlas = TemplateAtlas.in_folder(built / "out/group/template", "A")
    true_x = read(in_template(built / "out", "sub-b_ses-1", "model-noddi_param-icvf_dwimap"))
    (_, left), (_, right) = atlas.regions()
    assert atlas.names == {1: "Region 1", 2: "Region 2"}
    assert (true_x[left] < 17).mean() > 0.95 and (true_x[right] > 16).mean() > 0.9


def test_an_added_subject_and_an_atlas_leave_the_template_as_it_is(copy, capsys):
    output, before = copy / "out", fingerprint(copy / "out")
    add_scan(copy, "sub-d_ses-1", 5)
    assert "is kept; 1 of 5 subjects need registering" in plan(copy, capsys)
    for name, image in (("fa", BRAIN.fa), ("labels", HALVES)):
        nib.save(nib.Nifti1Image(image.astype(np.float32), BRAIN.affine), copy / f"{name}.nii.gz")
    (plugin := copy / "plugin.yml").write_text("plugin: Linear\n")
    flags = ["--templates", f"T={copy}/fa.nii.gz", "--atlases", f"B={copy}/labels.nii.gz:space-T"]
    flags += ["--name", "more", "--use-plugin", plugin, "--remove-work"]
    assert run_group(copy, FLAG, *flags) == 0

    assert before.items() <= fingerprint(output).items()
    fits = read_table(output / "group/more/template_fit.tsv")
    row = fits.texts("source").index("sub-d_ses-1")
    assert (fits.texts("status")[row], fits.texts("in_template")[row]) == ("ok", "false")
    voted, registered = (
        read(output / f"group/template/tpl-study_atlas-{a}_dseg.nii.gz") for a in "AB"
    )
    assert (voted == registered)[voted > 0].mean() > 0.85
    assert not (output / ".work/smsi_group").exists()


def test_what_makes_the_template_or_a_scans_maps_out_of_date(copy, capsys):
    assert "is kept; 0 of 4" in plan(copy, capsys)
    assert "is kept; 0 of 2" in plan(copy, capsys, "--participant-label", "a", "b")
    assert "because of --rebuild-template" in plan(copy, capsys, "--rebuild-template")
    for source, expected in (("sub-x_ses-1", "is kept"), ("sub-b_ses-1", "is excluded")):
        write_columns(copy / "ratings.tsv", source=[source], rating=["fail"])
        assert expected in plan(copy, capsys, "--exclude", copy / "ratings.tsv")

    in_template(copy / "out", "sub-a_ses-1").unlink()
    stem = copy / "out/sub-c/ses-1/dwi/sub-c_ses-1_model"
    shutil.copy(f"{stem}-dti_param-md_dwimap.nii.gz", f"{stem}-noddi_param-icvf_dwimap.nii.gz")
    assert "is kept; 2 of 4" in plan(copy, capsys)
    add_scan(copy, "sub-c_ses-1", 20)
    assert "sub-c_ses-1 was in it, and its maps have changed" in plan(copy, capsys)
    shutil.rmtree(copy / "out/sub-b")
    assert "sub-b_ses-1 was in it, and has no current results" in plan(copy, capsys)


def test_a_new_template_leaves_no_file_of_the_old_one(copy, capsys):
    output, old = copy / "out", StoredTemplate.load(copy / "out").identifier
    (output / "group/first/voxelwise").mkdir(parents=True)
    (output / "group/first/voxelwise/space-study_model-dti_statmap.nii.gz").touch()
    write_columns(copy / "ratings.tsv", source=["sub-a"], rating=["fail"])
    flags = ["--exclude", copy / "ratings.tsv", "--participant-label", "b", "c"]
    assert run_group(copy, FLAG, *flags, "--nprocs", 1) == 0
    assert "results in group/first/ belong to the old one" in capsys.readouterr().err
    new = StoredTemplate.load(output)
    assert new.identifier != old and new.subjects == {"b", "c"}
    assert not list(output.glob("sub-a/*/dwi/*study*"))

    # The work folder lets a run resume, here after the template was lost.
    shutil.rmtree(new.folder)
    assert run_group(copy, FLAG, *flags, "--nprocs", 1) == 0
    assert "round3_mean: cached" in "".join(capsys.readouterr())
    assert StoredTemplate.load(output) == new


@pytest.mark.parametrize("release", sorted(path.stem for path in record.HERE.glob("*.json")))
def test_results_of_earlier_releases_and_a_later_participant_run(release, tmp_path, capsys):
    with tarfile.open(record.HERE / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    bids, output = tmp_path / "bids", tmp_path / "stored"
    flags = [FLAG, "--nprocs", 1, "--participant-label", "01", "02"]
    assert run_app(bids, output, "group", *flags) == 65
    assert "too small a brain to register" in capsys.readouterr().err
    for path in output.glob("sub-0[12]/dwi/*.nii.gz"):
        image = nib.load(path)
        finer = np.asarray(image.dataobj).repeat(2, 0).repeat(2, 1).repeat(2, 2)
        nib.save(nib.Nifti1Image(finer, image.affine @ np.diag([0.5, 0.5, 0.5, 1])), path)
    assert run_app(bids, output, "group", *flags) == 0
    assert in_template(output, "sub-01").exists()

    assert participant(bids, output, *QUICK, "--participant-label", "01") == 0
    assert "files in space-study are out of date" in "".join(capsys.readouterr())
    manifest = json.loads((output / "sub-01/dwi/sub-01_manifest.json").read_text())
    assert not any("study" in name for name in (*manifest["Current"], *manifest["Superseded"]))


def test_too_few_scans_and_a_stray_flag_are_refused(copy, capsys):
    assert run_group(copy, FLAG, "--participant-label", "b") == 66
    assert run_group(copy, "--rebuild-template") == 2
    assert "--rebuild-template needs --study-template" in capsys.readouterr().err


def test_thin_slabs_are_refused(tmp_path, capsys):
    thin = {name: getattr(BRAIN, name)[..., 13:16] for name in ("fa", "md", "mask", "lesion")}
    for source in ("sub-a", "sub-b"):
        write_brain(tmp_path / "out", source, replace(BRAIN, **thin))
    write_columns(tmp_path / "bids/participants.tsv", participant_id=["sub-a", "sub-b"])
    assert run_group(tmp_path, FLAG) == 65
    assert "sub-a has 3 slices" in capsys.readouterr().err


def test_the_group_job_gets_time_and_memory(study, tmp_path, capsys):
    def resources(*flags):
        assert run_smsi("slurm", study, tmp_path / "out", *QUICK, "--nprocs", 4, *flags) == 0
        options = capsys.readouterr().out.partition("smsi-group")[2]
        return [
            int(re.search(rf"--{n}=(\d+)", options)[1]) for n in ("cpus-per-task", "mem", "time")
        ]

    assert np.greater(resources(FLAG), resources()).all()


def test_the_sample_is_balanced_over_each_factor(rng):
    group, site = rng.random(600) < 0.1, rng.choice(4, 600, p=[0.7, 0.1, 0.1, 0.1])
    chosen = balanced_sample(np.c_[group, site], 40)
    assert len(set(chosen)) == 40 and abs(group[chosen].sum() - 20) <= 1
    assert np.abs(np.bincount(site[chosen]) - 10).max() <= 1
    assert balanced_sample(np.zeros((3, 1)), 40) == [0, 1, 2]


def test_a_vote():
    votes = np.array([[1, 0, 0, 2**25 + 1], [2, 0, 3, 2**25 + 1], [2, 4, 3, 0], [0, 0, 0, 5]])
    assert most_frequent(votes).tolist() == [2, 0, 3, 2**25 + 1]


def test_findings_on_fits_and_on_a_kept_template():
    usual = [ScanFit(f"sub-{r}", r, "", True) for r in (0.88, 0.9, 0.91, 0.92, 0.93)]
    assert not list(TemplateFits(tuple(usual)).findings())
    (poor,) = TemplateFits((ScanFit("sub-odd", 0.7, "", True), *usual)).findings()
    assert "sub-odd" in poor.message
    (failed,) = TemplateFits((ScanFit("sub-bad", 0.5, "why.", True), *usual)).findings()
    assert "The template itself includes sub-bad" in failed.message

    assert not list(TemplateSample(20, 40, ()).findings())
    assert [f.severity for f in TemplateSample(5, 40, ()).findings()] == ["limit"]
    assert [f.severity for f in TemplateSample(40, 40, ("group = q",)).findings()] == ["warning"]
