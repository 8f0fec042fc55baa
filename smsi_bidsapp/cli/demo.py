"""Simulate a small study, run both levels, and print where its report is.

Every second subject is a "patient" with fewer axons in the corpus callosum.
"""

import argparse

from smsi_bidsapp.cli.console import absolute, add_processors, log
from smsi_bidsapp.io.phantom_dataset import is_complete_phantom, write_phantom_dataset
from smsi_bidsapp.simulate import protocol

_SHELLS = {0: 4, 1000: 16, 2000: 20, 3000: 24}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=absolute, help="gets bids/ and derivatives/")
    add_processors(parser)


def run(arguments: argparse.Namespace) -> int:
    from smsi_bidsapp.cli import bidsapp

    bids, output = arguments.folder / "bids", arguments.folder / "derivatives"
    if not is_complete_phantom(bids):
        log.info(
            "Simulating %s. A first run also compiles the estimators, which takes a while.", bids
        )
        write_phantom_dataset(bids, protocol(_SHELLS), subjects=6, shape=(26, 32, 23), effect=0.2)
    # The phantoms neither move nor ring, and their regions are known.
    fitting = [
        "--motion",
        "none",
        "--unring",
        "none",
        "--atlases",
        "phantom",
        "-d",
        bids / "derivatives/truth",
    ]
    fitting += ["--nprocs", arguments.nprocs] if arguments.nprocs else []
    for flags in (
        ["participant", *fitting],
        ["group", "--compare", "group", "--covariates", "age"],
    ):
        if status := bidsapp.main(list(map(str, [bids, output, *flags]))):
            return status
    print(output / "group.html")
    return 0
