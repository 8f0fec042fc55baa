"""Running the participant level."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.core.runtime.compiled import cache_as_last_resort, warm_up
from smsi_bidsapp.io.derivatives.output_dataset import start_dataset
from smsi_bidsapp.io.formats.atomic import require_writable
from smsi_bidsapp.io.formats.names import split_name
from smsi_bidsapp.pipeline.costs import expected_use
from smsi_bidsapp.pipeline.describe import subject_lines
from smsi_bidsapp.pipeline.execution import execute, reserved
from smsi_bidsapp.pipeline.nodes import COLLECTOR, safe_name
from smsi_bidsapp.pipeline.participant import init_subject_wf
from smsi_bidsapp.pipeline.plan import Plan, SubjectPlan
from smsi_bidsapp.pipeline.preprocessing import part_wf_names
from smsi_bidsapp.pipeline.progress import Progress, error_of, traceback_of
from smsi_bidsapp.pipeline.scheduler import read_plugin
from smsi_bidsapp.pipeline.settings import Settings
from smsi_bidsapp.reports.run_methods import write_run_methods
from smsi_bidsapp.reports.subject.page import write_subject_report
from smsi_bidsapp.reports.subject.stored import read_report, reported_sources, write_failure

log = logging.getLogger("smsi_bidsapp")
# Nipype's bookkeeping grows with the square of the graph.
_SUBJECTS_PER_GRAPH = 32


def run_participants(plan: Plan, settings: Settings) -> dict[str, SmsiError]:
    """Process every subject that can be, and return the others' errors."""
    plugin = read_plugin(settings.plugin, settings.work_dir) if settings.plugin else None
    failures = {subject.label: subject.error for subject in plan.subjects if subject.error}
    for subject in plan.subjects:
        for line in subject_lines(subject, in_full=False):
            log.info("%s", line)
    if failures and (settings.stop_on_first_crash or len(failures) == len(plan.subjects)):
        # Nothing new is written, but an earlier report must not pass for this run's.
        for label, error in failures.items():
            if reported_sources(settings.output_dir, label):
                _record_failure(settings, label, _selected_sources(label, settings), error)
        return failures
    start_dataset(settings.output_dir, plan.datasets)
    require_writable(settings.work_dir)
    cache_as_last_resort(settings.work_dir)
    warm_up()
    for label, error in failures.items():
        log.warning("sub-%s is left out: %s", label, error)
        _record_failure(settings, label, _selected_sources(label, settings), error)
    ready = [subject for subject in plan.subjects if not subject.error]
    costs = [expected_use(subject) for subject in ready]
    if (needed := max(cost.memory_gb for cost in costs)) > settings.memory_gb:
        log.warning(
            "The largest step needs about %.1f GB, and %.1f GB is allowed. Such steps run alone.",
            needed,
            settings.memory_gb,
        )
    for first in range(0, len(ready), _SUBJECTS_PER_GRAPH):
        seconds = sum(cost.seconds for cost in costs[first:])
        last = first + _SUBJECTS_PER_GRAPH
        failures |= _run_graph(ready[first:last], settings, plugin, seconds)
        if failures and settings.stop_on_first_crash:
            stopped = SmsiError("it was not started (--stop-on-first-crash).")
            failures |= {subject.label: stopped for subject in ready[last:]}
            break
    finished = (subject for subject in ready if subject.label not in failures)
    write_run_methods(settings.output_dir, [p.scan.source for s in finished for p in s.scans])
    return failures


