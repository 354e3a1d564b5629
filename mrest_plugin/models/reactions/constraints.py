"""The constraints that a `ReactionSystem` obeys whatever its kinetics are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...core.checks import Array, check_names
from ...core.errors import InputError
from ..constraints.shapes import (
    Bounds,
    Concave,
    Constraint,
    Convex,
    LinearEquality,
    Nondecreasing,
    Nonincreasing,
)
from .description import Domain, Reactor
from .stoichiometry import as_names


def knowledge_based(
    system: Reactor,
    domain: str,
    coordinates: Domain,
    concave: Sequence[str],
    convex: Sequence[str],
) -> list[Constraint]:
    """Return the constraints that `ReactionSystem.constraints` describes."""
    constraints = list(_on_species(system, coordinates))
    if domain == "extents":
        constraints += _on_extents(system)
    if domain == "moles":
        dependent = [name for name in system.species if name not in system.independent]
        for name, row, value in zip(
            dependent, system.invariants, system.invariant_values, strict=True
        ):
            constraints.append(LinearEquality(_by_index(row), value, name=f"invariant of {name}"))
    for argument, shape, names in (("concave", Concave, concave), ("convex", Convex, convex)):
        for name in as_names(argument, names):
            check_names(f"reaction in {argument}:", [name], system.reactions)
            if domain != "extents" or system.outlet or name in system.reversible:
                raise InputError(
                    f"{argument} needs the extents domain, no outlet and an irreversible reaction, "
                    f"got domain={domain!r}, outlet={system.outlet!r} and the reaction {name!r}"
                )
            constraints.append(shape(system.reactions.index(name), name=f"extent {name}"))
    return constraints


def _by_index(row: Array) -> dict[int, float]:
    """Weights as a dict, which still fits when parameters are appended to the state."""
    return {int(i): float(row[i]) for i in np.flatnonzero(row)}


def _on_species(system: Reactor, coordinates: Domain) -> Iterator[Constraint]:
    reversible = np.isin(system.reactions, system.reversible)
    for i, species in enumerate(system.species):
        weights, name = _by_index(coordinates.matrix[i]), f"moles of {species}"
        if not weights:
            continue
        yield Bounds(lower=0.0 - coordinates.offset[i], of=weights, name=name)
        coefficients = system.N[:, i]
        if coefficients[reversible].any():
            continue
        gains = system.W_in[i].any() or (coefficients > 0).any()
        loses = system.outlet is not None or (coefficients < 0).any()
        if loses and not gains:
            yield Nonincreasing(weights, name=name)
        if gains and not loses:
            yield Nondecreasing(weights, name=name)


def _on_extents(system: Reactor) -> Iterator[Constraint]:
    for i, extent in enumerate((*system.reactions, *system.inlets)):
        if extent not in system.reversible:
            yield Bounds(lower=0.0, of=i, name=f"extent {extent}")
            if not system.outlet:
                yield Nondecreasing(i, name=f"extent {extent}")
    if system.outlet:
        last = len(system.extents) - 1
        yield Bounds(0.0, 1.0, of=last, name="extent initial")
        yield Nonincreasing(last, name="extent initial")
