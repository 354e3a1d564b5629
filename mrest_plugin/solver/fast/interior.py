"""The quadratic programme of one Newton step, by Mehrotra's interior-point method.

It takes some 10 to 20 factorisations however many bounds are active, and where they depend on each
other it finds multipliers that all have the right sign.

Each finite bound has a gap t > 0 and a pull m > 0, whose product is driven to zero. Linearised, the
multiplier of a bounded value is ``offset + stiffness * (the value's change)``. That adds the
stiffness to a variable's place on the diagonal of Newton's matrix, and -1 / stiffness to a row's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...core.checks import Array
from ..programme import Declined
from .matrix import NewtonMatrix

_MAX_ITERATIONS = 60
# The product of gap and pull is a cost, so this is free of the model's units.
_COMPLEMENTARY = 1e-12
# Enough once the steps are cut short, which by then is the work of rounding error.
_NEARLY = 1e-8


def interior_step(
    matrix: NewtonMatrix,
    z: Array,
    residual: Array,
    bounds: tuple[Array, Array],
    is_variable: Array,
    spend: Callable[[], None],
) -> tuple[Array, Array]:
    """Return the step, and the side of each bound that is active after it. See `ActiveSet`."""
    size, (lower, upper) = len(z), bounds
    equal = lower == upper
    below, above = (np.flatnonzero(np.isfinite(bound) & ~equal) for bound in bounds)
    at, sign = np.append(below, above), np.repeat([-1.0, 1.0], [len(below), len(above)])
    now = np.where(is_variable, z, residual)
    room = sign * (np.append(lower[below], upper[above]) - now[at])
    limited_row = ~is_variable & (np.bincount(at, minlength=size) > 0)
    free = np.where(is_variable, ~equal, equal | limited_row) * 1.0
    wanted = np.where(is_variable, -residual, np.where(equal, lower - residual, 0.0))

    def gaps_after(step: Array) -> Array:
        return room - sign * np.where(is_variable, step, matrix.dot(step))[at]

    matrix.factor(free * ~limited_row)
    scale = np.where(is_variable, matrix.scale, 1 / matrix.scale)[at]
    step = np.where(is_variable & equal, lower - z, -z * (1 - free) * ~is_variable)
    gap = np.maximum(room, scale)
    pull, infeasible, length = 1 / gap, 1.0, 1.0

    def direction(product: Array) -> tuple[Array, Array, Array, float]:
        """Return the changes of step, gap and pull that aim at `product`, and their reach."""
        offset = np.bincount(at, sign * (product / gap + pull - pull / gap * room), size)
        right = np.where(limited_row, (z - offset) / stiffness, wanted - offset)
        change = matrix.solve(right - matrix.dot(step) - added * step)
        gap_change = gaps_after(step + change) - gap
        pull_change = (product - pull * gap_change) / gap - pull
        shrinkage = max(np.max(-gap_change / gap), np.max(-pull_change / pull), 1e-9)
        return change, gap_change, pull_change, 1 / shrinkage

    for iteration in range(_MAX_ITERATIONS):
        stiffness = np.bincount(at, pull / gap, size)
        added = np.where(limited_row, -1 / stiffness, stiffness)
        spend()
        matrix.factor(free, added)
        mean = gap.dot(pull) / len(at)
        _, gap_change, pull_change, reach = direction(np.zeros(len(at)))
        if not iteration:  # start again, with gaps and pulls as large as the problem asks for
            width = max(1.0, np.max(-gap_change / gap), np.max(pull_change / pull))
            gap = np.maximum(gap, min(width, 1e6) * scale)
            pull = width * min(width, 1e6) / gap
            continue
        # An active bound's gap shrinks faster than its pull, or is as good as closed.
        active = (gap_change / gap < pull_change / pull) | (gap < _COMPLEMENTARY**0.5 * scale)
        if infeasible < 1e-6 and mean < (_COMPLEMENTARY if length > 0.9 else _NEARLY):
            return step, np.sign(np.bincount(at, sign * active, size))
        length = min(1.0, reach)
        reached = (gap + length * gap_change).dot(pull + length * pull_change) / len(at)
        aim = mean * max((reached / mean) ** 3, 1e-4)
        change, gap_change, pull_change, reach = direction(aim - length * gap_change * pull_change)
        length = min(1.0, 0.995 * reach)
        if not length > 1e-8:
            break
        step, infeasible = step + length * change, infeasible * (1 - length)
        gap, pull = gap + length * gap_change, pull + length * pull_change
    raise Declined("the linearised constraints cannot all be met")
