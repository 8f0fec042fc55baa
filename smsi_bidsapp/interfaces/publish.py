"""Nodes that write to the output folder. They always run, so deleted outputs come back."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from smsi_bidsapp.core.runtime.parallel import for_each
from smsi_bidsapp.interfaces.base import NodeResult
from smsi_bidsapp.io.derivatives.manifest import manifest_after, mark_replaced, origin_of
from smsi_bidsapp.io.derivatives.output_dataset import atlas_description_name
from smsi_bidsapp.io.derivatives.study_space import has_outdated_placement
from smsi_bidsapp.io.formats.atomic import copy_file
from smsi_bidsapp.io.formats.names import folder_of
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.io.inputs.datasets import Dataset
from smsi_bidsapp.qc.judgement import Observation, judge
from smsi_bidsapp.qc.records import Record
from smsi_bidsapp.qc.runs import EarlierResults, OutdatedStudyMaps
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.subject.page import write_subject_report
from smsi_bidsapp.reports.subject.stored import ScanReport, write_report

_COPIES_AT_ONCE = 4
_ALWAYS_IN_QC = (
    "snr_b0",
    "mean_fd",
    "max_fd",
    "outlier_slices",
    "neighbor_correlation",
    "gradient_check",
)


class _Written(TraitedSpec):
    written = File(exists=True)


class _PublishInputs(BaseInterfaceInputSpec):
    output_dir = traits.Str(mandatory=True)
    source = traits.Str(mandatory=True)
    dataset = traits.Instance(Dataset, mandatory=True)
    images = traits.List(traits.Instance(Path), mandatory=True, desc="relative to the dataset")
    overview = traits.Instance(Section, mandatory=True, desc="the section that describes the plan")
    planned = traits.List(traits.Instance(Record), desc="what the plan found in the input files")
    results = traits.List(traits.Instance(NodeResult), mandatory=True, desc="in the report's order")


class Publish(SimpleInterface):
    """Copy one scan's derivatives, judge its records, and store its QC table and its report."""

    input_spec = _PublishInputs
    output_spec = _Written
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        output, source = Path(self.inputs.output_dir), self.inputs.source
        folder, results = output / folder_of(source), self.inputs.results
        delivered = [file for result in results for file in result.derivatives]
        # Every subject delivers the same bytes for these, and each is replaced in one step.
        shared = [file for file in delivered if file.match(atlas_description_name("*"))]
        for file in shared:
            copy_file(file, output / file.name)
        files = [file for file in delivered if file not in shared]
        root = self.inputs.dataset.root
        origin = origin_of(root, self.inputs.dataset.title, (root / i for i in self.inputs.images))
        manifest = manifest_after(output, source, origin, files)
        # Copying waits for the disk rather than for a processor.
        for_each(lambda file: copy_file(file, folder / file.name), files, _COPIES_AT_ONCE)
        manifest.save(output, source)
        kept = set(manifest.current) - {file.name for file in files}
        earlier = EarlierResults(source, tuple(manifest.superseded), tuple(sorted(kept)))
        in_template = OutdatedStudyMaps(has_outdated_placement(output, source))
        judgement = judge([
            *(Observation(record) for record in (*self.inputs.planned, earlier, in_template)),
            *(observation for result in results for observation in result.observations),
        ])  # fmt: skip
        measures = dict.fromkeys(_ALWAYS_IN_QC) | judgement.measures
        write_table(folder / f"{source}_qc.tsv", [measures])
        sections = [self.inputs.overview, *(Section.load(result.section) for result in results)]
        self._results["written"] = str(
            write_report(output, source, ScanReport(sections, judgement))
        )
        return runtime


class _ReportInputs(BaseInterfaceInputSpec):
    output_dir = traits.Str(mandatory=True)
    subject = traits.Str(mandatory=True)
    dataset = traits.Str(mandatory=True)
    sources = traits.List(traits.Str, mandatory=True, desc="the scans of this run")
    stored = traits.List(File, desc="only there to make the report wait for the scans")


class SubjectReport(SimpleInterface):
    input_spec = _ReportInputs
    output_spec = _Written
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        output, subject = Path(self.inputs.output_dir), self.inputs.subject
        mark_replaced(output, subject, self.inputs.sources)
        page = write_subject_report(output, subject, Path(self.inputs.dataset))
        self._results["written"] = str(page)
        return runtime
