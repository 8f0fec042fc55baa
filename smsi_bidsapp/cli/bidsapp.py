"""The `smsi-bidsapp` command."""

import argparse
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from smsi_bidsapp.cli.console import absolute, guarded, log, prepare_process, set_nipype_logging
from smsi_bidsapp.cli.parser import STEP_FLAGS, build_parser
from smsi_bidsapp.core.errors import NothingMatchedError, SmsiError, UsageError
from smsi_bidsapp.group.flags import GROUP_FLAGS
from smsi_bidsapp.io.derivatives.manifest import Manifest, sources_of
from smsi_bidsapp.io.derivatives.output_dataset import require_separate
from smsi_bidsapp.io.formats.atomic import require_writable
from smsi_bidsapp.io.inputs.dataset_view import subjects_of
from smsi_bidsapp.io.inputs.discovery import Selection, read_filter_file
from smsi_bidsapp.pipeline.plan import Plan
from smsi_bidsapp.pipeline.planning import make_plan
from smsi_bidsapp.pipeline.recipe import Recipe, load_recipe
from smsi_bidsapp.pipeline.resources import available_memory_gb, available_processors
from smsi_bidsapp.pipeline.settings import Settings
from smsi_bidsapp.stages import STAGE_FLAGS, STAGE_OPTIONS, STAGES
from smsi_bidsapp.stages.request import Request

_MOST_USEFUL_THREADS = 8


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if arguments.notrack:
        os.environ["NIPYPE_NO_ET"] = "1"
    prepare_process(arguments.verbose)
    return guarded(lambda: _run(arguments))


def settings_from(arguments: argparse.Namespace) -> Settings:
    recipe = load_recipe(arguments.workflow).with_assignments(arguments.set)
    if arguments.models:
        recipe = recipe.with_models(arguments.models)
    if arguments.bootstrap is not None:
        recipe = recipe.with_bootstrap(arguments.bootstrap)
    if arguments.tractography:
        recipe = recipe.with_tractography(True)
    steps = {step.name: method for step in STEP_FLAGS if (method := getattr(arguments, step.name))}
    recipe, request = _stage_request(arguments, recipe.with_steps(steps))
    processors = arguments.nprocs or available_processors()
    filter_file = arguments.bids_filter_file
    return Settings(
        bids_dir=arguments.bids_dir,
        input_type=arguments.input_type,
        output_dir=arguments.output_dir,
        work_dir=arguments.work_dir or arguments.output_dir / ".work",
        selection=Selection(
            tuple(label.removeprefix("sub-") for label in arguments.participant_label),
            tuple(label.removeprefix("ses-") for label in arguments.session_label),
            read_filter_file(filter_file) if filter_file else {},
        ),
        derivatives=_named_folders(arguments.derivatives),
        validate=not arguments.skip_bids_validation,
        recipe=recipe,
        request=request,
        b0_threshold=arguments.b0_threshold,
        preprocessed=arguments.preprocessed,
        join=arguments.join,
        seed=arguments.random_seed,
        processors=processors,
        threads=min(arguments.omp_nthreads or _MOST_USEFUL_THREADS, processors),
        memory_gb=arguments.mem or available_memory_gb(),
        plugin=arguments.use_plugin,
        remove_work=arguments.remove_work,
        write_graph=arguments.write_graph,
        stop_on_first_crash=arguments.stop_on_first_crash,
        exclude_volumes=arguments.exclude_volumes,
        split_echo_times=arguments.split_echo_times,
    )


def _stage_request(arguments: argparse.Namespace, recipe: Recipe) -> tuple[Recipe, Request]:
    """Apply the stages' flags to the recipe, and check them."""
    flags = {flag.key: getattr(arguments, flag.key) for flag in STAGE_FLAGS}
    flags["tractography"] = recipe.tractography
    for stage in STAGES:
        for flag in (flag for flag in stage.flags if flag.sets and flags[flag.key] is not None):
            recipe = recipe.with_options(stage.name, {flag.sets: flags[flag.key]})
    options = {name: recipe.stage_options(name) for name in STAGE_OPTIONS}
    reading = {name: getattr(arguments, name) for name in ("preprocessed", "join", "b0_threshold")}
    processing = dict(sorted({**recipe.steps, **reading}.items()))
    request = Request(flags, options, arguments.random_seed or 0, processing)
    for stage in STAGES:
        stage.check(request)
    return recipe, request


