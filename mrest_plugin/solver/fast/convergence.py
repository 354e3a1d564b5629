"""How large a step is, and whether a small one means that a minimum has been reached.

A step is measured on each of the model's quantities, relative to that quantity's own size in the
programme, so the units of a model do not matter.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...core.checks import Array
from ..programme import Declined
from .active_set import ActiveSet
from .kkt import Conditions
from .matrix import largest

TOLERANCE = 1e-8
STALLED = 1e-7
"""Steps under this that no longer shrink are rounding error."""
# A change of under this many natural scales makes no difference to the cost.
_NEGLIGIBLE = 1e-3


class Convergence:
    """The judge of one solve.

    Attributes
    ----------
    typical : ndarray
        The size that a change of each quantity is measured against.
    obstacle : str
        Why there is no minimum yet.
    complement, error : ndarray
        After `is_minimum`: the `ActiveSet`'s, and what is left of the free unknowns' equations.
    infeasibility : float
        The largest `error` of a row.
    """

    def __init__(self, conditions: Conditions, active: ActiveSet) -> None:
        self._conditions, self._active = conditions, active
        self._weights: Any = 0.0
        self.obstacle = "no convergence"

    def size(self, step: Array) -> float:
        """Return the largest relative change of one of the model's quantities."""
        return largest(step * self._weights)

    def remeasure(self, step: Array, impatient: bool) -> float:
        """Bring `typical` up to date after the first `step` from a new matrix, and return its size.

        A quantity that is zero but for rounding never converges relative to itself. If `impatient`,
        it is no longer waited for.
        """
        conditions, negligible = self._conditions, _NEGLIGIBLE * self._active.matrix.scale
        for _ in range(2):
            # A quantity that is all but zero is judged by its scale, which may be far too wide.
            greatest = largest(conditions.magnitude)
            least = np.minimum(negligible, 1e-6 * max(greatest, 1.0))
            self.typical = np.maximum(conditions.magnitude, least)
            self._weights = conditions.is_quantity / self.typical
            if impatient:
                self._weights[self.typical < 1e-14 * greatest] = 0.0
            size = self.size(step)
            if size < 0.1:
                break
            conditions.measure()  # the start said little about the magnitudes
        if not size < math.inf:
            raise Declined("the step is not finite")
        return size

    def is_minimum(self, last: Array) -> bool:
        """Tell whether z + `last` is a minimum, given that the quantities hardly move any more."""
        conditions, active, n = self._conditions, self._active, self._conditions.n
        matrix, z = active.matrix, conditions.z
        settled = largest(last / matrix.scale) < _NEGLIGIBLE
        if not settled:
            # Steps can be tiny although they matter: from an unrefined solve, or on a steep slope.
            careful, matrix.careful = matrix.careful, True
            allowed = (
                _NEGLIGIBLE * matrix.scale + STALLED * np.abs(z) + 1e-14 * conditions.magnitude
            )
            if not careful or np.any((np.abs(last) > allowed)[:n]):
                return False
        self.complement = active.complement(last)
        self.error = (self.complement + active.target) * active.free
        self.infeasibility = largest(self.error[n:])
        # The steps also vanish, while the multipliers grow, if rows contradict each other or their
        # regularisation is too large. Pivoting tells which.
        if not (settled and self.infeasibility < 0.1 * TOLERANCE):
            sizes = np.maximum(conditions.magnitude, np.abs(z)) * conditions.is_variable
            relative = TOLERANCE * (200 if matrix.pivoting else 0.1)
            if not np.all((np.abs(self.error) <= relative * matrix.term_sizes(sizes) + 1e-12)[n:]):
                self.obstacle = "the constraints cannot all be met"
                matrix.distrust()
                return False
        return matrix.is_convex()
