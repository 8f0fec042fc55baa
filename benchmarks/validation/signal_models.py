"""Free-water DTI, QTI, SANDI, MAP-MRI and MSMT-CSD: against truths, and against their peers."""

import warnings

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.fwdti import FreeWaterTensorModel
from dipy.reconst.mapmri import MapmriModel
from scipy.ndimage import binary_erosion
from scipy.special import erf

from benchmarks.scans import data_folder, load_scan, multishell, read, write_scan
from benchmarks.studies import REAL_SCANS
from benchmarks.tables import table
from benchmarks.timing import mrtrix, run_peer, scratch
from smsi_bidsapp import Acquisition
from smsi_bidsapp.core.signal.harmonics import harmonics, hemisphere, unit
from smsi_bidsapp.models import DTI, MAPMRI, MSMT, QTI, SANDI, FreeWaterDTI
from smsi_bidsapp.simulate import add_noise, brain_phantom, fibre_signal, isotropic_signal, protocol
from smsi_bidsapp.simulate.protocols import spread_directions

FREE_WATER_TABLE = protocol({0: 6, 500: 32, 1500: 32})
SANDI_TABLE = protocol({0: 12, 500: 6, 1000: 30, 2000: 30, 3000: 40, 4000: 40, 6000: 60})
TIMINGS = {"large_delta": 0.022, "small_delta": 0.013}
# Of the derivative of the spherical Bessel function j₁, from Abramowitz and Stegun.
ROOTS = np.array([2.081576, 5.940370, 9.205840, 12.404445, 15.579236, 18.742646, 21.899696])


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def axes(count, rng):
    return unit(rng.normal(size=(count, 3)))


def dipy_table(acquisition, **options):
    return gradient_table(acquisition.bvals, bvecs=acquisition.bvecs, **options)


def fa_of(axial, radial):
    return (axial - radial) / np.sqrt(axial**2 + 2 * radial**2)


def wet_tissue(acquisition, count, snr, rng, has_sticks=False):
    """Signals, and their fw. With sticks, the tissue has the same tensor and some kurtosis."""
    fw, own = rng.uniform(0, 0.7, (count, 1)), axes(count, rng)
    tissue = fibre_signal(acquisition, own, 1.6, 0.35)
    if has_sticks:
        tissue = sum(fibre_signal(acquisition, own, 1.6, radial) for radial in (0, 0.7)) / 2
    clean = fw * isotropic_signal(acquisition, 3) + (1 - fw) * tissue
    return add_noise(1000 * clean, 1000 / snr, rng), fw[:, 0]


def free_water_errors(acquisition, count, snr, has_sticks=False):
    """Ours and DIPY's, each in fw, FA and MD."""
    signals, fw = wet_tissue(acquisition, count, snr, np.random.default_rng(0), has_sticks)
    ours = FreeWaterDTI(acquisition).fit(signals)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = FreeWaterTensorModel(dipy_table(acquisition)).fit(signals)
    return [
        np.array([rms(f - fw), rms(fa - fa_of(1.6, 0.35)), rms(md - 2.3 / 3)])
        for f, fa, md in (
            (ours["fw"], ours["fa"], ours["md"]),
            (theirs.f, theirs.fa, 1e3 * theirs.md),
        )
    ]


def free_water():
    tables, rows = {"500, 1500": FREE_WATER_TABLE, "1000, 2000": protocol("clinical")}, []
    for tissue, has_sticks in (("One tensor", False), ("With sticks", True)):
        for name, snr in (("500, 1500", 40), ("500, 1500", 20), ("1000, 2000", 40)):
            errors = np.transpose(free_water_errors(tables[name], 400, snr, has_sticks))
            rows.append([tissue, name, snr, *(f"{a:.3f} ({b:.3f})" for a, b in errors)])
    return table(["Tissue", "b", "SNR", "fw", "FA", "MD"], rows)


def btensor_table(shapes=(1, -0.5, 0)):
    linear = protocol({0: 4, 200: 6, 700: 10, 1400: 16, 2000: 30})
    bvals, bvecs = np.tile(linear.bvals, len(shapes)), np.tile(linear.bvecs, (len(shapes), 1))
    return Acquisition(bvals, bvecs, np.repeat(shapes, len(linear)))


