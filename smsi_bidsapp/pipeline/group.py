"""The group level: join the participants' tables, test, and report."""

import logging
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.analysis.comparison import Groups, compare_groups, pooled
from smsi_bidsapp.analysis.group_statistics import linear_effect, robust_scores
from smsi_bidsapp.analysis.growth import fit_growth
from smsi_bidsapp.core.errors import DataError, MissingInputError, NothingMatchedError
from smsi_bidsapp.core.parallel import single_blas_thread
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Cohort, Member, read_cohort, write_joined_stats
from smsi_bidsapp.io.derivatives.output_dataset import STATS_COLUMNS, require_ours, require_separate
from smsi_bidsapp.io.derivatives.profiles import read_profiles
from smsi_bidsapp.io.formats.tables import as_number, write_table
from smsi_bidsapp.io.inputs.dataset_view import subjects_of
from smsi_bidsapp.io.inputs.participants import Variables
from smsi_bidsapp.pipeline.group_profiles import COMPARED, JOINED, summarise_profiles
from smsi_bidsapp.pipeline.settings import Settings
from smsi_bidsapp.reports import group as report
from smsi_bidsapp.reports.page import write_page
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.subject import read_failures

log = logging.getLogger("smsi_bidsapp")
_OUTLYING, _OUTLYING_SHARE, _MOST_GROUPS = 3.5, 0.15, 12
# For each measure of quality: the direction that is bad, and the least spread worth noticing.
_QUALITY = {
    "snr": (-1, 1.0), "mean_fd": (1, 0.15), "outlier_slices": (1, 2.0),
    "neighbor_correlation": (-1, 0.02), "registration": (-1, 0.02),
}  # fmt: skip
Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Questions:
    compare: str | None
    covariates: tuple[str, ...]
    growth: str | None


def run_group(settings: Settings, questions: Questions, *, dry_run: bool = False) -> Path | None:
    output, folder = settings.output_dir, settings.output_dir / "group"
    cohort = _gather(settings)
    variables = Variables(settings.bids_dir, [(m.subject, m.session) for m in cohort.members])
    left_out = _left_out(settings, cohort, variables)
    groups = _groups(cohort, variables, questions, left_out) if questions.compare else None
    profiles = read_profiles(cohort.members)
    left_out += [(name, f"is damaged: {why}") for name, why in profiles.left_out.items()]
    ages = variables.numbers(questions.growth) if questions.growth else None
    for member in (
        cohort.members[i] for i in ([] if ages is None else np.flatnonzero(np.isnan(ages)))
    ):
        left_out.append((member.source, f"has no {questions.growth}, so it is in no growth curve"))
    log.info("%d scans and %d measures; %d left out", *cohort.means.shape, len(left_out))
    if dry_run:
        return None

    outliers = np.column_stack([np.abs(robust_scores(c)) > _OUTLYING for c in cohort.means.T])
    reserved = (*STATS_COLUMNS, "atlas", "source", "outlier")
    columns = {
        f"participant_{n}" if n in reserved else n: variables.texts(n) for n in variables.columns
    }
    write_joined_stats(folder / "stats.tsv", cohort, columns, outliers)
    quality = _quality_rows(cohort, outliers)
    write_table(folder / "qc.tsv", quality)
    sections, written = [], {"stats.tsv", "qc.tsv"}
    with single_blas_thread():
        results = compare_groups(groups) if groups else []
        sections.append(report.overview_section(cohort, results))
        if groups:
            write_table(
                folder / "compare.tsv", (cohort.measures[i].columns() | r for i, r in results)
            )
            sections.append(
                report.comparison_section(cohort, groups, results, questions.covariates)
            )
            written.add("compare.tsv")
        if ages is not None:
            sections.append(_growth(cohort, ages, str(questions.growth), folder))
            written.add("growth.tsv")
        if lesions := _lesion_rows(cohort):
            write_table(folder / "lesion.tsv", lesions)
            sections.append(report.lesion_section(lesions))
            written.add("lesion.tsv")
        if profiles.measures:
            along = _groups(profiles, variables, questions, []) if groups else None
            sections.append(summarise_profiles(profiles, along, folder))
            written |= {JOINED, COMPARED} if groups else {JOINED}
    summary = report.cohort_section(cohort, quality, left_out)
    if earlier := sorted({path.name for path in folder.glob("*.tsv")} - written):
        summary.warnings.append(f"group/ also holds {', '.join(earlier)} from an earlier run.")
    for warning in summary.warnings:
        log.warning("%s", warning)
    return write_page(output / "group.html", "Group report", {"Results": [*sections, summary]})


def _gather(settings: Settings) -> Cohort:
    output, selection = settings.output_dir, settings.selection
    if not settings.bids_dir.is_dir():
        raise MissingInputError(f"the dataset {settings.bids_dir} is not a folder.")
    require_separate(output, "output folder", [settings.bids_dir])
    require_ours(output)
    subjects = selection.subjects or (subjects_of(output) if output.is_dir() else [])
    cohort = read_cohort(output, sorted(set(subjects)), selection.sessions)
    if not cohort.measures:
        if cohort.left_out:
            raise DataError(next(iter(cohort.left_out.values())))
        raise NothingMatchedError(
            f"{output} holds no *_stats.tsv that matches; run the participant level first."
        )
    return cohort


