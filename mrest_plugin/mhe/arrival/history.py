"""The MHE's instants: those in the window, and those behind it that the arrival cost has absorbed.

A stage is linearised as it leaves the window, at the window's estimate of it. That is a better
place than a filter's own mean, and it respects the bounds. A reading older than the window has the
stages since its time absorbed again. If a late reading moves the state so far that linearisations
made without it no longer hold, or if one is withdrawn, the windows since its time are solved again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core import checkpoint, gaussian
from ...core.checks import Array
from ...core.errors import LateMeasurementError
from ...core.readings import Readings, withdraw
from ...core.timeline import Timeline
from ..problem.packing import NO_OBSERVATION, NO_READINGS
from ..problem.window import Window
from ..records import Belief, Departure, Estimate, Node, Summary, Transition
from .conditioning import condition_along
from .costs import Arrival, ArrivalStage
from .selector import Selector, joint_with_start

# The share of a standard deviation by which a stage's linearisation may be off.
_LINEARISATION_ERROR = 0.02


class History:
    """The timeline of one run.

    Attributes
    ----------
    initial : Belief
        The prior at the start, before any reading.
    reach : int
        How many of the newest nodes a step looks at.
    stale : int or None
        The first step that has to be solved again.
    """

    def __init__(
        self,
        window: Window,
        arrival: Arrival | None,
        selector: Selector | None,
        initial: Belief,
        timeline: Timeline[Node],
        stale: int | None,
    ) -> None:
        self.window, self._arrival, self.selector = window, arrival, selector
        self.initial, self.timeline, self.stale = initial, timeline, stale
        self.reach = 1 + max(window.problem.stages, (selector and selector.span) or 0)

    def amend(
        self, t: Any, settings: Any, change: Callable[[Node], Sequence[Readings]], withdrawn: bool
    ) -> None:
        """Replace the calls of the instant nearest to `t` by ``change(node)``."""
        timeline, stages = self.timeline, self.window.problem.stages
        position = timeline.nearest(t, settings.t_step, settings.longest_delay)
        node = timeline[position]
        if self._arrival is None and -position >= stages:
            raise LateMeasurementError(
                f"t={node.time:.12g} is before the next window of n_horizon={stages} steps, and "
                "the 'fixed' arrival cost cannot take a reading back there; lengthen the horizon, "
                "or set settings.arrival_cost = 'ekf'"
            )
        first, *others = change(node)
        calls = first, *(call for call in others if call.rows)
        known_u, node = node.known_u, self.window.packer.node(node._replace(calls=calls))
        if departure := node.departure:
            if not checkpoint.same(known_u, node.known_u):
                departure = departure._replace(transition=self._with_inputs(departure, node))
            node = self._absorb(node, departure, departure.before)
        nodes, now = timeline.replay(position, [node], self._absorb_again), timeline.last.step
        stale, departed = self.stale, [each.departure for each in nodes if each.departure]
        moves = [each.after.belief.x - each.first_mean for each in departed]
        if self._arrival and now and (withdrawn or self.outdated(nodes[: len(moves)], moves)):
            stale = node.step if stale is None else min(stale, node.step)
        timeline.swap(position, nodes)
        self.stale = stale

    def behind(self, nodes: Sequence[Node], end: int) -> Summary:
        """Return what stands for all readings behind the window that ends with `nodes[end - 1]`."""
        place = end - self.window.problem.stages - 1
        departure = nodes[place].departure if place >= 0 else None
        return departure.after if departure else Summary(self.initial)

    def with_start(self, summary: Summary) -> Belief:
        """Return the joint belief of the state that `summary` ends with, and of x at the start."""
        return summary.with_start or joint_with_start(self.initial, self.window.stage.n_x)

    def depart(self, nodes: list[Node], end: int, last: Estimate | None) -> None:
        """Absorb the node that the window up to `nodes[end - 1]` leaves behind.

        It is linearised at `last`, the window before. Without that, it has been linearised already.
        """
        window, place = self.window, end - self.window.problem.stages - 1
        if place < 0 or not (self._arrival or self.selector):
            return
        if last is None:
            nodes[place] = self._absorb_again(nodes[place - 1], nodes[place])
            return
        point = window.problem.gather(last.solution.values, last.parameters, slice(0, 1))
        (transition,) = window.transitions(point, [nodes[place]], last.holding.parameters)
        before, smoothing = (
            self.behind(nodes, end - 1),
            point[0, : len(last.prior.x)] - last.prior.x,
        )
        departure = Departure(transition, smoothing, smoothing[:0], before, before)
        nodes[place] = self._absorb(nodes[place], departure, before)

    def deviations(self, rows: Array, R: Array) -> Array:
        """Return the noise level of each packed node's channels, infinite where none was read."""
        return np.where(self.window.packer.unread(rows), np.inf, np.sqrt(R.diagonal()))

    def fill(self, nodes: list[Node], y: Array | None) -> list[Node]:
        """Return the newest `nodes` as a whole window, with `y` from a user's `y_fun` if any.

        Before the window is full, a filter arrival cost gets stages of no length. The host's gets
        the host's padding, which repeats the first step.
        """
        window, missing = self.window, self.window.problem.stages - len(nodes)
        if nodes[0].step:
            return nodes
        start, packer = nodes[0], window.packer
        if not window.padded:
            return [packer.node(start._replace(calls=(NO_READINGS,), step=-1))] * missing + nodes
        first, pads = nodes[1], []
        for k in range(missing + 1):
            calls = [first.calls[0] if y is None else window.channels.parse(y[k], name="y_fun")]
            if k == missing:  # real readings of the start take the padding's place
                taken = [row for call in start.calls for row in call.rows]
                calls = [*(withdraw(calls, taken) or calls), *start.calls]
            pads.append(packer.node(first._replace(calls=tuple(calls), step=k - missing)))
        return pads + nodes[1:]

    def follow_y_fun(self, nodes: list[Node], y: Array) -> list[Node]:
        """Return `nodes` with the punctual readings that a user's `y_fun` gives now."""
        window, followed = self.window, []
        for node, values in zip(nodes, y[len(y) - len(nodes) :], strict=True):
            if node.step and not checkpoint.same(node.from_y_fun, values):
                calls = window.channels.parse(values, name="y_fun"), *node.calls[1:]
                node = window.packer.node(node._replace(calls=calls, from_y_fun=values.copy()))
            followed.append(node)
        return followed

    def move_clock(self, t: float) -> None:
        """Call the present `t`, and every earlier instant by its distance from it."""
        state, now = self.timeline.state(), self.timeline.last.time
        state["entries"] = [node._replace(time=t + (node.time - now)) for node in self.timeline]
        state["start"], state["carry"] = t + (state["start"] - now), 0.0
        self.timeline = Timeline.from_state(state)

    def _with_inputs(self, departure: Departure, node: Node) -> Transition:
        """Linearise a stage again, since the reading of an input has come or gone."""
        window, point = self.window, departure.transition.point[None].copy()
        np.copyto(point[0, window.stage.at["u"]], node.known_u, where=~np.isnan(node.known_u))
        window.stage.settle(point)
        return window.transitions(point, [node._replace(Q=departure.transition.Q)], ())[0]

    def outdated(self, nodes: Sequence[Node], moves: Any) -> bool:
        """Tell whether departed `nodes` need linearising again, as their states have moved."""
        departures = [node.departure for node in nodes if node.departure]
        if not (departures and self._arrival and self._arrival.linearises):
            return False
        size, moves = len(self.initial.x), np.array(moves)
        points = np.array([each.transition.point for each in departures])
        points[:, :size] += moves
        linear = np.array([each.transition.A for each in departures]) @ moves[:, :, None]
        linear = linear[:, :, 0] + [each.transition.output for each in departures]
        variances = np.full(linear.shape, np.inf)
        variances[:, :size] = [each.after.belief.P.diagonal() for each in departures]
        for row, node in zip(variances, nodes, strict=True):
            row.put(size + node.observation.rows, node.observation.R.diagonal())
        with np.errstate(all="ignore"):
            error = np.abs(self.window.stage.linearise(points, by_state_only=True)[0] - linear)
            allowed = _LINEARISATION_ERROR * np.sqrt(np.abs(variances)) + 1e-9 * np.abs(linear)
        return bool((~(error <= allowed) & (variances < np.inf)).any())

    def _absorb_again(self, previous: Node, node: Node) -> Node:
        if node.departure and previous.departure:
            return self._absorb(node, node.departure, previous.departure.after)
        return node

    def _absorb(self, node: Node, departure: Departure, before: Summary) -> Node:
        transition, smoothing, first_mean = departure[:3]
        window, selector, (belief, sensitivities, with_start) = self.window, self.selector, before
        if self._arrival:
            stage = ArrivalStage(window.stage, window.weights.huber, node, transition)
            belief = self._arrival.advance(belief, stage, smoothing)
        if selector and selector.span is None and node.step >= window.padded:
            sensitivities = selector.extend(
                sensitivities,
                self.initial,
                transition.point[None, : len(belief.x)],
                transition.output[None],
                transition.A[None],
                self.deviations(node.row[None], node.R),
            )
            if self._arrival:
                x, P, _ = self.with_start(before)
                x, P, *_ = condition_along(transition, x, P, node.observation, window.weights.huber)
                kept = [*range(len(belief.x)), *range(len(transition.A), len(x))]
                with_start = Belief(x.take(kept), gaussian.symmetric(P.take(kept, 0).take(kept, 1)))
        after = Summary(belief, sensitivities, with_start)
        first_mean = first_mean if len(first_mean) else belief.x
        return node._replace(departure=Departure(transition, smoothing, first_mean, before, after))


def new_node(
    window: Window,
    time: float,
    step: int,
    given: tuple[Array, Array, Array],
    p_est: Array,
    calls: tuple[Readings, ...],
    recorded: Array | None = None,
) -> Node:
    """Return the instant that a step with the `given` u, tvp and other parameters leads to."""
    u, tvp, p_set = given
    Q, R = window.weights.noise(tvp, p_est, p_set)
    length = float(step > 0)
    node = Node(
        time, step, length, u, tvp, p_set, Q, R, calls, recorded, NO_OBSERVATION, u, u, None
    )
    return window.packer.node(node)
