import copy
from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints
from numpy.testing import assert_allclose
from scipy import stats

from mrest_plugin import (
    Below,
    FaultDetector,
    InputError,
    LiftedKalmanFilter,
    MultirateEnsembleKalmanFilter,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateUnscentedKalmanFilter,
    RecedingHorizonKalmanFilter,
)
from mrest_plugin.analysis.faults.cusum import mean_run_length
from mrest_plugin.core.readings import Innovation
from mrest_plugin.plants import four_tanks
from mrest_plugin.plants.four_tanks import SENSORS


def tank_filter(Q=four_tanks.DISTURBANCE_VARIANCE, **options):
    kf = LiftedKalmanFilter(four_tanks.lifted_model(), Q, 4.0, steady=True, **options)
    kf.x = four_tanks.X0.copy()
    return kf


def examine(kf, zs, us):
    kf.batch_filter(zs, us=us, update_first=True)
    detector = FaultDetector(kf.channels, window=len(zs))
    detector.update(kf)
    return detector


def record(time, y, channels=("a", "b")):
    no = np.zeros(len(y), bool)
    return Innovation(time, channels, np.array(y, float), np.eye(len(y)), no, no)


def test_index_is_the_statistic_over_the_limit_for_the_entries_present():
    kf, detector = tank_filter(gate=3.0), FaultDetector(SENSORS)
    kf.update(np.arange(8.0))
    report = detector.update(kf.innovation)
    assert report.dof == 8
    assert_allclose(report.index, kf.mahalanobis**2 / 20.090, rtol=1e-4)

    kf.predict()
    kf.update([1.0, None, 50.0, Below(3.0), *[np.nan] * 4])
    report = detector.update(kf)
    assert (report.time, report.dof, report.alarm) == (0.5, 2, True)
    assert_allclose(report.index, kf.y @ kf.SI @ kf.y / stats.chi2.ppf(0.99, 2))

    kf.predict()
    kf.update(None)
    empty = detector.update(kf.innovation)
    assert (empty.dof, empty.index, empty.drift_indices) == (0, 0.0, report.drift_indices)


@pytest.mark.parametrize(("variance", "missing"), [(0.01, 0.0), (100.0, 0.0), (100.0, 0.5)])
def test_false_alarms_are_one_per_cent(variance, missing):
    rng, frames = np.random.default_rng(0), 8000
    data = four_tanks.simulate(frames, seed=rng, disturbance_variance=variance)
    data.zs[rng.random(data.zs.shape) < missing] = np.nan
    detector = examine(tank_filter(variance, max_delay=np.inf), data.zs, data.us)
    alarms = [report.alarm for report in detector.reports]
    assert stats.binomtest(sum(alarms), len(alarms), 0.01).pvalue > 0.005
    assert detector.isolate() is None


@pytest.mark.parametrize("sensor", SENSORS)
def test_bias_alarms_at_once_and_is_named_within_ten_frames(sensor):
    fault, found = four_tanks.sensor_fault(40, sensor, 30, bias=10.0), []
    for seed in range(40):
        data = four_tanks.simulate(40, seed=seed)
        detector = examine(tank_filter(), data.zs + fault, data.us)
        assert detector.reports[30].alarm
        found.append(detector.isolate())
    right = [(d.sensor, d.kind, d.onset) == (sensor, "bias", 15.0) for d in found]
    assert np.mean(right) >= 0.95
    errors = [(d.size - 10) / d.size_sd for d in found]
    assert abs(np.mean(errors)) < 3 / np.sqrt(40)
    assert 0.7 < np.std(errors) < 1.3


def test_drift_is_found_three_times_sooner_than_by_three_alarms_in_a_row():
    frames, start, delays = 1400, 100, []
    fault = four_tanks.sensor_fault(frames, "h1", start, rate=four_tanks.DRIFT_RATE)
    for seed in range(5):
        data = four_tanks.simulate(frames, seed=seed)
        detector = examine(tank_filter(max_delay=np.inf), data.zs + fault, data.us)
        alarms, drift_alarms = np.transpose([(r.alarm, r.drift_alarm) for r in detector.reports])
        in_a_row = np.flatnonzero(np.convolve(alarms, np.ones(3))[start:] == 3)[0]
        assert not drift_alarms[:start].any()
        delays.append((in_a_row, drift_alarms[start:].argmax()))
        found = detector.isolate()
        assert (found.sensor, found.kind) == ("h1", "drift")
        assert_allclose(found.rate, four_tanks.DRIFT_RATE, rtol=0.1)
    paper, cumulative = np.median(delays, axis=0)
    assert 0 < 3 * cumulative <= paper


