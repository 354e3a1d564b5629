"""One of every kind of filter, on a pendulum with three correlated channels."""

import numpy as np
from filterpy.kalman import (
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)

from mrest_plugin import (
    Bounds,
    MultirateEnsembleKalmanFilter,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateMixin,
    MultirateUnscentedKalmanFilter,
    RecedingHorizonKalmanFilter,
)

SHOWN = "t x P x_prior P_prior x_post P_post z y S SI K sigmas"
DT = 0.1
CHANNELS = ["height", "rate", "lab"]
X0, P0 = np.array([0.8, -0.2]), np.array([[0.09, 0.01], [0.01, 0.04]])
Q = np.array([[2e-3, 5e-4], [5e-4, 3e-3]])
R = np.array([[0.04, 0.01, 0.005], [0.01, 0.09, -0.01], [0.005, -0.01, 0.02]])
A, B = np.array([[0.0, 1.0], [-1.0, -0.2]]), np.array([[0.0], [1.0]])
H = np.array([[0.7, 0.0], [0.0, 1.0], [1.0, 0.3]])
# The lower limit is active in most of the runs here.
WINDOW = {"window": 3, "constraints": [Bounds(of=1, lower=-0.45)]}


def fx(x, dt, u=0.0):
    return np.array([x[0] + dt * x[1], x[1] + dt * (u - np.sin(x[0]) - 0.2 * x[1])])


def FJacobian(x, dt, u=0.0):
    return np.array([[1.0, dt], [-dt * np.cos(x[0]), 1 - 0.2 * dt]])


def hx(x):
    return np.array([np.sin(x[0]), x[1], x[0] + 0.3 * x[0] * x[1]])


def HJacobian(x):
    return np.array([[np.cos(x[0]), 0.0], [0.0, 1.0], [1 + 0.3 * x[1], 0.3 * x[0]]])


def points():
    return MerweScaledSigmaPoints(2, alpha=0.5, beta=2.0, kappa=1.0)


class OwnAlgebra(KalmanFilter):
    """Never calls filterpy's update."""

    def update(self, z):
        self.y, self.S = z - self.H @ self.x, self.H @ self.P @ self.H.T + self.R
        self.K = self.P @ self.H.T @ np.linalg.inv(self.S)
        self.x, self.P = self.x + self.K @ self.y, self.P - self.K @ self.H @ self.P


class Pendulum(ExtendedKalmanFilter):
    """Names its base class, writes x and P itself, and has its own signatures."""

    def __init__(self, dt):
        ExtendedKalmanFilter.__init__(self, 2, 3)
        self.dt = dt

    def predict(self, u=0.0):
        F = FJacobian(self.x, self.dt)
        self.x, self.P = fx(self.x, self.dt, u), F @ self.P @ F.T + self.Q

    def update(self, z):
        super().update(z, HJacobian, hx)


class Counting(UnscentedKalmanFilter):
    updates = 0

    def update(self, z, R=None):
        UnscentedKalmanFilter.update(self, z, R)
        self.updates += 1


class Forwarding(EnsembleKalmanFilter):
    def predict(self, **kwargs):
        super().predict(**kwargs)

    def update(self, *args, **kwargs):
        super().update(*args, **kwargs)


class MixedKF(MultirateMixin, OwnAlgebra):
    pass


class MixedEKF(MultirateMixin, Pendulum):
    pass


class MixedUKF(MultirateMixin, Counting):
    pass


class MixedEnKF(MultirateMixin, Forwarding):
    pass


BUILDERS = {
    "kf": lambda **o: MultirateKalmanFilter(2, 3, **o),
    "ekf": lambda **o: MultirateExtendedKalmanFilter(
        2, 3, fx=fx, hx=hx, FJacobian=FJacobian, HJacobian=HJacobian, **o
    ),
    "numerical ekf": lambda **o: MultirateExtendedKalmanFilter(2, 3, fx=fx, hx=hx, **o),
    "ukf": lambda **o: MultirateUnscentedKalmanFilter(2, 3, hx=hx, fx=fx, points=points(), **o),
    "enkf": lambda **o: MultirateEnsembleKalmanFilter(X0, P0, 3, N=30, hx=hx, fx=fx, seed=4, **o),
    "receding": lambda **o: RecedingHorizonKalmanFilter(2, 3, fx=fx, hx=hx, **WINDOW, **o),
    "smoothed receding": lambda **o: RecedingHorizonKalmanFilter(
        2, 3, fx=fx, hx=hx, prior="smoothed", **WINDOW, **o
    ),
    "mixed kf": lambda **o: MixedKF(2, 3, **o),
    "mixed ekf": lambda **o: MixedEKF(**o),
    "mixed ukf": lambda **o: MixedUKF(2, 3, hx=hx, fx=fx, points=points(), **o),
    "mixed enkf": lambda **o: MixedEnKF(X0, P0, 3, N=30, hx=hx, fx=fx, seed=4, **o),
}


def make(kind, continuous=False, **options):
    kf = BUILDERS[kind](**{"dt": DT, "channels": CHANNELS, **options})
    kf.x, kf.P, kf.Q, kf.R = X0.copy(), P0.copy(), Q.copy(), R.copy()
    if isinstance(kf, KalmanFilter):
        kf.F, kf.B, kf.H = np.eye(2) + DT * A, DT * B, H.copy()
    if continuous:
        kf.set_continuous(*((A, Q / DT, B) if isinstance(kf, KalmanFilter) else (Q / DT,)))
    return kf


def plant(steps, seed=0):
    """Return inputs, and complete readings after each of them."""
    rng = np.random.default_rng(seed)
    inputs, x, zs = 0.3 * rng.normal(size=steps), X0, []
    for u in inputs:
        x = fx(x, DT, u) + rng.multivariate_normal(np.zeros(2), Q)
        zs.append(hx(x) + rng.multivariate_normal(np.zeros(3), R))
    return inputs, np.array(zs)


def run(kf, steps=8, seed=0):
    """Step with the two fast channels only."""
    for u, z in zip(*plant(steps, seed), strict=True):
        kf.predict(u=u)
        kf.update([z[0], z[1], np.nan])
    return kf


def everything(kf):
    """Return all that a user can see of a filter, for an exact comparison."""
    seen = [getattr(kf, name, None) for name in SHOWN.split()]
    records = [(r.time, r.channels, r.y, r.S, r.rejected) for r in kf.innovations()]
    last = kf.innovation and (kf.innovation.time, kf.innovation.y)
    return repr(_listed([seen, records, last, kf.smooth()]))


def _listed(value):
    if isinstance(value, list | tuple):
        return [_listed(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
