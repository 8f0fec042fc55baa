"""Compile every kernel now, so that no later run or cluster job has to.

It takes a small phantom through every step, every built-in estimator and the registration.
"""

import argparse
import tempfile
from pathlib import Path

from smsi_bidsapp.cli.console import add_processors, log
from smsi_bidsapp.core.errors import CannotWriteError
from smsi_bidsapp.core.runtime.kernel_cache import cache_folder
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.formats.images import Image, save_image
from smsi_bidsapp.io.phantom_dataset import write_phantom_dataset
from smsi_bidsapp.models import BUILT_IN
from smsi_bidsapp.simulate import protocol

_SHELLS = {0: 3, 500: 6, 1000: 16, 2000: 20, 3000: 20, 6000: 12}
_TIMINGS = "sandi.large_delta=0.022", "sandi.small_delta=0.013"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_processors(parser)


def run(arguments: argparse.Namespace) -> int:
    from smsi_bidsapp.cli import bidsapp

    if not (cache := cache_folder()):
        raise CannotWriteError("there is no writable folder for kernels; set NUMBA_CACHE_DIR.")
    with tempfile.TemporaryDirectory(prefix="smsi-") as temporary:
        bids = Path(temporary, "bids")
        write_phantom_dataset(bids, protocol(_SHELLS), shape=(16, 19, 14))
        _add_artefacts(bids / "sub-01")
        shared = ["--skip-bids-validation", "--atlases", "none"]
        shared += ["--nprocs", str(arguments.nprocs)] if arguments.nprocs else []
        raw = [
            "--models",
            *BUILT_IN,
            "--set",
            *_TIMINGS,
            "--tractography",
            "--streamlines",
            "100",
        ]
        paper = [
            "--preprocessed",
            "--debias",
            "paper",
            "--models",
            "smi",
            "--set",
            "smi.tie_p4=true",
        ]
        for index, flags in enumerate((raw, ["--preprocessed", "--bootstrap", "2"], paper)):
            output = f"{temporary}/{index}"
            if status := bidsapp.main([str(bids), output, "participant", *shared, *flags]):
                return status
        _register(Path(temporary, "0/sub-01/dwi"))
    log.info("The kernels are in %s", cache)
    return 0


def _register(results: Path) -> None:
    """Register the phantom's FA to itself. The runs above had no atlas, and so did not register."""
    from smsi_bidsapp.registration.nonlinear import register
    from smsi_bidsapp.registration.volume import Volume

    image = Image(results / "sub-01_model-dti_param-fa_dwimap.nii.gz")
    fa = Volume(image.read_map(), image.grid.affine, image.read_map() > 0)
    fa.at(register(fa, fa).to_scan(fa.points))


def _add_artefacts(subject: Path) -> None:
    """A slice that lost signal and an opposed b0, so that their corrections run too."""
    scan = Image(subject / "dwi" / f"{subject.name}_dwi.nii.gz")
    data = scan.read(writable=True)
    data[:, :, 7, -1] /= 2
    save_image(scan.path, data, scan.grid)
    opposed = subject / "fmap" / f"{subject.name}_dir-AP_epi"
    write_image(opposed, data[..., 0], scan.grid, {"PhaseEncodingDirection": "j-"})
