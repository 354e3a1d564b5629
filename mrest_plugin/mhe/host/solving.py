"""Steps whose problem the user states in `opt_p_num`, as the host's `solve()` takes it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ..problem.formulation import Problem
from ..records import Inputs
from ..run import Run, Step
from . import vectors as host

if TYPE_CHECKING:
    from ..assembly import Assembly


class OwnSolve:
    """A step that goes through the user's own `solve()`.

    As in the host, that finds the step's numbers in `opt_p_num`, may change them, the guess and the
    bounds before it calls ours, and has the last word on `opt_x_num`.
    """

    def __init__(
        self, run: Run, inputs: Inputs, assembly: Assembly, vectors: host.Vectors, settings: Any
    ) -> None:
        self._run, self._inputs, self._vectors, self._settings = run, inputs, vectors, settings
        self._window, self._nlp = assembly.window, assembly.nlp
        self._step: Step | None = None
        readings = inputs.y
        if readings is None:
            readings = assembly.functions.known_readings(run, inputs.recorded)
        self._offered = _host_parameters(self._window.problem, inputs, readings)

    def call(self, mhe: Any) -> tuple[Step, dict[str, Array], dict[str, Any]]:
        """Return the step, and the vectors and statistics as the user's `solve()` left them."""
        vectors = self._vectors
        before = {name: vectors.read(name) for name in host.SOLUTION}
        try:
            vectors.write({host.OPT_P: self._offered})
            mhe.solve()
            step = self._step or self.solve()  # the readings count even if ours was not called
            solution = {name: vectors.read(name) for name in host.SOLUTION}
        finally:
            vectors.write(before)  # until the step is committed
        return step, solution, getattr(mhe, "solver_stats", step.stats)

    def solve(self) -> Step:
        """Work the step out from the host's vectors as they are now."""
        vectors, problem = self._vectors, self._window.problem
        opt_p, at_y = vectors.read(host.OPT_P), problem.parameters["y"]
        if not self._window.padded:
            _check_filter_can_follow(problem, self._offered, opt_p)
        guess, bounds = vectors.read(host.OPT_X), self._nlp.bounds(vectors)
        inputs = self._inputs._replace(guess=guess, bounds=bounds)
        if opt_p[at_y].tobytes() != self._offered[at_y].tobytes():
            inputs = inputs._replace(y=opt_p[at_y])
        inputs = _with_host_parameters(problem, inputs, opt_p)
        self._step = step = self._run.work_out(inputs, self._settings)
        return step


def solve_before_first_step(
    run: Run, assembly: Assembly, vectors: host.Vectors, settings: Any, held: tuple[int, ...]
) -> Step:
    """Solve a window that the user has written to `opt_p_num`. The run does not move on."""
    if not assembly.window.padded:
        raise InputError(
            "make_step must be called before solve, as a filter arrival cost fills the window from "
            "its history; to state a window in opt_p_num, set settings.arrival_cost = 'fixed'"
        )
    problem, opt_p = assembly.window.problem, vectors.read(host.OPT_P)
    y = opt_p[problem.parameters["y"]]
    inputs = Inputs(
        readings=assembly.arguments.readings(y[-1], None, "opt_p_num"),
        recorded=y[-1],
        u=assembly.arguments.no_inputs,
        tvp=opt_p[problem.parameters["tvp"]],
        p_set=opt_p[problem.parameters["p_set"]],
        y=y,
        state=vectors.state(),
        guess=vectors.read(host.OPT_X),
        bounds=assembly.nlp.bounds(vectors),
        held=held,
    )
    return run.work_out(_with_host_parameters(problem, inputs, opt_p), settings)


def _host_parameters(problem: Problem, inputs: Inputs, readings: Array) -> Array:
    """Return `opt_p_num` as the host fills it before it calls `solve()`."""
    second = problem.variables["x"][1, -1]
    x_prev = inputs.guess[second] * problem.scaling[second]
    p_prev = inputs.state[len(second) :]
    return np.concatenate([x_prev, p_prev, inputs.p_set, inputs.tvp.ravel(), readings.ravel()])


def _with_host_parameters(problem: Problem, inputs: Inputs, opt_p: Array) -> Inputs:
    """Return the inputs of a step whose problem has the parameters `opt_p`, bar the readings."""
    places, second = problem.parameters, problem.variables["x"][1, -1]
    x_prev, p_prev = np.split(opt_p[places["mean"]], [len(second)])
    guess = inputs.guess.copy()
    guess[second] = x_prev / problem.scaling[second]  # which is where a step takes it from
    return inputs._replace(
        state=np.concatenate([inputs.state[: len(second)], p_prev]),
        guess=guess,
        p_set=opt_p[places["p_set"]],
        tvp=opt_p[places["tvp"]],
    )


def _check_filter_can_follow(problem: Problem, offered: Array, opt_p: Array) -> None:
    """Refuse changes to the parameters that a filter arrival cost takes from its own history."""
    places = np.concatenate([problem.parameters["mean"], problem.parameters["tvp"][:-1].ravel()])
    if not np.array_equal(offered[places], opt_p[places], equal_nan=True):
        raise InputError(
            "solve() must leave _x_prev, _p_est_prev and the earlier stages' _tvp in opt_p_num "
            "alone, as a filter arrival cost takes them from its history; got changes there. "
            "Set settings.arrival_cost = 'fixed'"
        )
