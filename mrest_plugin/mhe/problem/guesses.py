"""Where a solve starts: from the last solution, or along given points."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...core.checks import Array
from ...models.evaluation import symbols_for
from ...solver.programme import Call, Solution
from ..records import Node
from .stage import EXPLOSION
from .window import Window

_PREDICTED = ("u", "inner", "state", "noise", "kick", "v")


class Guesses:
    """Makes starting points for a window whose problem is finished."""

    def __init__(self, window: Window) -> None:
        self._problem, self._stage = window.problem, window.stage
        self._packer, self._weights = window.packer, window.weights
        self._predicted = np.concatenate([self._problem.variables[kind][-1] for kind in _PREDICTED])
        self._predict = Call(self._prediction())

    def shifted(self, last: Solution, node: Node, parameters: Array) -> Solution:
        """Return the last solution moved on by a stage, with a guess for the stage to `node`."""
        shift = self._problem.shift
        values = last.values.take(shift)
        values.put(self._predicted, self._predict(values, parameters, node.row))
        return Solution(values, last.multipliers.take(shift), last.side.take(shift))

    def start_outliers(self, values: Array, parameters: Array, P: Array, R: Array) -> None:
        """Start each v in the part of Huber's cost where it is likely to end.

        `P` is the covariance of the window's prior, and `R` that of the channels.
        """
        huber, problem, stage = self._weights.huber, self._problem, self._stage
        if not huber:
            return
        points, places = problem.gather(values, parameters, slice(None)), problem.variables["v"]
        misfit = parameters[problem.parameters["y"]] - stage.outputs(points)[:, stage.n_state :]
        rows = self._weights.noisy_rows
        misfit = np.nan_to_num(misfit, posinf=0, neginf=0)[:, rows]
        new = np.abs(misfit - values[places]) > huber * np.sqrt(R.diagonal()[rows])
        for k in np.flatnonzero(new.any(axis=1)):
            A = stage.linearise(points[k : k + 1], by_state_only=True)[1][0]
            misfit[k, new[k] & self.can_be_fitted(misfit[k], A, P, R)] = 0.0
        values[places] = misfit

    def can_be_fitted(self, misfit: Array, A: Array, P: Array, R: Array) -> Array:
        """Tell which readings least squares would leave in the quadratic part of Huber's cost.

        Started in the linear part, such a reading would push the state far beyond its own value.
        """
        rows = self._weights.noisy_rows
        H, noise = A[self._stage.n_state + rows], R.diagonal()[rows]
        S = (H.dot(P) * H).sum(axis=1) + noise
        return np.abs(misfit) * np.sqrt(noise) <= (self._weights.huber or 0.0) * S

    def along(self, path: list[Array]) -> Solution:
        """Return a window from the points of its stages, and after them its last state."""
        problem, at = self._problem, self._stage.at
        values, points = np.zeros(problem.size), np.array(path[:-1])
        values[problem.variables["state"]] = [point[at["state"]] for point in path]
        for kind in ("u", "w", "inner"):
            values[problem.variables[kind]] = points[:, at[kind]]
        values[: problem.n_variables] /= problem.scaling
        return Solution(values, np.zeros(problem.size), np.zeros(problem.size))

    def quiet_point(self, node: Node, state: Array, u: Array, z: Array) -> Array:
        """Return the stage to `node` from `state`, without noise and not yet solved."""
        at, point = self._stage.at, np.zeros(self._stage.size)
        point[at["state"]], point[at["u"]] = state, u
        point[at["z"]] = np.resize(z, len(point[at["z"]]))
        for given in ("tvp", "p_set", "length", "jump"):
            point[at[given]] = node.row[self._packer.at[given]]
        return point

    def settle_point(self, point: Array, needs_slope: bool = True) -> bool:
        """Solve one stage afresh, in place, and tell whether it has a solution."""
        stage, at = self._stage, self._stage.at
        point[at["collocation"]] = np.resize(point[at["x"]], len(point[at["collocation"]]))
        trial = point[None].copy()
        if not (stage.settle(trial) and stage.plausible(trial[0], stage.outputs(trial)[0])):
            return False
        if needs_slope:
            slope = stage.linearise(trial, by_state_only=True)[1][0, : stage.n_state]
            if not np.isfinite(slope).all():
                return False
        point[:] = trial[0]
        return True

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
        quiet = ca.DM.zeros(at["random"].stop - at["random"].start)
        point = ca.vertcat(point[at["state"], 0], u, quiet, point[at["inner"].start :, 0])
        level = ca.repmat(stage.start(point)[: stage.n_x, 0], problem.variables["x"].shape[1], 1)[
            stage.n_x :, 0
        ]
        inner = ca.vertcat(level, point[at["z"], 0])
        point = ca.vertcat(point[at["driving"], 0], inner, point[at["inner"].stop :, 0])
        state, end = point[at["state"], 0], stage.equations(point)[1]
        end = ca.if_else(ca.norm_1(end) < EXPLOSION * (1 + ca.norm_1(state)), end, state)
        zeros = ca.DM.zeros(
            sum(problem.variables[kind].shape[1] for kind in ("noise", "kick", "v"))
        )
        result = ca.vertcat(u, inner, end, zeros) / ca.DM(problem.scaling[self._predicted])
        return ca.Function("prediction", [values, parameters, row], [ca.densify(result)])
