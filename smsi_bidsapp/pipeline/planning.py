"""Making the plan. All that headers and tables can reveal is checked here."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from smsi_bidsapp.core.errors import DataError, SmsiError, UsageError
from smsi_bidsapp.io.derivatives.output_dataset import require_ours, require_separate
from smsi_bidsapp.io.derivatives.same_study import require_same_study
from smsi_bidsapp.io.formats.images import read_mask
from smsi_bidsapp.io.formats.names import in_space, join_entities
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.discovery import find_images
from smsi_bidsapp.io.inputs.exclusions import ChosenFieldLinks, Exclusions, read_exclusions
from smsi_bidsapp.io.inputs.field_links import FieldLinks
from smsi_bidsapp.io.inputs.grouping import Grouping
from smsi_bidsapp.io.inputs.runs import Run
from smsi_bidsapp.io.inputs.scans import Scan, read_scans
from smsi_bidsapp.models import BUILT_IN, ESTIMATORS, Estimator
from smsi_bidsapp.models.sidecar_options import with_sidecar_values
from smsi_bidsapp.pipeline.plan import PartPlan, Plan, ScanPlan, SubjectPlan
from smsi_bidsapp.pipeline.settings import Settings
from smsi_bidsapp.pipeline.unused import note_unused_files
from smsi_bidsapp.qc.echoes import echo_caution, echo_sentences
from smsi_bidsapp.stages import STAGES
from smsi_bidsapp.stages.anatomy_plan import AnatomyPlan, AnatomyPlanner
from smsi_bidsapp.stages.base import StageSituation
from smsi_bidsapp.steps import STEPS
from smsi_bidsapp.steps.base import (
    NONE,
    NotApplicableError,
    Scope,
    Situation,
    Step,
    UnusableInputError,
)
from smsi_bidsapp.steps.volumes import VOLUMES

log = logging.getLogger("smsi_bidsapp")


class _Remarks(NamedTuple):
    """What planning a scan has found so far, as in `ScanPlan`."""

    notes: list[str]
    limits: list[str]


def make_plan(settings: Settings) -> Plan:
    dataset = Dataset.of_scans(settings.bids_dir, settings.input_type, settings.selection.subjects)
    derivatives = [Dataset.at(root, name) for name, root in settings.derivatives.items()]
    roots = [dataset.root, *settings.derivatives.values()]
    require_separate(settings.output_dir, "output folder", roots)
    require_separate(settings.work_dir, "work folder", roots)
    require_ours(settings.output_dir)
    check = settings.validate and not dataset.is_derivative
    images = find_images(dataset, settings.selection, check=check)
    require_same_study(settings.output_dir, dataset, [k for k, paths in images.items() if paths])
    entities = [dataset.entities_of(path) for paths in images.values() for path in paths]
    planner = AnatomyPlanner(settings.request, [dataset, *derivatives], entities)
    table = settings.exclude_volumes
    excluded = read_exclusions(table, dataset, images, settings.selection) if table else {}
    subjects = [
        _guarded_plan(label, paths, [dataset, *derivatives], planner, settings, excluded)
        for label, paths in images.items()
        if paths
    ]
    return Plan([dataset, *derivatives], subjects, [k for k, paths in images.items() if not paths])


def _guarded_plan(label: str, *arguments: Any) -> SubjectPlan:
    """Whatever one subject's files hold, the others are still processed."""
    try:
        return _plan_subject(label, *arguments)
    except UsageError:
        raise
    except SmsiError as error:
        return SubjectPlan(label, error=error)
    except Exception as error:
        log.debug("sub-%s", label, exc_info=True)
        reason = f"its files could not be read ({error!r:.200}). -v shows the traceback."
        return SubjectPlan(label, error=DataError(reason))


