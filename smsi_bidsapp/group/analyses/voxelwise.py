"""--voxelwise: permutation tests of the maps in a common space, and on the skeleton."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smsi_bidsapp._version import __version__
from smsi_bidsapp.analysis.tissue import white_threshold
from smsi_bidsapp.core.errors import DataError, MissingInputError, UsageError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.group.analyses.skeleton import SkeletonProjection, regions_of
from smsi_bidsapp.group.analyses.study_template import StudyTemplate
from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.cluster_table import cluster_rows
from smsi_bidsapp.group.contrast_analysis import ContrastAnalysis
from smsi_bidsapp.group.design import Contrast
from smsi_bidsapp.group.family import family_of
from smsi_bidsapp.group.map_tests import MapStack
from smsi_bidsapp.group.questions import CLUSTER, MEASURES, PERMUTATIONS, Questions, permutations_of
from smsi_bidsapp.io.derivatives.cohort import Measure
from smsi_bidsapp.io.derivatives.maps import write_image
from smsi_bidsapp.io.derivatives.space_regions import Region, regions_in_space
from smsi_bidsapp.io.derivatives.template_maps import (
    Coverage,
    MapKey,
    find_lesion_masks,
    find_template_maps,
)
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.qc.group.contrasts import (
    Cause,
    MapTestRecord,
    Obstacle,
    PermutationRecord,
    SmoothingRecord,
)
from smsi_bidsapp.qc.group.lesions import UnmaskedLesions
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.registration.brain_size import brain_scale
from smsi_bidsapp.reports.group.labels import map_label
from smsi_bidsapp.reports.group.voxelwise import ClusterRow, MapResult, VoxelwiseReport

# Flipping the signs of n clusters gives 2ⁿ⁻¹ two-sided results. With five, no p is below 1 / 16.
_FEWEST_CLUSTERS = 6
# A third of the length of a human brain. A larger number is a slip, such as one in micrometres.
_MOST_SMOOTHING_MM = 50
# The words for signs that would otherwise be lost from a file's name, as in ApoE4+ and ApoE4-.
_SIGNS = {"+": "Plus", "-": "Minus", "−": "Minus", "<": "Below", ">": "Above", ".": "Point"}
VOXELWISE = Flag(
    "voxelwise",
    "also test the maps in each output space, in the study's template and on its skeleton, by "
    "permutation with TFCE",
    takes="nothing",
)
SMOOTH = Flag(
    "smooth",
    "for --voxelwise: smooth each subject's maps, but not the skeleton, by a Gaussian of this full "
    "width at half maximum, in mm (default: 0)",
    "FWHM",
)
_DESCRIPTIONS = {
    "effect": "The tested coefficient, in the map's unit",
    "t": "The coefficient's t",
    "pfwe": "Two-sided p of the TFCE, corrected for all voxels of this map; 1 where not tested",
}


class _Space(NamedTuple):
    """A common space's files, by the index of the scan, and the `scans` that should have them.

    `regions` finds the named regions in the part that the scans cover.
    """

    maps: dict[MapKey, dict[int, Path]]
    lesion_masks: dict[int, Path]
    scans: list[int]
    regions: Callable[[Coverage], list[Region]]


class _Target(NamedTuple):
    """One map to test. `scans` should have it, and `regions` gives the regions of its space."""

    key: MapKey
    stack: MapStack
    scans: list[int]
    regions: Callable[[], list[Region]]

    @property
    def place(self) -> str:
        return "on the skeleton" if self.stack.is_skeleton else f"in {self.key.space}"


class Voxelwise(Analysis):
    """It tests the same contrasts as the regions get, in each map of the family."""

    name = "voxelwise"
    switch = VOXELWISE
    options = (PERMUTATIONS, SMOOTH)
    needs = ContrastAnalysis

    @classmethod
    def check_flags(cls, questions: Questions) -> None:
        permutations_of(questions)
        _fwhm_mm(questions)

    @cached_property
    def _in_output_spaces(self) -> dict[MapKey, dict[int, Path]]:
        return find_template_maps(self.study.cohort.members)

    @property
    def _keys(self) -> list[MapKey]:
        """All maps that there will be when this analysis runs."""
        templates = StudyTemplate.in_plan(self.plan)
        return [*self._in_output_spaces, *(key for t in templates for key in t.expected_maps)]

    @property
    def _permutations(self) -> int:
        return permutations_of(self.questions)

    def further_measures(self) -> Sequence[Measure]:
        return [key.as_measure() for key in self._keys]

    def check(self) -> None:
        family = family_of(self.further_measures(), self.questions[MEASURES])
        self._chosen = [key for key, is_in in zip(self._keys, family, strict=True) if is_in]
        if not self._chosen:
            raise MissingInputError(
                f"--voxelwise needs the maps in an output space, and {self.study.output} has none "
                "of them. Add --study-template, or run the participant level with --output-spaces."
            )
        if self.questions[CLUSTER] and (count := self.study.clusters.max() + 1) < _FEWEST_CLUSTERS:
            raise DataError(
                f"--voxelwise needs {_FEWEST_CLUSTERS} clusters or more, and the column "
                f"{self.questions[CLUSTER]} makes {count}. With so few, no p can reach 0.05."
            )

    def run(self, folder: Path) -> Outcome:
        members, acquisitions = self.study.cohort.members, self.study.acquisitions
        contrasts = [
            c for analysis in ContrastAnalysis.in_plan(self.plan) for c in analysis.contrasts
        ]
        tests = list(product(dict.fromkeys(acquisitions), _named(contrasts)))
        fwhm_mm, files = _fwhm_mm(self.questions), dict[str, Path]()
        report = VoxelwiseReport(self._permutations, fwhm_mm)
        spaces = list(self._spaces())
        records: list[Record] = [PermutationRecord(self._permutations), self._unmasked(spaces)]
        has_one_place = len(spaces) == 1 and not SkeletonProjection.in_plan(self.plan)
        scale = 1.0
        for target in (target for space in spaces for target in self._targets(space)):
            key, stack, coverage = target.key, target.stack, target.stack.coverage
            scale = min(scale, brain_scale(coverage.mask, coverage.grid.affine))
            for acquisition, (name, contrast) in tests:
                label = map_label(key.as_measure(acquisition))
                title = f"{label}{'' if has_one_place else f' {target.place}'}: {contrast.title}"
                is_chosen = np.array(acquisitions)[contrast.scans] == acquisition
                is_chosen &= np.isin(contrast.scans, target.scans)
                has_map = np.isin(contrast.scans, list(stack.paths))
                result = stack.test(
                    title, contrast, is_chosen & has_map, self._permutations, self.questions
                )
                obstacle = None
                if result:
                    stem = folder / "voxelwise" / _stem(target, acquisition, name)
                    clusters = cluster_rows(result, coverage.grid, target.regions)
                    files |= self._write(stem, contrast, stack, result, clusters)
                    skeleton = stack.mask if stack.is_skeleton else None
                    report.add(title, result, clusters, coverage, skeleton)
                else:
                    obstacle = contrast.obstacle() or Obstacle(Cause.FEW_MAPS, contrast.term.name)
                lacking = tuple(members[i].source for i in contrast.scans[is_chosen & ~has_map])
                records.append(MapTestRecord(title, lacking, obstacle))
        return Outcome(files, [*records, SmoothingRecord(fwhm_mm, scale)], report.section())

    def _spaces(self) -> Iterator[_Space]:
        """The output spaces that have a chosen map, and then the template of this run."""
        members, found = self.study.cohort.members, self._in_output_spaces
        for name in dict.fromkeys(key.space for key in self._chosen if key in found):
            maps = {key: paths for key, paths in found.items() if key.space == name}
            # Any map of a scan tells the name of its lesion mask.
            any_map = {scan: path for paths in maps.values() for scan, path in paths.items()}
            lesion_masks, scans = find_lesion_masks(members, any_map), list(range(len(members)))
            yield _Space(maps, lesion_masks, scans, partial(regions_in_space, members, name))
        if templates := StudyTemplate.in_plan(self.plan):
            template = templates[0]
            # The template's own warning names the scans that failed to register.
            scans = sorted({scan for paths in template.maps.values() for scan in paths})

            def regions(coverage: Coverage) -> list[Region]:
                return regions_of(template, coverage.mask)

            yield _Space(template.maps, template.lesion_masks, scans, regions)

    def _unmasked(self, spaces: list[_Space]) -> UnmaskedLesions:
        """The scans that have a table of their lesions, and a tested map without a lesion mask."""
        lacking = {
            scan
            for space in spaces
            for key in self._chosen
            for scan in space.maps.get(key, ())
            if scan not in space.lesion_masks
        }
        members = (self.study.cohort.members[scan] for scan in sorted(lacking))
        return UnmaskedLesions(tuple(m.source for m in members if "lesion" in m.tables))

    def _targets(self, space: _Space) -> Iterator[_Target]:
        """A space's chosen maps. If it has FA, that gives the coverage and the white matter."""
        threads, fwhm_mm = self.questions.threads, _fwhm_mm(self.questions)
        fa = next((paths for key, paths in space.maps.items() if key.param == "fa"), None)
        shared = Coverage.of(fa, space.lesion_masks, threads) if fa else None
        regions = None
        for key in (key for key in self._chosen if space.maps.get(key)):
            coverage = shared or Coverage.of(space.maps[key], space.lesion_masks, threads)
            regions = regions or cache(partial(space.regions, coverage))
            mask = coverage.mask
            if fa and key.model in ESTIMATORS and ESTIMATORS[key.model].tissues == ("white",):
                mask = mask & (coverage.mean > white_threshold(coverage.mean[mask]))
            stacks = [MapStack(space.maps[key], coverage, mask, fwhm_mm)]
            for projection in SkeletonProjection.in_plan(self.plan):
                if key in projection.maps:
                    skeleton = projection.skeleton.mask & coverage.mask
                    stacks += [MapStack(projection.maps[key], coverage, skeleton, is_skeleton=True)]
            yield from (_Target(key, stack, space.scans, regions) for stack in stacks)

    def _write(
        self,
        stem: Path,
        contrast: Contrast,
        stack: MapStack,
        result: MapResult,
        clusters: list[ClusterRow],
    ) -> dict[str, Path]:
        about = {
            "Contrast": contrast.title,
            "Adjusted": [str(term) for term in contrast.adjusted],
            "Subjects": result.subjects,
            "WithinSubjects": result.is_within,
            "Permutations": self._permutations,
            "Resampling": result.resampling,
            "TFCE": {
                "E": result.tfce.extent_exponent,
                "H": result.tfce.height_exponent,
                "Neighbours": result.tfce.neighbours,
            },
            "SmoothingFWHM": stack.fwhm_mm,
            "Seed": self.questions.seed,
            "SoftwareVersion": __version__,
        }
        table = stem.with_name(f"{stem.name}_clusters.tsv")
        write_table(table, (row._asdict() for row in clusters), ClusterRow._fields)
        files = {table.stem: table}
        for statistic, image in {"effect": result.effect, "t": result.t, "pfwe": result.p}.items():
            name = f"{stem.name}_stat-{statistic}_statmap"
            sidecar = {"Description": _DESCRIPTIONS[statistic], **about}
            write_image(stem.with_name(name), image, stack.coverage.grid, sidecar)
            files[name] = stem.with_name(f"{name}.nii.gz")
        return files


