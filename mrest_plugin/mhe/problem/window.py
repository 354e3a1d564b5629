"""Filling the problem in for one step: its parameters and bounds, and its stages linearised."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core import gaussian
from ...core.channels import Channels
from ...core.checks import Array
from ...core.errors import InputError
from ..host.structures import HostParts
from ..records import Holding, Transition
from .formulation import Problem
from .packing import Packer, dependence
from .stage import StageModel
from .weights import Weights

_CONSTANTS = np.array([np.nan, 0.0, -np.inf, np.inf])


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
        self._u_scaling = self.problem.scaling[variables["u"][0]]
        self._drives = dependence(parts.model.rhs, 5)
        # The end of a collocation element is also the start of the next, and Radau's last point.
        x, size = variables["x"][1:], settings.collocation_deg + 1
        starts = np.arange(size - 1, x.shape[1] - 1, size)
        ends = np.append(starts[:-1], starts[-1:] + 1)
        twins = [ends, starts, *[starts - 1] * (settings.collocation_type == "radau")]
        self._twins = np.array([x[:, columns].ravel() for columns in twins])
        self._slow = {}
        for name, period in settings.slow_period.items():
            for row in channels.rows(name) if settings.structure == "fixed" else ():
                if row not in weights.noisy_rows:
                    raise InputError(
                        f"settings.slow_period needs channels with measurement noise, got {name!r}"
                    )
                self._slow[row] = period / settings.t_step

    def connect(self) -> None:
        """Work out where each parameter and bound comes from, now that the problem is finished."""
        problem, at = self.problem, self.packer.at
        variables, places = problem.variables, problem.parameters
        # A step's numbers are gathered from [_CONSTANTS; the user's bounds; rows].
        nan, zero, minus, plus = range(len(_CONSTANTS))
        counts = np.repeat([problem.n_host, problem.n_host_rows], 2)
        *host, rows = np.split(
            len(_CONSTANTS) + np.arange(counts.sum() + problem.stages * self.packer.size),
            counts.cumsum(),
        )
        rows = rows.reshape(problem.stages, -1)
        self._parameter_source = np.full(problem.n_parameters, zero)
        for kind in ("y", "read", "length", "T", "tvp"):
            self._parameter_source[places[kind]] = rows[:, at[kind]]
        self._parameter_source[places["stage_p_set"]] = rows[:, at["p_set"]]
        self._parameter_source[places["p_set"]] = rows[-1, at["p_set"]]

        self._bound_source = base = np.full((2, problem.size), zero)
        base[:, : problem.n_variables] = [[minus], [plus]]
        base[:, : problem.n_host] = host[:2]
        base[:, problem.n_variables : problem.n_variables + problem.n_host_rows] = host[2:]
        if problem.drifts:
            drifting = variables["p"][:, ~self.weights.silent[-self.stage.n_p :]]
            base[:, drifting] = base[:, drifting[-1:]]
        self._override_source = np.full((2, problem.size), nan)
        bounded = np.hstack([problem.rows["y"], *(variables[kind] for kind in ("u", "noise", "v"))])
        self._override_source[:, bounded] = rows[:, at["lower"]], rows[:, at["upper"]]

    def fade(self, rows: Array) -> Array | None:
        """Return the fixed structure's weights: the share of its period that a sample lasts."""
        if not self._slow:
            return None
        fade = np.ones((len(rows), self.channels.size))
        for row, period in self._slow.items():
            taken = np.flatnonzero(~np.isnan(rows[:, row]))
            fade[taken, row] = np.minimum(np.diff(taken, append=len(rows)) / period, 1.0)
        return fade

    def fill(
        self, rows: Array, host: list[Array], tvp: Array | None, fade: Array | None
    ) -> tuple[Array, Array]:
        """Return the parameters, all but the prior, and the two rows of bounds on [x; g].

        `host` holds the user's bounds: lower and upper on x, then on g. `tvp` overrules the nodes'.
        """
        problem, places = self.problem, self.problem.parameters
        source = np.concatenate([_CONSTANTS, *host, rows.ravel()])
        parameters, override = (
            source.take(self._parameter_source),
            source.take(self._override_source),
        )
        bounds = np.where(override == override, override, source.take(self._bound_source))
        if tvp is not None and tvp.size:
            parameters.put(places["tvp"], tvp)
        if fade is not None:
            parameters[places["T"]] *= np.sqrt(
                fade[:, self.weights.noisy_rows[self.weights.pattern[1]]]
            )
        if idle := self._idle(parameters):
            for freed in (problem.rows["nl_cons"], problem.rows["dependent"]):
                bounds[0, freed[:idle]], bounds[1, freed[:idle]] = -np.inf, np.inf
        return parameters, bounds

    def stated_once(self, bounds: Array, parameters: Array) -> Array:
        """Return `bounds` with one bound for each set of variables that the rows make equal.

        An active-set method cannot tell which of several such bounds is the one that holds.
        """
        idle, variables = self._idle(parameters), self.problem.variables
        if not (idle or self._twins.size):
            return bounds
        bounds = bounds.copy()
        if self._twins.size:
            lower, upper = bounds[0].take(self._twins), bounds[1].take(self._twins)
            lower[0], upper[0] = np.maximum.reduce(lower), np.minimum.reduce(upper)
            lower[1:], upper[1:] = -np.inf, np.inf
            bounds[0].put(self._twins[::-1], lower[::-1])
            bounds[1].put(self._twins[::-1], upper[::-1])
        for freed in (variables["state"], variables["inner"]) if idle else ():
            bounds[0, freed[:idle]], bounds[1, freed[:idle]] = -np.inf, np.inf
        return bounds

    def _idle(self, parameters: Array) -> int:
        """Return how many stages have no length. They are the first ones."""
        places = self.problem.parameters["length"]
        return 0 if parameters.item(places.item(0)) else int((parameters[places] == 0).sum())

    def set_prior(self, parameters: Array, x: Array, P: Array) -> None:
        parameters[: len(x)] = x
        if self.problem.factored_prior:
            parameters.put(self.problem.parameters["L"], gaussian.square_root(P))

    def pin(self, bounds: Array, parameters: Array, holding: Holding) -> None:
        """Take the noise away from held entries, and fix them unless the prior does."""
        problem, variables = self.problem, self.problem.variables
        if holding.states:
            bounds[:, variables["w"][:, self._drives[list(holding.states)].any(axis=0)]] = 0.0
        if problem.drifts:
            bounds[:, variables["drift"][:, [i - self.stage.n_x for i in holding.parameters]]] = 0.0
        if not problem.factored_prior:
            held = [*holding.states, *holding.parameters]
            places = np.concatenate([variables["x"][0, -1], variables["p_est"]])[held]
            bounds[:, places] = parameters[held] / problem.scaling[places]

    def transitions(self, points: Array, nodes: Any, held: Sequence[int]) -> list[Transition]:
        """Linearise the stages that lead to `nodes`, at `points`. `held` entries do not drift."""
        at, size = self.stage.at, self.stage.n_state
        transitions = []
        for point, output, jacobian, node in zip(
            points, *self.stage.linearise(points), nodes, strict=True
        ):
            usable = self.stage.plausible(point, output)
            if not usable:  # the step failed, and has been reported
                jacobian = np.zeros(jacobian.shape)
                jacobian[:size, :size] = np.eye(size)
                output = jacobian[:, :size].dot(point[:size])
            elif not math.isfinite(np.vdot(jacobian, jacobian) + output.dot(output)):
                # Say, a square root on its bound, or the logarithm in a channel that is not read.
                defined = np.isfinite(output)
                jacobian = np.where(np.isfinite(jacobian) & defined[:, None], jacobian, 0.0)
                output = np.where(defined, output, 0.0)
            Q = node.Q * node.length
            if held and self.problem.drifts:
                still = [len(Q) - size + i for i in held]
                Q[still] = Q[:, still] = 0.0
            A, G = np.ascontiguousarray(jacobian[:, :size]), jacobian[:, at["noise"]]
            offset = output - A.dot(point[:size]) - G.dot(point[at["noise"]])
            free, free_size = jacobian[:, :0], point[:0]
            if math.isnan(node.known_u.dot(node.known_u)):
                unknown = np.isnan(node.known_u)
                free = jacobian[:, at["u"]][:, unknown]
                free_size = np.maximum(np.abs(point[at["u"]]), self._u_scaling)[unknown]
            spread = G.dot(Q).dot(G.T)
            if not usable:  # nothing is known of where the state went
                n_x = self.stage.n_x
                spread[:n_x, :n_x] = self.weights.prior(point[:size], node.p_set)[:n_x, :n_x]
            transitions.append(Transition(point, output, A, offset, spread, free, free_size, Q))
        return transitions
