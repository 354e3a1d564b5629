"""Partial, censored and gated readings through an update that takes only complete vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core import gaussian
from ..core.checkpoint import same
from ..core.checks import Array
from ..core.errors import InputError, ModelError
from ..core.readings import Readings
from .fusion import weigh, widened
from .records import Call, Correction

# Noise this many times larger leaves a reading no weight, to double precision.
_IGNORED = 1e60

Outcome = tuple[Any, dict[str, Any]]
"""The belief after a user's update, and the attributes that it left."""


class OpaqueUpdate(NamedTuple):
    """One layer for a user's update. ``run(z, R, live)`` applies that to `belief`."""

    name: str
    run: Callable[[Array, Array, bool], Outcome]
    belief: Any
    call: Call

    def fuse(self, live: bool) -> tuple[Any, Correction]:
        """Return the new belief and its correction. Only the deciding run is `live`."""
        readings = self.call.readings
        R = readings.noise(self.call.sensor.R)
        screened = readings.gate is not None or readings.below is not None
        result, found = self._numbers(readings, R, live and not screened)
        if not screened:
            return result, found
        if not found.S.any():
            if not same(result.x, self.belief.x):
                raise InputError(
                    f"a gate and Below need self.y and self.S, which {self.name} does not set"
                )
            return self._numbers(readings, R, live)  # it has refused the readings itself
        # The first run has told us the residual. Now give it only what is left of the readings.
        correction = weigh(readings, found.y, found.S, found.cross)
        used = np.flatnonzero(correction.K.any(axis=0))
        if not len(used):
            return self.belief, correction
        if correction.stand_in is not None:
            readings = readings._replace(values=readings.values - found.y + correction.stand_in)
        R = widened(R, correction)[np.ix_(used, used)]
        result, found = self._numbers(readings.select(used.tolist()), R, live)
        return result, correction._replace(shift=found.shift)

    def _numbers(self, readings: Readings, R: Array, live: bool) -> tuple[Any, Correction]:
        rows, size = list(readings.rows), self.call.size

        def attempt(filler: float, noise: Array, live: bool) -> Outcome:
            z = np.full(size, filler)
            z[rows], noise[np.ix_(rows, rows)] = readings.values, R
            return self.run(z, noise, live)

        if len(rows) == size:
            result, after = attempt(0.0, np.eye(size), live)
        else:
            shared = readings.R is None and same(R, readings.noise(self.call.sensor.R))
            usual = self.call.sensor.R if shared else np.eye(size)
            result, after = self._partial(attempt, usual, np.abs(R).max(), live)
        return result, _correction_from(after, readings, size, result.x - self.belief.x)

    def _partial(
        self, attempt: Callable[..., Outcome], usual: Array, scale: float, live: bool
    ) -> Outcome:
        """Leave channels out with NaN if their update passes that on, else with vast noise."""
        try:
            with np.errstate(invalid="ignore"):
                result, after = attempt(np.nan, usual.copy(), False)
            if after["_report"] is not None:
                return attempt(np.nan, usual.copy(), True) if live else (result, after)
        except (ModelError, ValueError):
            pass  # their own algebra met the NaN; an error that has another cause comes again below
        vast = _IGNORED * max(scale, 1.0) * np.eye(len(usual))
        other = attempt(1.0, vast.copy(), False)[0]
        result, after = attempt(0.5, vast, live)
        if not np.allclose(result.x, other.x, rtol=1e-9, atol=1e-20):
            raise InputError(
                f"z must have every channel: {self.name} neither passes NaN on to super().update "
                "nor weighs readings by self.R, so none can be left out"
            )
        return result, after


def _correction_from(
    after: dict[str, Any], readings: Readings, size: int, moved: Array
) -> Correction:
    """Read the result from the attributes that filterpy's updates set."""
    rows = list(readings.rows)
    y, S, K = np.zeros(size), np.zeros((size, size)), np.zeros((len(moved), size))
    for name, array in (("y", y), ("S", S), ("K", K)):
        if np.size(after[name]) == array.size:
            array[...] = np.reshape(after[name], array.shape)
    y, S, K = y[rows], S[np.ix_(rows, rows)], K[:, rows]
    shift = K.dot(y) if K.any() and moved.any() else moved  # `moved` may hold an angle's wrap
    return Correction(readings, y, S, gaussian.inverse(S), K, shift, None, K.dot(S))
