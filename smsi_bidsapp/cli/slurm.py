"""Write a Slurm script: a job array with a task per subject, and then the group job.

Give the dataset, the output folder and any flags of smsi-bidsapp, without an analysis level.
The inputs are checked first, and time and memory come from the dry run's estimate.
"""

import argparse
import shlex
import sys
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from smsi_bidsapp.cli.console import absolute, at_least, log
from smsi_bidsapp.cli.parser import add_options
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.group.flags import GROUP_FLAGS
from smsi_bidsapp.io.derivatives.output_dataset import require_separate
from smsi_bidsapp.io.formats.atomic import require_writable, write_text

_DEFAULT_PROCESSORS = 2


class JobFlags(NamedTuple):
    """The words of the command line that each kind of job gets."""

    participant: list[str]
    group: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bids_dir", type=absolute, help="the dataset")
    parser.add_argument("output_dir", type=absolute, help="where the derivatives go")
    parser.add_argument("-o", "--script", type=absolute, help="default: print it")
    parser.add_argument(
        "--sbatch", nargs="+", action="extend", default=[], metavar="NAME=VALUE",
        help="options of sbatch, as in partition=short account=lab; they override the estimates",
    )  # fmt: skip
    parser.add_argument(
        "--launcher", metavar="COMMAND",
        help="what starts the app, as in 'apptainer run smsi.sif' (default: this installation)",
    )  # fmt: skip
    parser.add_argument(
        "--array-size", type=at_least(1), default=1000, metavar="N",
        help="most tasks in one array; more subjects make more arrays (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument(
        "--keep-work", action="store_true",
        help="keep intermediate files, several times a scan's size; by default, --remove-work",
    )  # fmt: skip
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from smsi_bidsapp.cli.bidsapp import settings_from
    from smsi_bidsapp.pipeline.job_array import HEADING, JobArray
    from smsi_bidsapp.pipeline.planning import make_plan

    if arguments.use_plugin or arguments.reports_only:
        raise UsageError("--use-plugin and --reports-only have no place in a job array.")
    if arguments.keep_work and arguments.remove_work:
        raise UsageError("give --keep-work or --remove-work, not both.")
    arguments.remove_work = not arguments.keep_work
    arguments.nprocs = arguments.nprocs or _DEFAULT_PROCESSORS
    settings, script = settings_from(arguments), arguments.script
    if script:
        require_separate(script, "script", [settings.bids_dir, *settings.derivatives.values()])
        if script.is_dir() or (script.exists() and HEADING.encode() not in script.read_bytes()):
            raise UsageError(f"{script} exists, and this command did not write it.")
    subjects = make_plan(settings).subjects
    errors = {subject.label: subject.error for subject in subjects if subject.error}
    for label, error in errors.items():
        log.warning("sub-%s will fail: %s", label, error)
    if len(errors) == len(subjects):
        raise next(iter(errors.values()))
    launcher = arguments.launcher or shlex.join([sys.executable, "-m", "smsi_bidsapp"])
    flags = job_flags(arguments)
    jobs = JobArray(
        subjects=subjects,
        command=f"{launcher} {shlex.join([str(settings.bids_dir), str(settings.output_dir)])}",
        participant_flags=flags.participant,
        group_flags=flags.group,
        processors=arguments.nprocs,
        memory_gb=arguments.mem,
        logs=settings.output_dir / "logs" / "slurm",
        directory=Path.cwd(),
        sbatch=arguments.sbatch,
        array_size=arguments.array_size,
    )
    text = jobs.script()
    if not arguments.dry_run:
        # Slurm does not make the folder of a job's log.
        require_writable(jobs.logs)
    if script and not arguments.dry_run:
        write_text(script, text).chmod(0o755)
        log.info("%d subjects. Submit them with: bash %s", len(subjects), shlex.quote(str(script)))
    else:
        print(text, end="")
    return 0


def job_flags(arguments: argparse.Namespace) -> JobFlags:
    group_only = {flag.key for flag in GROUP_FLAGS}
    return JobFlags(
        participant=_as_flags(arguments, {"participant_label", "mem", "dry_run", *group_only}),
        group=_as_flags(arguments, {"mem", "nprocs", "dry_run"}),
    )


def _as_flags(arguments: argparse.Namespace, left_out: Collection[str]) -> list[str]:
    """The options of smsi-bidsapp that differ from their defaults, as they would be typed."""
    add_options(parser := argparse.ArgumentParser(add_help=False))
    words = []
    for action in parser._actions:
        if (
            action.dest not in left_out
            and (value := getattr(arguments, action.dest)) != action.default
        ):
            values = value if isinstance(value, list) else [] if action.nargs == 0 else [value]
            words += _as_words(f"--{action.dest.replace('_', '-')}", list(map(str, values)))
    return words


def _as_words(flag: str, values: list[str]) -> list[str]:
    if any(value.startswith("-") for value in values):
        # As a word by itself, such a value would be taken for a flag. A repeated flag adds to its
        # list, so the order is kept.
        return [f"{flag}={value}" for value in values]
    return [flag, *values]
