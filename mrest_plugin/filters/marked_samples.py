"""Sample-state augmentation: results that are fused on arrival, without a replay.

A marked state stays in the joint belief when it leaves the window. A result is a call at the
instant of its arrival, whose `SampleSensor` says which state it measures.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.checks import as_number
from ..core.errors import InputError
from ..core.readings import Innovation
from ..core.timeline import Timeline
from .fusion import layers_of
from .records import Call, Instant
from .window import WindowFilter
from .window_records import Sample, Samples, SampleSensor, WindowStep


class SampleMarkingFilter(WindowFilter):
    """A window filter that keeps the states at which samples were drawn."""

    _samples: Samples

    def mark_sample(self, channels: str | int | Sequence[str | int]) -> float:
        """Note that a sample is drawn now, and return its time.

        Hand each result over as usual, with ``update({channel: value}, t=time)``. It is then fused
        at a cost that does not depend on its delay, which may exceed `max_delay`. Each outstanding
        sample adds one state to the filter, until every one of its channels has a reading of that
        time or `cancel_sample` is called.

        Parameters
        ----------
        channels : str or int, or a list of them
            The channels whose results will come. Marking the same instant again adds to them.
        """
        listed: Any = channels
        if isinstance(channels, str) or not np.iterable(channels):
            listed = [channels]
        rows = {row for channel in listed for row in self._channels.rows(channel)}
        if not rows:
            raise InputError(f"channels must name at least one channel, got {channels!r}")
        timeline = self._history()
        now, samples = timeline.last, self._outstanding(timeline)
        if samples and samples[-1].time == now.time:
            rows.update(samples.pop().awaited)
        self._samples = Samples.of([*samples, Sample(now.time, now.sensor, tuple(sorted(rows)))])
        return now.time

    def cancel_sample(self, t: float) -> None:
        """Stop waiting for the results of the sample drawn at `t`. Those that are in still count.

        Raises
        ------
        InputError
            If no sample of that time is outstanding.
        """
        samples = self._outstanding(self._history())
        cancelled = self._sample_at(samples, t)
        if cancelled is None:
            raise InputError(
                f"t must be the time of an outstanding sample, one of "
                f"{[sample.time for sample in samples]}, got {t!r}"
            )
        self._samples = Samples.of(sample for sample in samples if sample is not cancelled)

    @property
    def samples(self) -> dict[float, tuple[str, ...]]:
        """The outstanding samples by time, each with the channels that are still to come."""
        samples = self._outstanding(self._history()) if self._samples.by_time else []
        return {s.time: tuple(self.channels[row] for row in s.awaited) for s in samples}

    def _outstanding(self, timeline: Timeline[Instant]) -> list[Sample]:
        """Return the marks, without those that a new history or on-time readings have ended."""
        now, samples = timeline.last, []
        held = {slot.time for slot in now.posterior.slots}
        for sample in self._samples.by_time.values():
            if sample.time == now.time:
                sample = self._struck(sample._replace(sensor=now.sensor), now.calls)
            if sample.awaited and sample.time in held:
                samples.append(sample)
        return samples

    def _struck(self, sample: Sample, calls: Sequence[Call]) -> Sample:
        """Return the sample without the channels that the present instant's calls deliver."""
        read = {
            row
            for call in calls
            if call.size == self._channels.size and _sample_time(call, self.t) == sample.time
            for row in call.readings.rows
        }
        return sample._replace(awaited=tuple(row for row in sample.awaited if row not in read))

    def _stands_for(self, t: Any, time: float) -> bool:
        """Return whether the sample time `t` goes to the instant at `time`."""
        t, dt = as_number("t", t), self._length(None)
        rounding = 1e-9 * dt + 4 * np.spacing(abs(time))
        if self._continuous is not None:
            return abs(t - time) <= rounding
        return -0.5 * dt <= t - time + rounding < 0.5 * dt

    def _sample_at(self, samples: Sequence[Sample], t: Any) -> Sample | None:
        near = [sample for sample in samples if self._stands_for(t, sample.time)]
        return min(near, key=lambda sample: abs(sample.time - t), default=None)

    def _predict(self, step: Any, update: tuple[Any, Any, Any] | None = None) -> None:
        if self._samples.by_time:
            self._samples = Samples.of(self._outstanding(self._history()))
        super()._predict(WindowStep(step, tuple(self._samples.by_time)), update)

    def _update(self, z: Any, R: Any, t: Any, options: Any = None) -> None:
        if t is None or not self._samples.by_time:
            return super()._update(z, R, t, options)
        timeline = self._history()
        now, samples = timeline.last, self._outstanding(timeline)
        sample = self._sample_at(samples, t)
        if sample is None or sample.time == now.time:
            return super()._update(z, R, t, options)
        sensor = SampleSensor(sample.time, sample.sensor)
        instant, attributes, report = self._amended(now, sensor, z, R, options)
        instant = instant._replace(sensor=now.sensor)
        new_calls = instant.calls[len(now.calls) :]
        samples = [self._struck(s, new_calls) if s is sample else s for s in samples]
        attributes.update(self._published(instant, True), _samples=Samples.of(samples))
        return self._commit(timeline, -1, [instant], attributes, (sample.time, *report[1:]))

    def _call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        if not isinstance(sensor, SampleSensor):
            return super()._call(z, R, sensor, options)
        call = super()._call(z, R, sensor.sensor, options)
        sensor = SampleSensor(sensor.time, call.sensor, call.follows)
        return call._replace(sensor=sensor, follows=True)

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a reading, as `MultirateExtendedKalmanFilter.retract` does.

        A marked sample's result can be withdrawn until its arrival is older than `max_delay`. That
        does not renew the mark.
        """
        timeline = self._history()
        instants = [] if t is None else timeline.since(as_number("t", t) - self.dt, self.dt)
        places = [
            (i, j)
            for i, instant in enumerate(instants)
            for j, call in enumerate(instant.calls)
            if call.size == self._channels.size
            and self._stands_for(t, _sample_time(call, instant.time))
        ]
        calls = [list(instant.calls) for instant in instants]
        if not any(isinstance(calls[i][j].sensor, SampleSensor) for i, j in places):
            return super().retract(channel, t, value=value)

        held = [calls[i][j].readings for i, j in places]
        remaining = self._channels.retract(held, channel, value, as_number("t", t))
        first = len(instants)
        for (i, j), before, after in zip(places, held, remaining, strict=True):
            calls[i][j] = calls[i][j]._replace(readings=after)
            if after.rows != before.rows:
                first = min(first, i)
        amended = [
            instant._replace(calls=tuple(call for call in own if call.readings.rows))
            for instant, own in zip(instants[first:], calls[first:], strict=True)
        ]
        return self._show(timeline, -len(amended), self._fused_again(amended), {}, self._report)

    def _without(self, instant: Instant, channel: Any, value: Any) -> tuple[Call, ...]:
        """Results that merely arrived at this instant are not readings of it."""
        results = tuple(call for call in instant.calls if isinstance(call.sensor, SampleSensor))
        own = tuple(call for call in instant.calls if not isinstance(call.sensor, SampleSensor))
        return super()._without(instant._replace(calls=own), channel, value) + results

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return the innovations, as `MultirateExtendedKalmanFilter.innovations` does.

        A marked sample's result has a record of its own, at its sample time. It is compared with
        all that was known when it arrived. With `linearised` it keeps its place in the order of
        fusing, as the chain of `F` requires.
        """
        instants = self._history().since(since, self.dt)
        times = [
            _sample_time(call, instant.time)
            for instant in instants
            for call, _ in layers_of(instant.calls, self._alike)
        ]
        records = [
            record if time == record.time else replace(record, time=time)
            for record, time in zip(
                super().innovations(since, linearised=linearised), times, strict=True
            )
        ]
        if linearised:
            return records
        earliest = -np.inf if since is None else since - 1e-6 * self.dt
        return sorted((r for r in records if r.time >= earliest), key=lambda record: record.time)


def _sample_time(call: Call, arrival: float) -> float:
    return call.sensor.time if isinstance(call.sensor, SampleSensor) else arrival
