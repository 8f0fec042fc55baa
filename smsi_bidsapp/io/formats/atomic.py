"""Writes that are whole or absent, however the program ends and whoever else is writing."""

import errno
import filecmp
import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from smsi_bidsapp.core.errors import CannotWriteError

PARTIAL = ".partial"


def write_error(path: Path | str, error: OSError) -> CannotWriteError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return CannotWriteError(
            f"the disk is full, or its quota used up, at {path}. Free some space and run again; "
            "finished steps are kept."
        )
    return CannotWriteError(f"cannot write {path}: {error.strerror}.")


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _named_once_complete(partial) as stream:
            yield stream
        partial.replace(path)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def _named_once_complete(path: Path) -> Iterator[BinaryIO]:
    """Where Linux can, a file has no name until it is whole, so a killed run leaves nothing."""
    try:
        descriptor = os.open(path.parent, getattr(os, "O_TMPFILE", 0) | os.O_RDWR, 0o666)
    except OSError:
        with path.open("wb") as stream:
            yield stream
        return
    with os.fdopen(descriptor, "r+b") as stream:
        yield stream
        stream.flush()
        try:
            os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)
        except OSError:
            stream.seek(0)
            with path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)


def require_writable(folder: Path) -> None:
    probe = folder / f".{uuid.uuid4().hex}{PARTIAL}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.write_bytes(b"probe")
    except OSError as error:
        raise write_error(folder, error) from None
    finally:
        with suppress(OSError):
            probe.unlink()


def write_text(path: Path, text: str) -> Path:
    with atomic_file(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))
    return path


def write_json(path: Path, content: Any) -> Path:
    return write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")


def copy_file(source: Path, target: Path) -> None:
    """A target that is already the same is left untouched."""
    if target.is_file() and filecmp.cmp(source, target, shallow=False):
        return
    with source.open("rb") as reader, atomic_file(target) as writer:
        shutil.copyfileobj(reader, writer, 2**22)


def _plain(value: Any) -> Any:
    """JSON has no arrays of NumPy's, and no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
