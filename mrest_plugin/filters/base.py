"""What every filter offers beyond filterpy's own methods."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from ..core.channels import Channels
from ..core.checks import Array, as_number
from ..core.errors import InputError
from ..core.gaussian import identity
from ..core.quick_checks import covariance
from ..core.readings import Readings
from ..core.timeline import as_max_delay
from .functions import check_function
from .hindsight import Hindsight
from .persistence import Persistence
from .records import Call, Continuous, Instant
from .reports import shape_placeholders
from .snapshots import frozen, usable


class _State:
    """The attribute `x`, whose layout the others follow. With no __get__, reading costs nothing."""

    def __set__(self, kf: Any, x: Any) -> None:
        attributes = kf.__dict__
        attributes["x"] = x
        if kf._timeline is None and "_channels" in attributes and not kf._nested and np.iterable(x):
            shape_placeholders(kf, kf._channels.size)


class MultirateFilter(Hindsight, Persistence):
    """The settings, the clock and retraction, on top of the other parts of every filter."""

    x: Any = _State()
    Qc: Any = None
    state_names: tuple[str, ...] | None = None
    variance_scales: Mapping[str, float] | None = None  # on a log's own variances, in `replay`
    model_functions: Any = None  # of the do-mpc model that `from_model` was given

    def _configure(
        self,
        *,
        dt: float | None = None,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
    ) -> None:
        """Take the keywords that all filters share, once filterpy's constructor has run."""
        dt = getattr(self, "dt", 1.0) if dt is None else dt
        self.dt = self._first_dt = as_number("dt", dt, minimum=0.0, above=True)
        self._t0 = as_number("t0", t0)
        self._name_channels(self.dim_z if channels is None else channels)
        self._max_delay = None if max_delay is None else as_max_delay(max_delay)
        self._channels.thresholds("gate", gate)
        if gate is not None:
            self.gate = gate
        self._set_functions(project=project)
        shape_placeholders(self, self.dim_z)

    def _name_channels(self, names: Sequence[str] | int) -> None:
        channels = Channels(names)
        if channels.size != self.dim_z:
            raise InputError(f"channels must have dim_z={self.dim_z} names, got {names!r}")
        self._channels = channels

    def _set_functions(self, **functions: Any) -> None:
        """Keep those that are given. The others stay None, or a subclass's method of that name."""
        for name, function in functions.items():
            check_function(name, function)
            if function is not None:
                setattr(self, name, function)

    def _discrete_attributes(self, model: Continuous, dt: float) -> dict[str, Any]:
        """Return the attributes that describe a step of a continuous model."""
        return {"Q": model.Qc * dt}

    def _adopt_continuous(self, model: Continuous) -> None:
        attributes = self._discrete_attributes(model, self._length(None))
        continuous = replace(model, attributes=attributes)
        self.__dict__.update(frozen(attributes), Qc=model.Qc.copy(), _continuous=continuous)

    def _continuous_model(self) -> Continuous | None:
        """Return the continuous model, with the `Qc` that the filter now has."""
        model = self._continuous
        if model is None:
            return None
        for name, value in model.attributes.items():
            if not _unchanged(getattr(self, name), value):
                raise InputError(
                    f"{name} was changed after set_continuous, which derives it; "
                    "call set_continuous again with the new model"
                )
        if not _unchanged(self.Qc, model.Qc):
            self._adopt_continuous(replace(model, Qc=covariance("Qc", self.Qc, self.dim_x)))
        return self._continuous

    def _size_of(self, z: Any, R: Any, follows: bool) -> int:
        """Return the size of the sensor: filterpy takes any, as long as hx and R agree with `z`."""
        if type(z) is np.ndarray and z.size == self._channels.size:
            return z.size
        if isinstance(z, Mapping) or (hasattr(z, "iloc") and self._channels.named):
            return self._channels.size
        size = np.asarray(z, dtype=object).size
        noise = np.asarray(self.R if R is None else R, dtype=object).shape
        if noise == (size, size) or (follows and noise in ((), (size,))):
            return size
        return self._channels.size

    def _shared_noise(self, R: Array | str, readings: Readings, size: int) -> Array:
        """Return the filter's R for a sensor with `size` entries, if any reading needs it."""
        if not readings.rows or (readings.R is not None and not np.isnan(readings.R).any()):
            return identity(size) if isinstance(R, str) or len(R) != size else R
        if size == self.dim_z and len(usable(R)) == size:
            return usable(R)
        return covariance("R", self.R, size)

    @property
    def t(self) -> float:
        """The time of `x` and `P`. Setting it starts a new history."""
        return self._t0 if self._timeline is None else self._timeline.last.time

    @t.setter
    def t(self, value: float) -> None:
        time = as_number("t", value)
        if self._timeline is None:
            self._t0 = time
        elif time != self.t:
            timeline = self._new_history("t was written to", time)
            self._commit(timeline, -1, [timeline.last], self._published(timeline.last, True), None)

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the entries of `z`."""
        return self._channels.names

    @channels.setter
    def channels(self, names: Sequence[str]) -> None:
        self._name_channels(names)

    @property
    def max_delay(self) -> float:
        """The longest delay that a reading may have, in the units of `t`."""
        return self._longest_delay()

    @max_delay.setter
    def max_delay(self, value: float) -> None:
        self._max_delay = as_max_delay(value)

    def retract(self, channel: str | int, t: float | None = None, *, value: Any = None) -> None:
        """Withdraw a reading. The estimate becomes what it would have been without it.

        Parameters
        ----------
        channel : str or int
            The channel's name or position.
        t : float, optional
            The sample time. By default, now.
        value : float or Below, optional
            Withdraw only one replicate, with this value. By default they all go.

        Raises
        ------
        InputError
            If there is no such reading.
        LateMeasurementError
            If `t` is older than the kept history.
        """
        timeline = self._history()
        position, (instant, *_) = (-1, [timeline.last]) if t is None else self._find(timeline, t)
        first = position  # a step of length 0 leaves several instants at one time
        while first > -len(timeline) and timeline[first - 1].time == instant.time:
            first -= 1
        held = [*(timeline[i] for i in range(first, position)), instant]
        amended = self._withdrawn(held, channel, value)
        if amended[-1].calls or not instant.inserted or position == -len(timeline):
            instants = timeline.replay(position, self._fused_again(amended), self._recomputed)
        else:  # the step was split for this reading alone, so make it whole again
            before, after = timeline[position - 1], timeline[position + 1]
            whole = after._replace(step=self._part(after.step, after.time - before.time))
            instant = self._recomputed(before, whole)
            instants = timeline.replay(position + 1, [instant], self._recomputed)
        self._show(timeline, first, instants, {}, self._report)

    def _withdrawn(self, instants: list[Instant], channel: Any, value: Any) -> list[Instant]:
        """Return one time's instants without a channel's readings, or the one equal to `value`."""
        amended, refusals = list(instants), []
        for i, instant in reversed(list(enumerate(instants))):
            try:
                amended[i] = instant._replace(calls=self._without(instant, channel, value))
            except InputError as refusal:
                refusals.append(refusal)
            else:
                if value is not None:
                    break
        if len(refusals) == len(instants):
            raise refusals[0]
        return amended

    def _fused_again(self, instants: Sequence[Instant]) -> list[Instant]:
        """Return consecutive instants brought up to date, after their calls have changed."""
        first = instants[0]
        posterior, made = self._fuse_instant(first.prior, first.calls, first.time)
        start = first._replace(posterior=posterior, corrections=made)
        return list(accumulate(instants[1:], self._recomputed, initial=start))

    def _without(self, instant: Instant, channel: Any, value: Any) -> tuple[Call, ...]:
        """Look among the filter's own channels, and failing that in the updates that follow."""
        rows, calls = set(self._channels.rows(channel)), list(instant.calls)
        places = [
            i
            for i, call in enumerate(calls)
            if not call.follows or self._alike(call.sensor, instant.sensor)
        ]
        if not any(rows.intersection(calls[i].readings.rows) for i in places):
            places = [i for i, call in enumerate(calls) if call.size == self._channels.size]
        held = [calls[i].readings for i in places]
        remaining = self._channels.retract(held, channel, value, instant.time)
        for i, readings in zip(places, remaining, strict=True):
            calls[i] = calls[i]._replace(readings=readings)
        return tuple(call for call in calls if call.readings.rows)


def _unchanged(value: Any, original: Array | None) -> bool:
    if isinstance(value, np.ndarray) and original is not None:
        return value.tobytes() == original.tobytes()
    return value is original
