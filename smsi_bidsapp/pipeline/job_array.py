"""A Slurm script that runs each subject as a task of an array, and then the group level."""

import logging
import math
import re
import shlex
import textwrap
from dataclasses import dataclass
from pathlib import Path

from smsi_bidsapp.core.errors import UsageError
from smsi_bidsapp.group.analyses.study_template import STUDY_TEMPLATE
from smsi_bidsapp.group.questions import SKELETON
from smsi_bidsapp.group.template.building import expected_seconds
from smsi_bidsapp.group.template.subjects import REGISTRATION
from smsi_bidsapp.pipeline.costs import expected_use
from smsi_bidsapp.pipeline.plan import SubjectPlan
from smsi_bidsapp.steps.base import PROGRAM_GB

log = logging.getLogger("smsi_bidsapp")
HEADING = "# Written by smsi slurm."
# For slower nodes, a shared file system and a first compilation.
_TIME_MARGIN, _SPARE_MINUTES, _MEMORY_MARGIN = 3, 15, 1.25
_VOXELWISE_MINUTES = 240
# sbatch takes only one of these and --mem.
_MEMORY_PER_UNIT = ("mem-per-cpu", "mem-per-gpu")
_SCRIPT = """\
#!/bin/bash
{heading} Start it with bash, or with sbatch if jobs may submit jobs.
{directives}
set -euo pipefail

subjects=(
{subjects}
)
size={size}

submit() {{
    sbatch --parsable "$@" | cut -d';' -f1
}}

# After the first array, whose job is $1: any further arrays, then the group job.
submit_rest() {{
    local jobs=$1 first left group
    for ((first = size; first < ${{#subjects[@]}}; first += size)); do
        left=$((${{#subjects[@]}} - first))
        jobs+=:$(submit --array="0-$(((left < size ? left : size) - 1))" "$0" participant "$first")
    done
    # afterany: the group report names the subjects that failed.
    group=$(submit --dependency="afterany:$jobs" {group_options} "$0" group)
    echo "Participant jobs: ${{jobs//:/ }}. Group job: $group."
}}

if [ "${{1:-}}" = group ]; then
    exec {command} group {group_flags}
elif [ -z "${{SLURM_ARRAY_TASK_ID:-}}" ]; then
    mkdir -p {logs}
    array=$(submit "$0" participant 0)
    submit_rest "$array"
    exit
elif [ $# -eq 0 ] && [ "$SLURM_ARRAY_TASK_ID" -eq 0 ]; then
    submit_rest "$SLURM_ARRAY_JOB_ID"
fi

exec {command} participant \\
    --participant-label "${{subjects[${{2:-0}} + SLURM_ARRAY_TASK_ID]}}" {participant_flags}
"""


