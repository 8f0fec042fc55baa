"""SMSI on the phantoms of Huynh et al. 2020."""

import numpy as np

from benchmarks.fibre_voxels import Tissue, fibre_voxels, rician
from benchmarks.phantoms import HUYNH_CASES, HUYNH_UFA, huynh_case, huynh_phantom, random_tissue
from benchmarks.studies import result_map, run_participants, write_study
from benchmarks.tables import picture, table
from benchmarks.timing import scratch
from smsi_bidsapp.models import DTI, SMSI
from smsi_bidsapp.reports.charts import new_chart
from smsi_bidsapp.simulate import add_noise, protocol

SIGMA = 1 / 20
PROTOCOLS = ("hcp", "infant")
FWE = ("vicfwe", "ufafwe", "umdfwe")
SNRS = (10, 20, 40)
TISSUES = {
    "The paper's": Tissue(0.5, 1.7, 0.435),
    "Dense": Tissue(0.7, 2.0, 0.5),
    "Fast": Tissue(0.6, 2.4, 0.6),
    "Grey": Tissue(0.3, 1.7, 0.8),
    "Neonatal": Tissue(0.15, 1.8, 1.2),
    "Wet": Tissue(0.45, 1.8, 0.55, free=0.35),
}
# The number of bundles, and the concentration κ of each. At κ = 0 the fibres have no order at all.
LAYOUTS = [(1, np.inf), (2, 16), (3, np.inf), (6, np.inf), (10, np.inf), (1, 2), (1, 0)]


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


def fibre_means(estimator, tissue, snr, rng, layout=(1, np.inf), names=FWE, count=1000):
    """The means of some maps over voxels of one tissue, with Rician noise."""
    noisy = rician(fibre_voxels(estimator.acquisition, tissue, rng, count, *layout), snr, rng)
    fit = estimator.fit(noisy, sigma=1 / snr, magnitude=True)
    return np.array([np.nanmean(fit[name]) for name in names])


def _largest(errors):
    """From (cases, maps), each map's error that is furthest from 0."""
    return [max(column, key=abs) for column in np.transpose(errors)]


def smsi_fwe():
    rng, rows = np.random.default_rng(4), []
    estimators = [SMSI(protocol(name)) for name in PROTOCOLS]
    for title, tissue in TISSUES.items():
        row = [f"{title}: {', '.join(f'{value:g}' for value in tissue[:4])}"]
        for smsi in estimators:
            found = [fibre_means(smsi, tissue, snr, rng, way) for snr in SNRS for way in LAYOUTS]
            row += _largest(found - tissue.truth)
        rows.append(row)
    maps = ["`hcp`: v_ic", "µFA", "µMD", "`infant`: v_ic", "µFA", "µMD"]
    return table(["Stick share, λ∥, λ⊥, free water", *maps], rows, 3)


def smsi_fwe_unseen():
    rng, rows = np.random.default_rng(5), []
    share, axial = rng.uniform(0.1, 0.75, 60), rng.uniform(1.6, 2.3, 60)
    radial = axial * (1 - share) * rng.uniform(0.5, 1, 60)
    tissues = list(map(Tissue, share, axial, radial, rng.uniform(0, 0.3, 60)))
    for name in (*PROTOCOLS, "clinical"):
        smsi = SMSI(protocol(name))
        for snr in SNRS:
            layouts = zip(rng.integers(1, 11, 60), rng.choice([1, 4, 16, np.inf], 60), strict=True)
            errors = np.abs([
                fibre_means(smsi, tissue, snr, rng, layout, count=500) - tissue.truth
                for tissue, layout in zip(tissues, layouts, strict=True)
            ])  # fmt: skip
            within = np.mean((errors[:, :2] <= [0.05, 0.08]).all(axis=1))
            rows.append([f"`{name}`", snr, *errors.mean(0), *errors.max(0), f"{within:.0%}"])
    maps = ["Mean error: v_ic", "µFA", "µMD", "Largest: v_ic", "µFA", "µMD"]
    return table(["Protocol", "SNR", *maps, "Within 0.05 and 0.08"], rows, 3)


