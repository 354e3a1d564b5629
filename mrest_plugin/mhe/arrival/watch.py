"""When to solve the kept history again, and how far back.

A stage leaves the window with its linearisation, its active constraints and its readings' weights
as the window saw them. Later readings move the past, and then those go out of date. How far the
past has moved shows in the moves of the window's first state. They are independent, so their
squares add up: the *travel*. The *rate* is the estimate's error for each standard deviation of
travel. It rises as soon as a stage is curved or near a kink, and falls only as revisions find
little to correct. A revision is due when rate times travel passes a small share of a standard
deviation.

A linear model with no constraint in reach has a rate of zero, and is never revised.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ..problem.table import Table
from ..problem.window import Window
from ..records import Belief, Node, Transition, Watch

TOLERANCE = 0.15
"""The expected error, in standard deviations, at which the history is solved again."""
LONGEST = 1000
"""The most stages behind the window that a step's revision covers."""
# The errors of many stages add up, and a probe sees one.
_CURVED_STAGES = 3.0
_PROBE_TRAVEL, _PROBE_STEPS = 0.03, 8
# A state that is correlated less than this with the window's first no longer matters.
_FORGOTTEN = 0.02
# Revisions at every step reach this far, every second one twice as far, and so on. So their
# average length is bounded, however long the plant's memory.
_EVERY_STEP = 32


def distance(change: Array, belief: Belief) -> float:
    """Return the length of a change of the state, in standard deviations.

    Thin directions of the covariance are widened to 1 % of the states' own deviations, and to the
    solvers' accuracy.
    """
    floor = 1e-4 * belief.P.diagonal() + (1e-14 * belief.x**2 + 1e-200)
    P = belief.P.copy()
    P.ravel()[:: len(P) + 1] += floor
    return math.sqrt(abs(change.dot(gaussian.solve(P, change))))


