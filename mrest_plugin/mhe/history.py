"""The MHE's instants: those in the window, and those behind it that the arrival cost has absorbed.

A stage is linearised once, as it leaves the window, at the window's estimate of it. That is a
better place than a filter's own mean, and it respects the bounds. A reading older than the window
has the stages since its time absorbed again, with those linearisations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core import gaussian
from ..core.checks import Array
from ..core.errors import LateMeasurementError
from ..core.readings import Readings, withdraw
from ..core.timeline import Timeline
from .arrival import Arrival, ArrivalStage
from .conditioning import condition_along
from .packing import NO_OBSERVATION, NO_READINGS
from .records import Belief, Departure, Node, Summary, Transition
from .selector import Selector, joint_with_start
from .window import Window


class History:
    """The timeline of one run.

    Attributes
    ----------
    initial : Belief
        The prior at the start, before any reading.
    """

    def __init__(
        self,
        window: Window,
        arrival: Arrival | None,
        selector: Selector | None,
        initial: Belief,
        timeline: Timeline[Node],
    ) -> None:
        self._window, self._arrival, self._selector = window, arrival, selector
        self.initial, self.timeline = initial, timeline

    def amend(self, t: Any, settings: Any, change: Callable[[Node], Sequence[Readings]]) -> None:
        """Replace the calls of the instant nearest to `t` by ``change(node)``."""
        timeline, stages = self.timeline, self._window.problem.stages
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
        known_u, node = node.known_u, self._window.packer.node(node._replace(calls=calls))
        if departure := node.departure:
            if not np.array_equal(known_u, node.known_u, equal_nan=True):
                departure = departure._replace(transition=self._with_inputs(departure, node))
            node = self._absorb(node._replace(departure=departure), departure.before)
        timeline.swap(position, timeline.replay(position, [node], self._absorb_again))

    def summary(self, node: Node | None) -> Summary:
        """Return what stands for all readings up to `node`, the last to leave the window."""
        return node.departure.after if node and node.departure else Summary(self.initial)

    def before_window(self) -> Summary:
        """Return what stands for all readings behind the present window."""
        stages = self._window.problem.stages
        return self.summary(self.timeline[-stages - 1] if len(self.timeline) > stages else None)

    def depart(self, node: Node, transition: Transition, prior: Belief) -> Node:
        """Return `node` absorbed. It is the oldest of a window that was solved with `prior`."""
        before = self.before_window()
        start = transition.point[: len(self.initial.x)]
        departure = Departure(transition, start - prior.x, before, before)
        return self._absorb(Node(*node[:-1], departure), before)

    def deviations(self, rows: Array, R: Array) -> Array:
        """Return the noise level of each packed node's channels, infinite where none was read."""
        return np.where(self._window.packer.unread(rows), np.inf, np.sqrt(R.diagonal()))

    def fill(self, nodes: list[Node], y: Array | None) -> list[Node]:
        """Return the newest `nodes` as a whole window, with `y` from a user's `y_fun` if any.

        Before the window is full, a filter arrival cost gets stages of no length. The host's gets
        the host's padding, which repeats the first step.
        """
        window, missing = self._window, self._window.problem.stages - len(nodes)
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
        window, followed = self._window, []
        for node, values in zip(nodes, y[len(y) - len(nodes) :], strict=True):
            known = node.from_y_fun is not None and node.from_y_fun.tobytes() == values.tobytes()
            if node.step and not known:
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
        window, point = self._window, departure.transition.point[None].copy()
        np.copyto(point[0, window.stage.at["u"]], node.known_u, where=~np.isnan(node.known_u))
        window.stage.settle(point)
        return window.transitions(point, [node._replace(Q=departure.transition.Q)], ())[0]

    def _absorb_again(self, previous: Node, node: Node) -> Node:
        return self._absorb(node, self.summary(previous)) if node.departure else node

    def _absorb(self, node: Node, before: Summary) -> Node:
        assert node.departure
        transition, smoothing = node.departure[:2]
        window, selector, (belief, sensitivities, with_start) = self._window, self._selector, before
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
                x, P, _ = with_start or joint_with_start(self.initial, window.stage.n_x)
                x, P, *_ = condition_along(transition, x, P, node.observation, window.weights.huber)
                kept = [*range(len(belief.x)), *range(len(transition.A), len(x))]
                with_start = Belief(x.take(kept), gaussian.symmetric(P.take(kept, 0).take(kept, 1)))
        after = Summary(belief, sensitivities, with_start)
        return Node(*node[:-1], Departure(transition, smoothing, before, after))


def new_node(
    window: Window,
    time: float,
    step: int,
    given: tuple[Array, Array, Array],
    p_est: Array,
    calls: tuple[Readings, ...],
) -> Node:
    """Return the instant that a step with the `given` u, tvp and other parameters leads to."""
    u, tvp, p_set = given
    Q, R = window.weights.noise(tvp, p_est, p_set)
    length = float(step > 0)
    node = Node(time, step, length, u, tvp, p_set, Q, R, calls, None, NO_OBSERVATION, u, u, None)
    return window.packer.node(node)
