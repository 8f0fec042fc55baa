"""The mean percent change in lesions from the mirrored region, over subjects."""

from typing import Any

import numpy as np

from smsi_bidsapp.analysis.comparison import pooled
from smsi_bidsapp.analysis.group_statistics import linear_effect
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.base import Results
from smsi_bidsapp.group.study import Study
from smsi_bidsapp.reports.group import lesion_section

# The regions of the atlas called lesion.
_LESION, _MIRROR = "1", "2"


def summarise_lesions(study: Study, results: Results) -> None:
    cohort, rows = study.cohort, []
    sides = {
        (measure.model, measure.param, measure.region): values
        for measure, values in zip(cohort.measures, cohort.means.T, strict=True)
        if measure.atlas == "lesion"
    }
    for (model, param, side), lesion in sides.items():
        if side == _LESION and (mirror := sides.get((model, param, _MIRROR))) is not None:
            changes = 100 * (lesion / np.where(mirror, mirror, np.nan) - 1)
            by_subject = pooled(changes, [member.subject for member in cohort.members])[1]
            rows.append({"model": model, "param": param} | _mean_change(by_subject))
    if rows:
        results.write("lesion.tsv", rows)
        results.sections.append(lesion_section(rows))


def _mean_change(changes: Array) -> dict[str, Any]:
    changes = changes[np.isfinite(changes)]
    effect = linear_effect(changes, np.ones(len(changes)), np.empty((len(changes), 0)))
    return {
        "n_subjects": len(changes),
        "percent_change": changes.mean() if len(changes) else None,
        "ci_low": effect.ci_low,
        "ci_high": effect.ci_high,
        "p": effect.p,
    }
