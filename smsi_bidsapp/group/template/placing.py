"""The job that registers a subject to the finished template, and writes its maps there."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from smsi_bidsapp.core.errors import DataError, MissingInputError
from smsi_bidsapp.group.jobs import Job
from smsi_bidsapp.group.template.scans import ScanFiles, subject_digest
from smsi_bidsapp.group.template.subjects import REGISTRATION, Stored, subject_key
from smsi_bidsapp.io.derivatives.manifest import STUDY_SPACE, study_space_files
from smsi_bidsapp.io.derivatives.study_space import (
    Placement,
    StoredTemplate,
    are_unchanged,
    digests_of,
    remove_files,
)
from smsi_bidsapp.io.formats.images import Image
from smsi_bidsapp.io.formats.names import folder_of, in_space
from smsi_bidsapp.io.formats.transforms import field_name, read_field, write_field
from smsi_bidsapp.qc.group.template import why_failed
from smsi_bidsapp.registration.groupwise import (
    Brain,
    Chain,
    Transform,
    align_nonlinearly,
    fa_correlation,
)
from smsi_bidsapp.stages.fitted import ModelMaps
from smsi_bidsapp.stages.registration import SCAN_SPACE
from smsi_bidsapp.stages.template_maps import SpaceWriter
from smsi_bidsapp.steps.base import Cost, Workspace

# The CPU time to read, interpolate and write one map.
_MAP_SECONDS = 0.1


def path_of_field(output: Path, source: str) -> Path:
    """The field on the template's grid that points into the scan."""
    return output / folder_of(source) / field_name(source, SCAN_SPACE, STUDY_SPACE)


@dataclass(frozen=True)
class Placing(Job):
    """All subjects are registered in the same way, whether they made the template or not."""

    is_cached = False

    label: str
    scans: tuple[ScanFiles, ...]
    template: StoredTemplate
    output: Path

    @property
    def key(self) -> str:
        return f"maps_sub-{self.label}"

    @property
    def needs(self) -> tuple[str, ...]:
        return (subject_key(self.label),)

    @property
    def cost(self) -> Cost:
        writing = sum(1 + _MAP_SECONDS * len(scan.maps) for scan in self.scans)
        return Cost(REGISTRATION.seconds + writing, REGISTRATION.memory_gb + 0.05 * len(self.scans))

    def is_done(self) -> bool:
        """Whether an earlier run wrote the files that this job would, and they are still whole."""
        expected = self.template.identifier, subject_digest(self.scans)
        return all(
            (placement := Placement.load(self.output, scan.brain.source))
            and (placement.template, placement.subject) == expected
            and are_unchanged(scan.brain.fa.parent, placement.files)
            for scan in self.scans
        )

    def run(self, earlier: Sequence[Stored], workspace: Workspace) -> str:
        subject, template = earlier[0].load(), self.template.read()
        failures: dict[str, str] = dict(subject.unusable)
        transforms: dict[str, Transform] = {}
        for head in subject.heads:
            try:
                shared = align_nonlinearly(head.brain, template, threads=workspace.threads)
                transforms |= {name: Chain(shared, t) for name, t in head.transforms.items()}
            except DataError as error:
                failures |= dict.fromkeys(head.transforms, str(error))

        digest = subject_digest(self.scans)
        for scan in self.scans:
            source, inputs, correlation = scan.brain.source, scan.digests, None
            remove_files(study_space_files(self.output, source))
            if not (failure := failures.get(source, "")):
                brain = scan.brain.read()
                correlation = fa_correlation(brain, template, transforms[source])
                failure = why_failed(correlation) or self._write(scan, brain, transforms[source])
            files = digests_of(study_space_files(self.output, source))
            placement = Placement(
                self.template.identifier, digest, inputs, correlation, failure, files
            )
            placement.save(self.output, source)
        return digest

    def _write(self, scan: ScanFiles, brain: Brain, transform: Transform) -> str:
        """Write the transforms and the maps. If a map is damaged, keep none and return why."""
        source, folder = scan.brain.source, scan.brain.fa.parent
        write_field(
            field := path_of_field(self.output, source), transform.to_scan, self.template.grid
        )
        inverse = folder / field_name(source, STUDY_SPACE, SCAN_SPACE)
        write_field(inverse, transform.to_template, Image(scan.brain.mask).grid)
        writer = SpaceWriter(
            brain.mask, brain.affine, *read_field(field), folder, in_space(source, STUDY_SPACE)
        )
        try:
            for model in dict.fromkeys(found.model for found in scan.maps):
                images = {found.param: found.path for found in scan.maps if found.model == model}
                maps = ModelMaps(model, {}, images)
                for name, parameter in maps.parameters.items():
                    writer.write_map(maps, parameter, self._uri(images[name]))
        except (DataError, MissingInputError) as error:
            remove_files(study_space_files(self.output, source))
            return str(error)
        if scan.brain.lesion:
            writer.write_lesion(brain.lesion, [self._uri(scan.brain.lesion)])
        return ""

    def _uri(self, path: Path) -> str:
        return f"bids::{path.relative_to(self.output).as_posix()}"
