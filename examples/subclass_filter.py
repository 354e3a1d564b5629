"""Two ways to give your own filter class late readings.

A vehicle drives in loops, so its heading wraps again and again. A compass is read at every step. A
position fix is taken every 2 s, and arrives 0.5 to 3 s later, sometimes after the next one.
"""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from mrest_plugin import MultirateExtendedKalmanFilter, MultirateMixin

DT, STEPS, SPEED = 0.1, 600, 3.0
CHANNELS = ["east", "north", "heading"]  # also the state
Q = np.diag([0.05, 0.05, 0.01]) ** 2
R = np.diag([0.3, 0.3, 0.1]) ** 2


def wrapped(x: np.ndarray) -> np.ndarray:
    return np.array([x[0], x[1], (x[2] + np.pi) % (2 * np.pi) - np.pi])


def difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return wrapped(a - b)


def drive(x: np.ndarray, dt: float, u: float) -> np.ndarray:
    """Move on for `dt`, turning at the rate `u`."""
    return x + dt * np.array([SPEED * np.cos(x[2]), SPEED * np.sin(x[2]), u])


class Vehicle(MultirateExtendedKalmanFilter):
    """The first way, for new code: subclass the multirate filter, and hand it the model."""

    def __init__(self, **options: Any) -> None:
        super().__init__(3, 3, fx=drive, hx=lambda x: x, project=wrapped, dt=DT, **options)
        self.x, self.Q, self.R = np.zeros(3), Q, R

    def update(self, z: Any, *args: Any, **kwargs: Any) -> None:
        super().update(z, *args, residual=difference, **kwargs)


class ExistingVehicle(ExtendedKalmanFilter):
    """A plain filterpy subclass, which knows nothing of delays and writes to x and P itself."""

    def __init__(self) -> None:
        super().__init__(dim_x=3, dim_z=3)
        self.x, self.Q, self.R, self.dt = np.zeros(3), Q, R, DT

    def predict(self, u: float) -> None:
        F = np.eye(3)
        F[:2, 2] = self.dt * SPEED * np.array([-np.sin(self.x[2]), np.cos(self.x[2])])
        self.x, self.P = wrapped(drive(self.x, self.dt, u)), F @ self.P @ F.T + self.Q

    def update(self, z: np.ndarray) -> None:
        super().update(z, lambda x: np.eye(3), lambda x: x, residual=difference)
        self.x = wrapped(self.x)


class MixedVehicle(MultirateMixin, ExistingVehicle):
    """The second way, for code that exists: put the mixin in front, and change nothing else."""


def track(kf: Any, turns: np.ndarray, readings: np.ndarray, arrivals: dict, timed: bool) -> Any:
    """Return the on-line estimates. Unless `timed`, a fix is fused as if it were current."""
    estimates = []
    for k, u in enumerate(turns):
        kf.predict(u=u)
        kf.update({"heading": readings[k, 2]})
        for taken in (taken for taken, arrival in arrivals.items() if arrival == k):
            fix = {"east": readings[taken, 0], "north": readings[taken, 1]}
            kf.update(fix, t=(taken + 1) * DT if timed else None)
        estimates.append(kf.x)
    return np.array(estimates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="subclass_filter.png", help="where to save the plot")
    output = parser.parse_args().output

    rng, times = np.random.default_rng(0), DT * np.arange(1, STEPS + 1)
    turns, states = 0.25 + 0.15 * np.sin(0.21 * times), [np.zeros(3)]
    for u in turns:
        states.append(wrapped(drive(states[-1], DT, u) + rng.multivariate_normal(np.zeros(3), Q)))
    truth = np.array(states[1:])
    readings = np.array([wrapped(x + rng.multivariate_normal(np.zeros(3), R)) for x in truth])
    arrivals = {k: k + rng.integers(5, 31) for k in range(0, STEPS, 20)}

    data = turns, readings, arrivals
    tracks = {
        "fix taken as current": track(Vehicle(channels=CHANNELS), *data, timed=False),
        "subclass": track(Vehicle(channels=CHANNELS), *data, timed=True),
        "mixin": track(MixedVehicle(channels=CHANNELS), *data, timed=True),
    }

    figure, (ground, compass) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    ground.plot(*truth[:, :2].T, "k", linewidth=2.5, label="truth")
    compass.plot(times, np.degrees(readings[:, 2]), ".", color="0.7", label="compass")
    for (name, estimates), style in zip(tracks.items(), ("C3-", "C0-", "C1:"), strict=True):
        errors = np.array([difference(*pair) for pair in zip(estimates, truth, strict=True)])
        east, north, heading = np.sqrt(np.mean(errors**2, axis=0))
        print(f"{name:<21} RMSE {np.hypot(east, north):5.2f} m, {np.degrees(heading):4.1f} degrees")
        ground.plot(*estimates[:, :2].T, style, linewidth=1.2, label=name)
    compass.plot(times, np.degrees(tracks["mixin"][:, 2]), "C1.", markersize=2, label="estimate")
    print(
        f"The two ways differ by at most {np.abs(tracks['mixin'] - tracks['subclass']).max():.0e}"
    )
    ground.set(xlabel="east, m", ylabel="north, m", aspect="equal")
    compass.set(xlabel="time, s", ylabel="heading, degrees")
    ground.legend(loc="upper left", bbox_to_anchor=(1, 1))
    compass.legend(loc="lower right")
    figure.savefig(output, dpi=120)


if __name__ == "__main__":
    main()
