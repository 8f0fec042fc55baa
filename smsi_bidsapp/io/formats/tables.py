"""Tab-separated tables."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from smsi_bidsapp.core.errors import DataError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.atomic import atomic_file
from smsi_bidsapp.io.formats.text import read_text

MISSING = "n/a"
_MISSING_FORMS = {MISSING, "", "na", "nan", "#n/a"}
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
    """Without `columns`, every key of any row is one; with them, rows are written as they come."""
    if not columns:
        rows = list(rows)
        columns = list(dict.fromkeys(key for row in rows for key in row))
    with atomic_file(path) as stream:
        text = codecs.getwriter("utf-8")(stream, "backslashreplace")
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerow(map(cell_text, columns))
        writer.writerows([cell_text(row.get(name)) for name in columns] for row in rows)
    return path


@dataclass(frozen=True)
class Sheet:
    """A table as it was read: cells are stripped text, or None where they are missing."""

    path: Path
    columns: dict[str, list[str | None]]
    lines: list[int]

    def find(self, name: str) -> str | None:
        """The column called `name`, whatever its case."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if column.lower() == name.strip().lower()]
        return next(iter(matches), None)

    def texts(self, name: str) -> list[str | None]:
        if (column := self.find(name)) is None:
            raise DataError(
                f"{self.path} has no column {name!r}; it has {', '.join(self.columns)}."
            )
        return self.columns[column]

    def number(self, name: str, row: int) -> float:
        text = self.texts(name)[row]
        value = math.nan if text is None else as_number(text)
        if value is None:
            raise DataError(
                f"{self.path}, column {name}, row {self.lines[row]}: {text!r} is not a number. "
                "Write one, or n/a."
            )
        return value

    def numbers(self, name: str) -> Array:
        return np.array([self.number(name, row) for row in range(len(self.lines))])


def as_number(text: str) -> float | None:
    """With a decimal point or a decimal comma."""
    text = text.replace("−", "-").replace(",", ".")
    return float(text) if is_number(text) else None


def read_table(path: Path) -> Sheet:
    """Separated by tabs, semicolons or commas, as a spreadsheet may have saved it."""
    text = read_text(path)
    declared = re.match(r"sep=(.)\n", text)
    body = "\n" + text[declared.end() :] if declared else text
    header = body.lstrip().partition("\n")[0]
    delimiter = declared[1] if declared else next((d for d in "\t;," if d in header), "\t")
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, strict=False)
    try:
        rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise DataError(f"{path}, row {reader.line_num}: {error}.") from None
    if not rows:
        raise DataError(f"{path} is empty.")
    names = [unescaped(name.strip()) for name in rows[0][1]]
    while not names[-1]:
        names.pop()
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise DataError(f"{path} has two columns called {repeated[0]!r}.")
    for line, row in rows[1:]:
        if "".join(row[len(names) :]).strip():
            raise DataError(f"{path}, row {line}, has {len(row)} cells under {len(names)} columns.")
    cells = zip(*([*row, *[""] * len(names)][: len(names)] for _, row in rows), strict=True)
    columns = {
        name: list(map(_cell, column[1:])) for name, column in zip(names, cells, strict=True)
    }
    return Sheet(path, columns, [line for line, _ in rows[1:]])


def _cell(text: str) -> str | None:
    text = text.strip()
    return None if text.lower() in _MISSING_FORMS else unescaped(text)


def unescaped(text: str) -> str:
    return text[1:] if text[:1] == "'" and text.startswith(_FORMULA_STARTS, 1) else text
