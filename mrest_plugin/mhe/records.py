"""The immutable records that make up the state of a running MHE."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..core.checks import Array
from ..core.jumps import Jump
from ..core.readings import Readings
from ..solver.programme import Solution


class Belief(NamedTuple):
    """A mean and covariance of x and the estimated parameters, and the ensemble if there is one."""

    x: Array
    P: Array
    members: Array | None = None


class Observation(NamedTuple):
    """All readings of an instant, merged into one value for each of the channels `rows`."""

    rows: Array
    values: Array
    R: Array
    below: Array | None = None
    above: Array | None = None

    @property
    def sides(self) -> Array | None:
        """-1 for a value that is a `Below`, 1 for an `Above`, 0 for a number. None if all are.

        A limit is not reached if the prediction lies on its side of it.
        """
        if self.below is None:
            return None if self.above is None else 1.0 * self.above
        return -1.0 * self.below if self.above is None else 1.0 * self.above - self.below

    def select(self, keep: Array) -> Observation:
        """Return the readings that a mask or a list of places picks."""
        masks = (None if mask is None else mask[keep] for mask in (self.below, self.above))
        return Observation(self.rows[keep], self.values[keep], self.R[keep][:, keep], *masks)


class Transition(NamedTuple):
    """A stage linearised at `point`: outputs = offset + A state + free u + noise of cov. `spread`.

    `free` has a column for each input that is not known, and `Q` is the covariance of the noise
    in the point.
    """

    point: Array
    output: Array
    A: Array
    offset: Array
    spread: Array
    free: Array
    free_size: Array
    Q: Array


class Sensitivities(NamedTuple):
    """The triangular factor of the normalised sensitivity matrix so far, and how to extend it."""

    factor: Array
    of_state: Array
    peak: Array


class Summary(NamedTuple):
    """What stands for all the readings up to an instant.

    Selection over all readings also needs `with_start`: the joint belief of the state and of x at
    the start. `unpulled` is the mean of a filter that is only clipped to the bounds, while that
    differs from the belief's.
    """

    belief: Belief
    sensitivities: Sensitivities | None = None
    with_start: Belief | None = None
    unpulled: Array | None = None

    @property
    def predictive(self) -> Belief:
        """The belief to judge later readings by. A `Pull` comes from those, so it is left out."""
        return self.belief if self.unpulled is None else Belief(self.unpulled, self.belief.P)


class Pull(NamedTuple):
    """What a stage's active constraints do to it, as a linear term in its cost.

    The mean of the state that it starts from moves by -P `state`, and that of its outputs by
    `outputs`, through the noise.
    """

    state: Array
    outputs: Array


class Departure(NamedTuple):
    """What an instant keeps once it has left the window, so that it can be absorbed again.

    `smoothing` is how far the window's estimate of the earlier state was from its prior.
    `first_mean` is the mean that the stage led to when it was linearised. `judged` tells whether
    that estimate had seen the instant's readings as they are now, so that it fixes their weights.
    `limits` are the user's bounds at the time, as a row of a `Table`. `gain` is the filter's.
    """

    transition: Transition
    smoothing: Array
    first_mean: Array
    before: Summary
    after: Summary
    judged: bool = False
    pull: Pull | None = None
    limits: Array | None = None
    gain: Array | None = None


class Watch(NamedTuple):
    """How much reason there is, after a step, to solve the history again; see `arrival.watch`.

    Attributes
    ----------
    travel, unprobed : float
        The sum of squares of the moves of the window's first state, in standard deviations, since
        the last revision and since the last probe.
    rate : float
        The error of the estimate that is expected for each standard deviation of travel.
    due : int or None
        A step that the next revision must reach, whatever the travel.
    checked : int
        The step of the last revision.
    rewritten : int or None
        The oldest step that this step's revision changed.
    floor : int
        The oldest step that may be revised, as a longer history had no solution.
    searched : int
        The step up to which departed readings have been cleared of making a solve fail.
    """

    travel: float = 0.0
    unprobed: float = 0.0
    rate: float = 0.0
    due: int | None = None
    checked: int = 0
    rewritten: int | None = None
    floor: int = 0
    searched: int = -1

    def with_due(self, step: int) -> Watch:
        """Return the watch with a revision due that reaches `step`."""
        return self._replace(due=step if self.due is None else min(self.due, step))


Place = tuple[int, int]
"""A reading of an instant: the position of its call, and its channel."""


class Node(NamedTuple):
    """An instant, and the step that led to it. Step 0 is the start.

    Attributes
    ----------
    length : float
        Of the step, in units of ``t_step``.
    u : ndarray
        NaN for an input that is not known.
    Q, R : ndarray
        The covariances of the step's noise and of all channels.
    calls : tuple of Readings
        The first is what `make_step` or the user's `y_fun` gave.
    from_y_fun : ndarray or None
        What `make_step` recorded for this instant, or the user's `y_fun` last gave.
    observation, known_u, row
        Derived from the rest; see `Packer`. `known_u` adds the inputs that were read exactly.
    gated, faulty : tuple of Place
        The readings that the gate refuses, and those that made a solve fail.
    waived : tuple of int
        The entries of `set_nl_cons` that could not be met in this step.
    jumps, entry
        The jumps after this instant's readings, and the last instant's as one: the step starts so.
    predicted : ndarray or None
        The channels' values as predicted from earlier readings, if a reading's noise depends on it.
    """

    time: float
    step: int
    length: float
    u: Array
    tvp: Array
    p_set: Array
    Q: Array
    R: Array
    calls: tuple[Readings, ...]
    from_y_fun: Array | None
    observation: Observation
    known_u: Array
    row: Array
    departure: Departure | None
    gated: tuple[Place, ...] = ()
    faulty: tuple[Place, ...] = ()
    waived: tuple[int, ...] = ()
    watch: Watch = Watch()
    jumps: tuple[Jump, ...] = ()
    entry: Jump | None = None
    predicted: Array | None = None

    @property
    def used(self) -> tuple[Readings, ...]:
        """The calls without the readings that are left out."""
        return self.calls_without(self.gated + self.faulty)

    def calls_without(self, places: tuple[Place, ...]) -> tuple[Readings, ...]:
        """Return the calls less the readings at `places`, with their relative noise."""
        calls = self.calls
        if places:
            calls = tuple(
                call.select([k for k, row in enumerate(call.rows) if (i, row) not in places])
                for i, call in enumerate(calls)
            )
        return calls if self.predicted is None else tuple(map(self._widened, calls))

    def _widened(self, call: Readings) -> Readings:
        if call.share is None or self.predicted is None:
            return call
        predicted = self.predicted[list(call.rows)]
        return call._replace(R=call.with_relative_noise(call.noise(self.R), predicted))


class Holding(NamedTuple):
    """Which entries of the state are not estimated.

    `covariance` is that of the held parameters. `starts` holds the value of x at the start, for the
    held states, if that is where they are held.
    """

    selected: tuple[int, ...]
    states: tuple[int, ...]
    parameters: tuple[int, ...]
    covariance: Array
    starts: Array | None = None


class Estimate(NamedTuple):
    """A step's problem and its solution.

    Attributes
    ----------
    prior : Belief
        Of the window's first state, before anything is held.
    fade : ndarray or None
        The fixed structure's weight of each stage's channels.
    parameters : ndarray
        The programme's, with NaN for a channel that was not read.
    solved : bool
        False if `solution` is only a filter's path, or the model's.
    """

    window: tuple[Node, ...]
    prior: Belief
    holding: Holding
    fade: Array | None
    parameters: Array
    solution: Solution
    solved: bool = True


class Inputs(NamedTuple):
    """What the user and the host's structures give a step.

    Attributes
    ----------
    recorded : ndarray
        The readings as they are in `data`.
    tvp, y : ndarray
        A row for each stage. `y` is None without a user's `y_fun`.
    state : ndarray
        The last estimate.
    guess : ndarray
        The host's `opt_x_num`.
    bounds : list of ndarray
        See `Window.fill`.
    held : tuple of int
        The entries of the state that the user holds.
    dt : float or None
        The step's length, if it is not ``t_step``.
    usual_delay : float or None
        The user's ``max_delay``, while a replay has raised it to keep all for hindsight.
    """

    readings: Readings
    recorded: Array
    u: Array
    tvp: Array
    p_set: Array
    y: Array | None
    state: Array
    guess: Array
    bounds: list[Array]
    held: tuple[int, ...]
    dt: float | None = None
    usual_delay: float | None = None


class Attempt(NamedTuple):
    """The timeline's newest nodes, the estimate from them, how its solve went, and its bounds."""

    nodes: list[Node]
    estimate: Estimate
    stats: dict[str, Any]
    bounds: Array
