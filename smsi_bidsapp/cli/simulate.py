"""Write a BIDS dataset of brain-like phantoms, with their ground truth.

Every second subject is a "patient" whose callosal stick share is lower by --effect. The truth
goes to derivatives/truth.
"""

import argparse

from smsi_bidsapp.cli.console import absolute, at_least, log
from smsi_bidsapp.core.acquisition import DEFAULT_B0_THRESHOLD, Acquisition
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.io.formats.gradients import read_gradients
from smsi_bidsapp.io.phantom_dataset import write_phantom_dataset
from smsi_bidsapp.simulate import PROTOCOLS, protocol


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--protocol", metavar="NAME|B:N,...", help=f"{', '.join(PROTOCOLS)}, or as in 0:5,1000:30")
    add("--bval", type=absolute, metavar="FILE", help="a gradient table of your own")
    add("--bvec", type=absolute, metavar="FILE", help="default: .bvec beside --bval")
    add("--bshape", type=absolute, metavar="FILE", help="default: .bshape beside --bval, if any")


def acquisition_from(
    arguments: argparse.Namespace, b0_threshold: float = DEFAULT_B0_THRESHOLD
) -> Acquisition:
    if bval := arguments.bval:
        if arguments.protocol:
            raise UsageError("give --protocol or a gradient table, not both.")
        bvec, beside = arguments.bvec or bval.with_suffix(".bvec"), bval.with_suffix(".bshape")
        bshape = arguments.bshape or (beside if beside.exists() else None)
        return read_gradients(bval, bvec, bshape, b0_threshold=b0_threshold).acquisition(
            b0_threshold
        )
    if arguments.bvec or arguments.bshape:
        raise UsageError("--bvec and --bshape need --bval.")
    name = arguments.protocol or "clinical"
    if ":" not in name:
        return protocol(name)
    try:
        shells = {int(b): int(n) for b, n in (shell.split(":") for shell in name.split(","))}
    except ValueError:
        shells = {}
    if not shells or not all(0 < count <= 2000 and b >= 0 for b, count in shells.items()):
        raise UsageError(f"--protocol takes b-values and counts, as in 0:5,1000:30, not {name!r}.")
    return protocol(shells)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=absolute, help="a new or empty folder")
    add_table_arguments(parser)
    add("--subjects", type=at_least(1), default=1, metavar="N", help="default: 1")
    add(
        "--shape", type=at_least(1), nargs=3, default=[40, 48, 35], metavar=("X", "Y", "Z"),
        help="voxels across the 160 × 192 × 140 mm field (default: 40 48 35)",
    )  # fmt: skip
    add(
        "--snr",
        type=at_least(1, float),
        default=30.0,
        help="of white matter at b = 0 (default: 30)",
    )
    add("--effect", type=float, default=0.15, help="default: %(default)s")
    add("--seed", "--random-seed", type=at_least(0), default=0, help="default: 0")


def run(arguments: argparse.Namespace) -> int:
    acquisition = acquisition_from(arguments)
    write_phantom_dataset(
        arguments.folder,
        acquisition,
        subjects=arguments.subjects,
        shape=tuple(arguments.shape),
        snr=arguments.snr,
        effect=arguments.effect,
        seed=arguments.seed,
    )
    log.info("Wrote %s: %s", arguments.folder, acquisition)
    return 0
