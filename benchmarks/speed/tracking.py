"""Tracking beside MRtrix3's iFOD2 on one fODF image, and what tracking adds to a run."""

import numpy as np

from benchmarks.fibres import tckgen_command
from benchmarks.memory import measured
from benchmarks.scans import data_folder, load_scan
from benchmarks.speed.whole_subject import APP
from benchmarks.tables import table
from benchmarks.timing import mrtrix, scratch, timed
from benchmarks.validation.tracker import preprocess
from smsi_bidsapp.analysis.tracts.csd import csd_fodfs
from smsi_bidsapp.analysis.tracts.tracking import FodfTracker
from smsi_bidsapp.io.formats.tractograms import write_tck
from smsi_bidsapp.models import DTI
from smsi_bidsapp.preprocess import brain_mask

COUNT = 5000


def tracking():
    data, acquisition, affine = load_scan(
        data_folder() / "wholebrain/sub-sagittal/dwi/sub-sagittal_dwi"
    )
    mask = brain_mask(data, acquisition, np.linalg.norm(affine[:3, :3], axis=0))
    fa = np.nan_to_num(DTI(acquisition, max_b=2000).fit(data, mask)["fa"])
    fod = csd_fodfs(acquisition, data, fa, region := fa > 0.15, mask=mask)
    FodfTracker(fod, region, affine).track(1)  # Compilation is not counted.
    with scratch() as folder:
        theirs = COUNT / mrtrix(*tckgen_command(folder, fod, region, affine, COUNT))
        consumers = {
            "Only tracked": lambda batches: sum(map(len, batches)),
            "Written too": lambda batches: write_tck(folder / "ours.tck", batches),
        }
        rows = []
        for title, consume in consumers.items():
            seconds, count = timed(
                lambda use=consume: use(FodfTracker(fod, region, affine).batches(40 * COUNT))
            )
            rate = count / seconds
            rows.append([title, f"{rate:,.0f}", f"{theirs:,.0f}", f"{rate / theirs:.0f}"])
    return table(["Our streamlines", "Ours", "`tckgen` iFOD2", "Ratio"], rows)


def cost_rows(folder):
    """`folder` has the preprocessed `sub-axial`. Later runs reuse the first one's maps."""
    atlas = data_folder() / "hcp842"
    command = [*APP, folder / "bids", folder / "cost", "participant", "--skip-bids-validation"]
    command += ["--preprocessed", "--debias", "none", "--models", "dti", "--session-id", "AP"]
    command += ["--nprocs", 1, "--atlases", f"HCP842={atlas}", f"CerebrA={atlas}"]
    jobs = {
        "DTI and two atlases": [],
        "Nothing more: the cost of a rerun": [],
        "CSD, 27 bundles and their profiles": ["--tractography"],
        "A connectome": ["--connectome", "CerebrA"],
        "One of ten million streamlines": ["--connectome", "CerebrA", "--streamlines", 10**7],
    }
    for title, flags in jobs.items():
        use = measured(*command, *flags)
        yield [title, use.cpu, use.gigabytes]


def tracking_costs():
    with scratch() as folder:
        preprocess(folder)
        return table(["Job", "CPU-seconds", "Peak memory, GB"], list(cost_rows(folder)), 1)
