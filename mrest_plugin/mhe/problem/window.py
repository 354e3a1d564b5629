"""Filling the problem in for one step: its parameters and bounds, and its stages linearised."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ...core import checkpoint, gaussian
from ...core.channels import Channels
from ...core.checks import Array
from ...core.errors import InputError
from ..host.structures import HostParts
from ..records import Belief, Estimate, Holding, Node, Transition
from .formulation import Problem
from .jumps import Room
from .packing import Packer
from .stage import StageModel, dependence
from .weights import Weights

_CONSTANTS = np.array([np.nan, 0.0, -np.inf, np.inf])
ADDED_ROWS = -1
"""Stands for the rows that the user added to `nlp_cons`, among the entries of `set_nl_cons`."""


class Window:
    """The parts that `setup()` builds, and how a step's numbers go into them.

    `rows` is always the stack of the window's packed nodes; see `Packer`.

    Attributes
    ----------
    twins : ndarray of int
        The places of variables that the collocation makes equal; see `state_once`.
    constant_parameters : ndarray of int
        The entries of the state that never change.
    constraints : tuple of int
        What can be waived: the entries of `set_nl_cons`, and `ADDED_ROWS` if there are any.
    """

    def __init__(
        self,
        parts: HostParts,
        weights: Weights,
        channels: Channels,
        settings: Any,
        padded: bool,
        room: Room,
    ) -> None:
        self.weights, self.channels, self.padded = weights, channels, padded
        self.stage = StageModel(parts, settings, padded, room)
        self.problem = Problem(parts, self.stage, weights, settings, padded)
        self.packer = Packer(
            parts, weights, self.problem.variables["noise"].shape[1], channels, self.stage.jumps
        )
        variables = self.problem.variables
        self._u_scaling = self.problem.scaling[variables["u"][0]]
        self._drives = dependence(parts.model.rhs, 5)
        # The end of a collocation element is also the start of the next, and Radau's last point.
        x, size = variables["x"][1:], settings.collocation_deg + 1
        starts = np.arange(size - 1, x.shape[1] - 1, size)
        ends = np.append(starts[:-1], starts[-1:] + 1)
        twins = [ends, starts, *[starts - 1] * (settings.collocation_type == "radau")]
        self.twins = np.array([x[:, columns] for columns in twins]).reshape(len(twins), len(x), -1)
        self._last_z = parts.index["z"][:, -1]
        self._n_cons = len(parts.nl_cons_upper)
        self.constraint_names = parts.nl_cons_names
        still = weights.silent[len(weights.silent) - self.stage.n_p :]
        self.constant_parameters = self.stage.n_x + np.flatnonzero(still)
        self.t_step: float = settings.t_step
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
        first_added = problem.n_variables + problem.host_rows.numel()
        self._added_rows = np.arange(first_added, problem.n_variables + problem.n_host_rows)
        self.constraints = (*range(self._n_cons), *[ADDED_ROWS] * bool(self._added_rows.size))
        # A step's numbers are gathered from [_CONSTANTS; the user's bounds; rows].
        nan, zero, minus, plus = range(len(_CONSTANTS))
        counts = np.repeat([problem.n_host, problem.n_host_rows], 2)
        *host, rows = np.split(
            len(_CONSTANTS) + np.arange(counts.sum() + problem.stages * self.packer.size),
            counts.cumsum(),
        )
        rows = rows.reshape(problem.stages, -1)
        self._parameter_source = np.full(problem.n_parameters, zero)
        for kind in ("y", "read", "length", "T", "tvp", "jump"):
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
        base[:, variables["z"][:, -1]] = base[:, self._last_z]
        base[0, variables["outliers"]] = zero
        if variables["final_slack"].size:
            base[:, variables["final_slack"]] = base[:, variables["slack"][-1]]
        base[:, problem.rows["final"]] = base[:, problem.rows["original"][-1, problem.terms.final]]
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

    def fading(self, fade: Array) -> Array:
        """Return the factors by which `fade` changes each stage's entries of T."""
        return np.sqrt(fade[:, self.weights.noisy_rows[self.weights.pattern[1]]])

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
            parameters[places["T"]] *= self.fading(fade)
        if idle := self._idle(parameters):
            for freed in (problem.rows["nl_cons"], problem.rows["dependent"]):
                bounds[0, freed[:idle]], bounds[1, freed[:idle]] = -np.inf, np.inf
        return parameters, bounds

    def waive(self, bounds: Array, nodes: Sequence[Node]) -> None:
        """Free the rows of the constraints that the window's `nodes` could not meet."""
        rows, freed = self.problem.rows, []
        for k, node in enumerate(nodes):
            if node.waived:
                freed += rows["nl_cons"][k, self.waived_rows(node.waived)].tolist()
        if waived := nodes[-1].waived:
            freed += rows["final"][np.isin(self.problem.terms.final, waived)].tolist()
            freed += self._added_rows.tolist() * (ADDED_ROWS in waived)
        if freed:
            bounds[0, freed], bounds[1, freed] = -np.inf, np.inf

    def waived_rows(self, waived: Sequence[int]) -> Array:
        """Return which of a stage's rows of `set_nl_cons` belong to the `waived` entries."""
        entries = np.resize(np.arange(self._n_cons), self.problem.terms.n_limits)
        return np.flatnonzero(np.isin(entries, waived))

    def misfits(self, rows: Array, outputs: Array) -> Array:
        """Return the v that reconciles the stages' outputs with the readings in their `rows`."""
        misfit = rows[:, : self.stage.n_y] - outputs[:, self.stage.n_state :]
        misfit[self.packer.not_reached(rows, misfit)] = 0.0
        return np.nan_to_num(misfit, posinf=0, neginf=0)[:, self.weights.noisy_rows]

    def limits(self, host: list[Array], places: Array) -> Array:
        """Return the two bounds on `places` of [x; g], before a reading or input changes them."""
        return np.concatenate([_CONSTANTS, *host]).take(self._bound_source.take(places, axis=1))

    def stated_once(self, bounds: Array, parameters: Array) -> Array:
        """Return `bounds` with one bound for each set of variables that the rows make equal."""
        idle, variables = self._idle(parameters), self.problem.variables
        freed = [variables["state"][:idle], variables["inner"][:idle]] if idle else []
        return state_once(bounds, self.twins, freed)

    def _idle(self, parameters: Array) -> int:
        """Return how many stages have no length. They are the first ones."""
        places = self.problem.parameters["length"]
        return 0 if parameters.item(places.item(0)) else int((parameters[places] == 0).sum())

    def estimated_states(self, estimate: Estimate) -> Array:
        """Return the state at every instant of a window, in physical units."""
        places = self.problem.variables["state"]
        return estimate.solution.values.take(places) * self.problem.terms.state_scaling

    def set_prior(self, parameters: Array, x: Array, P: Array) -> None:
        parameters[: len(x)] = x
        if self.problem.factored_prior:
            parameters.put(self.problem.parameters["L"], gaussian.square_root(P))

    def prior_in(self, parameters: Array, unheld: Belief) -> tuple[Array, Array]:
        """Return the mean and covariance that `set_prior` put in."""
        x, root = parameters[: len(unheld.x)], parameters[self.problem.parameters["L"]]
        return x, root @ root.T if self.problem.factored_prior else unheld.P

    def held_noise(self, holding: Holding) -> Array:
        """Return which entries of a stage's noise would move what is held."""
        drift = np.isin(self.stage.n_x + np.arange(self.stage.n_p), holding.parameters)
        w = self._drives[list(holding.states)].sum(axis=0) > 0
        return np.append(w, drift) if self.problem.drifts else w

    def pin(self, bounds: Array, parameters: Array, holding: Holding) -> None:
        """Take the noise away from held entries, and fix them unless the prior does."""
        problem, variables = self.problem, self.problem.variables
        bounds[:, variables["noise"][:, self.held_noise(holding)]] = 0.0
        if not problem.factored_prior:
            held = [*holding.states, *holding.parameters]
            places = np.concatenate([variables["x"][0, -1], variables["p_est"]])[held]
            bounds[:, places] = parameters[held] / problem.scaling[places]

    def transitions(self, points: Array, nodes: Any, held: Sequence[int]) -> list[Transition]:
        """Linearise the stages that lead to `nodes`, at `points`. `held` entries do not drift."""
        noises = [self.noise(node, held) for node in nodes]
        return [transition for transition, _ in self.linearised(points, nodes, noises)]

    def noise(self, node: Node, held: Sequence[int]) -> Array:
        """Return the covariance of a stage's noise and kicks."""
        Q = node.Q if node.length else 0 * node.Q
        if held and self.problem.drifts:
            Q, still = Q.copy(), [len(Q) - self.stage.n_state + i for i in held]
            Q[still] = Q[:, still] = 0.0
        return self.with_kicks(Q, node.row)

    def with_kicks(self, Q: Array, row: Array) -> Array:
        """Return the covariance of a stage's noise, then of the kicks of the jump in its `row`."""
        jumps, count = self.stage.jumps, len(self.weights.silent)
        if not jumps.room:
            return Q
        kicks = jumps.kick_variances(row[self.packer.at["jump"]])
        return block_diag(Q[:count, :count], np.diag(kicks))

    def kept_up(self, transition: Transition, was: Node, node: Node) -> Transition:
        """Return `transition`, linearised again if the stage's known inputs or its jump changed."""
        if node.entry is was.entry and checkpoint.same(was.known_u, node.known_u):
            return transition
        at, point = self.stage.at, transition.point[None].copy()
        np.copyto(point[0, at["u"]], node.known_u, where=~np.isnan(node.known_u))
        point[0, at["jump"]], point[0, at["kick"]] = node.row[self.packer.at["jump"]], 0.0
        self.stage.settle(point)
        return self.linearised(point, [node], [self.with_kicks(transition.Q, node.row)])[0][0]

    def linearised(
        self, points: Array, nodes: Any, noises: Sequence[Array]
    ) -> list[tuple[Transition, Array]]:
        """Return each stage's transition, and the Jacobian of its outputs by its noise."""
        at, size = self.stage.at, self.stage.n_state
        transitions = []
        for point, output, jacobian, node, Q in zip(
            points, *self.stage.linearise(points), nodes, noises, strict=True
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
            A, G = np.ascontiguousarray(jacobian[:, :size]), jacobian[:, at["random"]]
            offset = output - A.dot(point[:size]) - G.dot(point[at["random"]])
            free, free_size = jacobian[:, :0], point[:0]
            if math.isnan(node.known_u.dot(node.known_u)):
                unknown = np.isnan(node.known_u)
                free = jacobian[:, at["u"]][:, unknown]
                free_size = np.maximum(np.abs(point[at["u"]]), self._u_scaling)[unknown]
            spread = G.dot(Q).dot(G.T)
            if not usable:  # nothing is known of where the state went
                n_x = self.stage.n_x
                spread[:n_x, :n_x] = self.weights.prior(point[:size], node.p_set)[:n_x, :n_x]
            transition = Transition(
                point.copy(), output.copy(), A, offset, spread, free, free_size, Q
            )
            transitions.append((transition, G))
        return transitions


def state_once(bounds: Array, twins: Array, freed: Sequence[Array]) -> Array:
    """Return `bounds` with those of `twins` gathered on the first, and none on the `freed` places.

    An active-set method cannot tell which of several equal bounds is the one that holds.
    """
    if not (freed or twins.size):
        return bounds
    bounds = bounds.copy()
    if twins.size:
        lower, upper = bounds[0].take(twins), bounds[1].take(twins)
        lower[0], upper[0] = np.maximum.reduce(lower), np.minimum.reduce(upper)
        lower[1:], upper[1:] = -np.inf, np.inf
        bounds[0].put(twins[::-1], lower[::-1])
        bounds[1].put(twins[::-1], upper[::-1])
    for places in freed:
        bounds[0, places], bounds[1, places] = -np.inf, np.inf
    return bounds
