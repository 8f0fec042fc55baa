"""A scan's stored connectome, and what MRtrix3 makes of the same streamlines."""

import nibabel as nib
import numpy as np

from benchmarks.scans import read
from benchmarks.timing import mrtrix, scratch, timed_command


def matrix(stem, atlas, statistic):
    """`stem` is the path of a scan's files up to the end of its name."""
    path = f"{stem}_atlas-{atlas}_stat-{statistic}_relmat.tsv"
    return np.genfromtxt(path, delimiter="\t", skip_header=1)[:, 1:]


def tck2connectome(stem, atlas, radius=4, *, fod=None):
    """The counts; or, with the path of the `fod`, the sums of tcksift2's weights."""
    tracks, nodes = f"{stem}_streamlines.tck", f"{stem}_atlas-{atlas}_desc-nodes_dseg.nii.gz"
    with scratch() as folder:
        flags = ["-symmetric", "-assignment_radial_search", radius]
        if fod:
            white = read(f"{stem}_atlas-tissue_dseg.nii.gz") == 1
            image = nib.Nifti1Image(white.astype(np.float32), nib.load(fod).affine)
            nib.save(image, mask := folder / "white.nii")
            # With no threads, tcksift2 3.0.3 leaves out every fixel and gives equal weights.
            weights, settings = folder / "weights.txt", ("-proc_mask", mask, "-nthreads", 1)
            timed_command("tcksift2", tracks, fod, weights, *settings, "-quiet")
            flags += ["-tck_weights_in", weights]
        mrtrix("tck2connectome", tracks, nodes, folder / "matrix.csv", *flags)
        return np.loadtxt(folder / "matrix.csv", delimiter=",")


def agreement(first, second):
    """Pearson's r of the edges off the diagonal; and of their logarithms, where both have one."""
    first, second = (m[np.triu_indices(len(m), 1)] for m in (first, second))
    is_known, is_shared = np.isfinite(first + second), (first > 0) & (second > 0)
    logarithms = np.log(first[is_shared]), np.log(second[is_shared])
    return np.corrcoef(first[is_known], second[is_known])[0, 1], np.corrcoef(*logarithms)[0, 1]