class Watcher:
    """Keeps the `Watch` up to date. Without `curvature`, only kinks count."""

    def __init__(self, window: Window, table: Table, curvature: bool) -> None:
        self.window, self.table, self._curvature = window, table, curvature
        self._size = window.stage.n_state

    def observe(self, watch: Watch, departed: Node, move: Array) -> Watch:
        """Return the watch after a step that moved the state at the end of `departed`."""
        departure = departed.departure
        assert departure
        belief = departure.after.belief
        length = distance(move, belief)
        travel, unprobed = watch.travel + length**2, watch.unprobed + length**2
        rate = max(watch.rate, 1.0 if departure.pull else 0.0, self._weights_rate(departed))
        if length and (unprobed > _PROBE_TRAVEL or departed.step % _PROBE_STEPS == 1):
            rate, unprobed = max(rate, TOLERANCE / max(self._margin(departed), TOLERANCE)), 0.0
            if self._curvature:
                reach = max(length, 1.0)
                error = self.misfit(departed, departure.transition, belief, move * (reach / length))
                rate = max(rate, _CURVED_STAGES * error / reach)
        return Watch(travel, unprobed, rate, watch.due, watch.checked, None, *watch[6:])

    def is_due(self, watch: Watch) -> bool:
        return watch.due is not None or watch.rate**2 * watch.travel > TOLERANCE**2

    def revised(self, watch: Watch, step: int, error: float) -> Watch:
        """Return the watch after a revision that found the estimate off by `error`."""
        seen = 2 * error / max(math.sqrt(watch.travel), TOLERANCE)
        rate = max(min(seen, 10.0), 0.5 * watch.rate)
        return watch._replace(travel=0.0, unprobed=0.0, rate=rate, due=None, checked=step)

    def misfit(self, node: Node, transition: Transition, belief: Belief, move: Array) -> float:
        """Return by how many standard deviations a linearisation is off if its start moves."""
        size = self._size
        with np.errstate(all="ignore"):
            error = self.window.stage.moved(transition.point, move)
            error -= transition.output + transition.A.dot(move)
            rows, values, R, *_ = node.observation
            noise = np.maximum(np.sqrt(R.diagonal()), 1e-4 * np.abs(values) + 1e-100)
            in_readings = error.take(size + rows) / noise
            total = math.hypot(distance(error[:size], belief), *in_readings.tolist())
        return total if total < 10 else 10.0  # NaN too: the move leaves the model's range

    def first_step(self, watch: Watch, now: int, departed: Iterator[Node]) -> int:
        """Return the oldest step to revise. `departed` runs from the newest such node back."""
        reach = min(_EVERY_STEP << (max(watch.checked ^ now, 1).bit_length() - 1), LONGEST)
        newest = next(departed)
        assert newest.departure
        spread = deviations_of(newest.departure.after.belief)
        step, effect = newest.step, self._memory(newest) / spread[:, None]
        for count, node in enumerate(departed, start=1):
            assert node.departure
            if count >= reach:
                break
            if count % 4 == 0:
                belief = node.departure.after.belief
                if not np.abs(effect.dot(belief.P) / deviations_of(belief)).max() > _FORGOTTEN:
                    break
            step, effect = node.step, effect.dot(self._memory(node))
        if watch.due is not None:  # and what led up to it
            step = min(step, watch.due - (newest.step - step))
        return max(step, newest.step - LONGEST, min(watch.floor, newest.step))

    def _memory(self, node: Node) -> Array:
        """Return the derivative of the filter's mean after a stage by its mean before."""
        assert node.departure
        A, gain = node.departure.transition.A, node.departure.gain
        if gain is None:
            return A[: self._size]
        return A[: self._size] - gain[: self._size].dot(A[self._size + node.observation.rows])

    def _weights_rate(self, node: Node) -> float:
        """A reading whose weight may change matters by its share in its own estimate."""
        (rows, values, *_), sides, departure = (
            node.observation,
            node.observation.sides,
            node.departure,
        )
        assert departure
        rate, transition = 0.0, departure.transition
        if self.window.weights.huber and len(rows):
            gain = departure.gain
            rate = 1.0 if gain is None else max(0.5 * gain[self._size + rows].diagonal().max(), 0.1)
        if sides is not None:
            places = self._size + rows[sides != 0]
            A, P = transition.A[places], departure.before.belief.P
            variances = (A.dot(P) * A).sum(axis=1) + transition.spread.diagonal()[places]
            margin = _least(np.abs(values[sides != 0] - transition.output[places]), variances)
            rate = max(rate, TOLERANCE / max(margin, TOLERANCE))
        return rate

    def _margin(self, node: Node) -> float:
        """Return how many standard deviations a stage's start is from its nearest constraint."""
        departure, table = node.departure, self.table
        assert departure and departure.limits is not None
        point, P = departure.transition.point, departure.before.belief.P
        (lower, upper), x = table.physical(departure.limits, "start"), point[: self._size]
        margin = _least(np.minimum(x - lower, upper - x), P.diagonal())
        if self.window.problem.terms.n_limits:
            values, jacobian = self.window.problem.terms.limits(point)
            by_state = jacobian[:, : self._size]
            gaps = np.abs(departure.limits[1, table.at["nl_cons"]] - values)
            margin = min(margin, _least(gaps, (by_state.dot(P) * by_state).sum(axis=1)))
        return margin


def first_to_repeat(nodes: Sequence[Node], step: int, stages: int) -> int:
    """Return the step from which to start again so that no revision since `step` leaves a trace."""
    for node in reversed(nodes):
        if node.step < step:
            break
        if node.watch.rewritten is not None:
            step = min(step, node.watch.rewritten + stages)
    return step


def deviations_of(belief: Belief) -> Array:
    return np.sqrt(np.abs(belief.P.diagonal())) + 1e-100


def _least(gaps: Array, variances: Array) -> float:
    return float(((np.abs(gaps) + 1e-50) / (np.sqrt(np.abs(variances)) + 1e-100)).min())
