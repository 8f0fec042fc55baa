"""The graph from a scan's files to the data that is fitted."""

from itertools import pairwise
from typing import Any

from nipype.pipeline.engine import Workflow

from smsi_bidsapp.interfaces.inspection import EarlierMotion, Inspect
from smsi_bidsapp.interfaces.preprocess import Gather, Mask, RunStep, WritePreprocessed
from smsi_bidsapp.io.derivatives.output_dataset import APP_NAME
from smsi_bidsapp.io.derivatives.series import as_table
from smsi_bidsapp.io.inputs.datasets import find_confounds
from smsi_bidsapp.pipeline.nodes import collect, ports, step_node
from smsi_bidsapp.pipeline.plan import ScanPlan


def init_preprocessing_wf(plan: ScanPlan, *, threads: int, name: str = "preprocessing") -> Workflow:
    """Outputs: `series`, the scan ready to fit, and `sections` for the report."""
    scan = plan.scan
    gather = Gather(
        images=[str(run.path) for run in scan.runs],
        kept=[run.gradients.kept.tolist() for run in scan.runs],
        description=_description(plan),
    )
    chain = [
        step_node(gather, "gather", plan),
        step_node(Mask(supplied=str(scan.mask)) if scan.mask else Mask(), "mask", plan),
        *(step_node(RunStep(step=step), step.name, plan, threads) for step in plan.steps),
    ]
    inspect = step_node(Inspect(), "inspect", plan)
    preproc = step_node(WritePreprocessed(), "preproc", plan)
    outputnode = ports("outputnode", "series", "sections")

    workflow = Workflow(name)
    in_report = [chain[0], preproc, inspect, *chain[1:]]
    if confounds := find_confounds(plan.dataset, scan.runs[0].entities):
        in_report.append(step_node(EarlierMotion(confounds=str(confounds)), "confounds", plan))
    sections = collect(workflow, "sections", [(node, "section") for node in in_report])
    workflow.connect([
        *((before, after, [("series", "series")]) for before, after in pairwise([*chain, preproc])),
        (chain[1], inspect, [("series", "series")]),
        (chain[-1], outputnode, [("series", "series")]),
        (sections, outputnode, [("out", "sections")]),
    ])  # fmt: skip
    return workflow


def _description(plan: ScanPlan) -> dict[str, Any]:
    first, *others = plan.scan.runs
    shared = {
        key: value
        for key, value in first.metadata.items()
        if all(run.metadata.get(key) == value for run in others) and key != "MultipartID"
    }
    is_ours = plan.dataset.generator == APP_NAME
    return {
        "source": plan.scan.source,
        "table": as_table(plan.scan.acquisition),
        "sources": [plan.dataset.uri(run.path) for run in plan.scan.runs],
        "metadata": shared,
        "slice_axis": first.slice_axis,
        "phase_axis": first.phase_axis,
        "magnitude": shared.get("RicianFloor") if is_ours else None,
    }
