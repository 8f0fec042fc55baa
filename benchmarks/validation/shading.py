"""Intensity normalisation, and CSD of one shell: against truths, `mtnormalise` and DIPY."""

import warnings

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

from benchmarks.scans import data_folder, load_scan, read, write_scan
from benchmarks.tables import table
from benchmarks.timing import mrtrix, scratch
from smsi_bidsapp.analysis.tracts.csd import csd_fodfs
from smsi_bidsapp.core.signal.harmonics import harmonics, hemisphere, order_of, unit
from smsi_bidsapp.models import DTI, MSMT
from smsi_bidsapp.models.msmt.responses import UNIT_DENSITY, estimate_responses
from smsi_bidsapp.models.voxels import Voxels
from smsi_bidsapp.preprocess import brain_mask
from smsi_bidsapp.simulate import add_noise, brain_phantom, fibre_signal, isotropic_signal, protocol

SPHERE = hemisphere(2000)


def coil_shading(shape):
    """The gain of two coils beside the head. Its log is no polynomial."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    behind = 1 / (1 + x**2 + (y + 1.3) ** 2 + z**2)
    above = 1 / (1 + (x - 0.8) ** 2 + y**2 + (z - 1.1) ** 2)
    return 3 * np.hypot(behind, 0.7 * above)


def with_lesion(phantom, acquisition):
    """The phantom's data with a large, bright oedema near the surface; and the oedema's voxels."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in phantom.mask.shape), indexing="ij")
    lesion = phantom.mask & (np.sqrt((x - 0.4) ** 2 + (y - 0.3) ** 2 + z**2) < 0.4)
    data = phantom.data.copy()
    data[lesion] = 2500 * isotropic_signal(acquisition, 1.3)
    return data, lesion


def white_density(acquisition, data, mask, **options):
    """By MSMT-CSD for several shells, and by CSD for one."""
    if len(acquisition.shells) > 1:
        return MSMT(acquisition, **options).fit(data, mask)["wm"]
    fa = np.nan_to_num(DTI(acquisition, max_b=3000).fit(data, mask)["fa"])
    return csd_fodfs(acquisition, data, fa, mask)[..., 0] / UNIT_DENSITY


def spread(ratios):
    """The 95th percentile of the distance from the median, as a share of the median."""
    return float(np.percentile(np.abs(ratios / np.median(ratios) - 1), 95))


def known_shading():
    rows = []
    for name, shells, shape in (
        ("MSMT-CSD", {0: 4, 1000: 20, 2500: 40}, (22, 26, 20)),
        ("MSMT-CSD, 3 slices", {0: 4, 1000: 20, 2500: 40}, (40, 48, 3)),
        ("CSD, 12 at b = 1000", {0: 1, 1000: 12}, (30, 36, 26)),
        ("CSD, 40 at b = 2500", {0: 2, 2500: 40}, (30, 36, 26)),
    ):
        acquisition = protocol(shells)
        phantom = brain_phantom(acquisition, shape)
        gain = coil_shading((*shape[:2], max(shape[2], 20)))[..., : shape[2]]
        lesioned, lesion = with_lesion(phantom, acquisition)
        white = (phantom.labels > 2) & ~lesion
        plain = white_density(acquisition, phantom.data, phantom.mask)
        # Without shading, a density should follow white matter's mean weighted signal.
        if len(acquisition.shells) > 1:
            untouched = white_density(acquisition, phantom.data, phantom.mask, normalise=False)
        else:
            untouched = phantom.data[..., ~acquisition.is_b0].mean(axis=-1)
        errors = [spread(gain[white]), spread(plain[white] / untouched[white])]
        for data in (phantom.data, lesioned):
            shaded = white_density(acquisition, data * gain[..., None], phantom.mask)
            errors.append(spread(shaded[white] / plain[white]))
        callosum = float(np.median(plain[phantom.labels == 3]))
        rows.append([name, *(f"{error:.1%}" for error in errors), callosum])
    columns = ["Shading", "Change without shading", "Left of it", "Left, with a lesion", "Callosum"]
    return table(["Fit", *columns], rows)


