"""Covariances, innovations and hindsight, from the model linearised along the MHE's estimate.

They are computed on demand, by a Kalman filter and smoother over the linearised stages. Bounds and
inequality constraints are left out, so they overstate the uncertainty of a state on its bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import Innovation
from ..problem.window import Window
from ..records import Belief, Estimate, Node, Observation, Transition
from .conditioning import Conditioned, condition_along
from .innovations import records_of
from .screening import Screen
from .selector import with_held_uncertainty


class Posterior:
    """What follows from one step's estimate."""

    def __init__(self, window: Window, estimate: Estimate) -> None:
        self._window, self.estimate = window, estimate
        self._size = window.stage.n_state
        self._twice = np.arange(2 * self._size) % self._size
        # Stages before the start change nothing, unless they are the host's padding.
        self._first = 0 if window.padded else sum(node.step < 0 for node in estimate.window)

    @cached_property
    def P(self) -> Array:
        """The covariance of the newest state."""
        estimate = self.estimate
        results = self._forwards(estimate.prior, estimate.window, estimate.fade, with_starts=False)
        newest = self._end(results[-1]).P
        return with_held_uncertainty(gaussian.symmetric(newest), self.estimate.holding)

    def gated(self, prior: Belief, nodes: list[Node], screen: Screen, limits: Array) -> list[Node]:
        """Return the window's `nodes`, with the gate applied anew."""
        first, transitions = self._first, self._transitions_of(nodes)
        return nodes[:first] + screen.gate_window(nodes[first:], transitions, prior, limits)

    def innovations(
        self, departed: Sequence[Node], prior: Belief, nodes: Sequence[Node], linearised: bool
    ) -> list[Innovation]:
        """Return the records of the `departed` nodes and of the window, as they stand now."""
        departures = [node.departure for node in departed if node.departure]
        in_window = self._as_it_stands(prior, nodes)
        stages = zip(
            [*departed, *nodes[self._first :]],
            [*(each.transition for each in departures), *self._transitions_of(nodes)],
            [*(each.before.belief for each in departures), prior, *map(self._end, in_window[:-1])],
            [*map(self._departed, departed), *in_window],
            strict=True,
        )
        return records_of(self._window, stages, linearised)

    def newest(self, prior: Belief, nodes: Sequence[Node]) -> Belief:
        """Return the belief of the newest state, with the readings and jumps added since."""
        x = self._window.estimated_states(self.estimate)[-1]
        if self.is_as_solved(prior, nodes):
            return Belief(x, self.P)
        now, then = self._end(self._as_it_stands(prior, nodes)[-1]), self._end(self._as_solved[-1])
        P = with_held_uncertainty(gaussian.symmetric(now.P), self.estimate.holding)
        return Belief(x + now.x - then.x, P)

    def smooth(
        self, departed: Sequence[Node], prior: Belief, nodes: Sequence[Node]
    ) -> tuple[Array, Array, Array]:
        """Return the times, means and covariances of all the nodes, given all readings."""
        problem, size = self._window.problem, self._size
        places = problem.variables["state"][self._first :]
        solved = self.estimate.solution.values[places] * problem.scaling[places]
        results = self._as_it_stands(prior, nodes)
        newest = results[-1].mean[:size], results[-1].covariance[:size, :size]
        xs, Ps = self._backwards(results, *newest)
        # The solution respects the bounds. To it comes the effect of readings added since.
        xs += (
            solved - self._backwards(self._as_solved, self._as_solved[-1].mean[:size], newest[1])[0]
        )
        older = self._backwards([*map(self._departed, departed)], xs[0], Ps[0])
        xs, Ps = np.concatenate([older[0][1:], xs[1:]]), np.concatenate([older[1][1:], Ps[1:]])
        every = [*departed, *nodes[self._first :]]
        real = [i for i, node in enumerate(every) if node.step >= 0]
        Ps = np.array([with_held_uncertainty(Ps[i], self.estimate.holding) for i in real])
        return np.array([every[i].time for i in real]), xs[real], Ps

    @cached_property
    def _transitions(self) -> list[Transition]:
        estimate, stages = self.estimate, slice(self._first, None)
        points = self._window.problem.gather(estimate.solution.values, estimate.parameters, stages)
        nodes, window = estimate.window[stages], self._window
        if window.stage.jumps.room:  # hindsight's nodes may have jumps that came after the step
            points[:, window.stage.at["jump"]] = [n.row[window.packer.at["jump"]] for n in nodes]
        return window.transitions(points, nodes, estimate.holding.parameters)

    def _transitions_of(self, nodes: Sequence[Node]) -> list[Transition]:
        """Return `_transitions` for the window's nodes as they stand now."""
        if nodes is self.estimate.window:
            return self._transitions
        solved_as, nodes = self.estimate.window[self._first :], nodes[self._first :]
        return list(map(self._window.kept_up, self._transitions, solved_as, nodes))

    @cached_property
    def _as_solved(self) -> list[Conditioned]:
        return self._forwards(self.estimate.prior, self.estimate.window, self.estimate.fade)

    def is_as_solved(self, prior: Belief, nodes: Sequence[Node]) -> bool:
        pairs = zip(nodes[self._first :], self.estimate.window[self._first :], strict=True)
        return prior is self.estimate.prior and all(now.row is then.row for now, then in pairs)

    def _as_it_stands(self, prior: Belief, nodes: Sequence[Node]) -> list[Conditioned]:
        if self.is_as_solved(prior, nodes):
            return self._as_solved
        return self._forwards(prior, nodes, self._window.fade(np.array([n.row for n in nodes])))

    def _forwards(
        self, belief: Belief, nodes: Sequence[Node], fade: Array | None, with_starts: bool = True
    ) -> list[Conditioned]:
        results = []
        for k, transition in enumerate(self._transitions_of(nodes), start=self._first):
            node, observation = nodes[k], nodes[k].observation
            if fade is not None:
                root = np.sqrt(fade[k, observation.rows])
                observation = observation._replace(R=observation.R / np.outer(root, root))
            judged = self.estimate.solved and node.calls is self.estimate.window[k].calls
            results.append(self._stage(belief, observation, transition, judged, with_starts))
            belief = self._end(results[-1])
        return results

    def _end(self, result: Conditioned) -> Belief:
        return Belief(result.mean[: self._size], result.covariance[: self._size, : self._size])

    def _departed(self, node: Node) -> Conditioned:
        assert node.departure
        departure = node.departure
        belief = departure.before.belief
        return self._stage(belief, node.observation, departure.transition, departure.judged)

    def _stage(
        self,
        belief: Belief,
        observation: Observation,
        transition: Transition,
        judged: bool,
        with_start: bool = True,
    ) -> Conditioned:
        """Condition the stage's outputs, and after them the state that it starts from, if asked."""
        (x, P, _), twice, huber = belief, self._twice, self._window.weights.huber
        if with_start:
            x, P = x.take(twice), P.take(twice, 0).take(twice, 1)
        return condition_along(transition, x, P, observation, huber, judged)

    def _backwards(self, results: Sequence[Conditioned], x: Array, P: Array) -> tuple[Array, Array]:
        """Return the smoothed start of every stage, then the given end of the last."""
        end, start = slice(0, self._size), slice(-self._size, None)
        xs, Ps = [x], [P]
        for mean, covariance, *_ in reversed(results):
            blocks = covariance[start, start], covariance[start, end], covariance[end, end]
            change, P = gaussian.smooth_step(*blocks, xs[-1] - mean[end], Ps[-1])
            xs.append(mean[start] + change)
            Ps.append(P)
        return np.array(xs[::-1]), np.array(Ps[::-1])
