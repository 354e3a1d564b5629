"""The fast path: sequential quadratic programming from a warm start, run to convergence.

Each round linearises once and then reuses the factored matrix for as long as the steps shrink
quickly, since a residual costs a fraction of a Jacobian. The residual is always exact, so the
iteration ends where the optimality conditions hold. The first rounds leave out the curvature of the
model (Gauss-Newton), which is cheap and heads downhill; it is added if they are slow. A step that
is not followed by a much smaller one is cut back until an l1 merit function falls.

A saddle point repels Gauss-Newton steps, so they end on one only from a start of perfect symmetry,
such as x = 0 when x^2 is read. One residual of each round is therefore taken a little off the path.
Steps with the exact curvature have no such aversion, so there the signs of the pivots are checked.

Convergence is judged on each of the model's quantities relative to its own size in the window, so
the units of a model do not matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..core.checks import Array
from .active_set import ActiveSet
from .kkt import Conditions
from .matrix import largest
from .programme import Declined, Programme, Solution

_TOLERANCE = 1e-8
# Steps under this that no longer shrink are rounding error.
_STALLED = 1e-7
_MAX_ROUNDS = 40
_GAUSS_NEWTON_ROUNDS = 2
# A quantity that is zero but for rounding never converges relative to itself. After this many
# rounds it is no longer waited for.
_PATIENT_ROUNDS = 4
# A factored matrix is reused while each step is at most this fraction of the one before.
_REUSE_RATE = 0.2
_SHORTEST_STEP = 1e-9
# A change of under this many natural scales makes no difference to the cost.
_NEGLIGIBLE = 1e-3


class NotFinite(Declined):
    """The start is outside the domain of the model, or on its edge."""


class NewtonSolver:
    """Solves one programme for changing parameters and bounds. Keeps nothing between solves."""

    def __init__(self, programme: Programme) -> None:
        self._conditions = Conditions(programme)
        self.iterations = 0

    def solve(
        self, start: Solution, p: Array, bounds: Array, spend: Callable[[], None]
    ) -> tuple[Solution, dict[str, float]]:
        """Return a local minimum, or raise `Declined`.

        With it come its cost and the errors left in its conditions, under IPOPT's names.
        `spend` is called before each factorisation.
        """
        conditions, n, z = self._conditions, self._conditions.n, self._conditions.z
        conditions.begin(p)
        self._active = active = ActiveSet(n, bounds, start.side, spend)
        z[:n], z[n:] = start.values[:n], start.multipliers[n:]
        self._keep_inside()
        z.put(active.pinned, active.pins)
        last = self._iterate()

        # The Lagrangian is stationary, so the last small step leaves it as it was.
        cost = conditions.cost + z[n:].dot((conditions.residual - active.target)[n:])
        other, complement = active.target.copy(), active.complement(last)
        other[active.pinned] = complement.take(active.pinned)
        left = np.abs(complement + active.target) * active.free
        figures = {"obj": cost, "inf_pr": left[n:].max(initial=0.0), "inf_du": left[:n].max()}
        values, multipliers = np.concatenate([z[:n], other[n:]]), np.concatenate([other[:n], z[n:]])
        values[n:] *= 2 * active.free[n:] - 1
        values = np.minimum(np.maximum(values, active.lower), active.upper)
        return Solution(values, multipliers, active.side), figures

    def _iterate(self) -> Array:
        """Move z to the optimum, and return the last step."""
        conditions, active, z = self._conditions, self._active, self._conditions.z
        size = first = math.inf
        exact = False
        for round_ in range(_MAX_ROUNDS):
            step = self._fresh_step(exact, round_)
            origin = z.copy()
            self._advance(step)
            self._weigh(round_)
            before, size = size, self._size(step)
            if not size < math.inf:
                raise Declined("the step is not finite")
            if size > 0.1:  # the start said little about the magnitudes
                conditions.measure()
                self._weigh(round_)
                size = self._size(step)
            exact = exact or (round_ + 1 >= _GAUSS_NEWTON_ROUNDS and size > _REUSE_RATE * first)
            first, trusted, reuses = size, size < 100 * _STALLED, 0
            while (residual := self._residual(aside=not reuses)) is not None:
                correction = active.step(z, residual)
                self.iterations += 1
                smaller = self._size(correction)
                # The first ratio flatters: the step before it also solved the linear part.
                remaining = smaller * (min(1.0, 4 * smaller / (size or 1.0)) if reuses else 1.0)
                stalled = smaller < _STALLED and 0.5 * before < size < _STALLED
                converged = remaining < _TOLERANCE and smaller < 100 * _TOLERANCE
                if (stalled or converged) and self._is_minimum(correction):
                    z += correction
                    return correction
                trusted = trusted or smaller < 0.5 * size
                if not smaller < _REUSE_RATE * size:
                    break
                self._advance(correction)
                size, reuses = smaller, reuses + 1
            if residual is None or not trusted:
                self._search(origin, step)
        raise Declined("no convergence")

    def _fresh_step(self, exact: bool, round_: int) -> Array:
        conditions, active = self._conditions, self._active
        matrix = conditions.linearise(exact)
        if matrix is None and not exact:
            raise NotFinite("the model or its derivative is not finite")
        if matrix is not None:
            active.use(matrix, conditions.magnitude)
            if matrix.is_convex():
                self.iterations += 1
                return active.step(conditions.z, conditions.residual)
        if not exact:
            raise Declined("the cost is not convex")
        return self._fresh_step(False, round_)

    def _residual(self, aside: bool) -> Array | None:
        """Return the residual at z if it is finite; with `aside`, as seen from a point nearby."""
        conditions = self._conditions
        return conditions.residual if conditions.evaluate() else None

    def _advance(self, step: Array) -> None:
        self._conditions.z += step
        self._keep_inside()

    def _keep_inside(self) -> None:
        n, active = self._conditions.n, self._active
        if len(active.open):
            x = self._conditions.z[:n]
            np.minimum(np.maximum(x, active.lower[:n]), active.upper[:n], out=x)

    def _search(self, origin: Array, step: Array) -> None:
        """Move from `origin` by the longest part of `step` that lowers the merit function."""
        conditions, active = self._conditions, self._active
        conditions.z[:] = origin
        conditions.evaluate()
        penalty = 2 * np.maximum(np.abs(origin + step), 0.1 * np.abs(origin))
        merit, length = conditions.cost + penalty.dot(active.violation(conditions.residual)), 1.0
        while length > _SHORTEST_STEP:
            conditions.z[:] = origin
            self._advance(length * step)
            if conditions.evaluate():
                reached = conditions.cost + penalty.dot(active.violation(conditions.residual))
                if reached <= merit:
                    return
            length *= 0.5
        raise Declined("the line search failed")

    def _weigh(self, round_: int) -> None:
        magnitude = self._conditions.magnitude
        typical = np.maximum(magnitude, _NEGLIGIBLE * self._active.matrix.scale)
        self._weights = self._conditions.is_quantity / typical
        if round_ >= _PATIENT_ROUNDS:
            self._weights[typical < 1e-14 * magnitude.max()] = 0.0

    def _size(self, step: Array) -> float:
        """Return the largest relative change of one of the model's quantities."""
        return largest(step * self._weights)

    def _is_minimum(self, last: Array) -> bool:
        """Tell whether z + `last` is a minimum, given that the quantities hardly move any more."""
        conditions, active, n = self._conditions, self._active, self._conditions.n
        matrix, z = active.matrix, conditions.z
        if largest(last / matrix.scale) < _NEGLIGIBLE:
            return True
        # Where a slope is nearly infinite, steps are tiny although they matter.
        size = np.maximum(conditions.magnitude, np.abs(z))
        allowed = _NEGLIGIBLE * matrix.scale + _STALLED * np.abs(z) + 1e-14 * size
        if np.any((np.abs(last) > allowed) & conditions.is_quantity):
            return False
        # Rows that contradict each other let the steps vanish while the multipliers grow.
        size[n:] = 0.0
        if np.any(
            active.violation(conditions.residual)
            > 200 * _TOLERANCE * matrix.term_sizes(size) + 1e-13
        ):
            if np.any(
                active.violation(-active.complement(last))
                > 200 * _TOLERANCE * matrix.term_sizes(size) + 1e-13
            ):
                raise Declined("the constraints cannot all be met")
            return False
        return True