def mixture(acquisition, parts, count, rng):
    """Of (share, axial, radial, κ) about one axis: signals, and their µFA."""
    own = axes(count, rng)
    signal = sum(share * fibre_signal(acquisition, own, *rest) for share, *rest in parts)
    shares, axial, radial, _ = np.transpose(parts)
    return signal, np.sqrt(shares @ (axial - radial) ** 2 / (shares @ (axial**2 + 2 * radial**2)))


MIXTURES = {
    "Aligned fibres": [(1, 1.7, 0.3, np.inf)],
    "The same, disordered": [(1, 1.7, 0.3, 0.01)],
    "Sticks and zeppelins, κ = 6": [(0.5, 2.2, 0, 6), (0.5, 1.6, 0.6, 6)],
    "Disordered, mildly anisotropic": [(1, 1.2, 0.5, 0.01)],
    "Fibres with 10% free water": [(0.9, 1.7, 0.3, 6), (0.1, 3, 3, 6)],
    "Two isotropic pools": [(0.5, 0.5, 0.5, 1), (0.5, 1.2, 1.2, 1)],
}


def qti():
    rows, rng, acquisition = [], np.random.default_rng(0), btensor_table()
    for name, parts in MIXTURES.items():
        signal, truth = mixture(acquisition, parts, 500, rng)
        rows.append([name, truth])
        for snr in (np.inf, 50, 25):
            ufa = QTI(acquisition).fit(add_noise(signal, 1 / snr, rng))["ufa"]
            rows[-1].append(f"{np.nanmean(ufa):.2f} ± {np.nanstd(ufa):.2f}")
    return table(["Tissue", "µFA", "No noise", "SNR 50", "SNR 25"], rows)


def liquid_crystal():
    """Its domains are all alike, and aligned to different degrees. Signals and their table."""
    stems = sorted((data_folder() / "btensor/sub-hex/dwi").glob("*.bval"))
    scans = [load_scan(stem.with_suffix("")) for stem in stems]
    linear, table = scans[0][:2]
    tensor, b0 = DTI(table, max_b=2000).fit(linear), linear[..., 0]
    inside = binary_erosion((tensor["md"] < 0.6) & (b0 > 0.5 * np.percentile(b0, 90)))
    names = "bvals", "bvecs", "bshapes"
    joined = Acquisition(*(np.concatenate([getattr(s[1], name) for s in scans]) for name in names))
    levels = [data[inside][:, own.is_b0].mean() for data, own, _ in scans]
    return np.hstack([s[0][inside] / level for s, level in zip(scans, levels, strict=True)]), joined


def qti_in_a_liquid_crystal():
    signals, acquisition = liquid_crystal()
    fit, rows = QTI(acquisition).fit(signals), []
    for low, high in ((0, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, 1)):
        own = (fit["fa"] > low) & (fit["fa"] <= high)
        medians = (np.median(fit[name][own]) for name in ("ufa", "op", "kiso"))
        rows.append([f"{low} to {high}", f"{own.sum():,}", *medians])
    return table(["FA", "Voxels", "Median µFA", "OP", "K_iso"], rows)


def sphere_signal(bvals, radius, large=22.0, small=13.0, diffusivity=3.0):
    """By the Gaussian phase: each mode's correlation is integrated over the pulses numerically."""
    times = (np.arange(700) + 0.5) * (large + small) / 700
    pulses = 1.0 * (times < small) - (times > large)
    lags = np.arange(-699, 700) * times[0] * 2
    overlap = np.correlate(pulses, pulses, "full") * (2 * times[0]) ** 2
    rates = diffusivity * (ROOTS / radius[:, None]) ** 2
    sizes = 2 * radius[:, None] ** 2 / (ROOTS**2 * (ROOTS**2 - 2))
    phases = [np.exp(-np.outer(own, np.abs(lags))) @ overlap for own in rates]
    apparent = np.sum(sizes * phases, axis=1) / (2 * small**2 * (large - small / 3))
    return np.exp(-np.outer(apparent, bvals / 1000))


