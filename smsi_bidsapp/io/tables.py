"""Tab-separated tables."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.io.atomic import write_text

MISSING = "n/a"
# A spreadsheet would run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def cell_text(value: Any) -> str:
    if value is None or value == "":
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}" if math.isfinite(value) else MISSING
    if not isinstance(value, str):
        return str(value)
    text = " ".join(value.split())
    return f"'{text}" if text.startswith(_FORMULA_STARTS) and not is_number(text) else text


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text)) and "_" not in text
    except ValueError:
        return False


def write_table(
    path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] | None = None
) -> Path:
    """Without `columns`, every key of any row is one."""
    rows = list(rows)
    names = list(columns or dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(cell_text, names))
    writer.writerows([cell_text(row.get(name)) for name in names] for row in rows)
    return write_text(path, text.getvalue())
