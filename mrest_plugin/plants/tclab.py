"""A rig with two heaters and two temperature sensors, in seconds and kelvin above the start.

    H1' = -a H1 + c (H2 - H1) + g b Q1 + d     T1' = s (H1 - T1)     d' = 0
    H2' = -a H2 + c (H1 - H2)                  T2' = s (H2 - T2)

H is a heater, T its sensor, Q1 the first heater's power in per cent, and d an unknown heat flow.
The factor g on the heater's gain differs from run to run, and is 1 in `matrices`.
All values are this project's. a, b, c and s were fitted to the four logs of
docs/measured-plants.md.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import expm

from ..core.checks import Array

T_STEP = 1.0
STATES = ("H1", "T1", "H2", "T2", "d")
CHANNELS = ("T1", "T2")
P0 = np.diag([0.1, 0.1, 0.1, 0.1, 1e-3])
Q = np.diag([1e-3, 0.0, 1e-3, 0.0, 1e-6])
R = np.diag([0.1, 1.0])
GAIN_SPREAD = 0.1
"""The standard deviation of g."""
_LOSS, _COUPLING, _SENSOR, _POWER = 0.00584, 0.00241, 0.0489, 0.00552


def matrices() -> tuple[Array, Array, Array]:
    """Return F, B and H for a step of `T_STEP` with the power held."""
    a, b, c, s = _LOSS, _POWER, _COUPLING, _SENSOR
    rates = np.zeros((6, 6))  # over the states, then the power
    rates[:4] = [
        [-a - c, 0, c, 0, 1, b],
        [s, -s, 0, 0, 0, 0],
        [c, 0, -a - c, 0, 0, 0],
        [0, 0, s, -s, 0, 0],
    ]
    step = expm(rates * T_STEP)
    return step[:5, :5], step[:5, 5:], np.eye(5)[[STATES.index(name) for name in CHANNELS]]


def make_model(*, uncertain_gain: bool = False) -> Any:
    """Return the rig as a discrete do-mpc model, with process noise where `Q` has any.

    With `uncertain_gain`, g is its parameter ``gain``.
    """
    import casadi as ca
    from do_mpc.model import Model

    F, B, _ = matrices()
    model = Model("discrete")
    states = {name: model.set_variable("_x", name) for name in STATES}
    gain = model.set_variable("_p", "gain") if uncertain_gain else 1.0
    after = F @ ca.vertcat(*states.values()) + B @ (gain * model.set_variable("_u", "Q1"))
    for i, name in enumerate(STATES):
        model.set_rhs(name, after[i], process_noise=bool(Q[i, i]))
    for name in CHANNELS:
        model.set_meas(name, states[name])
    model.setup()
    return model