def _plan_subject(
    label: str,
    images: list[Path],
    datasets: list[Dataset],
    planner: AnatomyPlanner,
    settings: Settings,
    excluded: Exclusions,
) -> SubjectPlan:
    dataset, *derivatives = datasets
    mend = settings.recipe.steps[VOLUMES.name] != NONE
    fields: FieldLinks = ChosenFieldLinks(
        dataset.root, label, settings.b0_threshold, excluded, mend=mend
    )
    if settings.recipe.steps["use_estimated_readout"]:
        fields = fields.with_estimated_readouts()
    is_preprocessed, asked = settings.preprocessed or dataset.is_derivative, settings.recipe.steps

    def is_undistorted(run: Run) -> bool:
        return is_preprocessed or (asked["susceptibility"] != NONE and bool(fields.of(run).source))

    split = "--split-echo-times keeps them apart" if settings.split_echo_times else ""
    grouping = Grouping(settings.join, is_undistorted, dataset.layout, settings.b0_threshold, split)
    scans, left_out = read_scans(images, dataset, derivatives, grouping, excluded)
    plans = [
        _plan_scan(
            Situation(scan, dataset, tuple(derivatives), is_preprocessed, asked, fields),
            planner.for_scan(scan),
            settings,
        )
        for scan in scans
    ]
    _require_named_estimators(plans, settings)
    unfit = [plan for plan in plans if not plan.estimators]
    if len(unfit) == len(plans):
        reasons = "; ".join(f"{p.scan.source}: {next(iter(p.skipped.values()))}" for p in unfit)
        return SubjectPlan(label, error=DataError(f"no estimator can use this data. {reasons}"))
    left_out += [f"{p.scan.source} was not fitted: {' '.join(p.skipped.values())}" for p in unfit]
    plans = [plan for plan in plans if plan.estimators]
    _require_distinct_names(plans)
    # A series of b0 images that gave a field has done what it was acquired for.
    used = tuple(step.partner.name for plan in plans for step in plan.steps if step.partner)
    plans[0].limits.extend(note for note in left_out if not note.startswith(used))
    note_unused_files(plans, datasets, settings)
    return SubjectPlan(label, plans)


def _plan_scan(situation: Situation, anatomy: AnatomyPlan, settings: Settings) -> ScanPlan:
    recipe, scan = settings.recipe, situation.scan
    remarks = _Remarks([*scan.notes], [*scan.limits])
    parts = _plan_parts(situation, remarks)
    final_steps = _plan_steps(situation, (Scope.WHOLE_SCAN,), remarks)
    estimators, skipped, made = _plan_estimators(scan, settings)
    cautions = [caution for estimator in made for caution in estimator.cautions]
    echo_use = echo_sentences(made)
    after_fit = StageSituation(
        scan, situation.dataset, estimators, anatomy, settings.request, situation.derivatives
    )
    stages = tuple(stage for kind in STAGES if estimators for stage in kind.planned(after_fit))
    remarks.notes.extend(anatomy.notes)
    remarks.limits.extend(filter(None, [" ".join(echo_use), echo_caution(made)]))
    remarks.limits.extend([*_notes_on_drawings(parts, anatomy), *cautions, *anatomy.limits])
    remarks.limits.extend(limit for stage in stages for limit in stage.limits)
    return ScanPlan(
        scan=scan,
        dataset=situation.dataset,
        parts=parts,
        final_steps=final_steps,
        estimators=estimators,
        skipped=skipped,
        notes=list(dict.fromkeys(remarks.notes)),
        limits=list(dict.fromkeys(remarks.limits)),
        hints=list(scan.hints),
        anatomy=anatomy,
        stages=stages,
        brain_voxels=_brain_voxels(scan),
        resamplings=recipe.bootstrap,
        seed=settings.seed or 0,
        mends_volumes=recipe.steps[VOLUMES.name] != NONE,
        echo_use=tuple(echo_use),
    )


