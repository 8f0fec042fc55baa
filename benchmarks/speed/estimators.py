"""Each estimator beside its peer, in voxels per CPU-second."""

import numpy as np

from benchmarks.tables import table
from benchmarks.timing import run_peer, scratch, timed_fit
from smsi_bidsapp.models import SMSI
from smsi_bidsapp.simulate import brain_phantom, protocol

PROTOCOLS = {"A": "clinical", "B": "hcp"}
COLUMNS = ["Estimator", "Protocol", "Ours", "Peer", "Peer's rate", "Ratio"]


def brain(name, count):
    """About `count` voxels of the brain phantom at SNR 25, as an image with no background."""
    acquisition, side = protocol(PROTOCOLS[name]), round((2.1 * count) ** (1 / 3)) + 2
    phantom = brain_phantom(acquisition, (side, side, side), snr=25)
    voxels = phantom.data[phantom.mask]
    chosen = voxels[(len(voxels) * (1 + 2 * np.arange(count))) // (2 * count)]
    return chosen.reshape(50, 20, -1, len(acquisition)), acquisition, phantom.sigma


def rate(estimator, name, count=100_000, **options):
    data, acquisition, sigma = brain(name, count)
    return count / timed_fit(estimator, acquisition, data, sigma=sigma, **options)[0]


def row(title, name, ours, peer, theirs):
    return [title, name, f"{ours:,.0f}", peer, f"{theirs:,.0f}", f"{ours / theirs:.1f}"]


def against_amico():
    rows = []
    for name in PROTOCOLS:
        data, acquisition, _ = brain(name, 10_000)
        with scratch() as folder:
            theirs = 10_000 / run_peer("amico", folder, data, acquisition)["fit"]
        rows += [row(e.title, name, rate(e, name), "AMICO NODDI", theirs) for e in (SMSI,)]
    return table(COLUMNS, rows)
