"""Each subject's own template, so that a subject counts once and no session is favoured."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import DataError, MissingInputError
from smsi_bidsapp.group.jobs import Job
from smsi_bidsapp.io.derivatives.study_space import BrainFiles
from smsi_bidsapp.io.formats.atomic import atomic_file
from smsi_bidsapp.qc.group.template import LEAST_AFFINE_CORRELATION
from smsi_bidsapp.registration.groupwise import (
    Affine,
    Brain,
    Chain,
    Registered,
    Transform,
    align_affinely,
    align_nonlinearly,
    fa_correlation,
    unbiased_mean,
)
from smsi_bidsapp.steps.base import PROGRAM_GB, Cost, Workspace

# The expected CPU time and memory of one registration. A template has about as many voxels for a
# mouse as for an adult, so these do not depend on the scans.
REGISTRATION = Cost(2, PROGRAM_GB + 0.4)


@dataclass(frozen=True)
class Stored:
    """An object that one job leaves in the work folder for later ones."""

    path: Path

    @classmethod
    def of(cls, content: object, workspace: Workspace) -> "Stored":
        with atomic_file(path := workspace.folder / "content.pickle") as stream:
            pickle.dump(content, stream)
        return cls(path)

    def load(self) -> Any:
        return pickle.loads(self.path.read_bytes())


class Head(NamedTuple):
    """The mean `brain` of scans that match each other, and each one's transform from it by name."""

    brain: Brain
    transforms: dict[str, Transform]


class Subject(NamedTuple):
    """`unusable` has the error of each scan that is in none of the `heads`.

    There is one head, unless a scan matches none of the others. It is then registered by itself,
    and cannot spoil them. The head with the most scans comes first.
    """

    heads: list[Head]
    unusable: dict[str, str]


def subject_key(label: str) -> str:
    return f"sessions_sub-{label}"


@dataclass(frozen=True)
class SubjectMean(Job):
    """Its result stores a `Subject`."""

    label: str
    scans: tuple[BrainFiles, ...]

    @property
    def key(self) -> str:
        return subject_key(self.label)

    @property
    def cost(self) -> Cost:
        count = len(self.scans)
        seconds = 0.5 if count == 1 else 1.5 * count * REGISTRATION.seconds
        return Cost(seconds, REGISTRATION.memory_gb + 0.05 * count)

    def run(self, earlier: Sequence[Any], workspace: Workspace) -> Stored:
        brains, unusable, heads = {}, {}, []
        for scan in self.scans:
            try:
                brains[scan.source] = scan.read()
            except (DataError, MissingInputError) as error:
                unusable[scan.source] = str(error)
        while brains:
            largest = max(brains, key=lambda name: brains[name].size_mm3)
            heads.append(_head_around(largest, brains, workspace.threads))
            brains = {name: b for name, b in brains.items() if name not in heads[-1].transforms}
        heads.sort(key=lambda head: -len(head.transforms))
        return Stored.of(Subject(heads, unusable), workspace)


def _head_around(first: str, brains: dict[str, Brain], threads: int) -> Head:
    """Average the scan `first` with all that match it. If none does, it is a head by itself."""
    guess, unmoved = brains[first], Affine(np.eye(4))
    members = {first: Registered(guess, unmoved)}
    # An error here comes again when the scan is registered alone, and is reported then.
    for name in (name for name in brains if name != first):
        with suppress(DataError):
            transform = align_affinely(brains[name], guess)
            if fa_correlation(brains[name], guess, transform) >= LEAST_AFFINE_CORRELATION:
                members[name] = Registered(brains[name], transform)
    if len(members) > 1:
        with suppress(DataError):
            return _mean_head(guess, members, threads)
    return Head(guess, {first: unmoved})


def _mean_head(guess: Brain, members: dict[str, Registered], threads: int) -> Head:
    """Warp the scans to their affine mean, and average them again.

    Rigid transforms would not do: a brain grows or shrinks between sessions, and is distorted
    differently in each.
    """
    guess, recentring = unbiased_mean(guess, members.values)
    warped = {}
    for name, (brain, transform) in members.items():
        start = Chain(recentring, transform).matrix
        warped[name] = Registered(brain, align_nonlinearly(brain, guess, start, threads))
    mean, recentring = unbiased_mean(guess, warped.values)
    return Head(mean, {name: Chain(recentring, m.transform) for name, m in warped.items()})
