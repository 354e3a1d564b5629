"""A discrete model whose channels read algebraic states, as a model of one longer state.

do-mpc solves for z at the start of a discrete step, and reads it at the end:

    0 = g(x[k], z)        x[k+1] = f(x[k], z) + w        y[k+1] = h(x[k+1], z)

So a reading depends on x[k], which the noise w keeps x[k+1] from telling. The long state is x[k+1]
followed by the entries of x[k] that g reads. Any filter is right for it, in hindsight too. Before
the first step, the start stands in for the state before it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.checks import Array
from .functions import ModelFunctions


class LaggedFunctions:
    """The `step`, `output` and linearisations of `ModelFunctions`, for the long state.

    Attributes
    ----------
    lengthen : ndarray, shape (dim_x, the model's dim_x)
        From the model's state to the long one, at the start.
    """

    def __init__(self, functions: ModelFunctions) -> None:
        self._functions, self._size = functions, functions.dim_x
        self._remembered = list(functions.lagged_states)
        self.dim_x = self._size + len(self._remembered)
        self.lengthen = np.eye(self._size)[[*range(self._size), *self._remembered]]

    def step(self, x: Array, dt: float | None = None, **known: Any) -> Array:
        functions = self._functions
        if not (steps := functions.step_count(dt)):
            return np.array(x)
        before = functions.step(x[..., : self._size], (steps - 1) * functions.t_step, **known)
        after = functions.step(before, **known)
        return np.concatenate([after, before[..., self._remembered]], axis=-1)

    def linearise_step(
        self, x: Array, dt: float | None = None, **known: Any
    ) -> tuple[Array, Array]:
        functions, n = self._functions, self._size
        if not (steps := functions.step_count(dt)):
            return np.array(x), np.eye(self.dim_x)
        before, to_before = functions.linearise_step(x[:n], (steps - 1) * functions.t_step, **known)
        after, last_step = functions.linearise_step(before, **known)
        F = np.zeros((self.dim_x, self.dim_x))
        F[:n, :n], F[n:, :n] = last_step @ to_before, to_before[self._remembered]
        return np.concatenate([after, before[self._remembered]]), F

    def output(self, x: Array, **known: Any) -> Array:
        return self._functions.output_after_step(*self._split(x), **known)

    def linearise_output(self, x: Array, **known: Any) -> tuple[Array, Array]:
        y, by_now, by_before = self._functions.linearise_output_after_step(*self._split(x), **known)
        return y, np.hstack([by_now, by_before[:, self._remembered]])

    def _split(self, x: Array) -> tuple[Array, Array]:
        now = x[..., : self._size]
        before = now.copy()  # the other entries are not read
        before[..., self._remembered] = x[..., self._size :]
        return now, before