def _left_out(settings: Settings, cohort: Cohort, variables: Variables) -> list[tuple[str, str]]:
    present = {member.subject for member in cohort.members}
    expected = settings.selection.subjects or {
        *subjects_of(settings.bids_dir),
        *subjects_of(settings.output_dir),
        *variables.absent(),
    }
    reasons = {source: f"has a damaged table: {why}" for source, why in cohort.left_out.items()}
    damaged = {source.partition("_")[0] for source in reasons}
    sources = {member.source for member in cohort.members}
    for subject in sorted(expected):
        failures = read_failures(settings.output_dir, subject)
        for source, why in failures.items():
            has_tables = source in sources or (source == f"sub-{subject}" and subject in present)
            reasons[source] = (
                f"failed{', so its tables are from an earlier run' * has_tables}: {why}"
            )
        if subject not in present and not failures and f"sub-{subject}" not in damaged:
            reasons[f"sub-{subject}"] = "has no participant-level tables"
    return list(reasons.items())


def _visit(member: Member) -> tuple[str, str | None]:
    return member.subject, member.session


def _groups(
    cohort: Cohort, variables: Variables, questions: Questions, left_out: list[tuple[str, str]]
) -> Groups:
    levels, columns = variables.levels(str(questions.compare)), [np.empty((len(cohort.members), 0))]
    missing = {str(questions.compare): np.array([level is None for level in levels])}
    for name in questions.covariates:
        if variables.is_numeric(name):
            columns.append(variables.numbers(name)[:, None])
        else:
            own = np.array([level or "" for level in variables.levels(name)])
            columns.append(own[:, None] == np.unique(own[own != ""])[1:])
        missing[name] = np.array([text is None for text in variables.texts(name)])
    for name, flags in missing.items():
        left_out += [
            (cohort.members[i].source, f"has no {name}, so it is not compared")
            for i in np.flatnonzero(flags)
        ]
    kept = np.flatnonzero(~np.any(list(missing.values()), axis=0))
    # First the scans of a session, then the sessions of a subject.
    keys = [(*_visit(cohort.members[i]), str(levels[i])) for i in kept]
    visits, values = pooled(cohort.means[kept], keys)
    covariates = pooled(np.hstack(columns).astype(float)[kept], keys)[1]
    groups = Groups.of_visits([v[0] for v in visits], [v[2] for v in visits], values, covariates)
    sizes = Counter(groups.levels.tolist())
    if len(sizes) > _MOST_GROUPS or sum(size > 1 for size in sizes.values()) < 2:
        found = ", ".join(f"{level} ({size})" for level, size in list(sizes.items())[:_MOST_GROUPS])
        raise DataError(
            f"--compare needs 2 to {_MOST_GROUPS} groups of two subjects or more, and the column "
            f"{questions.compare} has {len(sizes)}: {found}."
        )
    return groups


def _quality_rows(cohort: Cohort, outliers: Array) -> Rows:
    shares = outliers.sum(axis=1) / np.maximum(np.isfinite(cohort.means).sum(axis=1), 1)
    reasons = [["regional values"] * bool(share > _OUTLYING_SHARE) for share in shares]
    for name in dict.fromkeys(name for member in cohort.members for name in member.qc):
        if rule := next((rule for start, rule in _QUALITY.items() if name.startswith(start)), None):
            values = np.array(
                [as_number(member.qc.get(name) or "") for member in cohort.members], float
            )
            for index in np.flatnonzero(rule[0] * robust_scores(values, rule[1]) > _OUTLYING):
                reasons[index].append(name)
    return [
        member.identity
        | member.qc
        | {"outlying_share": share, "outlier": bool(why), "outlier_reasons": ", ".join(why)}
        for member, share, why in zip(cohort.members, shares, reasons, strict=True)
    ]


def _growth(cohort: Cohort, ages: Array, column: str, folder: Path) -> Section:
    kept = np.flatnonzero(np.isfinite(ages))
    keys = [(*_visit(cohort.members[i]), ages[i]) for i in kept]
    visits, values = pooled(cohort.means[kept], keys)
    subjects, times = (
        np.unique([v[0] for v in visits], return_inverse=True)[1],
        np.array([v[2] for v in visits]),
    )
    fits, rows = [], []
    for measure, own in zip(cohort.measures, values.T, strict=True):
        known = np.isfinite(own)
        fits.append(fit_growth(times[known], own[known], subjects[known]))
        counts = {"n_subjects": len(np.unique(subjects[known])), "n_sessions": int(known.sum())}
        rows.append(measure.columns() | counts | asdict(fits[-1]))
    write_table(folder / "growth.tsv", rows)
    return report.growth_section(cohort, times, values, fits, column)


def _lesion_rows(cohort: Cohort) -> Rows:
    """The mean percent change from the mirrored region, over subjects."""
    sides = {m[1:4]: index for index, m in enumerate(cohort.measures) if m.atlas == "lesion"}
    rows, subjects = [], [member.subject for member in cohort.members]
    for (model, param, side), index in sides.items():
        if side == "1" and (model, param, "2") in sides:
            mirror = cohort.means[:, sides[model, param, "2"]]
            changes = 100 * (cohort.means[:, index] / np.where(mirror, mirror, np.nan) - 1)
            changes = pooled(changes, subjects)[1]
            changes = changes[np.isfinite(changes)]
            effect = linear_effect(changes, np.ones(len(changes)), np.empty((len(changes), 0)))
            mean = changes.mean() if len(changes) else None
            interval = {"ci_low": effect.ci_low, "ci_high": effect.ci_high, "p": effect.p}
            rows.append(
                {"model": model, "param": param, "n_subjects": len(changes), "percent_change": mean}
                | interval
            )
    return rows
