"""What every node shares. A node's folder holds its report section and the files to publish."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from smsi_bidsapp.io.derivatives.series import Series
from smsi_bidsapp.reports.sections import Section

DELIVERED = "derivatives"


@cache
def code_digest() -> str:
    """Part of every node's hash, so that no upgrade reuses an older one's results."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


class StepInputs(BaseInterfaceInputSpec):
    code = traits.Str(desc="digest of the program")
    threads = traits.Int(1, usedefault=True, nohash=True)


class SeriesInputs(StepInputs):
    series = File(exists=True, mandatory=True, desc="the scan, as the step before left it")


class StepOutputs(TraitedSpec):
    section = File(exists=True, desc="report section; files to publish lie beside it")


class SeriesOutputs(StepOutputs):
    series = File(exists=True)


class Step(SimpleInterface):
    input_spec: Any = SeriesInputs
    output_spec: Any = StepOutputs

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**{"code": code_digest(), **inputs})

    def work(self) -> Section:
        raise NotImplementedError

    @property
    def delivered(self) -> Path:
        return self.folder / DELIVERED

    def series(self) -> Series:
        return Series.load(self.inputs.series)

    def pass_on(self, series: Series) -> None:
        self._results["series"] = str(series.save(self.folder / "series.json"))

    def _run_interface(self, runtime: Any) -> Any:
        self.folder = Path(runtime.cwd)
        self._results["section"] = str(self.work().save(self.folder / "section.json"))
        return runtime
