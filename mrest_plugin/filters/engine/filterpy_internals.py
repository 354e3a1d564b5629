"""The only place that touches filterpy's private attributes."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from filterpy.kalman import UnscentedKalmanFilter

NEW_LIKELIHOOD: dict[str, Any] = {
    "_log_likelihood": None,
    "_likelihood": None,
    "_mahalanobis": None,
}
"""Attributes that make filterpy work its likelihood out again from `y` and `S`."""

CONSTANTS = frozenset({"_I", "_mean", "_mean_z", "_dim_x", "_dim_z", "_num_sigmas"})
"""Attributes that follow from a filter's dimensions."""

UNSCENTED_DT = "_dt"
"""The attribute that holds an unscented filter's step length."""


def known_likelihood(log_likelihood: float) -> dict[str, Any]:
    """Return attributes that make filterpy report the given log-likelihood."""
    return {**NEW_LIKELIHOOD, "_log_likelihood": log_likelihood}


def log_likelihood(kf: Any, density: Callable[[Any, Any], float]) -> float:
    """Return the log-likelihood that a filter holds, or else ``density(y, S)``, and hold that."""
    if kf._log_likelihood is None:
        kf._log_likelihood = density(kf.y, kf.S)
    return kf._log_likelihood


def fading(kf: Any) -> float:
    """Return the square of a Kalman filter's `alpha`."""
    return kf._alpha_sq


def dimensions(kf: Any) -> tuple[int, int]:
    """Return dim_x and dim_z, which filterpy's unscented filter keeps private."""
    return (kf._dim_x, kf._dim_z) if isinstance(kf, UnscentedKalmanFilter) else (kf.dim_x, kf.dim_z)


def unscented_dt(ukf: Any) -> float:
    """Return an unscented filter's step length."""
    return ukf._dt


def set_unscented_dt(ukf: Any, dt: float) -> None:
    """Set an unscented filter's step length."""
    ukf._dt = dt


def resized_points(scheme: Any, n: int) -> Any:
    """Return sigma points like `scheme` for a state of `n` entries."""
    resized = copy.copy(scheme)
    resized.n = n
    resized._compute_weights()
    return resized
