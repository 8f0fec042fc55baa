"""Streamline files, always in world (RAS) millimetres."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from smsi_bidsapp.analysis.tracts.streamlines import Streamlines
from smsi_bidsapp.core.errors import DataError, MissingInputError, UsageError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.atomic import atomic_file, write_error
from smsi_bidsapp.io.formats.grids import Grid
from smsi_bidsapp.io.formats.names import split_name

_FORMATS = (".tck", ".trk", ".trx")
# Where the points of a .tck file start, in bytes. Its header is shorter.
_TCK_OFFSET = 80


def write_tck(path: Path, batches: Iterable[Streamlines]) -> int:
    """Write MRtrix3's format one batch at a time, and return the number of streamlines."""
    count = 0
    with atomic_file(path) as stream:
        stream.write(_tck_header(count))
        for lines in batches:
            # A row of NaN ends each streamline, and a row of infinities ends the file.
            stream.write(np.insert(lines.points, lines.last + 1, np.nan, axis=0).astype("<f4").data)
            count += len(lines)
        stream.write(np.full(3, np.inf, "<f4").data)
        stream.seek(0)
        stream.write(_tck_header(count))
    return count


def _tck_header(count: int) -> bytes:
    """It has the same length for any count, so that it can be written again at the end."""
    text = f"mrtrix tracks\ncount: {count:010d}\ndatatype: Float32LE\nfile: . {_TCK_OFFSET}\nEND\n"
    return text.encode().ljust(_TCK_OFFSET, b"\0")


def write_trx(path: Path, lines: Streamlines, values: Mapping[str, Array], grid: Grid) -> None:
    """Write the TRX format, with each of the `values` (points,) by its name."""
    from trx import trx_file_memmap as trx

    def sequence(data: Array) -> nib.streamlines.ArraySequence:
        result = nib.streamlines.ArraySequence()
        result._data = data
        result._offsets, result._lengths = (
            lines.first.astype(np.uint32),
            lines.counts.astype(np.uint32),
        )
        return result

    content = trx.TrxFile()
    content.header = {
        "VOXEL_TO_RASMM": grid.affine.astype(np.float32),
        "DIMENSIONS": np.array(grid.shape, dtype=np.uint16),
        "NB_VERTICES": len(lines.points),
        "NB_STREAMLINES": len(lines),
    }
    content.streamlines = sequence(lines.points)
    content.data_per_vertex = {
        name: sequence(own.astype(np.float32, copy=False)[:, None]) for name, own in values.items()
    }
    # Its temporary copy may not fit in /tmp.
    earlier, os.environ["TRX_TMPDIR"] = os.environ.get("TRX_TMPDIR"), str(path.parent)
    try:
        trx.save(content, str(path))
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        del os.environ["TRX_TMPDIR"]
        os.environ.update({"TRX_TMPDIR": earlier} if earlier else {})


def read_streamlines(path: Path | str) -> Streamlines:
    try:
        if str(path).endswith(".trx"):
            from trx import trx_file_memmap as trx

            content = trx.load(str(path))
            lines = Streamlines.of(content.streamlines)
            content.close()
        else:
            lines = Streamlines.of(nib.streamlines.load(path).streamlines)
    except Exception as error:
        raise DataError(f"{path} cannot be read as streamlines ({error}).") from None
    if not len(lines) or not np.isfinite(lines.points).all():
        raise DataError(f"{path} holds no usable streamline.")
    return lines


def find_model_bundles(places: Sequence[Path]) -> dict[str, Path]:
    """Checked files by bundle name, which is a file's `bundle-` entity or else its stem."""
    found: dict[str, Path] = {}
    for place in places:
        paths = sorted(place.iterdir()) if place.is_dir() else [place]
        if not (paths := [path for path in paths if path.suffix in _FORMATS and path.is_file()]):
            raise MissingInputError(f"there is no {', '.join(_FORMATS)} file at {place}.")
        for path in paths:
            label = split_name(path)[0].get("bundle") or path.stem
            name = "".join(letter for letter in label if letter.isascii() and letter.isalnum())
            if not name or found.setdefault(name, path) != path:
                raise UsageError(f"{path} needs a name of its own, in letters and digits.")
            read_streamlines(path)
    return found
