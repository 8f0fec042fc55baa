"""Which atlases, templates and lesion mask a scan gets."""

from dataclasses import dataclass, field
from pathlib import Path

from smsi_bidsapp.core.errors import DataError, MissingInputError, SmsiError, UsageError
from smsi_bidsapp.io.formats.images import read_on_grid
from smsi_bidsapp.io.formats.names import Entities
from smsi_bidsapp.io.formats.tractograms import find_model_bundles
from smsi_bidsapp.io.inputs import atlases
from smsi_bidsapp.io.inputs.atlas_types import Anchor, Atlas, Template, one_variant, variant_of
from smsi_bidsapp.io.inputs.atlas_words import Word
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.io.inputs.drawings import Drawings
from smsi_bidsapp.io.inputs.label_placement import placed_on_scan
from smsi_bidsapp.io.inputs.scans import Scan
from smsi_bidsapp.io.inputs.spaces import Spaces
from smsi_bidsapp.io.inputs.templateflow_cache import Query
from smsi_bidsapp.models import DTI
from smsi_bidsapp.stages.request import Request

# A thinner slab shows too little of the brain to find its place in a template.
_FEWEST_SLICES = 12
# The names of the atlases that the app makes itself.
_BUILT_IN_NAMES = ("tissue", "lesion")
_NATIVE_SPACES = ("dwi", "native", "orig", "anat", "ACPC", "T1w")


@dataclass(frozen=True)
class AnatomyPlan:
    """`templates` are registered to; maps are written in those of `spaces`.

    `model_space` is the template that `model_bundles` lie in, or None for the scan's own space.
    `connectome_atlases` are the names of those `atlases` that get a connectome.
    """

    has_regions: bool = False
    atlases: list[Atlas] = field(default_factory=list)
    templates: dict[str, Template] = field(default_factory=dict)
    spaces: list[str] = field(default_factory=list)
    lesion: Path | None = None
    lesion_anchor: Anchor | None = None
    notes: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    model_bundles: dict[str, Path] = field(default_factory=dict)
    model_space: str | None = None
    connectome_atlases: list[str] = field(default_factory=list)


