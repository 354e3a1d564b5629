"""What a filter keeps in its history. Records and their arrays are never modified.

The names and the order of the fields are part of the checkpoint format. A new field goes last,
and has a default.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from ...core.checks import Array
from ...core.jumps import Jump
from ...core.readings import Readings, quick_constructor


class Belief(NamedTuple):
    """A flat mean and its covariance. A filter may use any other record that has `x` and `P`."""

    x: Array
    P: Array
    members: Array | None = None  # the ensemble, or the sigma points that a user wrote
    origin: Array | None = None  # the extended filter's mean before the step
    attributes: dict[str, Any] | None = None  # under the mixin, as the subclass's methods left them
    whole: Belief | None = None  # with part of the state before, for a discrete DAE's readings


@dataclass(frozen=True, eq=False)
class Drawn:
    """The belief that an ensemble filter's `initialize` made."""

    belief: Belief


@dataclass(frozen=True, eq=False)
class Continuous:
    """What `set_continuous` was given, and the attributes that it set."""

    Qc: Array
    A: Array | None
    B: Array | None
    attributes: dict[str, Any]


class LinearStep(NamedTuple):
    """x becomes F x + push, and P becomes fading F P F' + Q.

    Every kind of step has a length `dt`, and can be split if `continuous` is not None.
    """

    dt: float
    continuous: Continuous | None
    F: Array
    Q: Array
    push: Array | None
    fading: float = 1.0
    rate: Array | None = None  # B u of the continuous model


class FunctionStep(NamedTuple):
    """x becomes fx(x, dt, **kwargs), with noise of covariance Q."""

    dt: float
    continuous: Continuous | None
    Q: Array
    fx: Any
    kwargs: dict[str, Any]
    FJacobian: Any = None
    UT: Any = None
    attributes: dict[str, Any] | None = None  # the filter's, if a subclass's method takes the step
    fx_dt: tuple[Any, ...] = ()  # what fx gets in place of `dt`, if the filter has no step length


class LinearSensor(NamedTuple):
    """z = H x + v, where v has covariance R, and cross-covariance M with the state's error.

    In any sensor, an attribute that was unfit is replaced by its error message. It is raised only
    if a reading needs that attribute, for filterpy lets a call bring its own.
    """

    H: Any
    R: Any
    M: Array | None = None


class FunctionSensor(NamedTuple):
    """z = hx(x, *hx_args, **kwargs) + v, where v has covariance R."""

    hx: Any
    R: Any
    kwargs: dict[str, Any]
    HJacobian: Any = None
    args: tuple[Any, ...] = ()
    hx_args: tuple[Any, ...] = ()
    residual: Any = None
    UT: Any = None
    at_origin: bool = False  # take the Jacobian before the step, as `predict_update` does


class Call(NamedTuple):
    """One update. It `follows` the filter's own channels if it brought its own H or hx."""

    readings: Readings
    sensor: Any
    size: int  # entries in a complete vector of this sensor
    follows: bool = False


class Correction(NamedTuple):
    """How one layer of readings moved the mean, by `shift`."""

    readings: Readings
    y: Array
    S: Array
    SI: Any  # None where the history has no use for it
    K: Array
    shift: Array
    H: Array | None  # None if the filter does not linearise
    cross: Any  # of the state with y; may be None if H is not
    rejected: Array | None = None
    stand_in: Array | None = None  # y, with ordinary readings in place of censored ones
    extra: Array | None = None  # the variance that those add to R


class Instant(NamedTuple):
    """A time, the step that led to it, its updates and jumps, and the beliefs before and after."""

    time: float
    step: Any
    sensor: Any  # as it was then, for readings that are still to come
    calls: tuple[Call, ...]
    prior: Any
    posterior: Any
    corrections: tuple[Correction, ...] = ()
    inserted: bool = False  # it exists only because a late reading split a step
    jumps: tuple[Any, ...] = ()  # they come after the calls
    before_jumps: Any = None  # the belief between the two, if there are jumps

    @property
    def fused(self) -> Any:
        """The belief in the state that the readings saw."""
        return self.before_jumps if self.jumps else self.posterior


RECORDS: tuple[type, ...] = (
    Readings,
    Jump,
    Belief,
    Drawn,
    Continuous,
    LinearStep,
    FunctionStep,
    LinearSensor,
    FunctionSensor,
    Call,
    Correction,
    Instant,
)

# For the records that every step makes.
new_belief, new_call = quick_constructor(Belief), quick_constructor(Call)
new_correction, new_instant = quick_constructor(Correction), quick_constructor(Instant)
new_linear_step = quick_constructor(LinearStep)