def _run_graph(
    subjects: list[SubjectPlan],
    settings: Settings,
    plugin: tuple[str, dict[str, Any]] | None,
    seconds: float,
) -> dict[str, SmsiError]:
    """`seconds` is the CPU time that these subjects and all later ones are expected to take."""
    workflow = Workflow("smsi", base_dir=str(settings.work_dir))
    workflow.add_nodes([init_subject_wf(subject, settings) for subject in subjects])
    by_name = {safe_name(f"sub-{subject.label}"): subject for subject in subjects}

    def finish_subject(node: Any) -> None:
        if node.name.startswith("report_"):
            subject = by_name[node.fullname.split(".")[1]]
            _tell_verdicts(subject, settings.output_dir)
            if settings.remove_work:
                _remove_work(subject, Path(node.output_dir()))

    sources = [plan.scan.source for subject in subjects for plan in subject.scans]
    with reserved({source: source for source in sources}, settings.work_dir):
        progress = execute(workflow, subjects[0].label, settings, plugin, seconds, finish_subject)
    outcomes = {subject.label: _outcome(subject, progress, settings) for subject in subjects}
    return {label: error for label, error in outcomes.items() if error}


def _tell_verdicts(subject: SubjectPlan, output: Path) -> None:
    """The limits of the protocol are not repeated: they were printed with the plan."""
    for plan in subject.scans:
        with suppress(SmsiError):
            judgement = read_report(output, plan.scan.source).judgement
            limits = [
                finding.text for finding in judgement.limits if finding.text not in plan.limits
            ]
            lines = [f"{plan.scan.source}: {judgement.verdict}. {judgement.answer}."]
            lines += [f"  - {reason}" for reason in judgement.reasons]
            lines += [f"  limit: {text}" for text in limits]
            log.log(logging.WARNING if judgement.faults else logging.INFO, "%s", "\n".join(lines))


def _remove_work(subject: SubjectPlan, report: Path) -> None:
    """Only this run's scans: another job may be working on other sessions of the subject."""
    collector = report.name.replace("report_", f"{COLLECTOR}scans_")
    for name in (*_sources_by_graph(subject), collector, report.name):
        shutil.rmtree(report.parent / name, ignore_errors=True)
    with suppress(OSError):
        report.parent.rmdir()


def _sources_by_graph(subject: SubjectPlan) -> dict[str, str]:
    return {
        name: plan.scan.source
        for plan in subject.scans
        for name in (safe_name(plan.scan.source), *part_wf_names(plan))
    }


def _outcome(subject: SubjectPlan, progress: Progress, settings: Settings) -> SmsiError | None:
    prefix = f"smsi.{safe_name(f'sub-{subject.label}')}."
    if any(name.startswith(f"{prefix}report_") for name in progress.finished):
        return None
    sources, errors = _sources_by_graph(subject), []
    explained: set[str] = set()
    for node in progress.failed:
        if node.fullname.startswith(prefix):
            log.debug("%s:\n%s", node.fullname, traceback_of(node))
            errors.append(error_of(node))
            source = sources.get(node.fullname.split(".")[2])
            failed = [source] if source else [plan.scan.source for plan in subject.scans]
            explained.update(failed)
            _record_failure(settings, subject.label, failed, errors[-1])
    # A scan that waited for another scan's b0 images was stopped by that one's failure.
    for plan in subject.scans if errors else ():
        is_published = f"{prefix}{safe_name(plan.scan.source)}.derivatives" in progress.finished
        if not (is_published or plan.scan.source in explained):
            stopped = SmsiError(f"It was stopped, because another scan failed: {errors[0]}")
            _record_failure(settings, subject.label, [plan.scan.source], stopped)
    return errors[0] if errors else SmsiError("it was not finished (--stop-on-first-crash).")


def _selected_sources(label: str, settings: Settings) -> list[str]:
    """For a subject that could not be planned: its earlier scans that this run was to redo."""
    earlier = reported_sources(settings.output_dir, label)
    selected = [s for s in earlier if settings.selection.matches(split_name(Path(f"{s}_dwi"))[0])]
    return selected or [f"sub-{label}"]


def _record_failure(settings: Settings, label: str, sources: list[str], error: SmsiError) -> None:
    with suppress(SmsiError):
        for source in sources:
            write_failure(settings.output_dir, source, str(error))
        write_subject_report(settings.output_dir, label, settings.bids_dir)
