"""What the model and the constraints of a reaction system are built from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ...core.checks import Array


class Domain(NamedTuple):
    """A choice of state: the moles of all species are ``matrix @ state + offset``."""

    names: tuple[str, ...]
    matrix: Array
    offset: Array


class Reactor(Protocol):
    """The attributes of a `ReactionSystem`, which explains them."""

    species: tuple[str, ...]
    reactions: tuple[str, ...]
    reversible: tuple[str, ...]
    inlets: tuple[str, ...]
    outlet: str | None
    extents: tuple[str, ...]
    independent: tuple[str, ...]
    N: Array
    W_in: Array
    invariants: Array
    invariant_values: Array
    rates: Callable[[dict[str, Any], dict[str, Any]], Any]
    parameters: dict[str, float]
    inputs: tuple[str, ...]
    volume: float | Callable[[dict[str, Any]], Any]
    molecular_weights: Array | None
