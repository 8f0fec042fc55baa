"""The skeleton in the group report."""

from smsi_bidsapp.core.types import Array
from smsi_bidsapp.qc.group.skeleton import SkeletonRecord
from smsi_bidsapp.reports.sections import Section, Table
from smsi_bidsapp.reports.slices import Slices


def skeleton_section(
    record: SkeletonRecord, slices: Slices, mean_fa: Array, skeleton: Array
) -> Section:
    """`mean_fa` and the mask `skeleton` are (x, y, z)."""
    rows = [[scan, 100 * share] for scan, share in record.worst_first if share]
    table = Table.of("Skeleton voxels without a value", ["Scan", "Percent"], rows, folded=True)
    caption = "In red, on the template's mean FA. It should follow the middle of every tract."
    return Section(
        "Skeleton",
        text=[
            f"The skeleton is the ridge of the template's mean FA above {record.threshold:.2f}. "
            "skeleton.tsv has each scan's means on it."
        ],
        tables=[table] if rows else [],
        figures=[slices.outlines(mean_fa, skeleton, "Skeleton", caption)],
        summary={"Skeleton": f"{record.voxels:,} voxels"},
        methods=[
            f"The template's mean FA was thinned to a skeleton, with a threshold of "
            f"{record.threshold:.2f}. Each scan's highest FA across the tract was projected onto "
            "it, and the other maps were read in the same voxels [@smith2006]."
        ],
    )
