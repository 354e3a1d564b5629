"""What the simulated plants share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ..core.checks import Array


@dataclass(frozen=True)
class Run:
    """A simulated run. Input ``u[k]`` leads to state ``x[k]``, which ``y[k]`` measures.

    So ``x[k]`` belongs to the time ``(k + 1) * t_step``, and ``x0`` to the time 0. `y` holds
    every channel at every step: a study chooses which readings to use, and when they arrive.
    """

    x0: Array
    u: Array
    x: Array
    y: Array


def runge_kutta(rates: Callable[[Any], Any], x: Any, dt: float) -> Any:
    """Return the state after one classical fourth-order step."""
    k1 = rates(x)
    k2 = rates(x + dt / 2 * k1)
    k3 = rates(x + dt / 2 * k2)
    k4 = rates(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def propagate(step: Callable[[Any, Any], Any], x0: Array, u: Array, w: Array) -> Array:
    """Return the states of ``x = step(x, u[k]) + w[k]``, one a row. `step` takes symbols."""
    x, inputs, noise = (ca.SX.sym("s", size) for size in (len(x0), u.shape[1], len(x0)))
    function = ca.Function("step", [x, inputs, noise], [step(x, inputs) + noise])
    return function.mapaccum(len(w))(x0, u.T, w.T).full().T
