"""The likelihood of a filter's innovations, and its maximum by Fisher's scoring.

Each reading, given all before it, has a residual e of standard deviation s, and z = e / s. Then

    log L = sum(-log s - z^2 / 2 - log(2 pi) / 2),
    information = sum(de de' / s^2 + 2 dlog(s) dlog(s)'),

with d the derivative by the parameters. A censored reading has log cdf(z) as its term. One run for
each parameter thus gives the curvature as well as the slope, and few iterations are needed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..core import gaussian
from ..core.checks import Array
from ..core.errors import ModelError
from ..core.readings import Innovation
from ..running.residuals import mills_ratio

# The parameters are logarithms.
_DIFFERENCE = 1e-4
_LONGEST_STEP = np.log(10.0)
_ENOUGH = 1e-3  # a gain in log L that no test could tell from none
_ITERATIONS = 60


class Residuals(NamedTuple):
    z: Array
    log_std: Array
    below: Array

    def log_likelihood(self) -> float:
        z, below = self.z, self.below
        ordinary = -self.log_std - 0.5 * z**2 - 0.5 * np.log(2 * np.pi)
        return float(ordinary[~below].sum() + log_ndtr(z[below]).sum())


class Maximum(NamedTuple):
    parameters: Array
    information: Array
    log_likelihood: float
    converged: bool


def whiten(records: Sequence[Innovation]) -> Residuals:
    """Return independent residuals. Raise LinAlgError if a reading has no variance."""
    by_size: dict[int, list[tuple[Array, Array]]] = {}
    censored = []
    for record in records:
        y, S, below = record.y, record.S, record.below
        if below.any():
            known = np.ix_(~below, ~below)
            weights = gaussian.gain(S[np.ix_(below, ~below)], S[known])
            variance = (S[np.ix_(below, below)] - weights @ S[np.ix_(~below, below)]).diagonal()
            std = np.sqrt(np.maximum(variance, 1e-300))
            censored.append(((y[below] - weights @ y[~below]) / std, np.log(std), below[below]))
            y, S = y[~below], S[known]
        if len(y):
            by_size.setdefault(len(y), []).append((y, S))
    parts = []
    for group in by_size.values():
        y, S = map(np.array, zip(*group, strict=True))
        roots = np.linalg.cholesky(S)
        z = np.linalg.solve(roots, y[..., None]).ravel()
        parts.append(
            (z, np.log(np.diagonal(roots, axis1=1, axis2=2)).ravel(), np.zeros(len(z), bool))
        )
    return Residuals(*map(np.concatenate, zip(*parts, *censored, strict=True)))


def maximise(residuals: Callable[[Array], Residuals], start: Array) -> Maximum:
    """Climb from `start` by damped scoring steps."""
    parameters, here = start, residuals(start)
    for _ in range(_ITERATIONS):
        slope, information = _derivatives(residuals, parameters, here)
        gain, damping = 0.0, 1e-9
        while damping < 1e12:
            step = np.linalg.solve(information + damping * np.eye(len(start)), slope)
            damping *= 2
            if np.abs(step).max() > _LONGEST_STEP:
                continue
            if slope @ step < _ENOUGH:
                break
            try:
                there = residuals(parameters + step)
                gain = there.log_likelihood() - here.log_likelihood()
            except (ModelError, np.linalg.LinAlgError):
                gain = -np.inf
            if gain > 0:
                parameters, here = parameters + step, there
                break
            damping = max(4 * damping, 0.5 * (step @ information @ step) / (step @ step))
        if not gain > _ENOUGH:
            return Maximum(parameters, information, here.log_likelihood(), True)
    return Maximum(parameters, information, here.log_likelihood(), False)


def _derivatives(
    residuals: Callable[[Array], Residuals], parameters: Array, here: Residuals
) -> tuple[Array, Array]:
    moved = [residuals(parameters + step) for step in _DIFFERENCE * np.eye(len(parameters))]
    dz = np.array([other.z - here.z for other in moved]) / _DIFFERENCE
    dlog = np.array([other.log_std - here.log_std for other in moved]) / _DIFFERENCE
    z, below = here.z, here.below
    ratio = mills_ratio(z[below])
    slope = -(dlog + z * dz)[:, ~below].sum(axis=1) + dz[:, below] @ ratio
    rows = np.hstack(
        [
            (dz + z * dlog)[:, ~below],
            np.sqrt(2) * dlog[:, ~below],
            dz[:, below] * np.sqrt(np.maximum(ratio * (ratio + z[below]), 0.0)),
        ]
    )
    return slope, rows @ rows.T
