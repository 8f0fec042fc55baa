"""The group level of `smsi-bidsapp`."""

import argparse

from smsi_bidsapp.cli.console import log, set_nipype_logging
from smsi_bidsapp.group.base import GroupPlan
from smsi_bidsapp.group.flags import GROUP_FLAGS, asked_analyses
from smsi_bidsapp.group.questions import AtlasChoice, Questions
from smsi_bidsapp.group.run import plan_group, rehearse_group, run_group
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.pipeline.settings import Settings


def run_group_level(arguments: argparse.Namespace, settings: Settings) -> int:
    values = {flag.key: getattr(arguments, flag.key) for flag in GROUP_FLAGS}
    questions = Questions(values, settings.seed or 0, settings.processors, _atlas_choice(settings))
    analyses = asked_analyses(questions)
    dataset = Dataset.of_scans(settings.bids_dir, settings.input_type, settings.selection.subjects)
    plan = plan_group(dataset, settings.output_dir, settings.selection, questions, analyses)
    _describe(plan)
    if arguments.dry_run:
        rehearse_group(plan)
        return 0
    for analysis in (analysis for analysis in plan.analyses if analysis.has_jobs):
        # Nipype is slow to import, and most group runs do not need it.
        from smsi_bidsapp.pipeline.group_jobs import job_runner

        set_nipype_logging(arguments.verbose)
        with job_runner(settings) as run_jobs:
            analysis.prepare(run_jobs)
    log.info("Report: %s", run_group(plan))
    return 0


def _atlas_choice(settings: Settings) -> AtlasChoice:
    flags = settings.request.flags
    return AtlasChoice(
        words=tuple(flags["atlases"]),
        templates=tuple(flags["templates"]),
        output_spaces=tuple(flags["output_spaces"]),
        derivatives=settings.derivatives,
        threshold=settings.request.options["regions"]["threshold"],
    )


def _describe(plan: GroupPlan) -> None:
    study = plan.study
    scans, measures = study.cohort.means.shape
    left_out = {entry.name for entry in plan.left_out}
    log.info("%d scans and %d measures; %d left out", scans, measures, len(left_out))
    if study.unselected:
        log.info("%d more subjects or scans were not selected", len(study.unselected))
    if study.variables.why_none:
        log.info("%s", study.variables.why_none)
    for analysis in plan.analyses:
        for line in analysis.describe():
            log.info("%s", line)
    for term in study.terms.values():
        log.info("  %s: %s", term.name, term.treatment)
