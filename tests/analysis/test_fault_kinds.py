"""Faults beyond a sensor's bias and drift, the verdicts, and a detector that is stored."""

import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from do_mpc.model import Model
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import expm

from mrest_plugin import (
    CheckpointError,
    FaultDetector,
    LiftedKalmanFilter,
    MultirateEnsembleKalmanFilter,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateMHE,
    MultirateMixin,
    MultirateUnscentedKalmanFilter,
    RecedingHorizonKalmanFilter,
    lift,
)
from mrest_plugin.analysis.faults.evidence import Evidence
from mrest_plugin.analysis.faults.misfit import squares_without
from mrest_plugin.plants import four_tanks
from tests.analysis import tank_faults

A, B = np.array([[-0.6, 0.2], [0.5, -4.0]]), np.array([[1.0, 0.3], [0.2, -2.0]])
C, NAMES, DT = np.array([[1.0, 0], [0, 1], [1, 1]]), ["a", "b", "c"], 0.5
F = expm(A * DT)
G = np.linalg.solve(A, F - np.eye(2))
ONSET, STEPS = 8, 20
US = np.column_stack([2 + np.sin(np.arange(STEPS + 1)), np.cos(2.0 * np.arange(STEPS + 1))])
# By kind: the source, the size, and what it adds to the rates given the input.
FAULTS = {
    "input gain": ("u[0]", -0.3, lambda u: -0.3 * B[:, 0] * u[0]),
    "input offset": ("u[1]", 0.8, lambda u: 0.8 * B[:, 1]),
    "process": ("x[1]", 3.0, lambda u: np.array([0, 3.0])),
}


def readings(added):
    """Return a noise-free run from t = 0, with steps that have no reading or only some."""
    xs = [np.zeros(2)]
    for k, u in enumerate(US[:-1]):
        xs.append(F @ xs[-1] + G @ (B @ u + (k >= ONSET) * added(u)))
    zs = np.array(xs) @ C.T
    zs[[0, 11, 12, 16]] = zs[::2, 2] = np.nan
    return zs


def model_of(kind="continuous"):
    model = Model(kind)
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u", (2, 1))
    rhs = A @ x + B @ u if kind == "continuous" else F @ x + G @ B @ u
    model.set_rhs("x", rhs, process_noise=True)
    for name, row in zip(NAMES, C, strict=True):
        model.set_meas(name, row[None] @ x)
    model.setup()
    return model


def mhe_of(model):
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=3, t_step=DT)
    if model.model_type == "continuous":
        mhe.settings.collocation_deg, mhe.settings.collocation_ni = 4, 2
    mhe.set_covariances(P0=1e-3, Q=1e-4, R=1e-4)
    mhe.setup()
    mhe.x0 = np.zeros(2)
    mhe.set_initial_guess()
    return mhe


class Mixed(MultirateMixin, KalmanFilter):
    def predict(self, u=None):
        super().predict(u)


def filter_of(kind):
    if isinstance(kind, type):
        options = {"seed": 0} if kind is MultirateEnsembleKalmanFilter else {}
        kf = kind.from_model(model_of(), DT, **options)
    elif kind == "function":
        functions = {"fx": lambda x, dt, u: F @ x + G @ B @ u, "hx": lambda x: C @ x}
        kf = MultirateExtendedKalmanFilter(2, 3, dt=DT, channels=NAMES, **functions)
    else:
        kf = (Mixed if kind == "mixin" else MultirateKalmanFilter)(2, 3, dt=DT, channels=NAMES)
        kf.F, kf.B, kf.H = F, G @ B, C
    kf.x, kf.P, kf.Q, kf.R = np.zeros(2), 1e-3 * np.eye(2), 1e-4 * np.eye(2), 1e-4 * np.eye(3)
    if kind == "continuous":
        kf.set_continuous(A, 1e-4, B=B)
    return kf


