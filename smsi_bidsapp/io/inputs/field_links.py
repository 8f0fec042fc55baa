"""Which of a subject's files give a run's susceptibility field, by the rules of BIDS."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path, PurePosixPath
from typing import Any

from smsi_bidsapp.core.errors import SmsiError
from smsi_bidsapp.io.formats.names import (
    ECHO_TIME,
    Entities,
    image_stem,
    read_metadata,
    split_name,
    texts,
)
from smsi_bidsapp.io.inputs.field_sources import EchoPlanar, EchoPlanarPair, FieldSource
from smsi_bidsapp.io.inputs.ignored import Ignored
from smsi_bidsapp.io.inputs.measured_maps import MeasuredMap
from smsi_bidsapp.io.inputs.phase_encoding import PhaseEncoding
from smsi_bidsapp.io.inputs.runs import Run, scanner_map_kind

_MAPS = ("fieldmap", "phasediff", "phase1")
_SUFFIXES = {"fmap": (*_MAPS, "epi"), "dwi": ("dwi", "sbref")}
# In seconds. Beyond it, two b0 images differ in contrast, which would be taken for distortion.
_SIMILAR_ECHO = 0.015


@dataclass(frozen=True)
class Link:
    """A run's field and the rule that gave it, and why files that might have served do not."""

    source: FieldSource | None = None
    rule: str = ""
    problems: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Candidate:
    path: Path
    entities: Entities
    suffix: str
    metadata: dict[str, Any]
    problem: str = ""

    @property
    def is_claimed(self) -> bool:
        return any(texts(self.metadata, key) for key in ("IntendedFor", "B0FieldIdentifier"))

    def is_intended_for(self, run: Run) -> bool:
        """A name holds its subject and session, so it alone tells, in a URI or in a path."""
        paths = (PurePosixPath(t.replace("\\", "/")) for t in texts(self.metadata, "IntendedFor"))
        return image_stem(run.path) in {image_stem(Path(path.name)) for path in paths}


