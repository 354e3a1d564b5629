"""A batch fermentation that makes hyaluronic acid, with spectroscopy and a late laboratory.

The equations, the initial charge, the sampling, the delays, `R_SLOW`, `Q` and `WINDOW` are those of
Srinesh, Narasimhan, Srinivasan, Amrhein and Bonvin, "Constrained multi-rate state estimator
incorporating delayed measurements". `KINETICS`, `P0` and `TOLERANCE` are this project's, and so is
the entry that makes `R_FAST` a covariance. The units are g, L and h, and the volume is 1 L.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from ..core.checks import Array, as_count
from ..models.constraints.inferred import InferredShapes
from ..models.constraints.shapes import Bounds, Constraint, Nondecreasing, Nonincreasing
from ..models.reactions.system import ReactionSystem
from .simulation import Run

T_STEP = 0.1
STEPS = 100
WINDOW = 5
SLOW_PERIOD = 10
SPECIES = ("X", "G", "LA", "HA")  # biomass, glucose, lactic acid, hyaluronic acid
DELAYS = {"X_lab": 2, "G_lab": 2, "LA_lab": 5, "HA_lab": 5}  # in steps
CHANNELS = (*SPECIES, *DELAYS)

KINETICS = {"mu_max": 1.05, "Ks": 2.0, "Ki": 150.0, "K_LA": 25.0, "K_HA": 2.0}
STOICHIOMETRY = {
    "growth": {"X": 1.0, "G": -1 / 0.112, "LA": 4.2, "HA": 0.11},
    "maintenance": {"X": -0.02, "LA": 0.2, "HA": 0.004},
}
TOLERANCE = 0.05  # of the inferred shapes, for slope and curvature alike

R_FAST_PRINTED = np.array(
    [
        [0.0056, -0.0276, 0.0187, 0.0005],
        [-0.0276, 0.7515, -0.4196, 0.0038],
        [0.0187, -0.4196, 0.3613, 0.0028],
        [0.0005, 0.0028, 0.0028, 0.0001],
    ]
)
R_FAST = R_FAST_PRINTED.copy()
R_FAST[1, 3] = R_FAST[3, 1] = -0.0038
R_SLOW = np.diag([0.0001, 0.04, 0.04, 0.0001])
R = block_diag(R_FAST, R_SLOW)
P0, Q = 1e-4 * np.eye(2), np.diag([0.0001, 0.05])  # of the extents


def _rates(c: dict[str, Any], p: dict[str, Any]) -> list[Any]:
    substrate = c["G"] / (p["Ks"] + c["G"] + c["G"] ** 2 / p["Ki"])
    mu = p["mu_max"] * substrate / ((1 + c["LA"] / p["K_LA"]) * (1 + c["HA"] / p["K_HA"]))
    return [mu * c["X"], c["X"]]


SYSTEM = ReactionSystem(
    SPECIES,
    STOICHIOMETRY,
    _rates,
    {"X": 0.05, "G": 40.0},
    parameters=KINETICS,
    independent=["X", "G"],
)


def make_model(domain: str = "extents") -> Any:
    """Return the batch as a continuous do-mpc model with the `CHANNELS`. It has no inputs."""
    return SYSTEM.model(domain, measurements=dict(zip(CHANNELS, 2 * SPECIES, strict=True)))


def constraints(domain: str = "extents") -> list[Constraint]:
    """Return the constraints of the paper's Table II: on the extents, or else on the moles."""
    tolerances = {"slope": TOLERANCE, "curvature": TOLERANCE}
    if domain == "extents":
        growing = Nondecreasing(np.eye(2), name="both extents")
        return [Bounds(lower=0), growing, InferredShapes(**tolerances)]  # type: ignore[arg-type]
    size = len(SYSTEM.initial_state(domain))
    offset = SYSTEM.convert(np.zeros(size), domain, "moles")
    moles = (SYSTEM.convert(np.eye(size), domain, "moles") - offset).T
    return [
        Bounds(lower=-offset, of=moles, name="moles"),
        Nonincreasing("G"),
        InferredShapes(moles, **tolerances),  # type: ignore[arg-type]
    ]


def _flow(extents: Array, steps: int) -> Array:
    def rates(_: float, x: Array) -> list[Any]:
        moles = SYSTEM.n0 + x @ SYSTEM.N
        return _rates(dict(zip(SPECIES, moles, strict=True)), KINETICS)

    times = T_STEP * np.arange(1, steps + 1)
    return solve_ivp(rates, (0, times[-1]), extents, "DOP853", times, rtol=1e-10, atol=1e-12).y.T


@cache
def _undisturbed(steps: int) -> Array:
    return _flow(np.zeros(2), steps)


def _disturbed(extents: Array, rng: np.random.Generator) -> Array:
    """Add process noise. A draw that would kill the culture or overdraw the glucose is repeated."""
    while True:
        moved = extents + rng.normal(0, np.sqrt(Q.diagonal()))
        biomass, glucose = SYSTEM.to_moles(moved)[:2]
        if biomass > 0.5 * SYSTEM.n0[0] and glucose > 0:
            return moved


def simulate(steps: int = STEPS, seed: Any = 0, *, process_noise: bool = False) -> Run:
    """Run one batch. Its states are the extents, and `seed` may be a generator.

    With `process_noise` the extents also take steps of covariance `Q`, which break their shapes.
    """
    steps, rng = as_count("steps", steps, minimum=1), np.random.default_rng(seed)
    noise = rng.standard_normal((steps, len(R))) @ np.linalg.cholesky(R).T
    x = _undisturbed(steps).copy()
    if process_noise:
        state = np.zeros(2)
        for k in range(steps):
            x[k] = state = _disturbed(_flow(state, 1)[0], rng)
    return Run(np.zeros(2), np.zeros((steps, 0)), x, np.tile(SYSTEM.to_moles(x), 2) + noise)
