"""SMSI on the phantoms of Huynh et al. 2020."""

import numpy as np

from benchmarks.phantoms import HUYNH_CASES, HUYNH_UFA, huynh_case, huynh_phantom, random_tissue
from benchmarks.tables import table
from smsi_bidsapp.models import DTI, SMSI
from smsi_bidsapp.simulate import add_noise, protocol

SIGMA = 1 / 20
PROTOCOLS = ("hcp", "infant")


def fit_noisy(estimator, signal, rng):
    return estimator.fit(add_noise(signal, SIGMA, rng), sigma=SIGMA, magnitude=True)


def means(estimator, signal, rng, *names):
    fit = fit_noisy(estimator, signal, rng)
    return [np.nanmean(fit[name]) for name in names]


def smsi_free_water():
    rng, rows = np.random.default_rng(0), []
    hcp, infant = (SMSI(protocol(name)) for name in PROTOCOLS)
    literal = SMSI(hcp.acquisition, start="paper")
    for viso in np.arange(10) / 10:
        row = [f"{viso:.1f}"]
        for estimator in (hcp, infant):
            signal = huynh_phantom(estimator.acquisition, rng, viso=viso)
            row += means(estimator, signal, rng, "viso", "vfw", "vic", "ufaide")
        rows.append(
            row + means(literal, huynh_phantom(hcp.acquisition, rng, viso=viso), rng, "viso")
        )
    names = ["v_iso", "v_fw", "v_ic (0.50)", f"µFA† ({HUYNH_UFA:.2f})"]
    return table(
        ["True v_iso", *names, "Infant: v_iso", "v_fw", "v_ic", "µFA†", "Literal start: v_iso"],
        rows,
    )


def smsi_crossings():
    rng, smsi, rows = np.random.default_rng(1), SMSI(protocol("hcp")), []
    for bundles in (1, 2, 3, 4, 6, 10):
        signal = huynh_phantom(smsi.acquisition, rng, bundles=bundles)
        indices = means(smsi, signal, rng, "viso", "vic", "ufaide", "oci")
        rows.append([bundles, *indices, *means(DTI(smsi.acquisition), signal, rng, "fa")])
    return table(["Bundles", "v_iso (0)", "v_ic", "µFA†", "OCI", "DTI's FA"], rows)


def smsi_hard_cases():
    rng, rows = np.random.default_rng(2), []
    for name in (*PROTOCOLS, "clinical"):
        smsi = SMSI(protocol(name))
        cases = [means(smsi, huynh_case(smsi.acquisition, c), rng, "viso")[0] for c in HUYNH_CASES]
        signal, truth = random_tissue(smsi.acquisition, rng, 2000)
        fit, fibrous = fit_noisy(smsi, signal, rng), truth["viso"] < 0.5
        errors = [
            fit["viso"] - truth["viso"],
            *((fit[p] - truth[p])[fibrous] for p in ("vic", "ufaide")),
        ]
        errors += [errors[0] / fit["visosd"], errors[1] / fit["vicsd"][fibrous]]
        rows.append([f"`{name}`", *cases, *(np.sqrt(np.nanmean(error**2)) for error in errors)])
    cases = [f"Case {case}" for case in HUYNH_CASES]
    errors = ["RMSE v_iso", "RMSE v_ic", "RMSE µFA†", "Error over SD: v_iso", "v_ic"]
    return table(["Protocol", *cases, *errors], rows, 3)


def smsi_shell_count():
    rng, dense = np.random.default_rng(3), protocol("dense")
    signal, truth = random_tissue(dense, rng, 2000)
    noisy, names = add_noise(signal, SIGMA, rng), ("viso", "vic", "ufa", "umd")
    schemes = {
        "21": range(500, 3001, 125),
        "11": range(500, 3001, 250),
        "6": range(500, 3001, 500),
        "3, from b = 1000": (1000, 2000, 3000),
        "3, from b = 500": (500, 1500, 2500),
    }
    fits, rows = [], []
    for title, shells in schemes.items():
        kept = np.isin(dense.bvals, [0, *shells])
        fits.append(SMSI(dense.subset(kept)).fit(noisy[:, kept], sigma=SIGMA, magnitude=True))
        fibrous = (truth["viso"] < 0.5) & np.isfinite(fits[0]["vic"] + fits[-1]["vic"])
        chosen = [fibrous if name == "vic" else slice(None) for name in names]
        pairs = [(fits[0][n][c], fits[-1][n][c]) for n, c in zip(names, chosen, strict=True)]
        error = np.sqrt(np.mean((fits[-1]["viso"] - truth["viso"]) ** 2))
        rows.append([title, int(kept.sum()), *(np.corrcoef(*pair)[0, 1] for pair in pairs), error])
    return table(["Shells", "Volumes", "r v_iso", "r v_ic", "r µFA", "r µMD", "RMSE v_iso"], rows)


CASES = [smsi_free_water, smsi_crossings, smsi_hard_cases, smsi_shell_count]
