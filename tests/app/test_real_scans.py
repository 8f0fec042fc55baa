import numpy as np
import pytest

from tests.helpers import participant, read, read_map


@pytest.fixture(scope="module")
def multishell(real_data, tmp_path_factory):
    output, root = tmp_path_factory.mktemp("multishell"), real_data / "multishell"
    assert participant(root, output, "--preprocessed", "-d", root / "derivatives/masks") == 0
    return output


@pytest.fixture(scope="module")
def wholebrain(real_data, tmp_path_factory):
    output = tmp_path_factory.mktemp("wholebrain")
    assert participant(real_data / "wholebrain", output) == 0
    return output


@pytest.mark.parametrize("source", ["sub-2shell", "sub-8shell"])
def test_viso_is_low_in_white_matter_and_high_in_csf(multishell, source):
    fa, md = (read_map(multishell, source, "dti", name) for name in ("fa", "md"))
    viso = read_map(multishell, source, "smsi", "viso")
    assert np.median(viso[(fa > 0.6) & (md < 1)]) < 0.2
    assert np.median(viso[md > 2.5]) > 0.9


@pytest.mark.parametrize("source", ["sub-axial_dir-AP", "sub-axial_dir-PA", "sub-sagittal"])
def test_single_shell_heads_get_a_mask_and_dti(wholebrain, source):
    subject = source.split("_")[0]
    mask = read(wholebrain / subject / f"dwi/{source}_desc-brain_mask.nii.gz") > 0
    assert 1000 < mask.sum() * (27 if "axial" in source else 2.7**3) / 1000 < 1900
    md = read_map(wholebrain, source, "dti", "md")[mask]
    assert 0.5 < np.nanmedian(md) < 0.9 and np.isnan(md).mean() < 0.001
    assert "SMSI needs at least 2 distinct shells" in (wholebrain / f"{subject}.html").read_text()
