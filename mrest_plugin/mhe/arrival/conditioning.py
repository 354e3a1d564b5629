"""Conditioning a stage's outputs on its readings: the update inside every filter arrival cost.

The outputs are the next state and the noise-free measurements. Their joint distribution holds
whatever the stage does with algebraic states, inputs and noise, so a reading is a linear
observation of it. An input that is not known has a flat prior: one reading is spent on fixing it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ..records import Observation, Pull, Transition
from .weighing import extra_variance

# An input that is neither given nor read gets this many times its size as a standard deviation.
FLAT = 1e3
_REWEIGHTINGS = 200
# A reading with this many times the variance of its innovation has no effect, to rounding.
_IGNORED = 1e30


class Conditioned(NamedTuple):
    """The posterior, and how it was reached.

    The mean moved by ``K @ residual``, as if the readings had the covariance `R`. `left` lists the
    readings that were not spent on an input; `y` and `S` are their innovation and its covariance.
    `unfixed` holds a standard deviation's effect of each input that no reading fixed.
    """

    mean: Array
    covariance: Array
    K: Array
    residual: Array
    R: Array
    left: Array
    y: Array
    S: Array
    unfixed: Array
    outlier: Array | None = None


def predict(
    transition: Transition, x: Array, P: Array, pull: Pull | None = None
) -> tuple[Array, Array]:
    """Return the mean and covariance of a linearised stage's outputs."""
    A = transition.A
    mean = transition.offset + A.dot(x)
    if pull:
        mean += pull.outputs - A.dot(P.dot(pull.state))
    return mean, A.dot(P).dot(A.T) + transition.spread


def unknown_inputs(transition: Transition, flat: float = FLAT) -> Array:
    """Return each unknown input's effect on the outputs, times the deviation that it may get."""
    free = transition.free
    return free * (flat * transition.free_size) if free.size else free


def condition_along(
    transition: Transition,
    x: Array,
    P: Array,
    observation: Observation,
    huber: float | None,
    judged: bool = False,
    pull: Pull | None = None,
) -> Conditioned:
    """Condition a linearised stage's outputs, and with them whatever follows the state in `x`.

    If the readings are `judged`, they keep the weights that they have at the stage's point.
    """
    (count, size), A = transition.A.shape, transition.A
    mean, covariance = predict(transition, x[:size], P[:size, :size], pull)
    free = unknown_inputs(transition)
    if len(x) > size:
        rest, cross = x[size:], A.dot(P[:size, size:])
        mean = np.concatenate([mean, rest - P[size:, :size].dot(pull.state) if pull else rest])
        outputs, covariance = covariance, np.empty((len(mean), len(mean)))
        covariance[:count, :count], covariance[count:, count:] = outputs, P[size:, size:]
        covariance[:count, count:], covariance[count:, :count] = cross, cross.T
        free = np.vstack([free, np.zeros((len(rest), free.shape[1]))])
    estimate = transition.output if judged else None
    return condition(mean, covariance, free, observation, size, huber, estimate)


def condition(
    mean: Array,
    covariance: Array,
    free: Array,
    observation: Observation,
    n_state: int,
    huber: float | None,
    estimate: Array | None = None,
) -> Conditioned:
    """Condition on `observation`, whose channels follow the first `n_state` entries of `mean`.

    The columns of `free` are from `unknown_inputs`. Outliers and limits get the weights that they
    have at `estimate`. Without one, those are iterated until the mean is the optimum.
    """
    places = observation.rows + n_state
    result = nominal = _fuse(mean, covariance, free, observation, places)
    if not len(places) or (huber is None and observation.sides is None):
        return result
    extra, variances = np.zeros(len(places)), observation.R.diagonal()
    ignored = _IGNORED * (np.abs(covariance.diagonal()[places]) + variances + 1e-100)
    for _ in range(_REWEIGHTINGS if estimate is None else 1):
        predicted = (result.mean if estimate is None else estimate)[places]
        wanted = np.minimum(extra_variance(observation, predicted, huber), ignored)
        if (np.abs(wanted - extra) <= 1e-9 * (wanted + variances)).all():
            break
        extra, widened = wanted, observation._replace(R=observation.R + np.diag(wanted))
        outlier = extra > 0
        if observation.sides is not None:  # a limit that is not reached is no outlier
            outlier &= (observation.sides == 0) | (extra < ignored)
        result = _fuse(mean, covariance, free, widened, places)
        result = result._replace(left=nominal.left, y=nominal.y, S=nominal.S, outlier=outlier)
    return result


def _fuse(
    mean: Array,
    covariance: Array,
    free: Array,
    observation: Observation,
    places: Array,
) -> Conditioned:
    values, R = observation.values, observation.R
    H, residual = gaussian.identity(len(mean)).take(places, 0), values - mean.take(places)
    left, unfixed = np.arange(len(places)), free
    if not free.size:
        mean, covariance, K, S = gaussian.update(mean, covariance, residual, H, R)
        return Conditioned(mean, covariance, K, residual, R, left, residual, S, unfixed)
    S = H.dot(covariance).dot(H.T) + R
    K, left, unfixed = _fix_inputs(free, H, S, observation.sides)
    rest = (np.eye(len(places)) - H.dot(K))[left]
    cross = (covariance.dot(H.T) - K.dot(S)).dot(rest.T)
    y, S = rest.dot(residual), rest.dot(S).dot(rest.T)
    K = K + gaussian.gain(cross, S).dot(rest)
    covariance = gaussian.joseph(covariance, K, H, R) + unfixed.dot(unfixed.T)
    return Conditioned(mean + K.dot(residual), covariance, K, residual, R, left, y, S, unfixed)


def _fix_inputs(free: Array, H: Array, S: Array, sides: Array | None) -> tuple[Array, Array, Array]:
    """Eliminate unknown inputs one by one, each with the reading that shows it most clearly.

    Returns the gain that does so, the readings that are left, and the inputs that none showed.
    """
    K, available = np.zeros(H.T.shape), np.ones(len(H), bool)
    noise = np.sqrt(np.maximum(S.diagonal(), 1e-300))
    rounding, unfixed = 1e-10 * np.abs(H.dot(free)), []
    for j, column in enumerate(free.T):
        column = column - K.dot(H.dot(column))
        seen = H.dot(column)
        usable = available & (np.abs(seen) > rounding[:, j])
        if sides is not None:
            usable &= sides == 0
        if not usable.any():
            unfixed.append(column)
            continue
        pivot = np.argmax(usable * np.abs(seen) / noise)
        available[pivot] = False
        remaining = -H[pivot].dot(K)
        remaining[pivot] += 1.0
        K += np.outer(column / seen[pivot], remaining)
    return K, np.flatnonzero(available), np.reshape(unfixed, (-1, len(free))).T
