"""The same programme, solved by IPOPT with the user's options, as the host does."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array
from .programme import Programme, Solution

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0, "show_eval_warnings": False}


def make_solver(
    programme: Programme, options: dict[str, Any], integer: Array, library: str | None = None
) -> ca.Function:
    """Return IPOPT for `programme` or its compiled `library`; Bonmin if variables are `integer`."""
    problem = library or _named(programme.function)
    options = {"calc_lam_p": False} | options  # not used, and noisy after a failure
    if not integer.any():
        return ca.nlpsol("S", "ipopt", problem, options)
    return ca.nlpsol("S", "bonmin", problem, options | {"discrete": integer.tolist()})


def _named(function: ca.Function) -> dict[str, Any]:
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    f, g = function.call([x, p], True)
    return {"x": x, "p": p, "f": f, "g": g}


def solve(
    solver: ca.Function, programme: Programme, start: Solution, p: Array, lower: Array, upper: Array
) -> tuple[Solution, dict[str, Any]]:
    """Return where `solver` ended, and its statistics."""
    count = len(programme.quantity)
    idle = np.concatenate([start.values[:count], np.full(len(lower) - count, np.inf)])
    upper = np.where(programme.used, upper, idle)
    idle[count:] = -np.inf
    lower = np.where(programme.used, lower, idle)
    try:
        with _interruptible():
            result = solver(
                x0=start.values[:count],
                lam_x0=start.multipliers[:count],
                lam_g0=start.multipliers[count:],
                p=p,
                lbx=lower[:count],
                ubx=upper[:count],
                lbg=lower[count:],
                ubg=upper[count:],
            )
    except RuntimeError as error:  # crossed bounds, or a failure under error_on_fail
        return start, {"success": False, "return_status": str(error).splitlines()[-1]}
    values = np.array(result["x"].nonzeros() + result["g"].nonzeros())
    multipliers = np.array(result["lam_x"].nonzeros() + result["lam_g"].nonzeros())
    if not np.isfinite(values[:count]).all():
        return start, solver.stats() | {"success": False}
    values, multipliers = np.nan_to_num([values, multipliers])  # Bonmin leaves some out
    values = np.clip(values, lower, upper)
    # An interior-point method never lands on a bound: there the multiplier outweighs the gap.
    side = (multipliers > upper - values) * 1.0 - (-multipliers > values - lower)
    return Solution(values, multipliers, side * (lower < upper)), solver.stats()


@contextmanager
def _interruptible() -> Iterator[None]:
    """Deliver Ctrl-C after the solve. Inside it, CasADi would turn it into a failed solve."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    received: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if received:
            previous(*received[0])
