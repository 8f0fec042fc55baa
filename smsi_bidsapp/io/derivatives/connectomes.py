"""A connectome's matrices: square tables with the regions' names, and their sidecars."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.derivatives.output_dataset import require_known_format
from smsi_bidsapp.io.formats.atomic import atomic_file, write_json
from smsi_bidsapp.io.formats.tables import MISSING, cell_text, unescaped
from smsi_bidsapp.io.formats.text import read_json, read_text

# The text of the table's first cell.
_CORNER = "region"
# A table has six significant digits, so the two halves of a matrix can differ by this fraction.
_ROUNDING = 2e-5


class Matrix(NamedTuple):
    """`values` (regions, regions) is symmetric, with NaN for n/a. `names` are the regions'."""

    names: tuple[str, ...]
    values: Array
    sidecar: dict[str, Any]


def write_matrix(stem: Path, names: Sequence[str], matrix: Array, sidecar: dict[str, Any]) -> Path:
    """Write `matrix` (regions, regions) to `stem`.tsv, and its sidecar. Return the table's path.

    `stem` ends in _relmat. NaN is written as n/a, and a whole number with all its digits.
    """
    path = stem.with_name(f"{stem.name}.tsv")
    labels = [_quoted(cell_text(name)) for name in names]
    with atomic_file(path) as stream:
        stream.write(_line(_CORNER, labels))
        for label, row in zip(labels, np.asarray(matrix, float), strict=True):
            stream.write(_line(label, [_number(value) for value in row.tolist()]))
    write_json(path.with_suffix(".json"), sidecar)
    return path


def read_matrix(path: Path) -> Matrix:
    """Read a table and its sidecar. Raise an SmsiError if either is missing or damaged."""
    sidecar = read_json(path.with_suffix(".json"))
    require_known_format(sidecar, path.with_suffix(".json"))
    try:
        header, *rows = filter(None, csv.reader(read_text(path).split("\n"), delimiter="\t"))
        cells = [["nan" if cell == MISSING else cell for cell in row[1:]] for row in rows]
        values = np.array(cells, float).reshape(len(rows), len(rows))
    except (ValueError, csv.Error):
        raise DataError(f"{path} is not a square table of numbers.") from None
    names = header[1:]
    if not names or names != [row[0] for row in rows] or len(set(names)) < len(names):
        raise DataError(f"{path} must name each region once, alike in its first row and column.")
    if np.isinf(values).any() or not np.allclose(values, values.T, _ROUNDING, 0, equal_nan=True):
        raise DataError(f"{path} is not a symmetric matrix of finite numbers.")
    return Matrix(tuple(map(unescaped, names)), values, sidecar)


def _number(value: float) -> str:
    if not math.isfinite(value):
        return MISSING
    return str(int(value)) if value.is_integer() else f"{value:.6g}"


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text


def _line(first: str, cells: Sequence[str]) -> bytes:
    return ("\t".join([first, *cells]) + "\n").encode("utf-8", "backslashreplace")
