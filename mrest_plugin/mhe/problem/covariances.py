"""Reading the arguments of `set_covariances`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...core.checks import Array, as_covariance, check_names
from ...core.errors import InputError
from ...models.variables import Variables
from ..host.mirror import flatten


class Covariances(NamedTuple):
    """`P0` covers x then the estimated parameters, `Q` covers w then their drift, `R` covers v."""

    P0: Array
    Q: Array
    R: Array


def read_covariances(
    sizes: dict[str, dict[str, int]], estimated: dict[str, int], given: dict[str, Any]
) -> Covariances:
    """Check the five arguments in `given` against a model with variables of these `sizes`."""
    P0 = _read("P0", given["P0"], sizes["x"], "states")
    Q = _read("Q", given["Q"], sizes["w"], "process noise (set_rhs(..., process_noise=True))")
    R = _read("R", given["R"], sizes["v"], "measurement noise (set_meas(..., meas_noise=True))")
    P_p = _read("P_p", given["P_p"], estimated, "estimated parameters (p_est_list)")
    Q_p = _read("Q_p", given["Q_p"], estimated, "estimated parameters (p_est_list)", optional=True)
    check_independent("R", R)
    return Covariances(block_diag(P0, P_p), block_diag(Q, Q_p), R)


def check_independent(name: str, R: Array) -> None:
    """Refuse measurement noise of which one channel's is a combination of the others'."""
    noisy = R.diagonal() > 0
    deviations = np.sqrt(R.diagonal()[noisy])
    correlations = R[np.ix_(noisy, noisy)] / np.outer(deviations, deviations)
    if np.linalg.eigvalsh(correlations).min(initial=1.0) < 1e-12:
        raise InputError(
            f"{name} must be positive definite over the channels that have noise, got a matrix "
            "in which channels are perfectly correlated"
        )


def _read(name: str, value: Any, sizes: dict[str, int], what: str, optional: bool = False) -> Array:
    variables = Variables(sizes)
    if value is None:
        if sizes and not optional:
            raise InputError(f"{name} must be given, as the model has {what}: {list(sizes)}")
        return np.zeros((variables.size, variables.size))
    if not sizes:
        raise InputError(f"{name} must be None, as the model has no {what}; got {value!r}")
    if not isinstance(value, Mapping):
        given = flatten(value) if hasattr(value, "cat") else value  # a do-mpc structure
        return as_covariance(name, given, variables.size)

    places = variables.places
    # The noise of "c" is called "c_noise" in the model. Either name will do.
    aliases = {"".join(key.rsplit("_noise", 1)): place for key, place in places.items()}
    places = aliases | places
    check_names(f"name in {name}:", value, places)
    matrix, covered = np.zeros((variables.size, variables.size)), np.zeros(variables.size, int)
    for key, block in value.items():
        place = places[key]
        matrix[place, place] = as_covariance(f"{name}[{key!r}]", block, place.stop - place.start)
        covered[place] += 1
    for entry, count in zip(variables.names, covered, strict=True):
        if count > 1 or not (count or optional):
            raise InputError(f"{name} must give {entry!r} once, got it {count} times")
    return matrix
