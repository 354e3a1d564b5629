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

import math

import numpy as np
from scipy.linalg.blas import idamax

from ..core.checks import Array
from .active_set import ActiveSet, Declined
from .kkt import Conditions
from .programme import Programme, Solution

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
_SHORTEST_STEP = 1e-4
# Multipliers of this size may come from a matrix that is singular but for rounding.
_SUSPECT = 1e6
# A band LU takes about size * width^2 operations. Beyond this, IPOPT's sparse solver is quicker.
_MAX_WORK = 2e9


class NewtonSolver:
    """Solves one programme for changing parameters and bounds. Keeps nothing between solves."""

    def __init__(self, programme: Programme) -> None:
        self.conditions = conditions = Conditions(programme)
        self._sign = np.where(conditions.is_variable, 1.0, -1.0)
        self.iterations = 0

    def solve(self, start: Solution, p: Array, lower: Array, upper: Array) -> Solution:
        """Return the optimum, or raise `Declined`."""
        conditions = self.conditions
        order, is_variable, z = conditions.order, conditions.is_variable, conditions.z
        self.iterations = 0
        if len(z) * conditions.width**2 > _MAX_WORK:
            raise Declined("the problem is not banded")
        lower, upper = lower.take(order), upper.take(order)
        active = ActiveSet(is_variable, lower, upper, start.side.take(order))
        values = start.values.take(order)
        if len(active.open):
            values = np.minimum(np.maximum(values, lower), upper)
        conditions.p[:], z[:] = p, np.where(is_variable, values, start.multipliers.take(order))
        z.put(active.pinned, active.pins)
        with np.errstate(all="ignore"):
            self._iterate(active)
            # Rows that contradict each other let the steps vanish while the multipliers grow.
            if active.damped or z.dot(z) > _SUSPECT**2:
                self._check_feasible(active)
        return self._solution(start, active)

    def _solution(self, start: Solution, active: ActiveSet) -> Solution:
        order, is_variable, z = (
            self.conditions.order,
            self.conditions.is_variable,
            self.conditions.z,
        )
        other = active.target.copy()
        other.put(active.pinned, (active.complement * self._sign).take(active.pinned))
        found = np.where(is_variable, z, other)
        values, multipliers, side = start.values.copy(), *np.zeros((2, len(start.values)))
        if len(active.open):
            found = np.minimum(np.maximum(found, active.lower), active.upper)
            side.put(order, active.side)
        values.put(order, found)
        multipliers.put(order, np.where(is_variable, other, z))
        return Solution(values, multipliers, side)

    def _iterate(self, active: ActiveSet) -> None:
        conditions, z = self.conditions, self.conditions.z
        size = math.inf
        for round_ in range(_MAX_ROUNDS):
            step = self._fresh_step(active, exact=round_ >= _GAUSS_NEWTON_ROUNDS)
            origin = z.copy()
            z += step
            before, size = size, self._size(step)
            if not size < math.inf:
                raise Declined("the model or its derivative is not finite")
            if size > 0.1:  # the start said little about the magnitudes
                conditions.measure()
                active.set_magnitude(conditions.magnitude)
                size = self._size(step)
            if round_ >= _PATIENT_ROUNDS:
                conditions.weights[conditions.magnitude < 1e-14 * conditions.magnitude.max()] = 0.0
                size = self._size(step)
            trusted, reuses = size < 100 * _STALLED, 0
            while finite := conditions.evaluate():
                correction = active.step(z, conditions.residual)
                self.iterations += 1
                smaller = self._size(correction)
                # The first ratio flatters: the step before it also solved the linear part.
                remaining = smaller * (min(1.0, 4 * smaller / (size or 1.0)) if reuses else 1.0)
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
                self._search(active, origin, step)
        raise Declined("no convergence")

    def _fresh_step(self, active: ActiveSet, exact: bool) -> Array:
        conditions = self.conditions
        matrix = conditions.linearise(exact)
        if not conditions.finite:
            raise Declined("the model or its derivative is not finite")
        if not (exact or conditions.convex):
            raise Declined("the cost is not convex")
        active.set_magnitude(conditions.magnitude)
        active.use(matrix, conditions.z)
        step = active.step(conditions.z, conditions.residual)
        self.iterations += 1
        if exact:
            primal = step * conditions.is_variable
            if primal.dot(matrix.dot(primal)) <= 0:  # it would head for a saddle point
                return self._fresh_step(active, exact=False)
        return step

    def _search(self, active: ActiveSet, origin: Array, step: Array) -> None:
        """Move from `origin` by the longest part of `step` that lowers the merit function."""
        conditions = self.conditions
        conditions.z[:], active.on_pins = origin, False
        conditions.evaluate()
        penalty = 2 * np.maximum(np.abs(origin + step), 0.1 * np.abs(origin))
        merit, length = conditions.cost + penalty.dot(active.violation(conditions.residual)), 1.0
        while length > _SHORTEST_STEP:
            conditions.z[:] = origin + length * step
            if conditions.evaluate():
                reached = conditions.cost + penalty.dot(active.violation(conditions.residual))
                if reached <= merit:
                    return
            length *= 0.5
        raise Declined("the line search failed")

    def _size(self, step: Array) -> float:
        """Return the largest relative change of one of the model's quantities."""
        relative = step * self.conditions.weights
        return abs(relative.item(idamax(relative))) + 0 * relative.dot(relative)  # keeps a NaN

    def _check_feasible(self, active: ActiveSet) -> None:
        conditions = self.conditions
        allowed = 200 * _TOLERANCE * active.row_sizes(conditions.z) + 1e-13
        for _ in range(2):  # the residual is from before the last step, which is usually enough
            if not np.count_nonzero(~(active.violation(conditions.residual) <= allowed)):
                return
            conditions.evaluate()
        raise Declined("the constraints cannot all be met")
