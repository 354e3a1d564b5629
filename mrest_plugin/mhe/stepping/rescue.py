"""What a step does when its problem has no solution, or none is found.

In this order, until one works: start again from a filter's path; leave out a reading that is wild,
or that admits no noise; waive a constraint; take the filter's update; take the model's prediction.
The last window had a solution, so the cause is looked for among what is new.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from ...solver.programme import Solution
from ..arrival.screening import Screen
from ..problem.guesses import Guesses
from ..problem.table import Table
from ..problem.window import ADDED_ROWS, Window
from ..records import Attempt, Belief, Estimate, Node, Place
from .effort import Effort

WILD = 30.0
"""A reading this many standard deviations from its prediction is blamed for a failed solve."""
ABSURD = 1e7
"""Beyond this a reading drowns the others in rounding, even if a solver reports success."""
OUT_OF_PROPORTION = "a reading is out of all proportion"
_HUGE_COST = 1e12
# So far out, another start is not worth its time.
_HOPELESS = 1e4
_MOST_SUSPECTS = 4

Suspect = tuple[int, Place]
"""A reading: the step of its instant, and its place there."""


class Remedy(NamedTuple):
    """Readings to leave out, and constraints to waive in the window's last `stages`."""

    readings: Sequence[Suspect] = ()
    constraints: tuple[int, ...] = ()
    stages: int = 0


class _Path(NamedTuple):
    """A filter's way through the window. `solution` is None if it was not finite."""

    solution: Solution | None
    surprises: dict[Suspect, float]
    updated: bool


