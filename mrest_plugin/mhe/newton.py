"""The fast path: sequential quadratic programming from a warm start, run to convergence.

Each round linearises once and then reuses the factored matrix for as long as the steps shrink
quickly, since a residual costs a fraction of a Jacobian. The residual is always exact, so the
iteration ends at the optimum that IPOPT finds. The first rounds leave out the curvature of the
model (Gauss-Newton), which is cheap and heads downhill; later ones add it. A step that is not
followed by a much smaller one is cut back until an l1 merit function falls.

Convergence is judged on each of the model's quantities relative to its own size in the window, so
the units of a model do not matter.
"""

from __future__ import annotations

import numpy as np

from ..core.checks import Array
from .active_set import ActiveSet, Declined
from .kkt import Conditions
from .programme import Programme, Solution

_TOLERANCE = 1e-8
# Steps under this that no longer shrink are rounding error.
_STALLED = 1e-7
_MAX_ROUNDS = 40
_GAUSS_NEWTON_ROUNDS = 3
# A factored matrix is reused while each step is at most this fraction of the one before.
_REUSE_RATE = 0.2
_SHORTEST_STEP = 1e-4
# A band LU takes about size * width^2 operations. Beyond this, IPOPT's sparse solver is quicker.
_MAX_WORK = 2e9


class NewtonSolver:
    """Solves one programme for changing parameters and bounds. Keeps nothing between solves."""

    def __init__(self, programme: Programme) -> None:
        self.conditions = conditions = Conditions(programme)
        self._count = len(programme.quantity)
        quantity = np.full(len(programme.used), -1)
        quantity[: self._count] = programme.quantity
        quantity = quantity[conditions.order]
        by_quantity = np.argsort(quantity, kind="stable")
        self._watched = by_quantity[quantity[by_quantity] >= 0]
        _, self._starts, self._group = np.unique(
            quantity[self._watched], return_index=True, return_inverse=True
        )
        self.iterations = 0

    def solve(self, start: Solution, p: Array, lower: Array, upper: Array) -> Solution:
        """Return the optimum, or raise `Declined`."""
        conditions = self.conditions
        order, is_variable, z = conditions.order, conditions.is_variable, conditions.z
        self.iterations = 0
        if len(z) * conditions.width**2 > _MAX_WORK:
            raise Declined("the problem is not banded")
        lower, upper = lower[order], upper[order]
        if (lower > upper).any():
            raise Declined("a lower bound is above its upper bound")
        active = ActiveSet(is_variable, lower, upper, start.side[order])
        conditions.p[:] = p
        inside = np.minimum(np.maximum(start.values[order], lower), upper)
        z[:] = np.where(is_variable, inside, start.multipliers[order])
        z[active.pinned] = active.pins
        with np.errstate(all="ignore"):
            self._iterate(active)

        other = active.target
        other[active.pinned] = active.complement[active.pinned]
        if active.violation(conditions.residual).max() > 1e-9:
            self._check_feasible(active)
        values, multipliers, side = start.values.copy(), *np.zeros((2, len(start.values)))
        found = np.where(is_variable, z, np.where(active.side == 0, -other, other))
        values[order] = np.minimum(np.maximum(found, lower), upper)
        multipliers[order] = np.where(is_variable, other, z)
        side[order] = active.side * (lower < upper)
        return Solution(values, multipliers, side)

    def _iterate(self, active: ActiveSet) -> None:
        conditions, z = self.conditions, self.conditions.z
        if not conditions.evaluate():
            raise Declined("the model is not finite at the starting point")
        self._measure(active, z)
        size = np.inf
        for round_ in range(_MAX_ROUNDS):
            step = self._fresh_step(active, exact=round_ >= _GAUSS_NEWTON_ROUNDS and size < 0.1)
            origin, cost, residual = z.copy(), conditions.cost, conditions.residual.copy()
            z += step
            before, size = size, self._size(step)
            if size > 0.1:  # the start said little about the magnitudes
                self._measure(active, z)
                size = self._size(step)
            trusted = size < 100 * _STALLED
            reuses = 0
            while finite := conditions.evaluate():
                correction = active.step(z, conditions.residual)
                self.iterations += 1
                smaller = self._size(correction)
                # The first ratio flatters: the step before it also solved the linear part.
                remaining = smaller * (min(1.0, 4 * smaller / size) if reuses else 1.0)
                stalled = smaller < _STALLED and 0.5 * before < size < _STALLED
                if stalled or (remaining < _TOLERANCE and smaller < 100 * _TOLERANCE):
                    z += correction
                    return
                trusted = trusted or smaller < 0.5 * size
                if not smaller < _REUSE_RATE * size:
                    break
                z += correction
                size, reuses = smaller, reuses + 1
            if not (finite and trusted):
                self._search(active, origin, step, cost, residual)
        raise Declined("no convergence")

    def _fresh_step(self, active: ActiveSet, exact: bool) -> Array:
        conditions = self.conditions
        matrix = conditions.linearise(exact)
        if not np.isfinite(matrix.values).all():
            raise Declined("a derivative is not finite")
        if not exact and not conditions.convex_cost():
            raise Declined("the cost is not convex")
        active.use(matrix)
        step = active.step(conditions.z, conditions.residual)
        self.iterations += 1
        if exact:
            primal = step * conditions.is_variable
            if primal.dot(matrix.dot(primal)) <= 0:  # it would head for a saddle point
                return self._fresh_step(active, exact=False)
        return step

    def _search(
        self, active: ActiveSet, origin: Array, step: Array, cost: float, residual: Array
    ) -> None:
        """Move from `origin` by the longest part of `step` that lowers the merit function."""
        conditions = self.conditions
        penalty = 2 * np.maximum(np.abs(origin + step), 0.1 * np.abs(origin))
        merit, length = cost + penalty.dot(active.violation(residual)), 1.0
        while length > _SHORTEST_STEP:
            conditions.z[:] = origin + length * step
            if conditions.evaluate():
                reached = conditions.cost + penalty.dot(active.violation(conditions.residual))
                if reached <= merit:
                    return
            length *= 0.5
        raise Declined("the line search failed")

    def _measure(self, active: ActiveSet, z: Array) -> None:
        """Take each quantity's largest value in the window as its magnitude."""
        largest = np.maximum.reduceat(np.abs(z[self._watched]), self._starts)
        typical = np.maximum(largest, 1e-8 * largest.max() or 1.0)[self._group]
        self._weights = 1.0 / typical
        magnitude = np.zeros(len(z))
        magnitude[self._watched] = typical
        active.set_magnitude(magnitude)

    def _size(self, step: Array) -> float:
        return np.abs(step[self._watched] * self._weights).max()

    def _check_feasible(self, active: ActiveSet) -> None:
        """Rows that contradict each other let the steps vanish while the multipliers grow."""
        conditions = self.conditions
        terms = active.matrix.magnitudes(np.maximum(active.magnitude, np.abs(conditions.z)))
        if (active.violation(conditions.residual) > 200 * _TOLERANCE * terms).any():
            raise Declined("the constraints cannot all be met")