def watch(estimator, zs, delay=0):
    """Run on line. Channel c comes `delay` steps late."""
    detector, is_mhe = FaultDetector(NAMES), isinstance(estimator, MultirateMHE)
    for k in range(1, STEPS + 1 + delay):
        if k <= STEPS:
            z = [*zs[k, :2], np.nan if delay else zs[k, 2]]
            if is_mhe:
                estimator.make_step(z, u=US[k - 1])
            else:
                estimator.predict(u=US[k - 1])
                estimator.update(z)
        if delay and k > delay:
            late = estimator.add_measurement if is_mhe else estimator.update
            late({"c": zs[k - delay, 2]}, t=(k - delay) * DT)
        detector.update(estimator)
    return detector


def assert_exact(found, fault, rtol):
    source, size, _ = FAULTS[fault]
    assert (found.verdict, found.kind, found.source) == ("named", fault, source)
    assert (found.sensor, found.onset) == (None, ONSET * DT)
    assert sum(found.shares.values()) < 1e-6
    assert_allclose(found.size, size, rtol=rtol)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("kind", "rtol"),
    [
        ("continuous", 1e-9),
        (MultirateExtendedKalmanFilter, 1e-4),
        (MultirateUnscentedKalmanFilter, 1e-4),
        (RecedingHorizonKalmanFilter, 1e-4),
        (MultirateEnsembleKalmanFilter, 0.02),
        ("mhe", 1e-4),
    ],
)
def test_a_fault_of_the_plant_is_exact_without_noise_and_with_late_readings(kind, rtol, fault):
    estimator = mhe_of(model_of()) if kind == "mhe" else filter_of(kind)
    assert_exact(watch(estimator, readings(FAULTS[fault][2]), delay=4).isolate(), fault, rtol)


@pytest.mark.parametrize("kind", ["discrete", "function", "mixin", "mhe"])
def test_discrete_models_serve(kind):
    estimator = mhe_of(model_of("discrete")) if kind == "mhe" else filter_of(kind)
    assert_exact(watch(estimator, readings(FAULTS["input gain"][2])).isolate(), "input gain", 1e-6)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_lifted_filter_is_exact_with_frames_that_have_no_reading(fault):
    model = lift(A, B, C, frame=2 * DT, input_times=[0, DT], output_times=[0, DT])
    kf, zs = LiftedKalmanFilter(model, 1e-4, 1e-4), readings(FAULTS[fault][2])
    zs[10] = np.nan
    kf.x, detector = np.zeros(2), FaultDetector(kf.channels)
    for k in range(0, STEPS, 2):
        kf.update(zs[k : k + 2].ravel(), u=US[k : k + 2])
        detector.update(kf)
        kf.predict()
    assert_exact(detector.isolate(), fault, 1e-9)


def test_steps_that_a_late_sample_splits_keep_their_inputs():
    kf, detector = filter_of("continuous"), FaultDetector(NAMES)
    x, part = np.zeros(2), expm(0.2 * A)
    for k, u in enumerate(US):
        rate = B @ u + (k >= ONSET) * FAULTS["input gain"][2](u)
        between = part @ x + np.linalg.solve(A, part - np.eye(2)) @ rate
        x = F @ x + G @ rate
        kf.predict(u=u)
        kf.update(C @ x)
        kf.update({"a": between[0]}, t=k * DT + 0.2)
        detector.update(kf)
    assert_exact(detector.isolate(), "input gain", 1e-9)


@pytest.mark.parametrize("kind", ["filter", "mhe"])
def test_a_channel_that_reads_an_input_shows_its_fault(kind):
    model = Model("discrete")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u", (2, 1))
    model.set_rhs("x", F @ x + G @ B @ u, process_noise=True)
    for name, row in zip(NAMES, C, strict=True):
        model.set_meas(name, row[None] @ x + u[0])
    model.setup()
    zs = readings(FAULTS["input gain"][2])
    zs[1:] += US[:-1, :1] * np.where(np.arange(STEPS) >= ONSET, 0.7, 1.0)[:, None]
    estimator = mhe_of(model)
    if kind == "filter":
        estimator = MultirateExtendedKalmanFilter.from_model(model, DT)
        estimator.Q, estimator.R = 1e-4 * np.eye(2), 1e-4 * np.eye(3)
    assert_exact(watch(estimator, zs).isolate(), "input gain", 1e-6)