def command_errors(folder, name, snrs, layouts, flags=(), side=6):
    """Take a slab for each tissue and layout through the default denoising and debiasing.

    Returns the mean errors of the FWE maps, as (SNRs, tissues, layouts, maps).
    """
    rng, acquisition = np.random.default_rng(6), protocol(name)
    blocks = [
        [fibre_voxels(acquisition, tissue, rng, side**3, *layout) for layout in layouts]
        for tissue in TISSUES.values()
    ]
    shape = (len(TISSUES), len(layouts), side, side, side)
    clean = np.reshape(blocks, (*shape, -1)).transpose(0, 2, 1, 3, 4, 5)
    clean = clean.reshape(len(TISSUES) * side, len(layouts) * side, side, -1)
    scans = {f"snr{snr}": 1000 * rician(clean, snr, rng) for snr in snrs}
    flags = [*flags, *write_study(folder / "bids", scans, acquisition), "--models", "smsi"]
    run_participants(
        folder / "bids", folder / "out", *flags, "--motion", "none", "--unring", "none"
    )
    maps = np.array([[result_map(folder / "out", s, "smsi", p) for p in FWE] for s in scans])
    found = maps.reshape(len(snrs), len(FWE), len(TISSUES), side, len(layouts), -1).mean((3, 5))
    return np.moveaxis(found, 1, -1) - np.array([t.truth for t in TISSUES.values()])[:, None]


def smsi_fwe_command():
    # Neighbouring voxels share their orientation in the first two layouts, and not in the others.
    rows, layouts = [], [(bundles, np.inf, turns) for turns in (1, 16) for bundles in (1, 10)]
    for name in PROTOCOLS:
        with scratch() as folder:
            errors = command_errors(folder, name, SNRS, layouts)
        for snr, at_snr in zip(SNRS, errors, strict=True):
            smooth, rough = (_largest(np.vstack(half)) for half in np.split(at_snr, 2, axis=1))
            rows.append([f"`{name}`", snr, *smooth, *rough])
    maps = ["One orientation: v_ic", "µFA", "µMD", "Random orientations: v_ic", "µFA", "µMD"]
    return table(["Protocol", "SNR", *maps], rows, 3)


def smsi_slow_pool():
    rng, smsi, rows = np.random.default_rng(7), SMSI(protocol("hcp")), []
    for diffusivity in (0.3, 0.8, 1.3):
        for slow in (0.2, 0.5, 1.0):
            tissue = Tissue(0.5, 1.7, 0.435, slow=slow, slow_diffusivity=diffusivity)
            found = fibre_means(smsi, tissue, 20, rng, (1, 16), (*FWE, "viso"))
            pairs = zip(found, [*tissue.truth, slow], strict=True)
            rows.append([f"{diffusivity:g}", *(f"{a:.2f} ({b:.2f})" for a, b in pairs)])
    return table(["The pool's diffusivity", *(f"`{name}`" for name in (*FWE, "viso"))], rows)


def smsi_figure_5():
    """Panels a and b have zeppelins alone, and c and d equal shares of sticks and zeppelins."""
    rng, hcp, rows = np.random.default_rng(8), protocol("hcp"), []
    smsi, dti, counts = SMSI(hcp), DTI(hcp), range(1, 11)
    curves = [(smsi, ("ufafwe", "umdfwe")), (smsi, ("ufa", "umd")), (dti, ("fa", "md"))]
    canvas, axes = new_chart(4, columns=2)
    for first, share in ((0, 0), (2, 0.5)):
        tissue = Tissue(share, 1.7, 0.435)
        found = np.array([
            [fibre_means(estimator, tissue, 20, rng, (n, np.inf), names) for n in counts]
            for estimator, names in curves
        ])  # fmt: skip
        for index, truth in enumerate(tissue.truth[1:]):
            axis, panel = axes[first + index], "abcd"[first + index]
            axis.axhline(truth, color="grey", linestyle=":", label="truth")
            for (estimator, names), values in zip(curves, found[..., index], strict=True):
                axis.plot(counts, values, ".-", label=f"{estimator.title} {names[index]}")
                rows.append(
                    [f"{panel} ({truth:.2f})", f"{estimator.title} `{names[index]}`", *values]
                )
            title = f"({panel}) {'Sticks and zeppelins' if share else 'Zeppelins'}"
            quantity = ("Anisotropy", "Diffusivity (µm²/ms)")[index]
            axis.set(title=title, xlabel="Bundles", ylabel=quantity, ylim=(0, 1))
            axis.legend(fontsize=7, frameon=False)
    figure = picture(canvas, "smsi-bundles", "Anisotropy and diffusivity by the number of bundles")
    return f"{table(['Panel (truth)', 'Map', *map(str, counts)], rows)}\n\n{figure}"


CASES = [
    smsi_free_water,
    smsi_crossings,
    smsi_hard_cases,
    smsi_shell_count,
    smsi_fwe,
    smsi_fwe_unseen,
    smsi_fwe_command,
    smsi_slow_pool,
    smsi_figure_5,
]
