"""A random linear plant, and its batch posterior worked out without any of the package's code."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from mrest_plugin import MultirateKalmanFilter, RecedingHorizonKalmanFilter

CHANNELS = ["fast", "lab1", "lab2"]


class Plant:
    """Three states and three channels whose noise is correlated."""

    def __init__(self, seed, singular=False):
        self.rng = rng = np.random.default_rng(seed)
        self.F = 0.95 * np.linalg.qr(rng.normal(size=(3, 3)))[0]
        self.H, self.x = rng.normal(size=(3, 3)), rng.normal(size=3)
        self.P, self.R = (L @ L.T + 0.1 * np.eye(3) for L in rng.normal(size=(2, 3, 3)))
        root = 0.3 * rng.normal(size=(3, 1 if singular else 3))
        self.Q = root @ root.T

    def _set(self, kf):
        kf.x, kf.P, kf.F, kf.Q, kf.R = (v.copy() for v in (self.x, self.P, self.F, self.Q, self.R))
        return kf

    def output(self, x):
        return self.H @ x

    def jacobian(self, x):
        return self.H

    def receding(self, **options):
        functions = {"hx": self.output, "HJacobian": self.jacobian}
        return self._set(
            RecedingHorizonKalmanFilter(3, 3, channels=CHANNELS, **functions | options)
        )

    def kalman(self, **options):
        kf = self._set(MultirateKalmanFilter(3, 3, channels=CHANNELS, **options))
        kf.H = self.H
        return kf

    def prediction(self, x, P, steps):
        """The mean and covariance of a state and the next `steps`, end to end."""
        powers = [np.linalg.matrix_power(self.F, k) for k in range(steps + 1)]
        span = range(steps + 1)
        T = np.block([[powers[i - j] if j <= i else 0 * self.F for j in span] for i in span])
        return T[:, :3] @ x, T @ block_diag(P, *[self.Q] * steps) @ T.T

    def posterior(self, mean, P, readings):
        """Condition on {(position, channel): value}."""
        if not readings:
            return mean, P
        places, rows = np.array([(k, CHANNELS.index(name)) for k, name in readings]).T
        C = np.kron(np.eye(len(mean) // 3), self.H)[3 * places + rows]
        R = self.R[np.ix_(rows, rows)] * (places == places[:, None])
        K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        return mean + K @ (list(readings.values()) - C @ mean), P - K @ C @ P

    def batch(self, steps, readings):
        return self.posterior(*self.prediction(self.x, self.P, steps), readings)


def quadratic_programme(mean, P, A, b):
    """Minimise (x - mean)' inv(P) (x - mean) subject to A x >= b, by Lawson and Hanson's method."""
    L = np.linalg.cholesky(P)
    E = np.vstack([(A @ L).T, b - A @ mean])
    target = np.eye(len(E))[-1]
    multipliers = nnls(E, target, maxiter=10_000)[0]
    residual = E @ multipliers - target
    return mean - L @ residual[:-1] / residual[-1], multipliers
