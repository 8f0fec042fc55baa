"""The participant level's tract profiles, gathered for the group level."""

from pathlib import Path

import numpy as np

from smsi_bidsapp.analysis.tracts.bundles import NODES
from smsi_bidsapp.core.errors import DataError, SmsiError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Cohort, Measure, Member
from smsi_bidsapp.io.derivatives.output_dataset import require_known_format
from smsi_bidsapp.io.formats.names import split_name
from smsi_bidsapp.io.formats.tables import MISSING
from smsi_bidsapp.io.formats.text import read_json, read_text

_PLACE = ("node", "x", "y", "z")


def read_profiles(members: list[Member]) -> Cohort:
    """A cohort whose atlases are bundles and whose regions are nodes, NODES in a row per map."""
    found: dict[tuple[str, str], dict[int, Array]] = {}
    units, left_out = {}, {}
    for row, member in enumerate(members):
        for path in sorted(member.folder.glob(f"{member.source}_bundle-*_profile.tsv")):
            if path.name in member.superseded:
                continue
            try:
                columns, sidecar = _columns(path), path.with_suffix(".json")
                about = read_json(sidecar) if sidecar.exists() else {}
                require_known_format(about, sidecar)
            except SmsiError as error:
                left_out[path.name] = str(error)
                continue
            if "Tracking" in about:
                member.settings["tracking method"] = about["Tracking"]["method"]
            bundle = split_name(path)[0]["bundle"]
            for key, values in columns.items():
                found.setdefault((bundle, key), {})[row] = values
                units[key] = about.get(key, {}).get("Units", MISSING)
    means, measures = np.full((len(members), NODES * len(found)), np.nan, order="F"), []
    for index, ((bundle, key), rows) in enumerate(found.items()):
        means[list(rows), NODES * index : NODES * (index + 1)] = list(rows.values())
        model, _, param = key.partition("_")
        measures += [
            Measure(bundle, model, param, str(n), bundle, units[key]) for n in range(NODES)
        ]
    return Cohort(members, measures, means, left_out)


def _columns(path: Path) -> dict[str, Array]:
    header, *lines = read_text(path).replace(MISSING, "nan").splitlines() or [""]
    try:
        values = np.array([line.split("\t") for line in lines if line], dtype=np.float32)
        columns = dict(zip(header.split("\t"), values.T, strict=True))
        if not np.array_equal(columns["node"], np.arange(NODES)):
            raise ValueError
    except (ValueError, KeyError):
        raise DataError(f"{path} is not a table of numbers for nodes 0 to {NODES - 1}.") from None
    return {key: own for key, own in columns.items() if key not in _PLACE}
