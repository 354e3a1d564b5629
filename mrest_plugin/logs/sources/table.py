"""A source as named columns of raw cells, whatever it was saved as."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...core.checks import Array
from ...core.errors import InputError
from ..cells.kinds import cell_kind
from ..cells.numbers import DecimalMark, cell_text, is_quantity
from ..names import matches, phrase, trim
from ..report import EXAMPLES, Report


@dataclass(eq=False)
class Table:
    cells: pd.DataFrame  # columns by position, rows by line number
    names: list[str]  # "" where a column has none
    decimal: DecimalMark
    units: dict[int, str] = field(default_factory=dict)
    text: bytes = field(default=b"", repr=False)  # that it was read from, unless a DataFrame
    delimiter: str = ""
    headers: list[int] = field(default_factory=list)  # the lines of its header and any repeats
    is_stacked: bool = False  # with other tables in one file
    _kinds: dict[int, str] = field(default_factory=dict, init=False)
    _labels: dict[int, tuple[Array, list[str]]] = field(default_factory=dict, init=False)

    def sample(self, column: int) -> list[str]:
        """Some of the column's filled cells."""
        cells = self.cells[column]
        some = cells.iloc[:: max(len(cells) // 40, 1)].dropna()
        return [cell_text(cell) for cell in (some if len(some) > 9 else cells.dropna().iloc[:40])]

    def kind(self, column: int) -> str:
        """What most filled cells hold: "number", "date", "clock" or "text"."""
        if (dtype := self.cells[column].dtype.kind) in "iufm":
            return "clock" if dtype == "m" else "number"
        if column not in self._kinds:
            cells = self.sample(column)
            kinds = Counter("number" if is_quantity(cell) else cell_kind(cell) for cell in cells)
            del kinds["gap"]
            kinds["text"] //= 4  # footers and remarks must not hide a short column of times
            self._kinds[column] = max(kinds, key=lambda kind: (kinds[kind], kind != "text"))
        return self._kinds[column]

    def heading(self, column: int) -> str:
        """The name, with the unit or format that stands below it."""
        return f"{self.names[column]} {self.units.get(column, '')}".strip()

    def labels(self, column: int) -> tuple[Array, list[str]]:
        """Codes into trimmed labels, of which the last is "" and stands for an empty cell."""
        if column not in self._labels:
            codes, labels = pd.factorize(self.cells[column])
            codes[codes < 0] = len(labels)
            self._labels[column] = codes, [trim(label) for label in labels] + [""]
        return self._labels[column]

    def named(self, choices: Sequence[str]) -> int | None:
        """The column with the earliest of these usual names."""
        phrases = [phrase(name) for name in self.names]
        return next((phrases.index(choice) for choice in choices if choice in phrases), None)

    def locate(self, option: str, wanted: Any) -> int:
        """The column that an option names."""
        if not (found := matches(self.names, wanted)):
            raise InputError(f"{option}={wanted!r} is not a column; the columns are {self.names}")
        return found[0]

    def note(self, report: Report, reason: str, column: int, rows: Array) -> None:
        """Report these rows, if there are any, with their cells in one column."""
        if rows.any():
            positions = np.flatnonzero(rows)
            lines = self.cells.index.to_numpy()[positions]
            cells = self.cells[column].iloc[positions[:EXAMPLES]].array
            report.note(reason, column=self.names[column], lines=lines, cells=cells)
