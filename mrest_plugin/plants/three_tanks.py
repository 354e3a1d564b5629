"""Three tanks in a row, with an unknown leak from the middle one. The model is linear.

The first level has a fast, noisy sensor, and the third an accurate, slow one. "Multirate State
Estimation using Moving Horizon Estimation" (IFAC 2005) uses such a plant but gives only
`SLOW_PERIOD`. All other values are this project's.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import expm

from ..core.checks import as_count, as_vector
from .simulation import Run, propagate

T_STEP = 1.0
SLOW_PERIOD = 10
STATES = ("h1", "h2", "h3", "leak")
CHANNELS = ("h1_meas", "h3_meas")
A = expm(0.1 * np.array([[-1, 1, 0, 0], [1, -2, 1, -1], [0, 1, -2, 0], [0, 0, 0, 0]]))
C = np.eye(4)[[0, 2]]
P0, Q, R = 0.01 * np.eye(4), 1e-4 * np.eye(4), np.diag([0.25, 0.0025])


def make_model() -> Any:
    """Return the tanks as a discrete do-mpc model that is set up. It has no inputs."""
    from do_mpc.model import Model

    model = Model("discrete")
    x = ca.vertcat(*(model.set_variable("_x", name) for name in STATES))
    for name, rhs in zip(STATES, ca.vertsplit(ca.DM(A) @ x), strict=True):
        model.set_rhs(name, rhs, process_noise=True)
    for name, level in zip(CHANNELS, ca.vertsplit(ca.DM(C) @ x), strict=True):
        model.set_meas(name, level)
    model.setup()
    return model


def simulate(steps: int = 300, seed: Any = 0, *, x0: Any = None) -> Run:
    """Run the tanks from `x0`, or from a draw of N(0, `P0`). `seed` may be a generator."""
    steps, rng = as_count("steps", steps, minimum=1), np.random.default_rng(seed)
    drawn = rng.normal(0, np.sqrt(P0.diagonal()))
    start, u = drawn if x0 is None else as_vector("x0", x0, 4), np.zeros((steps, 0))
    w = rng.normal(0, np.sqrt(Q.diagonal()), (steps, 4))
    x = propagate(lambda x, u: ca.DM(A) @ x, start, u, w)
    return Run(start, u, x, x @ C.T + rng.normal(0, np.sqrt(R.diagonal()), (steps, 2)))
