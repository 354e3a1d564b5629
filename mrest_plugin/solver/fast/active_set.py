"""One Newton step with bounds: a quadratic programme, solved by exchanging active bounds.

An unknown is *pinned* if its value is known: a variable on a bound, or the zero multiplier of an
inactive row. Newton's equations are solved for the others, and what is left over in the pinned
ones' equations is their *complement*: the variable's multiplier, or minus the row's new value. So
one solve shows which bounds to add and which to drop.

Exchanging all wrong bounds at once usually settles in a few solves. Where it does not, as when a
long spell on a bound is peeled off stage by stage, an interior-point method finds the active set.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ..programme import Declined
from .interior import interior_step
from .matrix import NewtonMatrix, largest
from .memo import Memo

_EXCHANGES = 8
_FEASIBLE = 1e-11
# The error of a solve, relative to its largest entry in natural scales.
_SOLVE_ERROR = 1e-9


class Bounds(NamedTuple):
    """The bounds of the unknowns, sorted by kind.

    Attributes
    ----------
    fixed : ndarray of bool
        The unknowns whose two bounds are equal.
    open : ndarray of int
        The unknowns whose bounds may or may not be active.
    of_open : tuple of ndarray
        Which of those are variables, and their lower and upper bounds.
    """

    lower: Array
    upper: Array
    fixed: Array
    open: Array
    of_open: tuple[Array, Array, Array]


class ActiveSet:
    """The bounds of the solve that `begin` starts, and which of them are active.

    Attributes
    ----------
    bounds : Bounds
    side : ndarray
        -1 on the lower bound, 1 on the upper one, 0 between them.
    free : ndarray
        0 for the unknowns that are `pinned`, whose values are `pins`, and 1 for the others.
    target : ndarray
        The bound of each active row, and 0 elsewhere.
    """

    def __init__(self, is_variable: Array) -> None:
        self._is_variable = is_variable
        self._sorted, self._pinning = Memo(self._sort), Memo(self._pins_for)

    def begin(self, bounds: Array, side: Array, spend: Callable[[], None]) -> None:
        """Start from a guess of each `side`. `spend` is called before each factorisation."""
        self.bounds, self._spend = self._sorted(bounds), spend
        places, (_, lower, upper) = self.bounds.open, self.bounds.of_open
        self.side = np.zeros(len(side))
        if len(places) and np.count_nonzero(guess := side.take(places)):
            self.side.put(places, guess * np.isfinite(np.where(guess < 0, lower, upper)))
        self._pin()

    def _sort(self, bounds: Array) -> Bounds:
        lower, upper = bounds[0].copy(), bounds[1].copy()
        if np.count_nonzero(lower <= upper) < len(lower):
            raise Declined("a lower bound is above its upper bound")
        fixed = lower == upper
        places = (((lower > -np.inf) | (upper < np.inf)) ^ fixed).nonzero()[0]
        of_open = self._is_variable.take(places), lower.take(places), upper.take(places)
        return Bounds(lower, upper, fixed, places, of_open)

    def _pin(self) -> None:
        pinning = self._pinning(self.bounds.lower, self.bounds.upper, self.side)
        self.free, self.pinned, self.pins, self.target = pinning

    def _pins_for(self, lower: Array, upper: Array, side: Array) -> tuple[Array, ...]:
        active = (lower == upper) | (side != 0)
        is_pinned = active == self._is_variable
        target = np.where(active, np.where(side < 0, lower, upper), 0.0)
        pinned = is_pinned.nonzero()[0]
        pins = target.take(pinned)
        target.put(pinned, 0.0)
        return 1.0 - is_pinned, pinned, pins, target

    def use(self, matrix: NewtonMatrix, magnitude: Array) -> None:
        """Take steps with this matrix from now on. `magnitude` is the variables' typical size."""
        self.matrix, self._magnitude = matrix, magnitude
        self._spend()
        matrix.factor(self.free)

    def step(self, z: Array, residual: Array, guess: Array | None = None) -> Array:
        """Return the change of the unknowns that solves the linearised problem.

        What the problem leaves open is taken from `guess`.
        """
        step = self._settled_step(z, residual, guess)
        if step is not None:
            return step
        bounds = self.bounds.lower, self.bounds.upper
        interior, side = interior_step(
            self.matrix, z, residual, bounds, self._is_variable, self._spend
        )
        self._activate(side.copy())
        step = self._settled_step(z, residual, interior)
        if step is not None:
            return step
        self._activate(side)  # the bounds that are still in doubt make no difference to the cost
        return interior

    def _activate(self, side: Array) -> None:
        self.side, self.matrix.careful = side, True
        self._pin()
        self.use(self.matrix, self._magnitude)

    def complement(self, step: Array) -> Array:
        """Return the complements of the pinned unknowns after the last `step`."""
        return -self._residual - self.matrix.dot(step)

    def violation(self, residual: Array) -> Array:
        """Return how far each row is outside its bounds; 0 for a variable."""
        lower, upper = self.bounds.lower, self.bounds.upper
        outside = np.maximum(np.maximum(lower - residual, residual - upper), 0.0)
        outside[self._is_variable] = 0.0
        return outside

    def _settled_step(self, z: Array, residual: Array, guess: Array | None) -> Array | None:
        self._residual = residual
        for _ in range(_EXCHANGES):
            right, now = self.target - residual, z.take(self.pinned)
            if guess is None and now.tobytes() == self.pins.tobytes():
                step = self.matrix.solve(right)
            else:
                step = np.zeros(len(z)) if guess is None else guess.copy()
                step[self.pinned] = self.pins - now
                step += self.matrix.solve(right - self.matrix.dot(step))
            if not len(self.bounds.open) or not self._exchange(z, step):
                return step
            self._activate(self.side)
        return None

    def _exchange(self, z: Array, step: Array) -> bool:
        """Add violated bounds and drop those that pull the wrong way. Tell whether any was."""
        places, (is_variable, lower, upper) = self.bounds.open, self.bounds.of_open
        side, unknown = self.side.take(places), (z + step).take(places)
        only_variables = is_variable[-1]  # as they come before the rows
        if only_variables and not np.count_nonzero(side):  # no complement is needed
            value, wrong = unknown, (unknown > upper) | (unknown < lower)
        else:
            value, multiplier = unknown, self.complement(step).take(places)
            if not only_variables:
                value = np.where(is_variable, unknown, -multiplier)
                multiplier = np.where(is_variable, multiplier, unknown)
            wrong = np.where(side, multiplier * side < 0, (value > upper) | (value < lower))
        if not np.count_nonzero(wrong):
            return False

        scale = self.matrix.scale
        error = _SOLVE_ERROR * largest(step / scale * self._is_variable)
        allowed = error * np.where(is_variable, scale[places], 1 / scale[places])
        allowed += _FEASIBLE * (self._magnitude[places] + np.abs(value))
        wrong &= (side != 0) | (np.maximum(value - upper, lower - value) > allowed)
        self.side[places[wrong]] = np.where(side, 0.0, 2.0 * (value > upper) - 1.0)[wrong]
        return bool(wrong.any())
