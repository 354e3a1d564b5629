"""Linear test problems for the MHE, and their batch solution, which shares no code with it."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from mrest_plugin import MultirateMHE


def covariance(rng, size, scale):
    root = rng.standard_normal((size, size))
    return scale * (root @ root.T / size + 0.3 * np.eye(size))


def new_model(*arguments):
    from do_mpc.model import Model

    return Model(*arguments)


@dataclass
class System:
    """x+ = A x + B u + G w and y = C x + v, where the last `n_p` states are drifting parameters."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    G: np.ndarray = None
    n_p: int = 0
    inputs: list = field(default_factory=list)
    readings: list = field(default_factory=list)

    @classmethod
    def random(cls, rng, n_x=3, n_y=3, n_p=0, drift=0.0):
        A = rng.standard_normal((n_x, n_x))
        A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
        A = np.block([[A, rng.standard_normal((n_x, n_p))], [np.zeros((n_p, n_x)), np.eye(n_p)]])
        B = np.vstack([rng.standard_normal((n_x, 1)), np.zeros((n_p, 1))])
        C, R = rng.standard_normal((n_y, n_x + n_p)), covariance(rng, n_y, 0.2)
        Q = block_diag(covariance(rng, n_x, 0.1), drift * np.eye(n_p))
        P0 = block_diag(covariance(rng, n_x, 1.0), 2 * np.eye(n_p))
        return cls(A, B, C, Q, R, rng.standard_normal(n_x + n_p), P0, n_p=n_p)

    def model(self, symbols="SX"):
        model, n_x = new_model("discrete", symbols), len(self.A) - self.n_p
        state = x = model.set_variable("_x", "x", (n_x, 1))
        if self.n_p:
            state = ca.vertcat(x, model.set_variable("_p", "p", (self.n_p, 1)))
        u = model.set_variable("_u", "u")
        model.set_rhs(
            "x", ca.DM(self.A[:n_x]) @ state + ca.DM(self.B[:n_x]) @ u, process_noise=True
        )
        for i, row in enumerate(self.C):
            model.set_meas(f"y{i}", ca.DM(row).T @ state)
        model.setup()
        return model

    def mhe(self, horizon=3, symbols="SX", before_setup=None, **settings):
        n_x = len(self.A) - self.n_p
        mhe = MultirateMHE(self.model(symbols), ["p"] * bool(self.n_p))
        mhe.set_param(n_horizon=horizon, t_step=1.0, **settings)
        extra = {"P_p": self.P0[n_x:, n_x:], "Q_p": self.Q[n_x:, n_x:]} if self.n_p else {}
        mhe.set_covariances(P0=self.P0[:n_x, :n_x], Q=self.Q[:n_x, :n_x], R=self.R, **extra)
        if before_setup:
            before_setup(mhe)
        mhe.setup()
        mhe.x0, mhe.p_est0 = self.x0[:n_x], self.x0[n_x:]
        mhe.set_initial_guess()
        return mhe

    def step(self, mhe, y, u):
        """Step `mhe`, and note the step for `batch`."""
        self.inputs.append(u)
        self.readings += [(len(self.inputs), i, v) for i, v in enumerate(y) if not np.isnan(v)]
        return mhe.make_step(np.array(y), u=[u]).ravel()

    def late(self, mhe, step, channel, value):
        self.readings.append((step, channel, value))
        mhe.add_measurement({mhe.channels[channel]: value}, t=step * mhe.settings.t_step)

    def batch(self, independent=()):
        """Return the means and covariances of all states, by conditioning one joint Gaussian.

        `independent` holds readings (step, channel, value, variance) with noise of their own.
        """
        n, steps = len(self.A), len(self.inputs)
        G = np.eye(n) if self.G is None else self.G
        width = G.shape[1]
        means, maps = [self.x0], [np.eye(n, n + width * steps)]
        for k, u in enumerate(self.inputs):
            means.append(self.A @ means[-1] + self.B[:, 0] * u)
            maps.append(self.A @ maps[-1])
            maps[-1][:, n + width * k : n + width * (k + 1)] += G
        noise = block_diag(self.P0, *[self.Q] * steps)
        every = [reading[:3] for reading in (*self.readings, *independent)]
        H = np.array([self.C[i] @ maps[k] for k, i, _ in every]).reshape(-1, len(noise))
        residual = np.array([value - self.C[i] @ means[k] for k, i, value in every])
        R = [[self.R[i, j] * (k == m) for m, j, _ in self.readings] for k, i, _ in self.readings]
        R = np.reshape(R, (len(self.readings),) * 2)
        R = block_diag(R, np.diag([reading[3] for reading in independent]))
        gain = np.linalg.solve(H @ noise @ H.T + R, H @ noise).T
        noise = noise - gain @ H @ noise
        xs = [mean + M @ gain @ residual for mean, M in zip(means, maps, strict=True)]
        return np.array(xs), np.array([M @ noise @ M.T for M in maps])


def state_of(mhe):
    return np.concatenate([mhe.x0.cat.full().ravel(), mhe.p_est0.cat.full().ravel()])


def assert_equals_batch(system, mhe, independent=(), tolerance=1e-6):
    xs, Ps = system.batch(independent)
    np.testing.assert_allclose(state_of(mhe), xs[-1], rtol=0, atol=tolerance)
    np.testing.assert_allclose(mhe.P, Ps[-1], rtol=0, atol=tolerance)


def run_with_delays(system, mhe, rng, steps=16, longest=14, tolerance=1e-6):
    """Hand readings over with random gaps and delays, and compare with the batch at every step."""
    channels = len(system.C)
    waiting = [(rng.integers(longest), 0, 0, rng.standard_normal())]
    for k in range(1, steps + 1):
        for due, *reading in waiting:
            if due == k - 1:
                system.late(mhe, *reading)
        y, fate = rng.standard_normal(channels), rng.integers(3, size=channels)
        waiting += [(k + rng.integers(longest), k, i, y[i]) for i in np.flatnonzero(fate == 1)]
        system.step(mhe, np.where(fate == 0, y, np.nan), rng.standard_normal())
        assert_equals_batch(system, mhe, tolerance=tolerance)
