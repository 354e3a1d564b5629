"""A binary distillation column with any number of stages, to try estimators at plant scale.

x is the light fraction of the liquid, from the condenser (0) down to the reboiler (n - 1). The
vapour has y = alpha x / (1 + (alpha - 1) x), where alpha = 1.6^(32 / n) gives columns of any length
about the same products. With L = reflux D and V = L + D,

    0.5  x_0'    = V (y_1 - x_0)
    0.25 x_i'    = L_(i-1) x_(i-1) - L_i x_i + V (y_(i+1) - y_i) + (F z on the feed stage)
         x_last' = (L + F) x_(last-1) - (F - D) x_last - V y_last

L_i is L above the feed stage, n // 2, and L + F from it on. Four stages have a fast sensor, which
reads x / (1 + 0.3 x) as a temperature would. A laboratory assays both products, seldom and late.
Time is in minutes. All values are this project's.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import brentq

from ..core.checks import Array, as_count, check_choice
from .simulation import Run, propagate, runge_kutta

T_STEP = 1.0
REFLUX, FEED_FRACTION = 3.0, 0.5
SENSORS = ("T1", "T2", "T3", "T4")
ASSAYS = ("distillate", "bottoms")
CHANNELS = SENSORS + ASSAYS
Q = 0.001**2
"""Variance of each stage's noise in a step."""
R = np.diag([0.004] * len(SENSORS) + [0.001] * len(ASSAYS)) ** 2
ASSAY_PERIOD, ASSAY_DELAY = 20, 15
"""In steps."""
_FEED, _DISTILLATE = 0.4, 0.2
_BOTTOMS = _FEED - _DISTILLATE
_CONDENSER, _TRAY, _REBOILER = 0.5, 0.25, 1.0
_REFLUX_MOVE, _HOLD = 0.4, 10


def _stage_count(n: Any) -> int:
    return as_count("n", n, minimum=4)


def _volatility(n: int) -> float:
    return 1.6 ** (32 / n)


def _vapour(x: Any, alpha: float) -> Any:
    return alpha * x / (1 + (alpha - 1) * x)


