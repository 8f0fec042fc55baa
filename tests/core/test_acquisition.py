import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from smsi_bidsapp import Acquisition, DataError
from smsi_bidsapp.simulate import protocol


def shells_of(acquisition):
    return [(round(shell.b, -2), shell.count) for shell in acquisition.shells]


@pytest.mark.parametrize("b0", [0, 1.3, 5, 60])
def test_jittered_b_values_form_shells(b0, rng):
    clean = protocol({0: 4, 100: 6, 1000: 20, 2000: 30})
    jitter = rng.uniform(-30, 30, len(clean)) * (clean.bvals > 100)
    acquisition = Acquisition(np.where(clean.is_b0, b0, clean.bvals + jitter), clean.bvecs)
    assert shells_of(acquisition) == [(100, 6), (1000, 20), (2000, 30)]


def test_scanner_tables(real_data):
    def load(name):
        stem = real_data / "gradients" / name
        return Acquisition(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec"))

    assert shells_of(load("hcp3t")) == [(1000, 90), (2000, 90), (3000, 90)]
    assert [b for b, _ in shells_of(load("hcp7t"))] == [1000, 2000]
    assert shells_of(load("abcd_siemens")) == [(500, 6), (1000, 15), (2000, 15), (3000, 60)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b, v: (b / 1000, v), "ms/µm²"),
        (lambda b, v: (b * 1e6, v), "s/m²"),
        (lambda b, v: (b[:-1], v), "32 b-values but 33"),
        (lambda b, v: (np.where(np.arange(33) == 7, np.nan, b), v), "NaN.*volume 7"),
        (lambda b, v: (b, v * np.where(np.arange(33) == 9, 0.7, 1)[:, None]), "0.7.*volume 9"),
        (lambda b, v: (b[3:], v[3:]), "lowest b-value is 1000"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(change, message):
    single = protocol("single")
    with pytest.raises(DataError, match=message):
        Acquisition(*change(single.bvals, single.bvecs))


def test_dipy_b_tensors_carry_over():
    table = protocol({0: 1, 1000: 9})
    kinds = np.array(["LTE", *["LTE", "PTE", "STE"] * 3])
    gtab = gradient_table(table.bvals, bvecs=table.bvecs, btens=kinds)
    acquisition = Acquisition.from_dipy(gtab)
    assert [shell.encoding for shell in acquisition.shells] == ["linear", "spherical", "planar"]
    np.testing.assert_allclose(acquisition.btensors, gtab.btens, atol=1e-3)
