import math
from fractions import Fraction
from typing import NamedTuple

import pytest

from mrest_plugin import InputError, LateMeasurementError
from mrest_plugin.core.timeline import Timeline


class Sum(NamedTuple):
    time: float
    term: int = 1
    total: int = 0


def add(previous, entry):
    return entry._replace(total=previous.total + entry.term)


def timeline_of(steps, max_delay=math.inf, keep=1, start=0.0, cause=None):
    timeline = Timeline(Sum(start), cause)
    for dt in steps:
        timeline.append(add(timeline.last, Sum(timeline.next_time(dt))), dt, max_delay, keep)
    return timeline


def test_the_clock_is_the_exact_sum_rounded_once():
    steps = [0.1, 1 / 3, 0.007] * 10_000
    exact = Fraction(1.7e9) + sum(map(Fraction, steps))
    assert timeline_of(steps, 1.0, start=1.7e9).last.time == float(exact)


def test_only_what_a_reading_can_reach_is_kept():
    timeline = timeline_of([1.0] * 1000, max_delay=2.5)
    assert [entry.time for entry in timeline] == [997, 998, 999, 1000]
    assert len(timeline._entries) <= 8
    assert len(timeline_of([1.0] * 100, max_delay=0.0)) == 1
    assert len(timeline_of([1.0] * 100, max_delay=0.0, keep=6)) == 6


def test_look_up():
    timeline = timeline_of([1.0, 2.0, 1.0])
    times = [-0.4, 0.49, 0.5, 1.9, 2.1, 4.49]
    assert [timeline[timeline.nearest(t, 1.0, 9)].time for t in times] == [0, 0, 1, 1, 3, 4]
    located = [timeline.locate(t, 1.0, 9) for t in (0, 1 + 1e-12, 1.1, 4 + 1e-8)]
    assert located == [(-4, True), (-3, True), (-2, False), (-1, True)]
    assert [entry.time for entry in timeline.since(1.0, 1.0)] == [1, 3, 4]
    assert timeline.since(5.0, 1.0) == []


def test_look_up_does_not_walk_the_history():
    class Counted:
        reads = 0

        def __init__(self, time):
            self._time = time

        @property
        def time(self):
            Counted.reads += 1
            return self._time

    state = {"entries": [Counted(float(k)) for k in range(50_001)], "start": 0.0}
    timeline = Timeline.from_state({**state, "cause": None, "carry": 0.0})
    assert timeline.nearest(49_997, 1.0, math.inf) == -4
    assert Counted.reads < 15


def test_times_outside_the_history():
    trimmed = timeline_of([1.0] * 10, max_delay=3.0)
    restarted = timeline_of([1.0], start=5.0, cause="x was written to")
    for call, error, message in [
        (lambda: trimmed.nearest(10.5, 1, 3), InputError, "future: the estimator is at t=10"),
        (lambda: trimmed.locate(10.01, 1, 3), InputError, "future"),
        (lambda: trimmed.nearest(6, 1, 3), LateMeasurementError, "more than max_delay=3"),
        (lambda: trimmed.nearest(6, 1, 8), LateMeasurementError, "max_delay was shorter"),
        (lambda: trimmed.nearest(-1, 1, 3), LateMeasurementError, "before the start at t=0"),
        (lambda: restarted.nearest(4, 1, 9), LateMeasurementError, "because x was written to"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_replay_changes_nothing_until_the_swap():
    timeline = timeline_of([1.0] * 4)
    entries = timeline.replay(-3, [add(timeline[-4], Sum(2.0, term=11))], add)
    assert timeline.last.total == 4
    timeline.swap(-3, entries)
    assert [entry.total for entry in timeline] == [0, 1, 12, 13, 14]


def test_a_clock_that_adds_up_its_steps_still_meets_the_entries():
    steps = [0.1] * 100_000
    timeline, users_clock = timeline_of(steps, max_delay=1.0), 0.0
    for dt in steps:
        users_clock += dt
    assert abs(users_clock - timeline.last.time) > 1e-8
    assert timeline.locate(users_clock - 0.5, 0.1, 1.0) == (-6, True)
