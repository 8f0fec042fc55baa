"""--study-template: an unbiased template of the study's scans, and their maps in its space."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from smsi_bidsapp.core.errors import DataError, MissingInputError
from smsi_bidsapp.core.options import Flag
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.group.base import Analysis, Outcome
from smsi_bidsapp.group.jobs import Job, RunJobs
from smsi_bidsapp.group.questions import SKELETON, Questions
from smsi_bidsapp.group.template.atlases import (
    AtlasRegistration,
    Labelling,
    LabelVote,
    ScanLabels,
    TemplateAtlas,
    choose_atlases,
)
from smsi_bidsapp.group.template.building import MOST_SUBJECTS, building_jobs
from smsi_bidsapp.group.template.placing import Placing, path_of_field
from smsi_bidsapp.group.template.scans import ScanFiles, balanced_sample, files_of, strata_of
from smsi_bidsapp.group.template.subjects import SubjectMean
from smsi_bidsapp.io.derivatives.manifest import STUDY_SPACE, Manifest, is_in_study_space
from smsi_bidsapp.io.derivatives.study_space import (
    TEMPLATE,
    Placement,
    StoredTemplate,
    are_unchanged,
    remove_files,
    save_template,
    template_folder,
)
from smsi_bidsapp.io.derivatives.template_maps import LESION_MASK, MapKey
from smsi_bidsapp.io.formats.atomic import copy_file
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.names import folder_of, in_space, map_name
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.inputs.ratings import FAIL
from smsi_bidsapp.qc.group.template import (
    ReplacedTemplate,
    ScanFit,
    TemplateFits,
    TemplateSample,
)
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.reports.group.template import template_section
from smsi_bidsapp.statistics.tools import codes_of

STUDY_TEMPLATE = Flag(
    "study-template",
    "build an unbiased template from the study's FA and MD, or use the one that is there, and "
    "write every scan's maps in space-study",
    takes="nothing",
)
REBUILD = Flag(
    "rebuild-template",
    "build the study's template anew, as after adding many subjects",
    takes="nothing",
)
_SPACE = f"space-{STUDY_SPACE}"
_NO_TENSOR = "it has no FA and MD. Run the participant level with dti among its --models."
# Nipype's bookkeeping grows with the square of the graph.
_SUBJECTS_PER_GRAPH = 100


class StudyTemplate(Analysis):
    """An output folder has one template, which all its analyses share.

    `expected_maps` is known before `prepare`, and all else after it.

    Attributes
    ----------
    maps : dict
        Each map's files, by the index of the scan. Scans that failed to register are not in it.
    lesion_masks : dict
        Likewise, for the scans that have lesions.
    grid, mean_fa, mask
        The template's grid, and its FA and its brain (x, y, z).
    atlases : dict of TemplateAtlas
        By name.
    """

    name = "template"
    switch = STUDY_TEMPLATE
    options = (REBUILD,)
    has_jobs = True

    maps: dict[MapKey, dict[int, Path]]
    lesion_masks: dict[int, Path]
    grid: Grid
    mean_fa: Array
    mask: Array
    atlases: dict[str, TemplateAtlas]

    @classmethod
    def is_asked(cls, questions: Questions) -> bool:
        return bool(questions[STUDY_TEMPLATE] or questions[SKELETON])

    @property
    def folder(self) -> Path:
        return template_folder(self.study.output)

    @cached_property
    def expected_maps(self) -> list[MapKey]:
        found = (found for scan in self._scans.values() for found in scan.maps)
        return list(dict.fromkeys(MapKey(_SPACE, model, param) for model, param, _ in found))

    @cached_property
    def _scans(self) -> dict[int, ScanFiles]:
        """The scans that have FA and MD, by their index."""
        members = enumerate(self.study.cohort.members)
        return {index: files for index, member in members if (files := files_of(member))}

    @cached_property
    def _subjects(self) -> dict[str, list[int]]:
        """The indices of each subject's scans, by its label."""
        subjects: dict[str, list[int]] = {}
        for index in self._scans:
            subjects.setdefault(self.study.cohort.members[index].subject, []).append(index)
        return subjects

    @cached_property
    def _sample(self) -> list[str]:
        """The subjects of a new template. A subject's first scan tells its groups."""
        factors = [codes_of(self.study.acquisitions), *map(strata_of, self.study.terms.values())]
        labels, firsts = list(self._subjects), [scans[0] for scans in self._subjects.values()]
        return [labels[i] for i in balanced_sample(np.transpose(factors)[firsts], MOST_SUBJECTS)]

    def check(self) -> None:
        output = self.study.output
        if len(self._scans) < 2:
            raise MissingInputError(
                f"a study's template needs the FA and MD of two scans or more, and {output} has "
                f"those of {len(self._scans)}. Run the participant level with dti among its "
                "--models."
            )
        for member in self.study.cohort.members:
            if any(map(is_in_study_space, Manifest.load(output, member.source).current)):
                raise DataError(
                    f"{member.source} has results in a template that --templates called "
                    f"{STUDY_SPACE}, and the study's own would overwrite them. Give that template "
                    "another name, in a new output folder."
                )
        self._chosen_atlases = choose_atlases(self.questions.atlases, self.study.cohort.members)
        self._earlier = StoredTemplate.load(output)
        self._why_built = self._why_to_build()

    def _why_to_build(self) -> str:
        """Empty if the template in the folder is kept. New or unselected scans leave it valid."""
        study = self.study
        if not self._earlier:
            return "there was none"
        if self.questions[REBUILD]:
            return f"of --{REBUILD.name}"
        present = {scan.brain.source: scan.brain for scan in self._scans.values()}
        unselected = {entry.name for entry in study.unselected}
        for source, digests in self._earlier.scans.items():
            if study.ratings.of(source).rating == FAIL:
                return f"{source} was in it, and is excluded"
            if source not in present and not {source, source.partition("_")[0]} & unselected:
                return f"{source} was in it, and has no current results"
            names = {path.name for path in present[source].paths} if source in present else digests
            folder = study.output / folder_of(source)
            if set(names) != set(digests) or not are_unchanged(folder, digests):
                return f"{source} was in it, and its maps have changed"
        return ""

    def describe(self) -> list[str]:
        if self._earlier and not self._why_built:
            kept = f"The study's template of {len(self._earlier.subjects)} subjects is kept"
            count = len(self._pending(self._earlier))
            return [f"{kept}; {count} of {len(self._subjects)} subjects need registering to it"]
        counts = f"{len(self._sample)} of {len(self._subjects)} subjects"
        return [f"The study's template is built from {counts}, because {self._why_built}"]

    def cautions(self) -> Sequence[Record]:
        if self._why_built or not self._earlier:
            return ()
        study, subjects = self.study, self._earlier.subjects
        is_in = np.array([member.subject in subjects for member in study.cohort.members])
        groups = (study.terms[name] for name in study.of_interest)
        unrepresented = tuple(
            f"{term.name} = {level}"
            for term in groups
            if term.why_categorical
            for level in term.distinct
            if level not in term.levels[is_in]
        )
        return [TemplateSample(self._earlier.sampled, len(self._sample), unrepresented)]

    def prepare(self, run_jobs: RunJobs) -> None:
        output = self.study.output
        if self._why_built:
            jobs = building_jobs([self._subject_mean(label) for label in self._sample])
            mean = run_jobs(self.name, jobs)[jobs[-1].key].load()
            averaged = (s.brain for s in self._scans.values() if s.brain.source in mean.scans)
            save_template(output, mean.brain, averaged, len(self._sample))
        if not (template := StoredTemplate.load(output)):
            raise DataError(f"{self.folder} was changed while this run used it. Run it again.")
        self._template, self.grid, brain = template, template.grid, template.read()
        self.mean_fa, self.mask = brain.fa, brain.mask

        pending = self._pending(template)
        for first in range(0, len(pending), _SUBJECTS_PER_GRAPH):
            placings = pending[first : first + _SUBJECTS_PER_GRAPH]
            run_jobs(self.name, [*(self._subject_mean(job.label) for job in placings), *placings])
        self._gather_scans()
        self._labellings: list[Labelling] = list(run_jobs(self.name, self._atlas_jobs()).values())
        self._publish_atlases()

    def _subject_mean(self, label: str) -> SubjectMean:
        return SubjectMean(label, tuple(self._scans[i].brain for i in self._subjects[label]))

    def _pending(self, template: StoredTemplate) -> list[Placing]:
        jobs = (
            Placing(label, tuple(self._scans[i] for i in indices), template, self.study.output)
            for label, indices in self._subjects.items()
        )
        return [job for job in jobs if not job.is_done()]

    def _gather_scans(self) -> None:
        self.maps, self.lesion_masks = {key: {} for key in self.expected_maps}, {}
        self._fits: dict[int, ScanFit] = {}
        for index, member in enumerate(self.study.cohort.members):
            source, scan = member.source, self._scans.get(index)
            if not (scan and (placement := Placement.load(self.study.output, source))):
                self._fits[index] = ScanFit(source, None, _NO_TENSOR, is_averaged=False)
                continue
            is_averaged = source in self._template.scans
            self._fits[index] = ScanFit(
                source, placement.correlation, placement.failure, is_averaged
            )
            if placement.failure:
                continue
            name = in_space(source, STUDY_SPACE)
            for model, param, _ in scan.maps:
                path = member.folder / f"{map_name(name, model, param)}.nii.gz"
                self.maps[MapKey(_SPACE, model, param)][index] = path
            if scan.brain.lesion:
                self.lesion_masks[index] = member.folder / f"{name}_{LESION_MASK}.nii.gz"
        self.maps = {key: paths for key, paths in self.maps.items() if paths}
        if not self.maps:
            fit = self._fits[next(iter(self._scans))]
            raise DataError(
                f"no scan could be registered to the study's template. {fit.source}: {fit.failure}"
            )

    def _atlas_jobs(self) -> list[Job]:
        registered, voted = self._chosen_atlases
        threshold, output = self.questions.atlases.threshold, self.study.output
        jobs: list[Job] = []
        for space, target in {
            a.template.space: a.template for a in registered if a.template
        }.items():
            atlases = tuple(a for a in registered if a.template and a.template.space == space)
            jobs.append(AtlasRegistration(self._template, target, atlases, threshold))
        # The scans that made the template vote first, so that added ones change no label.
        usable = [index for index, fit in self._fits.items() if not fit.failure]
        usable.sort(key=lambda index: not self._fits[index].is_averaged)
        for name in dict.fromkeys(voted):
            members = (self.study.cohort.members[index] for index in usable)
            scans = [
                ScanLabels(
                    member.folder / f"{member.source}_atlas-{name}_dseg.nii.gz",
                    member.folder / f"{member.source}_atlas-{name}_dseg.tsv",
                    path_of_field(output, member.source),
                )
                for member in members
                if name in member.tables
            ]
            jobs.append(LabelVote(self._template, name, tuple(scans[:MOST_SUBJECTS])))
        return jobs

    def _publish_atlases(self) -> None:
        self.atlases = {}
        for labelling in self._labellings:
            names = {file.name for file in labelling.files}
            for atlas in labelling.atlases:
                earlier = self.folder.glob(f"{TEMPLATE}_atlas-{atlas}_*seg.*")
                remove_files([path for path in earlier if path.name not in names])
            for file in labelling.files:
                copy_file(file, self.folder / file.name)
            self.atlases |= {a: TemplateAtlas.in_folder(self.folder, a) for a in labelling.atlases}

    def run(self, folder: Path) -> Outcome:
        members = self.study.cohort.members
        order = sorted(self._fits, key=lambda index: _worst_first(self._fits[index]))
        record = TemplateFits(tuple(self._fits[index] for index in order))
        outlying = set(record.outlying)
        rows = (
            members[index].identity
            | {
                "correlation": fit.correlation,
                "status": "failed" if fit.failure else "poor" if fit.source in outlying else "ok",
                "in_template": fit.is_averaged,
                "reason": fit.failure or None,
            }
            for index, fit in zip(order, record.fits, strict=True)
        )
        table = write_table(folder / "template_fit.tsv", rows)

        history = (
            f"This run built it, because {self._why_built}."
            if self._why_built
            else "An earlier run built it."
        )
        labels = {name: atlas.labels for name, atlas in self.atlases.items()}
        section = template_section(self._template, record, self._fa_images(), labels, history)
        records: list[Record] = [record, *self.cautions(), self._replaced(folder)]
        records += [found for labelling in self._labellings for found in labelling.records]
        return Outcome({"template_fit": table}, records, section)

    def _fa_images(self) -> dict[str, Path]:
        """Each scan's FA in the template's space, or in its own if it failed to register."""
        images = {scan.brain.source: scan.brain.fa for scan in self._scans.values()}
        for index, scan in self._scans.items():
            if not self._fits[index].failure:
                model = next(found.model for found in scan.maps if found.path == scan.brain.fa)
                images[scan.brain.source] = self.maps[MapKey(_SPACE, model, "fa")][index]
        return images

    def _replaced(self, folder: Path) -> ReplacedTemplate:
        """The other analyses whose results lie in the template that was there before this run."""
        if not self._earlier or self._earlier.identifier == self._template.identifier:
            return ReplacedTemplate(())
        output = self.study.output
        others = {path.parents[1] for path in output.glob(f"group/**/voxelwise/*{_SPACE}_*")}
        names = (f"{other.relative_to(output).as_posix()}/" for other in others - {folder})
        return ReplacedTemplate(tuple(sorted(names)))


def _worst_first(fit: ScanFit) -> tuple[bool, float]:
    return not fit.failure, -1.0 if fit.correlation is None else fit.correlation
