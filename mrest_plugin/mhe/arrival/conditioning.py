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
from ..problem.weights import whitening
from ..records import Observation, Transition

# An input that is neither given nor read gets this many times its size as a standard deviation.
FLAT = 1e3
_REWEIGHTINGS = 200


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


def predict(transition: Transition, x: Array, P: Array) -> tuple[Array, Array]:
    """Return the mean and covariance of a linearised stage's outputs."""
    A = transition.A
    return transition.offset + A.dot(x), A.dot(P).dot(A.T) + transition.spread


def condition_along(
    transition: Transition, x: Array, P: Array, observation: Observation, huber: float | None
) -> Conditioned:
    """Condition a linearised stage's outputs, and with them whatever follows the state in `x`."""
    (count, size), A = transition.A.shape, transition.A
    total = count + len(x) - size
    mean, covariance = np.empty(total), np.empty((total, total))
    mean[:count], covariance[:count, :count] = predict(transition, x[:size], P[:size, :size])
    mean[count:], covariance[count:, count:] = x[size:], P[size:, size:]
    covariance[:count, count:] = cross = A.dot(P[:size, size:])
    covariance[count:, :count] = cross.T
    free = np.zeros((total, len(transition.free_size)))
    free[:count] = transition.free * (FLAT * transition.free_size)
    return condition(mean, covariance, free, observation, size, huber)


def condition(
    mean: Array,
    covariance: Array,
    free: Array,
    observation: Observation,
    n_state: int,
    huber: float | None,
) -> Conditioned:
    """Condition on `observation`, whose channels follow the first `n_state` entries of `mean`.

    The columns of `free` are the effects of the unknown inputs, each times the standard deviation
    that it gets if no reading fixes it. With `huber`, outliers are given less weight until the mean
    is the optimum of Huber's cost.
    """
    places = observation.rows + n_state
    result = _fuse(mean, covariance, free, observation, places)
    noisy = observation.R.diagonal() > 0
    if huber is None or not noisy.any():
        return result
    block = np.ix_(noisy, noisy)
    whiten = whitening(observation.R[block])
    colour, inflation = np.linalg.inv(whiten), np.ones(len(whiten))
    for _ in range(_REWEIGHTINGS):
        misfit = observation.values - result.mean[places]
        if observation.below is not None:
            misfit[observation.below & (misfit > 0)] = 0.0
        wanted = np.maximum(np.abs(whiten @ misfit[noisy]) / huber, 1.0)
        if (np.abs(wanted - inflation) <= 1e-9 * wanted).all():
            break
        inflation, R = wanted, observation.R.copy()
        R[block] = (colour * inflation) @ colour.T
        again = _fuse(mean, covariance, free, observation._replace(R=R), places)
        outlier = np.zeros(len(noisy), bool)
        outlier[noisy] = inflation > 1
        result = again._replace(y=result.y, S=result.S, outlier=outlier)
    return result


def _fuse(
    mean: Array, covariance: Array, free: Array, observation: Observation, places: Array
) -> Conditioned:
    _, values, R, below = observation
    H, residual = gaussian.identity(len(mean))[places], values - mean[places]
    left, unfixed = np.arange(len(places)), free
    if free.size or below is not None:
        S = H.dot(covariance).dot(H.T) + R
        K, left, unfixed = _fix_inputs(free, H, S, below)
        rest = (np.eye(len(places)) - H.dot(K))[left]
        cross = (covariance.dot(H.T) - K.dot(S)).dot(rest.T)
        y, S = rest.dot(residual), rest.dot(S).dot(rest.T)
        censored = np.zeros(len(left), bool) if below is None else below[left]
        read, extra, used = gaussian.censor(y, S, censored)
        gain = gaussian.gain(cross[:, used], (S + np.diag(extra))[np.ix_(used, used)])
        K, R = K + gain.dot(rest[used]), R.copy()
        residual[left] += read - y
        R[left, left] += extra
        mean = mean + K.dot(residual)
        covariance = gaussian.joseph(covariance, K, H, R) + unfixed.dot(unfixed.T)
    else:
        y = residual
        mean, covariance, K, S = gaussian.update(mean, covariance, y, H, R)
    return Conditioned(mean, covariance, K, residual, R, left, y, S, unfixed)


def _fix_inputs(free: Array, H: Array, S: Array, below: Array | None) -> tuple[Array, Array, Array]:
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
        if below is not None:
            usable &= ~below
        if not usable.any():
            unfixed.append(column)
            continue
        pivot = np.argmax(usable * np.abs(seen) / noise)
        available[pivot] = False
        remaining = -H[pivot].dot(K)
        remaining[pivot] += 1.0
        K += np.outer(column / seen[pivot], remaining)
    return K, np.flatnonzero(available), np.reshape(unfixed, (-1, len(free))).T