def grey_matter(count, snr, rng, is_plain=True):
    """Signals and truths. Unless plain, radii vary in a voxel and the outside is anisotropic."""
    fextra, share = rng.uniform(0.1, 0.6, count), rng.uniform(0.15, 0.8, count)
    truth = {
        "fneurite": (1 - fextra) * share,
        "fsoma": (1 - fextra) * (1 - share),
        "fextra": fextra,
    }
    truth |= {"rsoma": rng.uniform(3, 11, count), "dneurite": rng.uniform(1.2, 2.8, count)}
    truth["dextra"], b = rng.uniform(0.7, 2.5, count), SANDI_TABLE.bvals
    root = np.sqrt(np.outer(truth["dneurite"], b / 1000) + 1e-12)
    sticks, outside = np.sqrt(np.pi) * erf(root) / (2 * root), -np.outer(truth["dextra"], b / 1000)
    spheres = sphere_signal(b, truth["rsoma"])
    if not is_plain:
        squares = (axes(count, rng) @ SANDI_TABLE.bvecs.T) ** 2
        sticks = (sticks + np.exp(-(root**2) * squares)) / 2
        outside = outside * (0.7 + 0.9 * squares)
        spheres = sum(sphere_signal(b, size * truth["rsoma"]) for size in (0.7, 1.3)) / 2
    parts = zip(("fneurite", "fsoma", "fextra"), (sticks, spheres, np.exp(outside)), strict=True)
    clean = sum(truth[name][:, None] * signal for name, signal in parts)
    return add_noise(1000 * clean, 1000 / snr, rng), truth


def amico_sandi(signals):
    """Its maps, and its seconds."""
    names = {"rsoma": "Rsoma", "dneurite": "Din", "dextra": "De"}
    names = {name: name for name in ("fneurite", "fsoma", "fextra")} | names
    with scratch() as folder:
        image = signals.reshape(50, 20, -1, len(SANDI_TABLE))
        seconds = run_peer("amico_sandi", folder, image, SANDI_TABLE, None, *TIMINGS.values())
        maps = {k: read(folder / f"amico/fit_{own}.nii.gz").ravel() for k, own in names.items()}
    return maps, seconds["fit"]


def sandi():
    rows, estimator = [], SANDI(SANDI_TABLE, **TIMINGS)
    for tissue, snr in (("Its model", 100), ("Its model", 30), ("Outside it", 50)):
        signals, truth = grey_matter(2000, snr, np.random.default_rng(0), tissue == "Its model")
        ours, theirs = estimator.fit(signals), amico_sandi(signals)[0]
        cells = [f"{rms(ours[k] - x):.2f} ({rms(theirs[k] - x):.2f})" for k, x in truth.items()]
        covered = min(np.mean(np.abs(ours[k] - x) < 2 * ours[f"{k}sd"]) for k, x in truth.items())
        rows.append([tissue, snr, *cells, f"{covered:.0%}"])
    return table(["Tissue", "SNR", *(f"`{name}`" for name in truth), "Least within 2 SD"], rows)


