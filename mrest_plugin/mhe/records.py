"""The immutable records that make up the state of a running MHE."""

from __future__ import annotations

from typing import NamedTuple

from ..core.checks import Array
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
    the start.
    """

    belief: Belief
    sensitivities: Sensitivities | None = None
    with_start: Belief | None = None


class Departure(NamedTuple):
    """What an instant keeps once it has left the window, so that it can be absorbed again.

    `smoothing` is how far the window's estimate of the earlier state was from its prior.
    `first_mean` is the mean that the stage led to when it was linearised.
    """

    transition: Transition
    smoothing: Array
    first_mean: Array
    before: Summary
    after: Summary


class Node(NamedTuple):
    """An instant, and the step that led to it. Step 0 is the start.

    Attributes
    ----------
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
    """

    window: tuple[Node, ...]
    prior: Belief
    holding: Holding
    fade: Array | None
    parameters: Array
    solution: Solution
