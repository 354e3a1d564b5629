"""The optimisation problem as the user sees it: `nlp_obj`, `nlp_cons` and the solver `S`."""

from __future__ import annotations

import copy
import inspect
import traceback
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ..problem.window import Window
from .mirror import flatten
from .structures import HostParts
from .vectors import Vectors


class HostProblem:
    """The cost and constraints, which the user may extend until they are collected.

    Our problem has more variables and parameters than the host's. With the host's objective and
    arrival cost they are copies or constants, so it can be restated in `opt_x` and `opt_p` alone.

    Attributes
    ----------
    cost, blocks
        `nlp_obj`, and the list `nlp_cons` with the host's blocks of rows.
    last_call
        The estimator's `solver_stats` when the user last called `S`, and that call's own.
    """

    def __init__(self, parts: HostParts, window: Window) -> None:
        self._parts, self._window = parts, window
        self._edges = self._block_edges()
        self._offered = ca.vertsplit(window.problem.host_rows, self._edges)
        self.cost, self.blocks = window.problem.cost, list(self._offered)
        self.last_call: tuple[Any, dict[str, Any]] | None = None
        self._solver: ca.Function | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> HostProblem:
        twin = copy.copy(self)
        twin.blocks = list(self.blocks)
        return twin

    @property
    def has_other_rows(self) -> bool:
        """Whether the user has put rows of their own in place of ours."""
        return any(now is not was for now, was in zip(self.blocks, self._offered, strict=False))

    def block_bounds(self) -> list[list[Array]]:
        """Return the lists `nlp_cons_lb` and `nlp_cons_ub`."""
        sides = self._window.problem.host_row_bounds()
        return [np.split(side, self._edges[1:-1]) for side in sides]

    def collect(self, lower: list[Any], upper: list[Any]) -> tuple[Any, Array, Array]:
        """Return the rows and their bounds, as the user left them."""
        rows = ca.vertcat(*self.blocks)
        bounds = flatten(ca.vertcat(*lower)), flatten(ca.vertcat(*upper))
        if any(len(side) != rows.numel() for side in bounds):
            raise InputError(
                f"nlp_cons_lb and nlp_cons_ub must each bound the {rows.numel()} rows of nlp_cons, "
                f"got {len(bounds[0])} and {len(bounds[1])} entries"
            )
        if rows.numel() < self._edges[-1] or self._blocks_have_moved():
            raise InputError(
                "nlp_cons must keep the model's rows in their places, got some removed or moved; "
                "append new rows, and relax a row through nlp_cons_lb and nlp_cons_ub"
            )
        return rows, *bounds

    def check_twin_rows(self) -> None:
        """Refuse a change to only one of the rows that the host states twice."""
        problem = self._window.problem
        if problem.rows["repeated"].size:
            function, rng = problem.programme.function, np.random.default_rng(0)
            x, p = (rng.uniform(0.5, 1.5, function.nnz_in(i)) for i in range(2))
            values = np.concatenate([x, flatten(function(x, p)[1])])
            twins = values[problem.rows["original"]], values[problem.rows["repeated"]]
            if not np.allclose(*twins, equal_nan=True):
                raise InputError(
                    "nlp_cons must keep both copies of each stage's set_nl_cons rows alike, as "
                    "only one is solved for; got one replaced. Append a new row instead"
                )

    def bounds(self, vectors: Vectors) -> list[Array]:
        """Return `Vectors.bounds`, with each row that is stated twice under its twin's too."""
        problem, bounds = self._window.problem, vectors.bounds()
        if problem.rows["repeated"].size:
            first = problem.rows["original"] - problem.n_variables
            second = problem.rows["repeated"] - problem.n_variables
            lower, upper = bounds[2:] = bounds[2].copy(), bounds[3].copy()
            lower[first] = np.maximum(lower[first], lower[second])
            upper[first] = np.minimum(upper[first], upper[second])
        return bounds

    def restated(self) -> tuple[Any, Any]:
        """Return the finished cost and constraints, in terms of `opt_x` and `opt_p` if possible."""
        problem = self._window.problem
        if problem.factored_prior and _asked_by_differentiator():
            raise InputError(
                "DoMPCDifferentiator needs one of the host's objectives and the 'fixed' arrival "
                "cost. Here the prior changes at every step, and opt_p has no place for it; "
                "mhe.nlp is the whole problem"
            )
        if problem.factored_prior:
            return problem.nlp["f"], problem.nlp["g"][: problem.n_host_rows]
        return self._restated

    def restated_solver(self, options: dict[str, Any]) -> ca.Function:
        """Return the solver that the host would have."""
        if self._window.problem.factored_prior:
            raise InputError(
                "S takes vectors of the host's sizes only under one of its objectives and the "
                "'fixed' arrival cost; give it those of mhe.nlp"
            )
        if self._solver is None:
            parts, (cost, rows) = self._parts, self.restated()
            nlp = {"x": parts.opt_x, "p": parts.opt_p, "f": cost, "g": rows}
            if parts.integer.any():
                options = options | {"discrete": parts.integer.tolist()}
            self._solver = ca.nlpsol(
                "S", "bonmin" if parts.integer.any() else "ipopt", nlp, options
            )
        return self._solver

    @cached_property
    def aux_function(self) -> ca.Function:
        """The host's `opt_aux_expression_fun`."""
        aux = self._window.problem.aux(*self._our_vectors())
        return ca.Function("opt_aux_expression_fun", [self._parts.opt_x, self._parts.opt_p], [aux])

    @cached_property
    def _restated(self) -> tuple[Any, Any]:
        problem = self._window.problem
        cost, rows = problem.programme.function(*self._our_vectors())
        return cost, rows[: problem.n_host_rows]

    def _our_vectors(self) -> tuple[Any, Any]:
        """Return our variables and parameters for a full window of ordinary readings."""
        problem, opt_x, opt_p = self._window.problem, self._parts.opt_x, self._parts.opt_p
        variables, parameters = problem.variables, problem.parameters
        # Each entry is picked from [the host's vector; 0; 1].
        x = np.minimum(np.arange(problem.n_variables), problem.n_host)
        x[variables["p"]] = variables["p_est"]
        if len(variables["slack"]) > len(variables["eps"]):
            x[variables["slack"]] = variables["eps"]
        zero, one = problem.n_host_parameters, problem.n_host_parameters + 1
        p = np.minimum(np.arange(problem.n_parameters), zero)
        p[parameters["stage_p_set"]] = parameters["p_set"]
        p[parameters["read"]] = p[parameters["length"]] = one
        p[parameters["T"]] = np.where(np.equal(*self._window.weights.pattern), one, zero)
        return ca.vertcat(opt_x, 0, 1)[x.tolist()], ca.vertcat(opt_p, 0, 1)[p.tolist()]

    def _block_edges(self) -> list[int]:
        """Return where the host's blocks start and end.

        A stage has its inner equations, its link to the next, its readings, and then `set_nl_cons`
        for each place where that is checked.
        """
        stage, problem = self._window.stage, self._window.problem
        sizes = [len(stage.equation_scaling) - stage.n_z_end, stage.n_x, stage.n_y]
        n_limits = len(self._parts.nl_cons_upper)
        rest = problem.host_rows.numel() // problem.stages - sum(sizes)
        sizes += [n_limits] * (rest // n_limits if n_limits else 2)
        return [0, *np.cumsum(sizes * problem.stages).tolist()]

    def _blocks_have_moved(self) -> bool:
        starts = dict(zip(map(id, self._offered), self._edges, strict=False))
        start = 0
        for block in self.blocks:
            size = ca.vertcat(block).numel()
            if size and starts.pop(id(block), start) != start:
                return True
            start += size
        return False


def _asked_by_differentiator() -> bool:
    """It would fail on our further symbols, with a message that does not say why."""
    callers = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    return any(name.startswith("do_mpc.differentiator") for name in callers)


class SolverView(ca.Function):
    """IPOPT as a do-mpc project uses it.

    Its `stats()` are those of the last step, whichever solver took it, and it can be called with
    vectors of the host's sizes too.
    """

    def __init__(self, solver: ca.Function, problem: HostProblem, mhe: Any) -> None:
        super().__init__(solver)
        self.solver, self._problem, self._mhe = solver, problem, mhe

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        solver = self.solver
        if len(flatten(named.get("p", []))) == self._mhe.n_opt_p:
            solver = self._problem.restated_solver(self._mhe.settings.nlpsol_opts)
        result = solver(*arguments, **named)
        self._problem.last_call = self._step_stats(), solver.stats()
        return result

    def stats(self) -> dict[str, Any]:
        of_step, last_call = self._step_stats(), self._problem.last_call
        if last_call and last_call[0] is of_step:  # no step has been taken since
            return last_call[1]
        return dict(of_step or self.solver.stats())

    def _step_stats(self) -> dict[str, Any] | None:
        return getattr(self._mhe, "solver_stats", None)


def check_solver(solver: Any, nlp: dict[str, Any]) -> Any:
    """Return a solver that the user has assigned to `S`, unless it is for another problem."""
    if isinstance(solver, SolverView):
        return solver.solver
    if isinstance(solver, ca.Function):
        sizes = [solver.nnz_in(name) for name in ("x0", "p", "lbg")]
        expected = [nlp[name].numel() for name in "xpg"]
        if sizes != expected:
            raise InputError(
                f"S must be a solver for mhe.nlp, with {expected} variables, parameters and "
                f"constraints; got one with {sizes}"
            )
    return solver
