"""The optimisation problem over the window: the host's, in the host's layout, and our additions.

The variables are the host's `opt_x`, then

- e, with the first state = prior mean + L e at a cost of e'e, which allows a singular prior;
- a copy of the estimated parameters for every stage, and their drift;
- a copy of a single slack for every stage.

The copies keep each stage coupled to its neighbours alone. The parameters are the host's `opt_p`,
then L, then each stage's length, weights and other parameters. The rows are the host's, any
that the user adds, and then ours. A measurement is an equality row with its own noise variable, so
freeing the row's bounds removes the reading exactly.
"""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...core.errors import InputError
from ...models.evaluation import compile_function, symbols_for
from ...solver.programme import Programme
from ..host.structures import HostParts
from .stage import StageModel
from .weights import Weights


class _Counter:
    """Hands out consecutive positions."""

    def __init__(self, start: int = 0) -> None:
        self.size = start

    def take(self, *shape: int) -> Array:
        self.size += math.prod(shape)
        return np.arange(self.size - math.prod(shape), self.size).reshape(shape)


class Problem:
    """The symbolic problem, and where everything lies in its vectors. Fixed once finished.

    Attributes
    ----------
    variables, parameters, rows : dict of ndarray
        Positions by kind, with a leading axis for the stages where there is one. Those of rows
        count from the start of [x; g].
    points : ndarray of int
        The places of each stage's point in [x in physical units; p; 0].
    """

    def __init__(
        self, parts: HostParts, stage: StageModel, weights: Weights, settings: Any, padded: bool
    ) -> None:
        self._parts, self._stage = parts, stage
        self.stages = settings.n_horizon
        self.factored_prior = not padded or parts.arrival_cost is None
        self._lay_out(weights, settings.nl_cons_single_slack, padded)

        symbol = type(parts.opt_x)
        self.x = ca.vertcat(parts.opt_x, symbol.sym("added", self.n_variables - self.n_host))
        added = self.n_parameters - self.n_host_parameters
        self.p = ca.vertcat(parts.opt_p, symbol.sym("given", added))
        known = ca.vertcat(self.x * ca.DM(self.scaling), self.p, 0)

        def pick(places: Array) -> Any:
            columns = places.size // max(places.shape[-1], 1) or math.prod(places.shape[:-1])
            return ca.reshape(known[places.ravel().tolist(), 0], places.shape[-1], columns)

        variables, offset = self.variables, self.n_variables
        slack = variables["slack"]
        inputs = [self.points, variables["state"][1:], variables["v"], slack[-self.stages :]]
        inputs += [slack[: self.stages], *(offset + self.parameters[n] for n in ("y", "read", "T"))]
        function = self._stage_function([places.shape[1] for places in inputs], weights, settings)
        costs, host_rows, added_rows, aux = function.map(self.stages)(*map(pick, inputs))
        self.host_rows = ca.vec(host_rows)
        self._per_stage = host_rows.shape[0], added_rows.shape[0]
        self.aux = compile_function("aux", [self.x, self.p], [ca.vec(aux)])

        first, mean = pick(variables["state"][0]), pick(offset + self.parameters["mean"])
        if self.factored_prior:
            e = pick(variables["e"])
            gap = first - mean - pick(offset + self.parameters["L"]).T @ e
            arrival, arrival_rows = ca.sumsqr(e), gap / self.scaling[variables["state"][0]]
        else:
            n_x, p_set = stage.n_x, pick(offset + self.parameters["p_set"])
            arrival_cost: Any = parts.arrival_cost
            arrival = arrival_cost(
                first[:n_x, 0], mean[:n_x, 0], first[n_x:, 0], mean[n_x:, 0], p_set
            )
            arrival_rows = symbol(0, 1)
        self.cost = arrival + ca.sum2(costs)
        self._added_rows = ca.vertcat(ca.vec(added_rows), arrival_rows)

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return self

    def host_row_bounds(self) -> tuple[Array, Array]:
        """Return the bounds of `host_rows`."""
        equalities = self._equalities()
        upper = np.zeros((self.stages, self._per_stage[0]))
        upper[:, equalities:] = np.resize(self._parts.nl_cons_upper, upper.shape[1] - equalities)
        lower = np.zeros(upper.shape)
        lower[:, equalities:] = -np.inf
        return lower.ravel(), upper.ravel()

    def finish(self, cost: Any, rows: Any) -> None:
        """Take the cost and the host's rows back, with whatever the user has added to them."""
        self.nlp = {"x": self.x, "p": self.p, "f": cost, "g": ca.vertcat(rows, self._added_rows)}
        try:
            function = compile_function("nlp", [self.x, self.p], [cost, self.nlp["g"]])
        except RuntimeError as error:
            raise InputError(
                "nlp_obj and nlp_cons must depend on opt_x and opt_p alone, got other symbols"
            ) from error
        self.n_host_rows, self.size = rows.numel(), self.n_variables + self.nlp["g"].numel()
        host = _Counter(self.n_variables).take(self.stages, self._per_stage[0])
        added = _Counter(self.n_variables + self.n_host_rows).take(self.stages, self._per_stage[1])
        equalities, n_cons, n_p = (
            self._equalities(),
            len(self._parts.nl_cons_upper),
            self._stage.n_p,
        )
        width = host.shape[1]
        self.rows = {
            "y": host[:, equalities - self._stage.n_y : equalities],
            "nl_cons": host[:, equalities:],
            # The host states the last constraints of every stage twice.
            "original": host[:, width - 2 * n_cons : width - n_cons],
            "repeated": host[:, width - n_cons :],
            "dependent": added[:, n_p : n_p + self._n_dependent],
        }

        x, p = (symbols_for(function).sym("s", function.nnz_in(i)) for i in range(2))
        used = np.ones(self.size, bool)
        used[: self.n_variables] = ca.which_depends(ca.vertcat(*function(x, p)), x, 1, False)
        used[self.rows["repeated"]] = False
        quantity, kinds = np.full(self.n_variables, -1), _Counter()
        for kind in ("x", "z", "u", "p"):
            quantity[self.variables[kind]] = kinds.take(self.variables[kind].shape[-1])
        self.programme = Programme(function, used, quantity)

        self.shift = np.arange(self.size)
        staged = [self.variables[kind] for kind in ("x", "z", "u", "w", "v", "p", "slack")]
        for places in [*staged, host, added, *[self.variables["drift"]] * self.drifts]:
            self.shift[places[:-1]] = places[1:]
        self.shift[~used] = np.flatnonzero(~used)

    def gather(self, values: Array, parameters: Array, stages: Any) -> Array:
        """Return the points of the given stages."""
        physical = values[: self.n_variables] * self.scaling
        return np.concatenate([physical, parameters, [0.0]])[self.points[stages]]

    def _equalities(self) -> int:
        return len(self._stage.equation_scaling) + self._stage.n_x + self._stage.n_y

    def _lay_out(self, weights: Weights, single_slack: bool, padded: bool) -> None:
        index, stage, stages = self._parts.index, self._stage, self.stages
        self.n_host, self.n_host_parameters = self._parts.opt_x.numel(), self._parts.opt_p.numel()
        self.drifts = not weights.silent[len(weights.silent) - stage.n_p :].all()
        self._n_dependent = len(weights.dependent)
        n_prior = stage.n_state * self.factored_prior

        counter = _Counter(self.n_host)
        self.variables = variables = dict(index, e=counter.take(n_prior))
        variables["p"] = np.vstack([counter.take(stages, stage.n_p), index["p_est"]])
        variables["state"] = np.hstack([index["x"][:, -1], variables["p"]])
        variables["drift"] = counter.take(stages, stage.n_p * self.drifts)
        variables["noise"] = np.hstack([index["w"], variables["drift"]])
        copies = counter.take(stages * single_slack, index["eps"].shape[1])
        variables["slack"] = np.vstack([copies, index["eps"]])
        variables["inner"] = np.hstack(
            [index["x"][1:, :-1].reshape(stages, -1), index["z"].reshape(stages, -1)]
        )
        self.n_variables = counter.size
        self.scaling = np.ones(counter.size)
        self.scaling[: self.n_host] = self._parts.scaling
        self.scaling[variables["p"]] = self._parts.scaling[index["p_est"]]

        counter, n_set = _Counter(), self._parts.join_p.nnz_in(1)
        self.parameters = parameters = {
            "mean": counter.take(stage.n_state),
            "p_set": counter.take(n_set),
            "tvp": counter.take(stages, self._parts.model.rhs.nnz_in(3)),
            "y": counter.take(stages, stage.n_y),
            "L": counter.take(n_prior, n_prior),
            "read": counter.take(stages, stage.n_y),
            "length": counter.take(stages, 1),
            "T": counter.take(stages, len(weights.pattern[0])),
            "stage_p_set": counter.take(stages, n_set),
        }
        self.n_parameters = counter.size
        p_set = np.tile(parameters["p_set"], (stages, 1)) if padded else parameters["stage_p_set"]
        zero = np.full((stages, stage.n_p), self.n_variables + self.n_parameters)
        given = self.n_variables + np.hstack([parameters["tvp"], p_set, parameters["length"]])
        drift = variables["drift"] if self.drifts else zero
        self.points = np.hstack(
            [variables["state"][:-1], index["u"], index["w"], drift, variables["inner"], given]
        )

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

    def _stage_function(self, sizes: list[int], weights: Weights, settings: Any) -> ca.Function:
        parts, stage, at = self._parts, self._stage, self._stage.at
        inputs = [type(parts.opt_x).sym("input", size) for size in sizes]
        point, end, v, slack, slack_before, y, read, entries = inputs
        x, u, tvp, p_set = (point[at[name], 0] for name in ("x", "u", "tvp", "p_set"))
        p_est = end[stage.n_x :, 0]  # so that the newest value is constrained when they drift
        equations, reached = stage.equations(point)
        gap = (reached - end) / self.scaling[self.variables["state"][0]]

        places = [(x, stage.z(point, 0))]
        if settings.nl_cons_check_colloc_points and parts.model.continuous:
            states = ca.horzsplit(ca.reshape(point[at["collocation"], 0], stage.n_x, -1))
            places = [(state, stage.z(point, i)) for i, state in enumerate(states)]
        limits = [parts.nl_cons(x_i, u, z_i, tvp, p_est, p_set, slack) for x_i, z_i in places]
        host_rows = ca.vertcat(
            equations / ca.DM(stage.equation_scaling),
            gap[: stage.n_x, 0],
            self._measure(point, end, v, read) - y,
            *limits,
            limits[-1],
        )

        noise, p = point[at["noise"], 0], stage.parameters(point, point)
        added_rows = [
            gap[stage.n_x :, 0],
            *(ca.dot(ca.DM(row), noise) for row in weights.dependent),
        ]
        if settings.nl_cons_single_slack:
            added_rows.append(slack - slack_before)
        weighted = type(v).zeros(v.shape[0], 1)
        for place, (i, j) in enumerate(zip(*weights.pattern, strict=True)):
            weighted[int(i)] += entries[place] * v[int(j)]
        cost = weights.cost(noise, weighted, tvp, p) + parts.slack_cost(slack)
        aux = parts.aux(x, u, stage.z(point, -1), tvp, p)
        results = [cost, host_rows, ca.vertcat(*added_rows), aux]
        function = compile_function("stage", inputs, results)
        if not function.is_a("SXFunction"):
            return function
        # Merging repeated terms takes long on the whole window, and finds little more than here.
        inputs = function.sx_in()
        return ca.Function("stage", inputs, function.call(inputs), {"cse": True})
