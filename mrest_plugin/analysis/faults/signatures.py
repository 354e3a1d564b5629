"""The trace that each fault leaves in the innovations: a generalised likelihood ratio test.

A fault adds f to the readings and e to the plant's state, and has so far moved the estimate by m
from the plant. So it adds g = f - H (m - e) to the innovation y. The update makes m - e + K g of m,
and the prediction multiplies that by F. With the sizes of all faults beside m in one vector v, this
is linear: g = G v, and v moves to T v. The evidence for any v that starts at record k then comes
from one backward pass,

    r(k) = G' inv(S) y + T' r(k+1)        N(k) = G' inv(S) G + T' N(k+1) T.

A fault in entry i of v alone has the size r[i] / N[i, i] and the variance 1 / N[i, i], and twice
its log likelihood ratio is r[i]^2 / N[i, i].
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.checks import Array
from .evidence import Evidence


class Signatures:
    """All single faults, each from every record on. Tables are indexed by onset and fault.

    Attributes
    ----------
    faults : list of (kind, source)
    information : ndarray
        N[i, i], or 0 where a fault cannot be seen to start.
    scores : ndarray
        r[i] for the records' own innovations.
    """

    def __init__(self, history: Sequence[Evidence], sensors: Sequence[str]) -> None:
        self._history, self._sensors = history, len(sensors)
        known = [item.effects for item in history if item.effects is not None]
        widest = max(known, key=lambda effects: effects.on_state.shape[1], default=None)
        self.faults = [(kind, name) for kind in ("bias", "drift") for name in sensors]
        if widest is not None:
            self.faults += [("process", name) for name in widest.states]
            self.faults += [(f"input {k}", u) for u in widest.inputs for k in ("offset", "gain")]
        gains = [item.record.K for item in history if item.record.K is not None]
        self._size = len(self.faults) + (len(gains[0]) if gains else 0)

        self.scores, self.information = self.backward_pass([item.y for item in history])
        # A sensor's fault cannot be seen to start where that sensor was not read.
        read = np.array([item.membership[item.used].any(axis=0) for item in history])
        self.information[:, : 2 * len(sensors)] *= np.tile(read, 2)

    def statistics(self, scores: Array) -> Array:
        """Return twice the log likelihood ratios."""
        possible = self.information > 0
        return np.divide(scores**2, self.information, out=np.zeros_like(scores), where=possible)

    def backward_pass(self, residuals: Sequence[Array]) -> tuple[Array, Array]:
        """Return r[i] and N[i, i] for these residuals, in place of y."""
        count = len(self.faults)
        r, N = np.zeros(self._size), np.zeros((self._size, self._size))
        scores, information = np.empty((2, len(residuals), count))
        for k in reversed(range(len(residuals))):
            G, T = self._matrices(k)
            weighted = G.T @ self._history[k].weight
            r = weighted @ residuals[k] + T.T @ r
            N = weighted @ G + T.T @ N @ T
            scores[k], information[k] = r[:count], N.diagonal()[:count]
        return scores, information

    def left_by(self, chosen: Sequence[tuple[int, int]]) -> list[Array]:
        """Return the innovations less the best joint fit of these (onset, fault)."""
        v, traces = np.zeros((self._size, len(chosen))), []
        N, r = np.zeros((len(chosen), len(chosen))), np.zeros(len(chosen))
        for k, item in enumerate(self._history):
            for column, (onset, fault) in enumerate(chosen):
                if onset == k:
                    v[fault, column] = self.information[onset, fault] ** -0.5
            G, T = self._matrices(k)
            g, v = G @ v, T @ v
            N, r = N + g.T @ item.weight @ g, r + g.T @ item.weight @ item.y
            traces.append(g)
        sizes = np.linalg.lstsq(N, r, rcond=None)[0]
        return [item.y - g @ sizes for item, g in zip(self._history, traces, strict=True)]

    def _matrices(self, k: int) -> tuple[Array, Array]:
        """Return G and T of a record."""
        item, sensors = self._history[k], self._sensors
        record, later = item.record, self._history[min(k + 1, len(self._history) - 1)].record
        levels, slopes = slice(0, sensors), slice(sensors, 2 * sensors)
        shift = slice(len(self.faults), None)
        G, T = np.zeros((len(item.membership), self._size)), np.eye(self._size)
        G[:, levels] = item.membership
        np.fill_diagonal(T[levels, slopes], later.time - record.time)
        if record.K is not None and record.H is not None:
            G[:, shift] = -record.H
            if item.effects is not None:
                e = item.effects.on_state
                of_plant = slice(2 * sensors, 2 * sensors + e.shape[1])
                G[:, of_plant] = item.effects.on_readings + record.H @ e
                T[shift, of_plant] = -e
            T[shift] += record.K @ G
        if later.F is not None and self._size > len(self.faults):
            T[shift] = later.F @ T[shift]
        return G[item.used], T