def _fwhm_mm(questions: Questions) -> float:
    """The value of --smooth, checked."""
    try:
        fwhm = float(questions[SMOOTH] or 0)
    except ValueError:
        fwhm = math.nan
    if not 0 <= fwhm <= _MOST_SMOOTHING_MM:
        raise UsageError(
            f"--smooth takes a width in mm from 0 to {_MOST_SMOOTHING_MM}, such as 4. It was given "
            f"{questions[SMOOTH]!r:.40}."
        )
    return fwhm


def _stem(target: _Target, acquisition: str, contrast: str) -> str:
    key, start = target.key, f"acq-{acquisition}_" if acquisition else ""
    end = f"{'_desc-skeleton' if target.stack.is_skeleton else ''}_contrast-{contrast}"
    return f"{start}{key.space}_model-{key.model}_param-{key.param}{end}"


def _named(contrasts: list[Contrast]) -> Iterator[tuple[str, Contrast]]:
    """Pair each contrast with a label for its files, such as patientVscontrol.

    Signs are spelled out where words would be confused without them, as in ApoE4PlusVsApoE4Minus.
    """
    pairs = [c.groups[::-1] or (c.term.name,) for c in contrasts]
    words = {word for pair in pairs for word in pair}
    uses = Counter(_letters(word) for word in words)
    signs = str.maketrans(_SIGNS)
    labels = {w: _letters(w if uses[_letters(w)] == 1 else w.translate(signs)) for w in words}
    names = ["Vs".join(labels[word] for word in pair) for pair in pairs]
    for index, (name, contrast) in enumerate(zip(names, contrasts, strict=True), start=1):
        is_clear = name and [other.lower() for other in names].count(name.lower()) == 1
        yield name if is_clear else f"{name}{index}", contrast


def _letters(word: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", word)[:40]
