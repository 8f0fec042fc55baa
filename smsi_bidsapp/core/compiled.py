"""The one way in which per-voxel loops are compiled and cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything of fastmath that lets loops vectorise, but NaN and Inf keep their meaning.
_VECTORISING_FLAGS = {"reassoc", "contract", "arcp", "nsz"}


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parents[1] / "__pycache__"
    if home := os.environ.get("XDG_CACHE_HOME") or os.environ.get("HOME"):
        yield Path(home, "" if "XDG_CACHE_HOME" in os.environ else ".cache", "smsi-bidsapp")


def _shared_source_digest() -> str:
    """Numba notices edits to a kernel's own file only, not to the core kernels that it calls."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if b"@kernel" in s)).hexdigest()[:12]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def cache_folder() -> Path | None:
    """The first writable place for compiled code, or None to compile in memory."""
    name = f"kernels-{_shared_source_digest()}"
    return next((root / name for root in _cache_roots() if _is_writable(root / name)), None)


def _compile(function: Function, **options: Any) -> Function:
    folder = cache_folder()
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        compiler = numba.njit(
            cache=folder is not None,
            nogil=True,
            error_model="numpy",
            fastmath=_VECTORISING_FLAGS,
            **options,
        )
        return cast(Function, compiler(function))
    finally:
        config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compile on first use. Kernels release the GIL, so plain threads run them in parallel."""
    return _compile(function)


def kernel_template(function: Function) -> Function:
    """A kernel that is copied into its caller, so it may take another kernel and stay cacheable."""
    return _compile(function, inline="always")
