"""A natural scale for each unknown, so that "small" does not depend on the model's units.

It is found as a standard deviation would be. The cost gives that of the noise, the noise gives that
of the rows that hold it, and those rows give that of their other variables, and so on. It need only
be right to a factor of a hundred or so.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from .memo import Memo

_SWEEPS = 3
# Scales relative to a variable's magnitude: the one to guess, one that is suspect, and the least.
_GUESS, _FINE, _FINEST = 1e-2, 1e-5, 1e-8


class _Sources(NamedTuple):
    """Where scales come from: the variables' `own` precision, if they are noise that has a cost.

    `variance` is that of such noise, and 0 for all other variables.
    """

    own: Array
    is_source: Array
    variance: Array


class Scales:
    """The scales for a Jacobian with entries at (`row`, `variable`), among `size` unknowns.

    Attributes
    ----------
    widened : ndarray or float
        A least scale for each variable.
    held : ndarray of bool or True
        Which unknowns the cost's curvature or an active row has any hold on. The rest run off until
        a bound stops them.
    """

    def __init__(self, row: Array, variable: Array, size: int, quantity: Array) -> None:
        self._row, self._variable = row, variable
        self._n, self._m = len(quantity), size - len(quantity)
        self._is_noise, self._group = quantity < 0, quantity + 1
        self._sources = Memo(self._find_sources)
        self.widened: Any = 0.0
        self.held: Any = True

    def fill(self, jacobian: Array, curvature: Array, magnitude: Array) -> None:
        """Take the Jacobian's entries, the Hessian's diagonal and the variables' magnitudes."""
        self._squares, self._curvature = jacobian * jacobian, curvature[: self._n]
        self._magnitude = magnitude

    def pivots(self, free: Array, added: Array | None) -> Array:
        """Return 1 / variance for each variable, and the variance of its value for each row.

        See `NewtonMatrix.factor` for the arguments.
        """
        n = self._n
        moving, active = free[:n], free[n:]
        if added is None:
            sources = self._sources(self._curvature)
        else:
            sources = self._find_sources(self._curvature, added[:n])
        precision = self._precisions(sources, moving, active)
        # Noise that is lost in a quantity's rounding error gives it no scale.
        least = np.maximum(_FINEST * self._magnitude, self.widened)
        variance = np.maximum(1 / precision, least * least)
        spread = self._of_rows(moving * variance)
        if added is not None:
            spread -= added[n:]
        if np.count_nonzero(spread) < self._m:  # such a row holds only pinned variables
            spread += (spread == 0) * (self._of_rows(self._guess()) + 1e-30)
        return np.concatenate([1 / variance, spread])

    def widen(self, least: Array) -> bool:
        """Make the variables' scales at least this wide, and tell whether that changes much."""
        # Along a direction that nothing holds there is no limit, but a bound may yet hold it.
        least, before = np.fmin(least, np.maximum(10 * self._magnitude, 1.0)), self.widened
        self.widened = np.maximum(before, least)
        return bool(np.any(least > 2 * before))

    def are_suspect(self, scale: Array) -> bool:
        """Tell whether a scale may be so far too small that a solve would not show it."""
        return bool(np.count_nonzero(scale[: self._n] < _FINE * self._magnitude))

    def _find_sources(self, curvature: Array, added: Any = 0.0) -> _Sources:
        own, is_source = np.abs(curvature) + added, self._is_noise & (curvature > 0)
        return _Sources(own, is_source, 1 / np.where(is_source, own, np.inf))

    def _precisions(self, sources: _Sources, moving: Array, active: Array) -> Array:
        """Spread the precision of the noise to the other variables. Infinity is not yet known."""
        (own, is_source, variance), self.held = sources, True
        for _ in range(_SWEEPS):
            spread = self._of_rows(moving * variance)
            told = self._of_variables(active / np.where(spread, spread, np.inf))
            precision = np.where(is_source, own, np.where(told, told + own, np.inf))
            unknown = precision == np.inf
            if not np.count_nonzero(unknown):
                return precision
            precision = self._shared(precision)
            unknown = precision == np.inf
            if not unknown.dot(moving):
                return np.where(unknown, 1.0, precision)
            variance = 1 / precision
        self.held = np.append(own + self._of_variables(active) > 0, np.ones(self._m, bool))
        # No noise reaches these, but a prior may.
        precision = self._shared(np.where(unknown & (own > 0), own, precision))
        return np.where(precision == np.inf, 1 / self._guess(), precision)

    def _shared(self, precision: Array) -> Array:
        """Fill in unknown precisions: a quantity has much the same scale wherever it occurs."""
        known = precision < np.inf
        sums = np.bincount(self._group, np.where(known, precision, 0.0))
        means = np.fmin(sums / np.bincount(self._group, known), np.inf)
        means[0] = np.inf  # the noise is no one quantity
        return np.where(known, precision, means.take(self._group))

    def _of_rows(self, variances: Array) -> Array:
        return np.bincount(self._row, self._squares * variances.take(self._variable), self._m)

    def _of_variables(self, precisions: Array) -> Array:
        return np.bincount(self._variable, self._squares * precisions.take(self._row), self._n)

    def _guess(self) -> Array:
        return np.where(self._magnitude > 1e-20, _GUESS * self._magnitude, 1.0) ** 2
