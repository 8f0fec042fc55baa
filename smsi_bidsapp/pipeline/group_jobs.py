"""Running the jobs of the group level as Nipype graphs."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits
from nipype.pipeline.engine import Node, Workflow

from smsi_bidsapp.core.runtime.compiled import cache_as_last_resort, warm_up
from smsi_bidsapp.core.runtime.parallel import single_blas_thread
from smsi_bidsapp.group.jobs import Job, RunJobs
from smsi_bidsapp.interfaces.caching import code_digest
from smsi_bidsapp.io.derivatives.output_dataset import require_separate
from smsi_bidsapp.pipeline.execution import execute, reserved
from smsi_bidsapp.pipeline.nodes import booked_node, collect, safe_name
from smsi_bidsapp.pipeline.progress import error_of, traceback_of
from smsi_bidsapp.pipeline.scheduler import read_plugin
from smsi_bidsapp.pipeline.settings import Settings
from smsi_bidsapp.steps.base import Workspace

log = logging.getLogger("smsi_bidsapp")
_GRAPH = "smsi_group"


class _JobInputs(BaseInterfaceInputSpec):
    job = traits.Instance(Job, mandatory=True)
    earlier = traits.List(desc="the results of the jobs that this one needs, in that order")
    code = traits.Str(mandatory=True, desc="digest of the program")
    cache = traits.Str(mandatory=True, nohash=True, desc="a folder that all jobs share")
    threads = traits.Int(1, usedefault=True, nohash=True)


class _JobOutputs(TraitedSpec):
    result = traits.Any()


class RunJob(SimpleInterface):
    input_spec = _JobInputs
    output_spec = _JobOutputs

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs
        workspace = Workspace(Path(runtime.cwd), inputs.threads, Path(inputs.cache, inputs.code))
        with single_blas_thread():
            self._results["result"] = inputs.job.run(list(inputs.earlier or ()), workspace)
        return runtime


@contextmanager
def job_runner(settings: Settings) -> Iterator[RunJobs]:
    """The results' files last as long as this context, and no other run can change them."""
    plugin = read_plugin(settings.plugin, settings.work_dir) if settings.plugin else None
    inputs = [settings.bids_dir, *settings.derivatives.values()]
    require_separate(settings.work_dir, "work folder", inputs)

    def run_jobs(title: str, jobs: Sequence[Job]) -> dict[str, Any]:
        if not jobs:
            return {}
        workflow = Workflow(_GRAPH, base_dir=str(settings.work_dir))
        workflow.add_nodes([_jobs_wf(title, jobs, settings)])
        finished: dict[str, Node] = {}
        seconds = sum(job.cost.seconds for job in jobs)
        progress = execute(
            workflow, title, settings, plugin, seconds,
            lambda node: finished.update({node.name: node}),
        )  # fmt: skip
        for node in progress.failed:
            log.debug("%s:\n%s", node.fullname, traceback_of(node))
        if progress.failed:
            raise error_of(progress.failed[0])
        return {job.key: finished[safe_name(job.key)].result.outputs.result for job in jobs}

    with reserved({_GRAPH: "the study's template"}, settings.work_dir):
        cache_as_last_resort(settings.work_dir)
        warm_up()
        yield run_jobs
        if settings.remove_work:
            shutil.rmtree(settings.work_dir / _GRAPH, ignore_errors=True)


def _jobs_wf(title: str, jobs: Sequence[Job], settings: Settings) -> Workflow:
    # A small study has fewer jobs at a time than there are processors, so each gets several.
    at_once = sum(not job.needs for job in jobs)
    threads = min(max(settings.processors // at_once, 1), settings.threads)
    workflow, nodes = Workflow(title), dict[str, Node]()
    for job in jobs:
        interface = RunJob(
            job=job, code=code_digest(), cache=str(settings.cache_dir), threads=threads
        )
        node = nodes[job.key] = booked_node(interface, job.key, threads, job.cost.memory_gb)
        node.expected_seconds, node.overwrite = job.cost.seconds, not job.is_cached
        workflow.add_nodes([node])
        if job.needs:
            earlier = collect(workflow, job.key, [(nodes[key], "result") for key in job.needs])
            workflow.connect(earlier, "out", node, "earlier")
    return workflow
