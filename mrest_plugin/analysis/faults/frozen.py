"""A sensor that repeats one reading for longer than a live one would.

A live sensor repeats itself if it is coarse, or if its results are held between samples. So a run
of n repeats is given the larger of two chances. One is p^n, where p is the chance that two readings
with the stated noise round to the same value, on the finest grid that the sensor has shown. The
other is that of n more repeats after those that it made before, by Laplace's rule of succession.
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
    """A sensor's newest run of equal readings, as a fault. `log_chance` is a live sensor's."""

    fault: Fault
    log_chance: float
    is_whole_record: bool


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
    log_chance = 0.0
    if len(changes):
        same_value = steps[changes].min() * math.sqrt(item.weight[place, place] / (4 * math.pi))
        by_habit = betaln(earlier + repeats + 1, len(changes)) - betaln(earlier + 1, len(changes))
        log_chance = min(0.0, max(repeats * math.log(same_value), by_habit))
    entry, onset = item.used[place], entries[first][0].record.time
    size, size_sd = float(item.y[place]), math.sqrt(item.record.S[entry, entry])
    fault = Fault("frozen", name, onset, size, size_sd, 0.0, -2 * float(log_chance), 1.0)
    return Repeats(fault, log_chance, not len(changes))
