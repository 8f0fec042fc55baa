"""Collecting the findings in SMSI's v_iso. `qc/group/isotropic.py` judges their causes."""

from typing import Any

import numpy as np

from smsi_bidsapp.group.confounds import quality_confounds
from smsi_bidsapp.group.design import Contrast
from smsi_bidsapp.group.family import described_measures
from smsi_bidsapp.group.inference import tested
from smsi_bidsapp.group.study import Study
from smsi_bidsapp.qc.group.isotropic import Effect, IsotropicChange, IsotropicFindings
from smsi_bidsapp.reports.group.results_table import FDR_LEVEL, TestRows
from smsi_bidsapp.statistics.univariate import false_discovery_rates

# The maps of the stick share. Tables of release 0.2 and before have only the second.
_STICK_SHARES = ("vicfwe", "vic")
# A table of tests has its effect in one of these columns.
_ESTIMATES = ("difference", "slope", "estimate")


def isotropic_findings(study: Study, contrast: Contrast, rows: TestRows) -> IsotropicFindings:
    """Find the significant effects on v_iso among the contrast's `rows`, one for each measure."""
    measures, cells = study.measured.measures, dict(rows)
    index_of = {measure: index for index, measure in enumerate(measures)}
    changes = []
    for index in _significant(study, cells):
        shares = (measures[index]._replace(param=name) for name in _STICK_SHARES)
        sticks = next((_effect(cells[index_of[m]]) for m in shares if m in index_of), None)
        changes.append(
            IsotropicChange(measures[index].name, _effect(cells[index]).estimate, sticks)
        )
    confounds = quality_confounds(contrast, study.cohort.members) if changes else ()
    snr = next((confound for confound in confounds if confound.quality == "snr_b0"), None)
    return IsotropicFindings(contrast.title, tuple(changes), snr)


def isotropic_trend(study: Study, contrast: Contrast) -> IsotropicFindings:
    """The same for a contrast that no table lists, such as the slope beneath a growth curve."""
    rows: TestRows = []
    if _isotropic_measures(study):
        rows = tested(study.measured.means, [contrast], study.family, study.questions.variances)
    return isotropic_findings(study, contrast, rows)


def _isotropic_measures(study: Study) -> list[int]:
    """The indices of v_iso's regions. By default, those in grey matter are among them."""
    measures = study.measured.measures
    is_read = study.family if study.chosen_maps else described_measures(measures)
    return [
        i for i, m in enumerate(measures) if is_read[i] and (m.model, m.param) == ("smsi", "viso")
    ]


def _significant(study: Study, cells: dict[int, dict[str, Any]]) -> list[int]:
    """The indices of v_iso's measures that have a finding.

    A measure outside the family has no q, but a reader still sees its p. It counts if it passes
    the false discovery rate over v_iso's regions.
    """
    indices = _isotropic_measures(study)
    among_regions = false_discovery_rates(np.array([cells[index]["p"] for index in indices], float))
    return [
        index
        for index, q in zip(indices, among_regions, strict=True)
        if (q if np.isnan(cells[index]["q"]) else cells[index]["q"]) < FDR_LEVEL
    ]


def _effect(cells: dict[str, Any]) -> Effect:
    return Effect(next(cells[name] for name in _ESTIMATES if name in cells), cells["p"])
