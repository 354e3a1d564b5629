"""Neutralisation of a strong acid by a buffered strong base in a stirred tank.

The states are the concentrations of acid, base and buffer in mol/l, the inputs are the two flows
in l/min, and time is in minutes. The pH is measured. With xi = 10^-pH and K = Kw / Kx,

    x' = (qA (acid feed - x) + qB (base feed - x)) / V
    0  = xi^3 + (K + buffer + base - acid) xi^2 + (base - acid - Kx) K xi - K Kw

Values are those of Bavdekar, Gopaluni and Shah, "A Comparison of Moving Horizon and Bayesian
State Estimators with an Application to a pH Process". This project chose the buffer's feed (the
printed 1.2e-3 gives a steady pH of 3.56, not 5), the input pattern and `P0`.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import as_count, as_number, check_choice
from .simulation import Run, propagate

T_STEP = 1 / 12
KW, KX = 1e-14, 1e-7
STATES = ("acid", "base", "buffer")
INPUTS = {"qA": 1.0, "qB": 0.265}
X0 = np.array([9.30e-4, 5.40e-4, 4.30e-4])
X0_ESTIMATE = np.array([9.76e-4, 5.67e-4, 4.52e-4])
P0 = np.diag((X0_ESTIMATE - X0) ** 2)
Q, R = 2e-11, 1e-4
"""Variances of each state's noise in a step, and of the pH reading."""
_VOLUME = 2.5
_FEEDS = ca.DM([[1.2e-3, 0.0], [0.0, 2.0e-3], [0.0, 2.5e-3]])
_INPUT_MOVES, _HOLDS = (0.1, 0.026), (11, 8)


def ph_of(x: Any, Kx: float = KX) -> Any:
    """Return the pH for one state, as a CasADi expression or number.

    The cubic has three real roots, and the largest is the positive one. Its trigonometric form
    loses digits when it is tiny beside the others, which two Newton steps restore.
    """
    K = KW / Kx
    b, c, d = K + x[2] + x[1] - x[0], (x[1] - x[0] - Kx) * K, -K * KW
    radius = ca.sqrt(b**2 - 3 * c) / 3
    cosine = (b * c / 6 - b**3 / 27 - d / 2) / radius**3
    inside = 1 - 1e-15  # acos has no derivative at the ends
    xi = 2 * radius * ca.cos(ca.acos(ca.fmax(-inside, ca.fmin(cosine, inside))) / 3) - b / 3
    for _ in range(2):
        xi = xi - (((xi + b) * xi + c) * xi + d) / ((3 * xi + 2 * b) * xi + c)
    return -ca.log10(xi)


def _rates(x: Any, u: Any) -> Any:
    return (_FEEDS @ u - ca.sum1(u) * x) / _VOLUME


def _step(x: Any, u: Any) -> Any:
    mixed = _FEEDS @ u / ca.sum1(u)
    return mixed + (x - mixed) * ca.exp(-ca.sum1(u) * T_STEP / _VOLUME)


def make_model(model_type: str = "discrete", *, Kx: float = KX) -> Any:
    """Return the process as a do-mpc model that is set up. Its channel is ``pH``.

    The discrete model is exact for flows that are held over `T_STEP`. The paper's mismatched
    model has twice the true `Kx`.
    """
    from do_mpc.model import Model

    check_choice("model_type", model_type, ("discrete", "continuous"))
    model = Model(model_type)
    x = ca.vertcat(*(model.set_variable("_x", name) for name in STATES))
    u = ca.vertcat(*(model.set_variable("_u", name) for name in INPUTS))
    rhs = _step(x, u) if model_type == "discrete" else _rates(x, u)
    for i, name in enumerate(STATES):
        model.set_rhs(name, rhs[i], process_noise=True)
    model.set_meas("pH", ph_of(x, as_number("Kx", Kx, minimum=0.0, above=True)))
    model.setup()
    return model


def simulate(steps: int = 600, seed: Any = 0) -> Run:
    """Run the process from `X0` with random binary flows. `seed` may be a generator."""
    steps, rng = as_count("steps", steps, minimum=1), np.random.default_rng(seed)
    signs = [rng.choice([-1.0, 1.0], steps // hold + 1).repeat(hold)[:steps] for hold in _HOLDS]
    u = list(INPUTS.values()) + np.column_stack(signs) * _INPUT_MOVES
    x = propagate(_step, X0, u, rng.normal(0, np.sqrt(Q), (steps, 3)))
    ph = ph_of([ca.DM(column) for column in x.T]).full()
    return Run(X0.copy(), u, x, ph + rng.normal(0, np.sqrt(R), (steps, 1)))
