"""The jobs that build the template: rounds of registration to the mean, and of averaging."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.jobs import Job
from smsi_bidsapp.group.template.subjects import (
    REGISTRATION,
    Stored,
    Subject,
    SubjectMean,
    subject_key,
)
from smsi_bidsapp.qc.group.template import LEAST_AFFINE_CORRELATION, LEAST_CORRELATION, why_failed
from smsi_bidsapp.registration.groupwise import (
    Brain,
    Registered,
    Transform,
    align_affinely,
    align_nonlinearly,
    fa_correlation,
    most_typical,
    unbiased_mean,
)
from smsi_bidsapp.steps.base import Cost, Workspace

# The mean of this many subjects has a sixth of one subject's noise and peculiarities. Each further
# one would cost four registrations, and change the mean little.
MOST_SUBJECTS = 40
# Round 0 is affine. Each further round sharpens the mean less than the one before.
NONLINEAR_ROUNDS = 3
# The first guess is the most typical of so many brains, so that a faulty scan is not chosen.
_CANDIDATES = 4


class Mean(NamedTuple):
    """A round's template, and the names of the `scans` in it.

    `starts` has the affine (4, 4) from it to each subject that was averaged, by label.
    """

    brain: Brain
    starts: dict[str, Array]
    scans: tuple[str, ...]


class Attempt(NamedTuple):
    """A subject's `transform` from a round's template, or else the `failure`."""

    transform: Transform | None
    failure: str = ""


def mean_key(round_: int) -> str:
    return f"round{round_}_mean" if round_ >= 0 else "first_guess"


def building_jobs(subjects: Sequence[SubjectMean]) -> list[Job]:
    """The whole graph. The result of its last job stores the final `Mean`."""
    labels = tuple(subject.label for subject in subjects)
    jobs: list[Job] = [*subjects, FirstGuess(labels)]
    # One subject is its own mean, and only needs the upright grid that round 0 gives.
    for round_ in range(1 + NONLINEAR_ROUNDS * (len(labels) > 1)):
        jobs += [*(Alignment(label, round_) for label in labels), Averaging(labels, round_)]
    return jobs


def expected_seconds(scan_counts: Sequence[int]) -> float:
    """The CPU time of a new template and of the maps in it, from each subject's number of scans."""
    building = (1 + NONLINEAR_ROUNDS) * min(len(scan_counts), MOST_SUBJECTS)
    # A scan is registered once or twice, and writing a few dozen maps takes as long as once more.
    return REGISTRATION.seconds * (building + 3 * sum(scan_counts))


@dataclass(frozen=True)
class FirstGuess(Job):
    """It chooses among the brains of middling size. Its result stores a `Mean` of no scans."""

    labels: tuple[str, ...]

    @property
    def key(self) -> str:
        return mean_key(-1)

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(map(subject_key, self.labels))

    @property
    def cost(self) -> Cost:
        return Cost(2 * REGISTRATION.seconds, REGISTRATION.memory_gb)

    def run(self, earlier: Sequence[Stored], workspace: Workspace) -> Stored:
        sizes = {s: head.brain.size_mm3 for s in earlier for head in s.load().heads[:1]}
        if not sizes:
            error = next(iter(earlier[0].load().unusable.values()))
            raise DataError(f"no template can be built, because no scan can be used: {error}")
        middle = np.median(list(sizes.values()))
        nearest = sorted(sizes, key=lambda stored: abs(sizes[stored] - middle))[:_CANDIDATES]
        brains = [stored.load().heads[0].brain for stored in nearest]
        return Stored.of(Mean(brains[most_typical(brains)], {}, ()), workspace)


@dataclass(frozen=True)
class Alignment(Job):
    """It registers one subject to the last mean. Its result stores the `Attempt`."""

    label: str
    round_: int

    @property
    def key(self) -> str:
        return f"round{self.round_}_sub-{self.label}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (subject_key(self.label), mean_key(self.round_ - 1))

    @property
    def cost(self) -> Cost:
        return REGISTRATION

    def run(self, earlier: Sequence[Stored], workspace: Workspace) -> Stored:
        subject, mean = (stored.load() for stored in earlier)
        try:
            return Stored.of(self._attempt(subject, mean, workspace.threads), workspace)
        except DataError as error:
            return Stored.of(Attempt(None, str(error)), workspace)

    def _attempt(self, subject: Subject, mean: Mean, threads: int) -> Attempt:
        if not subject.heads:
            return Attempt(None, next(iter(subject.unusable.values())))
        brain = subject.heads[0].brain
        if self.round_:
            transform = align_nonlinearly(brain, mean.brain, mean.starts.get(self.label), threads)
        else:
            transform = align_affinely(brain, mean.brain)
        least = LEAST_CORRELATION if self.round_ else LEAST_AFFINE_CORRELATION
        failure = why_failed(fa_correlation(brain, mean.brain, transform), least)
        return Attempt(None if failure else transform, failure)


@dataclass(frozen=True)
class Averaging(Job):
    """It reads one subject at a time. Its result stores the next `Mean`."""

    labels: tuple[str, ...]
    round_: int

    @property
    def key(self) -> str:
        return mean_key(self.round_)

    @property
    def needs(self) -> tuple[str, ...]:
        alignments = (Alignment(label, self.round_).key for label in self.labels)
        return (mean_key(self.round_ - 1), *map(subject_key, self.labels), *alignments)

    @property
    def cost(self) -> Cost:
        return Cost(1 + 0.4 * len(self.labels), REGISTRATION.memory_gb)

    def run(self, earlier: Sequence[Stored], workspace: Workspace) -> Stored:
        count = len(self.labels)
        subjects = dict(zip(self.labels, earlier[1 : 1 + count], strict=True))
        attempts = dict(zip(self.labels, earlier[1 + count :], strict=True))
        matrices, failures = {}, []
        for label, stored in attempts.items():
            if (attempt := stored.load()).transform:
                matrices[label] = attempt.transform.matrix
            else:
                failures.append(f"sub-{label}: {attempt.failure}")
        if len(matrices) < min(count, 2):
            raise DataError(
                f"no template can be built, because {len(failures)} of the {count} subjects could "
                f"not be registered. {failures[0]} Look at the FA and the brain masks in their "
                "reports."
            )

        def members() -> Iterator[Registered]:
            for label in matrices:
                brain = subjects[label].load().heads[0].brain
                yield Registered(brain, attempts[label].load().transform)

        brain, recentring = unbiased_mean(earlier[0].load().brain, members)
        starts = {label: matrix @ recentring.matrix for label, matrix in matrices.items()}
        scans = (name for label in matrices for name in subjects[label].load().heads[0].transforms)
        return Stored.of(Mean(brain, starts, tuple(scans)), workspace)
