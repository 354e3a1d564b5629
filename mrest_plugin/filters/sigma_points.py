"""Sigma points and their moments, for all points at once where no user's hook stands in the way."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from filterpy.kalman import JulierSigmaPoints, MerweScaledSigmaPoints
from scipy.linalg import cholesky

from ..core.checks import Array
from ..core.gaussian import square_root
from .functions import UserFunction


def sigma_points(scheme: Any, x: Array, P: Array, sqrt_fn: Any, time: float) -> Array:
    """Return the scheme's points, a row each.

    The square root is the scheme's own if the user chose one, else `sqrt_fn` if there is one,
    else Cholesky's in a form that takes a singular P.
    """
    root = getattr(scheme, "sqrt", None)
    kind = type(scheme)
    if (
        kind in (MerweScaledSigmaPoints, JulierSigmaPoints)
        and root is cholesky
        and sqrt_fn is cholesky
        and scheme.subtract is np.subtract
    ):
        n = len(x)
        scale = n + scheme.kappa
        if kind is MerweScaledSigmaPoints:
            scale = (scheme.alpha**2 * scale - n) + n  # rounded as it is in the weights
        return _signs(n).dot(square_root(scale * P).T) + x
    if root is cholesky:
        scheme = copy.copy(scheme)
        scheme.sqrt = _upper_root if sqrt_fn is cholesky else sqrt_fn
    function = UserFunction("points", scheme.sigma_points, time, (P,))
    return function.checked(function(x), (scheme.num_sigmas(), len(x)))


def mean_of(role: str, function: Any, points: Array, weights: Array, time: float) -> Array:
    """Return the weighted mean, by the user's `function` if there is one."""
    if function is None:
        return weights.dot(points)
    return UserFunction(role, function, time, (weights,)).vector(points, points.shape[1])


def deviations(
    role: str, residual: Callable[..., Any], points: Array, mean: Array, time: float
) -> Array:
    """Return each point minus the mean, by the user's `residual`."""
    if residual is np.subtract:
        return points - mean
    function = UserFunction(role, residual, time)
    return function.stacked([residual(point, mean.copy()) for point in points.copy()], len(mean))


@lru_cache(maxsize=16)
def _signs(n: int) -> Array:
    return np.concatenate((np.zeros((1, n)), np.eye(n), -np.eye(n)))


def _upper_root(P: Array) -> Array:
    return square_root(P).T
