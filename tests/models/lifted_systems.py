"""Random continuous systems and schedules, and a simulation that knows nothing of lifting."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from mrest_plugin import lift


def random_system(seed, disturbance="held"):
    """Every third has a singular A. Each sensor has its own instants, and some are shared."""
    rng = np.random.default_rng(seed)
    n, inputs, sensors = rng.integers(2, 5), rng.integers(1, 3), rng.integers(2, 4)
    A = rng.normal(size=(n, n)) - 1.5 * np.eye(n)
    if seed % 3 == 0:
        A[:, 0] = 0
    B, C, D = (rng.normal(size=s) for s in [(n, inputs), (sensors, n), (sensors, inputs)])
    frame = rng.uniform(0.3, 1.0)
    pool = np.append(0.0, rng.uniform(0, frame, 5))
    input_times = np.union1d(0.0, rng.choice(pool, rng.integers(0, 4)))
    output_times = [np.unique(rng.choice(pool, 2 + i)) for i in range(sensors)]
    schedule = {"frame": frame, "input_times": input_times, "output_times": output_times}
    names = list("abc"[:sensors])
    lifted = lift(A, B, C, D, **schedule, disturbance=disturbance, output_names=names)
    Q, R = (root @ root.T for root in (rng.normal(size=(k, k + 2)) for k in (n, sensors)))
    return SimpleNamespace(A=A, B=B, C=C, D=D, Q=Q, R=0.1 * R, lifted=lifted, rng=rng, **schedule)


def instants_of(system):
    return sorted({*system.input_times, *np.concatenate(system.output_times)})


def integrate(rate, start, end, x):
    return solve_ivp(rate, (start, end), x, method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def simulate_frame(system, x, us, disturbances):
    """Integrate from event to event. Return the last state and the readings in their order."""
    readings = []
    for start, end in pairwise([*instants_of(system), system.frame]):
        held = np.count_nonzero(system.input_times <= start) - 1
        y = system.C @ x + system.D @ us[held]
        readings += [y[i] for i, times in enumerate(system.output_times) if start in times]
        push = system.B @ us[held] + disturbances[held]
        x = integrate(lambda _, x, push=push: system.A @ x + push, start, end, x)
    return x, np.array(readings)
