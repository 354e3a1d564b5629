"""The balances of a `ReactionSystem` as a do-mpc model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi

from ...core.checks import check_names
from ...core.errors import InputError
from ..symbolic import as_expression
from .description import Domain, Reactor
from .stoichiometry import as_names


def build_model(
    system: Reactor,
    domain: str,
    coordinates: Domain,
    measurements: Mapping[str, str | Callable[[dict[str, Any]], Any]] | None,
    estimate: Sequence[str],
    process_noise: bool,
) -> Any:
    """Return the model that `ReactionSystem.model` describes."""
    from do_mpc.model import Model  # slow to import, and not needed for the algebra

    estimate = as_names("estimate", estimate)
    check_names("parameter", estimate, system.parameters)
    model = Model("continuous")

    def declare(kind: str, names: Sequence[str]) -> dict[str, Any]:
        return {name: model.set_variable(kind, name) for name in names}

    state = casadi.vertcat(*declare("_x", coordinates.names).values())
    inflows = casadi.vertcat(casadi.SX(0, 1), *declare("_u", system.inlets).values())
    outflow = model.set_variable("_u", "outflow") if system.outlet else 0.0
    known = system.parameters | declare("_u", system.inputs) | declare("_p", estimate)

    moles = casadi.DM(coordinates.matrix) @ state + coordinates.offset
    volume = system.volume
    if callable(volume):
        volume = as_expression("volume", volume(_by_species(system, moles)), 1)
    concentrations = _by_species(system, moles / volume)
    rates = _rates(system, concentrations, known)
    holdup = casadi.dot(system.molecular_weights, moles) if system.outlet == "mass" else volume

    gains = casadi.vertcat(volume * rates, inflows)
    if domain != "extents":
        rows = [system.species.index(name) for name in coordinates.names]
        gains = casadi.horzcat(system.N.T[rows], system.W_in[rows]) @ gains
    elif system.outlet:
        gains = casadi.vertcat(gains, 0.0)
    change = gains - outflow / holdup * state if system.outlet else gains
    for i, name in enumerate(coordinates.names):
        model.set_rhs(name, change[i], process_noise=process_noise)

    if measurements is None:
        measurements = {name: name for name in system.species}
    if not isinstance(measurements, Mapping) or not measurements:
        raise InputError(f"measurements must be a dict by channel name, got {measurements!r}")
    for channel, reads in measurements.items():
        if callable(reads):
            value = as_expression(f"measurements[{channel!r}]", reads(concentrations), 1)
        else:
            check_names("species in measurements:", [reads], system.species)
            value = concentrations[reads]
        model.set_meas(channel, value)
    model.set_expression("moles", moles)
    model.set_expression("concentrations", moles / volume)
    model.set_expression("rates", rates)
    model.set_expression("volume", casadi.SX(volume))
    model.setup()
    return model


def _by_species(system: Reactor, values: Any) -> dict[str, Any]:
    return {name: values[i] for i, name in enumerate(system.species)}


def _rates(system: Reactor, concentrations: dict[str, Any], known: dict[str, Any]) -> Any:
    rates = system.rates(concentrations, known)
    if isinstance(rates, Mapping):
        if set(rates) != set(system.reactions):
            raise InputError(
                f"rates must return a rate for each of {list(system.reactions)}, got {list(rates)}"
            )
        rates = [rates[name] for name in system.reactions]
    return as_expression("rates", rates, len(system.reactions))
