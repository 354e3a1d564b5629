"""The fast path: sequential quadratic programming from a warm start, run to convergence.

Each round linearises once and then reuses the factored matrix for as long as the steps shrink
quickly, since a residual costs a fraction of a Jacobian. The residual is always exact, so the
iteration ends where the optimality conditions hold. The first rounds leave out the curvature of the
model (Gauss-Newton), which is cheap and heads downhill; it is added if they are slow. A step that
is not followed by a much smaller one is cut back until an l1 merit function falls.

A saddle point repels Gauss-Newton steps, so they end on one only from a start of perfect symmetry,
such as x = 0 when x^2 is read. The first step is therefore made a little crooked. Steps with the
exact curvature have no such aversion, so there the signs of the pivots are checked.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ..budget import Effort
from ..programme import Declined, Programme, Solution
from .active_set import ActiveSet
from .convergence import STALLED, TOLERANCE, Convergence
from .kkt import Conditions
from .matrix import NewtonMatrix, largest, scatter
from .memo import Memo
from .search import LineSearch

_MAX_ROUNDS = 40
_GAUSS_NEWTON_ROUNDS = 2
# After this many rounds, a slow one must lower the merit function.
_PATIENT_ROUNDS = 4
# A factored matrix is reused while each step is at most this fraction of the one before.
_REUSE_RATE = 0.2
# After this many halvings of a step, how much it says for a kink.
_STUCK = {4: 2, 19: 100}
# The shares of the rows' curvature to try, until the matrix leads to a minimum.
_CURVATURES = (1.0, 0.9, 0.5)
# A step that leads away from a saddle point is lengthened by this many times itself.
_LEAP = 15
# How crooked the first step is, relative to the quantities.
_JITTER = 2e-6


class Task(NamedTuple):
    """One solve of a programme.

    Attributes
    ----------
    bounds, domain : ndarray
        The bounds to solve for, and equivalent ones that every iterate keeps to.
    watch : callable
        Given the start and the aim of a step that may be hindered by a kink, and how strong the
        suspicion is: 1 for slow convergence, more as less of the step is any good.
    inside : bool
        Whether the bounds have been moved off the edge of the model's domain.
    """

    start: Solution
    p: Array
    bounds: Array
    domain: Array
    effort: Effort
    watch: Callable[[Solution, Array, int], None]
    inside: bool = False


class Found(NamedTuple):
    """A local minimum, with the largest errors that the last step left in its rows and gradient."""

    solution: Solution
    cost: float
    inf_pr: float
    inf_du: float


class NotFinite(Exception):
    """The model or its derivative is not finite at `point`, or on a bound that it leads to."""

    def __init__(self, point: Solution) -> None:
        self.point = point


class NewtonSolver:
    """Solves one programme for changing parameters and bounds. No solve affects the next."""

    def __init__(self, programme: Programme) -> None:
        self._conditions = Conditions(programme)
        self._active = ActiveSet(self._conditions.is_variable)
        movable = self._conditions.is_quantity
        self._crooked = Memo(lambda fixed: scatter(len(fixed)) * (movable > fixed))
        self._curved = not all(term.derivatives.has_linear_rows for term in programme.terms)

    def solve(self, task: Task) -> Found:
        """Return a local minimum, or raise `Declined` or `NotFinite`."""
        conditions, n, z = self._conditions, self._conditions.n, self._conditions.z
        conditions.begin(task.p)
        self._task, start, active = task, task.start, self._active
        active.begin(task.bounds, start.side, task.effort.spend)
        self._x, self._lowest, self._highest = z[:n], task.domain[0, :n], task.domain[1, :n]
        self._judge = Convergence(conditions, active)
        self._line = LineSearch(conditions, active, self._advance)
        z[:n], z[n:] = start.values[:n], start.multipliers[n:]
        self._keep_inside()
        z.put(active.pinned, active.pins)
        last = self._iterate()
        self._advance(last)

        # The Lagrangian is stationary, so the last small step leaves it as it was.
        cost = conditions.cost + z[n:].dot((conditions.residual - active.target)[n:])
        error = self._judge.error
        other = self._judge.complement - error
        values, multipliers = np.concatenate([z[:n], -other[n:]]), z.copy()
        multipliers[:n] = other[:n]
        if len(active.bounds.open):
            values = np.minimum(np.maximum(values, active.bounds.lower), active.bounds.upper)
        solution = Solution(values, multipliers, active.side)
        return Found(solution, cost, self._judge.infeasibility, largest(error[:n]))

    def _iterate(self) -> Array:
        """Move z close to the optimum, and return the last step to it."""
        z = self._conditions.z
        size = stride = math.inf
        exact, crooked, stiffness = False, self._curved, 0.0
        for round_ in range(_MAX_ROUNDS):
            self._careful = round_ > 0
            step, saddle = self._fresh_step(exact, stiffness)
            self._task.effort.steps += 1
            self._line.mark()
            if saddle and self._judge.size(step) > stride:
                self._escape(step)
                stride = math.inf
                continue
            if round_ >= _GAUSS_NEWTON_ROUNDS:
                self._task.watch(self._point(z), z + step, 1)
            self._advance(step)
            before, size = size, self._judge.remeasure(step, round_ >= _PATIENT_ROUNDS)
            slow, stride = size > _REUSE_RATE * stride, size
            exact = exact or (slow and self._curved and (size < 0.1 or round_ >= _PATIENT_ROUNDS))
            last, trusted, size = self._correct(size, before, crooked)
            if last is not None:
                return last
            if trusted and (round_ < _PATIENT_ROUNDS or not slow or stride < 100 * STALLED):
                crooked, stiffness = False, stiffness / 10
            else:
                stiffness = stiffness / 10 if self._search(step) else 1.0
        raise Declined(self._judge.obstacle)

    def _fresh_step(self, exact: bool, stiffness: float) -> tuple[Array, bool]:
        """Return a step from a new matrix, and whether the exact one heads for a saddle point."""
        conditions, active = self._conditions, self._active
        multipliers, saddle = conditions.z[conditions.n :], False
        known = multipliers.copy() if exact else multipliers
        for share in _CURVATURES if exact else ():
            multipliers[:] = share * known  # they weigh the curvature, and the step finds them anew
            if (matrix := conditions.linearise(exact=True)) is None:
                break
            with suppress(Declined):  # as when dropping a bound uncovers a downward curve
                if self._use(matrix, stiffness):
                    step = active.step(conditions.z, conditions.residual)
                    if matrix.is_convex():
                        return step, saddle
            saddle = True
        if (matrix := conditions.linearise(exact=False)) is None:
            raise NotFinite(self._point(conditions.z))
        if not self._use(matrix, stiffness):
            raise Declined("the cost is not convex")
        return active.step(conditions.z, conditions.residual), saddle

    def _escape(self, step: Array) -> None:
        """Take a much longer step than this one, which only creeps away from a saddle point."""
        move = step * self._conditions.is_variable
        length = largest(move / self._active.matrix.scale)
        if length < 0.01:  # too close for the merit function to tell
            self._advance(step + 0.1 / length * move)
        else:
            self._advance(step + _LEAP * move)
            self._search(step + _LEAP * move)

    def _use(self, matrix: NewtonMatrix, stiffness: float) -> bool:
        """Factor `matrix`, and tell whether its steps head for a minimum."""
        conditions = self._conditions
        if stiffness:
            matrix.stiffen(conditions.z, conditions.residual, stiffness)
        matrix.careful |= self._careful
        self._active.use(matrix, conditions.magnitude)
        return matrix.is_convex()

    def _correct(
        self, size: float, before: float, crooked: bool
    ) -> tuple[Array | None, bool, float]:
        """Follow a step of this `size` with more from the same matrix, while they shrink quickly.

        Return the last one if they converge, whether the step can stand, and the size reached.
        """
        conditions, active = self._conditions, self._active
        trusted, reuses, guess = size < 100 * STALLED, 0, None
        if crooked:
            guess, size = -self._jitter(), max(size, 10 * _JITTER)
        while conditions.evaluate():
            try:
                correction = active.step(conditions.z, conditions.residual, guess)
            except Declined:  # the matrix no longer fits
                break
            self._task.effort.steps += 1
            smaller = self._judge.size(correction)
            # The first ratio flatters: the step before it also solved the linear part.
            remaining = smaller * (min(1.0, 4 * smaller / (size or 1.0)) if reuses else 1.0)
            stalled = smaller < STALLED and 0.5 * before < size < STALLED
            converged = remaining < TOLERANCE and smaller < 0.1 * _JITTER
            if (stalled or converged) and self._judge.is_minimum(correction):
                return correction, True, smaller
            trusted = trusted or smaller < 0.5 * size
            if not smaller < _REUSE_RATE * size:
                return None, trusted, size
            self._advance(correction)
            size, reuses, guess = smaller, reuses + 1, None
        return None, False, size

    def _jitter(self) -> Array:
        """Move each quantity a little, in no pattern and away from its bounds. Return the move."""
        z, active = self._conditions.z, self._active
        move = np.minimum(_JITTER * self._judge.typical, active.matrix.scale)
        move *= self._crooked(active.bounds.fixed)
        if len(active.bounds.open):
            move[z + move > active.bounds.upper] *= -1.0
        z += move
        return move

    def _search(self, step: Array) -> bool:
        """Keep as much of `step` as lowers the merit function, and tell whether that is all."""
        origin, whole = self._line.origin, True
        for halvings, finite in self._line.failures(step):
            on_bound = self._active.side[: self._conditions.n].any()
            if on_bound and not (finite or self._task.inside):
                raise NotFinite(self._point(origin))
            if halvings in _STUCK:
                self._task.watch(self._point(origin), origin + step, _STUCK[halvings])
            whole = False
        return whole

    def _advance(self, step: Array) -> None:
        self._conditions.z += step
        self._keep_inside()

    def _keep_inside(self) -> None:
        if len(self._active.bounds.open):
            np.minimum(np.maximum(self._x, self._lowest), self._highest, out=self._x)

    def _point(self, z: Array) -> Solution:
        """Return z as a start for another solve."""
        return Solution(z.copy(), z.copy(), self._active.side.copy())
