import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from benchmarks.scans import multishell
from smsi_bidsapp.models import DTI
from smsi_bidsapp.simulate import fibre_signal, protocol


def test_a_tensor_is_recovered_from_the_low_shell():
    acquisition, axis = protocol("hcp"), np.array([0.6, 0, 0.8])
    fit = DTI(acquisition).fit(fibre_signal(acquisition, axis, 1.7, 0.3))
    assert [fit["ad"], fit["rd"], *fit["direction"]] == pytest.approx([1.7, 0.3, *axis], abs=1e-5)
    assert [shell.b for shell in fit.estimator.shells] == [1000]


def test_agrees_with_dipy_on_a_real_scan(real_data):
    data, acquisition, mask = multishell("2shell")
    low = acquisition.bvals <= 1000
    gtab = gradient_table(acquisition.bvals[low], bvecs=acquisition.bvecs[low])
    theirs, ours = TensorModel(gtab).fit(data[mask][:, low]), DTI(acquisition).fit(data[mask])
    assert np.nanmedian(np.abs(ours["fa"] - theirs.fa)) < 0.003
    assert np.nanmedian(np.abs(ours["md"] - 1000 * theirs.md)) < 0.003