def test_run_length_equals_siegmund_s_approximation():
    for limit, slack in [(4.0, 0.5), (10.0, 0.25), (26.0, 0.25)]:
        exponent = 2 * slack * (limit + 1.166)
        expected = (np.exp(exponent) - exponent - 1) / (2 * slack**2)
        assert_allclose(mean_run_length(limit, slack), expected, rtol=0.01)


def test_cumulative_test_has_its_stated_false_alarm_rate():
    rng, detector = np.random.default_rng(0), FaultDetector(["a", "b"], drift_significance=0.004)
    frames, alarms = 25000, 0
    for k in range(frames):
        if detector.update(record(k, rng.normal(size=2))).drift_alarm:
            alarms += 1
            detector.reset()
    assert stats.binomtest(alarms, frames, 0.004).pvalue > 0.005


@pytest.mark.parametrize("fault", [{"bias": -30.0}, {"rate": 8.0}])
@pytest.mark.parametrize("gate", [None, 5.0])
def test_size_is_exact_without_noise_though_the_filter_absorbs_the_fault(fault, gate):
    zs = four_tanks.sensor_fault(25, "h2", 10, **fault)
    zs[:, 5] = zs[:, 1]  # a record has one time, so hold the fault over each frame
    zs[[13, 14]] = zs[16, :6] = np.nan
    kf = LiftedKalmanFilter(four_tanks.lifted_model(), 100.0, 4.0, gate=gate)
    detector = FaultDetector(SENSORS)
    for z in zs:
        kf.update(z)
        detector.update(kf)
        kf.predict()
    found = detector.isolate()
    assert (found.sensor, found.onset) == ("h2", 5.0)
    assert_allclose([found.size, found.rate], [zs[-1, 1], fault.get("rate", 0)])
    assert found.shares["h2"] > 0.99


F, H = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[1.0, 0], [0, 1], [1, 1]])


def other_filter(kind):
    names = {"channels": ["a", "b", "c"]}
    functions = {"fx": lambda x, dt: F @ x, "hx": lambda x: H @ x}
    if kind == "linear":
        kf = MultirateKalmanFilter(2, 3, **names)
        kf.F, kf.H = F, H
    elif kind == "extended":
        kf = MultirateExtendedKalmanFilter(2, 3, **functions, **names)
    elif kind == "receding":
        kf = RecedingHorizonKalmanFilter(2, 3, window=4, **functions, **names)
    elif kind == "unscented":
        points = MerweScaledSigmaPoints(2, 1.0, 2.0, 1.0)
        kf = MultirateUnscentedKalmanFilter(2, 3, 1.0, points=points, **functions, **names)
    else:
        kf = MultirateEnsembleKalmanFilter(
            np.zeros(2), np.eye(2), 3, 1.0, 300, **functions, **names, seed=0
        )
    kf.x, kf.Q, kf.R = np.zeros(2), 0.5 * np.eye(2), 0.1 * np.eye(3)
    return kf


@pytest.mark.parametrize("kind", ["linear", "extended", "receding", "unscented", "ensemble"])
def test_every_filter_serves(kind):
    kf, detector = other_filter(kind), FaultDetector(["a", "b", "c"])
    for k in range(1, 21):
        kf.predict()
        if k != 13:
            kf.update([0.0, 5.0 * (k >= 10), 0.0 if k % 2 else None])
        detector.update(kf)
    assert next(report.time for report in detector.reports if report.alarm) == 10
    found = detector.isolate()
    assert (found.sensor, found.kind, found.onset) == ("b", "bias", 10.0)
    assert_allclose(found.size, 5.0, rtol=0.03 if kind == "ensemble" else 1e-6)


