"""Say what a gradient table can and cannot measure.

White matter is simulated over the test ranges of Liao et al. 2024 and fitted by each estimator
that the table supports. In the matrices, a row is a true parameter and a column an estimate.
"""

import argparse
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from smsi_bidsapp.analysis.sensitivity import Assessment, assess
from smsi_bidsapp.cli.console import absolute, add_b0_threshold, add_set_option, at_least
from smsi_bidsapp.cli.simulate import acquisition_from, add_table_arguments
from smsi_bidsapp.core.acquisition import CLOSE_ECHOES, Acquisition, concatenated
from smsi_bidsapp.core.errors import DataError, UsageError
from smsi_bidsapp.io.formats.atomic import atomic_file, require_writable, write_json
from smsi_bidsapp.io.formats.text import read_json, read_numbers
from smsi_bidsapp.io.inputs.runs import read_echo_times
from smsi_bidsapp.models import BUILT_IN, ESTIMATORS, NRMSE, SMI
from smsi_bidsapp.models.smi.echo_times import t2_problem
from smsi_bidsapp.pipeline.recipe import Recipe
from smsi_bidsapp.qc.echoes import echo_caution, echo_sentences


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("table", nargs="*", type=absolute, metavar="BVAL [BVEC]", help="as --bval and --bvec")
    add_table_arguments(parser)
    add(
        "--echo-times", type=float, nargs="+", metavar="SECONDS",
        help="one for each volume, or a few at each of which the whole table is repeated "
        "(default: the EchoTime list of a .json file beside the .bval)",
    )  # fmt: skip
    snr = "at b = 0 and the shortest echo time (default: 25)"
    add("--snr", type=at_least(1, float), default=25.0, help=snr)
    add(
        "--models",
        "--model",
        nargs="+",
        action="extend",
        default=[],
        help="default: all quick ones",
    )
    add("--voxels", type=at_least(100), default=10_000, metavar="N", help="default: 10000")
    add("--seed", "--random-seed", type=at_least(0), default=0, help="default: 0")
    add("-o", "--output", type=absolute, metavar="DIR", help="also write plots and protocol.json")
    add_set_option(parser)
    add_b0_threshold(parser)


def run(arguments: argparse.Namespace) -> int:
    if len(arguments.table) > 2 or not (arguments.table or arguments.bval or arguments.protocol):
        raise UsageError("give a .bval and a .bvec file, or --protocol.")
    for name, path in zip(("bval", "bvec"), arguments.table, strict=False):
        setattr(arguments, name, path)
    recipe = Recipe("protocol").with_models(arguments.models).with_assignments(arguments.set)
    acquisition = _with_echo_times(acquisition_from(arguments, arguments.b0_threshold), arguments)
    if arguments.output:
        require_writable(arguments.output)
    print(f"{acquisition}; SNR {arguments.snr:g}\n")
    estimators, refused = [], {}
    for name in recipe.models or BUILT_IN:
        try:
            estimator = ESTIMATORS[name](acquisition, **recipe.options.get(name, {}))
        except DataError as reason:
            refused[name] = str(reason).partition(" The scan has ")[0]
            print(f"{name:8} not supported: {refused[name]}")
            continue
        if not any(p.headline and p.name != NRMSE.name for p in estimator.parameters):
            print(f"{name:8} supported (it declares no headline map, so it is not simulated)")
        elif recipe.models or estimator.in_default_recipe:
            estimators.append(estimator)
            print(f"{name:8} supported")
        else:
            print(f"{name:8} supported (simulate it with --models {name})")
    t2_verdict = _t2_verdict(acquisition)
    for sentence in filter(None, [*echo_sentences(estimators), echo_caution(estimators)]):
        print(sentence)
    print(f"\n{t2_verdict}")
    assessments = []
    for estimator in estimators:
        assessments.append(
            assess(estimator, arguments.snr, count=arguments.voxels, seed=arguments.seed)
        )
        _print(assessments[-1])
    if arguments.output:
        content = {
            "SNR": arguments.snr,
            "T2": t2_verdict,
            "Unsupported": refused,
            "Estimators": list(map(asdict, assessments)),
        }
        write_json(arguments.output / "protocol.json", content)
        _plot(assessments, arguments.output)
    return 0


def _with_echo_times(table: Acquisition, arguments: argparse.Namespace) -> Acquisition:
    """The table with the echo times of --echo-times, or else of its sidecar."""
    times, bval = arguments.echo_times, arguments.bval
    if not times and bval and (sidecar := bval.with_suffix(".json")).exists():
        times = read_echo_times(read_json(sidecar), read_numbers(bval).size, bval.name)
        if times is not None and not np.ptp(times):
            return table
        if times is not None and len(times) != len(table):
            raise UsageError(
                f"{bval.name} has trace images. Give --echo-times for the other {len(table)}."
            )
    if times is None:
        return table
    if len(times) != len(table):
        if len(set(times)) < len(times):
            raise UsageError(
                f"--echo-times has {len(times)} values, and the table {len(table)} volumes. Give "
                "one for each volume, or each echo time once."
            )
        table, times = concatenated([table] * len(times)), np.repeat(times, len(table))
    return Acquisition(
        table.bvals, table.bvecs, table.bshapes, b0_threshold=table.b0_threshold, echo_times=times
    )


def _t2_verdict(acquisition: Acquisition) -> str:
    """Say whether SMI would give maps of T2, and if not, why."""
    if len(acquisition.echoes) == 1:
        return t2_problem(acquisition) or ""
    try:
        smi = SMI(acquisition)
    except DataError as reason:
        return f"T2 cannot be measured: {str(reason).partition(' The scan has ')[0]}"
    if smi.echo_choice.is_pooled:
        return (
            f"T2 cannot be measured: the echo times lie within {1000 * CLOSE_ECHOES:g} ms, and "
            "count as one."
        )
    return t2_problem(smi.acquisition) or "SMI can measure T2 inside and outside axons."


def _print(assessment: Assessment) -> None:
    from smsi_bidsapp.reports.subject.protocol import TRUTHS, in_words, labels_of

    def line(title: str, values: Sequence[float], digits: int = 3) -> str:
        return f"  {title:18}" + "".join(f"{value:8.{digits}f}" for value in values)

    a = assessment
    print(f"\n{in_words(a)}\n  {'':18}" + "".join(f"{label:>8}" for label in labels_of(a)))
    print(
        line("bias", a.bias), line("RMSE", a.rmse), line("RMSE of a guess", a.guess_rmse), sep="\n"
    )
    matrices = {
        "sensitivity-specificity matrix (Eq. 8)": ("true", a.matrix),
        "sensitivity to the prior (Eq. 9)": ("prior mean", a.prior_matrix),
    }
    for heading, (kind, matrix) in matrices.items():
        if matrix:
            rows = (line(f"  {kind} {t}", row, 2) for t, row in zip(TRUTHS, matrix, strict=True))
            print(f"  {heading}", *rows, sep="\n", flush=True)


def _plot(assessments: list[Assessment], folder: Path) -> None:
    from smsi_bidsapp.reports.charts import as_picture
    from smsi_bidsapp.reports.subject.protocol import error_chart, matrix_chart

    for name, chart in {"sensitivity": matrix_chart, "errors": error_chart}.items():
        if assessments:
            with atomic_file(folder / f"{name}.png") as stream:
                as_picture(chart(assessments)).save(stream, "PNG")
    print(f"\nWritten to {folder}")
