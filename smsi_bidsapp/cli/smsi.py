"""The `smsi` command: tools that need no BIDS dataset."""

import argparse
from collections.abc import Sequence

from smsi_bidsapp._version import __version__
from smsi_bidsapp.cli import compile, demo, fetch, fit, protocol, simulate, slurm
from smsi_bidsapp.cli.console import guarded, prepare_process

_COMMANDS = (demo, fit, protocol, simulate, slurm, fetch, compile)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="smsi", description="Diffusion MRI microstructure tools.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, summary = module.__name__.rpartition(".")[2], str(module.__doc__).splitlines()[0]
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.add_argument("-v", "--verbose", action="count", default=0, help="show tracebacks")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    prepare_process(arguments.verbose)
    return guarded(lambda: arguments.run(arguments))
