import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from smsi_bidsapp.io.phantom_dataset import write_phantom_dataset
from smsi_bidsapp.simulate import protocol

os.environ.pop("FSLDIR", None)


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(scope="session")
def real_data():
    if "SMSI_TEST_DATA" not in os.environ:
        pytest.skip("SMSI_TEST_DATA does not point to the real scans")
    return Path(os.environ["SMSI_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def needs_mrtrix():
    if not shutil.which("dwidenoise"):
        pytest.skip("MRtrix3, the reference here, is not installed")


@pytest.fixture(scope="session")
def pristine_study(tmp_path_factory):
    root = tmp_path_factory.mktemp("pristine") / "bids"
    write_phantom_dataset(
        root, protocol({0: 3, 1000: 15, 2000: 20}), subjects=2, shape=(16, 19, 14)
    )
    return root


@pytest.fixture
def study(pristine_study, tmp_path):
    """Two small subjects that a test may damage."""
    return shutil.copytree(pristine_study, tmp_path / "bids")
