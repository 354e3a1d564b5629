"""What an update tells the user: filterpy's attributes `z`, `y`, `S` and `K`, and innovations."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from filterpy.stats import logpdf
from scipy.special import log_ndtr

from ...core import gaussian
from ...core.checks import Array
from ...core.readings import Innovation, Move
from .filterpy_internals import NEW_LIKELIHOOD, known_likelihood, log_likelihood
from .records import Correction


def last_log_likelihood(kf: Any) -> float:
    """The log-likelihood of the last update's readings, whatever their units."""
    return log_likelihood(kf, log_density)


def update_attributes(correction: Correction, size: int, column: bool) -> dict[str, Any]:
    """Return the attributes at their full size, with zeros for channels that gave no number."""
    readings, y, S = correction.readings, correction.y, correction.S
    SI, K = correction.SI, correction.K
    likelihood = NEW_LIKELIHOOD
    if readings.below is readings.above is None and len(y) == size:
        z, y, S, SI, K = readings.values.copy(), y.copy(), S.copy(), SI.copy(), K.copy()
    elif readings.below is readings.above is None:
        z, y, S, SI, K = padded(readings.rows, size, readings.values, y, S, SI, K)
    else:
        likelihood = known_likelihood(_censored_log_likelihood(y, S, readings.side()))
        keep = np.flatnonzero(~readings.censored())
        numbers, S = readings.select(keep.tolist()), S[np.ix_(keep, keep)]
        z, y, S, SI, _ = padded(
            numbers.rows, size, numbers.values, y[keep], S, gaussian.inverse(S), K[:, keep]
        )
        K = K.dot(_placing(readings.rows, size)[0])
    if column:
        z, y = z[:, None], y[:, None]
    return {"z": z, "y": y, "S": S, "SI": SI, "K": K, **likelihood}


def padded(
    rows: tuple[int, ...], size: int, z: Array, y: Array, S: Array, SI: Array, K: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the attributes of some channels as those of all: NaN in `z`, and else zeros."""
    wide, places, pairs, gaps = _placing(rows, size)
    all_z, all_y = gaps.copy(), np.zeros(size)
    all_S, all_SI = np.zeros((size, size)), np.zeros((size, size))
    all_z[places], all_y[places] = z, y
    all_S.put(pairs, S)
    all_SI.put(pairs, SI)
    return all_z, all_y, all_S, all_SI, K.dot(wide)


@lru_cache(maxsize=256)
def _placing(rows: tuple[int, ...], size: int) -> tuple[Array, Array, Array, Array]:
    """Return those rows of the identity, their places in a vector and in a matrix, and NaNs."""
    places = np.array(rows, np.intp)
    return np.eye(size)[places], places, size * places[:, None] + places, np.full(size, np.nan)


def blank_attributes(dim_x: int, size: int, column: bool) -> dict[str, Any]:
    """Return the attributes after an update in which no channel was sampled."""
    shape = (size, 1) if column else (size,)
    return {
        "z": np.full(shape, None),
        "y": np.zeros(shape),
        "S": np.zeros((size, size)),
        "SI": np.zeros((size, size)),
        "K": np.zeros((dim_x, size)),
        **known_likelihood(0.0),
    }


def shape_placeholders(kf: Any, size: int) -> None:
    """Give filterpy's zeros and Nones the shapes that they will have, for Saver to stack them."""
    column = np.asarray(kf.x, dtype=object).ndim == 2
    shapes = blank_attributes(kf.dim_x, size, column)
    shapes["x_prior"] = shapes["x_post"] = np.zeros((kf.dim_x, 1) if column else kf.dim_x)
    for name, blank in shapes.items():
        held = getattr(kf, name, 0)
        if isinstance(blank, np.ndarray) and np.shape(held) != blank.shape and not np.any(held):
            setattr(kf, name, blank.copy())


def after_none(blank: dict[str, Any], clears_y: bool) -> dict[str, Any]:
    """Return those of `blank_attributes` that filterpy sets in ``update(None)``."""
    return {"z": blank["z"], "y": blank["y"], **NEW_LIKELIHOOD} if clears_y else {"z": blank["z"]}


def restore_other_channels(kf: Any, before: dict[str, Array], block: slice, size: int) -> None:
    """Put back what the attributes said `before` of the channels outside `block`."""
    others = np.ones(size, bool)
    others[block] = False
    square = np.ix_(others, others)
    places: dict[str, Any] = {"K": (slice(None), others), "S": square, "SI": square}
    for name, old in before.items():
        new, place = getattr(kf, name), places.get(name, others)
        if old.size == new.size and new.dtype != object:
            new[place] = old.reshape(new.shape).astype(float)[place]


def innovation_of(
    time: float,
    names: tuple[str, ...],
    correction: Correction | None,
    H: Array | None = None,
    F: Array | None = None,
    moves: tuple[Move, ...] | None = None,
) -> Innovation:
    """Return the user's record of a correction; an empty one if there was none."""
    if correction is None:
        nothing = np.zeros(0, bool)
        return Innovation(time, (), np.zeros(0), np.zeros((0, 0)), nothing, nothing)
    readings, rejected = correction.readings, correction.rejected
    return Innovation(
        time,
        tuple(names[row] for row in readings.rows),
        correction.y.copy(),
        correction.S.copy(),
        np.zeros(len(readings.rows), bool) if rejected is None else rejected.copy(),
        readings.side() < 0,
        correction.K.copy(),
        H,
        F,
        readings.values.copy(),
        moves,
        readings.side() > 0,
    )


def log_density(y: Array, S: Array) -> float:
    """Return the log of a residual's density, over the channels that have a variance.

    filterpy's takes S for singular if its eigenvalues span 1e10, as different units can make them.
    """
    y, S = np.ravel(y), np.atleast_2d(S)
    if S.shape == (len(y), len(y)):
        read = np.flatnonzero((S.diagonal() != 0) | (y != 0))
        if len(read):
            density = gaussian.log_density(y.take(read), S.take(read, 0).take(read, 1))
            if density is not None:
                return density
    return logpdf(y, cov=S)


def _censored_log_likelihood(y: Array, S: Array, side: Array) -> float:
    """The numbers' density, times each censored reading's probability given those numbers."""
    known, limits = side == 0, side != 0
    S_known = S[np.ix_(known, known)]
    weights = gaussian.gain(S[np.ix_(limits, known)], S_known)
    variances = (S[np.ix_(limits, limits)] - weights.dot(S[np.ix_(known, limits)])).diagonal()
    margins = (y[limits] - weights.dot(y[known])) / np.sqrt(np.maximum(variances, 1e-300))
    density = log_density(y[known], S_known) if known.any() else 0.0
    return density + math.fsum(log_ndtr(-side[limits] * margins))
