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
from ..records import Belief, Estimate, Node, Transition
from .conditioning import Conditioned, condition_along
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
        newest = self._as_solved[-1].covariance[: self._size, : self._size]
        return with_held_uncertainty(gaussian.symmetric(newest), self.estimate.holding)

    def innovations(
        self, departed: Sequence[Node], prior: Belief, nodes: Sequence[Node], linearised: bool
    ) -> list[Innovation]:
        """Return the records of the `departed` nodes and of the window, as they stand now."""
        names, size, records = self._window.channels.names, self._size, []
        every = [*departed, *nodes[self._first :]]
        results = [*map(self._departed, departed), *self._as_it_stands(prior, nodes)]
        transitions = [node.departure.transition for node in departed if node.departure]
        F = identity = gaussian.identity(size + len(names))
        for node, result, transition in zip(
            every, results, transitions + self._transitions, strict=True
        ):
            F = transition.A.dot(F[:size]) if linearised else F
            left, nothing = result.left, np.zeros(len(node.observation.rows), bool)
            if not len(left) or node.step < self._window.padded:
                continue
            rows, flags = node.observation.rows[left], (result.outlier, node.observation.below)
            outlier, below = ((nothing if flag is None else flag)[left] for flag in flags)
            absorbed = (result.K[: len(F), left], identity[size + rows], F) if linearised else ()
            channels, F = tuple(names[row] for row in rows), identity
            records.append(
                Innovation(node.time, channels, result.y, result.S, outlier, below, *absorbed)
            )
        return records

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
        return self._window.transitions(
            points, estimate.window[stages], estimate.holding.parameters
        )

    @cached_property
    def _as_solved(self) -> list[Conditioned]:
        return self._forwards(self.estimate.prior, self.estimate.window, self.estimate.fade)

    def _as_it_stands(self, prior: Belief, nodes: Sequence[Node]) -> list[Conditioned]:
        if prior is self.estimate.prior and all(
            now.row is then.row for now, then in zip(nodes, self.estimate.window, strict=True)
        ):
            return self._as_solved
        return self._forwards(prior, nodes, self._window.fade(np.array([n.row for n in nodes])))

    def _forwards(
        self, prior: Belief, nodes: Sequence[Node], fade: Array | None
    ) -> list[Conditioned]:
        (x, P, _), results = prior, []
        for k, transition in enumerate(self._transitions, start=self._first):
            results.append(
                self._stage(x, P, nodes[k], transition, None if fade is None else fade[k])
            )
            x, P = (
                results[-1].mean[: self._size],
                results[-1].covariance[: self._size, : self._size],
            )
        return results

    def _departed(self, node: Node) -> Conditioned:
        assert node.departure
        x, P, _ = node.departure.before.belief
        return self._stage(x, P, node, node.departure.transition, None)

    def _stage(
        self, x: Array, P: Array, node: Node, transition: Transition, fade: Array | None
    ) -> Conditioned:
        """Condition the stage's outputs, and after them the state that it starts from."""
        observation, twice = node.observation, self._twice
        if fade is not None:
            root = np.sqrt(fade[observation.rows])
            observation = observation._replace(R=observation.R / np.outer(root, root))
        x, P = x.take(twice), P.take(twice, 0).take(twice, 1)
        return condition_along(transition, x, P, observation, self._window.weights.huber)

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
