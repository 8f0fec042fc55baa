"""Subjects' and sessions' variables, from participants.tsv and the sessions files."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from smsi_bidsapp.core.errors import DataError, MissingInputError, UsageError
from smsi_bidsapp.core.types import Array
from smsi_bidsapp.io.formats.tables import Sheet, as_number, read_table

Visit = tuple[str, str | None]


class _Indexed:
    """A sheet whose rows are found by a label, however a spreadsheet has bent it."""

    def __init__(self, path: Path, column: str, prefix: str) -> None:
        self.sheet = sheet = read_table(path)
        self.rows: dict[str, int] = {}
        self._loose: dict[str, list[int]] = {}
        for row, text in enumerate(sheet.texts(column)):
            label = (text or "")[len(prefix) if (text or "").lower().startswith(prefix) else 0 :]
            if label and self.rows.setdefault(label, row) != row:
                raise DataError(
                    f"{path}, column {column}, row {sheet.lines[row]}: {text} is listed twice."
                )
            self._loose.setdefault(_loosely(label), []).append(row)

    def row(self, label: str) -> int | None:
        similar = self._loose.get(_loosely(label), [])
        return self.rows.get(label, similar[0] if len(similar) == 1 else None)


class Variables:
    """Columns for a list of visits. A session's own value overrides its subject's."""

    def __init__(self, root: Path, visits: Sequence[Visit]) -> None:
        self._visits, self._path = visits, root / "participants.tsv"
        self._subjects = (
            _Indexed(self._path, "participant_id", "sub-") if self._path.exists() else None
        )
        paths = {s: root / f"sub-{s}" / f"sub-{s}_sessions.tsv" for s, session in visits if session}
        self._sessions = {
            s: _Indexed(p, "session_id", "ses-") for s, p in paths.items() if p.exists()
        }

    @property
    def columns(self) -> list[str]:
        tables = [*filter(None, [self._subjects]), *self._sessions.values()]
        names = {name.lower(): name for table in reversed(tables) for name in table.sheet.columns}
        return [
            name for key, name in names.items() if key not in ("participant_id", "session_id", "")
        ]

    def absent(self) -> list[str]:
        """Listed subjects that have no visit."""
        if not self._subjects:
            return []
        seen = {self._subjects.row(subject) for subject, _ in self._visits}
        return [label for label, row in self._subjects.rows.items() if row not in seen]

    def texts(self, name: str) -> list[str | None]:
        if name.lower() in ("session", "session_id", "ses") and not self._has(name):
            return [session for _, session in self._visits]
        return [cell[0].texts(name)[cell[1]] if cell else None for cell in self._cells(name)]

    def levels(self, name: str) -> list[str | None]:
        """Spellings that differ only in case become the commonest one."""
        texts, spelling = self.texts(name), {}
        for text, _ in reversed(Counter(filter(None, texts)).most_common()):
            spelling[text.casefold()] = text
        return [spelling[text.casefold()] if text else None for text in texts]

    def is_numeric(self, name: str) -> bool:
        texts = list(filter(None, self.texts(name)))
        return 2 * sum(as_number(text) is not None for text in texts) > len(texts)

    def numbers(self, name: str) -> Array:
        return np.array(
            [cell[0].number(name, cell[1]) if cell else np.nan for cell in self._cells(name)]
        )

    def _has(self, name: str) -> bool:
        return name.strip().lower() in map(str.lower, self.columns)

    def _cells(self, name: str) -> list[tuple[Sheet, int] | None]:
        if not self._subjects and not self._sessions:
            raise MissingInputError(f"{self._path} does not exist, and is needed for {name!r}.")
        if not self._has(name):
            raise UsageError(
                f"{self._path} has no column {name!r}; it has {', '.join(self.columns)}."
            )
        return [
            _cell(self._sessions.get(subject), session, name)
            or _cell(self._subjects, subject, name)
            for subject, session in self._visits
        ]


def _cell(table: _Indexed | None, label: str | None, name: str) -> tuple[Sheet, int] | None:
    if table and label and table.sheet.find(name) and (row := table.row(label)) is not None:
        return (table.sheet, row) if table.sheet.texts(name)[row] else None
    return None


def _loosely(label: str) -> str:
    return label.casefold().lstrip("0")
