"""One estimator's noise levels in the terms of another."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.channels import Channels
from ...core.checks import Array
from ...core.errors import InputError
from ...core.screening import noise_shares
from .protocol import Noise


def converted(noise: Noise, target: Noise) -> Noise:
    """Return `target` with the levels of `noise`, by name. What only `target` has keeps its own.

    The process noise adds as much variance in a unit of time as it did.
    """
    ours, theirs = _shared("states", noise.sources, target.sources)
    root = np.sqrt(noise.to_density[ours] / target.to_density[theirs])
    Q = _with_block(target.Q, theirs, noise.Q[np.ix_(ours, ours)] * np.outer(root, root))
    ours, theirs = _shared("channels", noise.sensors, target.sensors)
    R = _with_block(target.R, theirs, noise.R[np.ix_(ours, ours)])
    return target._replace(Q=Q, R=R, variance_scales=dict(noise.variance_scales))


def shares_of(relative_noise: Any, channels: tuple[str, ...]) -> Array:
    """Return that option as a share for each channel."""
    shares = noise_shares("relative_noise", relative_noise, Channels(channels))
    return np.zeros(len(channels)) if shares is None else shares


def _shared(kind: str, ours: tuple[str, ...], theirs: tuple[str, ...]) -> list[list[int]]:
    """Return the places of the same entries on either side. Unnamed ones go by their order."""
    names = [name for name in dict.fromkeys(ours) if name in theirs]
    if ours == theirs or (not names and len(ours) == len(theirs)):
        return [list(range(len(ours)))] * 2
    if not names:
        raise InputError(f"the estimator must have the {kind} {list(ours)}, got {list(theirs)}")
    places = [i for i, name in enumerate(theirs) if name in names]
    return [[ours.index(theirs[i]) for i in places], places]


def _with_block(matrix: Array, places: list[int], block: Array) -> Array:
    matrix = matrix.copy()
    matrix[places] = matrix[:, places] = 0.0
    matrix[np.ix_(places, places)] = block
    return matrix
