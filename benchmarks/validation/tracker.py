"""The tracker and the connectomes, against MRtrix3 and DIPY, and between two scans of one head."""

import shutil
from itertools import combinations

import nibabel as nib
import numpy as np

from benchmarks import fibres
from benchmarks.connectomes import agreement, matrix, tck2connectome
from benchmarks.scans import data_folder
from benchmarks.studies import run_participants
from benchmarks.tables import table
from benchmarks.timing import scratch
from benchmarks.validation.atlases import write_heads
from smsi_bidsapp.analysis.tracts.by_tracts import TRACT_BUNDLES, Corridor, TractSelection
from smsi_bidsapp.analysis.tracts.tracking import FodfTracker
from smsi_bidsapp.io.formats.labels import each_layer
from smsi_bidsapp.io.formats.tables import read_table
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.io.inputs.hcp842 import tract_names

DIRECTIONS = ("AP", "PA")
# MRtrix3 and DIPY take minutes for more.
TRACKED, WEIGHTED = 20_000, 200_000


def tracker_phantoms():
    rows = [[name] for name in (*fibres.PHANTOMS, "Drift round the hairpin (mm)")]
    for track in fibres.TRACKERS.values():
        for row, make in zip(rows, fibres.PHANTOMS.values(), strict=False):
            fod, region, ends = make()
            true, false = fibres.connections(track(fod, region, fibres.AFFINE, 2000), ends)
            row.append(f"{true:.0%}, {false:.0%}")
        lines = track(fod, region, fibres.AFFINE, 2000, fibres.right_leg(region))
        rows[-1].append(fibres.outward_drift(lines))
    return table(["Phantom", *fibres.TRACKERS], rows, 1)


def preprocess(folder):
    """Write `sub-axial`'s AP and PA, each preprocessed alone, as the dataset `folder`/bids."""
    write_heads(folder / "raw")
    flags = "--models", "dti", "--participant-label", "axial", "--remove-work"
    run_participants(folder / "raw", folder / "pre", *flags)
    for path in (folder / "pre").glob("sub-*/ses-*/dwi/*desc-preproc_dwi.*"):
        target = folder / "bids" / path.relative_to(folder / "pre").parent
        target.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target / path.name.replace("_desc-preproc", ""))
    shutil.copy(folder / "raw/dataset_description.json", folder / "bids")


def run(folder, name, *flags):
    """The real command. Returns the paths of the two scans' files, up to the end of their names."""
    flags = "--preprocessed", "--debias", "none", "--models", "dti", *flags
    run_participants(folder / "bids", folder / name, *flags)
    return [folder / name / f"sub-axial/ses-{d}/dwi/sub-axial_ses-{d}" for d in DIRECTIONS]


def density(lines, shape, affine):
    voxels = np.rint(lines.moved(np.linalg.inv(affine)).points).astype(int)
    indices = np.ravel_multi_index(voxels.T, shape, mode="clip")
    return np.bincount(indices, minlength=np.prod(shape)).reshape(shape)


def bundle_voxels(stem, lines, tracker, affine):
    """The voxels of each bundle that has 20 of the `lines` or more."""
    field = read_field(f"{stem}_from-ICBM152_to-dwi_mode-image_xfm.nii.gz")[0]
    selection, found = TractSelection(tracker, field, affine, lines, {}), {}
    names = tract_names(data_folder() / "hcp842")
    for index, volume, grid in each_layer(data_folder() / "hcp842/HCP842_tractography.nii.gz"):
        for rule in (rule for rule in TRACT_BUNDLES if rule.tract == names[index]):
            bundle = selection.find(rule, Corridor(volume > 0.5, grid.affine), 0).streamlines
            if len(bundle) >= 20:
                found[rule.name] = density(bundle, field.shape[:3], affine)
    return found


def weighted_dice(first, second):
    """The share of two bundles' points that lie in voxels which both bundles reach."""
    return (first + second)[(first > 0) & (second > 0)].sum() / (first + second).sum()


def against_ifod2(stem):
    image = nib.load(f"{stem}_model-csd_param-fod_dwimap.nii.gz")
    fod, affine = image.get_fdata(dtype=np.float32), image.affine
    region = fod[..., 0] > 0
    tracker = FodfTracker(fod, region, affine)
    sets = {
        "Ours": tracker.track(TRACKED),
        "iFOD2": fibres.ifod2(fod, region, affine, TRACKED),
        "iFOD2 again": fibres.ifod2(fod, region, affine, TRACKED),
    }
    densities = {name: density(lines, region.shape, affine)[region] for name, lines in sets.items()}
    bundles = {name: bundle_voxels(stem, lines, tracker, affine) for name, lines in sets.items()}
    rows = []
    for a, b in list(combinations(sets, 2))[::2]:
        dice = [weighted_dice(bundles[a][n], bundles[b][n]) for n in bundles[a].keys() & bundles[b]]
        correlation = np.corrcoef(densities[a], densities[b])[0, 1]
        rows.append([f"{a}, {b}", correlation, len(dice), np.median(dice)])
    return table(["Trackers", "Track density: r", "Bundles", "Their median overlap"], rows)


def profile_correlations(stems):
    found = []
    for rule in TRACT_BUNDLES:
        paths = [stem.with_name(f"{stem.name}_bundle-{rule.name}_profile.tsv") for stem in stems]
        if all(path.exists() for path in paths):
            found.append(np.corrcoef([read_table(path).numbers("dti_fa") for path in paths])[0, 1])
    return found


def repeatability(folder):
    atlas = data_folder() / "hcp842"
    profiles = profile_correlations(
        stems := run(folder, "bundles", "--atlases", f"HCP842={atlas}", "--tractography")
    )
    flags = ["--connectome", f"CerebrA={atlas}"]
    full = run(folder, "full", *flags)
    rows = [
        [f"AP and PA: `{name}`", *agreement(*(matrix(stem, "CerebrA", name) for stem in full))]
        for name in ("count", "weight", "dtifa")
    ]
    flags += ["--tractography", "--streamlines", WEIGHTED, "--set", "tractography.trx_count=1"]
    theirs = []
    for seed in (1, 2):
        stem = run(folder, f"seed{seed}", *flags, "--session-id", "AP", "--random-seed", seed)[0]
        theirs.append(
            tck2connectome(stem, "CerebrA", fod=f"{stem}_model-csd_param-fod_dwimap.nii.gz")
        )
    rows += [
        ["Our weights and `tcksift2`'s", *agreement(matrix(stem, "CerebrA", "weight"), theirs[1])],
        ["`tcksift2`'s from two seeds", *agreement(*theirs)],
    ]
    differing = np.nansum(
        np.abs(np.triu(matrix(stem, "CerebrA", "count") - tck2connectome(stem, "CerebrA")))
    )
    return "\n\n".join([
        against_ifod2(stems[0]),
        f"The FA profiles of {len(profiles)} bundles correlate between AP and PA at a median of "
        f"{np.median(profiles):.3f}.",
        table(["CerebrA's edges", "r", "r of the logarithms"], rows, 3),
        f"The counts differ from `tck2connectome`'s by {differing:.0f} in all.",
    ])  # fmt: skip


def tracker_real_head():
    with scratch() as folder:
        preprocess(folder)
        return repeatability(folder)


CASES = [tracker_phantoms, tracker_real_head]
