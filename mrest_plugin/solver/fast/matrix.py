"""Newton's matrix [H J'; J 0], solved by a sparse LDL' factorisation.

QDLDL does not pivot, so the diagonal is *regularised*: a little is added for each variable and
taken off for each row, in proportion to their natural `Scales`. Iterative refinement then removes
the effect.

The scale of a state whose process noise is tiny is underrated, and refinement is then slow. A trial
solve shows which variables those are, and their scales are stretched. If that fails too, SuperLU,
which pivots, takes over.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import qdldl
from scipy.sparse import csc_array, triu
from scipy.sparse.linalg import splu

from ...core.checks import Array
from ..programme import Declined
from .memo import Memo
from .scales import Scales

# The regularisation, in natural scales. The product must stay above the rounding error, or a
# row that depends on others gets a pivot of either sign.
_PRIMAL, _DUAL = 3e-10, 3e-6
_PIVOTED = 1e-13
# Refinement ends at a correction of this fraction of the solution, whose error is far smaller.
_REFINED = 1e-4
_REFINEMENTS = 4
_STRETCHES = 3


class NewtonMatrix:
    """A symmetric matrix with a fixed pattern, given by the entries of its upper triangle.

    Entries in the same place add up. `quantity` is that of `Programme`.

    Attributes
    ----------
    scale : ndarray
        The natural size of a change in each unknown. For a row, that is its multiplier.
    careful : bool
        Whether solutions are refined. An easy problem leaves that to Newton's iteration.
    pivoting : bool
        Whether SuperLU makes every factorisation from now on.
    """

    def __init__(self, rows: Array, columns: Array, size: int, quantity: Array) -> None:
        self._size, self._n = size, len(quantity)
        curved = rows[rows == columns]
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
        jacobian = columns[self._in_jacobian] - self._n, rows[self._in_jacobian]
        self._scales = Scales(*jacobian, size, quantity)
        self._separable = len(off) == len(self._in_jacobian)
        self._may_curve = np.zeros(size, bool)
        self._may_curve[curved] = True
        self._may_curve[: self._n] &= quantity < 0  # noise that the cost can curve along
        self._is_variable = np.arange(size) < self._n
        self._between = Memo(lambda free: free.take(rows) * free.take(columns))
        self._regularisation = np.where(self._is_variable, _PRIMAL, -_DUAL)

        self._upper.data[self._diagonal] = 1.0
        self._ldl = qdldl.Solver(self._upper, upper=True)
        self._accurate = False
        self._convex: bool | None = None
        self.reset()

    def reset(self) -> None:
        """Forget what the last problem needed, so that no result depends on an earlier one."""
        self._scales.widened, self.careful, self.pivoting = 0.0, False, False

    def fill(self, entries: Array, magnitude: Array) -> None:
        """Take new entries, and the size of each variable for when nothing else gives a scale."""
        self._values = np.bincount(self._places, entries, len(self._rows))
        self._both_values = self._values.take(self._both)
        self._curvature = self._values.take(self._diagonal)
        jacobian = self._values.take(self._in_jacobian)
        self._scales.fill(jacobian, self._curvature, magnitude[: self._n])

    def stiffen(self, z: Array, residual: Array, share: float) -> None:
        """Add curvature for noise in the straight part of a robust cost, where steps overshoot.

        It is `share` of that of the parabola about zero which touches the cost.
        """
        slope = residual - self.dot(z * ~self._is_variable)
        straight = self._may_curve & (self._curvature == 0) & (slope * z > 0)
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
        if self._scales.are_suspect(self.scale):
            self.careful = True
            for _ in range(_STRETCHES):
                if not self._stretched():
                    break
        if self.pivoting:
            self._factor_with_pivoting()

    def distrust(self) -> None:
        """Solve more exactly from now on: by refinement, or if that was in use, by pivoting."""
        if self.careful and not self.pivoting:
            self.pivoting = True
            self._factor_with_pivoting()
        self.careful, self._accurate = True, False

    def solve(self, right: Array) -> Array:
        """Return the solution for the free unknowns, and 0 for the others."""
        right = right * self._free
        while True:
            solution = self._substitute(right)
            if self._accurate or not self.careful:
                return solution
            for refinement in range(_REFINEMENTS):
                left = right - self.dot(solution) * self._free
                if self._added is not None:
                    left -= self._added * solution
                correction = self._substitute(left)
                solution += correction
                # Rows that depend on each other leave their multipliers open, so those may drift.
                error = largest((correction * self._weight * self._scales.held)[: self._n])
                sizes = np.abs(solution * self._weight) * self._scales.held
                if error <= _REFINED * max(sizes[: self._n].max(), _REFINED * sizes.max()):
                    self._accurate = not refinement
                    return solution
            if self._lu is not None or not np.isfinite(right).all():
                return solution
            self._try_harder()

    def is_convex(self) -> bool:
        """Tell whether the cost curves upwards along every direction that the free rows allow."""
        if self._convex is None:
            plainly = self._separable and not np.count_nonzero(self._curvature < 0)
            self._convex = plainly or bool(np.sum(self._ldl.factors()[1] > 0) >= self._n)
        return self._convex

    def _factor(self) -> None:
        free, data = self._free, self._upper.data
        pivots = self._scales.pivots(free, self._added)
        self._weight = np.sqrt(pivots)
        self.scale = 1 / self._weight
        np.multiply(self._values, self._between(free), out=data)
        data[self._diagonal] = self._diagonal_values * free + self._regularisation * pivots
        self._ldl.update(self._upper, upper=True)
        self._accurate = False
        self._lu: Any = None
        self._convex = None

    def _substitute(self, right: Array) -> Array:
        if self._lu is None:
            return self._ldl.solve(right)
        return self.scale * self._lu.solve(self.scale * right)

    def _stretched(self) -> bool:
        """Widen the scales of the variables that give way to a push, and tell whether any did."""
        push = (
            scatter(self._size) * self._weight * self._scales.held * self._free * self._is_variable
        )
        give = self._ldl.solve(push)
        if not largest((give * self._weight)[: self._n]) * _PRIMAL > _REFINED:
            return False
        # By the Cauchy-Schwarz inequality, no standard deviation is smaller than this.
        least = np.abs(give[: self._n]) / np.sqrt(abs(give.dot(push)))
        if not self._scales.widen(0.3 * least):
            return False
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
    sizes = np.abs(vector)
    return sizes.item(sizes.argmax()) if len(sizes) else 0.0  # quicker than max()


@lru_cache(maxsize=8)
def scatter(size: int) -> Array:
    """Return numbers between 0.2 and 1 that follow no pattern, but are the same every time."""
    return np.random.default_rng(0).uniform(0.2, 1.0, size)
