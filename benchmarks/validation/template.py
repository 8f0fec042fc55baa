"""The study's template: how well real heads agree in it, and how a failed registration is told."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from benchmarks.brains import REAL_HEADS, fit_real_heads, in_template, read_brain
from benchmarks.cohorts import run_group, smooth_noise
from benchmarks.scans import data_folder, read
from benchmarks.tables import table
from benchmarks.timing import scratch
from smsi_bidsapp.io.derivatives.study_space import StoredTemplate
from smsi_bidsapp.io.formats.transforms import read_field
from smsi_bidsapp.io.inputs.hcp842 import hcp842_template
from smsi_bidsapp.registration.groupwise import align_affinely, align_nonlinearly, fa_correlation
from smsi_bidsapp.registration.nonlinear import register
from smsi_bidsapp.stages.template_image import load_template

# The white matter is where the atlas's map of it is above this.
WHITE = 0.5


@cache
def real_study():
    """The heads, their template, and their white matter's FA there and in the atlas's space."""
    atlas_folder = data_folder() / "hcp842"
    with scratch() as folder:
        fit_real_heads(folder)
        if run_group(folder, "--study-template", "--atlases", f"HCP842={atlas_folder}"):
            raise SystemExit("the group level failed")
        output = folder / "out"
        heads = {source: read_brain(output, source) for source in REAL_HEADS}
        atlas = load_template(hcp842_template(atlas_folder))[0]
        name = "tpl-study_from-ICBM152_to-study_mode-image_xfm.nii.gz"
        points = read_field(output / "group/template" / name)[0]
        is_white = atlas.at(points) > WHITE * atlas.values.max()
        in_study = {source: read(in_template(output, source))[is_white] for source in heads}
        template = StoredTemplate.load(output).read()
    in_atlas = {}
    for source, head in heads.items():
        found = register(head.volume, atlas)
        in_atlas[source] = head.volume.at(found.to_scan(points[is_white]))
    return heads, template, in_study, in_atlas


def agreement(first, second):
    is_shared = (first > 0) & (second > 0)
    return np.corrcoef(first[is_shared], second[is_shared])[0, 1]


def template_heads():
    _, _, *spaces = real_study()
    pairs = list(combinations(REAL_HEADS, 2))
    rows = {pair: [agreement(fa[pair[0]], fa[pair[1]]) for fa in spaces] for pair in pairs}
    # The last pair is one person's two sessions.
    between = np.mean([rows[pair] for pair in pairs[:-1]], axis=0)
    return table(
        ["Scans", "In the study's template", "In the atlas's space"],
        [
            *([", ".join(pair), *row] for pair, row in rows.items()),
            ["Mean of two people", *between],
        ],
    )


def faults(head, rng):
    """One head as it is, and with each fault."""
    shape, upright = head.mask.shape, np.abs(head.affine[2, :3]).argmax()
    heights = np.indices(shape)[upright] - np.argwhere(head.mask)[:, upright].mean()
    slab = np.abs(heights) * np.linalg.norm(head.affine[:3, upright]) < 30
    noisy = np.hypot(head.fa + rng.normal(0, 0.1, shape), 0.1) * head.mask
    pattern = np.abs(0.2 + 0.1 * smooth_noise(rng, 1, shape)[0]) * head.mask
    squeezed = head.affine @ np.diag([*np.where(np.arange(3) == upright, 0.3, 1), 1])
    return {
        "As it is": head,
        "A mouse's size": replace(
            head, affine=np.diag([0.08, 0.08, 0.08, 1]) @ head.affine,
            acquired_mm=0.08 * head.acquired_mm,
        ),
        "Noise of 0.1 in FA": replace(head, fa=noisy),
        "Half the FA": replace(head, fa=head.fa / 2),
        "Only a slab of 60 mm in the mask": replace(head, mask=head.mask & slab),
        "Slices 0.3 times as thick in the header": replace(head, affine=squeezed),
        "Slices in a random order": replace(
            head, **dict(zip(("fa", "md", "mask"), shuffled(head, upright, rng), strict=True))
        ),
        "FA without anatomy": replace(head, fa=pattern),
    }  # fmt: skip


def shuffled(head, axis, rng):
    order = rng.permutation(head.mask.shape[axis])
    return [image.take(order, axis) for image in (head.fa, head.md, head.mask)]


def template_failures():
    """Each head is registered to another head, which is harder than to a mean."""
    heads = real_study()[0]
    target, rows = heads["sub-axial"], []
    for name, head in faults(heads["sub-sagittal"], np.random.default_rng(0)).items():
        transforms = align_affinely(head, target), align_nonlinearly(head, target)
        rows.append([name, *(fa_correlation(head, target, found) for found in transforms)])
    return table(["The scan", "After affine registration", "After nonlinear registration"], rows)


CASES = [template_heads, template_failures]
