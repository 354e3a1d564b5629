"""The values and variances of the channels at an estimate, for each way to describe sensors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...core.checks import Array
from ...filters.engine.functions import numerical_jacobian
from .protocol import Estimate, Sensors


def linear_sensors(C: Array, D: Array | None = None) -> Sensors:
    """For y = C x + D u."""

    def read(now: Estimate, before: Estimate) -> tuple[Array, Array]:
        direct = 0.0 if D is None or now.u is None else D @ now.u[0]
        return C @ now.x + direct, _variances(C, now.P)

    return read


def function_sensors(hx: Callable[[Array], Any], shape: tuple[int, ...]) -> Sensors:
    """For y = hx(x), where x has this shape."""

    def output(x: Array) -> Array:
        return np.array(hx(x.reshape(shape).copy()), float).ravel()

    def read(now: Estimate, before: Estimate) -> tuple[Array, Array]:
        y = output(now.x)
        return y, _variances(numerical_jacobian(output, now.x, now.P, y), now.P)

    return read


def model_sensors(model: Any, known: Callable[[float, Array | None], Mapping[str, Any]]) -> Sensors:
    """For the `ModelFunctions` of a do-mpc model. `known` gives a step's u, tvp and p."""

    def read(now: Estimate, before: Estimate) -> tuple[Array, Array]:
        if model.lagged_states and np.isnan(before.x).any():  # hindsight does not reach there
            return np.full(model.dim_z, np.nan), np.full(model.dim_z, np.nan)
        arguments = known(before.t, now.u)
        y, by_now, by_before = model.linearise_output_after_step(now.x, before.x, **arguments)
        variances = _variances(by_now, now.P)
        if model.lagged_states:
            variances += _variances(by_before, before.P)
            # The covariance of the two states is not at hand.
            variances[by_now.any(axis=1) & by_before.any(axis=1)] = np.nan
        return y, variances

    return read


def _variances(H: Array, P: Array) -> Array:
    return (H.dot(P) * H).sum(axis=1)
