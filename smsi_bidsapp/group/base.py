"""What a group analysis declares. Its flags, its checks and its place in the report follow."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.design import Column
from smsi_bidsapp.group.family import require_known_maps
from smsi_bidsapp.group.jobs import RunJobs
from smsi_bidsapp.group.questions import MEASURES, Questions
from smsi_bidsapp.group.study import LeftOut, Study
from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.reports.sections import Section


class Outcome(NamedTuple):
    """The files that an analysis wrote, by name; what it measured; and what the report shows."""

    files: Mapping[str, Path]
    records: Sequence[Record] = ()
    section: Section | None = None


class Analysis(ABC):
    """One analysis of a study. Only `name` and `run` are required.

    `name` is the key of its section in the report. `switch` is the flag that asks for it; without
    one, it always runs. `options` are its further flags, which other analyses may list too. Such a
    flag is refused unless an analysis that lists it was asked for. `needs` is a class of analyses
    of which one must be asked for as well.

    A dry run calls every method but `prepare`, `corrected` and `run`, and must write no file.
    An analysis that has work for the scheduler sets `has_jobs`, and does that work in `prepare`.
    """

    name: ClassVar[str]
    switch: ClassVar[Flag | None] = None
    options: ClassVar[tuple[Flag, ...]] = ()
    needs: ClassVar["type[Analysis] | None"] = None
    has_jobs: ClassVar[bool] = False

    @classmethod
    def flags(cls) -> tuple[Flag, ...]:
        return (cls.switch, *cls.options) if cls.switch else cls.options

    @classmethod
    def is_asked(cls, questions: Questions) -> bool:
        return cls.switch is None or bool(questions[cls.switch])

    @classmethod
    def check_flags(cls, questions: Questions) -> None:
        """Raise UsageError for values or combinations that are wrong whatever the data is."""
        return

    @classmethod
    def columns(cls, questions: Questions) -> list[Column]:
        """The columns of the subjects' table that it models. They become the study's `terms`."""
        return []

    @classmethod
    def in_plan(cls, plan: "GroupPlan") -> list[Self]:
        """The analyses of this class that were asked for. This is how one builds on another."""
        return [analysis for analysis in plan.analyses if isinstance(analysis, cls)]

    def __init__(self, plan: "GroupPlan") -> None:
        self.plan, self.study, self.questions = plan, plan.study, plan.study.questions

    def further_measures(self) -> Sequence[Measure]:
        """What it analyses besides the regional means, so that --measures can name those maps."""
        return ()

    def check(self) -> None:
        """Raise an SmsiError if the study cannot answer the question."""
        return

    def left_out(self) -> list[LeftOut]:
        """The inputs that it could not use."""
        return []

    def cautions(self) -> Sequence[Record]:
        """Those of its records that are known before it runs. A dry run shows their findings."""
        return ()

    def describe(self) -> list[str]:
        """Lines for the console that say what will be done."""
        return []

    def prepare(self, run_jobs: RunJobs) -> None:
        """Run its jobs, before any analysis is run. Their files last only during this call."""
        return

    def corrected(self, values: Array) -> Array:
        """Correct the regional means (scans, measures) that become the plan's `values`."""
        return values

    @abstractmethod
    def run(self, folder: Path) -> Outcome:
        """Compute the results, and write their files in `folder`."""


class GroupPlan:
    """A study and the analyses that were asked of it. Making a plan checks them all."""

    def __init__(self, study: Study, asked: Sequence[type[Analysis]]) -> None:
        self.study = study
        self.analyses = [analysis(self) for analysis in asked]
        further = [measure for analysis in self.analyses for measure in analysis.further_measures()]
        require_known_maps(study.questions[MEASURES], [*study.cohort.measures, *further])
        for analysis in self.analyses:
            analysis.check()

    @cached_property
    def left_out(self) -> list[LeftOut]:
        unusable = [entry for analysis in self.analyses for entry in analysis.left_out()]
        return [*self.study.absent, *unusable, *self.study.incomplete]

    @cached_property
    def values(self) -> Array:
        """The regional means (scans, measures), after corrections such as harmonization."""
        values = self.study.measured.means
        for analysis in self.analyses:
            values = analysis.corrected(values)
        return values
