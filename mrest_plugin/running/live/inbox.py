"""What has been delivered and waits for its step, and the memory that makes a repeat count once."""

from __future__ import annotations

import threading
from bisect import bisect_left, insort
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..schedule import Grid, Value
from .unused import UnusedList

JUMP = "(jump)"


class Delivery(NamedTuple):
    """A value of a channel or an input, with its times on the estimator's clock."""

    channel: str
    t: float
    value: Any  # a `Value`, or under the channel `JUMP` a jump's fields as tuples
    variance: float  # NaN unless it has its own
    arrival: float | None
    replicate: int


class Entry(NamedTuple):
    """A delivery, or the withdrawal of one, that waits for `step`. Entries sort as they are due."""

    step: int
    serial: int
    due: float
    withdraws: bool
    delivery: Delivery


@dataclass(slots=True)
class Sample:
    """All that has been delivered of one channel at one time, by value and replicate."""

    seen: set[tuple[Value, int]] = field(default_factory=set)
    standing: dict[tuple[Value, int], Entry] = field(default_factory=dict)
    corrected: bool = False


class Inbox:
    """Any thread may call any method. None of them waits for a step of the estimator.

    Attributes
    ----------
    next_step : int
        The first step that has not been taken out. Step 0 is the start.
    """

    def __init__(self, grid: Grid, limit: int, inputs: Iterable[str], unused: UnusedList) -> None:
        self.next_step = 0
        self._grid, self._limit, self._unused = grid, limit, unused
        self._slack = grid.slack
        self._lock = threading.RLock()  # a logging handler may come back here
        self._waiting: list[Entry] = []
        self._serial = 0
        self._awaited = set(inputs)  # no step empties the queue until each has a value
        self._samples: dict[tuple[int, str], Sample] = {}

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, delivery: Delivery) -> bool:
        """Return whether the delivery is new, and now waits."""
        with self._lock:
            sample = self._sample(delivery.channel, delivery.t)
            if _identity(delivery) in sample.seen:
                return False
            if sample.corrected:
                self._set_aside(delivery, "the result has been corrected")
                return False
            return self._admit(delivery, sample)

    def correct(self, delivery: Delivery) -> bool:
        """Put the delivery in place of all others of its channel and time. Return as `add` does."""
        with self._lock:
            sample, identity = self._sample(delivery.channel, delivery.t), _identity(delivery)
            known = sample.standing.get(identity)
            if known and _variance(known.delivery) != _variance(delivery):
                self._withdraw(sample, identity)
            is_new = identity not in sample.standing
            if is_new and not self._admit(delivery, sample):
                return False
            for other in sample.standing.keys() - {identity}:
                self._withdraw(sample, other)
            sample.corrected = True
            return is_new

    def retract(self, channel: str, t: float, value: Value | None) -> bool:
        """Withdraw a sample's values, or those equal to `value`. Return whether it has had any."""
        with self._lock:
            sample = self._sample(channel, t)
            chosen = {identity for identity in sample.seen if value in (None, identity[0])}
            for identity in chosen & sample.standing.keys():
                self._withdraw(sample, identity)
            return bool(chosen)

    def take(self) -> list[Entry]:
        """Return what is due at the next step. Whatever comes from now on is for a later one."""
        with self._lock:
            self.next_step += 1
            count = bisect_left(self._waiting, (self.next_step,))
            taken, self._waiting[:count] = self._waiting[:count], []
            return taken

    def first_of(self, channel: str) -> Entry | None:
        """Return the channel's entry that is due first."""
        with self._lock:
            return next((e for e in self._waiting if e.delivery.channel == channel), None)

    def forget_before(self, t: float) -> None:
        """Bound the memory. A reading of such a time is refused anyway, as too late."""
        with self._lock:
            limit = (t - self._grid.t0) / self._slack
            self._samples = {key: kept for key, kept in self._samples.items() if key[0] >= limit}

    def state(self) -> dict[str, Any]:
        """Return what `restore` needs, for a checkpoint."""
        with self._lock:
            samples = [
                (key, list(sample.seen), list(sample.standing.values()), sample.corrected)
                for key, sample in self._samples.items()
            ]
            counts = {"next_step": self.next_step, "serial": self._serial}
            return {**counts, "waiting": list(self._waiting), "samples": samples}

    def restore(self, state: dict[str, Any]) -> None:
        self.next_step, self._serial = state["next_step"], state["serial"]
        self._waiting = state["waiting"]
        self._samples = {
            key: Sample(set(seen), {_identity(e.delivery): e for e in standing}, corrected)
            for key, seen, standing, corrected in state["samples"]
        }

    def _key(self, channel: str, t: float) -> tuple[int, str]:
        return round((t - self._grid.t0) / self._slack), channel

    def _sample(self, channel: str, t: float) -> Sample:
        """Return what is known of a sample. A new one is remembered only once it is admitted."""
        return self._samples.get(self._key(channel, t)) or Sample()

    def _admit(self, delivery: Delivery, sample: Sample) -> bool:
        entry = self._scheduled(delivery, withdraws=False)
        # Of a full queue the one furthest ahead goes, so that wrong dates cannot block it.
        if len(self._waiting) >= self._limit and delivery.channel not in self._awaited:
            last = self._waiting[-1]
            if last.step <= entry.step or last.withdraws:
                self._set_aside(delivery, "the queue is full")
                return False
            self._evict(self._waiting.pop().delivery)
        insort(self._waiting, entry)
        self._awaited.discard(delivery.channel)
        self._samples[self._key(delivery.channel, delivery.t)] = sample
        identity = _identity(delivery)
        sample.seen.add(identity)
        sample.standing[identity] = entry
        return True

    def _evict(self, delivery: Delivery) -> None:
        """Leave no trace of a delivery, so that it can be made again."""
        sample = self._sample(delivery.channel, delivery.t)
        sample.seen.discard(_identity(delivery))
        sample.standing.pop(_identity(delivery), None)
        if not sample.seen:
            self._samples.pop(self._key(delivery.channel, delivery.t), None)
        self._set_aside(delivery, "the queue is full")

    def _withdraw(self, sample: Sample, identity: tuple[Value, int]) -> None:
        entry = sample.standing.pop(identity)
        if entry.step >= self.next_step:
            del self._waiting[bisect_left(self._waiting, entry[:2])]
        else:
            insort(self._waiting, self._scheduled(entry.delivery, withdraws=True))

    def _scheduled(self, delivery: Delivery, withdraws: bool) -> Entry:
        grid, t, slack = self._grid, delivery.t, self._slack
        due = t if delivery.arrival is None else max(t, delivery.arrival)
        present = grid.time(self.next_step - 1)
        if self.next_step and due < present - slack:  # it has missed the last step
            due = present + 2 * slack
        self._serial += 1
        is_ahead = due > grid.time(self.next_step)
        step = int(grid.first_step_from(due)) if is_ahead else self.next_step
        return Entry(step, self._serial, due, withdraws, delivery)

    def _set_aside(self, delivery: Delivery, reason: str) -> None:
        self._unused.add_at(delivery.t, delivery.channel, delivery.value, reason)


def _identity(delivery: Delivery) -> tuple[Value, int]:
    return delivery.value, delivery.replicate


def _variance(delivery: Delivery) -> float | None:
    return delivery.variance if delivery.variance == delivery.variance else None
