"""How a filter steps, takes readings in, and replays. The mathematics is left to subclasses."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from ..core.channels import Channels
from ..core.checkpoint import same
from ..core.checks import Array, as_array, as_number, as_vector
from ..core.errors import InputError
from ..core.quick_checks import covariance
from ..core.timeline import Timeline
from . import reports
from .functions import UserFunction
from .fusion import layers_of, share_of
from .records import Belief, Call, Continuous, Correction, Instant
from .snapshots import Snapshots

DEFAULT_STEPS_KEPT = 1000
# An update fuses its instant afresh. Further replicates follow in arrival order instead, so that a
# long run of updates without a predict does not cost the square of its length.
MOST_LAYERS_SORTED = 16

_unnamed_channels = lru_cache(maxsize=32)(Channels)


class Engine:
    """The private half of every filter. It comes before the filterpy class among the bases.

    The timeline is the truth, and `x`, `P` and the other attributes are copies of its newest entry.
    Every call computes with records that are never modified, and ends with one `_commit`.

    A filter supplies `_sensor`, `_call`, `_advance`, `_fuse`, `_slope` and `_part`, and calls
    `_predict` and `_update`. One that carries more than a mean and a covariance also overrides
    `_first_belief` and `_published`, and `_fuse_instant` if it takes an instant's readings whole.
    """

    # Outside __dict__, because filterpy's Saver copies all of that at every step.
    __slots__ = ("_memo", "_report", "_timeline")
    _timeline: Timeline[Instant] | None
    _memo: Snapshots
    _report: tuple[float, int, Correction | None] | None  # time, size and result of the last update

    x: Any
    P: Any
    R: Any
    S: Any
    dt: float
    dim_x: int
    dim_z: int
    gate: Any = None
    project: Any = None
    _channels: Channels
    _t0: float = 0.0
    _max_delay: float | None = None
    _continuous: Continuous | None = None
    _nested: bool = False  # in a subclass's method, whose caller gates and projects
    _clears_y_on_none: ClassVar[bool] = False
    _tells_steps_by_time: ClassVar[bool] = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._timeline, self._memo, self._report = None, Snapshots(), None
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        return vars(self), self._timeline, self._report

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.__dict__.update(state[0])
        self._timeline, self._memo, self._report = copy.copy(state[1]), Snapshots(), state[2]

    # What a filter supplies.

    def _sensor(self, step: Any, previous: Any) -> Any:
        """Return a snapshot of the measurement model, for the instant that `step` leads to.

        `previous` is the snapshot that this instant already has, if any.
        """
        raise NotImplementedError

    def _call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        """Return an update's arguments as a call, given its instant's sensor."""
        raise NotImplementedError

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        """Return the belief at `time`, after the step."""
        raise NotImplementedError

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        """Return the belief after one layer of readings, the instant's `layer`-th."""
        raise NotImplementedError

    def _slope(self, belief: Any, instant: Instant) -> Array:
        """Return the Jacobian of the step from `belief` to `instant`, or what stands in for it."""
        raise NotImplementedError

    def _part(self, step: Any, dt: float) -> Any:
        """Return a continuous step with another length."""
        raise NotImplementedError

    def _first_belief(self, x: Array, P: Array, time: float) -> Any:
        """Return the belief that a history starts with."""
        return Belief(x, P)

    def _published(self, instant: Instant, updated: bool) -> dict[str, Any]:
        """Return the attributes that show the newest instant, after a predict or an update."""
        x, P = instant.posterior.x, instant.posterior.P
        if self.x.ndim == 2:
            x = x[:, None]
        if updated:
            return {"x": x.copy(), "P": P.copy(), "x_post": x.copy(), "P_post": P.copy()}
        return {"x": x.copy(), "P": P.copy(), "x_prior": x.copy(), "P_prior": P.copy()}

    def _projected(self, belief: Any, time: float) -> Any:
        """Return the belief with `project` applied."""
        return belief._replace(x=self._project(belief.x, time))

    _alike = staticmethod(same)

    # The history.

    def _history(self) -> Timeline[Instant]:
        """Return the timeline, or a new one (not yet adopted) if the user wrote to `x` or `P`."""
        timeline = self._timeline
        if timeline is None:
            return self._new_history(None)
        written = self._written(timeline.last.posterior)
        return timeline if written is None else self._new_history(f"{written} was written to")

    def _written(self, belief: Any) -> str | None:
        """Return the name of an attribute that no longer shows the belief."""
        x, P = self.x, self.P
        if not isinstance(x, np.ndarray) or x.tobytes() != belief.x.tobytes():
            return "x"
        if not isinstance(P, np.ndarray) or P.tobytes() != belief.P.tobytes():
            return "P"
        return None

    def _new_history(self, cause: str | None, time: float | None = None) -> Timeline[Instant]:
        old = self._timeline
        if time is None:
            time = self._t0 if old is None else old.last.time
        x = as_vector("x", self.x, self.dim_x)
        if old is not None and same(self.P, old.last.posterior.P):
            P = old.last.posterior.P
        else:
            P = covariance("P", self.P, self.dim_x)
        belief = self._first_belief(x, P, time)
        if not isinstance(self.x, np.ndarray) or not self.x.ndim:
            given = as_array("x", self.x)
            self.x = given if given.ndim else given.reshape(np.shape(vars(self)["x_prior"]))
        step, sensor = (None, None) if old is None else (old.last.step, old.last.sensor)
        first = Instant(time, step, self._sensor(step, sensor), (), belief, belief)
        return Timeline(first, cause) if old is None else old.restart(first, cause)

    def _longest_delay(self) -> float:
        return DEFAULT_STEPS_KEPT * self.dt if self._max_delay is None else self._max_delay

    def _commit(
        self,
        timeline: Timeline[Instant],
        position: int,
        instants: Sequence[Instant],
        attributes: dict[str, Any],
        report: Any,
    ) -> None:
        """Put `instants` in from `position` on (0 appends), and show the result: all or nothing."""
        if self._timeline is None:
            attributes = {"_max_delay": self._longest_delay(), **attributes}
            reports.shape_placeholders(self, self._channels.size)
        newest = instants[-1]
        if "written" in self._memo:
            record, written = self._memo.pop("written")
            if record is (newest.calls[-1].sensor if newest.calls and position else newest.step):
                attributes = {**written, **attributes}
        try:
            if position:
                timeline.swap(position, instants)
            else:
                timeline.append(newest, newest.step.dt, self._longest_delay())
            self.__dict__.update(attributes)
            self._timeline, self._report = timeline, report
        except BaseException:  # Ctrl-C between two of those lines
            if timeline.last is newest:
                self.__dict__.update(attributes)
                self._timeline, self._report = timeline, report
            raise

    def _keep_written(self, record: Any, written: dict[str, Any]) -> None:
        """Note what a subclass's method wrote for a new step or sensor, to show it on commit."""
        if written:
            self._memo["written"] = record, written

    # Stepping.

    def _length(self, dt: Any) -> float:
        """Return the length of a step, which is `self.dt` unless given."""
        if dt is not None:
            return as_number("dt", dt, minimum=0.0)
        dt = self.dt
        if type(dt) is float and 0.0 < dt < np.inf:
            return dt
        return as_number("dt", dt, minimum=0.0, above=True)

    def _predict(self, step: Any, update: tuple[Any, Any, Any] | None = None) -> None:
        """Take a step, and in the same transaction an `update` (z, R, options) if one is given."""
        timeline = self._history()
        if not step.dt and step.continuous is not None:  # the estimate is its own prediction
            shown = self._published(timeline.last._replace(prior=timeline.last.posterior), False)
            self._commit(timeline, -1, [timeline.last], shown, self._report)
            return
        if not step.dt and self._tells_steps_by_time:
            raise InputError("dt must be greater than 0 without set_continuous, got 0")
        time = timeline.next_time(step.dt)
        prior = self._next_prior(timeline.last, step, time)
        instant = Instant(time, step, self._sensor(step, None), (), prior, prior)
        attributes, report = self._published(instant, False), self._report
        if update is not None:
            instant, more, report = self._amended(instant, instant.sensor, *update)
            attributes.update(self._published(instant, True), **more)
        self._commit(timeline, 0, (instant,), attributes, report)

    def _next_prior(self, last: Instant, step: Any, time: float) -> Any:
        return self._predicted(last.posterior, step, time)

    def _predicted(self, belief: Any, step: Any, time: float) -> Any:
        prior = self._advance(belief, step, time)
        return prior if self.project is None or self._nested else self._projected(prior, time)

    def _project(self, x: Array, time: float) -> Array:
        shaped = x[:, None] if self.x.ndim == 2 else x
        return UserFunction("project", self.project, time).vector(shaped, len(x))

    # Readings.

    def _update(self, z: Any, R: Any, t: Any, options: Any = None) -> None:
        """Fuse readings sampled at `t`. `options` go to `_call`."""
        timeline = self._history()
        position, instants = (-1, [timeline.last]) if t is None else self._find(timeline, t)
        instant = instants[0]
        on_time = position == -1 and len(instants) == 1
        sensor = self._sensor(instant.step, instant.sensor) if on_time else instant.sensor
        instants[0], attributes, report = self._amended(instant, sensor, z, R, options)
        if on_time:
            attributes.update(self._published(instants[0], True))
            self._commit(timeline, -1, instants, attributes, report)
        elif instants[0].calls is instant.calls:
            self._commit(timeline, -1, [timeline.last], attributes, report)
        else:
            instants[1:] = [self._recomputed(instants[0], rest) for rest in instants[1:]]
            instants = timeline.replay(position, instants, self._recomputed)
            self._show(timeline, position, instants, attributes, report)

    def _find(self, timeline: Timeline[Instant], t: Any) -> tuple[int, list[Instant]]:
        """Return the position for a sample time, and the instant there: two if a step is split."""
        dt, max_delay = self._length(None), self._longest_delay()
        if self._continuous is not None:
            position, exact = timeline.locate(t, dt, max_delay)
            after = timeline[position]
            if exact:
                return position, [after]
            if after.step.continuous is not None:
                before, t = timeline[position - 1], as_number("t", t)
                step = self._part(after.step, t - before.time)
                prior = self._predicted(before.posterior, step, t)
                inserted = Instant(t, step, after.sensor, (), prior, prior, (), True)
                rest = after._replace(step=self._part(after.step, after.time - t))
                return position, [inserted, rest]
        position = timeline.nearest(t, dt, max_delay)
        return position, [timeline[position]]

    def _amended(
        self, instant: Instant, sensor: Any, z: Any, R: Any, options: Any
    ) -> tuple[Instant, dict[str, Any], Any]:
        """Return the instant with one more update, the attributes that show it, and a report."""
        time, step, _, calls, prior, posterior, corrections, inserted = instant
        column = self.x.ndim == 2
        call = None if z is None else self._call(z, R, sensor, options)
        if call is None or not call.readings.rows:
            size = self._channels.size if call is None else call.size
            attributes = reports.blank_attributes(self.dim_x, size, column)
            # For None, filterpy leaves the rest as the last update set it. That must still fit y.
            if call is None and not (self._clears_y_on_none and np.size(self.S) != size * size):
                attributes = reports.after_none(attributes, self._clears_y_on_none)
            return instant._replace(sensor=sensor), attributes, (time, size, None)
        if self.gate is not None and not self._nested:
            call = self._gated(call)
        if corrections and self._must_follow(instant, call):
            call = call._replace(follows=True)
        before, calls = posterior, (*calls, call)
        if (call.follows or not corrections) and type(self)._fuse_instant is Engine._fuse_instant:
            posterior, own = self._fused(before, call, time, len(corrections))
            corrections += (own,)
        else:
            posterior, corrections = self._fuse_instant(prior, calls, time)
            own = self._share(before, calls, corrections, time) if calls[1:] else corrections[0]
        instant = Instant(time, step, sensor, calls, prior, posterior, corrections, inserted)
        return instant, reports.update_attributes(own, call.size, column), (time, call.size, own)

    def _must_follow(self, instant: Instant, call: Call) -> bool:
        """Return whether a call goes after the instant's others, though it has the same sensor."""
        return len(instant.corrections) >= MOST_LAYERS_SORTED

    def _gated(self, call: Call) -> Call:
        limits = self._channels.thresholds("gate", self.gate)
        assert limits is not None
        if call.size != len(limits):  # another sensor, to which only a gate for all applies
            limits = np.full(call.size, np.inf if isinstance(self.gate, dict) else limits[0])
        readings = call.readings._replace(gate=limits.take(call.readings.rows))
        return call._replace(readings=readings)

    def _share(
        self, before: Any, calls: Sequence[Call], corrections: Sequence[Correction], time: float
    ) -> Correction:
        """Return what the newest call adds to the others, wherever it is in the order of fusing."""
        layers = layers_of(calls, self._alike)
        index = next(i for i, (_, members) in enumerate(layers) if len(calls) - 1 in members)
        if len(layers[index][1]) > 1:
            return share_of(corrections[index], calls[-1].readings)
        if index == len(layers) - 1 or corrections[index].rejected is not None:
            return corrections[index]
        ungated = calls[-1]._replace(readings=calls[-1].readings._replace(gate=None))
        return self._fuse(before, ungated, time, index)[1]

    def _fuse_instant(
        self, belief: Any, calls: Sequence[Call], time: float
    ) -> tuple[Any, tuple[Correction, ...]]:
        """Return the belief after an instant's calls, and a correction for each of `layers_of`."""
        corrections: list[Correction] = []
        for layer, _ in layers_of(calls, self._alike):
            belief, correction = self._fused(belief, layer, time, len(corrections))
            corrections.append(correction)
        return belief, tuple(corrections)

    def _fused(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        belief, correction = self._fuse(belief, call, time, layer)
        if self.project is not None and not self._nested:
            belief = self._projected(belief, time)
        return belief, correction

    def _recomputed(self, previous: Instant, instant: Instant) -> Instant:
        time, step, sensor, calls, _, _, _, inserted = instant
        prior = self._predicted(previous.posterior, step, time)
        posterior, corrections = self._fuse_instant(prior, calls, time) if calls else (prior, ())
        return Instant(time, step, sensor, calls, prior, posterior, corrections, inserted)

    def _show(
        self,
        timeline: Timeline[Instant],
        position: int,
        instants: Sequence[Instant],
        attributes: dict[str, Any],
        report: Any,
    ) -> None:
        """Show a history that has been computed again from `position` on."""
        newest = instants[-1]
        attributes.update(self._published(newest._replace(posterior=newest.prior), False))
        attributes.update(self._published(newest, True))
        self._commit(timeline, position, instants, attributes, report)

    def _channels_of(self, size: int) -> Channels:
        """Return the channels of a sensor with `size` entries."""
        return self._channels if size == self._channels.size else _unnamed_channels(size)
