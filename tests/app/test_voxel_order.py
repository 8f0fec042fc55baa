"""Regional values must not depend on the order in which a file stores its voxels."""

import nibabel as nib
import numpy as np

from benchmarks.scans import load_scan
from benchmarks.studies import write_image
from smsi_bidsapp.io.formats.tables import read_table
from tests.helpers import participant


def test_a_real_heads_tracts_are_the_same_in_another_voxel_order(real_data, tmp_path):
    stem = next(real_data.glob("wholebrain/sub-sagittal/dwi/*_dwi.bval")).with_suffix("")
    data, acquisition, affine = load_scan(stem)
    order = nib.orientations.axcodes2ornt("SLP")
    reordered = nib.apply_orientation(data, order)
    write_image(tmp_path / "bids", "dwi/sub-a_dwi", data, affine, acquisition)
    affine = affine @ nib.orientations.inv_ornt_aff(order, data.shape[:3])
    write_image(tmp_path / "bids", "dwi/sub-b_dwi", reordered, affine, acquisition)
    flags = ["--preprocessed", "--skip-bids-validation", "--models", "dti"]
    atlas = f"HCP842={real_data / 'hcp842'}"
    assert participant(tmp_path / "bids", tmp_path / "out", *flags, "--atlases", atlas) == 0
    tables = [
        read_table(tmp_path / f"out/sub-{s}/dwi/sub-{s}_atlas-HCP842_stats.tsv") for s in "ab"
    ]
    first, second = (t.numbers("mean")[np.array(t.texts("param")) == "fa"] for t in tables)
    assert np.isfinite(first).sum() > 45
    np.testing.assert_allclose(first, second, rtol=0.005)
