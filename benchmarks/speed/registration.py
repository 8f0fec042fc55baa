"""Our registration against DIPY's and ANTs', on a known warp and on three real heads."""

import nibabel as nib
import numpy as np

from benchmarks.registration import ants_syn, cropped, dipy_syn, jhu, known_warp, ours
from benchmarks.scans import data_folder, read
from benchmarks.studies import run_participants
from benchmarks.tables import table
from benchmarks.timing import scratch
from smsi_bidsapp.registration.volume import Volume, sample

METHODS = {"Ours": ours, "DIPY's SyN": dipy_syn, "ANTs' SyN with CC": ants_syn}


def real_heads():
    """The FA maps of three people, from the real command with its default steps."""
    heads = []
    for dataset, *flags in (
        ("wholebrain", "--participant-label", "axial"),
        ("wholebrain", "--participant-label", "sagittal"),
        ("rescan", "--session-id", "HFS"),
    ):
        with scratch() as folder:
            flags += ["--models", "dti"]
            run_participants(data_folder() / dataset, folder, *flags)
            fa = next(folder.glob("sub-*/**/*_model-dti_param-fa_dwimap.nii.gz"))
            mask = read(next(fa.parent.glob("*_desc-brain_mask.nii.gz"))) > 0
            heads.append(Volume(np.nan_to_num(read(fa)), nib.load(fa).affine, mask))
    return heads


def against_syn():
    template = cropped(jhu("FA-2mm"))
    points = template.points[template.values[template.mask] > 0.3 * template.values.max()]
    (warped, shown), heads = known_warp(template, np.random.default_rng(0)), real_heads()
    ours(warped, template, points)  # Compilation is not counted.
    rows, our_seconds = [], None
    for title, method in METHODS.items():
        seconds, moved = zip(*(method(s, template, points) for s in (warped, *heads)), strict=True)
        back = [sample(shown[..., axis], warped.affine, moved[0], 1) for axis in range(3)]
        errors = np.linalg.norm(np.transpose(back) - points, axis=1)
        agreement = np.corrcoef([head.at(p) for head, p in zip(heads, moved[1:], strict=True)])
        our_seconds = our_seconds or np.mean(seconds)
        rows.append([
            title,
            f"{np.mean(seconds):.1f}",
            f"{np.mean(seconds) / our_seconds:.1f}",
            errors.mean(),
            np.percentile(errors, 99),
            f"{agreement[np.triu_indices(3, 1)].mean():.3f}",
        ])  # fmt: skip
    columns = ["Method", "CPU-seconds", "Over ours", "Known warp: mean error (mm)"]
    return table([*columns, "99th percentile", "Real heads: r"], rows)
