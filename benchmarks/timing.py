"""CPU time on one thread, of our code and of the peers."""

import json
import os
import resource
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.scans import write_scan

PEERS = Path(os.environ.get("SMSI_PEERS", Path(__file__).parents[1] / ".peers"))
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


def timed(function, *arguments, **options):
    """CPU seconds and the result."""
    with threadpool_limits(1):
        start = time.process_time()
        result = function(*arguments, **options)
        return time.process_time() - start, result


def timed_fit(estimator, acquisition, data, mask=None, sigma=None, **options):
    """Set-up and training are counted; compilation, which is cached, is not."""
    few = data[data[..., 0] > 0] if mask is None else data[mask]
    estimator(acquisition, **options).fit(few[:8])
    return timed(lambda: estimator(acquisition, **options).fit(data, mask, sigma))


def timed_command(*command, environment=ONE_THREAD):
    def used():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    start = used()
    run = subprocess.run(
        list(map(str, command)), env=os.environ | environment, capture_output=True, text=True
    )
    if run.returncode:
        raise SystemExit(f"{command[0]} failed:\n{run.stderr[-2000:]}")
    return used() - start


def mrtrix(*command):
    return timed_command(*command, "-nthreads", "0", "-quiet", "-force")


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def peer_script(name):
    """The command that runs benchmarks/peers/run_<name>.py in the peer's own environment."""
    python = PEERS / name.partition("_")[0] / "bin" / "python"
    if not python.exists():
        raise SystemExit(f"{python} is missing; run `make peers`")
    return python, Path(__file__).parent / "peers" / f"run_{name}.py"


def run_peer(name, folder, data, acquisition, mask=None, *arguments, affine=None):
    """Run a peer on a diffusion scan, and return its timings."""
    command = peer_script(name)
    write_scan(folder, data, acquisition, mask, affine)
    timed_command(*command, folder, *arguments)
    return json.loads((folder / "seconds.json").read_text())
