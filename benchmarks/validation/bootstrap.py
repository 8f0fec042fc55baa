"""The bootstrap's spread against the spread over true repetitions of the noise."""

import numpy as np

from benchmarks.phantoms import reymbaut_protocol
from benchmarks.tables import table
from smsi_bidsapp.analysis.bootstrap import bootstrap
from smsi_bidsapp.models import DIAMOND, DTI, NODDI, SMI
from smsi_bidsapp.preprocess import mppca
from smsi_bidsapp.simulate import add_noise, brain_phantom, fibre_signal, isotropic_signal, protocol

SIGMA, AXIS = 1 / 40, np.array([0.6, 0, 0.8])
MAPS = {DTI: ("fa", "md"), NODDI: ("icvf", "odi"), SMI: ("f", "p2"), DIAMOND: ("maxffa", "maxfmd")}


def iqr(values):
    return np.subtract(*np.nanpercentile(values, [75, 25], axis=0))


def spread_ratios(estimator, names, rng, voxels=60):
    """The bootstrap's method, and its IQR of each map (then its angle) over the true one."""
    acquisition = estimator.acquisition
    tissue = 0.5 * fibre_signal(acquisition, AXIS, 2, 0, 20) + 0.4 * fibre_signal(
        acquisition, AXIS, 1.7, 0.6, 20
    )
    clean = np.tile(tissue + 0.1 * isotropic_signal(acquisition, 3.0), (2000, 1))
    noisy = add_noise(clean, SIGMA, rng, rician=False)
    truth, fit = (
        estimator.fit(data, sigma=SIGMA, magnitude=False) for data in (noisy, noisy[:voxels])
    )
    result = bootstrap(fit, 60)
    ratios = [np.mean(result.iqr[name]) / iqr(truth[name]) for name in names]
    if "direction" in fit:
        angles = np.degrees(np.arccos(np.minimum(np.abs(truth["direction"][:, :3] @ AXIS), 1)))
        ratios.append(
            np.mean(result.deviation["direction"].reshape(voxels, -1)[:, 0]) / np.median(angles)
        )
    return result.method, ratios


def denoised_ratios(rng):
    acquisition = protocol("clinical")
    clean = brain_phantom(acquisition, (28, 34, 24), snr=np.inf)
    white, sigma = clean.labels > 2, 1000 * SIGMA
    runs = [mppca(add_noise(clean.data, sigma, rng, rician=False), clean.mask) for _ in range(30)]
    fits = [DTI(acquisition).fit(run.data[white]) for run in runs]
    result = bootstrap(fits[0], 60, noise=runs[0].sigma[white])
    return [np.mean(result.iqr[n]) / np.mean(iqr([fit[n] for fit in fits])) for n in MAPS[DTI]]


def bootstrap_spread():
    rng, rows = np.random.default_rng(0), []
    for acquisition in (protocol("clinical"), reymbaut_protocol("LL")):
        for estimator, names in MAPS.items():
            method, ratios = spread_ratios(estimator(acquisition), names, rng)
            rows.append(
                [method, estimator.title, ", ".join(f"`{n}`" for n in names), *ratios, ""][:6]
            )
    rows.append(["wild, after denoising", "DTI", "`fa`, `md`", *denoised_ratios(rng), ""])
    return table(["Bootstrap", "Estimator", "Maps", "First map", "Second map", "Angle"], rows)


CASES = [bootstrap_spread]
