"""What both commands share: process set-up, logging, argument types and exit codes."""

import argparse
import io
import logging
import math
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from smsi_bidsapp.core.acquisition import DEFAULT_B0_THRESHOLD
from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.core.runtime.kernel_cache import cache_folder

log = logging.getLogger("smsi_bidsapp")
_INTERRUPTED = 130


def prepare_process(verbosity: int = 0) -> None:
    """Must come before Nipype and Matplotlib are imported."""
    # Nipype's version check is its telemetry; NIPYPE_NO_ET=0 from the user leaves it on.
    if os.environ.setdefault("NIPYPE_NO_ET", "1") == "0":
        del os.environ["NIPYPE_NO_ET"]
    if not os.access(os.environ.get("HOME", "/"), os.W_OK) and (cache := cache_folder()):
        os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.setLevel(logging.DEBUG if verbosity else logging.INFO)
    log.propagate = False


def guarded(command: Callable[[], int]) -> int:
    """Run a command; what the user can act on becomes a message and an exit code."""
    try:
        return command()
    except SmsiError as error:
        log.debug("", exc_info=True)
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError:
        print("error: out of memory. Allow the job more.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to go on.", file=sys.stderr)
        return _INTERRUPTED


def absolute(text: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111


def at_least(lowest: float, kind: Callable[[str], float] = int) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not lowest <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {lowest:g}, not {text}")
        return value

    return number


def gigabytes(text: str) -> float:
    """A bare number is in MB, as in fMRIPrep."""
    match = re.fullmatch(r"(\d+\.?\d*) *([KMGT]?)I?B?", text.strip().upper())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"must be a size such as 8000 (MB) or 8G, not {text}")
    return float(match[1]) * 1024.0 ** ("KMGT".index(match[2] or "M") - 2)


def set_nipype_logging(verbose: int) -> None:
    """Call it once Nipype is imported, because the import sets levels of its own."""
    level = logging.INFO if verbose > 1 else logging.CRITICAL
    for name in ("", ".workflow", ".interface", ".utils"):
        logging.getLogger(f"nipype{name}").setLevel(level)


def add_flag(parser: argparse._ActionsContainer, flag: Flag) -> None:
    if flag.takes == "nothing":
        parser.add_argument(f"--{flag.name}", action="store_true", help=flag.help)
        return
    converters: dict[Any, Any] = {Path: absolute, int: at_least(flag.lowest), str: None}
    as_list: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument(
        f"--{flag.name}",
        type=converters[flag.kind],
        choices=flag.choices,
        metavar=flag.metavar,
        help=flag.help,
        **(as_list if flag.takes == "list" else {}),
    )


def add_set_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--set", nargs="+", action="extend", default=[], metavar="MODEL.OPTION=VALUE",
        help="set an option, as in smsi.tau=auto; docs/parameters.md lists them",
    )  # fmt: skip


def add_b0_threshold(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--b0-threshold", type=at_least(0, float), default=DEFAULT_B0_THRESHOLD, metavar="B",
        help="volumes below this b-value (s/mm²) count as unweighted (default: %(default)g)",
    )  # fmt: skip


def add_processors(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--nprocs", "--n_cpus", "--n-cpus", "--nthreads", "--n_procs",
        type=at_least(1), metavar="N",
        help="processors to use in all (default: those that affinity, cgroups and Slurm allow)",
    )  # fmt: skip
