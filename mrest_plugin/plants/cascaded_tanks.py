"""Two tanks in series that both overflow, in seconds and the volts of the level sensor.

A pump fills the upper tank, which drains into the lower one. Only the lower level is measured. A
step is two of Euler's, of 2 s each. With root(h) = h / (h^2 + 0.01)^0.25, a square root that is
smooth at zero:

    flow = drain root(upper) + upper_bend upper
    outflow = outlet root(lower - offset) + lower_bend lower
    filled = upper + 2 (pump_gain max(pump - dead_band, 0) - flow)      spill = max(filled - 10, 0)
    upper+ = filled - spill
    lower+ = min(lower + 2 (ratio flow - outflow) + caught spill, 10)

The two bends let an outlet depart from Torricelli's law. They have no physical meaning alone.
The equations are this project's. docs/measured-plants.md credits the measured record.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

T_STEP = 4.0
BRIM = 10.0
GUESS = {
    "drain": 0.05,
    "ratio": 1.0,
    "outlet": 0.05,
    "pump_gain": 0.04,
    "caught": 0.5,
    "offset": 0.0,
    "dead_band": 0.0,
    "upper_bend": 0.0,
    "lower_bend": 0.0,
}
"""Rough values of the parameters, from which a fit can start."""


def make_model() -> Any:
    """Return the tanks as a discrete do-mpc model, from ``pump`` to ``level``."""
    from do_mpc.model import Model

    def root(h: Any) -> Any:
        return h / (h**2 + 0.01) ** 0.25

    model, half = Model("discrete"), T_STEP / 2
    upper, lower = (model.set_variable("_x", name) for name in ("upper", "lower"))
    k = {name: model.set_variable("_p", name) for name in GUESS}
    inflow = k["pump_gain"] * ca.fmax(model.set_variable("_u", "pump") - k["dead_band"], 0)
    model.set_meas("level", lower)
    for _ in range(2):
        flow = k["drain"] * root(upper) + k["upper_bend"] * upper
        outflow = k["outlet"] * root(lower - k["offset"]) + k["lower_bend"] * lower
        filled = upper + half * (inflow - flow)
        spill = ca.fmax(filled - BRIM, 0)
        change = half * (k["ratio"] * flow - outflow)
        upper, lower = filled - spill, ca.fmin(lower + change + k["caught"] * spill, BRIM)
    model.set_rhs("upper", upper, process_noise=True)
    model.set_rhs("lower", lower, process_noise=True)
    model.setup()
    return model
