"""One step of the model, as the optimisation problem and the arrival costs both see it.

A *point* is a flat vector of all that a step depends on:

    state (x, then the estimated p), u, noise (w, then p's drift), kick    what drives the step
    inner (collocation states, then algebraic states)                      what its equations fix
    tvp, the other parameters, length, jump                                what is given

The length counts `t_step`. It is 0 for a stage that only measures the state at its start. Such
stages fill the window until enough steps have been taken. The noise has the same covariance at any
length, and is scaled so that the variance which it adds grows with the length, as white noise's
does. For the kick and the jump, see `jumps`.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg.blas import dasum

from ...core.checks import Array
from ...models.evaluation import PointFunction, compile_function, symbols_for
from ...models.variables import Variables
from ..host.structures import HostParts
from .elimination import InnerSolver, Linearisation
from .jumps import JumpEntries, Room

EXPLOSION = 1e8
"""A step that multiplies the state by this has left the range of the model."""


class StageModel:
    """The equations of a stage, and their values and derivatives at many points at once.

    The *outputs* are the state at the end of the stage, then the noise-free measurements.

    Attributes
    ----------
    at : dict of slice
        The parts of a point.
    equations : casadi.Function
        point -> (equations for the inner variables, state at the end).
    equation_scaling : ndarray
        What the host divides each of those equations by.
    n_z_end : int
        No Legendre point lies at the sample time, so a stage gets this many further algebraic
        states for it, and as many equations. Under the host's arrival cost it gets none.
    """

    def __init__(self, parts: HostParts, settings: Any, padded: bool, room: Room) -> None:
        self._parts, index = parts, parts.index
        self.n_x, self.n_p = index["x"].shape[-1], index["p_est"].size
        self.n_state, self.n_y = self.n_x + self.n_p, parts.model.meas.nnz_out(0)
        self.n_z = index["z"].shape[-1]
        legendre = parts.model.continuous and settings.collocation_type == "legendre"
        self.n_z_end = self.n_z if legendre and not padded else 0
        self.jumps = JumpEntries(room, self.n_state)
        sizes = {
            "x": self.n_x,
            "p": self.n_p,
            "u": index["u"].shape[-1],
            "w": index["w"].shape[-1],
            "drift": self.n_p,
            "kick": self.jumps.n_kicks,
            "collocation": index["x"][0, :-1].size,
            "z": index["z"][0].size + self.n_z_end,
            "tvp": parts.model.rhs.nnz_in(3),
            "p_set": parts.join_p.nnz_in(1),
            "length": 1,
            "jump": self.jumps.size,
        }
        self.at = at = dict(Variables(sizes).slices)
        at["state"], at["noise"] = slice(0, self.n_state), slice(at["w"].start, at["drift"].stop)
        at["random"] = slice(at["w"].start, at["kick"].stop)
        at["driving"] = slice(0, at["kick"].stop)
        at["inner"] = slice(at["collocation"].start, at["z"].stop)
        self.size = at["jump"].stop

        point = type(parts.opt_x).sym("point", self.size)
        rows, scaling, x_end = self._discretise(point, settings)
        self.equation_scaling = np.concatenate(scaling)
        state = ca.vertcat(
            x_end,
            self.start(point)[self.n_x :, 0] + self._root_length(point) * point[at["drift"], 0],
        )
        self.equations = compile_function("stage", [point], [ca.vertcat(*rows), state])
        self._n_inner = len(self.equation_scaling)
        values = ca.vertcat(*rows, state, self.measure(point, state, 0))
        self._all_values = compile_function("values", [point], [values])
        self._inner_solver = InnerSolver(self._all_values, at["inner"])
        self._linearisations: dict[str, Linearisation] = {}

    def start(self, point: Any) -> Any:
        """Return the symbolic state that a stage goes on from, after its jump."""
        return self.jumps.applied(*(point[self.at[name], 0] for name in ("state", "jump", "kick")))

    def measure(self, point: Any, state: Any, v: Any) -> Any:
        """Return the symbolic measurements of `state` at the end of the stage `point`."""
        u, tvp = point[self.at["u"], 0], point[self.at["tvp"], 0]
        p = self.parameters(point, state)
        return self._parts.model.meas(state[: self.n_x, 0], u, self.z_at_end(point), tvp, p, v)

    def parameters(self, point: Any, state: Any) -> Any:
        """Return all the model's parameters, the estimated ones being those of `state`."""
        return self._parts.join_p(state[self.n_x : self.n_state, 0], point[self.at["p_set"], 0])

    def z(self, point: Any, which: int) -> Any:
        """Return the algebraic states at one of a stage's collocation points."""
        start = self.at["z"].start + self.n_z * (which % self._parts.index["z"].shape[1])
        return point[start : start + self.n_z, 0]

    def z_at_end(self, point: Any) -> Any:
        """Return the algebraic states that the stage's readings see."""
        return point[self.at["z"].stop - self.n_z : self.at["z"].stop, 0]

    def outputs(self, points: Array) -> Array:
        """Return the outputs at points whose inner variables are already solved."""
        return self._values(points, _NOTHING)[:, self._n_inner :]

    def plausible(self, point: Array, output: Array) -> bool:
        """Tell whether a step led to a finite state that has not exploded."""
        return dasum(output[: self.n_state]) < EXPLOSION * (1 + dasum(point[: self.n_state]))

    def settle(self, points: Array) -> bool:
        """Solve for the inner variables in place, and tell whether Newton's method converged."""
        return self._inner_solver.settle(points)

    def linearise(self, points: Array, by_state_only: bool = False) -> tuple[Array, Array]:
        """Return the outputs, and their Jacobians by what drives the step or by the state."""
        return self._linearisation("state" if by_state_only else "driving")(points)

    def moved(self, point: Array, move: Array) -> Array:
        """Return the outputs if the state at the start of `point` moves; NaN if there are none."""
        points = point[None].copy()
        points[0, self.at["state"]] += move
        with np.errstate(all="ignore"):
            settled = self.settle(points)
        return self.outputs(points)[0] if settled else np.full(self.n_state + self.n_y, np.nan)

    def through_inner(self, point: Array, gradient: Array) -> Array:
        """Turn a gradient by the point into one by what drives the step, which the rest follows."""
        direct, by_inner = gradient[self.at["driving"]], gradient[self.at["inner"]]
        if not by_inner.any():
            return direct
        return direct + self._linearisation("driving").through_inner(point, by_inner)

    def _linearisation(self, by: str) -> Linearisation:
        if by not in self._linearisations:
            at = self.at
            self._linearisations[by] = Linearisation(self._all_values, at["inner"], at[by])
        return self._linearisations[by]

    @cached_property
    def _values(self) -> PointFunction:
        symbol = symbols_for(self._all_values)
        inputs = [symbol.sym("point", self.size), symbol.sym("nothing", 0)]
        return PointFunction(ca.Function("values", inputs, [self._all_values(inputs[0])]))

    def _root_length(self, point: Any) -> Any:
        length = point[self.at["length"], 0]
        return ca.sqrt(length + (length == 0)) if self._parts.model.continuous else 1

    def _discretise(self, point: Any, settings: Any) -> tuple[list[Any], list[Array], Any]:
        """Return the inner equations in the host's order, their scaling, and x at the end."""
        model, at = self._parts.model, self.at
        u, w, tvp, length = (point[at[name], 0] for name in ("u", "w", "tvp", "length"))
        start, w = self.start(point), w / self._root_length(point)
        x, p = start[: self.n_x, 0], self.parameters(point, start)
        unscaled, like_x = np.ones(self.n_z), self._parts.scaling[self._parts.index["x"][0, 0]]
        if not model.continuous:
            arguments = x, u, self.z(point, 0), tvp, p, w
            x_end = length * model.rhs(*arguments) + (1 - length) * x
            return [model.alg(*arguments)], [unscaled], x_end

        slopes, ends = _collocation(settings.collocation_deg, settings.collocation_type)
        width = length * settings.t_step / settings.collocation_ni
        states = ca.horzcat(x, ca.reshape(point[at["collocation"], 0], self.n_x, -1))
        rows, scaling = [], []
        for first in range(0, states.shape[1] - 1, len(ends)):
            element = states[:, first : first + len(ends)]
            for j in range(len(ends)):
                arguments = element[:, j], u, self.z(point, first + j), tvp, p, w
                if j:
                    rows.append(width * model.rhs(*arguments) - element @ ca.DM(slopes[:, j]))
                    scaling.append(like_x)
                rows.append(model.alg(*arguments))
                scaling.append(unscaled)
            rows.append(states[:, first + len(ends)] - element @ ca.DM(ends))
            scaling.append(like_x)
        if self.n_z_end:
            rows.append(model.alg(states[:, -1], u, self.z_at_end(point), tvp, p, w))
            scaling.append(unscaled)
        return rows, scaling, states[:, -1]


_NOTHING = np.zeros(0)


def dependence(function: ca.Function, argument: int) -> Array:
    """Return which results depend on which entries of an argument."""
    found = np.zeros((function.nnz_out(0), function.nnz_in(argument)), bool)
    if found.size:
        found[function.jac_sparsity(0, argument).get_triplet()] = True
    return found


def _collocation(degree: int, scheme: str) -> tuple[Array, Array]:
    """Return each Lagrange polynomial's slopes at the nodes, and its value at the end."""
    nodes = np.array([0.0, *ca.collocation_points(degree, scheme)])
    slopes, ends = [], []
    for j, node in enumerate(nodes):
        others = np.delete(nodes, j)
        slopes.append(Polynomial.fromroots(others).deriv()(nodes) / np.prod(node - others))
        ends.append(np.prod((1.0 - others) / (node - others)))
    return np.array(slopes), np.array(ends)
