"""Where a solve starts: from the last solution, or afresh from the prior."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...models.evaluation import symbols_for
from ...solver.programme import Call, Solution
from ..records import Node
from .stage import EXPLOSION
from .window import Window

_PREDICTED = ("u", "inner", "state", "noise", "v")


class Guesses:
    """Makes starting points for a window whose problem is finished."""

    def __init__(self, window: Window) -> None:
        self._problem, self._stage = window.problem, window.stage
        self._packer, self._weights = window.packer, window.weights
        self._predicted = np.concatenate([self._problem.variables[kind][-1] for kind in _PREDICTED])
        self._predict = Call(self._prediction())

    def shifted(self, last: Solution, node: Node, parameters: Array) -> Solution:
        """Return the last solution moved on by a stage, with a guess for the stage to `node`."""
        problem, shift = self._problem, self._problem.shift
        values = last.values.take(shift)
        values.put(self._predicted, self._predict(values, parameters, node.row))
        if self._weights.huber:  # start an outlier in the linear part of its cost
            predicted = self._stage.outputs(problem.gather(values, parameters, slice(None)))
            misfit = parameters[problem.parameters["y"]] - predicted[:, self._stage.n_state :]
            values[problem.variables["v"]] = np.nan_to_num(misfit, posinf=0, neginf=0)[
                :, self._weights.noisy_rows
            ]
        return Solution(values, last.multipliers.take(shift), last.side.take(shift))

    def along(self, path: list[Array]) -> Solution:
        """Return a window from the points of its stages, and after them its last state."""
        problem, at = self._problem, self._stage.at
        values, points = np.zeros(problem.size), np.array(path[:-1])
        values[problem.variables["state"]] = [point[at["state"]] for point in path]
        for kind in ("u", "w", "inner"):
            values[problem.variables[kind]] = points[:, at[kind]]
        values[: problem.n_variables] /= problem.scaling
        return Solution(values, np.zeros(problem.size), np.zeros(problem.size))

    def cold(
        self, last: Solution, first: Array, rows: Array, parameters: Array, bounds: Array
    ) -> Solution:
        """Return the model's path from the state `first`, with nothing of `last` but its inputs."""
        problem, variables, scaling = self._problem, self._problem.variables, self._problem.scaling
        values = np.zeros(problem.size)
        for kind in ("u", "z"):
            values[variables[kind]] = last.values[variables[kind]]
        given, u = rows[:, self._packer.at["guess"]], variables["u"]
        values[u] = np.where(np.isnan(given), values[u], given / scaling[u])
        state = first / scaling[variables["state"][0]]
        values[variables["state"][0]] = state
        for k in range(problem.stages):
            values[variables["x"][k + 1]], values[variables["p"][k + 1]] = np.split(
                state, [self._stage.n_x]
            )
            values = np.clip(values, bounds[0], bounds[1])
            self.settle(values, parameters, slice(k, k + 1))
            state = values[variables["state"][k + 1]]
        return Solution(values, np.zeros(problem.size), np.zeros(problem.size))

    def settle(self, values: Array, parameters: Array, stages: slice) -> None:
        """Make `stages` follow the model from the first one's start, if it has a solution."""
        problem, stage = self._problem, self._stage
        point = problem.gather(values, parameters, stages)[:1]
        if stage.settle(point) and stage.plausible(point[0], outputs := stage.outputs(point)[0]):
            inner, end = problem.variables["inner"][stages], problem.variables["state"][1:][stages]
            values[inner] = point[0, stage.at["inner"]] / problem.scaling[inner]
            values[end] = outputs[: stage.n_state] / problem.scaling[end]

    def _prediction(self) -> ca.Function:
        """Return (shifted values, parameters, row) -> the last stage's `_PREDICTED` variables."""
        problem, stage, at = self._problem, self._stage, self._stage.at
        sizes = problem.size, problem.n_parameters, self._packer.size
        values, parameters, row = (symbols_for(stage.equations).sym("input", n) for n in sizes)
        physical = values[: problem.n_variables] * ca.DM(problem.scaling)
        point = ca.vertcat(physical, parameters, 0)[problem.points[-1].tolist(), 0]

        u, given = point[at["u"], 0], row[self._packer.at["guess"], 0]
        u = ca.if_else(ca.fabs(given) < np.inf, given, u) if u.numel() else u
        # Collocation states start level with the state, which is safe on a stiff model too.
        level = ca.repmat(point[at["x"], 0], problem.variables["x"].shape[1], 1)[stage.n_x :, 0]
        inner = ca.vertcat(level, point[at["z"], 0])
        quiet = ca.DM.zeros(at["noise"].stop - at["noise"].start)
        point = ca.vertcat(point[at["state"], 0], u, quiet, inner, point[at["inner"].stop :, 0])
        state, end = point[at["state"], 0], stage.equations(point)[1]
        end = ca.if_else(ca.norm_1(end) < EXPLOSION * (1 + ca.norm_1(state)), end, state)
        zeros = ca.DM.zeros(problem.variables["noise"].shape[1] + problem.variables["v"].shape[1])
        result = ca.vertcat(u, inner, end, zeros) / ca.DM(problem.scaling[self._predicted])
        return ca.Function("prediction", [values, parameters, row], [ca.densify(result)])
