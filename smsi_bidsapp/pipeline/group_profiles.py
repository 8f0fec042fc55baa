"""The group level's tables of tract profiles."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.analysis.comparison import Groups, compare_groups
from smsi_bidsapp.analysis.tracts.bundles import NODES
from smsi_bidsapp.io.derivatives.cohort import IDENTITY, Cohort
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.reports.group_profiles import profiles_section
from smsi_bidsapp.reports.sections import Section

JOINED, COMPARED = "profiles.tsv", "profile_compare.tsv"


def summarise_profiles(profiles: Cohort, groups: Groups | None, folder: Path) -> Section:
    maps = [(first.atlas, f"{first.model}_{first.param}") for first in profiles.measures[::NODES]]
    columns = [*IDENTITY, "bundle", "node", *dict.fromkeys(key for _, key in maps)]
    write_table(folder / JOINED, _joined(profiles, maps), columns)
    results = compare_groups(groups) if groups else []
    if groups:
        rows = (
            {
                "bundle": m.atlas,
                "model": m.model,
                "param": m.param,
                "node": m.region,
                "unit": m.unit,
            }
            | result
            for index, result in results
            for m in [profiles.measures[index]]
        )
        write_table(folder / COMPARED, rows)
    return profiles_section(profiles, groups, results)


def _joined(profiles: Cohort, maps: list[tuple[str, str]]) -> Iterator[dict[str, Any]]:
    bundles = np.array([bundle for bundle, _ in maps])
    for member, means in zip(profiles.members, profiles.means, strict=True):
        for bundle in dict.fromkeys(bundles.tolist()):
            own = np.flatnonzero(bundles == bundle)
            keys, values = [maps[index][1] for index in own], means.reshape(-1, NODES)[own]
            for node in range(NODES * bool(np.isfinite(values).any())):
                place = {"bundle": bundle, "node": node}
                yield (
                    member.identity | place | dict(zip(keys, values[:, node].tolist(), strict=True))
                )
