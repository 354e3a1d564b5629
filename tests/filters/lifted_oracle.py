"""A lifted filter on a random problem, and the batch solution of that problem."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mrest_plugin import LiftedKalmanFilter
from tests.models.lifted_systems import random_system

FRAMES = 6


def problem(seed, disturbance="held"):
    """Return a system with inputs `us` and readings `zs`, which need not fit it."""
    system = random_system(seed, disturbance)
    system.us = system.rng.normal(size=(FRAMES, system.lifted.B.shape[1]))
    system.zs = system.rng.normal(size=(FRAMES, len(system.lifted.C)))
    system.x0 = system.rng.normal(size=len(system.A))
    return system


def filter_of(system, **options):
    kf = LiftedKalmanFilter(system.lifted, Q=system.Q, R=system.R, **options)
    kf.x = system.x0.copy()
    return kf


def run(kf, zs, us):
    for z, u in zip(zs, us, strict=False):
        kf.update(z, u=u)
        kf.predict(u)
    return kf


def assert_same_estimate(kf, other, atol=1e-10):
    assert_allclose(kf.x, other.x, rtol=0, atol=atol)
    assert_allclose(kf.P, other.P, rtol=0, atol=atol)


def batch(system, zs):
    """Condition x(0) and every phi on all readings at once. Return xs, Ps and the outputs."""
    m, n, frames = system.lifted, len(system.A), len(zs)
    width = m.W.shape[1]
    prior = block_diag(np.eye(n), np.kron(np.eye(frames * width // n), system.Q))
    states, outputs = [(system.x0, np.eye(n, len(prior)))], []
    for k, u in enumerate(system.us[:frames]):
        (x, effect), phi = states[-1], np.eye(width, len(prior), n + k * width)
        outputs.append((m.C @ x + m.D @ u, m.C @ effect + m.J @ phi))
        states.append((m.A @ x + m.B @ u, m.A @ effect + m.W @ phi))

    together = m.entry_times[:, None] == m.entry_times
    R = np.kron(np.eye(frames), together * system.R[np.ix_(m.entry_outputs, m.entry_outputs)])
    seen = np.isfinite(np.ravel(zs))
    predicted, H = (np.concatenate(part)[seen] for part in zip(*outputs, strict=True))
    P = np.linalg.inv(np.linalg.inv(prior) + H.T @ np.linalg.solve(R[np.ix_(seen, seen)], H))
    shift = P @ H.T @ np.linalg.solve(R[np.ix_(seen, seen)], np.ravel(zs)[seen] - predicted)
    return (
        np.array([x + effect @ shift for x, effect in states]),
        np.array([effect @ P @ effect.T for _, effect in states]),
        np.array([y + effect @ shift for y, effect in outputs]),
    )
