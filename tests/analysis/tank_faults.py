"""Faults of every kind in the four tanks, and what the detector makes of them."""

import copy
from functools import cache

import numpy as np

from mrest_plugin import FaultDetector, LiftedKalmanFilter, lift
from mrest_plugin.plants import four_tanks as tanks

ONSET, FRAMES = 40, 240
MODEL = tanks.lifted_model()
# The same plant, with a flow into each tank as its inputs.
_FLOWS = lift(
    tanks.A,
    np.eye(4),
    tanks.C,
    frame=tanks.FRAME,
    input_times=tanks.INPUT_TIMES,
    output_times=tanks.OUTPUT_TIMES,
)
_PUMPED = tanks.B[0, 0] * MODEL.stack_inputs(tanks.inflow, FRAMES)
_SWING = np.sin(0.7 * np.arange(2 * FRAMES)).reshape(FRAMES, 2)


def flow(tank, rates):
    """Return what a flow into a tank, by frame and input time, adds to the readings."""
    flows, x, added = np.zeros((FRAMES, 2, 4)), np.zeros(4), []
    flows[:, :, tank] = rates
    flows[:ONSET] = 0
    for u in flows.reshape(FRAMES, -1):
        added.append(_FLOWS.C @ x + _FLOWS.D @ u)
        x = _FLOWS.A @ x + _FLOWS.B @ u
    return np.array(added)


@cache
def sensor(name, **fault):
    return tanks.sensor_fault(FRAMES, name, ONSET, **fault)


# By name: the right answers, and what the fault adds to the readings.
PLANT_FAULTS = {
    "pump gain": ([("input gain", "u[0]")], flow(0, -0.3 * _PUMPED)),
    "pump offset, or leak in tank 1": (
        [("input offset", "u[0]"), ("process", "x[0]")],
        flow(0, -3),
    ),
    **{f"leak in tank {i + 1}": ([("process", f"x[{i}]")], flow(i, -3)) for i in (1, 2, 3)},
}
_SWINGING = flow(1, 30 * _SWING)


def all_faults(zs, rng):
    held = zs.copy()
    held[ONSET:, 1::4] = zs[ONSET - 1, 5]
    return {
        "no fault": ("nothing", 0.0),
        **{f"bias in {h}": ([("bias", h)], sensor(h, bias=10.0)) for h in tanks.SENSORS},
        "drift in h1": ([("drift", "h1")], sensor("h1", rate=0.5)),
        "frozen h2": ([("frozen", "h2")], held - zs),
        **PLANT_FAULTS,
        "two biases": ("unexplained", sensor("h1", bias=10.0) - sensor("h3", bias=8.0)),
        "noisy h2": ("unexplained", sensor("h2", bias=6.0) * rng.normal(size=zs.shape)),
        "swinging flow": ("unexplained", _SWINGING),
    }


def diagnoses(seed, frames, faults=None):
    """Yield each fault's name, answer and diagnosis after `frames`. All branch off one run."""
    rng = np.random.default_rng(seed)
    run = tanks.simulate(FRAMES, seed=rng)
    sound = LiftedKalmanFilter(
        MODEL, tanks.DISTURBANCE_VARIANCE, tanks.SENSOR_VARIANCE, steady=True
    )
    sound.x = tanks.X0.copy()
    sound.batch_filter(run.zs[:ONSET], us=run.us[:ONSET], update_first=True)
    watching = FaultDetector(sound.channels)
    watching.update(sound)
    faulty = slice(ONSET, ONSET + frames)
    for name, (answer, added) in (faults or all_faults(run.zs, rng)).items():
        kf, detector = copy.copy(sound), copy.copy(watching)
        kf.batch_filter((run.zs + added)[faulty], us=run.us[faulty], update_first=True)
        detector.update(kf)
        yield name, answer, detector.isolate()


def outcome(answer, found):
    """Return the column of the table that a diagnosis falls in."""
    if found is None or found.verdict == "unexplained":
        return "unexplained" if found else "nothing"
    true_sources = set() if isinstance(answer, str) else {source for _, source in answer}
    if not true_sources & {fault.source for fault in found.candidates}:
        return "wrong"
    if found.verdict == "ambiguous":
        return "ambiguous"
    return "right" if (found.kind, found.source) in answer else "right source"