@dataclass(frozen=True)
class JobArray:
    """`command` is shell text up to the analysis level. Without `memory_gb`, it is estimated."""

    subjects: list[SubjectPlan]
    command: str
    participant_flags: list[str]
    group_flags: list[str]
    processors: int
    memory_gb: float | None
    logs: Path
    directory: Path
    sbatch: list[str]
    array_size: int

    def script(self) -> str:
        seconds, largest = map(
            max, zip(*(expected_use(s) for s in self.subjects if s.scans), strict=True)
        )
        memory = self.memory_gb or _MEMORY_MARGIN * largest + PROGRAM_GB * (1 + self.processors)
        given = self._given_options()
        granted_gb = _granted_gb(given, self.processors)
        if granted_gb:
            if granted_gb < (self.memory_gb or largest):
                log.warning(
                    "--sbatch gives each subject %.1f GB, but %.1f GB may be needed. Ask for more "
                    "memory, or Slurm may kill the jobs.", granted_gb, self.memory_gb or largest,
                )  # fmt: skip
            memory = min(granted_gb, self.memory_gb or granted_gb)
        count, logs = len(self.subjects), str(self.logs).replace("%", "%%")
        options = {
            "job-name": "smsi",
            "array": f"0-{min(count, self.array_size) - 1}",
            "cpus-per-task": str(self.processors),
            "mem": f"{math.ceil(1024 * memory)}M",
            "time": str(_SPARE_MINUTES + math.ceil(_TIME_MARGIN * seconds / 60)),
            "chdir": str(self.directory),
            "output": f"{logs}/participant_%A_%a.log",
        } | given
        if granted_gb:
            del options["mem"]
        group = self._group_options(given) | {"output": f"{logs}/group_%A.log"}
        labels = shlex.join(subject.label for subject in self.subjects)
        return _SCRIPT.format(
            heading=HEADING,
            directives="\n".join(f"#SBATCH {_directive(*option)}" for option in options.items()),
            subjects=textwrap.fill(
                labels, 96, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
            ),
            size=self.array_size,
            group_options=" \\\n        ".join(shlex.quote(f"--{k}={v}") for k, v in group.items()),
            command=self.command,
            logs=shlex.quote(str(self.logs)),
            group_flags=shlex.join(self.group_flags),
            participant_flags=shlex.join([*self.participant_flags, "--mem", f"{memory:.2f}G"]),
        )

    def _group_options(self, given: dict[str, str]) -> dict[str, str]:
        """The options of the group job. It inherits all others from the script's directives."""
        count = len(self.subjects)
        processors, megabytes, minutes = 1, 2048 + count, _SPARE_MINUTES + count // 50
        if "--voxelwise" in self.group_flags:
            # Every subject's map is held at once, and a few dozen maps take a minute or two each.
            processors, megabytes = self.processors, 3072 + 2 * count
            minutes = _VOXELWISE_MINUTES + count // 2
        if {f"--{STUDY_TEMPLATE.name}", f"--{SKELETON.name}"} & set(self.group_flags):
            # Each processor registers one subject at a time.
            processors = self.processors
            megabytes += math.ceil(1024 * _MEMORY_MARGIN * REGISTRATION.memory_gb * processors)
            seconds = expected_seconds([len(subject.scans) for subject in self.subjects])
            minutes += math.ceil(_TIME_MARGIN * seconds / 60 / processors)
        if "mem-per-cpu" in given:
            # The cluster may allow no more for each processor, so the job takes more processors.
            processors = max(processors, math.ceil(megabytes / _megabytes(given, "mem-per-cpu")))
        return {
            "job-name": "smsi-group",
            "array": "0",
            "cpus-per-task": str(processors),
            **({} if given.keys() & _MEMORY_PER_UNIT else {"mem": f"{megabytes}M"}),
            "time": str(minutes),
        }

    def _given_options(self) -> dict[str, str]:
        options = dict(text.lstrip("-").partition("=")[::2] for text in self.sbatch)
        for name in options:
            if not re.fullmatch("[a-z][a-z-]+", name) or name in ("array", "mem", "cpus-per-task"):
                raise UsageError(
                    f"--sbatch cannot take {name!r}. It takes sbatch's long options, as in "
                    "partition=short; use --mem, --nprocs and --array-size for those."
                )
        return options


def _granted_gb(given: dict[str, str], processors: int) -> float | None:
    """The memory of a subject's job, if the user's sbatch options set it per CPU or per GPU."""
    if all(name in given for name in _MEMORY_PER_UNIT):
        raise UsageError("--sbatch takes mem-per-cpu or mem-per-gpu, not both.")
    if "mem-per-cpu" in given:
        return processors * _megabytes(given, "mem-per-cpu") / 1024
    if "mem-per-gpu" in given:
        return _gpu_count(given) * _megabytes(given, "mem-per-gpu") / 1024
    return None


def _megabytes(given: dict[str, str], name: str) -> float:
    """The size that an sbatch option gives, in MB, which is also Slurm's default unit."""
    match = re.fullmatch(r"([1-9]\d*)(?:([KMGT])B?)?", given[name].upper())
    if not match:
        raise UsageError(
            f"--sbatch {name} takes a whole size such as 4000 (MB) or 4G, not {given[name]!r}."
        )
    return int(match[1]) * 1024.0 ** ("KMGT".index(match[2] or "M") - 1)


def _gpu_count(given: dict[str, str]) -> int:
    """From an option such as gpus=2, gpus-per-node=a100:2 or gres=gpu:a100:2; else 1."""
    requests = [given.get(name, "") for name in ("gpus", "gpus-per-node", "gpus-per-task")]
    requests += [item for item in given.get("gres", "").split(",") if item.startswith("gpu:")]
    counts = [request.rpartition(":")[2] for request in requests]
    return max([1, *(int(count) for count in counts if count.isdecimal())])


def _directive(name: str, value: str) -> str:
    if re.search(r'["\n\\]', value):
        raise UsageError(f"Slurm cannot take {value!r} for --{name}.")
    quoted = value if shlex.quote(value) == value else f'"{value}"'
    return f"--{name}={quoted}" if value else f"--{name}"