def real_voxels(name, count):
    if name == "dsi":
        data, acquisition, _ = load_scan(data_folder() / "dsi/sub-01/dwi/sub-01_dwi")
        mask = data[..., 0] > np.percentile(data[..., 0], 70)
    else:
        data, acquisition, mask = multishell(name)
    return data[mask][:: mask.sum() // count][:count], acquisition


def propagator_gaps(name, count):
    """Each voxel's relative distance from DIPY, in RTOP, RTAP and RTPP."""
    signals, acquisition = real_voxels(name, count)
    ours = MAPMRI(acquisition, **TIMINGS).fit(signals)
    gradients = dipy_table(acquisition, big_delta=0.022, small_delta=0.013)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = MapmriModel(gradients, radial_order=6, laplacian_weighting=0.2).fit(signals)
        return np.abs([ours[k] / getattr(theirs, k)() - 1 for k in ("rtop", "rtap", "rtpp")])


def mapmri_against_dipy():
    rows = []
    for name in REAL_SCANS:
        gaps = propagator_gaps(name, 500).max(axis=0)
        rows.append([f"`{name}`", f"{np.nanmedian(gaps):.4%}", f"{np.mean(gaps < 0.02):.1%}"])
    return table(["Scan", "Median distance", "Voxels within 2%"], rows)


def gaussian_indices(axial, radial, time):
    along, across = 4e-3 * np.pi * time * np.array([axial, radial])
    return {"rtop": along**-0.5 / across, "rtap": 1 / across, "rtpp": along**-0.5}


def mapmri():
    rows, rng, acquisition = [], np.random.default_rng(0), protocol("hcp")
    tissues = {
        "A Gaussian": [(1, 1.7, 0.3)],
        "Two, along one axis": [(0.5, 2.0, 0.15), (0.5, 1.4, 0.7)],
    }
    settings = (
        (np.inf, "auto", "signal"),
        (40, "auto", "signal"),
        (40, 0.02, "signal"),
        (40, "auto", "nongaussian"),
        (20, "auto", "signal"),
    )
    for name, parts in tissues.items():
        signal = mixture(acquisition, [(*part, np.inf) for part in parts], 300, rng)[0]
        truths = [(share, gaussian_indices(*rest, 0.022 - 0.013 / 3)) for share, *rest in parts]
        for snr, weight, penalised in settings:
            estimator = MAPMRI(acquisition, laplacian=weight, penalised=penalised, **TIMINGS)
            fit = estimator.fit(add_noise(signal, 1 / snr, rng))
            ratios = [fit[k] / sum(share * own[k] for share, own in truths) for k in truths[0][1]]
            cells = [f"{own.mean():.2f} ± {own.std():.2f}" for own in ratios]
            rows.append([name, f"{snr:g}".replace("inf", "∞"), str(weight), penalised, *cells])
    return table(["Tissue", "SNR", "`laplacian`", "`penalised`", "RTOP", "RTAP", "RTPP"], rows)


def dwi2fod(signals, acquisition, responses, directions=None):
    """MRtrix3's fODFs, and its seconds."""
    with scratch() as folder:
        options = write_scan(folder, signals.reshape(10, 10, -1, len(acquisition)), acquisition)
        for tissue, response in responses.items():
            np.savetxt(folder / f"{tissue}.txt", response)
        if directions is not None:
            x, y, z = directions.T
            np.savetxt(folder / "directions.txt", np.column_stack([np.arctan2(y, x), np.arccos(z)]))
            options += ["-directions", folder / "directions.txt"]
        files = [folder / f"{tissue}.{kind}" for tissue in responses for kind in ("txt", "nii")]
        seconds = mrtrix("dwi2fod", "msmt_csd", folder / "dwi.nii", *files, *options)
        return read(folder / "wm.nii").reshape(len(signals), -1), seconds


def distance(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def msmt_against_mrtrix():
    rows = []
    for name in ("2shell", "8shell"):
        signals, acquisition = real_voxels(name, 600)
        fit = MSMT(acquisition).fit(signals)
        same, own = (
            dwi2fod(signals, acquisition, fit.details["Responses"], directions)[0]
            for directions in (spread_directions(300), None)
        )
        ours = np.nan_to_num(fit["fod"])
        gaps = [distance(ours, same), distance(ours, own), distance(same, own)]
        gaps.append(distance(ours[:, 0], own[:, 0]))
        rows.append([f"`{name}`", *(f"{gap:.2%}" for gap in gaps)])
    columns = ["With our directions", "With its own", "Its two results", "Density, with its own"]
    return table(["Scan", *columns], rows)


def peak_errors(acquisition, snr, angle, rng, count=200):
    """The angle from each of two crossing bundles to the fODF's highest point near it."""
    phantom, first = brain_phantom(acquisition, (20, 24, 18), snr=snr), axes(count, rng)
    across = unit(np.cross(first, axes(count, rng)))
    second = np.cos(np.radians(angle)) * first + np.sin(np.radians(angle)) * across
    tissue = sum(
        0.3 * fibre_signal(acquisition, own, 2.3, 0, 30)
        + 0.15 * fibre_signal(acquisition, own, 1.4, 0.7, 30)
        for own in (first, second)
    )
    level = snr * phantom.sigma
    signals = add_noise(
        level * (tissue + 0.1 * isotropic_signal(acquisition, 3)), phantom.sigma, rng
    )
    fod = MSMT(acquisition).fit(np.vstack([signals, phantom.data[phantom.mask]]))["fod"][:count]
    sphere, errors = hemisphere(4000), []
    for own in (first, second):
        apart = np.degrees(np.arccos(np.minimum(np.abs(own @ sphere.T), 1)))
        heights = np.where(apart < angle / 2, fod @ harmonics(sphere, 8).T, -np.inf)
        errors.append(apart[np.arange(count), heights.argmax(axis=1)])
    return np.concatenate(errors)


def msmt():
    rng = np.random.default_rng(0)
    rows = [
        [
            f"`{name}`",
            snr,
            *(np.median(peak_errors(protocol(name), snr, a, rng)) for a in (90, 60, 45)),
        ]
        for name, snr in (("hcp", 30), ("clinical", 30), ("clinical", 15))
    ]
    return table(["Protocol", "SNR", "90°", "60°", "45°"], rows, digits=1)


CASES = [
    free_water,
    qti,
    qti_in_a_liquid_crystal,
    sandi,
    mapmri_against_dipy,
    mapmri,
    msmt_against_mrtrix,
    msmt,
]
