"""All that replay, fitting and fault detection know of an estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from ...core.checkpoint import FilePath
from ...core.checks import Array
from ...core.jumps import Jump
from ...core.readings import Innovation

SLACK = 1e-6
"""The share of a step within which two times are the same."""


class Estimate(NamedTuple):
    """A mean and a covariance, with their time and the input that the channels see then."""

    t: float
    x: Array
    P: Array
    u: Array | None


Sensors = Callable[[Estimate, Estimate], tuple[Array, Array]]
"""From an estimate and that of the step before to the channels' noise-free values and variances."""


class Batch(NamedTuple):
    """Readings of distinct channels with one sample time, and the variances that any came with."""

    t: float
    z: dict[str, Any]
    variances: dict[str, float]


Guard = Callable[[Callable[[Batch], None], Batch], None]
"""Makes the call that gives a batch to an estimator, and so can catch what goes wrong with it."""


def unguarded(give: Callable[[Batch], None], batch: Batch) -> None:
    give(batch)


class Step(NamedTuple):
    """What became known during one step. An input has a row for each of `Driver.input_offsets`."""

    batches: Sequence[Batch]
    u: Array | None
    next_u: Array | None  # a lifted filter's readings need the input of the frame that they open


class Noise(NamedTuple):
    """An estimator's noise levels, with the name that goes with each row."""

    Q: Array
    R: Array
    sources: tuple[str, ...]  # of Q: the states, unless it has another size
    sensors: tuple[str, ...]  # of R: the channels, which a lifted filter may repeat
    variance_scales: Mapping[str, float]  # by channel, for readings with their own variance
    to_density: Array  # by source: from a variance in Q to the state's variance a unit of time
    on_rate: bool = False  # whether the noise of a model's `_x` adds to the rate, held over a step


class Tuning(NamedTuple):
    """What an estimator is to use from now on."""

    noise: Noise  # in its own terms
    parameters: Mapping[str, float]  # some of `Driver.parameters`
    start: tuple[Array, Array] | None = None  # a mean and covariance, unless it has `started`
    attributes: Mapping[str, Any] | None = None  # from another's `Driver.model_attributes`


class Equations(NamedTuple):
    """All that there is to a filter of a do-mpc model, but for its start and its noise."""

    functions: Any  # a ModelFunctions
    known: Callable[[float, Array | None], Array]  # their last argument, from a step's start and u
    limits: Array  # the lower and the upper bounds of the state
    exact_times: bool  # whether a reading splits a step, or goes to the nearer end


class Effects(NamedTuple):
    """What faults of unit size do to the plant, from `start` up to an innovation record.

    There is a column for a constant in each state's right-hand side. Then come two for each input:
    an offset, and a relative error. The rows are those of the record's `F` and `y`.
    """

    start: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    on_state: Array
    on_readings: Array  # other than by way of the state


class Driver(Protocol):
    """An estimator of any kind. Times are on its own clock, and states are flat vectors."""

    t0: float
    """Where the estimator stood when the driver was made."""
    framed: bool
    """Whether a step is a frame, whose input and innovation record belong to its start."""
    merges_replicates: bool
    """Whether an instant's readings of a channel have one innovation, as in the MHE."""
    softens_outliers: bool
    """Whether a reading that is marked as rejected still counts, with less weight."""
    guard: Guard
    """Every batch goes through this, but for those that are part of an MHE's `make_step`."""

    # What it is

    @property
    def channels(self) -> tuple[str, ...]: ...

    @property
    def state_names(self) -> tuple[str, ...]: ...

    @property
    def input_names(self) -> tuple[str, ...]:
        """Those of its do-mpc model, if it has one."""

    @property
    def input_offsets(self) -> Array:
        """The times within a step at which the input may change."""

    @property
    def dt(self) -> float: ...

    @property
    def max_delay(self) -> float: ...

    @property
    def valid(self) -> Mapping[str, Any] | None:
        """Its option of that name."""

    def sensors(self) -> Sensors: ...

    def is_scheduled(self, t: float, channel: str) -> bool:
        """Return whether the estimator has a place for that channel at the time `t`."""

    # Running it

    def begin(self, batches: Sequence[Batch], u: Array | None) -> list[Batch]:
        """Hand over what is known at the start, where `u` is the first step's input.

        Return the batches that lie behind an MHE's window, if its arrival cost cannot take them.
        """

    def step(self, step: Step) -> list[Batch]:
        """Move on by `dt` and hand over what has arrived. Return as `begin` does."""

    def add_jump(self, t: float, jump: Jump) -> None:
        """Report a jump. A time after the present stands for the present."""

    def belongs_before_step(self, t: float) -> bool:
        """Return whether a jump of this time must come before the next step, to show in it."""

    def retract(self, channel: str, t: float, value: Any) -> None:
        """Withdraw one reading that was handed over."""

    def keeping_all(self) -> AbstractContextManager[None]:
        """Keep the whole history for a while, so that hindsight covers the whole run."""

    # What it knows

    @property
    def t(self) -> float: ...

    def belief(self) -> tuple[Array, Array]:
        """Return the present mean and covariance."""

    def smooth(self) -> tuple[Array, Array, Array]:
        """Return the kept history's times, and the means and covariances there in hindsight."""

    def innovations(self, since: float | None, *, linearised: bool = False) -> list[Innovation]: ...

    def fault_effects(self, records: Sequence[Innovation]) -> list[Effects | None]:
        """Return the effects on each of its linearised records, or None where they are unknown."""

    def last_sample_time(self) -> float:
        """Return the time from which the last update changed the innovations; inf if unknown."""

    def last_rejected(self) -> list[str]:
        """Return the channels that the gate refused at the last batch's sample time."""

    def step_failed(self) -> bool:
        """Return whether the last step went by without a solution."""

    def record_times(self, sample_times: Array) -> Array:
        """Return the time that each reading's innovation record is nearest to."""

    # Stopping it

    def save_state(self, path: FilePath) -> None: ...

    def load_state(self, path: FilePath) -> None: ...

    # Tuning it

    def noise(self) -> Noise: ...

    @property
    def noise_shares(self) -> Array:
        """By channel, its `relative_noise`."""

    def reading_variance(self, channel: str, own: Array) -> Array:
        """Return the noise variance of readings whose `own` variances are these, or NaN.

        That is without the `noise_shares`.
        """

    def parameters(self) -> dict[str, float]:
        """Return those of a do-mpc model that are not estimated."""

    def model_attributes(self) -> dict[str, Any] | None:
        """Return the matrices and functions that are its model, or None if there is more to it."""

    def equations(self) -> Equations | None:
        """Return None unless it is a filter of a do-mpc model, with no Python code beside that."""

    @property
    def started(self) -> bool:
        """Whether it has taken a step or a reading."""

    def retune(self, tuning: Tuning) -> None: ...

    @property
    def gate(self) -> Array | None:
        """By channel, the standard deviations beyond which it distrusts a reading."""

    def trial(self, gate: Array | None = None, *, certain: bool = False) -> Driver:
        """Return the driver of a copy that keeps its whole history, and has this gate.

        For an MHE, that is the extended Kalman filter of its model. A `certain` one has no doubt
        of its start and no process noise, so it follows its model alone.
        """
