"""A filter's constraints as rows over its window: checked, solved and reported."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.errors import InputError, SolverError
from .inferred import InferredShapes, Trend, shape_of, trend_of
from .projection import Polyhedron
from .shapes import (
    Concave,
    Constraint,
    Convex,
    Nondecreasing,
    Nonincreasing,
    differences,
    weights_of,
)

_SHAPES = {
    (kind.order, kind.sign): kind for kind in (Nondecreasing, Nonincreasing, Convex, Concave)
}
_KEPT_LAYOUTS = 64

Rule = tuple[int, int, int, int]
"""One quantity's restriction: the constraint's position, the quantity's within it, the order of
the difference, and its sign if it was inferred, else 0."""

Jumps = tuple[tuple[int, tuple[int, ...]], ...]
"""For each jump in a window, the position of the state after it and the entries that it moves."""


class Outcome(NamedTuple):
    """What the constraints did to one window. The fields are part of the checkpoint format."""

    active: tuple[tuple[Rule, int], ...] = ()  # each with the position of its newest state
    inferred: tuple[Rule, ...] = ()
    dropped: tuple[Rule, ...] = ()

    @property
    def at_limit(self) -> bool:
        """Whether a bound or an equality is active."""
        return any(rule[2] == 0 for rule, _ in self.active)


class ActiveConstraint(NamedTuple):
    """A constraint that held the estimate back.

    Attributes
    ----------
    constraint : object
        As it was declared or inferred.
    quantity : int
        Which of its quantities. For `Bounds` on every state, that is the state's index.
    time : float
        The time of the newest state that it involves.
    """

    constraint: Constraint
    quantity: int
    time: float


@dataclass(frozen=True)
class ConstraintReport:
    """What the constraints did to the window that ends at `time`.

    Attributes
    ----------
    time : float
    active : tuple of ActiveConstraint
        Of constraints that say the same, only one is listed.
    inferred : tuple
        The shapes that `InferredShapes` imposed.
    dropped : tuple
        The shapes that it found, but that would have made the window infeasible.
    """

    time: float
    active: tuple[ActiveConstraint, ...]
    inferred: tuple[Constraint, ...]
    dropped: tuple[Constraint, ...]


class WindowConstraints:
    """Constraints bound to a state of `size` entries, and to the filter's model if it has one."""

    def __init__(self, constraints: Any, size: int, window: int, model: Any = None) -> None:
        self.given = _as_constraints(constraints, window)
        self._size = size
        self._names = () if model is None else model.state_names
        self._weights = [weights_of(item.of, size, self._names) for item in self.given]
        self._limits = [
            (*map(np.array, item.limits(len(weights))),)
            for item, weights in zip(self.given, self._weights, strict=True)
        ]
        self.inferring = {
            i: item.derivatives(size, model)
            for i, item in enumerate(self.given)
            if isinstance(item, InferredShapes)
        }
        self._inferred = [(i, j) for i in self.inferring for j in range(len(self._weights[i]))]
        self._declared: tuple[Rule, ...] = tuple(
            (i, quantity, item.order, 0)
            for i, item in enumerate(self.given)
            for quantity in range(len(self._weights[i]))
            if i not in self.inferring and np.isfinite(self._range((i, quantity, 0, 0))).any()
        )
        self._layouts: dict[Any, Any] = {}
        self._box = self._state_bounds()

        # A constant trajectory has every shape, so only the limits on one state can conflict.
        def attempt(rules: Sequence[Rule]) -> Any:
            return self._attempt(np.zeros(size), np.eye(size), (), tuple(rules))

        if attempt(self._declared) is None:
            raise InputError(
                f"constraints contradict each other: no state satisfies {self._conflict(attempt)}"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_layouts": {}}

    def description(self) -> list[str]:
        """Return text that tells these constraints from others, for a checkpoint."""

        def text(values: Array) -> str:
            return " ".join(f"{value + 0.0:.9g}" for value in values.flat)

        return [
            f"{type(item).__name__}({text(weights)}; {text(limits[0])}; {text(limits[1])})"
            for item, weights, limits in zip(self.given, self._weights, self._limits, strict=True)
        ]

    def trends(self, ends: Array, arguments: Mapping[str, Any]) -> tuple[Trend, ...]:
        """Return each inferred quantity's trend over a step, from the states at its two `ends`."""
        found: list[Trend] = []
        for i, derivatives in self.inferring.items():
            with np.errstate(invalid="ignore", over="ignore"):
                values = self._weights[i].dot(derivatives(ends, arguments).reshape(4, -1).T)
            found += map(trend_of, values.tolist(), *self._limits[i])
        return tuple(found)

    def infer(self, trends: Sequence[Sequence[Trend]]) -> tuple[Rule, ...]:
        """Return the shapes of a window, from the `trends` of each of its steps."""
        shapes = map(shape_of, zip(*trends, strict=True))
        return tuple(
            [(*which, *shape) for which, shape in zip(self._inferred, shapes, strict=True) if shape]
        )

    def solve(
        self,
        mean: Array,
        P: Array,
        steps: tuple[float, ...],
        shapes: tuple[Rule, ...],
        time: float,
        jumps: Jumps = (),
    ) -> tuple[Array, Outcome]:
        """Return the constrained window, a state a row. `steps` are the times between them."""

        def attempt(rules: Sequence[Rule]) -> Any:
            return self._attempt(mean, P, steps, tuple(rules), jumps)

        kept, solution = shapes, attempt(self._declared + shapes)
        if solution is None:
            kept, solution = (), attempt(self._declared)
            if solution is None:
                raise SolverError(
                    f"the window at t={time:.12g} cannot satisfy {self._conflict(attempt)}: the "
                    "estimate breaks that in a direction in which P and Q allow it no uncertainty"
                )
            for shape in shapes:
                if (better := attempt((*self._declared, *kept, shape))) is not None:
                    kept, solution = (*kept, shape), better
        states = self.clipped(solution[0].reshape(-1, self._size))
        dropped = () if kept is shapes else tuple(shape for shape in shapes if shape not in kept)
        return states, Outcome(solution[1], kept, dropped)

    def clipped(self, states: Array) -> Array:
        """Return states exactly within their own bounds, for a model may take the root of one."""
        if self._box is None:
            return states
        return np.minimum(np.maximum(states, self._box[0]), self._box[1])

    def report(self, outcome: Outcome, times: Sequence[float]) -> ConstraintReport:
        """Return the user's record of the window whose states belong to `times`."""
        shapes = {rule: self._shape(rule) for rule in outcome.inferred}
        active = (
            ActiveConstraint(shapes[rule], 0, times[position])
            if rule in shapes
            else ActiveConstraint(self.given[rule[0]], rule[1], times[position])
            for rule, position in outcome.active
        )
        dropped = tuple(map(self._shape, outcome.dropped))
        return ConstraintReport(times[-1], tuple(active), tuple(shapes.values()), dropped)

    def _shape(self, rule: Rule) -> Constraint:
        row = self._weights[rule[0]][rule[1]].tolist()
        of = {self._names[i] if self._names else i: w for i, w in enumerate(row) if w}
        return _SHAPES[rule[2:]](next(iter(of)) if list(of.values()) == [1.0] else of)

    def _range(self, rule: Rule) -> tuple[float, float]:
        source, quantity, _, sign = rule
        if sign:
            return (0.0, np.inf) if sign > 0 else (-np.inf, 0.0)
        lower, upper = self._limits[source]
        return lower[quantity], upper[quantity]

    def _state_bounds(self) -> tuple[Array, Array] | None:
        lower, upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        for rule in self._declared:
            row = self._weights[rule[0]][rule[1]]
            if rule[2] == 0 and np.count_nonzero(row) == 1:
                i = np.flatnonzero(row)[0]
                low, high = sorted(np.divide(self._range(rule), row[i]))
                lower[i], upper[i] = max(lower[i], low), min(upper[i], high)
        return (lower, upper) if np.isfinite([lower, upper]).any() else None

    def _attempt(
        self,
        mean: Array,
        P: Array,
        steps: tuple[float, ...],
        rules: tuple[Rule, ...],
        jumps: Jumps = (),
    ) -> tuple[Array, tuple[tuple[Rule, int], ...]] | None:
        if (key := (steps, rules, jumps)) not in self._layouts:
            if len(self._layouts) >= _KEPT_LAYOUTS:
                self._layouts.clear()
            self._layouts[key] = self._rows(*key)
        polyhedron, labels = self._layouts[key]
        solution = polyhedron.nearest(mean, P)
        return solution and (solution[0], tuple([labels[i] for i in solution[1]]))

    def _rows(self, steps: Sequence[float], rules: Sequence[Rule], jumps: Jumps) -> tuple[Any, ...]:
        in_time = [differences(order, steps) for order in range(3)]
        labels = [(rule, last) for rule in rules for last in range(rule[2], len(steps) + 1)]
        for after, moved in jumps:  # a shape does not hold across a jump of its quantity
            labels = [
                ((i, j, order, sign), last)
                for (i, j, order, sign), last in labels
                if not (last - order < after <= last and self._weights[i][j].take(moved).any())
            ]
        shape = len(labels), len(steps) + 1
        times = np.reshape([in_time[rule[2]][last - rule[2]] for rule, last in labels], shape)
        weights = np.reshape([self._weights[i][j] for (i, j, _, _), _ in labels], (-1, self._size))
        A = (times[:, :, None] * weights[:, None, :]).reshape(shape[0], shape[1] * self._size)
        lower, upper = np.reshape([self._range(rule) for rule, _ in labels], (-1, 2)).T.copy()
        return Polyhedron(A, lower, upper), labels

    def _conflict(self, attempt: Callable[[Sequence[Rule]], Any]) -> str:
        """Name declared constraints that are infeasible together, of which none can be spared."""
        needed = list(self._declared)
        for rule in self._declared:
            if attempt(rest := [other for other in needed if other != rule]) is None:
                needed = rest
        return " together with ".join(repr(self.given[i]) for i in sorted({r[0] for r in needed}))


def _as_constraints(constraints: Any, window: int) -> tuple[Constraint, ...]:
    items = tuple(constraints) if np.iterable(constraints) else (constraints,)
    for item in items:
        if not isinstance(item, Constraint):
            raise InputError(
                "constraints must be a list of Bounds, LinearEquality, Nondecreasing, "
                f"Nonincreasing, Convex, Concave or InferredShapes, got {item!r}"
            )
        needed = 2 if isinstance(item, InferredShapes) else item.order + 1
        if window < needed:
            raise InputError(f"window must be at least {needed} for {item!r}, got {window}")
    return items
