"""The bounded history that late readings are put into.

An entry is any immutable record with a `time`. It holds whatever its owner needs to compute it
again from the entry before: the step that led to it, its readings, and the beliefs that resulted. A
late reading is handled in three moves, of which only the last changes anything::

    position = timeline.nearest(t, dt)
    entries = timeline.replay(position, [amended_entry], recompute)
    timeline.swap(position, entries)

Positions are negative and count back from the newest entry, which is at -1.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import Any, Generic, Protocol, TypeVar

from .checks import as_number
from .errors import InputError, LateMeasurementError

# Fractions of a step. Users' own clocks drift, so the ends of the history are generous.
_SAME_INSTANT = 1e-9
_SLACK = 1e-6
_MOST_DRIFT = 1e-4


class Timed(Protocol):
    """What the timeline needs of an entry."""

    @property
    def time(self) -> float: ...


Entry = TypeVar("Entry", bound=Timed)


class Timeline(Generic[Entry]):
    """Entries in order of time, with a clock that does not drift.

    Parameters
    ----------
    first : entry
        The start of the history.
    cause : str, optional
        Why the history starts here, if not because the estimator does: ``"x was written to"``.

    Attributes
    ----------
    last : entry
        The newest entry.
    """

    def __init__(self, first: Entry, cause: str | None = None) -> None:
        # Dropped entries leave a None behind, until half the list can go in one move.
        self._entries: list[Any] = [first]
        self.last = first
        self._dropped = 0
        self._start = first.time
        self._cause = cause
        self._carry = 0.0  # what rounding has left out of the newest entry's time

    def __len__(self) -> int:
        return len(self._entries) - self._dropped

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries[self._dropped :])

    def __getitem__(self, position: int) -> Entry:
        if not -len(self) <= position < 0:
            raise IndexError(f"position must be from {-len(self)} to -1, got {position}")
        return self._entries[position]

    def __copy__(self) -> Timeline[Entry]:
        return self.from_state(self.state())

    def tail(self, count: int) -> list[Entry]:
        """Return the newest `count` entries, or all if there are fewer, oldest first."""
        return self._entries[max(self._dropped, len(self._entries) - count) :]

    def since(self, t: float | None, dt: float) -> list[Entry]:
        """Return the entries from time `t` on, or all for None. `dt` is the usual step length."""
        if t is None:
            return list(self)
        t = as_number("since", t) if t != -math.inf else self._start
        return self.tail(-1 - self._at_or_before(t - _tolerance(_SLACK, dt, t)))

    def next_time(self, dt: float) -> float:
        """Return the time after a step of length `dt`, as if all steps were added exactly."""
        return math.fsum((self.last.time, self._carry, dt))

    def drop_carry(self) -> None:
        """Make the next time the plain sum of the newest one and a step, rounding and all."""
        self._carry = 0.0

    def append(self, entry: Entry, dt: float, max_delay: float, keep: int = 1) -> None:
        """Add the entry for ``next_time(dt)``, and drop what no reading can reach any more.

        The newest `keep` entries stay even if they are older than `max_delay`.
        """
        entries, time = self._entries, entry.time
        carry = math.fsum((self.last.time, self._carry, dt, -time))
        horizon = time - max_delay + _SAME_INSTANT * dt
        first = dropped = self._dropped
        count = len(entries)
        while count - first >= keep:
            if (entries[first + 1].time if first + 1 < count else time) > horizon:
                break
            first += 1
        # One statement without a call, so that Ctrl-C cannot come in between.
        entries[count:], self.last, self._carry, self._dropped = (entry,), entry, carry, first
        while dropped < first:
            entries[dropped] = None
            dropped += 1
        if 2 * first > count:
            self._entries, self._dropped = entries[first:], 0

    def restart(self, first: Entry, cause: str | None) -> Timeline[Entry]:
        """Return a new history that carries this one's clock on."""
        timeline = Timeline(first, cause)
        if first.time == self.last.time:
            timeline._carry = self._carry
        return timeline

    def nearest(self, t: Any, dt: float, max_delay: float) -> int:
        """Return the position of the entry nearest to the sample time `t`; the later one at a tie.

        Raises
        ------
        InputError
            If `t` is nearer to the next step than to the newest entry.
        LateMeasurementError
            If `t` is older than `max_delay`, or than the history.
        """
        t = self._check(t, dt, max_delay, reach=0.5 * dt)
        position = self._at_or_before(t + _tolerance(_SAME_INSTANT, dt, t))
        if position < -len(self):
            return position + 1
        if position < -1:
            middle = 0.5 * (self._entries[position].time + self._entries[position + 1].time)
            if t >= middle - _tolerance(_SAME_INSTANT, dt, t):
                return position + 1
        return position

    def locate(self, t: Any, dt: float, max_delay: float) -> tuple[int, bool]:
        """Return the position of the first entry at or after `t`, and whether it is at `t`.

        It raises as `nearest` does, for any time after the newest entry.
        """
        t = self._check(t, dt, max_delay, reach=0.0)
        tolerance = _tolerance(_SAME_INSTANT, dt, t)
        position = self._at_or_before(t + tolerance)
        if position < -len(self):
            return position + 1, True
        if position == -1 or t - self._entries[position].time <= tolerance:
            return position, True
        return position + 1, False

    def replay(
        self,
        position: int,
        replacements: Sequence[Entry],
        recompute: Callable[[Entry, Entry], Entry],
    ) -> list[Entry]:
        """Return what the entries from `position` on become. The timeline does not change.

        `replacements` are up to date and take the place of the entry at `position`. Each later
        entry becomes ``recompute(previous, entry)``.
        """
        entries = list(replacements)
        previous = entries[-1] if entries else self[position - 1]
        for entry in self.tail(-1 - position):
            previous = recompute(previous, entry)
            entries.append(previous)
        return entries

    def swap(self, position: int, entries: Sequence[Entry]) -> None:
        """Put `entries` in place of all from `position` on, in one move."""
        self._entries[position:], self.last = (
            entries,
            entries[-1] if entries else self[position - 1],
        )

    def state(self) -> dict[str, Any]:
        """Return what `from_state` needs, for a checkpoint."""
        return {
            "entries": list(self),
            "start": self._start,
            "cause": self._cause,
            "carry": self._carry,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Timeline[Any]:
        """Return the timeline that `state` describes."""
        timeline = cls(state["entries"][0], state["cause"])
        timeline._entries, timeline.last = list(state["entries"]), state["entries"][-1]
        timeline._start, timeline._carry = state["start"], state["carry"]
        return timeline

    def _at_or_before(self, t: float) -> int:
        """Search back from the newest entry, so that the length of the history does not matter."""
        entries, span = self._entries, 1
        while span < len(self) and entries[-span].time > t:
            span *= 2
        low = max(self._dropped, len(entries) - span)
        return bisect_right(entries, t, low, key=attrgetter("time")) - 1 - len(entries)

    def _check(self, t: Any, dt: float, max_delay: float, reach: float) -> float:
        """Refuse a time that is further than `reach` outside the history."""
        t = as_number("t", t)
        now, oldest = self.last.time, self._entries[self._dropped].time
        slack = _tolerance(_SLACK, dt, now)
        if t - now >= (reach - _tolerance(_SAME_INSTANT, dt, now) if reach else slack):
            raise InputError(f"t={t:.12g} is in the future: the estimator is at t={now:.12g}")
        before_start = t < self._start - reach - slack
        if before_start and self._cause is None:
            raise LateMeasurementError(f"t={t:.12g} is before the start at t={self._start:.12g}")
        if now - t > max_delay + slack:
            raise LateMeasurementError(
                f"t={t:.12g} is {now - t:.12g} before the present t={now:.12g}, "
                f"which is more than max_delay={max_delay:.12g}"
            )
        if before_start:
            raise LateMeasurementError(
                f"t={t:.12g} is before the history, which starts at t={self._start:.12g} "
                f"because {self._cause}"
            )
        if t < oldest - reach - slack:
            raise LateMeasurementError(
                f"t={t:.12g} is before the kept history, which starts at t={oldest:.12g} "
                "because max_delay was shorter then"
            )
        return t


def as_max_delay(value: Any) -> float:
    """Return a longest delay: not negative, and infinite to keep everything."""
    if isinstance(value, float) and value == math.inf:
        return math.inf
    return as_number("max_delay", value, minimum=0.0)


def _tolerance(fraction: float, dt: float, t: float) -> float:
    # A clock that adds up dt can lose half a unit in the last place at every step.
    drift = min(math.ulp(t) * abs(t) / dt, _MOST_DRIFT * dt)
    return fraction * dt + 4 * math.ulp(t) + drift
