"""The states of a do-mpc model that no run of it can reveal.

The sensors see the rows of C. If they see a row r, then in time they see r A too. A and C are taken
at several random states and inputs, and all that any mix of those shows counts as seen. So a state
that is left over is hidden wherever the plant runs. The others may still be seen only weakly.

A model's units are unknown, so no entry is small by itself. The rows are reduced by Gaussian
elimination, where an entry counts as zero only if its own terms cancel.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

import casadi as ca
import numpy as np

from ...core.checks import Array
from ..evaluation import compile_function, symbols_for
from .internals import ModelParts

_POINTS = 4
_CANCELLED = 1e-10


def hidden_states(parts: ModelParts, states: Iterable[int]) -> list[int]:
    """Return those of `states`, by position, whose values do not follow from the readings."""
    slopes, outputs = zip(*_linearisations(parts), strict=True)
    identity = np.eye(len(slopes[0]))
    seen: list[tuple[int, Array]] = []  # each row with its pivot, where it is 1
    waiting = deque(np.vstack(outputs))
    while waiting and len(seen) < len(identity):
        row = _reduced(waiting.popleft(), seen)
        if row.any():
            pivot = int(np.abs(row).argmax())
            row = row / row[pivot]
            seen.append((pivot, row))
            waiting.extend(_product(row, A) for A in slopes)
    return [i for i in states if _reduced(identity[i], seen).any()]


def _reduced(row: Array, seen: list[tuple[int, Array]]) -> Array:
    for pivot, other in seen:
        if row[pivot]:
            row = _product(np.array([1.0, -row[pivot]]), np.array([row, other]))
    return row


def _product(left: Array, right: Array) -> Array:
    product = left @ right
    return np.where(np.abs(product) > _CANCELLED * (np.abs(left) @ np.abs(right)), product, 0.0)


def _linearisations(parts: ModelParts) -> Iterator[tuple[Array, Array]]:
    """Yield A and C, with the algebraic states eliminated."""
    sizes = [parts.rhs.nnz_in(i) for i in range(5)]
    n, n_z = sizes[0], sizes[2]
    jacobian, rng = _jacobian(parts, sizes), np.random.default_rng(0)
    p = rng.uniform(0.5, 2.0, sizes[4])
    for _ in range(_POINTS):
        found = jacobian(*(rng.uniform(0.5, 2.0, size) for size in sizes[:4]), p)
        # A slope that vanishes or overflows so far from the plant's own range may be anything.
        values = np.array(found.nonzeros())
        lost = ~((np.abs(values) > 1e-30) & (np.abs(values) < 1e30))
        values[lost] = rng.uniform(0.5, 2.0, lost.sum())
        J = np.zeros(found.shape)
        J[found.sparsity().get_triplet()] = values
        # Taking the algebraic equations' rows out of the others clears the columns of z.
        equations: list[tuple[int, Array]] = []
        for row in J[len(J) - n_z :]:
            row = _reduced(row, equations)
            if row[n:].any():
                pivot = n + int(np.abs(row[n:]).argmax())
                equations.append((pivot, row / row[pivot]))
        rows = np.array([_reduced(row, equations)[:n] for row in J[: len(J) - n_z]])
        yield rows[:n], rows[n:]


def _jacobian(parts: ModelParts, sizes: list[int]) -> ca.Function:
    """Return the sparse Jacobian of (rhs, meas, alg) by (x, z), of (x, u, z, tvp, p)."""
    symbols = [ca.MX.sym("s", size) for size in sizes]
    values = [ca.vec(function(*symbols, 0)) for function in (parts.rhs, parts.meas, parts.alg)]
    equations = compile_function("equations", symbols, [ca.vertcat(*values)])
    symbols = [symbols_for(equations).sym("s", size) for size in sizes]
    slopes = ca.jacobian(equations(*symbols), ca.vertcat(symbols[0], symbols[2]))
    return ca.Function("jacobian", symbols, [slopes])
