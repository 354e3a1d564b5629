"""Monte Carlo figures for docs/lifted-models.md and docs/fault-diagnosis.md. About 90 s."""

import copy

import numpy as np

from mrest_plugin import FaultDetector, LiftedKalmanFilter
from mrest_plugin.plants import four_tanks as tanks

RUNS = 100
MODEL = tanks.lifted_model()


def start(variance=tanks.DISTURBANCE_VARIANCE):
    kf = LiftedKalmanFilter(MODEL, variance, tanks.SENSOR_VARIANCE, steady=True, max_delay=np.inf)
    kf.x = tanks.X0.copy()
    return kf


def advance(kf, detector, zs, us, stop):
    """Filter up to frame `stop`. Return the two tests' alarms in all frames so far."""
    frames = slice(round(kf.t / kf.dt), stop)
    kf.batch_filter(zs[frames], us=us[frames], update_first=True)
    detector.update(kf)
    return np.transpose([(report.alarm, report.drift_alarm) for report in detector.reports])


def branch(kf, detector):
    return copy.copy(kf), copy.copy(detector)


def drift_case(kf, detector, data):
    onset = tanks.DRIFT_FRAME
    zs = data.zs + tanks.sensor_fault(tanks.FRAMES, "h1", onset, rate=tanks.DRIFT_RATE)
    delay = advance(*branch(kf, detector), zs, data.us, onset + 400)[1, onset:].argmax()
    advance(kf, detector, zs, data.us, onset + delay + 1)
    early = detector.isolate()
    alarms = advance(kf, detector, zs, data.us, onset + 1100)[0]
    late = detector.isolate()
    return {
        "drift: frames to three alarms in a row": np.flatnonzero(
            np.convolve(alarms, np.ones(3))[onset:] == 3
        )[0],
        "drift: frames to the cumulative alarm": delay,
        "drift: sensor named at that alarm, %": 100 * bool(early and early.sensor == "h1"),
        "drift: called a drift at that alarm, %": 100 * bool(early and early.kind == "drift"),
        "drift: called a drift after 1,100 frames, %": 100 * (late.kind == "drift"),
        "drift: rate then, in 0.001 a minute": 1000 * late.rate,
        "drift: onset then": late.onset,
    }


def bias_case(kf, detector, data, sensor):
    onset = tanks.BIAS_FRAME
    zs = data.zs + tanks.sensor_fault(tanks.FRAMES, sensor, onset, bias=tanks.BIAS)
    alarms = advance(kf, detector, zs, data.us, onset + 10)[0]
    found = detector.isolate()
    return {
        f"bias in {sensor}: alarm in the first frame, %": 100 * alarms[onset],
        f"bias in {sensor}: named after 10 frames, %": 100 * (found.sensor == sensor),
        f"bias in {sensor}: exact onset, %": 100 * (found.onset == onset * tanks.FRAME),
        f"bias in {sensor}: size": found.size,
    }


def fault_run(seed):
    """The faulty runs branch off a sound one, so all have the same noise."""
    data, kf = tanks.simulate(seed=seed), start()
    detector = FaultDetector(kf.channels, window=tanks.FRAMES)
    advance(kf, detector, data.zs, data.us, tanks.DRIFT_FRAME)
    figures = drift_case(*branch(kf, detector), data)
    advance(kf, detector, data.zs, data.us, tanks.BIAS_FRAME)
    for sensor in tanks.SENSORS:
        figures |= bias_case(*branch(kf, detector), data, sensor)
    alarms, drift_alarms = advance(kf, detector, data.zs, data.us, tanks.FRAMES)
    return figures | {
        "sound: chi-square alarms, % of frames": 100 * alarms.mean(),
        "sound: any cumulative alarm, % of runs": 100 * drift_alarms.any(),
    }


def estimation_run(seed):
    figures = {}
    for variance in (tanks.DISTURBANCE_VARIANCE, 100.0):
        data = tanks.simulate(seed=seed, disturbance_variance=variance)
        for name, zs in {"filter": data.zs, "model alone": [None] * tanks.FRAMES}.items():
            xs = start(variance).batch_filter(zs, us=data.us, update_first=True)[0]
            error, size = np.linalg.norm([xs - data.xs, data.xs], axis=2).sum(axis=1)
            figures[f"state error, variance {variance:g}, {name}, %"] = 100 * error / size
    return figures


def summarise(run, count):
    runs = [run(seed) for seed in range(count)]
    for name in runs[0]:
        values = np.array([figures[name] for figures in runs], float)
        error = values.std(ddof=1) / np.sqrt(count)
        print(f"  {name:<48} {values.mean():9.4f} +- {error:.4f}  median {np.median(values):.4g}")


def main():
    print(f"faults: mean and standard error of {RUNS} runs")
    summarise(fault_run, RUNS)
    print("estimation: 20 runs")
    summarise(estimation_run, 20)
