"""The bytes of a source, within the size limit."""

from __future__ import annotations

import os
from typing import Any

from ...core.errors import InputError

MAX_BYTES = 512 * 2**20


def check_size(what: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(
            f"{what} is over the size limit of {max_bytes:,} bytes; split it, or raise max_bytes="
        )


def read_bytes(source: Any, max_bytes: int) -> bytes | str:
    """Return the content of a path or an open file."""
    if hasattr(source, "read"):
        content = source.read(max_bytes + 1)
    else:
        with open(source, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size("the file", size, max_bytes)
            content = file.read(size or max_bytes + 1)  # a pipe states no size
    check_size("the file", len(content), max_bytes)
    return content
