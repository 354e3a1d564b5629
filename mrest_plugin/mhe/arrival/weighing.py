"""The weight that an estimate gives to readings under Huber's cost or a detection limit.

Both are stated as further variance of a reading's noise. With that variance, least squares has its
optimum at the same estimate.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from ...core import gaussian
from ...core.checks import Array
from ..records import Observation


def extra_variance(observation: Observation, predicted: Array, huber: float | None) -> Array:
    """Return the variance to add to each reading; infinite for a limit that is not reached."""
    values, R, sides = observation.values, observation.R, observation.sides
    misfit, variances = values - predicted, R.diagonal()
    noisy, extra = variances > 0, np.zeros(len(values))
    if np.count_nonzero(R) > np.count_nonzero(noisy):
        sides = np.zeros(len(values)) if sides is None else sides
        extra[noisy] = _correlated(misfit[noisy], R[np.ix_(noisy, noisy)], sides[noisy], huber)
        sides = sides * ~noisy
    elif huber is not None:
        extra = np.maximum(np.abs(misfit) * np.sqrt(variances) / huber - variances, 0.0)
    if sides is not None:
        extra[-sides * misfit > 1e-7 * np.abs(values) * ~noisy] = np.inf
    return extra


def _correlated(misfit: Array, R: Array, sides: Array, huber: float | None) -> Array:
    """The cost's slope g is inv(R) misfit, but Huber's cost caps it, and a limit acts one way.

    So g minimises g' R g / 2 - g' misfit within those bounds, and (R + extra) g = misfit.
    """
    scale = np.sqrt(gaussian.inverse(R).diagonal())
    cap = np.full(len(R), np.inf if huber is None else huber)
    root = np.linalg.cholesky(R * np.outer(scale, scale))
    target = solve_triangular(root, misfit * scale, lower=True)
    bounds = np.where(sides > 0, 0.0, -cap), np.where(sides < 0, 0.0, cap)
    found = lsq_linear(root.T, target, bounds, method="bvls")
    slope = found.x * scale
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            found.active_mask != 0,
            np.nan_to_num(np.abs((misfit - R @ slope) / slope), posinf=np.inf),
            0.0,
        )
