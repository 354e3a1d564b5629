"""Which sensor is faulty, by how much, and since when: a generalised likelihood ratio test.

A fault f in the readings moves the estimate by m, and so adds f - H m to the innovation y. The
update makes m + K (f - H m) of m, and the prediction multiplies it by F. With a level and a slope
for each sensor beside m in one vector v, this is linear: the addition is G v, and v moves to T v.
The evidence for any v that starts at record k then comes from one backward pass,

    r(k) = G' inv(S) y + T' r(k+1)        N(k) = G' inv(S) G + T' N(k+1) T.

A fault in entry i of v alone has the size r[i] / N[i, i] and the variance 1 / N[i, i], and twice
its log likelihood ratio is r[i]^2 / N[i, i].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from ...core.checks import Array, as_matrix, as_vector
from ...core.errors import InputError
from ...core.readings import Innovation


@dataclass(frozen=True)
class Diagnosis:
    """The single sensor fault that explains the innovations best.

    Attributes
    ----------
    sensor : str
        The faulty channel.
    kind : {"bias", "drift"}
        A constant offset, or one that grows evenly from zero.
    onset : float
        The time of the record at which it began.
    size, size_sd : float
        The offset at the newest record in the sensor's units, and its standard deviation given
        the sensor, kind and onset.
    rate : float
        The growth of the offset in unit time. It is zero for a bias.
    statistic : float
        Twice the log likelihood ratio against no fault.
    shares : dict
        Each sensor's share of the best likelihoods. Two large shares mean that the innovations
        cannot tell those sensors apart.
    """

    sensor: str
    kind: str
    onset: float
    size: float
    size_sd: float
    rate: float
    statistic: float
    shares: dict[str, float]


class Evidence(NamedTuple):
    """A record's ordinary residuals, which leaves out the censored ones, and their weight."""

    record: Innovation
    used: Array
    y: Array
    weight: Array
    membership: Array  # entry by sensor, for all entries

    @classmethod
    def of(cls, record: Innovation, sensors: Sequence[str]) -> Evidence:
        size = len(record.channels)
        used = np.flatnonzero(np.logical_not(record.below))
        y = as_vector("the innovation's y", np.ravel(record.y)[used], len(used))
        S = as_matrix("the innovation's S", record.S, size, size)[used[:, None], used]
        try:
            root = np.linalg.inv(np.linalg.cholesky(S))
        except np.linalg.LinAlgError:
            raise InputError(f"the innovation's S must be positive definite, got {S!r}") from None
        membership = np.array([[c == s for s in sensors] for c in record.channels], dtype=float)
        return cls(record, used, y, root.T @ root, membership.reshape(size, len(sensors)))


def diagnose(
    history: Sequence[Evidence], sensors: Sequence[str], significance: float
) -> Diagnosis | None:
    """Return the likeliest fault, or None if chance explains the best of so many candidates."""
    if not history:
        return None
    scores, information = _backward_pass(history, len(sensors))
    # A fault cannot be seen to start where its sensor was not read.
    read = np.array([item.membership[item.used].any(axis=0) for item in history])
    possible = read[:, None, :] & (information > 0)
    statistics = np.divide(scores**2, information, out=np.zeros_like(scores), where=possible)
    best = np.unravel_index(statistics.argmax(), statistics.shape)
    if not possible.any() or statistics[best] < chdtri(1, significance / possible.sum()):
        return None

    start, is_drift, sensor = best
    onset = history[start].record.time
    growth = history[-1].record.time - onset if is_drift else 1.0
    estimate = float(scores[best] / information[best])
    shares = softmax(statistics.max(axis=(0, 1)) / 2)
    return Diagnosis(
        sensor=sensors[sensor],
        kind="drift" if is_drift else "bias",
        onset=onset,
        size=estimate * growth,
        size_sd=float(growth / np.sqrt(information[best])),
        rate=estimate if is_drift else 0.0,
        statistic=float(statistics[best]),
        shares=dict(zip(sensors, shares.tolist(), strict=True)),
    )


def _backward_pass(history: Sequence[Evidence], sensors: int) -> tuple[Array, Array]:
    """Return r[i] and N[i, i], indexed by onset, kind (level or slope) and sensor."""
    gains = [item.record.K for item in history if item.record.K is not None]
    states = len(gains[0]) if gains else 0
    levels, slopes = slice(0, sensors), slice(sensors, 2 * sensors)
    shift = slice(2 * sensors, None)
    size = 2 * sensors + states
    r, N = np.zeros(size), np.zeros((size, size))
    scores, information = np.empty((2, len(history), 2 * sensors))

    later = history[-1].record
    for k in reversed(range(len(history))):
        record, used, y, weight, membership = history[k]
        G = np.zeros((len(membership), size))
        G[:, levels] = membership
        T = np.eye(size)
        T[levels, slopes] = (later.time - record.time) * np.eye(sensors)
        if record.K is not None and record.H is not None:
            G[:, shift] = -record.H
            T[shift] += record.K @ G
        if later.F is not None and states:
            T[shift] = later.F @ T[shift]
        weighted = G[used].T @ weight
        r = weighted @ y + T.T @ r
        N = weighted @ G[used] + T.T @ N @ T
        scores[k], information[k] = r[: 2 * sensors], N.diagonal()[: 2 * sensors]
        later = record
    return scores.reshape(-1, 2, sensors), information.reshape(-1, 2, sensors)
