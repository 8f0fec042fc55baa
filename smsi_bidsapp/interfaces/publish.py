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

from smsi_bidsapp.core.parallel import for_each
from smsi_bidsapp.interfaces.base import DELIVERED
from smsi_bidsapp.io.formats.atomic import copy_file
from smsi_bidsapp.io.formats.names import folder_of
from smsi_bidsapp.io.formats.tables import write_table
from smsi_bidsapp.reports.sections import Section
from smsi_bidsapp.reports.subject import write_record, write_subject_report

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
    overview = traits.Dict(mandatory=True, desc="the section that describes the plan")
    sections = traits.List(File(exists=True), mandatory=True)


class Publish(SimpleInterface):
    """Copy one scan's derivatives, then store its QC table and its report data."""

    input_spec = _PublishInputs
    output_spec = _Written
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        output, source = Path(self.inputs.output_dir), self.inputs.source
        folder, paths = output / folder_of(source), list(map(Path, self.inputs.sections))
        files = [file for path in paths for file in sorted((path.parent / DELIVERED).glob("[!.]*"))]
        # Copying waits for the disk rather than for a processor.
        for_each(lambda file: copy_file(file, folder / file.name), files, _COPIES_AT_ONCE)
        overview = Section.from_dict(self.inputs.overview)
        overview.warnings += _earlier_maps(folder, source, {file.name for file in files})
        sections = [overview, *map(Section.load, paths)]
        measures = dict.fromkeys(_ALWAYS_IN_QC) | {
            name: value for section in sections for name, value in section.qc.items()
        }
        write_table(folder / f"{source}_qc.tsv", [measures])
        self._results["written"] = str(write_record(output, source, sections))
        return runtime


class _ReportInputs(BaseInterfaceInputSpec):
    output_dir = traits.Str(mandatory=True)
    subject = traits.Str(mandatory=True)
    records = traits.List(File, desc="only there to make the report wait for the scans")


class SubjectReport(SimpleInterface):
    input_spec = _ReportInputs
    output_spec = _Written
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        page = write_subject_report(Path(self.inputs.output_dir), self.inputs.subject)
        self._results["written"] = str(page)
        return runtime


def _earlier_maps(folder: Path, source: str, current: set[str]) -> list[str]:
    prefixes = (f"{source}_model-", f"{source}_bundle-")
    names = {path.name for path in folder.iterdir() if path.name.startswith(prefixes)} - current
    models = sorted({name[len(source) + 1 :].split("_")[0].partition("-")[2] for name in names})
    warning = (
        f"The folder also holds results for {', '.join(models)} from an earlier run. They were "
        "kept, and this report and the tables do not cover them."
    )
    return [warning] if models else []
