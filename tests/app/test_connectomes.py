"""--connectome through the real command."""

import json

import nibabel as nib
import numpy as np
import pytest

from benchmarks.cohorts import write_columns
from benchmarks.connectomes import agreement, matrix, tck2connectome
from benchmarks.studies import write_study
from benchmarks.validation.tracts import SHAPE, TRUE_FFA, crossing_phantom
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.simulate import add_noise, isotropic_signal, protocol
from tests.helpers import QUICK, participant, run_app

NAMES = {3: "west", 5: "east", 7: "south", 8: "north", 9: "White-Matter"}


@pytest.fixture(scope="module")
def crossing(tmp_path_factory):
    """Two bundles that end in grey matter, with a label at each end; and the flags to run them."""
    root, acquisition = tmp_path_factory.mktemp("ends"), protocol("clinical")
    rng = np.random.default_rng(3)
    data, affine, _ = crossing_phantom(acquisition, 90, 50, rng)
    labels = np.zeros(SHAPE, np.uint8)
    labels[:2, 8:18], labels[-2:, 8:18], labels[8:18, :2], labels[8:18, -2:] = 3, 5, 7, 8
    grey = np.tile(1000 * isotropic_signal(acquisition, 0.9), (np.count_nonzero(labels), 1))
    data[labels > 0] = add_noise(grey, 20, rng)
    labels[2:24, 10:16] = 9
    masks = write_study(root / "bids", {"01": data}, acquisition, affine=affine)
    for name, image in (("ends", labels), ("inner", (labels == 9) * (1 + np.indices(SHAPE)[2]))):
        nib.save(nib.Nifti1Image(image.astype(np.uint8), affine), root / f"{name}.nii.gz")
    rows = "".join(f"{index}\t{name}\n" for index, name in NAMES.items())
    (root / "ends.tsv").write_text(f"index\tname\n{rows}")
    return root, [*QUICK, *masks, "--streamlines", 3000, "--connectome"]


def test_an_edge_has_the_values_of_the_fascicle_that_it_follows(crossing, tmp_path):
    root, flags = crossing
    flags = [*flags, f"ends={root / 'ends.nii.gz'}", "--models", "dti", "diamond"]
    assert participant(root / "bids", tmp_path, *flags) == 0
    stem = tmp_path / "sub-01/dwi/sub-01"
    table = read_table(tmp_path / f"{stem}_atlas-ends_stat-count_relmat.tsv")
    assert table.texts("region") == ["west", "east", "south", "north"]
    counts, ffa, fa, length, weight = (
        matrix(stem, "ends", name) for name in ("count", "diamondffa", "dtifa", "length", "weight")
    )
    bundles = [0, 2], [1, 3]
    assert counts[bundles].sum() > 0.95 * np.triu(counts).sum() > 2000
    assert ffa[bundles] == pytest.approx(TRUE_FFA, abs=0.04)
    assert fa[0, 1] < TRUE_FFA[0] - 0.1
    assert length[bundles] == pytest.approx([45, 45], abs=3)
    # A bundle is 16 mm by 10 mm and 90% fibres, but in the crossing it fills only half of that.
    assert ((weight[bundles] > 0.5 * 144) & (weight[bundles] < 144)).all()
    assert np.array_equal(np.isnan(length), counts == 0)
    assert not list(stem.parent.glob("*streamlines*"))
    assert "Connections of ends" in (tmp_path / "sub-01.html").read_text()


def test_the_group_level_finds_the_edge_whose_fibres_differ(crossing, tmp_path):
    root, acquisition = crossing[0], protocol("clinical")
    image = nib.load(root / "bids/sub-01/dwi/sub-01_dwi.nii")
    data, affine = image.get_fdata(), image.affine
    rng, scans = np.random.default_rng(0), {}
    for index in range(6):
        # In the last three, the western part of one bundle has a tenth of slower, isotropic water.
        scan = data.copy()
        scan[2:8] += 0.1 * (index > 2) * (1000 * isotropic_signal(acquisition, 0.9) - scan[2:8])
        scans[str(index)] = add_noise(scan, 10, rng)
    masks = write_study(tmp_path / "bids", scans, acquisition, affine=affine)
    subjects = [f"sub-{name}" for name in scans]
    write_columns(tmp_path / "bids/participants.tsv", participant_id=subjects, group=list("aaabbb"))
    flags = [*QUICK, *masks, "--streamlines", 1000, "--set", "tractography.method=csd"]
    atlas = f"ends={root / 'ends.nii.gz'}"
    assert participant(tmp_path / "bids", tmp_path / "out", *flags, "--connectome", atlas) == 0
    assert run_app(tmp_path / "bids", tmp_path / "out", "group", "--compare", "group") == 0
    table = read_table(tmp_path / "out/group/edge_compare.tsv")
    keys = zip(*map(table.texts, ("matrix", "region_a", "region_b")), strict=True)
    differences = dict(zip(keys, table.numbers("difference"), strict=True))
    assert differences["dtifa", "west", "east"] < -0.01
    assert abs(differences["dtifa", "south", "north"]) < 0.005


def test_atlases_without_grey_matter_are_refused(crossing, real_data, tmp_path, capsys):
    root, flags = crossing
    assert participant(root / "bids", tmp_path, *flags, f"inner={root / 'inner.nii.gz'}") != 0
    assert "needs regions of grey matter" in capsys.readouterr().err
    for atlas, reason in (("HCP842=hcp842", "regions overlap"), ("JHU=fsl", "by their names 0 of")):
        name, folder = atlas.split("=")
        words = "--connectome", f"{name}={real_data / folder}", "--dry-run"
        assert participant(real_data / "rescan", tmp_path / "real", *QUICK, *words) != 0
        assert reason in capsys.readouterr().err


@pytest.mark.usefixtures("needs_mrtrix")
def test_a_real_heads_matrices_agree_with_mrtrixs(real_data, tmp_path):
    flags = "--connectome", f"CerebrA={real_data / 'hcp842'}", "--session-id", "HFS"
    flags += "--tractography", "--streamlines", 30_000, "--set", "tractography.trx_count=100"
    assert participant(real_data / "rescan", tmp_path, *QUICK, *flags) == 0
    stem = tmp_path / "sub-01/ses-HFS/dwi/sub-01_ses-HFS"
    counts = matrix(stem, "CerebrA", "count")
    about = json.loads((tmp_path / f"{stem}_atlas-CerebrA_stat-count_relmat.json").read_text())
    radius = about["Applied"]["radius"]
    assert about["Assigned"] > 0.5
    # MRtrix3 reads the header in single precision, which can break a tie in another way.
    assert np.nansum(np.abs(counts - tck2connectome(stem, "CerebrA", radius))) <= 8
    fod = f"{stem}_model-csd_param-fod_dwimap.nii.gz"
    theirs = tck2connectome(stem, "CerebrA", radius, fod=fod)
    assert min(agreement(matrix(stem, "CerebrA", "weight"), theirs)) > 0.985
