"""SMSI and SMI on tissue at the edge of their priors and beyond."""

import numpy as np

from benchmarks.phantoms import micro_fa, watson_tissue
from benchmarks.scans import data_folder, read
from benchmarks.studies import result_map, run_participants
from benchmarks.tables import table
from benchmarks.timing import scratch
from benchmarks.validation.smsi import PROTOCOLS, SIGMA
from smsi_bidsapp.models import SMI, SMSI
from smsi_bidsapp.pipeline.recipe import load_recipe
from smsi_bidsapp.simulate import add_noise, protocol

# Stick share, λ∥, λ⊥ and κ.
DISPERSED = [(0.5, 1.7, 0.435, kappa) for kappa in (4, 2, 1)]
NEONATAL = [(0.1, 1.8, 1.3, 4), (0.2, 1.8, 1.1, 4), (0.3, 1.8, 0.9, 4)]
FAST = (0.6, 2.4, 0.6, 16)
EX_VIVO = {0: 6, 2000: 20, 4000: 30, 8000: 40}
# Stick share, λ⊥ at a scale of 1, and the immobile share.
FIXED = [(0.2, 1.0, 0), (0.4, 0.65, 0.05), (0.5, 0.6, 0.15), (0.7, 0.4, 0)]
# Each estimator's measures of the axons.
AXON_MAPS = {
    "dti": ["fa"], "smsi": ["vic", "vicfwe"], "smi": ["f"], "noddi": ["icvf"], "mcsmt": ["f"],
    "diamond": ["maxffa"], "mapmri": ["rtap"],
    "msmt": ["wm"],
}  # fmt: skip


def smsi_errors(estimator, tissue, seed=0):
    """The mean errors of v_iso, v_ic and µFA†."""
    rng, (share, axial, radial, _) = np.random.default_rng(seed), tissue
    noisy = add_noise(watson_tissue(estimator.acquisition, rng, *tissue), SIGMA, rng)
    fit = estimator.fit(noisy, sigma=SIGMA, magnitude=True, threads=2)
    truths = {"viso": 0, "vic": share, "ufaide": micro_fa(axial, (1 - share) * radial)}
    return np.array([np.nanmean(fit[name]) - truth for name, truth in truths.items()])


def smsi_hard_tissue():
    tissues, errors = [*DISPERSED, *NEONATAL, FAST], []
    for name in PROTOCOLS:
        seeded = [SMSI(protocol(name), seed=seed) for seed in range(3)]
        errors.append([[smsi_errors(smsi, tissue) for smsi in seeded] for tissue in tissues])
    rows = [
        [", ".join(f"{value:g}" for value in tissue), *hcp[0], *infant[0], moved.max()]
        for tissue, hcp, infant, moved in zip(
            tissues, *errors, np.ptp(errors, axis=2).swapaxes(0, 1), strict=True
        )
    ]
    maps = ["`hcp`: v_iso", "v_ic", "µFA†", "`infant`: v_iso", "v_ic", "µFA†"]
    return table(["Stick share, λ∥, λ⊥, κ", *maps, "Range over 3 seeds"], rows, 3)


def with_immobile_pool(acquisition, rng, tissue, immobile):
    return immobile + (1 - immobile) * watson_tissue(acquisition, rng, *tissue)


def outside_the_prior():
    rng, hcp, fixed = np.random.default_rng(0), protocol("hcp"), protocol(EX_VIVO)
    fitters = {
        "default": (SMSI(hcp), SMI(hcp)),
        "default, high b": (SMSI(fixed), SMI(fixed)),
    }
    cases = [
        ("Adult", "default", (0.55, 2.1, 0.6, 10), 0),
        ("Dense", "default", (0.8, 1.9, 0.3, 30), 0),
        ("Neonatal", "default", NEONATAL[0], 0),
        ("Acute stroke", "default", (0.6, 0.8, 0.25, 10), 0),
        ("Fixed", "default, high b", (0.5, 0.6, 0.2, 10), 0.15),
    ]
    rows = []
    for title, recipe, tissue, immobile in cases:
        signal = with_immobile_pool(fitters[recipe][0].acquisition, rng, tissue, immobile)
        noisy = add_noise(signal, 1 / 30, rng)
        smsi, smi = (e.fit(noisy, sigma=1 / 30, magnitude=True, threads=2) for e in fitters[recipe])
        described = f"{title}: {', '.join(f'{value:g}' for value in (*tissue[:3], immobile))}"
        flagged = [f"{np.mean(fit['atypical'] > 1):.0%}" for fit in (smsi, smi)]
        rows.append([described, recipe, np.nanmean(smsi["vic"]), smi["f"].mean(), *flagged])
    columns = ["Stick share, λ∥, λ⊥, immobile", "Recipe", "SMSI's v_ic", "SMI's f"]
    return table([*columns, "Atypical: SMSI", "SMI"], rows)


def fixed_tissue_scales():
    rng, acquisition, rows = np.random.default_rng(0), protocol(EX_VIVO), []
    recipe = load_recipe("exvivo").options
    fitters = {"vic": SMSI(acquisition, **recipe["smsi"]), "f": SMI(acquisition, **recipe["smi"])}
    for scale in (0.25, 0.5, 1):
        for share, radial, immobile in FIXED:
            tissue = (share, 2 * scale, radial * scale, 12)
            noisy = add_noise(with_immobile_pool(acquisition, rng, tissue, immobile), 1 / 30, rng)
            fits = {
                name: fitter.fit(noisy, sigma=1 / 30, magnitude=True, threads=2)
                for name, fitter in fitters.items()
            }
            errors = [np.nanmean(fit[name]) - share for name, fit in fits.items()]
            rows.append([scale, share, immobile, fits["f"].details["DiffusivityScale"], *errors])
    columns = ["Scale", "Stick share", "Immobile", "Scale found"]
    return table([*columns, "Error of SMSI's v_ic", "Of SMI's f"], rows)


def cord_histology():
    cord = data_folder() / "cord"
    axons = read(cord / "sourcedata/axon_fraction.nii.gz").squeeze()
    mask = read(cord / "derivatives/masks/sub-cat/dwi/sub-cat_desc-brain_mask.nii.gz").squeeze() > 0
    flags = ["-d", cord / "derivatives/masks", "--workflow", "exvivo", "--models", *AXON_MAPS]
    rows = []
    with scratch() as folder:
        run_participants(cord, folder, *flags)
        for model, names in AXON_MAPS.items():
            for name in names:
                values = result_map(folder, "cat", model, name).squeeze()
                valid = mask & np.isfinite(values)
                correlation = np.corrcoef(values[valid], axons[valid])[0, 1]
                rows.append([f"`{model}` `{name}`", np.median(values[valid]), correlation])
    return table(["Map", "Median", "r with the axon fraction"], rows)


CASES = [smsi_hard_tissue, outside_the_prior, fixed_tissue_scales, cord_histology]
