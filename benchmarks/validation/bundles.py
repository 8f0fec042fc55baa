"""HCP842's bundles in two real heads."""

import json

import numpy as np

from benchmarks.scans import data_folder
from benchmarks.studies import run_participants
from benchmarks.tables import table
from benchmarks.timing import scratch
from smsi_bidsapp.io.formats.names import folder_of, split_name
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.registration.volume import sample

SOURCES = ("sub-axial_dir-PA", "sub-sagittal")


def courses_in_template(output, source):
    """Each bundle's 100 nodes, in the template's millimetres."""
    folder, courses = output / folder_of(source), {}
    field, grid = read_field(folder / f"{source}_from-ICBM152_to-dwi_mode-image_xfm.nii.gz")
    for path in sorted(folder.glob("*_profile.tsv")):
        nodes = np.column_stack([read_table(path).numbers(axis) for axis in "xyz"])
        moved = [sample(field[..., axis], grid.affine, nodes, 1) for axis in range(3)]
        courses[split_name(path)[0]["bundle"]] = np.column_stack(moved)
    return courses


def agreement(output):
    first, second = (courses_in_template(output, source) for source in SOURCES)
    gaps = np.array([np.linalg.norm(first[n] - second[n], axis=1) for n in first if n in second])
    rows = [
        [title, len(gaps), np.median(gaps[:, node]), gaps[:, node].max()]
        for title, node in (("First", 0), ("Middle", 50), ("Last", 99))
    ]
    return table(["Node", "Bundles in both", "Median distance (mm)", "Largest"], rows, digits=1)


def bundles_of_two_heads():
    with scratch() as folder:
        (folder / "filter.json").write_text(json.dumps({"dwi": {"direction": ["PA", None]}}))
        run_participants(
            data_folder() / "wholebrain", folder / "out", "--preprocessed", "--debias", "none",
            "--models", "dti", "--bids-filter-file", folder / "filter.json", "--tractography",
            "--atlases", f"HCP842={data_folder() / 'hcp842'}",
        )  # fmt: skip
        return agreement(folder / "out")


CASES = [bundles_of_two_heads]
