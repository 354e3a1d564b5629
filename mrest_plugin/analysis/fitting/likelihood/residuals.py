"""The likelihood of a filter's innovations, with its slope and its expected curvature.

Each reading, given all before it, has a residual e of standard deviation s, and z = e / s. Then

    log L = sum(-log s - z^2 / 2 - log(2 pi) / 2),
    information = sum(de de' / s^2 + 2 dlog(s) dlog(s)'),

with d the derivative by the unknowns. A reading below a limit has log cdf(z) as its term, and one
above a limit is the same with the sign of z turned. First derivatives thus give the curvature too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from ....core import gaussian
from ....core.checks import Array
from ....core.readings import Innovation
from ....running.residuals import mills_ratio

_DIFFERENCE = 1e-5  # of an unknown's size


class Residuals(NamedTuple):
    z: Array
    log_std: Array
    censored: Array

    def log_likelihood(self) -> float:
        z, censored = self.z, self.censored
        ordinary = -self.log_std - 0.5 * z**2 - 0.5 * np.log(2 * np.pi)
        return float(ordinary[~censored].sum() + log_ndtr(z[censored]).sum())

    def weights(self) -> tuple[Array, Array]:
        """Return the derivatives of the log-likelihood by each z and by each log_std."""
        by_z = -self.z
        by_z[self.censored] = mills_ratio(self.z[self.censored])
        return by_z, np.where(self.censored, 0.0, -1.0)


class Score(NamedTuple):
    """The gradient of the log-likelihood, and a matrix S for which S'S is the information."""

    gradient: Array
    root: Array


class RunLikelihood(Protocol):
    """One log, as a function of the vector of unknowns.

    Where the model is not finite, a method raises `ModelError` or returns NaN.
    """

    readings: pd.DataFrame
    kept: Array
    """Which of `readings` count."""

    def residuals(self, vector: Array) -> Residuals: ...

    def score(self, vector: Array, steps: Array) -> Score:
        """`steps` are the changes to take where derivatives come from differences."""

    def gradient(self, vector: Array) -> Array | None:
        """Return that of the log-likelihood, or None if it costs as much as a `score`."""

    def surprises(self, vector: Array, gate: Array) -> Array:
        """Return each reading's distance from its prediction, in standard deviations.

        Those beyond their channel's `gate` are not used to predict the others.
        """

    def recentre(self, vector: Array) -> bool:
        """Linearise about the run's own values, if that is needed. Return whether they moved."""


def joined(parts: Iterable[Residuals]) -> Residuals:
    nothing = Residuals(np.zeros(0), np.zeros(0), np.zeros(0, bool))
    return Residuals(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def score_of(here: Residuals, dz: Array, dlog: Array) -> Score:
    """Return the score from the derivatives of z and log_std, which have a row for each reading."""
    by_z, by_log = here.weights()
    z, censored = here.z[:, None], here.censored
    ratio = by_z[censored, None]
    rows = [
        (dz + z * dlog)[~censored],
        np.sqrt(2) * dlog[~censored],
        dz[censored] * np.sqrt(np.maximum(ratio * (ratio + z[censored]), 0.0)),
    ]
    return Score(by_z @ dz + by_log @ dlog, triangle(np.vstack(rows)))


def triangle(rows: Array) -> Array:
    """Return a square R with R'R = rows'rows."""
    size = rows.shape[1]
    return np.asarray(np.linalg.qr(np.vstack([rows, np.zeros((size, size))]), mode="r"))


def difference_steps(vector: Array, sizes: Array, upper: Array) -> Array:
    steps = _DIFFERENCE * sizes
    return np.where(vector + steps > upper, -steps, steps)


def score_by_differences(
    residuals: Callable[[Array], Residuals], vector: Array, steps: Array
) -> Score:
    here = residuals(vector)
    moved = [residuals(vector + step) for step in np.diag(steps)]
    dz = np.transpose([other.z - here.z for other in moved]) / steps
    dlog = np.transpose([other.log_std - here.log_std for other in moved]) / steps
    return score_of(here, dz, dlog)


def whiten(records: Sequence[Innovation]) -> Residuals:
    """Return independent residuals. Raise LinAlgError if a reading has no variance."""
    by_size: dict[int, list[tuple[Array, Array]]] = {}
    parts = []
    for record in records:
        y, S, limits = record.y, record.S, record.censored
        if limits.any():
            known = np.ix_(~limits, ~limits)
            weights = gaussian.gain(S[np.ix_(limits, ~limits)], S[known])
            variance = (S[np.ix_(limits, limits)] - weights @ S[np.ix_(~limits, limits)]).diagonal()
            std = np.sqrt(np.maximum(variance, 1e-300))
            z = (y[limits] - weights @ y[~limits]) / std * np.where(record.above[limits], -1, 1)
            parts.append(Residuals(z, np.log(std), limits[limits]))
            y, S = y[~limits], S[known]
        if len(y):
            by_size.setdefault(len(y), []).append((y, S))
    for group in by_size.values():
        y, S = map(np.array, zip(*group, strict=True))
        roots = np.linalg.cholesky(S)
        z = np.linalg.solve(roots, y[..., None]).ravel()
        log_std = np.log(np.diagonal(roots, axis1=1, axis2=2)).ravel()
        parts.append(Residuals(z, log_std, np.zeros(len(z), bool)))
    return joined(parts)
