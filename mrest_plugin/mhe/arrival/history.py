"""The MHE's instants: those in the window, and those behind it that the arrival cost has absorbed.

A stage is absorbed as it leaves the window, with all that the window's estimate says of it: where
to linearise it, which constraints pull on it, and what weight its readings have. A reading older
than the window has the stages since its time absorbed again, and may make a revision due.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...core import checkpoint, gaussian
from ...core.checks import Array
from ...core.errors import LateMeasurementError
from ...core.jumps import Jump, combined
from ...core.readings import Readings, withdraw
from ...core.timeline import Timeline
from ...solver.programme import Solution
from ..problem.packing import NO_OBSERVATION, NO_READINGS
from ..problem.window import Window
from ..records import Belief, Departure, Estimate, Node, Summary
from .conditioning import condition_along
from .costs import Arrival, ArrivalStage
from .pulls import Pulls
from .screening import Screen
from .selector import Selector, joint_with_start
from .watch import TOLERANCE, Watcher, deviations_of

# Means this many standard deviations apart predict alike.
_SAME = 0.01


class History:
    """The timeline of one run.

    Attributes
    ----------
    initial : Belief
        The prior at the start, before any reading.
    reach : int
        How many of the newest nodes a step looks at.
    oldest : int
        A step looks no further back, even if more is kept; see `look_back`.
    stale : int or None
        The first step that has to be taken again, since a retraction or a late jump.
    """

    def __init__(
        self,
        watcher: Watcher,
        arrival: Arrival | None,
        selector: Selector | None,
        pulls: Pulls,
        screen: Screen,
        initial: Belief,
        timeline: Timeline[Node],
        stale: int | None,
    ) -> None:
        self.window, self.table, self.selector = watcher.window, watcher.table, selector
        self._watcher, self._arrival, self._pulls, self._screen = watcher, arrival, pulls, screen
        self.initial, self.timeline, self.stale = initial, timeline, stale
        self.oldest = 0
        self.reach = 1 + max(self.window.problem.stages, (selector and selector.span) or 0)

    def find(self, t: Any, settings: Any, jump: bool = False) -> tuple[int, bool]:
        """Return the position of the instant for the time `t`, or else False and the next one's.

        A `jump` belongs to the step after its instant, so it stays in the window a step longer.
        """
        timeline, stages = self.timeline, self.window.problem.stages
        if settings.exact_times:
            return timeline.locate(t, settings.t_step, settings.longest_delay)
        position = timeline.nearest(t, settings.t_step, settings.longest_delay)
        if self._arrival is None and -position >= stages + jump:
            raise LateMeasurementError(
                f"t={timeline[position].time:.12g} is before the next window of "
                f"n_horizon={stages} steps, and the 'fixed' arrival cost cannot take a "
                f"{'jump' if jump else 'reading'} back there; lengthen the horizon, or set "
                "settings.arrival_cost = 'ekf'"
            )
        return position, True

    def add_jump(self, position: int, jump: Jump) -> None:
        """Add a jump after the readings of an instant. The steps since are taken again."""
        old = self.timeline.tail(-position)
        nodes, stale = [old[0]._replace(jumps=(*old[0].jumps, jump)), *old[1:]], self.stale
        if len(nodes) > 1:
            nodes[1] = self.window.packer.node(nodes[1]._replace(entry=combined(nodes[0].jumps)))
            step = nodes[1].step
            nodes = self.acquit(nodes, step)
            self.absorb_again(nodes, old, step)
            stale = (step if stale is None else min(stale, step)) if self._arrival else None
        self.timeline.swap(position, nodes)
        self.stale = stale

    def amend(self, position: int, calls: Sequence[Readings], withdrawn: bool) -> None:
        """Replace the calls of an instant."""
        timeline, node, (first, *others) = self.timeline, self.timeline[position], calls
        calls = first, *(call for call in others if call.rows)
        faulty = () if withdrawn else node.faulty  # the places hold only while calls are appended
        amended = self.window.packer.node(node._replace(calls=calls, gated=(), faulty=faulty))
        old = [node, *timeline.tail(-1 - position)]
        nodes = [amended, *old[1:]]
        if withdrawn:
            nodes = self.acquit(nodes, node.step)
        if node.departure:
            self.absorb_again(nodes, old, node.step)
            watch = nodes[-1].watch
            watch = watch._replace(searched=min(watch.searched, node.step - 1))
            nodes[-1] = nodes[-1]._replace(watch=watch)
        stale, now = self.stale, timeline.last.step
        if self._arrival and now and withdrawn:
            stale = node.step if stale is None else min(stale, node.step)
        elif self._arrival and self._is_outdated(nodes, old):
            nodes[-1] = nodes[-1]._replace(watch=nodes[-1].watch.with_due(node.step))
        timeline.swap(position, nodes)
        self.stale = stale

    def acquit(self, nodes: list[Node], step: int) -> list[Node]:
        """Return `nodes` without what failed solves from `step` on have left out or waived."""
        return [
            self.window.packer.node(node._replace(faulty=(), waived=()))
            if node.step >= step and (node.faulty or node.waived)
            else node
            for node in nodes
        ]

    def kept_time(self, max_delay: float, t_step: float) -> float:
        """Return how far back the history reaches."""
        return max_delay + self.reach * t_step

    def look_back(self, max_delay: float | None, t_step: float) -> None:
        """Have steps see only what this `max_delay` would have kept, or with None all there is."""
        self.oldest, now = 0, self.timeline.last
        if max_delay is not None and max_delay < np.inf:
            horizon = now.time - self.kept_time(max_delay, t_step)
            later = self.timeline.since(horizon + 1e-5 * t_step, t_step)
            self.oldest = max(min(later[0].step - 1, now.step - self.reach), 0)

    def reaching(self, nodes: list[Node], step: int) -> list[Node]:
        """Return a step's newest `nodes` with the kept ones before them, back to `step`."""
        step = max(step, self.oldest)
        now, missing = self.timeline.last.step, nodes[0].step - step
        if missing <= 0:
            return list(nodes)
        kept = self.timeline.tail(now - step + 1)
        return kept[: nodes[0].step - kept[0].step] + nodes

    def departed(self, nodes: list[Node]) -> Iterator[Node]:
        """Yield the nodes behind the window that ends a step's `nodes`, newest first."""
        yield from reversed(nodes[: -self.window.problem.stages])
        before = nodes[0].step - self.timeline.last.step - 2
        count = min(len(self.timeline), self.timeline.last.step - self.oldest + 1)
        yield from (self.timeline[k] for k in range(before, -count - 1, -1))

    def after(self, departed: Node) -> Summary:
        assert departed.departure
        return departed.departure.after

    def behind(self, nodes: Sequence[Node], end: int) -> Summary:
        """Return what stands for all readings behind the window that ends with `nodes[end - 1]`."""
        place = end - self.window.problem.stages - 1
        departure = nodes[place].departure if place >= 0 else None
        return departure.after if departure else Summary(self.initial)

    def with_start(self, summary: Summary) -> Belief:
        """Return the joint belief of the state that `summary` ends with, and of x at the start."""
        return summary.with_start or joint_with_start(self.initial, self.window.stage.n_x)

    def depart(self, nodes: list[Node], last: Estimate, host_bounds: list[Array]) -> None:
        """Absorb the node that the window up to the newest one leaves behind, as `last` saw it."""
        window, table, place = self.window, self.table, -self.window.problem.stages - 1
        if len(nodes) < -place or not (self._arrival or self.selector):
            return
        node, before = nodes[place], self.behind(nodes, len(nodes) - 1)
        point = window.problem.gather(last.solution.values, last.parameters, slice(0, 1))
        ((transition, G),) = window.linearised(
            point, [node], [window.noise(node, last.holding.parameters)]
        )
        solved = table.read(last.solution, table.places[0])
        limits = table.with_slack_fixed(table.limits(host_bounds, 0), solved.values)
        previous = nodes[place - 1].departure if len(nodes) > -place else None
        if previous and checkpoint.same(previous.limits, limits):
            limits = previous.limits
        smoothing = point[0, : len(last.prior.x)] - last.prior.x
        solved_as = last.window[0] if last.window else node
        transition = window.kept_up(transition, solved_as, node)
        if self._arrival:
            node = self._screen.gate(node, transition, before.predictive, self._of_state(limits))
        judged = last.solved and bool(last.window) and _same_readings(node, solved_as)
        departure = Departure(
            transition, smoothing, smoothing[:0], before, before, judged, None, limits
        )
        nodes[place] = self._absorb(node, self._pulled(node, departure, solved, G), before)

    def absorb_solved(
        self,
        nodes: Sequence[Node],
        points: Array,
        noises: Sequence[Array],
        solved: Solution,
        limits: Sequence[Array],
        before: Summary,
    ) -> list[Node]:
        """Return departed `nodes` absorbed again, at the `points` of a revision's table."""
        absorbed, size = [], len(before.belief.x)
        for k, (transition, G) in enumerate(self.window.linearised(points, nodes, noises)):
            smoothing = points[k, :size] - before.belief.x
            departure = Departure(
                transition, smoothing, smoothing[:0], before, before, True, None, limits[k]
            )
            row = Solution(*(each[k] for each in solved))
            absorbed.append(
                self._absorb(nodes[k], self._pulled(nodes[k], departure, row, G), before)
            )
            before = self.after(absorbed[-1])
        return absorbed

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
            pad = first._replace(calls=tuple(calls), step=k - missing, entry=None)
            pads.append(packer.node(pad))
        return pads + nodes[1:]

    def follow_y_fun(self, nodes: list[Node], y: Array) -> list[Node]:
        """Return `nodes` with the punctual readings that a user's `y_fun` gives now."""
        window, followed = self.window, []
        for node, values in zip(nodes, y[len(y) - len(nodes) :], strict=True):
            if node.step and not checkpoint.same(node.from_y_fun, values):
                calls = window.channels.parse(values, name="y_fun"), *node.calls[1:]
                node = window.packer.node(
                    node._replace(calls=calls, from_y_fun=values.copy(), gated=(), faulty=())
                )
            followed.append(node)
        return followed

    def move_clock(self, t: float) -> None:
        """Call the present `t`, and every earlier instant by its distance from it."""
        state, now = self.timeline.state(), self.timeline.last.time
        state["entries"] = [node._replace(time=t + (node.time - now)) for node in self.timeline]
        state["start"], state["carry"] = t + (state["start"] - now), 0.0
        self.timeline = Timeline.from_state(state)

    def _pulled(self, node: Node, departure: Departure, solved: Solution, G: Array) -> Departure:
        """Return `departure` with the pull of the constraints that are active in `solved`."""
        if not (self._arrival and node.length) or self._arrival.reuses_readings:
            return departure
        assert departure.limits is not None
        multipliers = self._pulls.multipliers(solved, departure.limits)
        if not np.count_nonzero(multipliers):
            return departure
        pull, transition = self._pulls.of(multipliers, node, departure.transition, G)
        return departure._replace(pull=pull, transition=transition)

    def absorb_again(self, nodes: list[Node], old: list[Node], step: int) -> None:
        """Absorb the departed `nodes` from `step` on again, in place. They were `old` until now."""
        first = step - nodes[0].step
        if not (departure := nodes[first].departure):
            return
        before = departure.before
        for k in range(first, len(nodes)):
            node, was = nodes[k], old[k]
            departure = node.departure
            if not departure:
                return
            departure = departure._replace(
                transition=self.window.kept_up(departure.transition, was, node)
            )
            limits = self._of_state(departure.limits)
            node = self._screen.gate(node, departure.transition, before.predictive, limits)
            if not _same_readings(node, was):
                departure = departure._replace(judged=False)
            nodes[k] = self._absorb(node, departure, before)
            before = self.after(nodes[k])

    def _is_outdated(self, nodes: list[Node], old: list[Node]) -> bool:
        """Tell whether a late reading in the first of `nodes` calls for a revision by itself.

        Its effect on the window is watched like any other. But only here does it show whether its
        own stage is still linearised in the right place, and no solve has weighed it yet.
        """
        node, departure = nodes[0], nodes[0].departure
        if not (departure and self._arrival):
            return False
        if self.window.weights.huber or node.observation.sides is not None:
            return not self._arrival.reuses_readings
        if any(now.gated != was.gated for now, was in zip(nodes[1:], old[1:], strict=True)):
            return self._arrival.linearises
        after = departure.after.belief
        move = after.x - departure.first_mean
        error = self._watcher.misfit(node, departure.transition, after, move)
        return self._arrival.linearises and error > TOLERANCE / 5

    def _of_state(self, limits: Array | None) -> Array:
        """Return the state's bounds among a departure's `limits`, which version 1 did not keep."""
        if limits is None:
            return np.repeat([[-np.inf], [np.inf]], self.window.stage.n_state, axis=1)
        return self.table.physical(limits, "start")

    def _absorb(self, node: Node, departure: Departure, before: Summary) -> Node:
        transition, gain = departure.transition, None
        window, selector = self.window, self.selector
        belief, sensitivities, with_start, unpulled = before
        if self._arrival:
            limits = self._of_state(departure.limits)
            stage = ArrivalStage(window.stage, window.weights.huber, node, departure, limits)
            belief, gain = self._arrival.advance(belief, stage, departure.smoothing)
            if departure.pull or unpulled is not None:
                unpulled = self._screen.update(node, transition, before.predictive, limits).x
                if not (np.abs(unpulled - belief.x) > _SAME * deviations_of(belief)).any():
                    unpulled = None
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
                weighing = window.weights.huber, departure.judged, departure.pull
                x, P, *_ = condition_along(transition, x, P, node.observation, *weighing)
                kept = [*range(len(belief.x)), *range(len(transition.A), len(x))]
                with_start = Belief(x.take(kept), gaussian.symmetric(P.take(kept, 0).take(kept, 1)))
        after = Summary(belief, sensitivities, with_start, unpulled)
        first_mean = departure.first_mean if len(departure.first_mean) else belief.x
        departure = departure._replace(first_mean=first_mean, before=before, after=after, gain=gain)
        return node._replace(departure=departure)


def _same_readings(node: Node, other: Node) -> bool:
    return (
        checkpoint.same(node.calls, other.calls)
        and (node.gated, node.faulty) == (other.gated, other.faulty)
        and node.entry is other.entry
    )


def new_node(
    window: Window,
    time: float,
    given: tuple[Array, Array, Array],
    p_est: Array,
    calls: tuple[Readings, ...],
    before: Node | None = None,
    length: float = 0.0,
    recorded: Array | None = None,
) -> Node:
    """Return the start, or the instant that a step from `before` leads to.

    The step has the `given` u, tvp and other parameters.
    """
    u, tvp, p_set = given
    Q, R = window.weights.noise(tvp, p_est, p_set)
    step, entry = 0, None
    if before:
        step, entry = before.step + 1, combined(before.jumps) if before.jumps else None
    described = time, step, length, u, tvp, p_set, Q, R, calls, recorded
    return window.packer.node(Node(*described, NO_OBSERVATION, u, u, None, entry=entry))
