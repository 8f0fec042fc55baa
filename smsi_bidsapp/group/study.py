"""A study's tables and variables, as every analysis sees them."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import DataError, NothingMatchedError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.acquisitions import acquisitions_of, kept_apart
from smsi_bidsapp.group.clusters import clusters_of
from smsi_bidsapp.group.design import Column, Contrast, Term
from smsi_bidsapp.group.family import family_of
from smsi_bidsapp.group.questions import (
    CATEGORICAL,
    CLUSTER,
    COVARIATES,
    EXCLUDE,
    MEASURES,
    PARTICIPANTS,
    Questions,
)
from smsi_bidsapp.io.derivatives.cohort import Cohort, read_cohort
from smsi_bidsapp.io.derivatives.output_dataset import require_ours, require_separate
from smsi_bidsapp.io.inputs.dataset_view import subjects_of
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.discovery import Selection
from smsi_bidsapp.io.inputs.label_matching import StudyLabels
from smsi_bidsapp.io.inputs.participants import Variables
from smsi_bidsapp.io.inputs.ratings import Ratings
from smsi_bidsapp.qc.group.outliers import outlier_reasons, outlying_values
from smsi_bidsapp.reports.subject.stored import read_failures
from smsi_bidsapp.statistics.tools import codes_of


class LeftOut(NamedTuple):
    """The name of a subject, a scan or a file, and the rest of a sentence that says why."""

    name: str
    reason: str


class Study:
    """The participant level's results, with the variables that describe each scan.

    Attributes
    ----------
    cohort : Cohort
        The scans and their regional means, as they were read.
    acquisitions : list of str
        A label for each scan. All are empty unless some subject has scans of several protocols.
    measured : Cohort
        The same scans, with separate measures for each acquisition. Analyses work on this.
    chosen_maps : list of str
        The patterns of --measures. It is empty if they name no map of the regions, as
        connectome.weight does, and the regions then keep their default family.
    family : bool array (measures of `measured`,)
        The measures over which the false discovery rate is controlled.
    clusters : int array (scans,)
        The code of each scan's cluster. Without --cluster, each subject is a cluster.
    terms : dict of Term
        By name: the columns `of_interest`, then the `covariates`, then the nuisance columns.
    absent : list of LeftOut
        The subjects and scans that have no usable results, or were rated as failing.
    unselected : list of LeftOut
        The subjects and scans that a label or a filter leaves out, as the user asked.
    incomplete : list of LeftOut
        The scans that lack a value in one of the terms.
    """

    def __init__(
        self,
        dataset: Dataset,
        output: Path,
        selection: Selection,
        questions: Questions,
        columns: Sequence[Column],
    ) -> None:
        labels = StudyLabels([dataset.root, output], dataset.subjects())
        selection = selection.with_labels_of(labels)
        self.questions, self.ratings = questions, Ratings.read(questions[EXCLUDE], labels)
        self.output, self.cohort = output, _read_tables(dataset, output, selection, self.ratings)
        members = self.cohort.members
        self.variables = Variables(
            dataset.root,
            [(member.subject, member.session) for member in members],
            questions[PARTICIPANTS],
            tuple(questions[CATEGORICAL]),
            [member.qc for member in members],
            labels,
        )
        self.acquisitions = acquisitions_of(members)
        self.measured = kept_apart(self.cohort, self.acquisitions)
        asked = questions[MEASURES]
        self.chosen_maps = asked if family_of(self.measured.measures, asked).any() else []
        self.family = family_of(self.measured.measures, self.chosen_maps)
        self.clusters = clusters_of(members, self.variables, questions[CLUSTER])

        self.of_interest = list(dict.fromkeys(c.name for c in columns if not c.is_nuisance))
        nuisance = [column.name for column in columns if column.is_nuisance]
        # If several analyses make a column categorical, the first one's reason is given.
        reasons = {c.name: c.why_categorical for c in reversed(columns) if c.why_categorical}
        self.terms = {
            name: Term.of(name, self.variables, reasons.get(name, ""))
            for name in (*self.of_interest, *questions[COVARIATES], *nuisance)
        }
        self.covariates = [self.terms[name] for name in dict.fromkeys(questions[COVARIATES])]
        self._nuisance = [self.terms[name] for name in nuisance]

        self.selection = selection
        listed = _everyone({*dataset.subjects(), *subjects_of(output)}, self.variables, self.cohort)
        selected = set(selection.subjects or listed)
        self.unselected = [
            *(
                LeftOut(f"sub-{s}", _unselected_by("--participant-label"))
                for s in listed - selected
            ),
            *(LeftOut(scan, _unselected_by(flag)) for scan, flag in self.cohort.unselected.items()),
        ]
        self.unselected.sort()
        self.absent = _without_results(output, self.cohort, sorted(selected))
        for member in self.cohort.excluded:
            note = self.ratings.of(member.source).note or "no note"
            self.absent.append(LeftOut(member.source, f"was rated as failing: {note}"))
        self.incomplete = [
            LeftOut(members[index].source, f"has no {name}, so it is in no model with that column")
            for name, term in self.terms.items()
            for index in np.flatnonzero(term.is_missing)
        ]

    @cached_property
    def outliers(self) -> Array:
        """Flags of shape (scans, measures of `cohort`). Each acquisition is judged by itself."""
        flags = outlying_values(self.measured.means)
        return np.asarray(flags.reshape(len(flags), -1, len(self.cohort.measures)).any(axis=1))

    @cached_property
    def outlying_shares(self) -> Array:
        """The fraction of each scan's regional values that are outliers, as (scans,)."""
        known = np.isfinite(self.cohort.means).sum(axis=1)
        return np.asarray(self.outliers.sum(axis=1) / np.maximum(known, 1))

    @cached_property
    def outlier_reasons(self) -> dict[str, list[str]]:
        """In what each scan stands out from the rest, by the scan's name."""
        members = self.cohort.members
        reasons = outlier_reasons(self.outlying_shares, [member.qc for member in members])
        return dict(zip((member.source for member in members), reasons, strict=True))

    def adjustments(self, term: Term, predictors: Sequence[Term] = ()) -> tuple[Term, ...]:
        """The other terms in a test of `term`: `predictors`, covariates and nuisance columns."""
        others = {other.name: other for other in (*predictors, *self.covariates, *self._nuisance)}
        return tuple(other for name, other in others.items() if name != term.name)

    def contrast(
        self, term: Term, groups: tuple[str, ...], adjusted: tuple[Term, ...], is_kept: Array
    ) -> Contrast:
        """The contrast over the scans that `is_kept` (scans,) flags. A slope has no `groups`."""
        scans = np.flatnonzero(is_kept)
        members = [self.cohort.members[i] for i in scans]
        visits = codes_of(
            (member.subject, member.session, self.acquisitions[i], groups and term.levels[i])
            for i, member in zip(scans, members, strict=True)
        )
        subjects = codes_of(member.subject for member in members)
        series = {(m.subject, self.acquisitions[i]) for i, m in zip(scans, members, strict=True)}
        has_sessions = len(set(visits)) > len(series)
        clusters = codes_of(self.clusters[scans].tolist())
        return Contrast(
            term, groups, adjusted, scans, visits, subjects, has_sessions,
            None if np.array_equal(clusters, subjects) else clusters, self.questions[CLUSTER] or "",
        )  # fmt: skip


