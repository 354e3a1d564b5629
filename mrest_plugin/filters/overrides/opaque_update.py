"""Partial, censored and gated readings through an update that takes only complete vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core import gaussian
from ...core.checkpoint import same
from ...core.checks import Array
from ...core.errors import InputError, ModelError
from ...core.readings import Readings
from ..engine.fusion import weigh, widened
from ..engine.methods import Outcome
from ..engine.records import Call, Correction
from ..engine.snapshots import is_plain

# Noise this many times larger leaves a reading no weight, to double precision.
_IGNORED = 1e60

Result = tuple[Any, Outcome]
"""The belief after a user's update, and what else that did."""


class OpaqueUpdate(NamedTuple):
    """One layer for a user's update. ``run(z, R, live)`` applies that to `belief`."""

    name: str
    run: Callable[[Array, Array, bool], Result]
    belief: Any
    call: Call

    def fuse(self, live: bool) -> tuple[Any, Correction]:
        """Return the new belief and its correction. Only the deciding run is `live`."""
        readings = self.call.readings
        R = readings.noise(self.call.sensor.R)
        screened = readings.has_limits() or not (readings.gate is readings.share is None)
        result, found = self._numbers(readings, R, live and not screened)
        if not screened:
            return result, found
        if not found.S.any():
            if not same(result.x, self.belief.x):
                raise InputError(
                    "a gate, limits and relative_noise need self.y and self.S, "
                    f"which {self.name} does not set"
                )
            return self._numbers(readings, R, live)  # it has refused the readings itself
        # The first run has told us the residual. Now give it only what is left of the readings.
        fixed, R = R, readings.with_relative_noise(R, readings.values - found.y)
        correction = weigh(readings, found.y, found.S + (R - fixed), found.cross)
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

        def attempt(filler: float, noise: Array, live: bool) -> Result:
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
        self, attempt: Callable[..., Result], usual: Array, scale: float, live: bool
    ) -> Result:
        """Leave channels out with NaN if their update passes that on, else with vast noise."""
        try:
            with np.errstate(invalid="ignore"):
                result, after = attempt(np.nan, usual.copy(), False)
            if after.report is not None:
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


def correction_of_whole_call(
    name: str, call: Call, after: Outcome, moved: Array, valid: Any
) -> Correction:
    """Return the result of an update that made its own readings out of its arguments."""
    readings = call.readings
    if after.report is not None and after.report[1] == call.size and after.report[2] is not None:
        return after.report[2]
    if after.report is None and moved.any():
        if not (readings.gate is readings.share is valid is None) or len(readings.rows) < call.size:
            raise InputError(
                f"{name} takes its readings in a form of its own and does not hand them to "
                "super().update, so they cannot be gated, or retracted one by one, "
                "and neither valid nor relative_noise can apply"
            )
        if (
            "z" in after.changed
            and is_plain(z := np.ravel(after.attributes["z"]))
            and len(z) == call.size
        ):
            readings = readings._replace(values=z.astype(float))
    return _correction_from(after, readings, call.size, moved)


def _correction_from(after: Outcome, readings: Readings, size: int, moved: Array) -> Correction:
    """Read the result from the attributes that filterpy's updates set."""
    rows = list(readings.rows)
    y, S, K = np.zeros(size), np.zeros((size, size)), np.zeros((len(moved), size))
    for name, array in (("y", y), ("S", S), ("K", K)):
        if name in after.changed and np.size(after.attributes[name]) == array.size:
            array[...] = np.reshape(after.attributes[name], array.shape)
    y, S, K = y[rows], S[np.ix_(rows, rows)], K[:, rows]
    shift = K.dot(y) if K.any() and moved.any() else moved  # `moved` may hold an angle's wrap
    return Correction(readings, y, S, gaussian.inverse(S), K, shift, None, K.dot(S))
