"""One Newton step with bounds: a quadratic programme, solved by exchanging active bounds.

An unknown is *pinned* if its value is known: a variable on a bound, or the zero multiplier of an
inactive row. Its column of Newton's matrix is then replaced by a unit vector, so that the same place
in the solution holds its complement: the variable's multiplier, or minus the row's new value. The
pattern of the matrix never changes, and one solve shows which bounds to add and which to drop.
"""

from __future__ import annotations

import numpy as np

from ..core.checks import Array
from .banded import BandMatrix

_MAX_EXCHANGES = 30
# Exchanging all wrong bounds at once is quick but can cycle. After this, one goes at a time.
_BLOCK_EXCHANGES = 8
_FEASIBLE = 1e-11
# Proximal terms, relative to the variables' magnitudes. They change the steps, not where they end.
_PRIMAL_DAMPING, _DUAL_DAMPING = 1e-10, 1e-15


class Declined(Exception):
    """The fast path cannot solve this problem. The message says why."""


class ActiveSet:
    """The bounds of one solve, and which of them are active. All vectors are in band order.

    Attributes
    ----------
    side : ndarray
        -1 on the lower bound, 1 on the upper one, 0 between them.
    magnitude : ndarray
        The typical size of each variable that is one of the model's quantities, else 0.
    complement : ndarray
        The last solve's multipliers of pinned variables, and minus the values of inactive rows.
    """

    def __init__(self, is_variable: Array, lower: Array, upper: Array, side: Array) -> None:
        self._is_variable, self.lower, self.upper = is_variable, lower, upper
        equal = lower == upper
        has_lower, has_upper = lower > -np.inf, upper < np.inf
        self._open = np.flatnonzero((has_lower | has_upper) & ~equal)
        self.side = equal.astype(float)
        if len(self._open):
            guess = side[self._open]
            self.side[self._open] = guess * np.where(
                guess < 0, has_lower[self._open], has_upper[self._open]
            )
            self._open_variable = is_variable[self._open]
        self.magnitude = self.complement = self.side
        self._damped = False
        self._pin()

    def _pin(self) -> None:
        active = self.side != 0
        bound = np.where(self.side < 0, self.lower, self.upper)
        self.pinned = np.flatnonzero(active == self._is_variable)
        self.target = np.where(active, bound, 0.0)
        self.pins = self.target[self.pinned]
        self.target[self.pinned] = 0.0

    def set_magnitude(self, magnitude: Array) -> None:
        self.magnitude = magnitude
        if len(self._open):
            lower, upper = self.lower[self._open], self.upper[self._open]
            size = magnitude[self._open]
            self._floor = lower - _FEASIBLE * (size + np.abs(lower))
            self._ceiling = upper + _FEASIBLE * (size + np.abs(upper))

    def use(self, matrix: BandMatrix) -> None:
        """Take steps with this matrix from now on."""
        self.matrix = matrix
        if not self._damped and matrix.factor(self.pinned, None):
            return
        self._damped = True
        size = np.where(self.magnitude > 0, self.magnitude, 1.0)
        dual = -_DUAL_DAMPING * matrix.magnitudes(self.magnitude) ** 2 - 1e-30
        damping = np.where(self._is_variable, _PRIMAL_DAMPING / size**2, dual)
        if not matrix.factor(self.pinned, damping):
            raise Declined("singular matrix")

    def step(self, z: Array, residual: Array) -> Array:
        """Return the change of the unknowns that solves the linearised problem."""
        for exchange in range(_MAX_EXCHANGES):
            right = self.target - residual
            offset = self.pins - z[self.pinned]
            if offset.any():
                move = np.zeros(len(z))
                move[self.pinned] = offset
                right -= self.matrix.dot(move)
            self.complement = self.matrix.solve(right)
            step = self.complement.copy()
            step[self.pinned] = offset
            if not len(self._open) or not self._exchange(z, step, exchange >= _BLOCK_EXCHANGES):
                return step
            self._pin()
            self._damped = True  # bounds that are added together may depend on each other
            self.use(self.matrix)
        raise Declined("the active set did not settle")

    def _exchange(self, z: Array, step: Array, single: bool) -> bool:
        """Add violated bounds and drop those that pull the wrong way. Tell whether any was."""
        unknown, complement = (z + step)[self._open], self.complement[self._open]
        side = self.side[self._open]
        value = np.where(self._open_variable, unknown, -complement)
        pull = np.where(self._open_variable, complement, unknown) * side
        above = value > self._ceiling
        wrong = np.where(side == 0, above | (value < self._floor), pull < 0)
        if not wrong.any():
            return False
        changed = np.flatnonzero(wrong)
        if single:
            excess = np.maximum(value - self._ceiling, self._floor - value)
            changed = changed[[np.argmin(pull[changed] if pull.min() < 0 else -excess[changed])]]
        self.side[self._open[changed]] = np.where(side == 0, 2.0 * above - 1.0, 0.0)[changed]
        return True

    def violation(self, residual: Array) -> Array:
        """Return how far each row is outside its bounds; 0 for a variable."""
        outside = np.maximum(np.maximum(self.lower - residual, residual - self.upper), 0.0)
        outside[self._is_variable] = 0.0
        return outside
