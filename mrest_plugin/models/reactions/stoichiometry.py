"""Named amounts as vectors, and the linear dependence among reactions and among species."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import qr

from ...core.checks import Array, as_number, as_vector, check_names
from ...core.errors import InputError

_RANK_TOLERANCE = 1e-10


def as_names(name: str, value: Any) -> tuple[str, ...]:
    """Return distinct, non-empty names."""
    names = tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) and item for item in names) or len(set(names)) < len(names):
        raise InputError(f"{name} must be distinct names, got {value!r}")
    return names


def per_species(name: str, value: Any, species: Sequence[str]) -> Array:
    """Return a number for each species from a vector, or from a dict that may leave zeros out."""
    if not isinstance(value, Mapping):
        return as_vector(name, value, len(species))
    check_names(f"species in {name}:", value, species)
    return np.array([as_number(f"{name}[{key!r}]", value.get(key, 0.0)) for key in species])


def named_rows(
    name: str, value: Any, species: Sequence[str], prefix: str
) -> tuple[tuple[str, ...], Array]:
    """Return names and a row for each, from a dict of rows or from rows that are then numbered."""
    if not isinstance(value, Mapping):
        if not np.iterable(value):
            raise InputError(f"{name} must be a dict by name or a matrix, got {value!r}")
        value = {f"{prefix}{number}": row for number, row in enumerate(value, start=1)}
    rows = [per_species(f"{name}[{key!r}]", row, species) for key, row in value.items()]
    return as_names(name, value), np.reshape(rows, (len(rows), len(species)))


def _equilibrated(matrix: Array) -> Array:
    """Scale columns, then rows, so that their units do not decide the rank."""
    for axis in (0, 1):
        largest = np.abs(matrix).max(axis=axis, keepdims=True, initial=0.0)
        matrix = matrix / np.where(largest > 0, largest, 1.0)
    return matrix


def rank(matrix: Array) -> int:
    """Return the number of independent rows."""
    return int(np.linalg.matrix_rank(_equilibrated(matrix), tol=_RANK_TOLERANCE))


def describe_dependence(rows: Array, names: Sequence[str]) -> str | None:
    """Say which row is the first to be a combination of those before it, if one is."""
    for count, row in enumerate(rows):
        if not row.any():
            return f"{names[count]!r} changes no species"
        if rank(rows[: count + 1]) == count:
            weights = np.linalg.lstsq(rows[:count].T, row)[0]
            shares = np.abs(weights) * np.abs(rows[:count]).max(axis=1)
            terms = np.flatnonzero(shares > _RANK_TOLERANCE * shares.max()).tolist()
            combination = " + ".join(f"{weights[i]:g} * {names[i]!r}" for i in terms)
            return f"{names[count]!r} = {combination}"
    return None


def independent_rows(matrix: Array) -> list[int]:
    """Return, in order, a largest set of independent rows, chosen to be well conditioned."""
    pivots = qr(_equilibrated(matrix).T, mode="r", pivoting=True)[1]
    return sorted(pivots[: rank(matrix)].tolist())
