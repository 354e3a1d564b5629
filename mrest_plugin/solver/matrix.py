"""Newton's matrix [H J'; J 0], solved by a sparse LDL' factorisation.

QDLDL does not pivot, so the diagonal is *regularised*: a little is added for each variable and
taken off for each row. Iterative refinement then removes the effect. "A little" must not depend on
the model's units, so it is measured against a natural `scale` of each unknown, found as a standard
deviation would be: the cost gives that of the noise, the noise gives that of the rows that hold it,
those rows give that of their other variables, and so on.

That underrates a state whose process noise is tiny, and refinement is then slow. A trial solve
shows which unknowns those are, and their scales are stretched. If that fails too, SuperLU, which
pivots, takes over.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import qdldl
from scipy.linalg.blas import idamax
from scipy.sparse import csc_array, triu
from scipy.sparse.linalg import splu

from ..core.checks import Array
from .programme import Declined

# The regularisation, in natural scales. The product must stay well above the rounding error, or a
# row that depends on others gets a pivot of either sign.
_PRIMAL, _DUAL = 1e-8, 1e-6
_PIVOTED = 1e-13
# Refinement ends at a correction of this fraction of the solution, whose error is far smaller.
_REFINED = 1e-4
_REFINEMENTS = 4
_STRETCHES = 2
_SWEEPS = 3
# Scales relative to a variable's magnitude: one that is suspect, and the least.
_FINE, _FINEST = 1e-5, 1e-8


class NewtonMatrix:
    """A symmetric matrix with a fixed pattern, given by the entries of its upper triangle.

    Entries in the same place add up. `is_quantity` has an entry for each variable.

    Attributes
    ----------
    scale : ndarray
        The natural size of a change in each unknown. For a row, that is its multiplier.
    """

    def __init__(self, rows: Array, columns: Array, size: int, is_quantity: Array) -> None:
        self._size, self._n, self._is_noise = size, len(is_quantity), ~is_quantity
        keys = np.concatenate([columns * size + rows, np.arange(size) * (size + 1)])
        keys, places = np.unique(keys, return_inverse=True)
        self._places, self._diagonal = places[: len(rows)], places[len(rows) :]
        self._columns, self._rows = columns, rows = np.divmod(keys, size)
        starts = np.append(0, self._diagonal + 1)
        self._upper = csc_array((np.zeros(len(keys)), rows, starts), shape=(size, size))

        off = np.flatnonzero(rows != columns)
        self._both = np.concatenate([np.arange(len(keys)), off])
        self._both_rows = np.concatenate([rows, columns[off]])
        self._both_columns = np.concatenate([columns, rows[off]])
        self._in_jacobian = off[columns[off] >= self._n]
        self._jacobian = columns[self._in_jacobian] - self._n, rows[self._in_jacobian]
        self._separable = len(off) == len(self._in_jacobian)
        self._may_curve = np.zeros(size, bool)
        self._may_curve[rows[self._places[rows[self._places] == columns[self._places]]]] = True
        self._may_curve[: self._n] &= self._is_noise
        self._is_variable = np.arange(size) < self._n
        self._regularisation = np.where(self._is_variable, _PRIMAL, -_DUAL)

        self._upper.data[self._diagonal] = 1.0
        self._ldl = qdldl.Solver(self._upper, upper=True)
        self._accurate = False
        self._convex: bool | None = None
        self.reset()

    def reset(self) -> None:
        """Forget what the last problem needed, so that no result depends on an earlier one."""
        self._widened: Any = 0.0

    def fill(self, entries: Array, magnitude: Array) -> None:
        """Take new entries, and the size of each variable for when nothing else gives a scale."""
        self._values = np.bincount(self._places, entries, len(self._rows))
        self._both_values = self._values.take(self._both)
        self._squares = self._values.take(self._in_jacobian) ** 2
        self._curvature = self._values.take(self._diagonal)
        self._magnitude = magnitude[: self._n]

    def stiffen(self, z: Array, residual: Array, share: float) -> None:
        """Add curvature for noise in the straight part of a robust cost, where steps overshoot.

        It is `share` of that of the parabola about zero which touches the cost.
        """
        slope = residual - self.dot(z * ~self._is_variable)
        straight = self._is_variable & self._may_curve & (self._curvature == 0) & (slope * z > 0)
        self._curvature[straight] = share * slope[straight] / z[straight]
        self._values[self._diagonal] = self._curvature
        self._both_values = self._values.take(self._both)

    def dot(self, vector: Array) -> Array:
        terms = self._both_values * vector.take(self._both_columns)
        return np.bincount(self._both_rows, terms, self._size)

    def term_sizes(self, vector: Array) -> Array:
        """Return the size of the terms in each entry of ``dot(vector)``."""
        terms = np.abs(self._both_values * vector.take(self._both_columns))
        return np.bincount(self._both_rows, terms, self._size)

    def factor(self, free: Array, added: Array | None = None) -> None:
        """Factor the part where `free` is 1, and not 0, with `added` on the diagonal."""
        self._free, self._added, self._retries = free, added, 0
        self._diagonal_values = self._curvature if added is None else self._curvature + added
        self._factor()
        # A solve with a large right side could hide that these scales are far too small.
        for _ in range(_STRETCHES):
            if not largest(self._magnitude * (self._weight * free)[: self._n]) > 1 / _FINE:
                break
            if not self._stretched():
                break

    def solve(self, right: Array) -> Array:
        """Return the solution for the free unknowns, and 0 for the others."""
        right = right * self._free
        while True:
            solution = self._substitute(right)
            if self._accurate:  # Newton's iteration itself removes what error is left
                return solution
            for refinement in range(_REFINEMENTS):
                left = right - self.dot(solution) * self._free
                if self._added is not None:
                    left -= self._added * solution
                correction = self._substitute(left)
                solution += correction
                # Rows that depend on each other leave their multipliers open, so those may drift.
                error = largest((correction * self._judged)[: self._n])
                sizes = solution * self._judged
                if error <= _REFINED * largest(sizes[: self._n]) or error <= _PRIMAL * largest(
                    sizes
                ):
                    self._accurate = not refinement
                    return solution
            if self._lu is not None or not np.isfinite(right).all():
                return solution
            self._try_harder()

    def is_convex(self) -> bool:
        """Tell whether the cost curves upwards along every direction that the free rows allow."""
        if self._convex is None:
            self._convex = (self._separable and self._curvature.min() >= 0) or (
                int(np.count_nonzero(self._ldl.factors()[1] > 0)) >= self._n
            )
        return self._convex

    def _factor(self) -> None:
        free, data = self._free, self._upper.data
        pivots, held = self._natural_pivots(np.abs(self._diagonal_values))
        self._weight = np.sqrt(pivots)
        self.scale, self._judged = 1 / self._weight, self._weight * held
        np.multiply(self._values, free.take(self._rows) * free.take(self._columns), out=data)
        data[self._diagonal] = self._diagonal_values * free + self._regularisation * pivots
        self._ldl.update(self._upper, upper=True)
        self._accurate = False
        self._lu: Any = None
        self._convex = None

    def _substitute(self, right: Array) -> Array:
        if self._lu is None:
            return self._ldl.solve(right)
        return self.scale * self._lu.solve(self.scale * right)

    def _natural_pivots(self, diagonal: Array) -> tuple[Array, Any]:
        """Return 1 / variance for each variable, and the variance of its value for each row.

        Also tell which unknowns are held at all. The rest run off until a bound stops them.
        """
        n, (row, variable), squares = self._n, self._jacobian, self._squares
        free, active, own, count = self._free[:n], self._free[n:], diagonal[:n], self._size - n

        def of_rows(variances: Array) -> Array:
            return np.bincount(row, squares * variances.take(variable), count)

        known = own * (self._is_noise & (self._curvature[:n] > 0))
        precision = known
        for _ in range(_SWEEPS):
            spread = of_rows(_ratio(free, precision))
            told = np.bincount(
                variable,
                squares * _ratio(active, spread + diagonal[n:] * (spread > 0)).take(row),
                n,
            )
            precision = np.where(known > 0, known, (told + own) * (told > 0))
            if np.count_nonzero(precision + (1 - free)) == n:
                break
        held: Any = True
        if np.count_nonzero(precision) < n:
            in_rows = np.bincount(variable, squares * active.take(row), n)
            held = np.append(own + in_rows > 0, np.ones(count, bool))
            guess = np.where(own > 0, own, self._guessed_variances() ** -1)
            precision = np.where(precision > 0, precision, guess)
        # Noise that is lost in a quantity's rounding error gives it no scale.
        precision = np.minimum(
            precision, np.maximum(_FINEST * self._magnitude, self._widened) ** -2
        )
        spread = of_rows(free / precision) + diagonal[n:]
        if np.count_nonzero(spread) < count:
            guess = of_rows(self._guessed_variances())
            spread = np.where(spread > 0, spread, np.where(guess > 0, guess, 1e-12))
        return np.concatenate([precision, spread]).clip(1e-150, 1e150), held

    def _guessed_variances(self) -> Array:
        return np.where(self._magnitude > 1e-20, 1e-2 * self._magnitude, 1.0) ** 2

    def _stretched(self) -> bool:
        """Widen the scales of the variables that give way to a push, and tell whether any did."""
        push = scatter(self._size) * self._judged * self._free * self._is_variable
        softness = np.abs(self._ldl.solve(push) * self._weight)[: self._n]
        if not softness.max() * _PRIMAL > _REFINED:
            return False
        wider = self.scale[: self._n] * np.sqrt(np.fmin(softness, 1 / _PRIMAL))
        self._widened = np.where(softness > 10, wider, self._widened)
        self._factor()
        return True

    def _try_harder(self) -> None:
        self._retries += 1
        if self._retries > _STRETCHES or not self._stretched():
            self._factor_with_pivoting()

    def _factor_with_pivoting(self) -> None:
        upper, scale = self._upper.copy(), self.scale
        upper.data *= scale[self._rows] * scale[self._columns]
        least = np.copysign(_PIVOTED, self._regularisation)
        upper.data[self._diagonal] = self._diagonal_values * self._free * scale**2 + least
        if not np.isfinite(upper.data).all():
            raise Declined("the matrix is not finite")
        try:
            self._lu = splu(csc_array(upper + triu(upper, 1).T))
        except RuntimeError:
            raise Declined("singular matrix") from None


def largest(vector: Array) -> float:
    """Return the largest absolute value, or NaN if there is one."""
    return abs(vector.item(idamax(vector))) + 0 * vector.dot(vector) if len(vector) else 0.0


@lru_cache(maxsize=8)
def scatter(size: int) -> Array:
    """Return numbers between 0.2 and 1 that follow no pattern, but are the same every time."""
    return np.random.default_rng(0).uniform(0.2, 1.0, size)


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with 0 where the denominator is 0."""
    return numerator / np.where(denominator, denominator, np.inf)
