"""What the receding-horizon filter adds to the history. Nothing here is ever modified.

The names and the order of the fields are part of the checkpoint format.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from ...core.checks import Array
from ...core.jumps import Jump
from ...models.constraints.window import Outcome
from ..engine.records import RECORDS, Call


class Observation(NamedTuple):
    """Readings as they were fused: censored ones have their ordinary stand-ins' values."""

    time: float  # of the state that they measure
    call: Call
    point: Array  # where they were linearised
    earlier: Any = None  # the Observation of that time whose noise theirs may be correlated with
    extra: Array | None = None  # variance to add, by channel; infinite for a reading left out
    linear: tuple[Array, Array, Array] | None = None  # y, H and R at `point`, if they are known


class Anchor(NamedTuple):
    """A belief in some marked states and one more, from which a window can be predicted."""

    times: tuple[float, ...]
    mean: Array
    covariance: Array
    pull: Array | None  # what the constraints add to the mean; None if none was active
    at_limit: bool  # a bound or an equality was active


class Slot(NamedTuple):
    """One of the states that a belief holds jointly."""

    time: float
    step: Any  # the one that led to it
    linear: Any  # that step as first linearised: at which state, the next state, F and Q
    measured: Array  # the state as its own readings give it, and as predicted where they are silent
    information: Array | None = None  # what those readings say of it
    layers: tuple[Observation, ...] = ()  # its readings, joined as if all had been on time
    arrivals: tuple[Observation, ...] = ()  # what was fused while it was the newest
    filtered: Anchor | None = None  # the belief in it when the next step was taken
    trends: tuple[Any, ...] | None = None  # over the step to it; None until they are worked out
    jump: Jump | None = None  # of the state before, ahead of the step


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
    retained: tuple[int, ...] = ()  # the places that the older states had before the step
    outcome: Outcome = Outcome()
    jump: Jump | None = None  # of the newest state; x and P show it, and the next step takes it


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

    by_time: dict[float, Sample]

    @classmethod
    def of(cls, samples: Iterable[Sample]) -> Samples:
        return cls({sample.time: sample for sample in samples})


class SampleSensor(NamedTuple):
    """In a call at the time of arrival: the result is of the state at `time`."""

    time: float
    sensor: Any
    follows: bool = False


WINDOW_RECORDS: tuple[type, ...] = (
    *RECORDS,
    Anchor,
    Observation,
    Outcome,
    Sample,
    Samples,
    SampleSensor,
    Slot,
    Window,
    WindowStep,
)
