"""Simulate a small study, process it, and print where its report is."""

import argparse

from smsi_bidsapp.cli import bidsapp
from smsi_bidsapp.cli.console import absolute, add_processors, log
from smsi_bidsapp.io.phantom_dataset import is_complete_phantom, write_phantom_dataset
from smsi_bidsapp.simulate import protocol


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=absolute, help="gets bids/ and derivatives/")
    add_processors(parser)


def run(arguments: argparse.Namespace) -> int:
    bids, output = arguments.folder / "bids", arguments.folder / "derivatives"
    if not is_complete_phantom(bids):
        log.info("Simulating %s", bids)
        write_phantom_dataset(bids, protocol({0: 6, 1000: 24, 2000: 30, 3000: 36}))
    flags = ["--nprocs", str(arguments.nprocs)] if arguments.nprocs else []
    if status := bidsapp.main([str(bids), str(output), "participant", *flags]):
        return status
    print(output / "sub-01.html")
    return 0
