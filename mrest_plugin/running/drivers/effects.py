"""What a fault in an actuator or in the process does to the plant, for each kind of model.

Over one step, a constant added to the right-hand side moves the state by G times it, an offset in
an input by its column of B, and a relative error in an input by that column times the input. The
steps up to an innovation record add up, each carried on by the F of those after it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_legendre

from ...core.checks import Array
from ...core.discretise import discretise
from ...core.errors import InputError, ModelError
from ...core.readings import Innovation, Move
from ...filters.engine.functions import numerical_jacobian
from .protocol import Driver, Effects


class Response(NamedTuple):
    """The effects of one move. Their columns are those of `Effects`, as far as they are known."""

    on_state: Array
    on_channels: Array | None = None  # other than by way of the state


def effects_on(
    records: Sequence[Innovation], driver: Driver, respond: Callable[[Move], Response]
) -> list[Effects | None]:
    """Add up the responses to each record's moves."""
    states, named_inputs, channels = driver.state_names, driver.input_names, driver.channels
    found: list[Effects | None] = []
    direct = None  # replicates have no moves of their own, and share this
    for record in records:
        if record.moves is None or record.F is None:
            found.append(None)
            continue
        responses = [respond(move) for move in record.moves]
        direct = responses[-1].on_channels if responses else direct
        widths = [response.on_state.shape[1] for response in responses]
        width = max(len(states), *widths, 0 if direct is None else direct.shape[1])
        on_state, on_readings = np.zeros((len(record.F), width)), np.zeros((len(record.y), width))
        for move, (added, _) in zip(record.moves, responses, strict=True):
            on_state = move.F @ on_state
            on_state[:, : added.shape[1]] += added
        if direct is not None and set(record.channels) <= set(channels):
            on_readings[:, : direct.shape[1]] = direct[list(map(channels.index, record.channels))]
        inputs = named_inputs or tuple(f"u[{i}]" for i in range((width - len(states)) // 2))
        earlier = record.moves[:-1] if driver.framed else record.moves
        start = record.time - sum(move.dt for move in earlier)
        found.append(Effects(start, states, inputs, on_state, on_readings))
    return found


def linear_response(move: Move, F: Any, B: Any, dt: float) -> Response:
    """For x <- F x + B u, where the matrices are those of a step of the usual length `dt`."""
    size, G = len(move.x), _held_response(move.F, move.dt, move.continuous)
    B = np.zeros(()) if B is None else np.asarray(B, float)
    B = B * np.eye(size) if B.ndim == 0 else B
    if not B.any() or len(B) != size:
        return Response(G)
    B = B.reshape(size, -1)
    if move.continuous and move.dt != dt:
        B = G @ np.linalg.solve(_held_response(np.atleast_2d(F), dt, True), B)
    # The filter keeps B u alone. Where that does not tell u, no gain is tried.
    push = np.zeros(size) if move.push is None else move.push
    lengths = np.linalg.norm(B, axis=0)
    lengths[lengths == 0] = 1.0
    scaled, _, rank, _ = np.linalg.lstsq(B / lengths, push, rcond=1e-9)
    u = scaled / lengths
    is_told = (
        rank == B.any(axis=0).sum() and np.abs(B @ u - push).max() <= 1e-4 * np.abs(push).max()
    )
    return Response(_columns(G, B, B * u * is_told))


def function_response(move: Move, fx: Callable[..., Any], shape: tuple[int, ...]) -> Response:
    """For x <- fx(x, dt, u=u), where x has this shape."""
    G, given = _held_response(move.F, move.dt, move.continuous), move.arguments.get("u")
    if given is None:
        return Response(G)

    def step(u: Array) -> Array:
        arguments = {**move.arguments, "u": u.reshape(np.shape(given))[()].copy()}
        return np.array(fx(move.x.reshape(shape).copy(), move.dt, **arguments), float).ravel()

    try:
        u = np.array(given, float).ravel()
        B = _by_input(step, u)
    except Exception:  # to the user's function, u may be anything: a mode, a table, an index
        return Response(G)
    return Response(_columns(G, B, B * u))


def model_response(move: Move, model: Any, *, with_channels: bool = False) -> Response:
    """For the `ModelFunctions` of a do-mpc model. The MHE's state goes on `with_channels`."""
    size, x = model.dim_x, move.x
    G = _held_response(move.F[:size, :size], move.dt, model.continuous)
    known = {name: move.arguments.get(name) for name in ("tvp", "p")}
    given: Any = move.arguments.get("u")
    unknown = (
        np.isnan(given) if with_channels else np.zeros(model.dim_u, bool)
    )  # it estimates those
    try:
        u = model.input_vector(np.where(unknown, 0.0, given) if with_channels else given)
        B = _by_input(lambda u: model.step(x, move.dt, u, **known), u) * ~unknown
        end, D = model.step(x, move.dt, u, **known), np.zeros((model.dim_z, model.dim_u))
        if "u" in model.output_needs:
            D = _by_input(lambda u: model.output_after_step(end, x, u, **known), u) * ~unknown
        on_state, direct = _columns(G, B, B * u), _columns(np.zeros((len(D), size)), D, D * u)
        if not with_channels:
            return Response(on_state, direct)
        C = model.linearise_output_after_step(end, x, u, **known)[1]
        return Response(np.vstack([on_state, C @ on_state + direct]))
    except (InputError, ModelError):  # the step was not the model's own, or cannot be varied
        return Response(np.zeros((len(move.F), 0)))


def frame_response(move: Move, lifted: Any) -> Response:
    """For the lifted filter, whose state goes on with what a frame adds to x and to z."""
    G, B = _frame_matrices(lifted)
    u = move.arguments["u"]
    u = np.zeros(B.shape[1:]) if u is None else u.reshape(B.shape[1:])
    return Response(_columns(G, B.sum(axis=1), (B * u).sum(axis=1)))


@lru_cache(maxsize=8)
def _frame_matrices(lifted: Any) -> tuple[Array, Array]:
    """Return G, and B by row, instant and input."""
    A, _, C, *_ = lifted.continuous
    nothing = np.zeros_like(A)
    G = {t: discretise(A, nothing, t)[1] for t in {*lifted.entry_times, lifted.frame}}
    read = [C[row] @ G[t] for row, t in zip(lifted.entry_outputs, lifted.entry_times, strict=True)]
    B = np.vstack([np.zeros_like(lifted.B), lifted.B, lifted.D])
    instants = len(lifted.input_times)
    by_instant = B.reshape(len(B), instants, B.shape[1] // instants)
    return np.vstack([nothing, G[lifted.frame], *read]), by_instant


def _columns(process: Array, offsets: Array, gains: Array) -> Array:
    by_input = np.stack([offsets, gains], axis=2).reshape(len(process), -1)
    return np.hstack([process, by_input])


def _by_input(function: Callable[[Array], Array], u: Array) -> Array:
    slope = numerical_jacobian(function, u, np.eye(len(u)), function(u))
    return np.where(np.isfinite(slope), slope, 0.0)


# Gauss-Legendre in the cube root of 1 - s, which resolves modes 15 times faster than a step.
_ROOTS, _WEIGHTS = roots_legendre(24)
_NODES, _WEIGHTS = 1 - ((_ROOTS + 1) / 2) ** 3, 1.5 * _WEIGHTS * ((_ROOTS + 1) / 2) ** 2


def _held_response(F: Array, dt: float, continuous: bool) -> Array:
    """Return G. For a continuous model it is the integral of expm(A t), where F = expm(A dt).

    That is dt (F - I) / log(F), whose inverse is the mean of 1 / (I + s (F - I)) over s in [0, 1].
    This form needs no A, and holds for a singular one.
    """
    identity = np.eye(len(F))
    if not continuous:
        return identity
    inverses = np.linalg.inv(identity + _NODES[:, None, None] * (F - identity))
    return dt * np.linalg.inv(np.tensordot(_WEIGHTS, inverses, 1))
