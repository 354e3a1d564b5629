"""`LiveEstimator`: run an estimator on a plant as `replay` runs it on a log."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from time import monotonic
from typing import Any, NamedTuple, Self

import numpy as np

from ...core.checkpoint import FilePath
from ...core.checks import as_count, as_number
from ...core.errors import InputError
from ...core.jumps import read_jump
from ...core.readings import Above, Below
from ...core.screening import is_outside
from ..clock import Clock
from ..drivers import driver_for
from ..inputs import Inputs
from ..schedule import INVALID, MOST_STEPS, Grid, Value, ranges_by_name
from .held import HeldInputs
from .inbox import JUMP, Delivery, Inbox
from .stepper import Stepper
from .storage import Storage
from .unused import Unused, UnusedList, logger

_STEPS_BETWEEN_SWEEPS = 100


class LiveEstimate(NamedTuple):
    """The states' means and standard deviations by name, and whether the last step went wrong."""

    time: Any
    values: dict[str, float]
    std: dict[str, float]
    failed: bool


class LiveEstimator:
    """Run any estimator on a plant: take values as they come, and step by the plant's clock.

    For the same values and arrival times, the estimates are those of `replay`. Every method may be
    called from any thread. A value that cannot be used is logged and listed in `unused`.

    Parameters
    ----------
    estimator : any filter of this package, or MultirateMHE
        Ready to run. From now on, leave its steps and its readings to this object.
    start : date or float
        The plant's time at which the estimator now stands. Give a date its time zone. A run that
        resumes keeps the start that it had.
    time_unit : str, timedelta or float
        The estimator's unit of time, as in `replay`. Dates need it: "s", "min", "h".
    inputs : list of str or callable, optional
        The names that make up `u`, in order, or a function of the estimator's time. By default, a
        do-mpc model's inputs.
    mean_inputs : list of str or bool, optional
        The inputs that a step takes as their mean over it. The others are held from its start.
    predict_args : callable, optional
        Returns further keywords for a filter's `predict`, from the step's start.
    valid : dict of (low, high) by channel or input, optional
        Values outside these ranges, or outside the estimator's own, are set aside.
    checkpoint : path, optional
        The file to resume from, if it exists, and to keep up to date.
    checkpoint_seconds : float
        `advance` writes the checkpoint once this much real time has passed since the last one.
    queue_limit : int
        The most values that may wait. Beyond it, the one that is furthest ahead is set aside.

    Attributes
    ----------
    estimator : filter or MultirateMHE
        As given. Read it only from the thread that calls `advance`; others have `estimate`.

    Raises
    ------
    CheckpointError
        If the checkpoint is damaged, too new, or from another configuration.
    OSError
        If it cannot be read or written.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        start: Any,
        time_unit: Any = None,
        inputs: Inputs = None,
        mean_inputs: bool | Sequence[str] | None = None,
        predict_args: Callable[[float], Mapping[str, Any]] | None = None,
        valid: Mapping[str, Any] | None = None,
        checkpoint: FilePath | None = None,
        checkpoint_seconds: float = 10.0,
        queue_limit: int = 100_000,
    ) -> None:
        self.estimator = estimator
        self._driver = driver = driver_for(estimator, predict_args)
        self._clock = Clock.starting_at(start, driver.t0, time_unit)
        held = HeldInputs(driver, inputs, mean_inputs)
        self._channels, self._inputs = driver.channels, tuple(held.names)
        self._interval = as_number("checkpoint_seconds", checkpoint_seconds, minimum=0.0)
        limit = as_count("queue_limit", queue_limit, minimum=1)
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be a file name, got {checkpoint!r}")

        self._storage, saved = None, None
        if checkpoint is not None:
            self._storage = Storage(checkpoint, driver, self._clock, held.names)
            if self._storage.path.exists():
                self._clock, saved = self._storage.load(self._clock)
                driver.t0 = self._clock.t0
        self._ranges = ranges_by_name(driver, held.names, valid)
        self._grid = Grid(driver.t0, driver.dt)
        self._unused = UnusedList(self._clock)
        self._inbox = Inbox(self._grid, limit, held.names, self._unused)
        self._stepper = Stepper(driver, self._inbox, held, self._unused)
        self._stepping, self._delivering = threading.RLock(), threading.RLock()
        self._closed = self._within_step = False
        self._saved_at = monotonic()
        if saved:
            self._inbox.restore(saved["inbox"])
            self._stepper.restore(saved["stepper"])
        else:
            self._save()  # so that a path that cannot be written is found now

    # Deliveries

    def add(
        self,
        channel: str,
        value: Any,
        time: Any,
        *,
        arrival: Any = None,
        variance: float | None = None,
        replicate: int = 0,
    ) -> bool:
        """Deliver a reading or an input. It goes in at the first step at or after its arrival.

        Parameters
        ----------
        channel : str
            The name of a channel or an input.
        value : float, Below or Above
            Another value of the same channel and time is a replicate. The same one counts once.
        time : date or float
            When it was sampled.
        arrival : date or float, optional
            When it became known, for values that are delivered ahead of that, as from a backlog.
        variance : float, optional
            The reading's own, in place of `R`.
        replicate : int
            Number a sample's replicates, so that equal ones are not taken for repeats.

        Returns
        -------
        bool
            Whether it was queued. False for a repeat, and for a value that was set aside.
        """
        return self._deliver(self._inbox.add, channel, value, time, arrival, variance, replicate)

    def correct(
        self, channel: str, value: Any, time: Any, *, variance: float | None = None
    ) -> bool:
        """As `add`, but the value replaces all others of that channel and time, later ones too."""
        return self._deliver(self._inbox.correct, channel, value, time, None, variance, 0)

    def add_jump(
        self,
        shift: Any = None,
        time: Any = None,
        *,
        scale: Any = None,
        Q: Any = None,
        arrival: Any = None,
        replicate: int = 0,
    ) -> bool:
        """Deliver a jump that happened at `time`, for the estimator's `add_jump`.

        The other arguments and the result are those of `add`. So the same jump counts once, unless
        it comes with another `replicate`.
        """
        with self._delivering:
            self._check_open()
            try:
                jump = read_jump(self.state_names, shift, scale, Q)
                scales, shifts, rows = (part.tolist() for part in jump)
                fields = (
                    tuple(scales),
                    tuple(shifts),
                    tuple(map(tuple, rows)),
                )  # to tell a repeat by
                delivery = self._delivery(JUMP, fields, time, arrival, None, replicate)
            except InputError as refusal:
                self.set_aside(JUMP, shift, time, str(refusal))
                return False
            return self._inbox.add(delivery)

    def retract(self, channel: str, time: Any, *, value: Any = None) -> None:
        """Withdraw a channel's readings of that time, or those equal to `value`, at the next step.

        A repeat of their delivery does not bring them back. `correct` does.
        """
        with self._delivering:
            self._check_open()
            try:
                if channel not in self._channels:
                    raise InputError("only a reading can be withdrawn; correct an input")
                t, only = self._moment("time", time), None if value is None else _as_value(value)
                if not self._inbox.retract(channel, t, only):
                    raise InputError("there is no such reading to withdraw")
            except (InputError, OverflowError) as refusal:
                self.set_aside(channel, value, time, str(refusal))

    def set_aside(self, channel: Any, value: Any, time: Any, reason: str) -> None:
        """Log a value that your own code will not deliver, and list it in `unused`."""
        self._unused.add(time, channel, value, reason)

    # Stepping

    def advance(self, now: Any, *, max_steps: int | None = None) -> int:
        """Take the steps that are due at `now`, or `max_steps` of them, and return their number.

        A step that cannot be taken is logged, and tried again at the next call.
        """
        last = self._grid.last_step_until(self._moment("now", now))
        with self._stepping:
            self._check_open()
            if self._within_step:
                raise InputError("a step was interrupted; build a new LiveEstimator to resume")
            stepper, before = self._stepper, max(self._stepper.steps, 0)
            if last - before > MOST_STEPS:
                raise InputError(
                    f"now={now} is {last - before:,.0f} steps after {self.time}, and the limit is "
                    f"{MOST_STEPS:,}; check start=, time_unit= and the clock"
                )
            if max_steps is not None:
                last = min(last, before + as_count("max_steps", max_steps))
            while stepper.steps < last and self._step():
                self._save_if_due()
            if stepper.steps <= before:  # what waits is worth saving too
                self._save_if_due()
            return max(stepper.steps, 0) - before

    def close(self) -> None:
        """Write the checkpoint, and take no more values or steps. `with` calls this at its end."""
        with self._stepping:
            with self._delivering:  # so that a value is in the last checkpoint, or refused
                self._closed = True
            if self._within_step:
                logger.warning("a step was interrupted, so the last checkpoint is left as it is")
            elif self._storage:
                self._save()
                self._storage = None  # another may have taken the file over by a second close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # What it knows

    @property
    def time(self) -> Any:
        """The plant's time of the last step."""
        return self._clock.time_of(self._grid.time(max(self._stepper.steps, 0)))

    def estimate(self) -> LiveEstimate:
        """Return the present `time`, `values` and `std` by state, and whether the step `failed`."""
        with self._stepping:
            (x, P), names = self._driver.belief(), self.state_names
            std = np.sqrt(np.maximum(np.diagonal(P), 0.0))
            values, stds = (dict(zip(names, each.tolist(), strict=True)) for each in (x, std))
            return LiveEstimate(self.time, values, stds, self.failed)

    @property
    def unused(self) -> list[Unused]:
        """The last 1,000 values that were not used: `time`, `channel`, `value` and `reason`."""
        return list(self._unused.newest)

    @property
    def failed(self) -> bool:
        """Whether the last step went wrong, or the next one cannot be taken."""
        return self._stepper.failed

    @property
    def waiting(self) -> int:
        """The number of values that wait for their step."""
        return len(self._inbox)

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the readings that `add` takes."""
        return self._channels

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs that `add` takes."""
        return self._inputs

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names in an `estimate`: the estimator's, or ``x[0]``, ``x[1]``, ..."""
        return self._driver.state_names

    def _deliver(
        self,
        put: Callable[[Delivery], bool],
        channel: Any,
        value: Any,
        time: Any,
        arrival: Any,
        variance: Any,
        replicate: Any,
    ) -> bool:
        with self._delivering:
            self._check_open()
            try:
                if not isinstance(channel, str) or channel not in self._channels + self._inputs:
                    raise InputError("not a channel or an input of the estimator")
                if isinstance(value, Below | Above) and channel in self._inputs:
                    raise InputError("an input cannot be a limit")
                checked = _as_value(value)
                delivery = self._delivery(channel, checked, time, arrival, variance, replicate)
                if is_outside(*_number_and_side(checked), *self._ranges[channel]):
                    raise InputError(INVALID)
            except (InputError, OverflowError) as refusal:
                self.set_aside(channel, value, time, str(refusal))
                return False
            return put(delivery)

    def _delivery(
        self, channel: str, value: Any, time: Any, arrival: Any, variance: Any, replicate: Any
    ) -> Delivery:
        t = self._moment("time", time)
        due = None if arrival is None else self._moment("arrival", arrival)
        if due is not None and due < t - self._grid.slack:
            raise InputError("arrives before it was sampled")
        own = math.nan if variance is None else as_number("variance", variance, minimum=0.0)
        number = replicate if type(replicate) is int else as_count("replicate", replicate)
        return Delivery(channel, t, value, own, due, number)

    def _moment(self, name: str, time: Any) -> float:
        try:
            t = math.nan if time is None else self._clock.moment(name, time)
        except (OverflowError, ValueError):  # also for dates that are too far apart for pandas
            t = math.nan
        if not abs(t - self._grid.t0) < 1e15 * self._grid.dt:
            raise InputError(f"{name} must be a time like {self._clock.start}, got {time!r}")
        return t

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("this LiveEstimator is closed")

    def _step(self) -> bool:
        self._within_step = True  # and stays so after Ctrl-C
        taken = self._stepper.step()
        self._within_step = False
        if self._stepper.steps % _STEPS_BETWEEN_SWEEPS == 0:
            self._inbox.forget_before(self._driver.t - self._driver.max_delay - self._grid.dt)
        return taken

    def _save_if_due(self) -> None:
        if self._storage and monotonic() - self._saved_at >= self._interval:
            try:
                self._save()
            except Exception:  # a full disk must not stop the estimates
                logger.exception("the checkpoint %s was not written", self._storage.path)
            self._saved_at = monotonic()

    def _save(self) -> None:
        if self._storage:
            parts = {"inbox": self._inbox.state(), "stepper": self._stepper.state()}
            self._storage.save(self._clock, parts)


def _number_and_side(value: Value) -> tuple[float, int]:
    if isinstance(value, float):
        return value, 0
    return value.limit, 1 if isinstance(value, Above) else -1


def _as_value(value: Any) -> Value:
    return value if isinstance(value, Below | Above) else as_number("value", value)
