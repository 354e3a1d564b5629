"""Four unevenly sampled tanks: find faulty sensors and a weak pump, then estimate the levels."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from mrest_plugin import FaultDetector, LiftedKalmanFilter
from mrest_plugin.plants import four_tanks as tanks


def make_filter(disturbance_variance: float) -> LiftedKalmanFilter:
    model = tanks.lifted_model()
    kf = LiftedKalmanFilter(model, Q=disturbance_variance, R=tanks.SENSOR_VARIANCE, steady=True)
    kf.x = tanks.X0.copy()
    return kf


def watch(title: str, run: tanks.Run, fault: np.ndarray, start: int, axes: list[Axes]) -> None:
    """Run both tests on line, and diagnose ten frames after the cumulative one alarms."""
    kf = make_filter(tanks.DISTURBANCE_VARIANCE)
    detector = FaultDetector(kf.channels)
    reports, alarmed, found = [], None, None
    for k, (z, u) in enumerate(zip(run.zs + fault, run.us, strict=True)):
        kf.update(z, u=u)
        reports.append(detector.update(kf))
        if alarmed is None and reports[-1].drift_alarm:
            alarmed = k
        if alarmed is not None and k == alarmed + 10:
            found, truth = detector.isolate(), fault[k].max()
        kf.predict(u)

    alarms = np.array([report.alarm for report in reports])
    in_a_row = start + np.argmax(np.convolve(alarms, np.ones(3))[start:] == 3)
    print(f"{title}, from frame {start} (t = {start * tanks.FRAME:g})")
    print(f"  chi-square alarms before it: {100 * alarms[:start].mean():.1f} % of frames")
    print(f"  first chi-square alarm after it: frame {start + alarms[start:].argmax()}")
    print(f"  three of them in a row: frame {in_a_row}; cumulative alarm: frame {alarmed}")
    if found:
        print(
            f"  ten frames after that: {found.kind} in {found.source} since t = {found.onset:g}, "
            f"now {found.size:.2f} +- {found.size_sd:.2f} (true {truth:.2f})"
        )

    axes[0].plot([report.index for report in reports], linewidth=0.5)
    axes[0].set(title=title, ylabel="chi-square index")
    for sensor in kf.channels:
        axes[1].plot([r.drift_indices[sensor] for r in reports], linewidth=0.8, label=sensor)
    axes[1].set(xlabel="frame", ylabel="cumulative index", ylim=(0, 3))
    for axis in axes:
        axis.axhline(1, color="black", linestyle="--", linewidth=1, label="limit")
        axis.axvline(start, color="grey", linestyle=":", label="fault begins")
    axes[1].legend(loc="upper right")


def name_faults(seed: int) -> None:
    """Diagnose other faults, 200 frames after they begin."""
    frames, start = 240, 40
    run = tanks.simulate(frames, seed=seed)
    asked, frozen = run.us.copy(), run.zs.copy()
    asked[start:] /= 0.7
    frozen[start:, 1::4] = run.zs[start - 1, 5]
    biases = sum(tanks.sensor_fault(frames, h, start, bias=tanks.BIAS) for h in ("h1", "h3"))
    cases = {
        "The pump gives 70 % of what is asked": (run.zs, asked),
        "The pump gives 2,000 less than is asked": (run.zs, run.us + 2000 * (asked > run.us)),
        "h2 freezes": (frozen, run.us),
        "Two sensors are biased": (run.zs + biases, run.us),
    }
    for title, (zs, us) in cases.items():
        kf = make_filter(tanks.DISTURBANCE_VARIANCE)
        detector = FaultDetector(kf.channels)
        for z, u in zip(zs, us, strict=True):
            kf.update(z, u=u)
            detector.update(kf)
            kf.predict(u)
        found = detector.isolate()
        print(f"{title}, from t = {start * tanks.FRAME:g}: {found.verdict if found else 'missed'}")
        for fault in found.candidates if found else ():
            print(f"  {fault.kind} in {fault.source} since t = {fault.onset:g}: {fault.size:.4g}")


def estimate(disturbance_variance: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the true and the filtered levels, and print the error beside the model's alone."""
    run = tanks.simulate(seed=seed, disturbance_variance=disturbance_variance)
    filtered, unaided = (
        make_filter(disturbance_variance).batch_filter(zs, us=run.us, update_first=True)[0]
        for zs in (run.zs, [None] * len(run.zs))
    )
    size = np.linalg.norm(run.xs, axis=1).sum()
    errors = [100 * np.linalg.norm(xs - run.xs, axis=1).sum() / size for xs in (filtered, unaided)]
    print(
        f"State error with disturbance variance {disturbance_variance:g}: "
        f"filter {errors[0]:.3f} %, model alone {errors[1]:.3f} %"
    )
    return run.xs, filtered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("four_tanks_faults.png"))
    arguments = parser.parse_args()

    figure = plt.figure(figsize=(12, 11), layout="constrained")
    upper, lower = figure.subfigures(2, squeeze=False).flat
    upper.suptitle("Example 1: sensor faults", fontweight="bold")
    axes = upper.subplots(2, 2, sharex=True)
    run = tanks.simulate(seed=arguments.seed)
    drift = tanks.sensor_fault(tanks.FRAMES, "h1", tanks.DRIFT_FRAME, rate=tanks.DRIFT_RATE)
    watch("Drift of 0.01 a minute in h1", run, drift, tanks.DRIFT_FRAME, list(axes[:, 0]))
    bias = tanks.sensor_fault(tanks.FRAMES, "h3", tanks.BIAS_FRAME, bias=tanks.BIAS)
    watch("Bias of 10 in h3", run, bias, tanks.BIAS_FRAME, list(axes[:, 1]))
    name_faults(arguments.seed)

    lower.suptitle("Example 2: state estimation", fontweight="bold")
    axes = lower.subplots(2, 2)
    for column, variance in zip(axes.T, (tanks.DISTURBANCE_VARIANCE, 100.0), strict=True):
        xs, filtered = estimate(variance, arguments.seed)
        column[0].plot(xs[:100], linewidth=1, label=tanks.SENSORS)
        column[0].set_prop_cycle(None)
        column[0].plot(filtered[:100], ".", markersize=3)
        column[0].set(
            title=f"Disturbance variance {variance:g}", ylabel="level: true, and filtered (dots)"
        )
        column[0].margins(y=0.3)
        column[0].legend(loc="upper left", ncols=4)
        column[1].plot(filtered - xs, linewidth=0.3)
        column[1].set(xlabel="frame", ylabel="estimation error")
    figure.savefig(arguments.output, dpi=110)
    print(f"Saved {arguments.output}")


if __name__ == "__main__":
    main()
