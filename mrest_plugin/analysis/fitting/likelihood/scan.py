"""A CasADi function run down the rows of a table, at a cost that is linear in their number."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ....core.checks import Array
from ....models.evaluation import Binding

_BLOCK = 32  # rows for one call, so that one graph serves logs of every length


class Scan:
    """Runs ``(carry, row, shared) -> (carry, results)``.

    The last block is filled up with copies of the last row, whose results are dropped.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._carried, self._width = function.nnz_in(0), function.nnz_out(1)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function,)  # a binding holds raw addresses

    @cached_property
    def _block(self) -> Binding:
        return self._bound(_BLOCK)

    @cached_property
    def _single(self) -> Binding:
        return self._bound(1)

    def _bound(self, count: int) -> Binding:
        """Return the function from (carry, rows) and the shared values to (carry, results)."""
        carry, shared = (ca.MX.sym("s", self._function.nnz_in(i)) for i in (0, 2))
        rows = ca.MX.sym("rows", self._function.nnz_in(1) * count)
        repeated = self._function.mapaccum("scan", count, {"base": _BLOCK})
        carries, results = repeated(carry, ca.reshape(rows, -1, count), shared)
        output = ca.vertcat(carries[:, -1], ca.vec(results))
        return Binding(ca.Function("block", [ca.vertcat(carry, rows), shared], [output]), 1)

    def __call__(self, carry: Array, rows: Array, shared: Array) -> Array:
        """Return the results of each row."""
        padded = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)), mode="edge")
        blocks = padded.reshape(-1, _BLOCK * rows.shape[1])
        results = np.empty((len(blocks), _BLOCK * self._width))
        for i, block in enumerate(blocks):
            carry, results[i] = self._run(self._block, carry, block, shared)
        return results.reshape(-1, self._width)[: len(rows)]

    def step(self, carry: Array, row: Array, shared: Array) -> tuple[Array, Array]:
        """Return the carry after one row, and that row's results."""
        return self._run(self._single, carry, row, shared)

    def _run(
        self, binding: Binding, carry: Array, rows: Array, shared: Array
    ) -> tuple[Array, Array]:
        size = self._carried
        binding.points[0, :size], binding.points[0, size:], binding.shared[:] = carry, rows, shared
        binding.run()
        output = binding.results[0] * (np.nan if binding.failed() else 1.0)
        return output[:size], output[size:]
