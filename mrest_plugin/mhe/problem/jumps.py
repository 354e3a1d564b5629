"""A jump at a stage's start: state <- scale * state + shift + root kick, which costs kick'kick.

Most runs have no jump, and do not pay for them. The problem gets room for jumps when the first one
comes, and for a full root when the first correlated one does.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.jumps import Jump


class Room(IntEnum):
    """Which jumps a problem can hold."""

    NONE = 0
    INDEPENDENT = 1
    CORRELATED = 2

    @classmethod
    def needed_by(cls, jump: Jump) -> Room:
        return cls.CORRELATED if np.triu(jump.Q, 1).any() else cls.INDEPENDENT


class JumpEntries:
    """The numbers of a jump in a point: scale - 1, shift and root. All zero means no jump."""

    def __init__(self, room: Room, n_state: int) -> None:
        self.room, self.n_kicks = room, n_state if room else 0
        self.size = self.n_kicks * (2 + (n_state if room == Room.CORRELATED else 1))

    def of(self, jump: Jump | None) -> Array:
        if jump is None:
            return np.zeros(self.size)
        correlated = self.room == Room.CORRELATED
        root = gaussian.square_root(jump.Q).ravel("F") if correlated else jump.Q.diagonal() ** 0.5
        return np.concatenate([jump.scale - 1, jump.shift, root])

    def kick_variances(self, entries: Array) -> Array:
        """Return 1 for each kick that has an effect, and 0 for the others."""
        return np.sign(np.abs(entries[2 * self.n_kicks :]).reshape(self.n_kicks, -1).sum(axis=1))

    def applied(self, state: Any, entries: Any, kick: Any) -> Any:
        """Return the symbolic state after the jump."""
        if not (size := self.n_kicks):
            return state
        growth, shift, root = ca.vertsplit(entries, [0, size, 2 * size, self.size])
        correlated = self.room == Room.CORRELATED
        noise = ca.reshape(root, size, size) @ kick if correlated else root * kick
        return (1 + growth) * state + shift + noise
