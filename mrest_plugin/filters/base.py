"""What every filter offers beyond filterpy's own methods."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..core import checkpoint, gaussian
from ..core.channels import Channels
from ..core.checks import Array, as_number
from ..core.errors import InputError
from ..core.readings import Innovation
from ..core.timeline import Timeline, as_max_delay
from .engine import Engine
from .functions import check_function
from .fusion import layers_of
from .records import RECORDS, Call, Continuous, Instant
from .reports import innovation_of
from .saved_functions import Awaited, describer, restorer
from .snapshots import covariance, frozen, is_plain

# These describe the functions of the filter that loads, and so are not part of a saved state.
_ABOUT_FUNCTIONS = ("vectorized", "_given_fx", "fx", "hx", "x_mean", "z_mean")


class MultirateFilter(Engine):
    """The clock, retraction, smoothing, innovations and checkpoints of every filter."""

    _records: ClassVar[tuple[type, ...]] = RECORDS
    _kind: ClassVar[str]
    _awaited: Awaited | None = None
    Qc: Any = None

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
        self._channels = Channels(self.dim_z if channels is None else channels)
        if self._channels.size != self.dim_z:
            raise InputError(
                f"channels must have dim_z={self.dim_z} names, got {list(self._channels.names)}"
            )
        self._max_delay = None if max_delay is None else as_max_delay(max_delay)
        self._channels.thresholds("gate", gate)
        if gate is not None:
            self.gate = gate
        self._set_functions(project=project)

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

    @property
    def max_delay(self) -> float:
        """The longest delay that a reading may have, in the units of `t`."""
        return self._longest_delay()

    @max_delay.setter
    def max_delay(self, value: float) -> None:
        self._max_delay = as_max_delay(value)

    @property
    def innovation(self) -> Innovation | None:
        """The last update's readings against their prediction, or None before the first update.

        The prediction is for their sample time, and includes the readings already known of it.
        """
        if self._report is None:
            return None
        time, size, correction = self._report
        return innovation_of(time, self._channels_of(size).names, correction)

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
        calls = self._without(instant, channel, value)
        if calls or not instant.inserted or position == -len(timeline):
            posterior, made = self._fuse_instant(instant.prior, calls, instant.time)
            instant = instant._replace(calls=calls, posterior=posterior, corrections=made)
            instants = timeline.replay(position, [instant], self._recomputed)
        else:  # the step was split for this reading alone, so make it whole again
            before, after = timeline[position - 1], timeline[position + 1]
            whole = after._replace(step=self._part(after.step, after.time - before.time))
            instant = self._recomputed(before, whole)
            instants = timeline.replay(position + 1, [instant], self._recomputed)
        self._show(timeline, position, instants, {}, self._report)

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

    def smooth(self) -> tuple[Array, Array, Array]:
        """Return the estimates in hindsight, over the kept history. The filter does not change.

        Returns
        -------
        times : ndarray, shape (n,)
            Oldest first, with the sample times at which steps were split.
        xs : ndarray, shape (n, dim_x), or (n, dim_x, 1) if `x` is a column
        Ps : ndarray, shape (n, dim_x, dim_x)
        """
        instants = list(self._history())
        xs, Ps = zip(*self._smoothed(instants)[::-1], strict=True)
        times = np.array([instant.time for instant in instants])
        return times, np.array(xs).reshape(len(xs), *self.x.shape), np.array(Ps)

    def _smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Return the Rauch-Tung-Striebel means and covariances, newest first."""
        later = instants[-1]
        results = [(later.posterior.x, later.posterior.P)]
        # Changes are summed, not taken as differences of states, which an angle's wrap would spoil.
        change = np.zeros(self.dim_x)
        for instant in instants[-2::-1]:
            belief = instant.posterior
            shift = sum((correction.shift for correction in later.corrections), change)
            cross = belief.P.dot(self._slope(belief, later).T)
            change, P = gaussian.smooth_step(belief.P, cross, later.prior.P, shift, results[-1][1])
            x = self._moved(belief.x, change, instant.time)
            results.append((x if self.project is None else self._project(x, instant.time), P))
            later = instant
        return results

    def _moved(self, x: Array, change: Array, time: float) -> Array:
        return x + change

    def innovations(
        self, since: float | None = None, *, linearised: bool = False
    ) -> list[Innovation]:
        """Return the innovations over the kept history as it now stands, oldest first.

        Readings that were fused jointly share a record, whenever they arrived.

        Parameters
        ----------
        since : float, optional
            Leave out sample times before this.
        linearised : bool
            Fill in each record's `H` and `F` too. That linearises every step again.
        """
        timeline = self._history()
        instants = timeline.since(since, self.dt)
        records, F = [], np.eye(self.dim_x)
        start = -len(instants)
        while linearised and start > -len(timeline) and not timeline[start - 1].calls:
            start -= 1  # the first F reaches back to the record before
        for position in range(start, 0):
            instant = timeline[position]
            if linearised and position > -len(timeline):
                F = self._slope(timeline[position - 1].posterior, instant).dot(F)
            P = instant.prior.P
            layers = layers_of(instant.calls, self._alike)
            for (call, _), correction in zip(layers, instant.corrections, strict=True):
                names, H = self._channels_of(call.size).names, correction.H
                if not linearised:
                    records.append(innovation_of(instant.time, names, correction))
                    continue
                if H is None:
                    H = gaussian.solve(P, correction.cross).T
                    P = P - correction.K.dot(correction.cross.T)
                records.append(innovation_of(instant.time, names, correction, H.copy(), F))
                F = np.eye(self.dim_x)
        return records

    def save_state(self, path: checkpoint.FilePath) -> None:
        """Write all that is needed to carry on exactly to one ``.npz`` file, atomically.

        That is the history, and every attribute that holds only numbers or text. Functions are not
        stored, only named; see `load_state`.

        Parameters
        ----------
        path : str or path
            The file's exact name. No suffix is added.
        """
        timeline = self._timeline  # a write to x or P since is among the attributes
        state = {
            "timeline": None if timeline is None else timeline.state(),
            "report": self._report,
            "attributes": {
                name: value
                for name, value in vars(self).items()
                if name not in _ABOUT_FUNCTIONS
                and (name == "z" or isinstance(value, self._records) or is_plain(value))
            },
        }
        describe = describer(self, timeline or ())
        checkpoint.save(
            path, self._configuration(), state, records=self._records, describe=describe
        )

    def load_state(
        self, path: checkpoint.FilePath, *, functions: Iterable[Any] | Mapping[str, Any] = ()
    ) -> None:
        """Carry on from a file that `save_state` wrote. It restores `F`, `Q`, `R` and the like.

        Parameters
        ----------
        path : str or path
        functions : list of callable, or dict by name, optional
            Functions that were handed to single calls, such as ``update(z, HJacobian, Hx)``. One
            that is left out is recognised when it is next handed to a call.

        Raises
        ------
        CheckpointError
            If the file is damaged, too new, or from a differently configured filter.
        """
        restore, awaited = restorer(self, functions)
        state = checkpoint.load(path, self._configuration(), records=self._records, restore=restore)
        with checkpoint.reading(path):
            timeline = state["timeline"] and Timeline.from_state(state["timeline"])
            attributes = {**vars(self), "_awaited": awaited, **state["attributes"]}
            for name in {"gate", "Qc", "_continuous"} - set(state["attributes"]):
                attributes.pop(name, None)
            report = state["report"]
        self.__dict__, self._timeline, self._report = attributes, timeline, report

    def _configuration(self) -> dict[str, Any]:
        """Return what a filter must have in common with the one whose state it loads."""
        return {
            "estimator": self._kind,
            "dim_x": self.dim_x,
            "channels": self.channels,
            "dt": self._first_dt,
            "max_delay": self.max_delay,
            "project": "absent" if self.project is None else "given",
        }

    def _offer(self, *functions: Any) -> None:
        """Let a loaded history recognise the functions that a call was given."""
        if self._awaited is not None:
            self._awaited.offer(functions)


def _unchanged(value: Any, original: Array | None) -> bool:
    if isinstance(value, np.ndarray) and original is not None:
        return value.tobytes() == original.tobytes()
    return value is original