def test_late_readings_in_the_mhe_give_the_punctual_reports():
    zs = readings(FAULTS["process"][2])
    late, punctual = (watch(mhe_of(model_of("discrete")), zs, delay) for delay in (5, 0))
    for report, other in zip(late.reports, punctual.reports, strict=True):
        assert (report.time, report.dof) == (other.time, other.dof)
        assert_allclose(report.index, other.index, atol=1e-6, rtol=1e-6)


def test_it_says_what_it_could_not_try():
    kf, zs = filter_of("discrete"), readings(FAULTS["input gain"][2])
    assert len(watch(kf, zs).isolate().tried) == 7
    by_records = FaultDetector(NAMES)
    by_records.update(kf.innovations())
    assert by_records.isolate().tried == ("bias", "drift", "frozen")

    kf = filter_of("discrete")
    kf.B = kf.B[:, [0, 0]]  # B u no longer tells u
    assert "input gain" not in watch(kf, zs).isolate().tried


def noisy(seed=0):
    return readings(lambda u: 0.0) + np.random.default_rng(seed).normal(0, 0.01, (STEPS + 1, 3))


@pytest.mark.parametrize("kind", ["discrete", MultirateUnscentedKalmanFilter, "mhe"])
@pytest.mark.parametrize("since", [1, ONSET])
def test_a_frozen_sensor_is_named_even_if_it_never_moved(kind, since):
    zs = noisy()
    zs[since:, 1] = np.where(np.isnan(zs[since:, 1]), np.nan, zs[since, 1])
    found = watch(mhe_of(model_of()) if kind == "mhe" else filter_of(kind), zs).isolate()
    assert (found.kind, found.sensor, found.onset) == ("frozen", "b", since * DT)


def still_plant(zs, R):
    kf = MultirateKalmanFilter(1, 2, channels=["a", "b"], max_delay=np.inf)
    kf.H, kf.Q, kf.R = np.ones((2, 1)), np.full((1, 1), 1e-6), np.diag(R)
    kf.batch_filter(zs)
    detector = FaultDetector(kf.channels)
    detector.update(kf)
    return detector.isolate()


def test_on_a_still_plant_a_frozen_sensor_is_found_and_a_coarse_or_held_one_is_not():
    zs = np.random.default_rng(0).normal(0, 0.1, (200, 2))
    frozen, coarse, held = zs.copy(), zs.copy(), zs.copy()
    frozen[-10:, 0] = 0.0
    coarse[:, 0], coarse[:20, 0] = 0.0, [-0.5, 0.5] * 10
    held[:, 0] = np.repeat(zs[::10, 0], 10)
    assert still_plant(frozen, [0.01, 0.01]).kind == "frozen"
    assert still_plant(coarse, [0.05, 0.01]) is None
    assert still_plant(held, [0.1, 0.01]) is None


def test_leaving_a_sensor_out_equals_a_filter_that_never_read_it():
    zs = noisy()
    zs[:, 1] += np.arange(STEPS + 1.0) ** 2
    kf, without = filter_of("discrete"), filter_of("discrete")
    watch(kf, zs)
    watch(without, zs * [1, np.nan, 1])
    history = [Evidence.of(record, NAMES, None) for record in kf.innovations(linearised=True)]
    expected = [r.y @ np.linalg.solve(r.S, r.y) for r in without.innovations()]
    assert_allclose(squares_without(history, 1).values, expected, rtol=1e-6)


def test_the_table_of_faults_on_the_four_tanks():
    table = {}
    for seed in range(6):
        for name, answer, found in tank_faults.diagnoses(seed, 40):
            table.setdefault(name, Counter())[tank_faults.outcome(answer, found)] += 1
            assert name != "noisy h2" or found.sensor == "h2"
    for name, row in table.items():
        if name in ("two biases", "noisy h2", "swinging flow"):
            assert row == {"unexplained": 6}
        elif name in tank_faults.PLANT_FAULTS:
            assert row["right"] + row["ambiguous"] == 6
        else:
            assert row == {"nothing" if name == "no fault" else "right": 6}


