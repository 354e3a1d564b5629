"""The cost of lifting, and of a lifted frame against the same readings one instant at a time."""

from time import perf_counter
from unittest.mock import patch

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import expm

from mrest_plugin import LiftedKalmanFilter, MultirateKalmanFilter, lift
from mrest_plugin.core.discretise import discretise
from mrest_plugin.plants import four_tanks
from tests.benchmarks.timing import report, take_turns


def stable_system(states, sensors):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(states, states)) / np.sqrt(states) - 1.5 * np.eye(states)
    return A, rng.normal(size=(states, 2)), rng.normal(size=(sensors, states))


def uneven_instants(count):
    return np.append(0.0, np.sort(np.random.default_rng(1).uniform(0, 1, count - 1)))


def lifting():
    print("lift, 2 inputs and 5 outputs, which take turns at uneven instants")
    for states in (4, 50):
        for count in (10, 25, 50, 100):
            system, times = stable_system(states, 5), uneven_instants(count)
            with patch("mrest_plugin.models.lifting.expm", side_effect=expm) as counted:
                start = perf_counter()
                lift(*system, frame=1.0, input_times=times[::2], output_times=times[1::2])
                seconds = perf_counter() - start
            print(
                f"  {states:2} states, {count:3} instants: {counted.call_count:3} exponentials, "
                f"{1e3 * seconds:6.1f} ms"
            )


def by_instant(kf, model, zs, us):
    """The matrices of each interval are worked out beforehand, as the lifted ones are."""
    A, B, C = model.continuous[:3]
    kf.x, kf.H, kf.R = np.zeros(len(A)), C, 4 * np.eye(len(C))
    instants, events = np.union1d(model.input_times, model.entry_times), []
    for start, length in zip(instants, np.diff(instants, append=model.frame), strict=True):
        F, G, Q = discretise(A, np.eye(len(A)), length)
        held = np.count_nonzero(model.input_times <= start) - 1
        events.append((np.flatnonzero(model.entry_times == start), held, G @ B, F, Q))
    us = us.reshape(len(us), len(model.input_times), -1)
    frames = [
        [(z[due] if len(due) else None, (u[held], *matrices)) for due, held, *matrices in events]
        for z, u in zip(zs, us, strict=True)
    ]

    def frame(k):
        for z, step in frames[k]:
            if z is not None:
                kf.update(z)
            kf.predict(*step)

    return frame


def by_frame(kf, zs, us):
    kf.x = np.zeros(kf.dim_x)

    def frame(k):
        kf.update(zs[k], u=us[k])
        kf.predict(us[k])

    return frame


def frames(case, model, rounds):
    rng, sizes = np.random.default_rng(2), (len(model.A), len(model.output_names))
    zs, us = rng.normal(size=(rounds, len(model.C))), rng.normal(size=(rounds, model.B.shape[1]))
    host, multirate = KalmanFilter(*sizes), MultirateKalmanFilter(*sizes)
    varying, steady = (LiftedKalmanFilter(model, 1.0, 4.0, steady=on) for on in (False, True))
    contenders = {
        "filterpy, by instant": by_instant(host, model, zs, us),
        "MultirateKalmanFilter, by instant": by_instant(multirate, model, zs, us),
        "lifted": by_frame(varying, zs, us),
        "lifted, steady gains": by_frame(steady, zs, us),
    }
    report(case, take_turns(contenders, rounds))
    for kf in (multirate, varying, steady):
        np.testing.assert_allclose(kf.x, host.x, atol=1e-8)


def main():
    lifting()
    frames("a frame of the four tanks, 3 instants", four_tanks.lifted_model("white"), 3000)
    times = uneven_instants(20)
    schedule = {"frame": 1.0, "input_times": times[::2], "output_times": times[1::2]}
    model = lift(*stable_system(10, 3), **schedule, disturbance="white")
    frames("a frame of 10 states and 3 outputs, 20 instants", model, 1000)
