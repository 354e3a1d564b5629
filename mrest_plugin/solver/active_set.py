"""One Newton step with bounds: a quadratic programme, solved by exchanging active bounds.

An unknown is *pinned* if its value is known: a variable on a bound, or the zero multiplier of an
inactive row. Its column of Newton's matrix is then replaced by a unit vector, so that its place in
the solution holds its complement: the variable's multiplier, or minus the row's new value. The
pattern of the matrix never changes, and one solve shows which bounds to add and which to drop.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.checks import Array
from .banded import BandMatrix

_MAX_EXCHANGES = 60
# Exchanging all wrong bounds at once is quick but can cycle. After this, one goes at a time.
_BLOCK_EXCHANGES = 8
_FEASIBLE = 1e-11
# Proximal terms, relative to the variables' magnitudes. They change the steps, not where they end.
_PRIMAL_DAMPING, _DUAL_DAMPING = 1e-10, 1e-14


class Declined(Exception):
    """The fast path cannot solve this problem. The message says why."""


class ActiveSet:
    """The bounds of one solve, and which of them are active. All vectors are in band order.

    Attributes
    ----------
    side : ndarray
        -1 on the lower bound, 1 on the upper one, 0 between them.
    open : ndarray of int
        The unknowns whose bounds may or may not be active.
    on_pins : bool
        Whether the pinned unknowns have been at their values since the active set last changed.
    magnitude : ndarray
        The typical size of each variable that is one of the model's quantities, else 0.
    complement : ndarray
        The last solve's multipliers of pinned variables, and minus the values of inactive rows.
    """

    def __init__(self, is_variable: Array, lower: Array, upper: Array, side: Array) -> None:
        self._is_variable, self.lower, self.upper = is_variable, lower, upper
        self._equal = lower == upper
        self.open = (((lower > -np.inf) | (upper < np.inf)) ^ self._equal).nonzero()[0]
        self.side = np.zeros(len(side))
        if len(self.open):
            self._open_variable = is_variable.take(self.open)
            self._limits = lowest, highest = lower.take(self.open), upper.take(self.open)
            if np.count_nonzero(lowest > highest):
                raise Declined("a lower bound is above its upper bound")
            guess = side.take(self.open)
            self.side.put(self.open, guess * np.isfinite(np.where(guess < 0, lowest, highest)))
        self.magnitude = self.complement = self.side
        self.damped = False
        self._pin()
        self.on_pins = True

    def _pin(self) -> None:
        active, bound = self._equal, self.upper
        if len(self.open):
            active, bound = active | (self.side != 0), np.where(self.side < 0, self.lower, bound)
        self.pinned = (active == self._is_variable).nonzero()[0]
        self.target = np.where(active, bound, 0.0)
        self.pins = self.target.take(self.pinned)
        self.target.put(self.pinned, 0.0)
        self.on_pins = False

    def set_magnitude(self, magnitude: Array) -> None:
        self.magnitude = magnitude
        if len(self.open):
            (lower, upper), size = self._limits, magnitude.take(self.open)
            self._floor = lower - _FEASIBLE * (size + abs(lower))
            self._ceiling = upper + _FEASIBLE * (size + abs(upper))

    def use(self, matrix: BandMatrix, z: Array) -> None:
        """Take steps with this matrix from now on."""
        self.matrix = matrix
        if not self.damped and matrix.factor(self.pinned, None):
            return
        self.damped = True
        dual = -_DUAL_DAMPING * self.row_sizes(z) ** 2 - 1e-30
        for primal in (0.0, _PRIMAL_DAMPING / max(self.magnitude.max(), 1.0) ** 2):
            if matrix.factor(self.pinned, np.where(self._is_variable, primal, dual)):
                return
        raise Declined("singular matrix")

    def row_sizes(self, z: Array) -> Array:
        """Return the size of the terms that each row is made of."""
        return self.matrix.magnitudes(np.maximum(self.magnitude, abs(z) * self._is_variable))

    def step(self, z: Array, residual: Array) -> Array:
        """Return the change of the unknowns that solves the linearised problem."""
        for exchange in range(_MAX_EXCHANGES):
            right = self.target - residual
            offset: Any = 0.0
            if not self.on_pins:
                move = np.zeros(len(z))
                move[self.pinned] = offset = self.pins - z[self.pinned]
                right -= self.matrix.dot(move)
            self.complement = self.matrix.solve(right)
            step = self.complement.copy()
            step.put(self.pinned, offset)
            if not len(self.open) or not self._exchange(z, step, exchange >= _BLOCK_EXCHANGES):
                return step
            self._pin()
            self.damped = True  # bounds that are added together may depend on each other
            self.use(self.matrix, z)
        raise Declined("the active set did not settle")

    def _exchange(self, z: Array, step: Array, single: bool) -> bool:
        """Add violated bounds and drop those that pull the wrong way. Tell whether any was."""
        unknown, complement = (z + step).take(self.open), self.complement.take(self.open)
        side = self.side.take(self.open)
        value = np.where(self._open_variable, unknown, -complement)
        pull = np.where(self._open_variable, complement, unknown) * side
        above = value > self._ceiling
        wrong = np.where(side == 0, above | (value < self._floor), pull < 0)
        if not np.count_nonzero(wrong):
            return False
        changed = np.flatnonzero(wrong)
        if single:
            excess = np.maximum(value - self._ceiling, self._floor - value)
            changed = changed[[np.argmin(pull[changed] if pull.min() < 0 else -excess[changed])]]
        self.side[self.open[changed]] = np.where(side == 0, 2.0 * above - 1.0, 0.0)[changed]
        return True

    def violation(self, residual: Array) -> Array:
        """Return how far each row is outside its bounds; 0 for a variable."""
        outside = np.maximum(np.maximum(self.lower - residual, residual - self.upper), 0.0)
        outside[self._is_variable] = 0.0
        return outside
