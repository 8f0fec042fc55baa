"""How often SMI's 95% intervals hold the truth, in a plain fit and after the default denoising."""

from typing import NamedTuple

import numpy as np

from benchmarks.studies import result_map, run_participants, write_study
from benchmarks.tables import table
from benchmarks.timing import scratch
from smsi_bidsapp import Acquisition
from smsi_bidsapp.models import SMI
from smsi_bidsapp.models.shared.standard_model import STANDARD_NAMES
from smsi_bidsapp.models.smi.prior import Prior, signals_of
from smsi_bidsapp.reports.subject.protocol import TRUTHS
from smsi_bidsapp.simulate import add_noise, protocol
from smsi_bidsapp.simulate.white_matter import white_matter

_S0 = 1000


class Scan(NamedTuple):
    """`truth` is (5, voxels), in the order of `STANDARD_NAMES`."""

    acquisition: Acquisition
    data: np.ndarray
    sigma: float
    truth: np.ndarray


class Result(NamedTuple):
    """For each parameter, the share of truths within 1.96 SD of the estimate, and the RMSE."""

    covered: np.ndarray
    rmse: np.ndarray


def simulate(name, tissue, snr, shape=(14, 14, 14)):
    """`tissue` is "prior" or "test ranges". Neighbours are unrelated: the hardest case."""
    rng, acquisition, count = np.random.default_rng(0), protocol(name), np.prod(shape)
    if tissue == "prior":
        options = SMI(acquisition).options
        prior = Prior(options["prior_mean"], options["prior_variance"], False, False)
        draws = prior.draw_prolate(count, rng)
        clean, truth = signals_of(draws, acquisition, rng.normal(size=(count, 3))), draws.T[:5]
    else:
        clean, values = white_matter(acquisition, count, rng, watson=True)
        truth = np.array([values[name] for name in STANDARD_NAMES])
    data = add_noise(_S0 * clean, _S0 / snr, rng).reshape(*shape, -1)
    return Scan(acquisition, data, _S0 / snr, truth)


def judge(maps, truth):
    means, spreads = (
        np.array([maps[name + end].ravel() for name in STANDARD_NAMES]) for end in ("", "sd")
    )
    errors = np.abs(means - truth)
    return Result(np.mean(errors < 1.96 * spreads, axis=1), np.sqrt(np.mean(errors**2, axis=1)))


def through_the_command(folder, scans):
    """`scans` holds scans of one protocol by subject. Returns a `Result` by subject."""
    acquisition = next(iter(scans.values())).acquisition
    images = {subject: scan.data for subject, scan in scans.items()}
    masks = write_study(folder / "bids", images, acquisition)
    flags = ["--models", "smi", "--unring", "none", "--motion", "none"]
    run_participants(folder / "bids", folder / "out", *masks, *flags)
    names = [name + end for name in STANDARD_NAMES for end in ("", "sd")]
    return {
        subject: judge(
            {name: result_map(folder / "out", subject, "smi", name) for name in names}, scan.truth
        )
        for subject, scan in scans.items()
    }


def smi_intervals():
    rows, cases = [], [(tissue, snr) for tissue in ("prior", "test ranges") for snr in (10, 20, 40)]
    for name in ("clinical", "hcp"):
        scans = {index: simulate(name, *case) for index, case in enumerate(cases)}
        with scratch() as folder:
            denoised = through_the_command(folder, scans)
        smi = SMI(protocol(name))
        for index, scan in scans.items():
            plain = judge(smi.fit(scan.data, sigma=scan.sigma, magnitude=True), scan.truth)
            shares = [f"{share:.0%}" for share in denoised[index].covered]
            span = f"{plain.covered.min():.0%}–{plain.covered.max():.0%}"
            errors = denoised[index].rmse[0], span, plain.rmse[0]
            rows.append([f"`{name}`", *cases[index], *shares, *errors])
    columns = ["Protocol", "Tissue", "SNR", *TRUTHS, "RMSE f", "Plain fit: covered", "RMSE f"]
    return table(columns, rows, 3)


CASES = [smi_intervals]
