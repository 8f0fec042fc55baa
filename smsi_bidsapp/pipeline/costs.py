"""Rough CPU time and memory of each node, for the scheduler and the dry run."""

import math
from typing import NamedTuple

from smsi_bidsapp.models import ESTIMATORS
from smsi_bidsapp.pipeline.plan import ScanPlan, SubjectPlan

PROGRAM_GB = 0.4


class Cost(NamedTuple):
    seconds: float
    memory_gb: float


def expected_use(subject: SubjectPlan) -> Cost:
    """CPU time in all, and the memory of the largest step."""
    costs = [cost for plan in subject.scans for cost in node_costs(plan).values()]
    return Cost(sum(cost.seconds for cost in costs), max(cost.memory_gb for cost in costs))


def node_costs(plan: ScanPlan) -> dict[str, Cost]:
    """By node name. Memory is mostly the image itself, which a node holds once."""
    volumes, brain = len(plan.scan.acquisition), plan.brain_voxels
    values, measurements = math.prod(plan.scan.grid.shape) * volumes, brain * volumes
    image = 4 * values / 2**30
    whole, masked = PROGRAM_GB + 1.15 * image, PROGRAM_GB + 0.7 * image + 400 * brain / 2**30
    costs = {
        "gather": Cost(2e-8 * values, whole),
        "mask": Cost(2e-6 * values / volumes, whole),
        "noise": Cost(1 + brain * (20 + 0.003 * volumes**2) * 1e-6, whole + 0.2),
        "preproc": Cost(2e-8 * values, whole),
        "inspect": Cost(0.5 + 2e-8 * measurements, masked),
        "confounds": Cost(0.2, PROGRAM_GB),
        "reference": Cost(1 + 5e-6 * brain, masked),
    }
    optional = {
        "debias": Cost(1e-7 * measurements, whole),
        "unring": Cost(3e-7 * values, whole + 0.1),
        "motion": Cost(0.5 * volumes + 1e-7 * values, whole + min(2.5 * image, 0.006 * volumes)),
    }
    costs |= {name: cost for name, cost in optional.items() if plan.steps[name] != "none"}
    per_map = 10 * len(plan.estimators)
    if plan.anatomy.has_regions:
        costs["regions"] = Cost(1 + 1e-7 * brain * per_map, PROGRAM_GB + 30 * image / volumes)
    costs |= {f"register_{s}": Cost(15, 0.7 + 30 * image / volumes) for s in plan.anatomy.templates}
    costs |= {f"resample_{s}": Cost(0.2 * per_map, 1.0) for s in plan.anatomy.spaces}
    if plan.tracts:
        options, bundles = (
            plan.tracts.options,
            5 * bool(plan.tracts.atlas) + len(plan.anatomy.model_bundles),
        )
        lines = options["count"] + bundles * options["bundle_count"]
        seconds = 5 + 2 * bundles + 1e-3 * lines + 4e-4 * brain * (options["method"] == "csd")
        along = 4e-7 * (
            options["count"] * (30 + per_map) + bundles * options["bundle_count"] * per_map
        )
        costs["tractography"] = Cost(seconds, masked + 100 * image / volumes + along)
    if plan.assessed_estimators:
        costs["protocol"] = Cost(4, PROGRAM_GB + 0.1)
    if len(plan.standard_estimators) > 1:
        costs["comparison"] = Cost(1, PROGRAM_GB + 30 * image / volumes)
    for name in plan.estimators:
        setup, per_voxel, per_measurement = ESTIMATORS[name].cost
        one_fit = 1e-6 * (per_voxel * brain + per_measurement * measurements)
        maps = 80 * image / volumes * bool(plan.resamplings)
        costs[name] = Cost(0.5 + setup + (1 + plan.resamplings) * one_fit, masked + maps)
    return costs
