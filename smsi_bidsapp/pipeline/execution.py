"""Running one Nipype graph of either level, with its plugin, its limits and its progress."""

import fcntl
import gc
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from smsi_bidsapp.core.errors import CannotWriteError
from smsi_bidsapp.io.formats.atomic import require_writable, write_error
from smsi_bidsapp.pipeline.nodes import safe_name
from smsi_bidsapp.pipeline.progress import Progress, is_step
from smsi_bidsapp.pipeline.scheduler import ForkingPlugin
from smsi_bidsapp.pipeline.settings import Settings
from smsi_bidsapp.reports.bars import Bars

log = logging.getLogger("smsi_bidsapp")


def execute(
    workflow: Workflow,
    label: str,
    settings: Settings,
    plugin: tuple[str, dict[str, Any]] | None,
    seconds: float,
    on_success: Callable[[Any], None],
) -> Progress:
    """Run every node that can run. The result tells which have finished, and which have failed.

    `label` names the file of --write-graph. `seconds` is the CPU time that this graph and all
    later ones are expected to take. `on_success` gets each node that has finished.
    """
    workflow.config["execution"] = {
        "crashdump_dir": str(settings.work_dir),
        "crashfile_format": "txt",
        "create_report": False,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": settings.stop_on_first_crash,
        "poll_sleep_duration": 1 if plugin and "Proc" not in plugin[0] else 0.03,
    }
    if settings.write_graph:
        target = settings.work_dir / f"graph_{safe_name(label)}.dot"
        workflow.write_graph(str(target), graph2use="colored", format="dot")
        log.info("The graph is in %s", target)
    bars, steps = Bars(), sum(map(is_step, workflow.list_node_names()))
    progress = Progress(steps, seconds, settings.processors, bars)
    name, arguments = plugin or ("MultiProc", {})
    limits = {"n_procs": settings.processors, "memory_gb": settings.memory_gb}

    def follow(node: Any, status: str) -> None:
        progress(node, status)
        if status == "end":
            on_success(node)

    arguments = limits | arguments | {"status_callback": follow}
    # Nipype's own plugins collect garbage before every job, and need not walk our imports.
    gc.freeze()
    with bars:
        try:
            runner = ForkingPlugin(arguments, progress.show) if name == "MultiProc" else name
            workflow.run(runner, arguments)
        except Exception as error:
            if isinstance(error, OSError) and not progress.failed:
                raise write_error(settings.work_dir, error) from None
            if not progress.failed:
                raise
        finally:
            gc.unfreeze()
    return progress


@contextmanager
def reserved(locks: Mapping[str, str], work_dir: Path) -> Iterator[None]:
    """Two runs on one thing in one work folder would delete each other's files.

    `locks` has what an error calls each thing, by the name of its lock.
    """
    require_writable(work_dir / "locks")
    with ExitStack() as stack:
        for name, thing in locks.items():
            lock = stack.enter_context((work_dir / "locks" / safe_name(name)).open("w"))
            try:
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise CannotWriteError(
                    f"another run is working on {thing} in {work_dir}. Wait for it, or choose "
                    "another work folder with -w."
                ) from None
            except OSError:
                log.debug("%s does not support locks", work_dir)
        yield