def _run(arguments: argparse.Namespace) -> int:
    settings = settings_from(arguments)
    _provide_temporary_folder(settings)
    if arguments.analysis_level == "group":
        from smsi_bidsapp.cli.group import run_group_level

        return run_group_level(arguments, settings)
    if given := [f"--{flag.name}" for flag in GROUP_FLAGS if getattr(arguments, flag.key)]:
        raise UsageError(f"these flags belong to the group level: {', '.join(given)}.")
    if arguments.reports_only:
        return _render_reports(settings)
    plan = make_plan(settings)
    if plan.without_scans:
        log.warning("No diffusion image matches for sub-%s.", ", sub-".join(plan.without_scans))
    if arguments.dry_run:
        return _dry_run(plan, settings.processors)
    from smsi_bidsapp.pipeline.run import run_participants

    set_nipype_logging(arguments.verbose)
    failures = run_participants(plan, settings)
    done = [subject.label for subject in plan.subjects if subject.label not in failures]
    if done and not (failures and settings.stop_on_first_crash):
        page = settings.output_dir / f"sub-{done[0] if len(done) == 1 else '*'}.html"
        log.info("Finished %d of %d subjects. Report: %s", len(done), len(plan.subjects), page)
    return _exit_code(failures, len(plan.subjects))


def _provide_temporary_folder(settings: Settings) -> None:
    """A container with a read-only root may have none, and then the work folder serves."""
    if not os.access(os.environ.get("TMPDIR") or "/tmp", os.W_OK):
        inputs = [settings.bids_dir, *settings.derivatives.values()]
        require_separate(settings.work_dir, "work folder", inputs)
        require_writable(folder := settings.work_dir / "tmp")
        os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))


def _dry_run(plan: Plan, processors: int) -> int:
    from smsi_bidsapp.pipeline.describe import cost_line, subject_lines

    for subject in plan.subjects:
        print(*subject_lines(subject, in_full=True), sep="\n")
        if subject.scans:
            print(cost_line(subject, processors))
    return _exit_code({s.label: s.error for s in plan.subjects if s.error}, len(plan.subjects))


def _render_reports(settings: Settings) -> int:
    from smsi_bidsapp.reports.run_methods import write_run_methods
    from smsi_bidsapp.reports.subject.page import write_subject_report

    output = settings.output_dir
    labels = settings.selection.subjects or (subjects_of(output) if output.is_dir() else ())
    if not labels:
        raise NothingMatchedError(f"{output} holds no subject; run the participant level first.")
    for label in labels:
        log.info("Report: %s", write_subject_report(output, label, settings.bids_dir))
    sources = (source for label in labels for source in sources_of(output, label))
    current = (s for s in sources if not Manifest.load_if_sound(output, s).replaced_by)
    write_run_methods(output, current)
    return 0


def _exit_code(failures: dict[str, SmsiError], subjects: int) -> int:
    """1 if some subjects failed; the cause's own code if it stopped them all."""
    for label, error in failures.items():
        log.error("error: sub-%s failed: %s", label, error)
    codes = {error.exit_code for error in failures.values()}
    return codes.pop() if len(failures) == subjects and len(codes) == 1 else int(bool(failures))


def _named_folders(entries: list[str]) -> dict[str, Path]:
    folders: dict[str, Path] = {}
    for entry in entries:
        name, equals, path = entry.partition("=")
        if not equals or Path(entry).exists():
            name, path = absolute(entry).name, entry
        if name in ("raw", "preprocessed"):
            name += "-derivatives"
        if folders.setdefault(name, absolute(path)) != absolute(path):
            raise UsageError(f"two derivative datasets are called {name}; give each as NAME=PATH.")
    return folders
