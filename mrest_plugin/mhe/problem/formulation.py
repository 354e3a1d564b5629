"""The optimisation problem over the window: the host's, in the host's layout, and our additions.

The variables are the host's `opt_x`, then

- e, with the first state = prior mean + L e at a cost of e'e, which allows a singular prior;
- a copy of the estimated parameters for every stage, and their drift;
- a copy of a single slack for every stage;
- algebraic states at the sample times, Huber's outliers, the newest state's slack, and the
  kicks of jumps, where those are needed.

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
from .terms import StageTerms
from .weights import Weights

_STAGE_ARGUMENTS = ("state", "v", "outliers", "slack")
_ZERO = np.zeros(1)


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
    extended : bool
        Whether the user has added to the cost or the rows.
    released : ndarray of bool
        The entries of [x; g] that a checkpoint of version 1 holds.
    """

    def __init__(
        self, parts: HostParts, stage: StageModel, weights: Weights, settings: Any, padded: bool
    ) -> None:
        self._parts, self._stage = parts, stage
        self.stages = settings.n_horizon
        self.factored_prior = not padded or parts.arrival_cost is None
        self.terms = terms = StageTerms(parts, stage, weights, settings, padded)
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
        inputs = [self.points, *(variables[kind][-self.stages :] for kind in _STAGE_ARGUMENTS)]
        inputs += [offset + self.parameters[name] for name in ("y", "read", "T")]
        costs, host_rows, added_rows, aux = terms.function.map(self.stages)(*map(pick, inputs))
        # The host states the last constraints of every stage twice.
        repeated = list(range(host_rows.shape[0]))[host_rows.shape[0] - len(parts.nl_cons_upper) :]
        host_rows = ca.vertcat(host_rows, host_rows[repeated, :])
        if settings.nl_cons_single_slack:
            added_rows = ca.vertcat(added_rows, pick(slack[1:]) - pick(slack[:-1]))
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
        if terms.final.size:
            own = variables["final_slack"]
            newest = self.points[-1], variables["state"][-1], own if own.size else slack[-1]
            self._added_rows = ca.vertcat(self._added_rows, terms.final_limits(*map(pick, newest)))
            self.cost += parts.slack_cost(pick(own)) if own.size else 0

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return self

    def host_row_bounds(self) -> tuple[Array, Array]:
        """Return the bounds of `host_rows`."""
        equalities = self.terms.n_equalities
        upper = np.zeros((self.stages, self._per_stage[0]))
        upper[:, equalities:] = np.resize(self._parts.nl_cons_upper, upper.shape[1] - equalities)
        lower = np.zeros(upper.shape)
        lower[:, equalities:] = -np.inf
        return lower.ravel(), upper.ravel()

    def finish(self, cost: Any, rows: Any) -> None:
        """Take the cost and the host's rows back, with whatever the user has added to them."""
        self.extended = cost is not self.cost or rows.numel() > self.host_rows.numel()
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
        equalities, n_cons = self.terms.n_equalities, len(self._parts.nl_cons_upper)
        n_p, n_final = self._stage.n_p, len(self.terms.final)
        n_ours = self.terms.function.nnz_out(2)
        width = host.shape[1]
        self.rows = {
            "y": host[:, equalities - self._stage.n_y : equalities],
            "nl_cons": host[:, equalities:],
            "original": host[:, width - 2 * n_cons : width - n_cons],
            "repeated": host[:, width - n_cons :],
            "dependent": added[:, n_p : n_p + self._n_dependent],
            "stage": np.hstack([host[:, : width - n_cons], added[:, :n_ours]]),
            "final": np.arange(self.size - n_final, self.size),
        }
        self.released = np.ones(self.size, bool)
        self.released[self._n_released : self.n_variables] = False
        self.released[added[:, n_ours - self._stage.n_z_end : n_ours]] = False
        self.released[self.rows["final"]] = False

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
        staged += [self.variables["outliers"], self.variables["kick"]]
        for places in [*staged, host, added, *[self.variables["drift"]] * self.drifts]:
            self.shift[places[:-1]] = places[1:]
        self.shift[~used] = np.flatnonzero(~used)

    def gather(self, values: Array, parameters: Array, stages: Any) -> Array:
        """Return the points of the given stages."""
        physical = values[: self.n_variables] * self.scaling
        return np.concatenate([physical, parameters, _ZERO]).take(self.points[stages])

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
        self._n_released = counter.size
        at_end = counter.take(stages, int(stage.n_z_end > 0), stage.n_z)
        variables["z"] = np.concatenate([index["z"], at_end], axis=1)
        variables["inner"] = np.hstack(
            [index["x"][1:, :-1].reshape(stages, -1), variables["z"].reshape(stages, -1)]
        )
        variables["outliers"] = counter.take(stages, weights.n_outliers)
        own_slack = self.terms.final.size > 0 and not single_slack
        variables["final_slack"] = counter.take(index["eps"].shape[1] * own_slack)
        variables["kick"] = counter.take(stages, stage.jumps.n_kicks)
        self.n_variables = counter.size
        self.scaling = np.ones(counter.size)
        self.scaling[: self.n_host] = self._parts.scaling
        self.scaling[variables["p"]] = self._parts.scaling[index["p_est"]]
        self.scaling[at_end] = self._parts.scaling[index["z"][0, 0]]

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
            "jump": counter.take(stages, stage.jumps.size),
        }
        self.n_parameters = counter.size
        p_set = np.tile(parameters["p_set"], (stages, 1)) if padded else parameters["stage_p_set"]
        zero = np.full((stages, stage.n_p), self.n_variables + self.n_parameters)
        given = self.n_variables + np.hstack(
            [parameters["tvp"], p_set, parameters["length"], parameters["jump"]]
        )
        drift = variables["drift"] if self.drifts else zero
        self.points = np.hstack(
            [
                variables["state"][:-1],
                index["u"],
                index["w"],
                drift,
                variables["kick"],
                variables["inner"],
                given,
            ]
        )