def test_mhe_gives_the_kalman_filter_s_reports():
    from do_mpc.model import Model

    from mrest_plugin import MultirateMHE

    model = Model("discrete")
    x = model.set_variable("_x", "x", (2, 1))
    model.set_rhs("x", F @ x, process_noise=True)
    for name, row in zip("abc", H, strict=True):
        model.set_meas(name, row[None] @ x)
    model.setup()
    mhe, kf = MultirateMHE(model), other_filter("linear")
    mhe.settings.n_horizon, mhe.settings.t_step = 5, 1.0
    mhe.set_covariances(P0=kf.P, Q=kf.Q, R=kf.R)
    mhe.setup()
    mhe.x0 = kf.x
    mhe.set_initial_guess()
    ours, theirs = FaultDetector(mhe.channels), FaultDetector(kf.channels)
    for k in range(1, 16):
        z = np.array([0.0, 5.0 * (k >= 10), 0.0])
        if k in (11, 13):  # a step without readings
            mhe.make_step(None)
            kf.predict()
        mhe.make_step(z)
        kf.predict()
        kf.update(z)
        assert_allclose(ours.update(mhe).index, theirs.update(kf).index, rtol=1e-6, atol=1e-9)
    assert (ours.isolate().sensor, ours.isolate().onset) == ("b", 10.0)
    assert_allclose([ours.isolate().size, theirs.isolate().size], 5.0, rtol=1e-6)
    assert_allclose(ours.isolate().size_sd, theirs.isolate().size_sd, rtol=1e-6)


def test_late_and_retracted_readings_give_the_punctual_reports():
    data = four_tanks.simulate(12, seed=0, disturbance_variance=100.0)
    data.zs[5] = np.nan
    expected = examine(tank_filter(100.0), data.zs, data.us).reports
    kf, detector = tank_filter(100.0), FaultDetector(SENSORS)
    for k, (z, u) in enumerate(zip(data.zs, data.us, strict=True)):
        kf.update([*z[:7], None], u=u)
        detector.update(kf)
        kf.predict()
        if k >= 3:
            kf.update({"h4": data.zs[k - 3, 7]}, t=0.5 * (k - 3) + 0.3)
            detector.update(kf)
    for k in (9, 10, 11):
        kf.update({"h4": data.zs[k, 7]}, t=0.5 * k + 0.3)
    detector.update(kf, since=4.8)
    kf.update({"h1": 99.0}, t=2.8)
    detector.update(kf)
    assert detector.reports[5].alarm
    kf.retract("h1", 2.8)
    detector.update(kf, since=2.8)
    for report, other in zip(detector.reports, expected, strict=True):
        assert (report.time, report.dof) == (other.time, other.dof)
        assert_allclose([report.index, report.drift_index], [other.index, other.drift_index])


def test_window_bounds_the_records_and_not_the_sums():
    short, long = (FaultDetector(["a", "b"], window=size) for size in (5, 100))
    for k in range(50):
        assert short.update(record(k, [1, 0])) == long.update(record(k, [1, 0]))
    assert short.reports == long.reports[-5:]
    assert short.update(record(45, [9, 0])) == long.update(record(45, [9, 0]))
    assert short.reports[-1].drift_alarm
    short.reset()
    assert not short.update([record(49, [9, 0]), record(50, [0, 0])]).drift_index
    assert short.isolate() is None


def test_twin_sensors_share_the_blame():
    detector, S = FaultDetector(["a", "b"]), 1e6 + np.eye(2)
    detector.update([replace(record(k, [8, 0]), S=S) for k in range(5)])
    assert_allclose(list(detector.isolate().shares.values()), 0.5, atol=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channels": "ab"}, "channels"),
        ({"channels": ["a", "a"]}, "channels"),
        ({"significance": 1.0}, "significance must lie between 0 and 1"),
        ({"drift_significance": 0}, "drift_significance"),
        ({"drift_shift": -1}, "drift_shift"),
        ({"window": 0}, "window"),
    ],
)
def test_unfit_settings_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        FaultDetector(**{"channels": ["a"], **options})


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (None, "source must be an estimator"),
        (np.zeros(2), "source must be an estimator"),
        ([record(3, [0, 0]), record(2, [0, 0])], "order of time"),
        ([record(0, [5, 5]), record(1, [np.nan, 0])], "y must be finite"),
        (replace(record(0, [0, 0]), S=-np.eye(2)), "positive definite"),
    ],
)
def test_refused_records_change_nothing(source, cause):
    detector = FaultDetector(["a", "b"])
    detector.update(record(0, [1, 2]))
    before = copy.deepcopy(detector)
    with pytest.raises(InputError, match=cause):
        detector.update(source)
    assert detector.reports == before.reports
