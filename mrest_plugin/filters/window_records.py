"""What the receding-horizon filter adds to the history. Nothing here is ever modified.

The names and the order of the fields are part of the checkpoint format.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..core.checks import Array
from ..models.window_constraints import Outcome
from .records import RECORDS, Call


class Observation(NamedTuple):
    """Readings as they were fused: censored ones have their ordinary stand-ins' values."""

    call: Call
    extra: Array | None  # variance to add, by channel; infinite for a reading that was left out


class Slot(NamedTuple):
    """One of the states that a belief holds jointly."""

    time: float
    step: Any  # the one that led to it
    measured: Array  # the state as its own readings give it, and as predicted where they are silent
    information: Array | None = None  # what those readings say of it
    observations: tuple[Observation, ...] = ()


class Window(NamedTuple):
    """The joint belief in the marked states that have left the window, and then the window's."""

    x: Array  # the newest state's constrained estimate
    P: Array
    origin: Array | None  # the estimate before the step
    slots: tuple[Slot, ...]
    mean: Array  # of all the states end to end, without the constraints
    covariance: Array
    estimates: Array  # a row a state: constrained, or as it was when it left the window
    shift: Array  # how far readings have moved `mean` since the step
    F: Array | None = None  # the step's Jacobian
    retained: tuple[int, ...] = ()  # the places that the older states had before the step
    outcome: Outcome = Outcome()


class WindowStep(NamedTuple):
    """One of the extended filter's steps, and the times of the marked states that it keeps."""

    inner: Any
    marked: tuple[float, ...]

    @property
    def dt(self) -> float:
        return self.inner.dt

    @property
    def continuous(self) -> Any:
        return self.inner.continuous

    @property
    def kwargs(self) -> dict[str, Any]:
        return getattr(self.inner, "kwargs", {})


class Sample(NamedTuple):
    """A marked sample: its time, the measurement model of that time, and the channels to come."""

    time: float
    sensor: Any
    awaited: tuple[int, ...]


class Samples(NamedTuple):
    """The marked samples, oldest first."""

    outstanding: tuple[Sample, ...] = ()


class SampleSensor(NamedTuple):
    """In a call at the time of arrival: the result is of the state at `time`."""

    time: float
    sensor: Any
    follows: bool = False


WINDOW_RECORDS: tuple[type, ...] = (
    *RECORDS,
    Observation,
    Outcome,
    Sample,
    Samples,
    SampleSensor,
    Slot,
    Window,
    WindowStep,
)
