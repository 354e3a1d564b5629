"""Newton's matrix in band form. The stages of a window form a chain, so the band is narrow."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..core.checks import Array

_SWEEPS = 30


def band_order(rows: Array, columns: Array, size: int) -> Array:
    """Return an order of the unknowns that brings a symmetric pattern close to the diagonal."""
    everyone = np.arange(size)
    ends = np.concatenate([rows, columns, everyone]), np.concatenate([columns, rows, everyone])
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(size, size)).tocsr()
    _, labels = connected_components(graph, directed=False)
    parts = []
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        # The second search starts from an end of the chain, which the first one has found.
        for _ in range(2 if len(members) > 2 else 0):
            members = breadth_first_order(graph, members[-1], return_predecessors=False)
        parts.append(members)

    order = best = np.concatenate(parts)
    narrowest, starts = size, graph.indptr[:-1]
    for _ in range(_SWEEPS):
        place = np.argsort(order)
        neighbours = place[graph.indices]
        first, last = (
            np.minimum.reduceat(neighbours, starts),
            np.maximum.reduceat(neighbours, starts),
        )
        if (width := (last - place).max()) < narrowest:
            narrowest, best = width, order
        order = np.argsort(first + last + 2 * place, kind="stable")
    return best


class BandMatrix:
    """A square matrix with a fixed pattern, solved by LAPACK's banded LU with row pivoting."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.rows, self.columns = rows, columns
        self.values = np.zeros(len(rows))
        self.width = int(np.abs(rows - columns).max(initial=0))
        self._size, self._height = size, 3 * self.width + 1
        self._places = columns * self._height + 2 * self.width + rows - columns
        self._factor = self._pivots = np.zeros(0)

    def factor(self, replaced: Array, diagonal: Array | None) -> bool:
        """Factor with `diagonal` added and unit vectors for the `replaced` columns, if possible."""
        if self._factor.size:
            storage = self._factor.T
            storage.fill(0.0)
        else:
            storage = np.zeros((self._size, self._height))
        storage.put(self._places, self.values)
        if diagonal is not None:
            storage[:, 2 * self.width] += diagonal
        storage[replaced] = 0.0
        storage[replaced, 2 * self.width] = 1.0
        self._factor, self._pivots, singular = dgbtrf(
            storage.T, self.width, self.width, overwrite_ab=True
        )
        return not singular

    def solve(self, right: Array) -> Array:
        return dgbtrs(self._factor, self.width, self.width, right, self._pivots)[0]

    def dot(self, vector: Array) -> Array:
        return np.bincount(self.rows, self.values * vector[self.columns], self._size)

    def magnitudes(self, vector: Array) -> Array:
        """Return the size of the terms in each entry of ``dot(vector)``."""
        return np.bincount(self.rows, np.abs(self.values * vector[self.columns]), self._size)
