"""Groups compared in pairs."""

from smsi_bidsapp.group.base import Results
from smsi_bidsapp.group.study import Study
from smsi_bidsapp.reports.group import comparison_section


def compare(study: Study, results: Results) -> None:
    if not study.groups:
        return
    cohort, tests = study.cohort, study.comparisons
    results.write("compare.tsv", (cohort.measures[index].columns() | test for index, test in tests))
    results.sections.append(
        comparison_section(cohort, study.groups, tests, study.questions.covariates)
    )
