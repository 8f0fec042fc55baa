"""End to end: how far the headline maps move with SNR, by each route that noise can take."""

import json
from functools import cache

import nibabel as nib
import numpy as np

from benchmarks import noisy_head
from benchmarks.noisy_head import ACQUISITION, TISSUES
from benchmarks.scans import data_folder, load_scan
from benchmarks.studies import result, result_map, run_participants, write_study
from benchmarks.tables import table
from benchmarks.timing import scratch
from smsi_bidsapp.models import ESTIMATORS

HEAD = noisy_head.head()
MAPS = {"ICVF": ("noddi", "icvf"), "f": ("smi", "f"), "MK": ("dki", "mk")}
MORE_MAPS = {
    "FA": ("dti", "fa"),
    "MD": ("dti", "md"),
    "v_ic": ("smsi", "vic"),
    "v_iso": ("smsi", "viso"),
}
# The head neither moves nor rings.
_STILL = ("--motion", "none", "--unring", "none")


def _denoised_elsewhere(clean, sigma, rng):
    return noisy_head.interpolated(noisy_head.dwidenoise(noisy_head.rician(clean, sigma, rng)))


# By name: what makes the data from the clean signal, σ and a generator; and the flags.
ROUTES = {
    "Raw": (noisy_head.rician, ()),
    "Raw, not denoised": (noisy_head.rician, ("--denoise", "none")),
    "`dwidenoise`, splines": (_denoised_elsewhere, ("--preprocessed",)),
    "Zero-filled": (noisy_head.zero_filled, ()),
    "Eight channels": (lambda *own: noisy_head.sum_of_squares(*own, 8), ("--coils", 8)),
    "Smooth phase": (lambda *own: noisy_head.with_phase(*own, 6), ()),
    "Rough phase": (lambda *own: noisy_head.with_phase(*own, 2), ()),
    "Raw, bias left in": (noisy_head.rician, ("--debias", "none", "--set", "steps.noise=b0")),
}


def write_head(root, scans, phase_unit=1.0, **metadata):
    """A complex scan becomes its magnitude and its phase. Returns the flags for the masks."""
    magnitudes = {name: np.abs(d) if np.iscomplexobj(d) else d for name, d in scans.items()}
    flags = write_study(root, magnitudes, ACQUISITION, HEAD.labels > 0, **metadata)
    for subject, data in scans.items():
        if np.iscomplexobj(data):
            folder, phase = root / f"sub-{subject}/dwi", np.angle(data) / phase_unit
            stored = phase.astype(np.float32) if phase_unit == 1 else phase.astype(np.int16)
            image = nib.Nifti1Image(stored, nib.load(folder / f"sub-{subject}_dwi.nii").affine)
            nib.save(image, folder / f"sub-{subject}_part-phase_dwi.nii")
    return [*flags, *_STILL]


@cache
def noise_free(model):
    """By tissue, the fit of the clean signal."""
    estimator = ESTIMATORS[model](ACQUISITION)
    return {t: estimator.fit(HEAD.clean[HEAD.core(t)], sigma=1.0, magnitude=False) for t in TISSUES}


def errors(output, subject, maps=MAPS):
    """By map, each tissue's median less that of the noise-free fit."""
    return {
        title: np.array([
            np.nanmedian(result_map(output, subject, model, name)[HEAD.core(tissue)])
            - np.nanmedian(fit[name])
            for tissue, fit in noise_free(model).items()
        ])
        for title, (model, name) in maps.items()
    }  # fmt: skip


def sigma_ratio(output, subject, snr):
    brain = HEAD.labels > 0
    return np.median((result(output, subject, "desc-noise_dwimap") / HEAD.sigma(snr))[brain])


def warnings_of(output, subject):
    (path,) = (output / f"sub-{subject}/figures").glob("*_report.json")
    return [text for part in json.loads(path.read_text())["Sections"] for text in part["warnings"]]


def run_route(folder, route, snrs, maps=MAPS, **layout):
    """Each SNR is a subject."""
    rng, (make, flags) = np.random.default_rng(0), ROUTES[route]
    scans = {snr: make(HEAD.clean, HEAD.sigma(snr), rng) for snr in snrs}
    models = ["--models", *dict.fromkeys(model for model, _ in maps.values())]
    shared = write_head(folder / "bids", scans, **layout)
    run_participants(folder / "bids", folder / "out", *shared, *flags, *models)
    return folder / "out"


def noise_routes():
    rows, maps = [], MAPS | MORE_MAPS
    for route in ROUTES:
        snrs = (6, 10, 20, 40) if "phase" in route else (10, 20, 40)
        with scratch() as folder:
            output = run_route(folder, route, snrs, maps)
            for snr in snrs:
                cells = [
                    " ".join(f"{value:+.2f}" for value in own).replace("-0.00", "+0.00")
                    for own in errors(output, snr, maps).values()
                ]
                rows.append([route, snr, sigma_ratio(output, snr, snr), *cells])
    return table(["Route", "SNR", "σ, over the true one", *maps], rows)


def real_scan_change(folder, stem):
    """The change in white matter's FA and MD from denoising elsewhere, and both routes' σ."""
    data, acquisition, affine = load_scan(data_folder() / stem)
    routes = {
        "raw": (data, ()),
        "denoised": (noisy_head.dwidenoise(data, acquisition), ["--preprocessed"]),
    }
    for name, (values, flags) in routes.items():
        write_study(folder / name, {"01": values}, acquisition, affine=affine)
        run_participants(folder / name, folder / f"{name}-out", *_STILL, *flags, "--models", "dti")
    white = result(folder / "raw-out", "01", "atlas-tissue_dseg") == 1
    white &= result(folder / "denoised-out", "01", "desc-brain_mask") > 0
    names = ("model-dti_param-fa_dwimap", "model-dti_param-md_dwimap", "desc-noise_dwimap")
    ours, theirs = (
        np.array([np.nanmean(result(folder / f"{route}-out", "01", n)[white]) for n in names])
        for route in routes
    )
    return theirs / ours, warnings_of(folder / "denoised-out", "01")


REAL_HEADS = (
    "wholebrain/sub-axial/dwi/sub-axial_dir-PA_dwi",
    "wholebrain/sub-sagittal/dwi/sub-sagittal_dwi",
    "canon/sub-01/dwi/sub-01_dir-AP_dwi",
)


def real_scans_denoised_elsewhere():
    rows = []
    for stem in REAL_HEADS:
        with scratch() as folder:
            (fa, md, sigma), warnings = real_scan_change(folder, stem)
        is_unknown = any("σ is unknown" in text for text in warnings)
        name = "/".join(stem.split("/")[:2])
        rows.append(
            [f"`{name}`", f"{fa - 1:+.1%}", f"{md - 1:+.1%}", "unknown" if is_unknown else sigma]
        )
    return table(["Scan", "FA", "MD", "σ, over MP-PCA's from the raw scan"], rows)


CASES = [noise_routes, real_scans_denoised_elsewhere]
