"""An analysis is one declaration: its flags, its checks and its findings follow from that."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks.cohorts import run_group, write_cohort
from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.group import run
from smsi_bidsapp.group.analyses import ANALYSES
from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.design import Column
from smsi_bidsapp.group.flags import GROUP_FLAGS, asked_analyses
from smsi_bidsapp.group.questions import COVARIATES, Questions
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.discovery import Selection
from smsi_bidsapp.qc.records import InputNotes
from smsi_bidsapp.reports.sections import Section

LEVELS = Flag("count-levels", "count this column's levels", "COLUMN")


class LevelCount(Analysis):
    name = "levels"
    switch = LEVELS
    options = (COVARIATES,)

    @classmethod
    def columns(cls, questions):
        return [Column(questions[LEVELS])]

    def run(self, folder):
        count = len(self.study.terms[self.questions[LEVELS]].distinct)
        folder.mkdir(exist_ok=True)
        (table := folder / "levels.tsv").write_text(f"levels\n{count}\n")
        return Outcome({"levels": table}, [InputNotes((f"{count} levels.",))], Section("Levels"))


@pytest.fixture
def study(tmp_path, rng):
    groups = np.take(["a", "b", "c"], np.arange(12) % 3)
    write_cohort(tmp_path, rng.normal(0.5, 0.02, (12, 2)), group=groups, age=np.arange(20, 32))
    return tmp_path


def test_a_new_analysis_needs_only_its_declaration(study, monkeypatch):
    questions = Questions({"count_levels": "group", "covariates": ["age"]})
    analyses = asked_analyses(questions, [*ANALYSES, LevelCount])
    dataset = Dataset.of_scans(study / "bids", None, ())
    plan = run.plan_group(dataset, study / "out", Selection((), (), {}), questions, analyses[-1:])
    parts = []
    monkeypatch.setattr(run, "write_page", lambda path, title, given: parts.extend(given))
    run.run_group(plan)
    (finding,), (section,) = parts[0].judgement.findings, parts[0].sections
    assert (finding.message, finding.evidence, section.key) == ("3 levels.", "levels", "levels")


def test_names_and_flags_are_declared_once():
    assert len({analysis.name for analysis in ANALYSES}) == len(ANALYSES)
    assert len({flag.name for flag in GROUP_FLAGS}) == len(GROUP_FLAGS)


@pytest.mark.parametrize(
    ("values", "said"),
    [
        (
            {"covariates": ["age"], "growth": "age"},
            "--harmonize, --compare, --regress, --formula or --norm",
        ),
        ({"voxelwise": True}, "--voxelwise needs --compare, --regress or --formula."),
        ({"normative": "group"}, "COLUMN=LEVEL"),
    ],
)
def test_flags_that_would_do_nothing_are_refused(values, said):
    with pytest.raises(UsageError, match=said):
        asked_analyses(Questions(values))


@pytest.mark.parametrize(
    ("flags", "code"),
    [
        ("--compare group", 0),
        ("--regress group", 65),
        ("--growth group", 65),
        ("--normative group=d", 2),
        ("--compare group --harmonize group", 2),
        ("--compare group --voxelwise", 66),
        ("--compare group --permutations 9", 2),
        ("--compare group --nbs-threshold 3", 2),
    ],
)
def test_a_dry_run_checks_each_analysis_and_writes_nothing(study, flags, code):
    assert run_group(study, *flags.split(), "--dry-run") == code
    assert not list(study.glob("out/group*"))


def test_reading_the_flags_imports_no_slow_library():
    script = "import sys, smsi_bidsapp.group.flags; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"nipype", "matplotlib", "scipy.stats"} & set(loaded)
