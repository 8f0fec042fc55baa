"""Tract profiles, joined and compared node by node."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smsi_bidsapp.analysis.comparison import compare_groups
from smsi_bidsapp.analysis.tracts.bundles import NODES
from smsi_bidsapp.group.base import Results
from smsi_bidsapp.group.design import groups_of
from smsi_bidsapp.group.study import Study
from smsi_bidsapp.io.derivatives.cohort import IDENTITY, Cohort, Measure
from smsi_bidsapp.reports.group_profiles import profiles_section


def summarise_profiles(study: Study, results: Results) -> None:
    profiles = study.profiles
    if not profiles.measures:
        return
    maps = [(first.atlas, f"{first.model}_{first.param}") for first in profiles.measures[::NODES]]
    columns = [*IDENTITY, "bundle", "node", *dict.fromkeys(key for _, key in maps)]
    results.write("profiles.tsv", _joined(profiles, maps), columns)
    groups = groups_of(profiles, study.variables, study.questions) if study.groups else None
    tests = compare_groups(groups) if groups else []
    if groups:
        rows = (_place(profiles.measures[index]) | test for index, test in tests)
        results.write("profile_compare.tsv", rows)
    results.sections.append(profiles_section(profiles, groups, tests))


def _place(measure: Measure) -> dict[str, Any]:
    return {
        "bundle": measure.atlas,
        "model": measure.model,
        "param": measure.param,
        "node": measure.region,
        "unit": measure.unit,
    }


def _joined(profiles: Cohort, maps: list[tuple[str, str]]) -> Iterator[dict[str, Any]]:
    bundles = np.array([bundle for bundle, _ in maps])
    for member, means in zip(profiles.members, profiles.means, strict=True):
        for bundle in dict.fromkeys(bundles.tolist()):
            own = np.flatnonzero(bundles == bundle)
            keys, values = [maps[index][1] for index in own], means.reshape(-1, NODES)[own]
            if not np.isfinite(values).any():
                continue
            for node, at_node in enumerate(values.T.tolist()):
                place = {"bundle": bundle, "node": node}
                yield member.identity | place | dict(zip(keys, at_node, strict=True))
