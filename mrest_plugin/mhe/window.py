"""Filling the problem in for one step: its parameters, its bounds and its starting point."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import gaussian
from ..core.channels import Channels
from ..core.checks import Array
from ..core.errors import InputError
from .host import HostParts
from .packing import Packer, dependence
from .problem import Problem
from .programme import Solution
from .records import Holding, Node, Transition
from .stage import StageModel
from .weights import Weights


class Window:
    """The parts that `setup()` builds, and how a step's numbers go into them.

    `rows` is always the stack of the window's packed nodes; see `Packer`.
    """

    def __init__(
        self, parts: HostParts, weights: Weights, channels: Channels, settings: Any, padded: bool
    ) -> None:
        self.weights, self.channels, self.padded = weights, channels, padded
        self.stage = StageModel(parts, settings)
        self.problem = Problem(parts, self.stage, weights, settings, padded)
        self.packer = Packer(parts, weights, self.problem.variables["noise"].shape[1], channels)
        variables = self.problem.variables
        self._pinnable = np.hstack([variables["u"], variables["noise"], variables["v"]])
        self._pin_scaling = self.problem.scaling[self._pinnable]
        self._drives = dependence(parts.model.rhs, 5)
        self._slow = {}
        for name, period in settings.slow_period.items():
            for row in channels.rows(name) if settings.structure == "fixed" else ():
                if row not in weights.noisy_rows:
                    raise InputError(
                        f"settings.slow_period needs channels with measurement noise, got {name!r}"
                    )
                self._slow[row] = period / settings.t_step

    def fade(self, rows: Array) -> Array | None:
        """Return the fixed structure's weights: the share of its period that a sample is held for."""
        if not self._slow:
            return None
        fade = np.ones((len(rows), self.channels.size))
        for row, period in self._slow.items():
            taken = np.flatnonzero(~np.isnan(rows[:, row]))
            fade[taken, row] = np.minimum(np.diff(taken, append=len(rows)) / period, 1.0)
        return fade

    def parameters(self, rows: Array, tvp: Array | None, fade: Array | None) -> Array:
        """Return the programme's parameters, all but the prior. `tvp` overrules the nodes' own."""
        at, places = self.packer.at, self.problem.parameters
        T = rows[:, at["T"]]
        if fade is not None:
            T = T * np.sqrt(fade[:, self.weights.noisy_rows[self.weights.pattern[1]]])
        parts = (
            np.zeros(places["mean"].size),
            rows[-1, at["p_set"]],
            rows[:, at["tvp"]] if tvp is None else tvp,
            rows[:, at["y"]],
            np.zeros(places["L"].size),
            rows[:, at["length"]],
            T,
            rows[:, at["p_set"]],
        )
        return np.concatenate(parts, axis=None)

    def set_prior(self, parameters: Array, x: Array, P: Array) -> None:
        parameters[: len(x)] = x
        if self.problem.factored_prior:
            parameters[self.problem.parameters["L"]] = gaussian.square_root(P)

    def bounds(
        self, rows: Array, parameters: Array, holding: Holding, host: list[Array]
    ) -> tuple[Array, Array]:
        """Return the bounds on [x; g]. `host` holds the user's: lower and upper on x, then on g."""
        problem, at = self.problem, self.packer.at
        variables, first_row = problem.variables, problem.n_variables
        lower, upper = both = np.zeros((2, problem.size))
        lower[problem.n_host : first_row], upper[problem.n_host : first_row] = -np.inf, np.inf
        lower[: problem.n_host], upper[: problem.n_host] = host[:2]
        lower[first_row : first_row + problem.n_host_rows] = host[2]
        upper[first_row : first_row + problem.n_host_rows] = host[3]
        if problem.drifts:
            drifting = variables["p"][:, ~self.weights.silent[-self.stage.n_p :]]
            both[:, drifting] = both[:, drifting[-1:]]

        if not rows[0, at["length"]]:
            idle = int((rows[:, at["length"]] == 0).sum())
            # The start is bounded once, where the first real stage begins.
            for places in (variables["state"], variables["inner"], *map(problem.rows.get, _LIMITS)):
                lower[places[:idle]], upper[places[:idle]] = -np.inf, np.inf

        missing = np.isnan(parameters[problem.parameters["y"]])
        lower[problem.rows["y"][np.logical_or(missing, rows[:, at["no_lower"]])]] = -np.inf
        upper[problem.rows["y"][np.logical_or(missing, rows[:, at["no_upper"]])]] = np.inf
        pins = rows[:, at["pins"]] / self._pin_scaling
        pinned = pins == pins
        places = self._pinnable[pinned]
        lower[places] = upper[places] = pins[pinned]

        if holding.states or holding.parameters:
            noise = np.flatnonzero(self._drives[list(holding.states)].any(axis=0))
            both[:, variables["w"][:, noise]] = 0.0
            if problem.drifts:
                both[
                    :, variables["drift"][:, np.array(holding.parameters, int) - self.stage.n_x]
                ] = 0.0
            if not problem.factored_prior:
                held = [*holding.states, *holding.parameters]
                places = np.concatenate([variables["x"][0, -1], variables["p_est"]])[held]
                both[:, places] = parameters[held] / problem.scaling[places]
        return lower, upper

    def inputs(self, node: Node, otherwise: Array) -> Array:
        """Return the best guess of a step's inputs: given, read, or `otherwise`."""
        u, (channels, entries) = otherwise.copy(), self.packer.direct
        if len(channels):
            read = node.row[channels]
            u[entries] = np.where(read == read, read, u[entries])
        return np.where(node.u == node.u, node.u, u)

    def shifted(self, last: Solution, node: Node, parameters: Array, settle: bool) -> Solution:
        """Return the last solution moved on by a stage, and ended with the model's prediction.

        Unless `settle` is set, the inner variables get one Newton step and the solver does the rest.
        """
        problem, stage, at = self.problem, self.stage, self.stage.at
        variables, scaling = problem.variables, problem.scaling
        values = last.values[problem.shift]
        u, inner, end = variables["u"][-1], variables["inner"][-1], variables["state"][-1]
        values[u] = self.inputs(node, values[u] * scaling[u]) / scaling[u]
        values[variables["noise"][-1]] = values[variables["v"][-1]] = 0.0
        point = problem.gather(values, parameters, slice(-1, None))
        if len(inner):
            stage.settle(point, *(() if settle else (1,)))
        outputs = stage.outputs(point)[0]
        if np.isfinite(outputs).all():
            values[inner] = point[0, at["inner"]] / scaling[inner]
            values[end] = outputs[: stage.n_state] / scaling[end]
        if self.weights.huber:  # start an outlier in the linear part of its cost
            predicted = stage.outputs(problem.gather(values, parameters, slice(None)))
            misfit = parameters[problem.parameters["y"]] - predicted[:, stage.n_state :]
            values[variables["v"]] = np.nan_to_num(misfit[:, self.weights.noisy_rows])
        return Solution(values, last.multipliers[problem.shift], last.side[problem.shift])

    def transitions(self, points: Array, nodes: Any, holding: Holding) -> list[Transition]:
        """Linearise the stages that lead to `nodes`, at `points`."""
        at, size = self.stage.at, self.stage.n_state
        transitions = []
        for point, output, jacobian, node in zip(
            points, *self.stage.linearise(points), nodes, strict=True
        ):
            if not np.isfinite(output).all():  # the step failed, and that has been reported
                jacobian = np.eye(*jacobian.shape)
                jacobian[size:] = 0.0
                output = jacobian[:, :size].dot(point[:size])
            elif not np.isfinite(jacobian).all():  # such as a square root on its bound
                jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
            Q = node.Q * node.length
            if holding.parameters:
                held = [len(Q) - size + i for i in holding.parameters]
                Q[held] = Q[:, held] = 0.0
            A, G = np.ascontiguousarray(jacobian[:, :size]), jacobian[:, at["noise"]]
            offset = output - A.dot(point[:size]) - G.dot(point[at["noise"]])
            unknown = np.isnan(node.u)
            u_size = np.maximum(np.abs(point[at["u"]]), self._pin_scaling[0, : len(unknown)])
            free, spread = jacobian[:, at["u"]][:, unknown], G.dot(Q).dot(G.T)
            transitions.append(
                Transition(point, output, A, offset, spread, free, u_size[unknown], Q)
            )
        return transitions


_LIMITS = ("nl_cons", "dependent")
