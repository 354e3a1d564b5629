"""Random draws that depend on where they are used, and not on when they are made.

A counter-based generator is set to a place given by the step and the channel. So a replay draws
what the first pass drew, and the whole random state of an estimator is its seed.
"""

from __future__ import annotations

import secrets
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from .checks import Array, as_count
from .errors import InputError

PROCESS = -1
"""The `channel` of a step's process noise."""
INITIAL = -2
"""The `channel` of an ensemble's first members."""
JUMP = -4
"""The `channel` of a jump's error."""

_READINGS = -3
_WORD = 2**64
_local = threading.local()  # making a generator costs more than moving one


def as_seed(seed: Any) -> int:
    """Return a seed from a whole number, a NumPy generator, or None for an unpredictable one."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    if as_count("seed", seed) >= _WORD**2:
        raise InputError(f"seed must be less than 2**128, got {seed}")
    return int(seed)


def standard_normal(
    seed: int, step: int, channel: int, shape: int | tuple[int, ...], layer: int = 0
) -> Array:
    """Return standard normal draws. `layer` tells a channel's replicates apart."""
    if not hasattr(_local, "generator"):
        _local.generator = np.random.Generator(np.random.Philox(0))
    _local.generator.bit_generator.state = {
        "bit_generator": "Philox",
        "state": {
            "counter": (0, layer, channel % _WORD, step % _WORD),
            "key": divmod(seed, _WORD),
        },
        "buffer": (0, 0, 0, 0),
        "buffer_pos": 4,
        "has_uint32": 0,
        "uinteger": 0,
    }
    return _local.generator.standard_normal(shape)


def channel_normals(seed: int, step: int, rows: Sequence[int], count: int, layer: int = 0) -> Array:
    """Return `count` rows of draws, with a column for each of the channels `rows`."""
    # One stream, in which each channel has its fixed stretch whichever others are asked for.
    stream = standard_normal(seed, step, _READINGS, (max(rows, default=-1) + 1, count), layer)
    return stream.take(rows, 0).T