class FieldLinks:
    """Finds the source of the field for each run of one subject.

    With `use_estimates`, a converter's estimate serves where a sidecar states no readout time.
    """

    def __init__(
        self, root: Path, subject: str, b0_threshold: float, use_estimates: bool = False
    ) -> None:
        self._subject, self._use_estimates = subject, use_estimates
        self._root, self._folder, self._b0_threshold = root, root / f"sub-{subject}", b0_threshold
        self._links: dict[Path, Link] = {}

    def with_estimated_readouts(self) -> "FieldLinks":
        if self._use_estimates:
            return self
        links = copy.copy(self)
        links._use_estimates, links._links = True, {}
        return links

    def encoding_of(self, image: Run | EchoPlanar) -> PhaseEncoding:
        """The phase encoding of an image, with the readout time that these links rely on."""
        return image.encoding.with_estimated_readout() if self._use_estimates else image.encoding

    def of(self, run: Run) -> Link:
        if run.path not in self._links:
            self._links[run.path] = self._link(run)
        return self._links[run.path]

    @cached_property
    def _candidates(self) -> list[_Candidate]:
        found, ignored = [], Ignored(self._root)
        for folder, suffixes in _SUFFIXES.items():
            patterns = (f"{level}{folder}/sub-*.nii*" for level in ("", "ses-*/"))
            for path in sorted(p for pattern in patterns for p in self._folder.glob(pattern)):
                entities, suffix, _ = split_name(path)
                if (
                    suffix not in suffixes
                    or entities.get("part", "mag") != "mag"
                    or path in ignored
                ):
                    continue
                try:
                    metadata, problem = read_metadata(path, self._root), ""
                except SmsiError as error:
                    metadata, problem = {}, str(error)
                if suffix == "sbref" or not scanner_map_kind(entities, metadata):
                    found.append(_Candidate(path, entities, suffix, metadata, problem))
        return found

    def _link(self, run: Run) -> Link:
        others = sorted(
            (other for other in self._candidates if other.path != run.path),
            key=lambda other: -len(other.entities.items() & run.entities.items()),
        )
        nearby = [other for other in others if other.entities.get("ses") == run.entities.get("ses")]
        problems = [other.problem for other in nearby if other.problem]
        for rule, linked in _linked(run, others, nearby, problems):
            if source := self._source(run, linked, problems, is_linked=True):
                return Link(source, rule, tuple(problems))
        scans = [other for other in nearby if other.suffix == "dwi"]
        unclaimed = [o for o in nearby if o.suffix not in _SUFFIXES["dwi"] and not o.is_claimed]
        for free in (scans, [other for other in unclaimed if other.suffix == "epi"]):
            if source := self._source(run, free, [], is_linked=False):
                return Link(source, "opposed in the same session", tuple(problems))
        problems += [
            f"{other.path.name} is not linked to it by IntendedFor or B0FieldSource"
            for other in unclaimed
            if not other.problem
        ]
        return Link(problems=tuple(problems))

    def _source(
        self, run: Run, candidates: list[_Candidate], problems: list[str], *, is_linked: bool
    ) -> FieldSource | None:
        """The most direct of the ways that these files offer."""
        images, maps = [], []
        for candidate in candidates:
            place = candidate.path, candidate.metadata, self._root
            try:
                if candidate.suffix in _MAPS:
                    maps.append(MeasuredMap.at(*place))
                else:
                    image = EchoPlanar.at(*place, self._b0_threshold)
                    images.append(replace(image, encoding=self.encoding_of(image)))
            except SmsiError as error:
                problems.append(str(error))
        opposed = [i for i in images if run.encoding.opposes(i.encoding, if_untold=is_linked)]
        alike = [image for image in opposed if _is_alike(image.echo_time, run.times(ECHO_TIME))]
        if alike or not is_linked:
            return next(iter(alike), None)
        pairs = [
            EchoPlanarPair(first, second)
            for first, second in combinations(images, 2)
            if first.encoding.voxels_per_hz and first.encoding.opposes(second.encoding)
        ]
        in_hz: list[FieldSource] = [*pairs, *maps]
        if in_hz and self.encoding_of(run).voxels_per_hz:
            return in_hz[0]
        if not opposed and (in_hz or images):
            problems.append(_why_not(run, in_hz, images))
        return next(iter(opposed), None)


def _linked(
    run: Run, others: list[_Candidate], nearby: list[_Candidate], problems: list[str]
) -> Iterator[tuple[str, list[_Candidate]]]:
    for name in texts(run.metadata, "B0FieldSource"):
        named = [other for other in others if name in texts(other.metadata, "B0FieldIdentifier")]
        if not named:
            problems.append(f"no other image has the B0FieldIdentifier {name!r}")
        # Studies often use the same identifier in every session.
        yield "B0FieldSource", [other for other in named if other in nearby] or named
    yield "IntendedFor", [other for other in others if other.is_intended_for(run)]


def _is_alike(echo_time: float | None, of_run: list[float]) -> bool:
    """Whether the run has volumes at about this echo time, as far as the sidecars tell."""
    if echo_time is None or not of_run:
        return True
    return any(abs(echo_time - time) < _SIMILAR_ECHO for time in of_run)


def _why_not(run: Run, in_hz: list[FieldSource], images: list[EchoPlanar]) -> str:
    if in_hz and run.encoding.with_estimated_readout().voxels_per_hz:
        return (
            f"to use {in_hz[0].paths[0].name}, the sidecar of {run.path.name} needs "
            "TotalReadoutTime. It has only an estimate, which --use-estimated-readout accepts"
        )
    if in_hz:
        return (
            f"to use {in_hz[0].paths[0].name}, the sidecar of {run.path.name} needs "
            "PhaseEncodingDirection, and TotalReadoutTime in seconds"
        )
    return (
        f"the sidecars do not show that {images[0].path.name} has the opposite "
        f"PhaseEncodingDirection to {run.path.name}"
    )