def _rates(x: Any, reflux: Any, feed_fraction: Any) -> Any:
    n = x.shape[0]
    stage = np.arange(n)
    L = reflux * _DISTILLATE
    V = L + _DISTILLATE
    # The net flow of the light component from each stage to the one below it.
    liquid = L + ca.DM(_FEED * (stage[:-1] >= n // 2))
    down = liquid * x[:-1] - V * _vapour(x[1:], _volatility(n))
    entering = ca.vertcat(-_DISTILLATE * x[0], down)
    leaving = ca.vertcat(down, _BOTTOMS * x[-1])
    fed = ca.sparsify(ca.DM(_FEED * (stage == n // 2))) * feed_fraction
    return (entering - leaving + fed) / ca.DM([_CONDENSER, *[_TRAY] * (n - 2), _REBOILER])


def _step(x: Any, reflux: Any, feed_fraction: Any = FEED_FRACTION) -> Any:
    substeps = int(np.ceil(8 * (1 + _volatility(x.shape[0]))))  # follows the fastest tray
    for _ in range(substeps):
        x = runge_kutta(lambda x: _rates(x, reflux, feed_fraction), x, T_STEP / substeps)
    return x


def sensor_stages(n: int = 32) -> list[int]:
    """Return the stages that `SENSORS` are on."""
    return [eighths * _stage_count(n) // 8 for eighths in (1, 3, 5, 7)]


def _readings(x: Any, n: int) -> list[Any]:
    return [*(x[i] / (1 + 0.3 * x[i]) for i in sensor_stages(n)), x[0], x[n - 1]]


def steady_state(n: int = 32) -> Array:
    """Return the profile at `REFLUX`, worked out stage by stage from both ends to the feed."""
    n = _stage_count(n)
    alpha, L = _volatility(n), REFLUX * _DISTILLATE
    V = L + _DISTILLATE

    def sections(top: float) -> tuple[list[float], list[float]]:
        bottom = (_FEED * FEED_FRACTION - _DISTILLATE * top) / _BOTTOMS
        upper, lower = [top], [bottom]
        for _ in range(n // 2):
            upper.append(_vapour((L * upper[-1] + _DISTILLATE * top) / V, 1 / alpha))
        for _ in range(n - 1 - n // 2):
            lower.append((V * _vapour(lower[-1], alpha) + _BOTTOMS * bottom) / (L + _FEED))
        return upper, lower

    def gap_at_feed(top: float) -> float:
        upper, lower = sections(top)
        return upper[-1] - lower[-1]

    upper, lower = sections(brentq(gap_at_feed, FEED_FRACTION, 1.0, xtol=1e-15))
    return np.array(upper[:-1] + lower[::-1])


def make_model(
    model_type: str = "continuous",
    *,
    n: int = 32,
    assays: bool = True,
    measured_reflux: bool = False,
    uncertain: bool = False,
) -> Any:
    """Return the column as a do-mpc model that is set up, with state ``x`` and input ``reflux``.

    Parameters
    ----------
    model_type : {"continuous", "discrete"}
        The discrete model takes Runge-Kutta steps over `T_STEP`, so its Jacobian is far denser.
    n : int
        The number of stages, with the condenser and the reboiler. At least 4.
    assays : bool
        Whether the channels `ASSAYS` follow `SENSORS`.
    measured_reflux : bool
        Add a last, noise-free channel ``reflux_meas``, by which do-mpc's own MHE learns the input.
    uncertain : bool
        Add the parameters ``feed_fraction`` and ``offsets``, which has an entry for each sensor.
    """
    from do_mpc.model import Model

    check_choice("model_type", model_type, ("discrete", "continuous"))
    n, model = _stage_count(n), Model(model_type)
    x, reflux = model.set_variable("_x", "x", (n, 1)), model.set_variable("_u", "reflux")
    feed_fraction, readings = FEED_FRACTION, _readings(x, n)
    if uncertain:
        feed_fraction = model.set_variable("_p", "feed_fraction")
        offsets = model.set_variable("_p", "offsets", (len(SENSORS), 1))
        for i in range(len(SENSORS)):
            readings[i] += offsets[i]
    advance = _step if model_type == "discrete" else _rates
    model.set_rhs("x", advance(x, reflux, feed_fraction), process_noise=True)
    for name, reading in zip(CHANNELS if assays else SENSORS, readings, strict=False):
        model.set_meas(name, reading)
    if measured_reflux:
        model.set_meas("reflux_meas", reflux, meas_noise=False)
    model.setup()
    return model


def simulate(steps: int = 200, seed: Any = 0, *, n: int = 32) -> Run:
    """Run the column from its steady state with a random binary reflux. `y` holds `CHANNELS`."""
    steps, rng = as_count("steps", steps, minimum=1), np.random.default_rng(seed)
    signs = rng.choice([-1.0, 1.0], (steps // _HOLD + 1, 1)).repeat(_HOLD, axis=0)[:steps]
    start, u = steady_state(n), REFLUX + _REFLUX_MOVE * signs
    x = propagate(_step, start, u, rng.normal(0, np.sqrt(Q), (steps, n)))
    noise = rng.normal(0, np.sqrt(R.diagonal()), (steps, len(CHANNELS)))
    return Run(start, u, x, np.column_stack(_readings(x.T, n)) + noise)


def assays_due(run: Run, k: int) -> tuple[dict[str, float], float] | None:
    """Return the assays that arrive with ``run.y[k]`` and their sample time, or None."""
    sampled = k + 1 - ASSAY_DELAY
    if sampled < 1 or sampled % ASSAY_PERIOD:
        return None
    return dict(zip(ASSAYS, run.y[sampled - 1, len(SENSORS) :], strict=True)), sampled * T_STEP