def _read_tables(dataset: Dataset, output: Path, selection: Selection, ratings: Ratings) -> Cohort:
    require_separate(output, "output folder", [dataset.root])
    require_ours(output)
    subjects = selection.subjects or (subjects_of(output) if output.is_dir() else [])
    cohort = read_cohort(output, dataset, sorted(set(subjects)), selection, ratings)
    if cohort.measures:
        return cohort
    if cohort.excluded:
        raise NothingMatchedError("the file of --exclude rates every scan as failing.")
    if cohort.left_out:
        raise DataError(next(iter(cohort.left_out.values())))
    if cohort.outdated:
        name, why = next(iter(cohort.outdated.items()))
        raise DataError(
            f"every table in {output} is out of date, such as {name}: {why}. Give the dataset "
            "that the participant level was given, or run that level again."
        )
    raise NothingMatchedError(
        f"{output} holds no *_stats.tsv that matches; run the participant level first."
    )


def _everyone(with_folders: set[str], variables: Variables, cohort: Cohort) -> set[str]:
    """The labels of all subjects of the dataset, of the output folder and of the table.

    A spreadsheet may have turned 01 into 1. That row is not listed as a further subject.
    """
    without_scans = with_folders - {member.subject for member in cohort.members}
    spellings = {label.casefold().lstrip("0") for label in without_scans}
    in_table = (label for label in variables.absent() if label.casefold() not in spellings)
    return {*with_folders, *in_table}


def _unselected_by(flag: str) -> str:
    return f"was not selected by {flag}"


def _without_results(output: Path, cohort: Cohort, expected: list[str]) -> list[LeftOut]:
    """Say why the results of `expected` subjects are missing, damaged or out of date."""
    reasons = {name: f"has a damaged table: {why}" for name, why in cohort.left_out.items()}
    reasons |= {name: f"is out of date: {why}" for name, why in cohort.outdated.items()}
    for scan in np.flatnonzero(np.isnan(cohort.means).all(axis=1)):
        reasons[cohort.members[scan].source] = "has no value in any region"
    present = {name for m in cohort.members for name in (m.source, f"sub-{m.subject}")}
    absent = (*reasons, *cohort.unselected, *(member.source for member in cohort.excluded))
    explained = present | {name.partition("_")[0] for name in absent}
    for subject in expected:
        failures = read_failures(output, subject)
        for source, why in failures.items():
            status = (
                "failed, so its tables are from an earlier run" if source in present else "failed"
            )
            reasons[source] = f"{status}: {why}"
        if not failures and f"sub-{subject}" not in explained:
            reasons[f"sub-{subject}"] = "has no participant-level tables"
    return [LeftOut(name, reason) for name, reason in reasons.items()]
