"""Four tanks in series, with a level sensor on each. Time is in minutes and flow in cm3/min.

The inflow, schedule, noise, start and faults are those of the paper on lifted Kalman filters (see
docs/lifted-models.md). It does not print A, B and C, so those are chosen by this project.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array, as_number, check_names
from ..models.lifting.lifted import LiftedModel, lift

# Chosen by this project.
A = 2.0 * np.array([[-1, 1, 0, 0], [1, -2, 1, 0], [0, 1, -2, 1], [0, 0, 1, -2]])
B = np.array([[6e-4], [0.0], [0.0], [0.0]])
C = np.eye(4)
SENSORS = ("h1", "h2", "h3", "h4")

# The paper's.
FRAME = 0.5
INPUT_TIMES = (0.0, 0.2)
OUTPUT_TIMES = (0.0, 0.3)
DISTURBANCE_VARIANCE = 0.01
SENSOR_VARIANCE = 4.0
X0 = np.ones(4)
FRAMES = 2000
DRIFT_RATE, DRIFT_FRAME = 0.01, 473
BIAS, BIAS_FRAME = 10.0, 801


class Run(NamedTuple):
    """One row a frame: its start, inputs, true state, noise-free outputs and readings."""

    times: Array
    us: Array
    xs: Array
    outputs: Array
    zs: Array


def inflow(t: float) -> float:
    """Return the flow into the first tank."""
    return 50000 / 3 * (1 + 0.36 * np.sin(t))


def lifted_model(disturbance: str = "held") -> LiftedModel:
    """Return the plant, lifted on the paper's schedule."""
    return lift(
        A,
        B,
        C,
        frame=FRAME,
        input_times=INPUT_TIMES,
        output_times=OUTPUT_TIMES,
        disturbance=disturbance,
        output_names=SENSORS,
    )


def simulate(
    frames: int = FRAMES, *, seed: Any = None, disturbance_variance: float = DISTURBANCE_VARIANCE
) -> Run:
    """Simulate the plant with sound sensors and a held disturbance.

    Parameters
    ----------
    frames : int
        The length of the run.
    seed : int or numpy.random.Generator, optional
        The source of the noise.
    disturbance_variance : float
        The variance of each held entry of the disturbance.
    """
    model, rng = lifted_model(), np.random.default_rng(seed)
    spread = np.sqrt(as_number("disturbance_variance", disturbance_variance, minimum=0))
    us = model.stack_inputs(inflow, frames)
    disturbances = rng.normal(0, spread, (frames, model.W.shape[1]))
    xs = np.empty((frames, len(X0)))
    x = X0
    for k, push in enumerate(us @ model.B.T + disturbances @ model.W.T):
        xs[k] = x
        x = model.A @ x + push
    outputs = xs @ model.C.T + us @ model.D.T + disturbances @ model.J.T
    zs = outputs + rng.normal(0, np.sqrt(SENSOR_VARIANCE), outputs.shape)
    return Run(FRAME * np.arange(frames), us, xs, outputs, zs)


def sensor_fault(
    frames: int, sensor: str, start_frame: int, *, bias: float = 0.0, rate: float = 0.0
) -> Array:
    """Return what a fault adds to `Run.zs`: `bias` from `start_frame` on, and `rate` a minute."""
    check_names("sensor", [sensor], SENSORS)
    model = lifted_model()
    age = model.sample_times(frames) - FRAME * start_frame
    faulty = (age >= 0) & (model.entry_outputs == SENSORS.index(sensor))
    return np.where(faulty, bias + rate * age, 0.0)
