"""Random linear models, and their batch solution by conditioning one joint Gaussian."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mrest_plugin import MultirateKalmanFilter


def random_covariance(rng, size, scale=1.0):
    root = rng.normal(size=(size, size))
    return scale * (root @ root.T / size + 0.2 * np.eye(size))


@dataclass
class LinearModel:
    F: np.ndarray
    B: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    x0: np.ndarray
    P0: np.ndarray

    @classmethod
    def random(cls, rng, n=3, m=3):
        F = rng.normal(size=(n, n))
        F *= 0.98 / np.abs(np.linalg.eigvals(F)).max()
        F /= max(1.0, np.linalg.norm(F, 2) / 2)
        B, H = rng.normal(size=(n, 2)), rng.normal(size=(m, n))
        Q, R, P0 = (random_covariance(rng, size) for size in (n, m, n))
        return cls(F, B, H, 0.1 * Q, R, rng.normal(size=n), P0)

    def fill(self, kf):
        kf.x, kf.P, kf.Q, kf.R = self.x0.copy(), self.P0.copy(), self.Q.copy(), self.R.copy()
        if hasattr(kf, "H"):
            kf.F, kf.B, kf.H = self.F.copy(), self.B.copy(), self.H.copy()
        return kf

    def filter(self, **options):
        return self.fill(MultirateKalmanFilter(len(self.F), len(self.H), **options))

    def batch(self, inputs, readings):
        """`readings` maps (step, channel) to a value. Those of one step share their block of R."""
        steps = [(self.F, self.B @ u, self.Q) for u in inputs]
        groups = []
        for k in sorted({k for k, _ in readings}):
            rows = sorted(row for step, row in readings if step == k)
            z = [readings[k, row] for row in rows]
            groups.append((k, self.H[rows], self.R[np.ix_(rows, rows)], z))
        return batch(self.x0, self.P0, steps, groups)


def batch(x0, P0, steps, groups):
    """Return all means and covariances, for steps (F, push, Q) and readings (step, H, R, z)."""
    n, count = len(x0), len(steps) + 1
    means, maps = [x0], [np.eye(n, n * count)]
    for k, (F, push, _) in enumerate(steps, start=1):
        means.append(F @ means[-1] + push)
        maps.append(F @ maps[-1] + np.eye(n, n * count, k=n * k))
    mean, G = np.concatenate(means), np.vstack(maps)
    P = G @ block_diag(P0, *(Q for *_, Q in steps)) @ G.T
    if groups:
        H = np.vstack([H @ np.eye(n, n * count, k=n * k) for k, H, _, _ in groups])
        R = block_diag(*(R for _, _, R, _ in groups))
        z = np.concatenate([z for *_, z in groups])
        K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
        mean, P = mean + K @ (z - H @ mean), P - K @ H @ P
    blocks = [P[n * k : n * k + n, n * k : n * k + n] for k in range(count)]
    return mean.reshape(count, n), np.array(blocks)


def assert_close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def assert_same_estimate(a, b, tolerance=1e-9):
    assert_close(a.x, b.x, tolerance)
    assert_close(a.P, b.P, tolerance)
