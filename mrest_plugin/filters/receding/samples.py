"""Sample-state augmentation: results that are fused on arrival, without a replay.

A marked state stays in the joint belief when it leaves the window. A result is a call at the
instant of its arrival, whose `SampleSensor` says which state it measures.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.checks import as_number
from ...core.errors import InputError
from ...core.timeline import Timeline
from ..engine import retraction
from ..engine.engine import Engine
from ..engine.records import Call, Instant
from .records import Sample, Samples, SampleSensor, WindowStep
from .window import WindowEquations


class MarkingEngine(Engine):
    """Keeps the states at which samples were drawn, and sends their results to those."""

    own: WindowEquations

    def mark(self, rows: set[int]) -> float:
        """Note a sample of the present state for these channels, and return its time."""
        timeline = self.history()
        now, samples = timeline.last, self.outstanding(timeline)
        if samples and samples[-1].time == now.time:
            rows = rows.union(samples.pop().awaited)
        self.own.samples = Samples.of([*samples, Sample(now.time, now.sensor, tuple(sorted(rows)))])
        return now.time

    def cancel(self, t: Any) -> None:
        samples = self.outstanding(self.history())
        cancelled = self._sample_at(samples, t)
        if cancelled is None:
            raise InputError(
                f"t must be the time of an outstanding sample, one of "
                f"{[sample.time for sample in samples]}, got {t!r}"
            )
        self.own.samples = Samples.of(sample for sample in samples if sample is not cancelled)

    def outstanding(self, timeline: Timeline[Instant]) -> list[Sample]:
        """Return the marks, without those that a new history or on-time readings have ended."""
        now, samples = timeline.last, []
        held = {slot.time for slot in now.posterior.slots}
        for sample in self.own.samples.by_time.values():
            if sample.time == now.time:
                sample = self._struck(sample._replace(sensor=now.sensor), now.calls)
            if sample.awaited and sample.time in held:
                samples.append(sample)
        return samples

    def predict(self, step: Any, update: tuple[Any, Any, Any] | None = None) -> None:
        if self.own.samples.by_time:
            self.own.samples = Samples.of(self.outstanding(self.history()))
        super().predict(WindowStep(step, tuple(self.own.samples.by_time)), update)

    def update(self, z: Any, R: Any, t: Any, options: Any = None) -> None:
        if t is None or not self.own.samples.by_time:
            return super().update(z, R, t, options)
        timeline = self.history()
        now, samples = timeline.last, self.outstanding(timeline)
        sample = self._sample_at(samples, t)
        if sample is None or sample.time == now.time:
            return super().update(z, R, t, options)
        sensor = SampleSensor(sample.time, sample.sensor)
        instant, attributes, (_, size, correction) = self.amended(now, sensor, z, R, options)
        instant = instant._replace(sensor=now.sensor)
        new_calls = instant.calls[len(now.calls) :]
        remaining = Samples.of(self._struck(s, new_calls) if s is sample else s for s in samples)
        attributes.update(self.own.shown(instant, True))
        try:
            self.commit(timeline, -1, [instant], attributes, (sample.time, size, correction))
            self.own.samples = remaining
        except BaseException:  # Ctrl-C between the two
            if timeline.last is instant:
                self.own.samples = remaining
            raise

    def retract(self, channel: Any, t: Any, value: Any) -> None:
        """Withdraw a reading, which may be a marked sample's result in a later instant."""
        timeline, channels, dt = self.history(), self.state.channels, self.state.length()
        instants = [] if t is None else timeline.since(as_number("t", t) - dt, dt)
        places = [
            (i, j)
            for i, instant in enumerate(instants)
            for j, call in enumerate(instant.calls)
            if call.size == channels.size
            and self._stands_for(t, self.own.sample_time(call, instant.time))
        ]
        calls = [list(instant.calls) for instant in instants]
        if not any(isinstance(calls[i][j].sensor, SampleSensor) for i, j in places):
            return retraction.retract(self, channel, t, value)

        held = [calls[i][j].readings for i, j in places]
        remaining = channels.retract(held, channel, value, as_number("t", t))
        first = len(instants)
        for (i, j), before, after in zip(places, held, remaining, strict=True):
            calls[i][j] = calls[i][j]._replace(readings=after)
            if after.rows != before.rows:
                first = min(first, i)
        amended = [
            instant._replace(calls=tuple(call for call in own if call.readings.rows))
            for instant, own in zip(instants[first:], calls[first:], strict=True)
        ]
        replayed = retraction.fused_again(self, amended)
        return self.commit_replay(timeline, -len(amended), replayed, {}, self.state.report)

    def _struck(self, sample: Sample, calls: Sequence[Call]) -> Sample:
        """Return the sample without the channels that the present instant's calls deliver."""
        size, now = self.state.channels.size, self.state.t
        read = {
            row
            for call in calls
            if call.size == size and self.own.sample_time(call, now) == sample.time
            for row in call.readings.rows
        }
        return sample._replace(awaited=tuple(row for row in sample.awaited if row not in read))

    def _stands_for(self, t: Any, time: float) -> bool:
        """Return whether the sample time `t` goes to the instant at `time`."""
        t, dt = as_number("t", t), self.state.length()
        rounding = 1e-9 * dt + 4 * np.spacing(abs(time))
        if self.state.continuous is not None:
            return abs(t - time) <= rounding
        return -0.5 * dt <= t - time + rounding < 0.5 * dt

    def _sample_at(self, samples: Sequence[Sample], t: Any) -> Sample | None:
        near = [sample for sample in samples if self._stands_for(t, sample.time)]
        return min(near, key=lambda sample: abs(sample.time - t), default=None)
