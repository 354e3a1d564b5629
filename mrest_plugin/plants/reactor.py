"""A cooled stirred tank in which three parallel reactions consume A. It has three steady states.

    CA' = (CA_in - CA) / tau - r1 - r2 - r3            r = (k1 CA^3, k2 CA^(1/2), k3 CA)
    T'  = (T_in - T) / tau + (heats . r + Q / V) / (rho cp)

Units are kmol, m3, K, kJ and seconds. The equations and Q are from "Multirate State Estimation
using Moving Horizon Estimation" (IFAC 2005). All other values are this project's, chosen to give
the three steady states that the paper speaks of.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import as_count, as_vector, check_choice
from .simulation import Run, propagate, runge_kutta

T_STEP = 5.0
FEED = 10.0
STATES = ("CA", "T")
CHANNELS = ("CA_meas", "T_meas")
STEADY_STATES = np.array([[7.931, 310.69], [3.307, 370.22], [1.324, 399.96]])
"""(CA, T) at `FEED`: stable and cold, unstable, stable and hot."""
Q, R = np.diag([0.01, 0.05]) ** 2, np.diag([0.1, 0.5]) ** 2
"""Covariances of the process noise in a step, and of the readings."""
_FACTORS = ca.DM([2.00e3, 3.40e6, 2.63e5])
_ACTIVATION_ENERGIES = ca.DM([4.90e4, 6.50e4, 5.70e4])
_HEATS = ca.DM([4.5e4, 5.0e4, 6.0e4])
# Not the physical 8.314: with that, these values give one steady state only.
_GAS_CONSTANT = 8.345
_HEAT_CAPACITY, _VOLUME, _RESIDENCE_TIME = 1000 * 4.2, 0.01, 300.0
_FEED_TEMPERATURE, _HEATING = 295.2, -1.030


def _rates(x: Any, u: Any) -> Any:
    CA, T = x[0], x[1]
    constants = _FACTORS * ca.exp(-_ACTIVATION_ENERGIES / (_GAS_CONSTANT * T))
    # A sigma point or a solver's trial point can lie below zero.
    reactions = constants * ca.vertcat(CA**3, ca.sqrt(ca.fmax(CA, 1e-12)), CA)
    heat = ca.dot(_HEATS, reactions) + _HEATING / _VOLUME
    return ca.vertcat(
        (u - CA) / _RESIDENCE_TIME - ca.sum1(reactions),
        (_FEED_TEMPERATURE - T) / _RESIDENCE_TIME + heat / _HEAT_CAPACITY,
    )


def _step(x: Any, u: Any) -> Any:
    return runge_kutta(lambda x: _rates(x, u), x, T_STEP)


def make_model(model_type: str = "discrete") -> Any:
    """Return the reactor as a do-mpc model that is set up. Its input is ``CA_in``.

    The discrete model is one classical Runge-Kutta step of `T_STEP`.
    """
    from do_mpc.model import Model

    check_choice("model_type", model_type, ("discrete", "continuous"))
    model = Model(model_type)
    x = ca.vertcat(*(model.set_variable("_x", name) for name in STATES))
    rhs = (_step if model_type == "discrete" else _rates)(x, model.set_variable("_u", "CA_in"))
    for i, (name, channel) in enumerate(zip(STATES, CHANNELS, strict=True)):
        model.set_rhs(name, rhs[i], process_noise=True)
        model.set_meas(channel, x[i])
    model.setup()
    return model


def simulate(steps: int = 200, seed: Any = 0, *, x0: Any = STEADY_STATES[0]) -> Run:
    """Run the reactor at the constant `FEED`. `seed` may be a generator."""
    steps, rng = as_count("steps", steps, minimum=1), np.random.default_rng(seed)
    start, u = as_vector("x0", x0, 2), np.full((steps, 1), FEED)
    x = propagate(_step, start, u, rng.normal(0, np.sqrt(Q.diagonal()), (steps, 2)))
    return Run(start, u, x, x + rng.normal(0, np.sqrt(R.diagonal()), (steps, 2)))
