"""One step, worked out in full on copies of the timeline's newest nodes.

    depart   the oldest stage leaves the window, and the arrival cost absorbs it
    solve    the window, with a remedy if that fails
    watch    how far that moved the past
    revise   if it is due: solve the history with the window, and absorb it again

After a retraction, the steps since the reading are first taken again.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import takewhile

import numpy as np

from ...core.checks import Array
from ..arrival.history import History
from ..arrival.posterior import Posterior
from ..arrival.revision import Stretch
from ..arrival.watch import TOLERANCE, distance, first_to_repeat
from ..machinery import Machinery
from ..records import Attempt, Belief, Estimate, Inputs, Node, Watch
from .effort import Effort
from .rescue import ABSURD, OUT_OF_PROPORTION, Remedy
from .window_solver import WindowSolver

# The most steps that are taken again. From further back, a revision does the work.
_MOST_REPEATS = 200


class Stepper:
    """Works one step out. For `covariance`, see `WindowSolver`."""

    def __init__(
        self,
        machinery: Machinery,
        history: History,
        inputs: Inputs,
        effort: Effort,
        covariance: Callable[[], Array],
    ) -> None:
        self._machinery, self._history, self._inputs = machinery, history, inputs
        self._effort, self._stages = effort, machinery.window.problem.stages
        self._solver = WindowSolver(machinery, history, inputs, effort, covariance)

    def step(self, past: list[Node], node: Node, last: Estimate) -> Attempt:
        """Return the step from the newest nodes, whose estimate is `last`, to `node`."""
        if self._history.stale is not None:
            past, last = self._repeat(past, last, self._history.stale)
        attempt = self._advance([*past, node], last, current=True)
        if not self._machinery.arrival:
            return attempt
        leapt = self._has_leapt(past, last)
        if leapt or not (attempt.stats["success"] or self._effort.out_of_time):
            return self._without_departed_culprit(past, node, last, attempt, leapt)
        return attempt

    def _has_leapt(self, past: list[Node], last: Estimate) -> bool:
        """Tell whether late readings have moved the last window's prior out of all proportion."""
        prior = self._history.behind(past, len(past)).belief
        if prior is last.prior:
            return False
        with np.errstate(all="ignore"):
            return not distance(prior.x - last.prior.x, prior) < ABSURD / 100

    def _advance(self, nodes: list[Node], last: Estimate, current: bool) -> Attempt:
        history, inputs, stages = self._history, self._inputs, self._stages
        history.depart(nodes, last, inputs.bounds)
        if current and inputs.y is not None:
            nodes[-stages:] = history.follow_y_fun(nodes[-stages:], inputs.y)
        attempt = self._solver.solve(nodes, last, None, choosing=current)
        if not self._machinery.arrival or len(nodes) <= stages:
            return attempt
        watch = self._watch(attempt, last)
        if attempt.estimate.solved and self._machinery.watcher.is_due(watch):
            attempt, watch = self._revise(attempt, watch)
        return _watched(attempt, watch)

    def _watch(self, attempt: Attempt, last: Estimate) -> Watch:
        machinery, departed = self._machinery, attempt.nodes[-self._stages - 1]
        watch = attempt.nodes[-2].watch
        if not (last.solved and attempt.estimate.solved):
            return watch.with_due(departed.step)._replace(rewritten=None)
        if machinery.arrival and machinery.arrival.reuses_readings:
            return watch._replace(rewritten=None)
        now, before = map(machinery.window.estimated_states, (attempt.estimate, last))
        return machinery.watcher.observe(watch, departed, now[0] - before[1])

    def _revise(self, attempt: Attempt, watch: Watch) -> tuple[Attempt, Watch]:
        machinery, history, effort = self._machinery, self._history, self._effort
        watcher, now, estimate = machinery.watcher, attempt.nodes[-1].step, attempt.estimate
        first = watcher.first_step(watch, now, history.departed(attempt.nodes))
        nodes = history.reaching(attempt.nodes, first)
        place = max(first - nodes[0].step, 0)
        departed, reviser = (
            nodes[place : -self._stages],
            machinery.reviser(history),
        )
        stretch = reviser.solve(departed, estimate, self._inputs.bounds, effort)
        if stretch is None:
            if not effort.out_of_time:  # some stage has no solution, so close in on it
                watch = watch._replace(floor=(departed[0].step + departed[-1].step) // 2 + 1)
            return attempt, watcher.revised(watch, now, 0.0)

        error = self._error(estimate, stretch) if machinery.faithful else 0.0
        harmless = machinery.faithful and error < TOLERANCE / 3 and watch.due is None
        watch = watcher.revised(watch, now, error)
        absorbed = None if harmless else reviser.absorb(departed, stretch, effort)
        if absorbed is None:
            return attempt, watch
        nodes[place : -self._stages] = absorbed
        start = machinery.table.write(stretch.window, machinery.table.places, estimate.solution)
        if machinery.faithful:  # the new prior is the one under which that is the solution
            revised = self._solver.pose(nodes, estimate, start, choosing=False, gating=False)
            revised = revised._replace(estimate=self._solver.with_solution(revised.estimate, start))
        else:
            revised = self._solver.attempt(nodes, estimate, start, choosing=False)
            if not revised.stats["success"]:
                return attempt, watch
        effort.revised += len(absorbed)
        return revised._replace(stats=attempt.stats), watch._replace(rewritten=departed[0].step)

    def _error(self, estimate: Estimate, stretch: Stretch) -> float:
        """Return by how many standard deviations the window is off, at its start or at its end."""
        window, table = self._machinery.window, self._machinery.table
        states, right = window.estimated_states(estimate), stretch.window.values
        newest = Belief(states[-1], Posterior(window, estimate).P)
        return max(
            distance(table.physical(right[0], "start") - states[0], estimate.prior),
            distance(table.physical(right[-1], "end") - states[-1], newest),
        )

    def _repeat(self, past: list[Node], last: Estimate, stale: int) -> tuple[list[Node], Estimate]:
        """Take the steps from `stale` on again, with today's readings, as far as is allowed."""
        history, stages, now = self._history, self._stages, past[-1].step
        nodes = history.reaching(past, now - _MOST_REPEATS - history.reach)
        earliest = nodes[0].step + history.reach if nodes[0].step else 0
        first = first_to_repeat(nodes, stale, stages)
        if stale < earliest or self._effort.timed:
            return _with_due(past, stale), last
        traceless, first = first >= earliest, first if first >= earliest else stale

        # The step before is only solved, to have a window to start from.
        end = max(first - nodes[0].step, 2)
        start = self._machinery.guesses.along(self._path(nodes, last, end))
        nodes[max(end - stages, 0) :] = [
            node._replace(departure=None) for node in nodes[max(end - stages, 0) :]
        ]
        attempt = self._solver.solve(
            nodes[:end], last._replace(solved=False), start, choosing=False
        )
        for node in nodes[end:]:
            self._effort.renew()
            attempt = self._advance([*attempt.nodes, node], attempt.estimate, current=False)
        self._effort.renew()
        nodes, due = attempt.nodes, past[-1].watch.due
        if due is not None and due < stale:  # it concerns steps that were not taken again
            nodes = _with_due(nodes, due)
        return nodes if traceless else _with_due(nodes, stale), attempt.estimate

    def _path(self, nodes: list[Node], last: Estimate, end: int) -> list[Array]:
        """Return where the stages of the window up to `nodes[end - 1]` were last estimated."""
        window = self._machinery.window
        in_window = window.problem.gather(last.solution.values, last.parameters, slice(None))
        path = [node.departure.transition.point for node in nodes if node.departure]
        path += [*in_window[len(path) - len(nodes) :], window.estimated_states(last)[-1]]
        return [path[max(k, 0)] for k in range(end - self._stages, end + 1)]

    def _without_departed_culprit(
        self, past: list[Node], node: Node, last: Estimate, failed: Attempt, leapt: bool
    ) -> Attempt:
        """A wild reading may have had a solution, and have left a prior that has none.

        A prior that has `leapt` would spoil every later step, so it is mended at any cost.
        """
        machinery, history = self._machinery, self._history
        searched = max(past[-1].watch.searched, -1 if leapt else node.step - _MOST_REPEATS)
        suspects = list(
            takewhile(lambda each: each.step > searched, history.departed(failed.nodes))
        )
        if not suspects:
            return failed
        failed = _watched(failed, failed.nodes[-1].watch._replace(searched=suspects[0].step))
        culprit = machinery.rescue.culprit_among(suspects[::-1])
        if culprit is None:
            return failed

        remedy, (step, _) = Remedy([culprit]), culprit
        nodes = history.acquit(history.reaching(past, step), step + 1)
        nodes = machinery.rescue.apply(nodes, remedy)
        history.absorb_again(nodes, history.reaching(past, step), step)
        self._effort.renew()
        nodes, last = self._repeat(nodes, last, step)
        attempt = self._advance([*nodes, node], last, current=True)
        if not (attempt.stats["success"] or leapt):
            return failed
        status = OUT_OF_PROPORTION if failed.stats["success"] else failed.stats["return_status"]
        return machinery.rescue.report(attempt, status, remedy)


def _watched(attempt: Attempt, watch: Watch) -> Attempt:
    attempt.nodes[-1] = attempt.nodes[-1]._replace(watch=watch)
    return attempt


def _with_due(nodes: list[Node], step: int) -> list[Node]:
    return [*nodes[:-1], nodes[-1]._replace(watch=nodes[-1].watch.with_due(step))]
