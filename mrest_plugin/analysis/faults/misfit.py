"""Whether residuals are larger than their covariances allow, in any way at all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from ...core import gaussian
from ...core.checks import Array
from .evidence import Evidence

# A long record shows up any flaw. Variances that are too small by this factor are not one.
_MARGIN = 1.25
# A record counts as no rarer than this, so that a lone outlier is not significant.
_RAREST = 1e-3


class Squares(NamedTuple):
    """Each record's y' inv(S) y, and its degrees of freedom."""

    values: Array
    dofs: Array

    @classmethod
    def of(cls, history: Sequence[Evidence], residuals: Sequence[Array]) -> Squares:
        values = [y @ item.weight @ y for item, y in zip(history, residuals, strict=True)]
        return cls(np.array(values), np.array([len(y) for y in residuals]))

    def least_scale(self, count: int) -> float:
        """Return a factor by which the first records' variances are surely too small, or 1."""
        dof = self.dofs[:count].sum()
        return max(1.0, self.values[:count].sum() / chdtri(dof, _RAREST)) if dof else 1.0

    def look_sound(self, significance: float) -> bool:
        """Return whether there are readings, and chance explains their size."""
        return bool(self.dofs.any()) and not self.excess(significance)

    def excess(self, significance: float, scale: float = 1.0) -> float:
        """Return how far a sum from some record on exceeds its mean; 0 if chance explains that."""
        read = self.dofs > 0
        values, dofs = self.values[read][::-1] / (scale * _MARGIN), self.dofs[read][::-1]
        capped = np.minimum(values, chdtri(dofs, _RAREST))
        if not (capped.cumsum() > chdtri(dofs.cumsum(), significance / max(len(dofs), 1))).any():
            return 0.0
        return float(scale * (values - dofs).cumsum().max())


def squares_without(history: Sequence[Evidence], sensor: int) -> Squares:
    """Return the squares that the other sensors would have had, had this one never been read.

    Its readings have moved the estimate by an unknown m. The others' innovations are n - H m, where
    n has the covariance S, and the update adds K (y - n) to m. A Kalman filter follows (m, n).
    """
    size = next((len(item.record.K) for item in history if item.record.K is not None), 0)
    m, P = np.zeros(size), np.zeros((size, size))
    values, dofs = np.zeros(len(history)), np.zeros(len(history), int)
    for k, (record, used, y, _, membership, _) in enumerate(history):
        if record.F is not None:
            m, P = record.F @ m, record.F @ P @ record.F.T
        if record.K is None or record.H is None:
            continue
        others = membership[used, sensor] == 0
        mean, joint = np.append(m, 0 * y), block_diag(P, record.S[np.ix_(used, used)])
        if others.any():
            reading = np.hstack([-record.H[used], np.eye(len(y))])[others]
            residual, S = y[others] - reading @ mean, reading @ joint @ reading.T
            gain = gaussian.gain(joint @ reading.T, S)
            mean, joint = mean + gain @ residual, joint - gain @ S @ gain.T
            values[k], dofs[k] = residual @ gaussian.solve(S, residual), len(residual)
        update = np.hstack([np.eye(size), -record.K[:, used]])
        m = update @ mean + record.K[:, used] @ y
        P = gaussian.symmetric(update @ joint @ update.T)
    return Squares(values, dofs)