def _plan_estimators(
    scan: Scan, settings: Settings
) -> tuple[dict[str, dict[str, Any]], dict[str, str], list[Estimator]]:
    """The options of those that run, the reasons of those that do not, and those that run."""
    recipe, estimators, skipped, running = settings.recipe, {}, {}, []
    sidecars = [(run.metadata, run.gradients.kept) for run in scan.runs]

    def consider(name: str, is_wanted: bool) -> None:
        estimator, options = ESTIMATORS[name], dict(recipe.options.get(name, {}))
        if settings.seed is not None and any(o.name == "seed" for o in estimator.declared_options):
            options.setdefault("seed", settings.seed)
        try:
            options = with_sidecar_values(estimator, options, scan.acquisition, sidecars)
            made = estimator(scan.acquisition, **options)
        except DataError as reason:
            skipped[name] = str(reason)
            return
        if is_wanted:
            estimators[name] = options
            skipped.pop(name, None)
            running.append(made)
        else:
            skipped[name] = f"{estimator.title} runs only when it is named with --models."

    for name in recipe.models or BUILT_IN:
        consider(name, bool(recipe.models) or ESTIMATORS[name].in_default_recipe)
    for stage in STAGES if estimators else ():
        for name in stage.further_estimators(scan.acquisition, estimators, settings.request):
            if name not in estimators:
                consider(name, is_wanted=True)
    return estimators, skipped, running


def _plan_parts(situation: Situation, remarks: _Remarks) -> tuple[PartPlan, ...]:
    parts, whole = [], situation.scan
    for scan in whole.parts:
        distinct = {k: v for k, v in scan.entities.items() if whole.entities.get(k) != v}
        name = (join_entities(distinct) or scan.source) if whole.joined else ""
        scopes = Scope.EACH_PART, Scope.PAIRED_PARTS
        parts.append(
            PartPlan(scan, name, _plan_steps(replace(situation, scan=scan), scopes, remarks))
        )
    return tuple(parts)


def _notes_on_drawings(parts: tuple[PartPlan, ...], anatomy: AnatomyPlan) -> list[str]:
    drawn = [atlas.name for atlas in anatomy.atlases if not (atlas.template or atlas.anchor)]
    if anatomy.lesion and not anatomy.lesion_anchor:
        drawn.append(anatomy.lesion.name)
    if not (drawn and parts[0].has("susceptibility")):
        return []
    return [
        f"{', '.join(drawn)} must fit the anatomy after its distortion is corrected. For labels "
        "that were drawn on the raw scan, pass --susceptibility none."
    ]


def _plan_steps(
    situation: Situation, scopes: tuple[Scope, ...], remarks: _Remarks
) -> tuple[Step, ...]:
    steps = []
    for kind in STEPS:
        method = situation.asked[kind.option.name]
        is_done = kind.is_correction and situation.is_preprocessed
        if method in (NONE, False) or is_done or kind.scope not in scopes:
            continue
        try:
            steps.append(step := kind.planned(method, situation))
        except UnusableInputError as reason:
            remarks.notes.extend(reason.args)
        except NotApplicableError as reason:
            remarks.limits.extend(reason.args)
        else:
            remarks.notes.extend(step.notes)
            remarks.limits.extend(step.limits)
    return tuple(steps)


def _brain_voxels(scan: Scan) -> int:
    """Counted in the supplied mask, which is thereby checked; else those of a large brain."""
    if scan.mask:
        return int(read_mask(scan.mask, scan.grid)[0].sum())
    field_of_view = scan.grid.voxel_size * scan.grid.shape
    return int(min(1.6e6, 0.5 * field_of_view.prod()) / scan.grid.voxel_size.prod())


def _require_distinct_names(plans: list[ScanPlan]) -> None:
    """Two scans whose names differ only in space or resolution must not overwrite each other."""
    writers = {plan.scan.source: plan.scan.source for plan in plans}
    for plan in plans:
        source = plan.scan.source
        for space in filter(None, (stage.output_space for stage in plan.stages)):
            if (other := writers.setdefault(in_space(source, space), source)) != source:
                raise DataError(
                    f"the maps of {source} and {other} would have the same names in space-{space}. "
                    "Choose one of the scans with --bids-filter-file, or leave that space out of "
                    "--output-spaces."
                )


def _require_named_estimators(plans: list[ScanPlan], settings: Settings) -> None:
    """A subject fails if none of its scans supports an estimator that the user named."""
    for name in settings.recipe.models or ():
        if not any(name in plan.estimators for plan in plans):
            raise DataError(
                f"{plans[0].scan.runs[0].path}: {plans[0].skipped[name]} Leave {name} out of "
                "--models, or this subject out with --participant-label."
            )
