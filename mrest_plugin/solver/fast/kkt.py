"""The optimality conditions of a programme, put together from those of its terms.

The unknowns z are the variables and the multipliers of the rows. The residual is the gradient of
the Lagrangian for a variable and the value of g for a row, and Newton's matrix is [H J'; J 0].
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ...core.checks import Array
from ..programme import Call, Programme
from .matrix import NewtonMatrix


class Conditions:
    """Call `begin`, set `z` in place, then call `evaluate` or `linearise`.

    Attributes
    ----------
    n : int
        The number of variables, which come first in `z`.
    residual : ndarray
    cost : float
    magnitude : ndarray
        For a value of one of the model's quantities, that quantity's largest value; 0 for the
        other unknowns. It is set by `linearise` and `measure`.
    """

    def __init__(self, programme: Programme) -> None:
        self._terms = terms = programme.terms
        self.n, size = len(programme.quantity), len(programme.used)
        self._inputs = [(np.zeros(t.unknowns.shape), np.zeros(t.parameters.shape)) for t in terms]
        # A term that is the whole programme needs nothing gathered for it, or added up.
        self._whole = len(terms) == 1
        self.z = self._inputs[0][0].ravel() if self._whole else np.zeros(size)
        # The costs are added up like one more entry of the residual.
        self._sums = np.concatenate(
            [np.column_stack([t.unknowns, np.full(len(t.unknowns), size)]).ravel() for t in terms]
        )
        self._residuals = self._bind([term.derivatives.residual for term in terms])
        self._linearisations: dict[bool, tuple[list[Call], NewtonMatrix]] = {}

        self._quantity = quantity = np.where(programme.used[: self.n], programme.quantity, -1)
        self.is_variable = np.arange(size) < self.n
        self.is_quantity = np.append(quantity >= 0, np.zeros(size - self.n, bool))
        self._members = np.argsort(quantity, kind="stable")[np.count_nonzero(quantity < 0) :]
        kinds, self._starts = np.unique(quantity[self._members], return_index=True)
        self._largest, self._group = np.zeros(len(kinds) + 1), np.full(size, len(kinds))
        self._group[self._members] = np.searchsorted(kinds, quantity[self._members])
        self._linearisation(exact=False)

    def begin(self, p: Array) -> None:
        """Start on a problem with these parameters."""
        for term, (_, parameters) in zip(self._terms, self._inputs, strict=True):
            parameters[:] = p if self._whole else p.take(term.parameters)
        for _, matrix in self._linearisations.values():
            matrix.reset()

    def evaluate(self) -> bool:
        """Compute `residual` and `cost`, and tell whether they are finite."""
        return self._add_up(self._run(self._residuals))

    def linearise(self, exact: bool) -> NewtonMatrix | None:
        """Evaluate, and return Newton's matrix if it is finite.

        Unless it is `exact`, it leaves out the curvature of the rows.
        """
        calls, matrix = self._linearisation(exact)
        results = self._run(calls)
        if self._whole:
            heads, entries = [results[0][: len(self.z) + 1]], results[0][len(self.z) + 1 :]
        else:
            parts = [
                np.hsplit(result.reshape(len(term.unknowns), -1), [term.unknowns.shape[1] + 1])
                for term, result in zip(self._terms, results, strict=True)
            ]
            heads = [head.ravel() for head, _ in parts]
            entries = np.concatenate([tail.ravel() for _, tail in parts])
        self.measure()
        if not (self._add_up(heads) and math.isfinite(entries.dot(entries))):
            return None
        matrix.fill(entries, self.magnitude)
        return matrix

    def measure(self) -> None:
        sizes = np.abs(self.z.take(self._members))
        np.maximum.reduceat(sizes, self._starts, out=self._largest[:-1])
        self.magnitude = self._largest.take(self._group)

    def _run(self, calls: list[Call]) -> list[Array]:
        if not self._whole:
            for term, (unknowns, _) in zip(self._terms, self._inputs, strict=True):
                unknowns[:] = self.z.take(term.unknowns)
        return [call() for call in calls]

    def _add_up(self, results: list[Array]) -> bool:
        total = results[0] if self._whole else np.bincount(self._sums, np.concatenate(results))
        self.residual, self.cost = total[:-1], total.item(-1)
        return math.isfinite(total.dot(total))

    def _bind(self, functions: list[ca.Function]) -> list[Call]:
        return [
            Call(function.map(len(z)), z.ravel(), p.ravel())
            for function, (z, p) in zip(functions, self._inputs, strict=True)
        ]

    def _linearisation(self, exact: bool) -> tuple[list[Call], NewtonMatrix]:
        if exact not in self._linearisations:
            functions, rows, columns = [], [], []
            for derivatives, unknowns, _ in self._terms:
                local = derivatives.exact if exact else derivatives.gauss_newton
                functions.append(local.function)
                rows.append(unknowns[:, local.rows].ravel())
                columns.append(unknowns[:, local.columns].ravel())
            pattern = np.concatenate(rows), np.concatenate(columns)
            matrix = NewtonMatrix(*pattern, len(self.z), self._quantity)
            self._linearisations[exact] = self._bind(functions), matrix
        return self._linearisations[exact]
