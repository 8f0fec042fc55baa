"""Telling files apart by their content."""

import hashlib
from pathlib import Path

from smsi_bidsapp.core.errors import MissingInputError

_SAMPLES, _SAMPLE_BYTES = 8, 2**14


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise MissingInputError(f"cannot read {path}: {error.strerror}.") from None


def sampled_digest(path: Path) -> str:
    """Of the size and of pieces from start to end: enough to know a scan, and quick."""
    with path.open("rb") as stream:
        size = stream.seek(0, 2)
        digest = hashlib.sha256(str(size).encode())
        for index in range(_SAMPLES):
            stream.seek(max(size - _SAMPLE_BYTES, 0) * index // (_SAMPLES - 1))
            digest.update(stream.read(_SAMPLE_BYTES))
    return digest.hexdigest()
