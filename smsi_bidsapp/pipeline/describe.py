"""A plan in words, for the dry run and for the top of the report."""

from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.models.shared.requirements import distinct_b_count
from smsi_bidsapp.pipeline.costs import expected_peak_gb, expected_use
from smsi_bidsapp.pipeline.plan import ScanPlan, SubjectPlan
from smsi_bidsapp.pipeline.settings import Settings
from smsi_bidsapp.reports.citations import OPENING
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.steps import STEPS
from smsi_bidsapp.steps.base import NONE

# Memory is rounded up rather than down.
_ROUNDING_GB = 0.04


def overview_section(plan: ScanPlan, settings: Settings) -> Section:
    titles = ", ".join(ESTIMATORS[name].title for name in plan.estimators)
    section = Section(
        "Plan",
        summary={"Recipe": settings.recipe.name, "Estimators": titles},
        methods=[OPENING, *plan.echo_use],
    )
    if plan.skipped:
        section.summary["Skipped"] = " ".join(_skipped(plan).values())
    if plan.hints:
        section.summary["Notes"] = " ".join(plan.hints)
    return section


def subject_lines(subject: SubjectPlan, *, in_full: bool) -> list[str]:
    """Without `in_full`, only what a user would not assume."""
    lines = []
    for plan in subject.scans:
        scan = plan.scan
        lines.append(f"{scan.source}: {scan.acquisition}")
        if in_full and plan.dataset.layout.is_preprocessed:
            lines.append(f"  layout: {plan.dataset.layout.title}, already corrected")
        if in_full or len(scan.runs) > 1:
            lines += [f"  from {r.path.name} ({len(r.gradients.kept)} volumes)" for r in scan.runs]
        lines += [f"  {step.name} from {step.inputs}" for step in plan.steps if step.inputs]
        if in_full:
            methods = {step.option.name: NONE for step in STEPS if step.option.default}
            methods |= {step.name: step.method for step in plan.steps}
            regions = [atlas.name for atlas in plan.anatomy.atlases]
            if plan.anatomy.has_regions:
                regions.append("tissue")
            lines += [
                f"  grid: {scan.grid}",
                f"  mask: {scan.mask or 'computed'}",
                f"  steps: {', '.join(' '.join(pair) for pair in methods.items())}",
                f"  regions: {', '.join(regions) or 'none'}",
            ]
        lines.append(f"  estimators: {', '.join(plan.estimators)}")
        lines += [f"  {stage.description}" for stage in plan.stages if stage.description]
        lines += [f"  skipped {names}: {why}" for names, why in _skipped(plan).items()]
        lines += [f"  note: {note}" for note in (*plan.notes, *plan.limits, *plan.hints)]
    return lines


def cost_line(subject: SubjectPlan, processors: int) -> str:
    seconds = expected_use(subject).seconds
    time = f"{seconds:.0f} seconds" if seconds < 100 else f"{seconds / 60:.0f} minutes"
    memory = expected_peak_gb(subject, processors) + _ROUNDING_GB
    return f"sub-{subject.label}: expect about {time} of CPU time and {memory:.1f} GB memory"


def _skipped(plan: ScanPlan) -> dict[str, str]:
    """A sentence for each reason, by the names of the estimators that share it."""
    has_one_shell = distinct_b_count(list(plan.scan.acquisition.shells)) == 1
    sharing: dict[str, list[str]] = {}
    for name, sentence in plan.skipped.items():
        reason = sentence.partition(" The scan has ")[0].removeprefix(f"{ESTIMATORS[name].title} ")
        if has_one_shell and "distinct shells" in reason:
            reason = "needs several distinct shells, and the scan has one."
        sharing[reason] = [*sharing.get(reason, []), name]
    sentences = {}
    for reason, names in sharing.items():
        *others, last = (ESTIMATORS[name].title for name in names)
        subject = f"Each of {', '.join(others)} and {last}" if others else last
        sentences[", ".join(names)] = f"{subject} {reason}"
    return sentences
