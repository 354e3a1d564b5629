"""A cooled stirred-tank reactor with a first-order reaction, a free level and uncertain parameters.

    c' = F0 (c0 - c) / (pi r^2 h) - k c                                     k = k0 exp(-E_R / T)
    T' = F0 (T0 - T) / (pi r^2 h) - dH k c / (rho Cp) + 2 U (Tc - T) / (r rho Cp)
    h' = (F0 - F) / (pi r^2)

Units are kmol, m, K, kJ and minutes. The equations, parameters, sampling time and noise are those
of the variable-selection paper. The sizes and the pattern of the input moves are this project's.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array, as_count, check_choice, check_names
from .simulation import Run, propagate, runge_kutta

T_STEP = 0.2
NOISE = 6e-4
"""Standard deviation of process noise (a step) and of measurement noise, over the steady value."""
STATES = {"c": 0.878, "T": 324.5, "h": 0.659}
INPUTS = {"F": 0.1, "Tc": 300.0}
PARAMETERS = {
    "F0": 0.1,
    "T0": 350.0,
    "c0": 1.0,
    "k0": 7.2e10,
    "E_R": 8750.0,
    "U": 54.94,
    "Cp": 0.239,
    "dH": -5e4,
}
_RADIUS, _DENSITY = 0.219, 1000.0
_INPUT_MOVES, _HOLD = (0.005, 2.0), 5


def _rates(x: Any, u: Any, p: Mapping[str, Any]) -> Any:
    c, T, h = x[0], x[1], x[2]
    area, heat_capacity = np.pi * _RADIUS**2, _DENSITY * p["Cp"]
    dilution = p["F0"] / (area * h)
    reaction = p["k0"] * ca.exp(-p["E_R"] / T) * c
    heating = 2 * p["U"] / _RADIUS * (u[1] - T) - p["dH"] * reaction
    return ca.vertcat(
        dilution * (p["c0"] - c) - reaction,
        dilution * (p["T0"] - T) + heating / heat_capacity,
        (p["F0"] - u[0]) / area,
    )


def _step(x: Any, u: Any, p: Mapping[str, Any] = PARAMETERS) -> Any:
    return runge_kutta(lambda x: _rates(x, u, p), x, T_STEP)


def steady_state(*, nominal: bool = False) -> Array:
    """Return (c, T, h) at the paper's steady state."""
    return np.ones(3) if nominal else np.array(list(STATES.values()))


def make_model(
    model_type: str = "discrete",
    *,
    parameters: Iterable[str] = (),
    nominal: bool = False,
    measured: Iterable[str] = ("T", "h"),
    symvar_type: str = "SX",
) -> Any:
    """Return the reactor as a do-mpc model that is set up, with noise on every state and channel.

    Parameters
    ----------
    model_type : {"discrete", "continuous"}
        The discrete model is one classical Runge-Kutta step of `T_STEP`.
    parameters : iterable of str
        The keys of `PARAMETERS` that become ``_p``, in this order. The rest are constants.
    nominal : bool
        Divide states, channels and parameters by their nominal values, so that all are near 1.
        The inputs ``F`` and ``Tc`` stay physical.
    measured : iterable of str
        The states that are measured. The channel of ``T`` is ``T_meas``, and so on.
    symvar_type : {"SX", "MX"}
    """
    from do_mpc.model import Model

    parameters, measured = list(parameters), list(measured)
    check_choice("model_type", model_type, ("discrete", "continuous"))
    check_names("parameter", parameters, PARAMETERS)
    check_names("state", measured, STATES)
    model = Model(model_type, symvar_type)
    states = {name: model.set_variable("_x", name) for name in STATES}
    u = [model.set_variable("_u", name) for name in INPUTS]
    p = PARAMETERS | {
        name: model.set_variable("_p", name) * (PARAMETERS[name] if nominal else 1.0)
        for name in parameters
    }
    units = ca.DM(steady_state() / steady_state(nominal=nominal))
    advance = _step if model_type == "discrete" else _rates
    rhs = advance(ca.vertcat(*states.values()) * units, u, p) / units
    for i, name in enumerate(STATES):
        model.set_rhs(name, rhs[i], process_noise=True)
    for name in measured:
        model.set_meas(f"{name}_meas", states[name])
    model.setup()
    return model


def simulate(
    steps: int = 400,
    seed: Any = 0,
    *,
    nominal: bool = False,
    measured: Iterable[str] = ("T", "h"),
    noise: float = NOISE,
) -> Run:
    """Run the discrete reactor from its steady state, with random binary inputs.

    `seed` is anything that `numpy.random.default_rng` takes. `nominal` and `measured` are as in
    `make_model`; the same seed gives the same run whatever they are.
    """
    steps, measured = as_count("steps", steps, minimum=1), list(measured)
    check_names("state", measured, STATES)
    rng = np.random.default_rng(seed)
    signs = rng.choice([-1.0, 1.0], size=(2 * (steps // (2 * _HOLD) + 1), 2))
    signs[1::2, 0] = -signs[::2, 0]  # the level integrates F, so each move is paid back
    u = list(INPUTS.values()) + (signs * _INPUT_MOVES).repeat(_HOLD, axis=0)[:steps]
    w, v = noise * steady_state() * rng.standard_normal((2, steps, 3))
    x = propagate(_step, steady_state(), u, w)
    units = steady_state() / steady_state(nominal=nominal)
    columns = [list(STATES).index(name) for name in measured]
    return Run(steady_state(nominal=nominal), u, x / units, ((x + v) / units)[:, columns])
