"""Signs of life from a long run."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(
    items: Iterable[Any] | None, name: str, count: int | None, unit: str, shown: bool | None
) -> Any:
    """Return a tqdm bar. If `shown` is None, it appears only on a terminal and after a while."""
    when = {"disable": None, "delay": _QUIET_SECONDS} if shown is None else {"disable": not shown}
    return tqdm(items, name, total=count, unit=unit, leave=False, **when)