class Rescue:
    """Turns a failed attempt into the best estimate that can be had."""

    def __init__(self, window: Window, table: Table, guesses: Guesses, screen: Screen) -> None:
        self._window, self._table, self._guesses, self._screen = window, table, guesses, screen

    def review(
        self,
        attempt: Attempt,
        last: Estimate,
        effort: Effort,
        again: Callable[[list[Node], Solution], Attempt],
    ) -> Attempt:
        """Return `attempt` if it is sound, and otherwise what can be made of it.

        `again` solves the window of other nodes from another start. `last` is the window before.
        """
        status = attempt.stats["return_status"]
        if attempt.stats["success"] and not attempt.stats["cost"] > _HUGE_COST:
            return self._with_constants_checked(attempt)
        path = self._follow(attempt)
        worst = max(path.surprises.values(), default=0.0)
        if attempt.stats["success"]:
            if worst < ABSURD:
                return attempt
            status = OUT_OF_PROPORTION

        start = path.solution or attempt.estimate.solution
        for remedy in self._remedies(attempt, last, path.surprises, worst < _HOPELESS):
            if effort.exhausted:
                break
            retried = again(self.apply(attempt.nodes, remedy), start)
            if retried.stats["success"] and not (
                worst > ABSURD and retried.stats["cost"] > _HUGE_COST
            ):
                if remedy.readings or remedy.constraints:
                    retried = self._reported(retried, status, remedy, None)
                return self._with_constants_checked(retried)
        return self._filtered(attempt, path, status)

    def apply(self, nodes: list[Node], remedy: Remedy) -> list[Node]:
        """Return the nodes with the remedy's marks. The marks stay until a reading is withdrawn."""
        nodes = list(nodes)
        for k in range(max(len(nodes) - remedy.stages, 0), len(nodes)):
            waived = tuple(sorted({*nodes[k].waived, *remedy.constraints}))
            nodes[k] = nodes[k]._replace(waived=waived)
        for step, place in remedy.readings:
            k = step - nodes[0].step
            nodes[k] = self._window.packer.node(nodes[k]._replace(faulty=(*nodes[k].faulty, place)))
        return nodes

    def culprit_among(self, departed: Sequence[Node]) -> Suspect | None:
        """Return the first absurd reading, or else the first wild one. Later ones look so too."""
        surprises: dict[Suspect, float] = {}
        for node in departed:
            assert node.departure
            transition, before = node.departure.transition, node.departure.before.belief
            with np.errstate(all="ignore"):
                found = self._screen.judge(node, transition, before, WILD)[1]
            surprises |= {(node.step, place): value for place, value in found.items()}
        for limit in (ABSURD, WILD):
            if beyond := [suspect for suspect, value in surprises.items() if value > limit]:
                return min(beyond, key=lambda suspect: (suspect[0], -surprises[suspect]))
        return None

    def report(self, attempt: Attempt, status: str, remedy: Remedy) -> Attempt:
        return self._reported(attempt, status, remedy, attempt.stats.get("fallback"))

    def _remedies(
        self, attempt: Attempt, last: Estimate, surprises: dict[Suspect, float], restart: bool
    ) -> Iterator[Remedy]:
        ranked = sorted(surprises, key=surprises.__getitem__, reverse=True)
        wild = [suspect for suspect in ranked if surprises[suspect] > WILD]
        new, rigid = self._untried(attempt.estimate, last), self._rigid(attempt)
        rigid_ones = [(step, place) for step, place in ranked if step in new and place[1] in rigid]
        suspects = list(dict.fromkeys(wild + rigid_ones))
        if restart:
            yield Remedy()
        for suspect in suspects[:_MOST_SUSPECTS]:
            yield Remedy([suspect])
        if 1 < len(wild) < len(suspects):
            yield Remedy(wild)
        if len(suspects) > 1:
            yield Remedy(suspects)
        constraints, stages = self._window.constraints, self._window.problem.stages
        if len(constraints) > 1:
            yield from (Remedy((), (each,), 1) for each in constraints[:_MOST_SUSPECTS])
        if constraints:
            yield Remedy((), constraints, 1)
            yield Remedy(wild, constraints, stages)

    def _untried(self, estimate: Estimate, last: Estimate) -> set[int]:
        """Return the steps whose readings no solved window has held as they are now."""
        tried = {node.step: node.calls for node in last.window if last.solved}
        return {
            self._owner(node) for node in estimate.window if tried.get(node.step) is not node.calls
        }

    def _owner(self, node: Node) -> int:
        """The host's padding repeats the readings of the first step."""
        return max(node.step, int(self._window.padded))

    def _rigid(self, attempt: Attempt) -> set[int]:
        """Return the channels whose noise is absent or bounded, so that they can be impossible."""
        window, variables = self._window, self._window.problem.variables
        loose = np.isinf(attempt.bounds[:, variables["v"]]).all(axis=(0, 1))
        return set(range(window.stage.n_y)) - set(window.weights.noisy_rows[loose].tolist())

    def _follow(self, attempt: Attempt) -> _Path:
        """Run an extended Kalman filter through the window, within the bounds."""
        window, table, stage, estimate = (
            self._window,
            self._table,
            self._window.stage,
            attempt.estimate,
        )
        at, limits = stage.at, attempt.bounds[:, table.places]
        points = window.problem.gather(estimate.solution.values, estimate.parameters, slice(None))
        state_limits = table.physical(limits[:, -1], "end")
        x, P = window.prior_in(estimate.parameters, estimate.prior)
        belief, ends = Belief(np.clip(x, *state_limits), P), []
        surprises: dict[Suspect, float] = {}
        u, usable = points[0, at["u"]].copy(), False
        with np.errstate(all="ignore"):
            for point, node, stage_limits in zip(
                points, estimate.window, limits.swapaxes(0, 1), strict=True
            ):
                u = np.where(np.isnan(node.known_u), u, node.known_u)
                point[at["random"]] = 0.0
                point[at["u"]] = np.clip(u, *table.physical(stage_limits, "u"))
                usable = self._settle_near(point, belief, state_limits)
                (transition,) = window.transitions(point[None], [node], estimate.holding.parameters)
                found = {(i, row): 0.0 for i, call in enumerate(node.used) for row in call.rows}
                if usable:
                    found = self._screen.judge(node, transition, belief, WILD)[1]
                if self._owner(node) == node.step:
                    surprises |= {(node.step, place): value for place, value in found.items()}
                if wild := [place for place, value in found.items() if not value <= WILD]:
                    node = window.packer.node(node._replace(faulty=(*node.faulty, *wild)))
                belief = self._screen.update(node, transition, belief, state_limits)
                ends.append(belief.x)
                if not (np.isfinite(belief.x).all() and np.isfinite(belief.P).all()):
                    return _Path(None, surprises, False)
        values = np.nan_to_num(table.values(points, np.array(ends)), posinf=0.0, neginf=0.0)
        blank = Solution(*np.zeros((3, window.problem.size)))
        solution = table.write(Solution(values, *np.zeros((2, *values.shape))), table.places, blank)
        self._guesses.start_outliers(solution.values, estimate.parameters, P, estimate.window[-1].R)
        return _Path(solution, surprises, usable)

    def _settle_near(self, point: Array, belief: Belief, limits: Array) -> bool:
        """Solve a stage from the mean, or from beside it where the model has no slope there."""
        state, deviations = self._window.stage.at["state"], np.sqrt(np.abs(belief.P.diagonal()))
        for share in (0.0, 0.1, -0.1):
            point[state] = np.clip(belief.x + share * deviations, *limits)
            if self._guesses.settle_point(point):
                return True
        point[state] = belief.x
        return False

    def _filtered(self, attempt: Attempt, path: _Path, status: str) -> Attempt:
        """Return the filter's estimate without the wild readings, or else the model's."""
        unused = [suspect for suspect, value in path.surprises.items() if not value <= WILD]
        estimate, solution = attempt.estimate, path.solution
        if solution is None:
            solution = Solution(
                estimate.solution.values.copy(), *np.zeros((2, self._window.problem.size))
            )
            self._guesses.settle(solution.values, estimate.parameters, slice(-1, None))
            newest = attempt.nodes[-1]
            places = [(i, row) for i, call in enumerate(newest.used) for row in call.rows]
            unused = list(dict.fromkeys([*unused, *((newest.step, place) for place in places)]))
        nodes = self.apply(attempt.nodes, Remedy(unused))
        estimate = _with_nodes(estimate, nodes)._replace(solution=solution, solved=False)
        fallback = "filter" if path.updated else "prediction"
        return self._reported(
            attempt._replace(nodes=nodes, estimate=estimate), status, Remedy(unused), fallback
        )

    def _with_constants_checked(self, attempt: Attempt) -> Attempt:
        """Report exact readings of something given that differ from it. The solve ignored them."""
        window, estimate = self._window, attempt.estimate
        if not np.count_nonzero(window.packer.constant):
            return attempt
        y = estimate.parameters[window.problem.parameters["y"]]
        points = window.problem.gather(estimate.solution.values, estimate.parameters, slice(None))
        given = window.stage.outputs(points)[:, window.stage.n_state :]
        differs = window.packer.constant & (np.abs(y - given) > 1e-8 * (1 + np.abs(y)))
        wrong = [
            (node.step, (i, row))
            for node, rows in zip(estimate.window, differs, strict=True)
            if node.step == self._owner(node) and rows.any()
            for i, call in enumerate(node.used)
            for row in call.rows
            if rows[row]
        ]
        if not wrong:
            return attempt
        nodes = self.apply(attempt.nodes, Remedy(wrong))
        marked = attempt._replace(nodes=nodes, estimate=_with_nodes(estimate, nodes))
        return self.report(marked, "an exact reading contradicts the given values", Remedy(wrong))

    def _reported(
        self, attempt: Attempt, status: str, remedy: Remedy, fallback: str | None
    ) -> Attempt:
        nodes, stats = attempt.nodes, attempt.stats
        channels, names = self._window.channels.names, self._window.constraint_names
        left_out = [
            (channels[row], nodes[step - nodes[0].step].time) for step, (_, row) in remedy.readings
        ]
        waived = [
            ("nlp_cons" if each == ADDED_ROWS else names[each], nodes[-1].time)
            for each in remedy.constraints
        ]
        report = {
            "success": False,
            "return_status": status,
            "left_out": [*stats.get("left_out", ()), *left_out],
            "waived": [*stats.get("waived", ()), *waived],
            "fallback": fallback,
        }
        return attempt._replace(stats=stats | report)


def _with_nodes(estimate: Estimate, nodes: list[Node]) -> Estimate:
    """Return `estimate` with those of `nodes` in its window that have had readings left out."""
    marked = {node.step: node for node in nodes if node.faulty}
    return estimate._replace(window=tuple(marked.get(node.step, node) for node in estimate.window))


def describe(time: float, stats: dict[str, Any], undone: bool) -> str:
    """Return the message for a step that failed. `undone` tells whether it is taken back."""
    message = f"the step to t={time:.12g} failed ({stats['return_status']})"
    causes = [f"the reading of {name!r} at t={t:.12g}" for name, t in stats["left_out"]]
    causes += [f"the constraint {name!r} at t={t:.12g}" for name, t in stats["waived"]]
    listed = " and ".join(causes[:5]) + (f" and {len(causes) - 5} more" if len(causes) > 5 else "")
    if undone:
        return message + (f"; the likely cause is {listed}" if causes else "")
    estimate = {
        None: "it was solved",
        "filter": "the estimate is a Kalman filter's update",
        "prediction": "the estimate is the model's prediction",
    }[stats["fallback"]]
    return f"{message}, so {estimate}" + (f" without {listed}" if causes else "")
