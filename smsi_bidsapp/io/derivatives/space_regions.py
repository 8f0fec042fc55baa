"""Named regions in a common space, which say where a finding of the group level lies."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from smsi_bidsapp.analysis.regions import nearest_voxels, positions_by_label
from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.cohort import Member
from smsi_bidsapp.io.derivatives.template_maps import Coverage
from smsi_bidsapp.io.formats.labels import read_labels, read_names
from smsi_bidsapp.io.formats.transforms import field_name, read_field

# This many scans vote on each voxel's label. They outvote two that are misplaced; each further one
# would cost the reading of its transform.
_VOTERS = 5


class Region(NamedTuple):
    """One region of an atlas. `voxels` (n,) are flat indices into the space's grid, in C order."""

    atlas: str
    label: int
    name: str
    voxels: Array


class _Vote(NamedTuple):
    """One scan's `labels` (covered voxels,) of an atlas, and their `names`."""

    atlas: str
    labels: Array
    names: dict[int, str]


def regions_in_space(members: Sequence[Member], space: str, coverage: Coverage) -> list[Region]:
    """Bring the scans' own label images into the covered part of an output space.

    `space` is its entities, as in space-JHU. The group level is not told where the atlases are, and
    in this way it needs none of their files. Any atlas can also name findings in any space.
    """
    template = space.removeprefix("space-").replace("_cohort-", "+")
    ballots = (list(_votes_of(member, template, coverage)) for member in members)
    votes = [vote for ballot in islice(filter(None, ballots), _VOTERS) for vote in ballot]
    voxels, regions = np.flatnonzero(coverage.mask), []
    for atlas in dict.fromkeys(vote.atlas for vote in votes):
        cast = [vote for vote in votes if vote.atlas == atlas]
        names = {label: name for vote in cast for label, name in vote.names.items()}
        labels = np.array([vote.labels for vote in cast])
        winners = (labels[:, None] == labels).sum(axis=1).argmax(axis=0)
        regions += [
            Region(atlas, label, names.get(label, f"region {label}"), voxels[positions])
            for label, positions in positions_by_label(np.choose(winners, labels)).items()
        ]
    return regions


def _votes_of(member: Member, template: str, coverage: Coverage) -> Iterator[_Vote]:
    """Names are only an aid, so a scan whose files are missing or damaged just has no vote."""
    path = member.folder / field_name(member.source, "dwi", template)
    if path.name in member.superseded:
        return
    try:
        points, field_grid = read_field(path)
    except Exception:
        # nibabel raises many kinds of error for a damaged file.
        return
    if not field_grid.matches(coverage.grid):
        return
    for atlas in (atlas for atlas in member.tables if atlas != "lesion"):
        stem = f"{member.source}_atlas-{atlas}_dseg"
        with suppress(SmsiError):
            labels, scan_grid = read_labels(member.folder / f"{stem}.nii.gz")
            places = nearest_voxels(labels.shape, scan_grid.affine, points[coverage.mask])
            found = np.where(places < 0, 0, labels.ravel(order="F")[places])
            yield _Vote(atlas, found, read_names(member.folder / f"{stem}.tsv"))
