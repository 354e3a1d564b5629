"""Covariances, innovations and hindsight, from the model linearised along the MHE's estimate.

They are computed on demand, by a Kalman filter and smoother over the linearised stages. Bounds and
inequality constraints are left out, so they overstate the uncertainty of a state on its bound.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import Innovation, Move, Readings, pack
from ..problem.packing import merge_layers
from ..problem.window import Window
from ..records import Belief, Estimate, Node, Observation, Transition, without
from .conditioning import Conditioned, condition_along, predict, unknown_inputs
from .screening import Screen, any_gated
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

    def gated(self, prior: Belief, nodes: list[Node], screen: Screen) -> list[Node]:
        """Return the window's `nodes`, with the gate applied to any readings added since."""
        if self._is_as_solved(prior, nodes) or not any_gated(nodes):
            return nodes
        unbounded, first = np.array([-np.inf, np.inf]), self._first
        return nodes[:first] + screen.gate_window(
            nodes[first:], self._transitions, prior, unbounded
        )

    def innovations(
        self, departed: Sequence[Node], prior: Belief, nodes: Sequence[Node], linearised: bool
    ) -> list[Innovation]:
        """Return the records of the `departed` nodes and of the window, as they stand now."""
        size, records = self._size, []
        departures = [node.departure for node in departed if node.departure]
        in_window = self._as_it_stands(prior, nodes)
        stages = zip(
            [*departed, *nodes[self._first :]],
            [*(each.transition for each in departures), *self._transitions],
            [*(each.before.belief for each in departures), prior, *map(self._end, in_window[:-1])],
            [*map(self._departed, departed), *in_window],
            strict=True,
        )
        F = identity = gaussian.identity(size + self._window.stage.n_y)
        moves: list[Move] = []
        for node, transition, before, result in stages:
            if linearised:
                into = transition.A.dot(identity[:size])
                known = {"u": node.known_u.copy(), "tvp": node.tvp.copy(), "p": node.p_set.copy()}
                dt = node.length * self._window.t_step
                moves.append(Move(dt, before.x.copy(), into, False, known))
                F = into.dot(F)
            if node.step < self._window.padded:
                continue
            for record, rows, gain in self._records(node, transition, before, result):
                if linearised:
                    K, H = gain[: len(F)], identity[size + rows]
                    record = replace(record, K=K, H=H, F=F, moves=tuple(moves))
                records.append(record)
                F, moves = identity, []
        return records

    def _records(
        self, node: Node, transition: Transition, before: Belief, result: Conditioned
    ) -> Iterator[tuple[Innovation, Array, Array]]:
        """Yield an instant's records, each with its channels and its gain.

        Readings that were left out share the record of the others, unless they are replicates of
        those, or those were conditioned on the readings that fix an unknown input.
        """
        names, used, left = self._window.channels.names, node.observation, result.left
        refused = pack(_refused(node))
        joined = (
            bool(refused)
            and not transition.free.size
            and set(refused[0].rows).isdisjoint(used.rows)
        )
        nothing = np.zeros(len(used.rows), bool)
        outlier = nothing if result.outlier is None else result.outlier
        if len(left) and not joined:
            rows, below = used.rows[left], (nothing if used.below is None else used.below)[left]
            channels = tuple(names[row] for row in rows)
            record = Innovation(node.time, channels, result.y, result.S, outlier[left], below)
            yield replace(record, z=used.values[left]), rows, result.K[:, left]
        for k, layer in enumerate(refused):
            rows, values, R, _ = merge_layers([layer], node.R)
            rejected, K = np.ones(len(rows), bool), np.zeros((len(result.K), len(rows)))
            below = layer.censored()
            if joined and not k:
                order = np.argsort(np.append(rows, used.rows))
                rows, values, rejected, below = (
                    np.append(*pair)[order]
                    for pair in (
                        (rows, used.rows),
                        (values, used.values),
                        (rejected, outlier),
                        (below, nothing if used.below is None else used.below),
                    )
                )
                R, K = (
                    block_diag(R, used.R)[np.ix_(order, order)],
                    np.hstack([K, result.K])[:, order],
                )
            mean, covariance = predict(transition, before.x, before.P)
            places, free = self._size + rows, unknown_inputs(transition)
            S = (covariance + free @ free.T)[np.ix_(places, places)] + R
            channels = tuple(names[row] for row in rows)
            yield (
                Innovation(
                    node.time, channels, values - mean[places], S, rejected, below, z=values
                ),
                rows,
                K,
            )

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

    def _is_as_solved(self, prior: Belief, nodes: Sequence[Node]) -> bool:
        pairs = zip(nodes[self._first :], self.estimate.window[self._first :], strict=True)
        return prior is self.estimate.prior and all(now.row is then.row for now, then in pairs)

    def _as_it_stands(self, prior: Belief, nodes: Sequence[Node]) -> list[Conditioned]:
        if self._is_as_solved(prior, nodes):
            return self._as_solved
        return self._forwards(prior, nodes, self._window.fade(np.array([n.row for n in nodes])))

    def _forwards(
        self, belief: Belief, nodes: Sequence[Node], fade: Array | None, with_starts: bool = True
    ) -> list[Conditioned]:
        results = []
        for k, transition in enumerate(self._transitions, start=self._first):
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


def _refused(node: Node) -> tuple[Readings, ...]:
    """Return the instant's calls with only the readings that are left out."""
    if not (node.gated or node.faulty):
        return ()
    used = tuple((i, row) for i, call in enumerate(node.used) for row in call.rows)
    return without(node.calls, used)
