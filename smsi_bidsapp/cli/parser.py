"""The arguments of `smsi-bidsapp`."""

# fmt: off
import argparse

from smsi_bidsapp._version import __version__
from smsi_bidsapp.cli.console import (
    absolute,
    add_b0_threshold,
    add_flag,
    add_processors,
    add_set_option,
    at_least,
    gigabytes,
)
from smsi_bidsapp.group.flags import GROUP_FLAGS
from smsi_bidsapp.io.inputs.datasets import INPUT_TYPES
from smsi_bidsapp.io.inputs.grouping import AUTO, JOIN_CHOICES
from smsi_bidsapp.models import BUILT_IN
from smsi_bidsapp.pipeline.recipe import shipped_recipes
from smsi_bidsapp.stages import STAGES
from smsi_bidsapp.steps import STEPS
from smsi_bidsapp.steps.volumes import VOLUMES

STEP_FLAGS = [VOLUMES, *(step.option for step in STEPS if step.has_flag)]
STEP_FLAGS += [option for step in STEPS for option in step.more_options]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="smsi-bidsapp",
        description="Diffusion MRI microstructure from a BIDS dataset: maps, tables and reports.",
        epilog="Exit codes: 0 done, 1 a subject failed, 2 usage, 16 invalid BIDS, 18 nothing "
        "matched, 65 unusable data, 66 missing input, 73 cannot write.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=absolute,
                        help="a raw BIDS dataset, derivatives such as QSIPrep's, or the folder of "
                        "HCP, UK Biobank or dHCP")
    parser.add_argument("output_dir", type=absolute, help="where the derivatives go")
    parser.add_argument("analysis_level", choices=["participant", "group"],
                        help="participant fits each subject; group then joins their tables")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    add_options(parser)
    parser.add_argument("-v", "--verbose", action="count", default=0,
                        help="show tracebacks; twice, Nipype's log too")
    return parser


def add_options(parser: argparse.ArgumentParser) -> None:
    _add_selection(parser.add_argument_group("choosing data"))
    _add_processing(parser.add_argument_group("processing (flags override the recipe)"))
    _add_stages(parser)
    _add_group(parser.add_argument_group("group level (columns of participants.tsv)"))
    _add_running(parser.add_argument_group("running"))


def _add_list(group: argparse._ArgumentGroup, *flags: str, metavar: str, help: str) -> None:
    group.add_argument(*flags, nargs="+", action="extend", default=[], metavar=metavar, help=help)


def _add_selection(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--input-type", choices=INPUT_TYPES,
                       help="the input's layout; hcpya is for Lifespan too (default: detected)")
    _add_list(group, "--participant-label", "--participant_label", metavar="LABEL",
              help="subjects to process, with or without sub- (default: all)")
    _add_list(group, "--session-label", "--session-id", "--session_label", "--session_id",
              metavar="LABEL", help="sessions to process, with or without ses- (default: all)")
    group.add_argument("--bids-filter-file", type=absolute, metavar="FILE",
                       help='JSON with a pybids query, as in {"dwi": {"acquisition": "hi"}}')
    group.add_argument("--exclude-volumes", type=absolute, metavar="FILE",
                       help="a table of volumes to leave out, with the columns source (an input "
                       "image, as in sub-01_dir-AP) and volume (counted from 0 in that file)")
    group.add_argument("--skip-bids-validation", "--skip_bids_validation", action="store_true",
                       help="do not run the BIDS validator")
    _add_list(group, "-d", "--derivatives", metavar="[NAME=]PATH",
              help="derivative datasets that supply brain masks, lesion masks and atlases")
    add_b0_threshold(group)
    group.add_argument("--join", choices=JOIN_CHOICES, default=AUTO,
                       help="which runs are fitted as one scan. auto (the default): those with one "
                       "grid and phase encoding, or one MultipartID. session: also opposed and "
                       "repositioned ones")
    group.add_argument("--split-echo-times", action="store_true",
                       help="fit runs with different echo times as separate scans, unless they "
                       "share a MultipartID")


def _add_processing(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--workflow", default="default", metavar="NAME|FILE",
                       help=f"the recipe: {', '.join(shipped_recipes())}, or a TOML file")
    _add_list(group, "--models", metavar="MODEL",
              help=f"estimators to fit: {', '.join(BUILT_IN)}")
    add_set_option(group)
    group.add_argument("--preprocessed", action="store_true",
                       help="the data is already corrected: no denoising, unringing, or "
                       "correction of motion, slices or distortion. A derivative dataset "
                       "implies it")
    for step in STEP_FLAGS:
        if isinstance(step.default, bool):
            group.add_argument(f"--{step.name.replace('_', '-')}", action="store_true",
                               help=step.description)
        elif step.bounds:
            group.add_argument(f"--{step.name}", metavar="N" if step.integer else "VALUE",
                               help=step.description)
        else:
            group.add_argument(f"--{step.name}", choices=step.choices, help=step.description)
    group.add_argument("--bootstrap", type=at_least(0), metavar="N",
                       help="also give each map's median and interquartile range over N "
                       "resamplings (100 is usual); takes N times as long")
    group.add_argument("--random-seed", type=at_least(0), metavar="N",
                       help="seed of every random draw (default: 0)")


def _add_stages(parser: argparse.ArgumentParser) -> None:
    for title in dict.fromkeys(stage.flags_title for stage in STAGES if stage.flags):
        group = parser.add_argument_group(title)
        for flag in (flag for s in STAGES if s.flags_title == title for flag in s.flags):
            add_flag(group, flag)


def _add_group(group: argparse._ArgumentGroup) -> None:
    for flag in GROUP_FLAGS:
        add_flag(group, flag)


def _add_running(group: argparse._ArgumentGroup) -> None:
    add_processors(group)
    group.add_argument("--omp-nthreads", "--omp_nthreads", type=at_least(1), metavar="N",
                       help="most threads for one step (default: --nprocs, up to 8)")
    group.add_argument("--mem", "--mem_mb", "--mem-mb", type=gigabytes, metavar="SIZE",
                       help="memory to stay within, in MB or as in 8G (default: 90%% of the limit)")
    group.add_argument("-w", "--work-dir", "--work_dir", type=absolute, metavar="DIR",
                       help="intermediate files, kept so that a run can resume "
                       "(default: OUTPUT_DIR/.work)")
    group.add_argument("--remove-work", action="store_true",
                       help="delete a subject's intermediate files once it has succeeded")
    group.add_argument("--use-plugin", "--nipype-plugin-file", metavar="FILE",
                       help="YAML that names a Nipype plugin and its plugin_args")
    group.add_argument("--dry-run", action="store_true",
                       help="check the inputs and print the plan; write nothing")
    group.add_argument("--reports-only", action="store_true",
                       help="only render the reports again from an earlier run's outputs")
    group.add_argument("--write-graph", action="store_true",
                       help="write the Nipype graph to the work folder, as Graphviz text")
    group.add_argument("--stop-on-first-crash", action="store_true",
                       help="stop at the first failure instead of finishing the other subjects")
    group.add_argument("--notrack", action="store_true",
                       help="accepted as in fMRIPrep; nothing is ever sent")