class AnatomyPlanner:
    """Finds what all scans share once, so that a missing template stops the run at its start."""

    def __init__(self, request: Request, datasets: list[Dataset], scans: list[Entities]) -> None:
        flags = request.flags
        self._source, *self._derivatives = datasets
        self._is_default = not flags["atlases"]
        words = [word for word in flags["atlases"] if word.lower() != "none"]
        output_spaces = [space for space in flags["output_spaces"] if space not in _NATIVE_SPACES]
        self._known_spaces = Spaces.of_command([*words, *flags["connectome"]], flags["templates"])

        # A word names either labels that each subject has, or an atlas that all scans share.
        has_words = bool(words or flags["connectome"])
        self._drawn = {n for scan in scans if has_words for n in self._drawings(scan).labels()}
        self._subject_words: list[str] = []
        self._shared = atlases.default_atlases() if self._is_default else []
        self._stated_spaces: dict[str, str] = {}
        names = {word: self._add(word, output_spaces) for word in words}
        self._connectome_atlases: list[str] = []
        for word in flags["connectome"]:
            in_use = [atlas.name for atlas in self._shared if atlas.name.lower() == word.lower()]
            names[word] = names.get(word) or in_use or self._add(word, output_spaces, once=True)
            self._connectome_atlases += names[word]
        self._require_distinct_names()

        self._spaces = self._output_templates(output_spaces)
        self._models = find_model_bundles(flags["model_bundles"])
        self._model_template = self._bundle_template(flags["bundle_space"])

    def _add(self, word: str, output_spaces: list[str], *, once: bool = False) -> list[str]:
        """Add the atlases that a word names, and return their names.

        With `once`, an atlas that is already in use is not added again.
        """
        if word.partition(":")[0] in self._drawn:
            self._subject_words.append(word)
            return [_name_of(word)]
        found = atlases.find_atlas(word, self._derivatives, output_spaces, self._known_spaces)
        for atlas in found:
            if not (once and atlas in self._shared):
                self._shared.append(atlas)
                self._stated_spaces[atlas.name] = Word.parse(word).suffixes.get("space", "")
        return [atlas.name for atlas in found]

    def _require_distinct_names(self) -> None:
        names = [
            *_BUILT_IN_NAMES,
            *map(_name_of, self._subject_words),
            *(atlas.name for atlas in self._shared),
        ]
        if clashes := [name for name in names if names.count(name) > 1]:
            raise UsageError(f"two atlases are called {clashes[0]}; give one as NAME=PATH.")

    def _output_templates(self, output_spaces: list[str]) -> dict[str, Template]:
        templates: dict[str, Template] = {}
        for space in output_spaces:
            template = atlases.find_template(space, self._shared, self._known_spaces)
            if templates.setdefault(template.space, template) != template:
                raise UsageError(
                    f"--output-spaces has two resolutions of {template.space}, whose maps would "
                    "have the same names. Give one."
                )
        return templates

    def _bundle_template(self, space: str | None) -> Template | None:
        """The template that model bundles lie in: the one named, or else the first in use."""
        if self._models and space is None:
            of_atlases = (atlas.template for atlas in self._shared if atlas.template)
            return next(iter([*of_atlases, *self._spaces.values()]), None)
        if space and space not in _NATIVE_SPACES:
            return atlases.find_template(space, self._shared, self._known_spaces)
        return None

    def for_scan(self, scan: Scan) -> AnatomyPlan:
        try:
            DTI(scan.acquisition)
        except DataError:
            return AnatomyPlan()
        drawings = self._drawings(scan.entities)
        subject_atlases, notes = self._subject_atlases(scan, drawings)
        shared = [
            atlas
            if atlas.template
            else placed_on_scan(atlas, self._stated_spaces[atlas.name], scan, drawings)
            for atlas in self._shared
        ]
        chosen = [*shared, *subject_atlases]
        templates = {a.template.space: a.template for a in chosen if a.template} | self._spaces
        model_space = None
        if self._model_template:
            model_space = self._model_template.space
            templates.setdefault(model_space, self._model_template)
        limits = self._remarks_on_user_templates(templates)
        if self._models:
            limits.append(
                f"Model bundles are taken to lie in the space of {model_space or 'the scan'}."
            )
        if templates and min(scan.grid.shape) < _FEWEST_SLICES:
            limits.append(
                f"The scan has too few slices to be registered to {', '.join(templates)}."
            )
            is_needed = any(a.template and a.name in self._connectome_atlases for a in chosen)
            if not self._is_default or self._spaces or model_space or is_needed:
                raise DataError(f"{scan.runs[0].path}: {limits[-1]} Use labels in its own space.")
            chosen, templates = [atlas for atlas in chosen if not atlas.template], {}
        lesion, anchor = drawings.lesion(), None
        if lesion and not (anchor := drawings.anchor(lesion, scan.grid)):
            read_on_grid(lesion.path, scan.grid)
        return AnatomyPlan(
            has_regions=True,
            atlases=chosen,
            templates=templates,
            spaces=list(self._spaces),
            lesion=lesion.path if lesion else None,
            lesion_anchor=anchor,
            notes=[*notes, *(note for atlas in chosen for note in atlas.notes)],
            limits=limits,
            model_bundles=self._models,
            model_space=model_space,
            connectome_atlases=list(dict.fromkeys(self._connectome_atlases)),
        )

    def _remarks_on_user_templates(self, in_use: dict[str, Template]) -> list[str]:
        remarks: list[str] = []
        for name, given in self._known_spaces.user_templates.items():
            unused = (
                f"The template {name} was not used. Name it in --output-spaces, or give labels "
                f"that lie in it as --atlases PATH:space-{name}."
            )
            remarks += given.remarks if name in in_use else [unused]
        return remarks

    def _drawings(self, entities: Entities) -> Drawings:
        return Drawings(entities, self._source, self._derivatives)

    def _subject_atlases(self, scan: Scan, drawings: Drawings) -> tuple[list[Atlas], list[str]]:
        """Find the subject's own labels, and warnings about those that were left out.

        FreeSurfer's labels are left out if they cannot be used and the user did not name them.
        """
        found, chosen, notes = drawings.labels(), [], []
        for word in self._subject_words:
            query = Query.parse(word)
            variants = {drawing.path: drawing for drawing in found.get(query.template, [])}
            if not (paths := one_variant(variants, query.entities, word)):
                raise MissingInputError(f"there is no label image {word} for {scan.source}.")
            chosen.append(drawings.atlas(_name_of(word), variants[paths[0]], scan.grid))
        taken = {*_BUILT_IN_NAMES, *(atlas.name for atlas in self._shared)}
        for name in (name for name in found if self._is_default and name not in taken):
            for drawing in found[name]:
                variant = "".join(v for v in variant_of(drawing.path).values() if v != name)
                try:
                    label = name + variant if len(found[name]) > 1 else name
                    if label not in map(_name_of, self._subject_words):
                        chosen.append(drawings.atlas(label, drawing, scan.grid))
                except SmsiError as error:
                    if not drawing.is_freesurfers:
                        raise
                    notes.append(f"The labels {name} were not used: {error}")
        return chosen, notes


def _name_of(word: str) -> str:
    query = Query.parse(word)
    return query.template + "".join(query.entities.values())
