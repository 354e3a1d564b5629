"""An innovation record, made ready for the tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.checks import Array, as_matrix, as_vector
from ...core.errors import InputError
from ...core.readings import Innovation
from ...running.drivers.protocol import Effects


class Evidence(NamedTuple):
    """A record's ordinary residuals, which leaves out the censored ones, and their weight."""

    record: Innovation
    used: Array
    y: Array
    weight: Array
    membership: Array  # entry by sensor, for all entries
    effects: Effects | None = None

    @classmethod
    def of(cls, record: Innovation, sensors: Sequence[str], effects: Effects | None) -> Evidence:
        size = len(record.channels)
        used = np.flatnonzero(np.logical_not(record.censored))
        y = as_vector("the innovation's y", np.ravel(record.y)[used], len(used))
        S = as_matrix("the innovation's S", record.S, size, size)[used[:, None], used]
        try:
            root = np.linalg.inv(np.linalg.cholesky(S))
        except np.linalg.LinAlgError:
            raise InputError(f"the innovation's S must be positive definite, got {S!r}") from None
        membership = np.array([[c == s for s in sensors] for c in record.channels], dtype=float)
        if record.moves:  # they may hold the user's own objects, which cannot be saved
            record = replace(record, moves=None)
        return cls(record, used, y, root.T @ root, membership.reshape(size, len(sensors)), effects)

    @property
    def is_linearised(self) -> bool:
        """Whether it tells how the estimator absorbed its readings."""
        return self.record.K is not None and self.record.H is not None
