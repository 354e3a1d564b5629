"""What the reader left out or assumed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

EXAMPLES = 10


@dataclass
class Report:
    """Notes on one source. They are plain dicts, so that pandas can copy, compare and save them."""

    source: str
    notes: list[dict[str, Any]] = field(default_factory=list)

    def note(
        self,
        reason: str,
        *,
        column: str | None = None,
        lines: Sequence[Any] | Any = (),
        cells: Sequence[Any] | Any = (),
        warn: bool = True,
    ) -> None:
        note = {
            "source": self.source,
            "column": column,
            "reason": reason,
            "count": len(lines),
            "lines": [int(line) for line in lines[:EXAMPLES]],
            "cells": [str(cell)[:80] for cell in cells[:EXAMPLES]],
            "warned": warn,
        }
        if note not in self.notes[-1:]:  # as one status would give for each of its channels
            self.notes.append(note)


def describe(note: dict[str, Any]) -> str:
    """One line of the warning."""
    text = note["source"] + (f", column {note['column']!r}" if note["column"] else "")
    text += f": {note['reason']}"
    if note["lines"]:
        cell = f"{note['cells'][0]!r} on " if note["cells"] else ""
        more = f" and {note['count'] - 1} more" if note["count"] > 1 else ""
        text += f" ({cell}line {note['lines'][0]}{more})"
    return text