def test_in_time_the_tanks_faults_are_named_but_for_two_that_are_the_same():
    for name, answer, found in tank_faults.diagnoses(0, 200, tank_faults.PLANT_FAULTS):
        assert {(fault.kind, fault.source) for fault in found.candidates} == set(answer), name
        assert found.verdict == ("named" if len(answer) == 1 else "ambiguous")


def examine_tanks(added, R=4.0, window=1000):
    run = four_tanks.simulate(tank_faults.FRAMES, seed=0)
    kf = LiftedKalmanFilter(tank_faults.MODEL, 0.01, R, max_delay=np.inf)
    kf.x = four_tanks.X0.copy()
    kf.batch_filter(run.zs + added, us=run.us, update_first=True)
    detector = FaultDetector(kf.channels, window=window)
    detector.update(kf)
    return detector.isolate()


def test_a_sensor_is_still_named_if_its_fault_or_the_tuning_is_not_by_the_book():
    bias = four_tanks.sensor_fault(tank_faults.FRAMES, "h3", 220, bias=10.0)
    outlier = bias.copy()
    outlier[50, 0] = 40.0
    came_and_went = tank_faults.sensor("h3", bias=10.0) - bias
    for found in (
        examine_tanks(bias, R=1.5),
        examine_tanks(outlier),
        examine_tanks(came_and_went),
        examine_tanks(tank_faults.sensor("h3", rate=0.2), window=100),
    ):
        assert (found.verdict, found.sensor) == ("named", "h3")


def test_a_saved_detector_carries_on_exactly(tmp_path):
    kf, zs = filter_of(MultirateExtendedKalmanFilter), readings(FAULTS["process"][2]) + noisy()
    first, second = (FaultDetector(NAMES, window=12) for _ in range(2))
    for k in range(1, STEPS + 1):
        kf.predict(u=US[k - 1])
        kf.update(zs[k])
        first.update(kf)
        if k == 17:
            first.save_state(tmp_path / "detector.npz")
            second.load_state(tmp_path / "detector.npz")
        if k > 17:
            second.update(kf)
    assert second.reports == first.reports
    assert repr(second.isolate()) == repr(first.isolate())
    assert repr(pickle.loads(pickle.dumps(first)).isolate()) == repr(first.isolate())


def test_a_file_that_does_not_fit_is_refused_and_changes_nothing(tmp_path):
    kf, path = filter_of("discrete"), tmp_path / "state.npz"
    detector = watch(kf, noisy())
    before = detector.reports
    for other in (kf, FaultDetector(NAMES[:2]), FaultDetector(NAMES, drift_significance=1e-3)):
        other.save_state(path)
        with pytest.raises(CheckpointError):
            detector.load_state(path)
    detector.save_state(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(CheckpointError, match="truncated"):
        detector.load_state(path)
    assert detector.reports == before


def test_a_pickle_of_the_first_release_carries_on(tmp_path):
    stored = Path(__file__).parents[1] / "checkpoints" / "detector_v1.pickle"
    detector, then = pickle.loads(stored.read_bytes())
    detector.save_state(tmp_path / "detector.npz")
    detector.load_state(tmp_path / "detector.npz")
    now = detector.isolate()
    assert (now.source, now.kind, now.onset) == (then.source, then.kind, then.onset)
    assert_allclose([now.size, now.statistic], [then.size, then.statistic])

    run = four_tanks.simulate(12, seed=0)
    kf = LiftedKalmanFilter(tank_faults.MODEL, 0.01, 4.0)
    kf.x = four_tanks.X0.copy()
    zs = run.zs + four_tanks.sensor_fault(12, "h3", 6, bias=10.0)
    kf.batch_filter(zs, us=run.us, update_first=True)
    assert detector.update(kf).time == 5.5
    assert (detector.isolate().sensor, detector.isolate().onset) == ("h3", 3.0)
