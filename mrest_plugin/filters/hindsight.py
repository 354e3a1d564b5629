"""What a filter's history tells in hindsight: smoothed estimates and innovations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core import gaussian
from ..core.checks import Array
from ..core.readings import Innovation
from .engine import Engine
from .fusion import layers_of
from .records import Instant
from .reports import innovation_of


class Hindsight(Engine):
    """A part of every filter."""

    @property
    def innovation(self) -> Innovation | None:
        """The last update's readings against their prediction, or None before the first update.

        The prediction is for their sample time, and includes the readings already known of it.
        """
        if self._report is None:
            return None
        time, size, correction = self._report
        return innovation_of(time, self._channels_of(size).names, correction)

    def smooth(self) -> tuple[Array, Array, Array]:
        """Return the estimates in hindsight, over the kept history. The filter does not change.

        Returns
        -------
        times : ndarray, shape (n,)
            Oldest first, with the sample times at which steps were split.
        xs : ndarray, shape (n, dim_x), or (n, dim_x, 1) if `x` is a column
        Ps : ndarray, shape (n, dim_x, dim_x)
        """
        instants = list(self._history())
        xs, Ps = zip(*self._smoothed(instants)[::-1], strict=True)
        times = np.array([instant.time for instant in instants])
        return times, np.array(xs).reshape(len(xs), *self.x.shape), np.array(Ps)

    def _smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Return the Rauch-Tung-Striebel means and covariances, newest first."""
        later = instants[-1]
        results = [(later.posterior.x, later.posterior.P)]
        # Changes are summed, not taken as differences of states, which an angle's wrap would spoil.
        change = np.zeros(self.dim_x)
        for instant in instants[-2::-1]:
            belief = instant.posterior
            shift = sum((correction.shift for correction in later.corrections), change)
            cross = belief.P.dot(self._slope(belief, later).T)
            change, P = gaussian.smooth_step(belief.P, cross, later.prior.P, shift, results[-1][1])
            x = self._moved(belief.x, change, instant.time)
            results.append((x if self.project is None else self._project(x, instant.time), P))
            later = instant
        return results

    def _moved(self, x: Array, change: Array, time: float) -> Array:
        return x + change

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return the innovations over the kept history as it now stands, oldest first.

        Readings that were fused jointly share a record, whenever they arrived.

        Parameters
        ----------
        since : float, optional
            Leave out sample times before this.
        linearised : bool
            Fill in each record's `H` and `F` too. That linearises every step again.
        """
        timeline = self._history()
        instants = timeline.since(since, self.dt)
        records, F = [], np.eye(self.dim_x)
        start = -len(instants)
        while linearised and start > -len(timeline) and not timeline[start - 1].calls:
            start -= 1  # the first F reaches back to the record before
        for position in range(start, 0):
            instant = timeline[position]
            if linearised and position > -len(timeline):
                F = self._slope(timeline[position - 1].posterior, instant).dot(F)
            P = instant.prior.P
            layers = layers_of(instant.calls, self._alike)
            for (call, _), correction in zip(layers, instant.corrections, strict=True):
                names, H = self._channels_of(call.size).names, correction.H
                if not linearised:
                    records.append(innovation_of(instant.time, names, correction))
                    continue
                if H is None:
                    H = gaussian.solve(P, correction.cross).T
                    P = P - correction.K.dot(correction.cross.T)
                records.append(innovation_of(instant.time, names, correction, H.copy(), F))
                F = np.eye(self.dim_x)
        return records
