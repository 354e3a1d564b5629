"""A sensor that repeats one reading for longer than a live one would.

A live sensor repeats itself if its results are held between samples, or if it is coarse. So a run
of n repeats has two chances. By habit, it is that of n more repeats after those that the sensor
made before, by Laplace's rule of succession. By rounding, it is at most (q / sd)^n, where q is the
finest step that the sensor has shown and sd is its noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from .diagnosis import Fault
from .evidence import Evidence


class Repeats(NamedTuple):
    """A sensor's newest run of equal readings, as a fault, and the logs of its two chances."""

    fault: Fault
    by_habit: float
    by_rounding: float
    never_moved: bool


def newest_repeats(history: Sequence[Evidence], sensor: int, name: str) -> Repeats | None:
    """Return the run that ends with the sensor's newest reading, if that is a repeat."""
    entries = [
        (item, place, item.record.z[entry])
        for item in history
        if item.record.z is not None
        for place, entry in enumerate(item.used)
        if item.membership[entry, sensor]
    ]
    steps = np.abs(np.diff([z for _, _, z in entries]))
    if not len(steps) or steps[-1]:
        return None
    changes = np.flatnonzero(steps)
    first = changes[-1] + 1 if len(changes) else 0
    repeats, earlier = len(steps) - first, first - len(changes)
    item, place, _ = entries[-1]
    by_habit = by_rounding = 0.0
    if len(changes):
        by_habit = betaln(earlier + repeats + 1, len(changes)) - betaln(earlier + 1, len(changes))
        coarseness = steps[changes].min() * math.sqrt(item.weight[place, place])
        by_rounding = repeats * math.log(min(coarseness, 1.0))
    entry, onset = item.used[place], entries[first][0].record.time
    size, size_sd = float(item.y[place]), math.sqrt(item.record.S[entry, entry])
    fault = Fault("frozen", name, onset, size, size_sd, 0.0, -2 * float(by_habit), 1.0)
    return Repeats(fault, by_habit, by_rounding, not len(changes))