def mrtrix_white_densities(data, acquisition, mask):
    """White matter's density by `dwi2fod` with two tissues, before and after `mtnormalise`."""
    voxels = Voxels(data, acquisition, np.arange(len(acquisition)), mask=mask)
    responses = estimate_responses(voxels).responses
    with scratch() as folder:
        options = [*write_scan(folder, data, acquisition, mask), "-lmax", "0,0"]
        masked, fits, outputs = ["-mask", folder / "mask.nii"], [], []
        for tissue in ("wm", "csf"):
            np.savetxt(folder / f"{tissue}.txt", responses[tissue][:, :1])
            fits += [folder / f"{tissue}.txt", folder / f"{tissue}.nii"]
            outputs += [folder / f"{tissue}.nii", folder / f"{tissue}_normalised.nii"]
        mrtrix("dwi2fod", "msmt_csd", folder / "dwi.nii", *fits, *options, *masked)
        mrtrix("mtnormalise", *outputs, *masked, "-balanced")
        return [read(path).reshape(mask.shape) / UNIT_DENSITY for path in outputs[:2]]


def beside_mtnormalise(data, acquisition, mask):
    """Densities in white matter: MRtrix3's before and after normalisation, and ours."""
    fa = np.nan_to_num(DTI(acquisition, max_b=3000).fit(data, mask)["fa"])
    before, after = mrtrix_white_densities(data, acquisition, mask)
    white = (fa > 0.3) & (after > 0.5)
    ours = csd_fodfs(acquisition, data, fa, white, mask=mask)[..., 0] / UNIT_DENSITY
    return before[white], after[white], ours[white]


def real_head(subject):
    """Data, acquisition and mask of a raw scan."""
    stem = min((data_folder() / f"wholebrain/sub-{subject}/dwi").glob("*_dwi.bval"))
    data, acquisition, affine = load_scan(stem.with_suffix(""))
    return data, acquisition, brain_mask(data, acquisition, np.linalg.norm(affine[:3, :3], axis=0))


def shading_against_mtnormalise():
    rows = []
    for subject in ("axial", "sagittal"):
        before, theirs, ours = beside_mtnormalise(*real_head(subject))
        variations = [f"{np.std(each) / np.mean(each):.1%}" for each in (before, theirs, ours)]
        ratio = ours / theirs
        agreement = np.corrcoef(np.log(ours / before), np.log(theirs / before))[0, 1]
        rows.append([f"`sub-{subject}`", *variations, agreement, np.median(ratio)])
    columns = ["Variation before", "`mtnormalise`", "Ours", "Correlation of the fields", "Ratio"]
    return table(["Scan", *columns], rows)


def crossing_errors(shells, angle, snr=30, count=100):
    """Ours and DIPY's median angle from a bundle to the fODF's highest point near it."""
    acquisition, rng = protocol(shells), np.random.default_rng(0)
    first, other = unit(rng.normal(size=(2, count, 3)))
    across = unit(np.cross(first, other))
    second = np.cos(np.radians(angle)) * first + np.sin(np.radians(angle)) * across
    single, partner = (fibre_signal(acquisition, axes, 1.7, 0.3) for axes in (first, second))
    data = add_noise(np.array([(single + partner) / 2, single]), 1 / snr, rng)[:, :, None]
    fa = np.broadcast_to(np.array([0.4, 0.8])[:, None, None], data.shape[:3])
    fod = csd_fodfs(acquisition, data, fa, fa > 0)[0, :, 0]
    order = order_of(fod.shape[1])
    with warnings.catch_warnings():
        # DIPY warns of super-resolution, which is the point of the constraint.
        warnings.simplefilter("ignore")
        gradients = gradient_table(acquisition.bvals, bvecs=acquisition.bvecs)
        response = np.array([1.7e-3, 0.3e-3, 0.3e-3]), 1.0
        model = ConstrainedSphericalDeconvModel(gradients, response, sh_order_max=order)
        theirs = model.fit(data[0, :, 0]).odf(Sphere(xyz=SPHERE))
    apart = np.degrees(np.arccos(np.minimum(np.abs(np.array([first, second]) @ SPHERE.T), 1)))
    errors = []
    for amplitudes in (fod @ harmonics(SPHERE, order).T, theirs):
        highest = np.where(apart < angle / 2, amplitudes, -np.inf).argmax(axis=2)
        errors.append(float(np.median(np.take_along_axis(apart, highest[..., None], 2))))
    return errors


def csd_against_dipy():
    rows = []
    for b, count in ((1000, 12), (2000, 20), (1000, 30), (2500, 40), (3000, 60)):
        errors = (crossing_errors({0: 2, b: count}, angle) for angle in (90, 60, 45))
        rows.append([f"{count} at b = {b}", *(f"{ours:.1f} ({dipy:.1f})" for ours, dipy in errors)])
    return table(["Directions", "90°", "60°", "45°"], rows)


CASES = [known_shading, shading_against_mtnormalise, csd_against_dipy]
