"""The same programme, solved by IPOPT with the user's options, as the host does."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array
from .budget import Budget
from .inside import nudged
from .programme import Programme, Solution, failure

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0, "show_eval_warnings": False}

_should_stop: ContextVar[Callable[[], bool]] = ContextVar("should_stop", default=lambda: False)


class _Watch(ca.Callback):
    """Lets the solve that is running in this thread stop IPOPT after any iteration."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)  # it needs no values, so one serves for all solvers

    def eval(self, arguments: Any) -> list[bool]:
        return [_should_stop.get()()]


_watch = cache(_Watch)


def make_solver(
    programme: Programme, options: dict[str, Any], integer: Array, library: str | None = None
) -> ca.Function:
    """Return IPOPT for `programme` or its compiled `library`; Bonmin if variables are `integer`."""
    problem = library or _named(programme.function)
    options = {"calc_lam_p": False} | options  # not used, and noisy after a failure
    if not integer.any():
        return ca.nlpsol("S", "ipopt", problem, {"iteration_callback": _watch()} | options)
    return ca.nlpsol("S", "bonmin", problem, options | {"discrete": integer.tolist()})


def limits_iterations(options: dict[str, Any]) -> bool:
    """Tell whether the user has set IPOPT's own limit, in either of CasADi's spellings."""
    return "ipopt.max_iter" in options or "max_iter" in options.get("ipopt", ())


def _named(function: ca.Function) -> dict[str, Any]:
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    f, g = function.call([x, p], True)
    return {"x": x, "p": p, "f": f, "g": g}


def solve(
    solver: ca.Function,
    programme: Programme,
    start: Solution,
    p: Array,
    bounds: Array,
    budget: Budget,
    patient: bool,
) -> tuple[Solution, dict[str, Any]]:
    """Return where `solver` ended, and its statistics. If `patient`, only time can cut it short."""
    before, stopped = budget.work, None

    def should_stop() -> bool:
        nonlocal stopped
        budget.work += 1
        stopped = budget.exceeded(None if patient else before)
        return stopped is not None

    token = _should_stop.set(should_stop)
    try:
        bounds, quantity = programme.without_unused(bounds, start.values), programme.quantity
        for tried in chain([start], nudged(start, bounds, quantity)):
            solution, stats = _run(solver, len(quantity), tried, p, *bounds)
            if stats["return_status"] != "Invalid_Number_Detected" or stats["iter_count"] > 0:
                break
        else:
            solution = start
    finally:
        _should_stop.reset(token)
    if solution is start:
        stats["cost"] = np.inf
    elif not stats["success"]:  # IPOPT may have reported none
        cost = float(programme.function(solution.values[: len(quantity)], p)[0])
        stats["cost"] = np.inf if np.isnan(cost) else cost
    # A solver or a callback of the user's own does not count its iterations as it goes.
    budget.work = max(budget.work, before + stats["iter_count"])
    return solution, stats | ({"return_status": stopped} if stopped else {})


def _run(
    solver: ca.Function, count: int, start: Solution, p: Array, lower: Array, upper: Array
) -> tuple[Solution, dict[str, Any]]:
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
        return start, failure(str(error).splitlines()[-1])
    stats = {"iter_count": 0} | solver.stats() | {"cost": float(result["f"])}
    values = np.array(result["x"].nonzeros() + result["g"].nonzeros())
    multipliers = np.array(result["lam_x"].nonzeros() + result["lam_g"].nonzeros())
    if not np.isfinite(values[:count]).all():
        return start, stats | {"success": False}
    values, multipliers = np.nan_to_num([values, multipliers])  # Bonmin leaves some out
    values = np.clip(values, lower, upper)
    # An interior-point method never lands on a bound: there the multiplier outweighs the gap.
    side = (multipliers > upper - values) * 1.0 - (-multipliers > values - lower)
    return Solution(values, multipliers, side * (lower < upper)), stats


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
