"""The cost and the rows that one stage adds to a problem, be it the window or a longer one."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...models.evaluation import PointFunction, compile_function, symbols_for
from ..host.structures import HostParts
from .stage import StageModel, dependence
from .weights import Weights


class StageTerms:
    """A stage's share of the problem, in physical units but for the rows' scaling.

    Attributes
    ----------
    function : casadi.Function
        (point, end, v, outliers, slack, y, read, T) -> (cost, the host's rows, our rows, aux). The
        host's rows are the model's equations, the measurements and `set_nl_cons`.
    n_equalities, n_limits : int
        How many of the host's rows are equalities, and how many come from `set_nl_cons`.
    final : ndarray of int
        The entries of `set_nl_cons` that can be stated for the newest state. No stage does that,
        as each constrains the state that it starts from.
    """

    def __init__(
        self, parts: HostParts, stage: StageModel, weights: Weights, settings: Any, padded: bool
    ) -> None:
        self._parts, self._stage, self._weights = parts, stage, weights
        self._everywhere = settings.nl_cons_check_colloc_points and parts.model.continuous
        index, n_cons = parts.index, len(parts.nl_cons_upper)
        self.state_scaling = parts.scaling[np.append(index["x"][0, -1], index["p_est"])]
        self.n_equalities = len(stage.equation_scaling) - stage.n_z_end + stage.n_x + stage.n_y
        self.n_limits = n_cons * (index["x"].shape[1] - 1 if self._everywhere else 1)
        on_x, on_u, on_z = (dependence(parts.nl_cons, i).any(axis=1) for i in range(3))
        # The next input is not known yet, nor is the z of a discrete model, which goes with it.
        known = (on_x | on_z) & ~on_u & (parts.model.continuous | ~on_z)
        self.final = np.flatnonzero(known & (not padded and not self._everywhere))
        self.function = self._function()

    def __deepcopy__(self, memo: dict[int, Any]) -> StageTerms:
        twin = copy.copy(self)  # the symbols are shared, the buffers are not
        vars(twin).pop("_linearised_limits", None)
        return twin

    def final_limits(self, point: Any, end: Any, slack: Any) -> Any:
        """Return the `final` rows for the state at the end of a stage."""
        x, z = end[: self._stage.n_x, 0], self._stage.z_at_end(point)
        return self._limits_at(x, z, point, end, slack)[self.final.tolist(), 0]

    def limits(self, point: Array) -> tuple[Array, Array]:
        """Return the rows of `set_nl_cons` without their slack, and their Jacobian by the point."""
        result = self._linearised_limits(point[None], np.zeros(0))[0]
        return result[: self.n_limits], result[self.n_limits :].reshape(self.n_limits, -1)

    @cached_property
    def _linearised_limits(self) -> PointFunction:
        stage, symbol = self._stage, type(self._parts.opt_x)
        point = symbol.sym("point", stage.size)
        end = ca.vertcat(
            point[stage.at["x"], 0], point[stage.at["p"], 0] + point[stage.at["drift"], 0]
        )
        rows = self._limits(point, end, 0)
        both = ca.vertcat(rows, ca.vec(ca.jacobian(rows, point).T))
        return PointFunction(compile_function("limits", [point, symbol.sym("nothing", 0)], [both]))

    def _limits_at(self, x: Any, z: Any, point: Any, end: Any, slack: Any) -> Any:
        u, tvp, p_set = (point[self._stage.at[name], 0] for name in ("u", "tvp", "p_set"))
        p_est = end[self._stage.n_x :, 0]  # so that the newest value is constrained when they drift
        return self._parts.nl_cons(x, u, z, tvp, p_est, p_set, slack)

    def _limits(self, point: Any, end: Any, slack: Any) -> Any:
        stage, states = self._stage, [point[self._stage.at["x"], 0]]
        if self._everywhere:
            states = ca.horzsplit(ca.reshape(point[stage.at["collocation"], 0], stage.n_x, -1))
        rows = (
            self._limits_at(x, stage.z(point, i), point, end, slack) for i, x in enumerate(states)
        )
        return ca.vertcat(*rows)

    def _measure(self, point: Any, end: Any, v: Any, read: Any) -> Any:
        """Return the measurements. One that is not read cannot bring NaN into the problem."""
        stage = self._stage
        function = compile_function("measure", [point, end, v], [stage.measure(point, end, v)])
        symbols = [symbols_for(function).sym("s", function.nnz_in(i)) for i in range(3)]
        curved = ca.which_depends(function(*symbols), ca.vertcat(*symbols), 2, True)
        rows = ca.vertsplit(function(point, end, v))
        for i in np.flatnonzero(curved).tolist():
            # Switching the arguments off too keeps NaN out of the derivatives.
            switched = (
                ca.if_else(read[i], given, 0) if given.numel() else given
                for given in (point, end, v)
            )
            rows[i] = ca.if_else(read[i], function(*switched)[i], 0)
        return ca.vertcat(*rows)

    def _function(self) -> ca.Function:
        parts, stage, weights, at = self._parts, self._stage, self._weights, self._stage.at
        sizes = stage.size, stage.n_state, len(weights.noisy_rows), weights.n_outliers
        more = parts.index["eps"].shape[1], stage.n_y, stage.n_y, len(weights.pattern[0])
        inputs = [type(parts.opt_x).sym("input", size) for size in (*sizes, *more)]
        point, end, v, outliers, slack, y, read, entries = inputs
        x, u, tvp, noise = (point[at[name], 0] for name in ("x", "u", "tvp", "noise"))

        equations, reached = stage.equations(point)
        gap = (reached - end) / self.state_scaling
        equations, count = equations / ca.DM(stage.equation_scaling), len(stage.equation_scaling)
        host_rows = ca.vertcat(
            equations[: count - stage.n_z_end, 0],
            gap[: stage.n_x, 0],
            self._measure(point, end, v, read) - y,
            self._limits(point, end, slack),
        )
        dependent = (ca.dot(ca.DM(row), noise) for row in weights.dependent)
        last = ca.vertsplit(equations)[count - stage.n_z_end :] if stage.n_z_end else []
        our_rows = ca.vertcat(gap[stage.n_x :, 0], *dependent, *last)

        T, p = type(v)(v.shape[0], v.shape[0]), stage.parameters(point, point)
        for place, (i, j) in enumerate(zip(*weights.pattern, strict=True)):
            T[int(i), int(j)] = entries[place]
        cost = weights.cost(noise, T, v, outliers, tvp, p) + parts.slack_cost(slack)
        cost += ca.sumsqr(point[at["kick"], 0])
        aux = parts.aux(x, u, stage.z(point, -1), tvp, p)
        function = compile_function("stage", inputs, [cost, host_rows, our_rows, aux])
        if not function.is_a("SXFunction"):
            return function
        # Merging repeated terms takes long on the whole window, and finds little more than here.
        inputs = function.sx_in()
        return ca.Function("stage", inputs, function.call(inputs), {"cse": True})
