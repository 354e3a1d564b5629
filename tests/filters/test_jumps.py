"""Jumps and forecasts: against a batch solution, and the same in every kind of filter."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints
from scipy.linalg import expm

from mrest_plugin import (
    Above,
    Bounds,
    InputError,
    LateMeasurementError,
    LiftedKalmanFilter,
    MultirateEnsembleKalmanFilter,
    MultirateExtendedKalmanFilter,
    MultirateUnscentedKalmanFilter,
    Nondecreasing,
    RecedingHorizonKalmanFilter,
    lift,
)
from tests.filters import zoo
from tests.filters.oracle import LinearModel, assert_close, batch, random_covariance

STEPS = 7
EXACT = ["kf", "ekf", "ukf", "receding", "window of one"]


def linear_filter(kind, m):
    functions = {"fx": lambda x, dt, u: m.F @ x + m.B @ u, "hx": lambda x: m.H @ x}
    jacobians = {"FJacobian": lambda x, dt, u: m.F, "HJacobian": lambda x: m.H}
    if kind == "kf":
        return m.filter()
    if kind == "ukf":
        points = MerweScaledSigmaPoints(3, 1.0, 2.0, 0.0)
        return m.fill(MultirateUnscentedKalmanFilter(3, 3, 1.0, points=points, **functions))
    if kind == "enkf":
        functions = {"fx": lambda x, dt, u: x @ m.F.T + m.B @ u, "hx": lambda x: x @ m.H.T}
        size = {"dim_z": 3, "dt": 1.0, "N": 20_000}
        return m.fill(
            MultirateEnsembleKalmanFilter(m.x0, m.P0, **size, **functions, vectorized=True)
        )
    if kind == "ekf":
        return m.fill(MultirateExtendedKalmanFilter(3, 3, **functions, **jacobians))
    window = 3 if kind == "receding" else 1
    return m.fill(RecedingHorizonKalmanFilter(3, 3, window=window, **functions, **jacobians))


def random_jump(rng, n):
    scale, shift = rng.uniform(0.3, 1.4, n), rng.normal(size=n)
    return {"scale": scale, "shift": shift, "Q": random_covariance(rng, n, 0.2)}


def as_step(jumps, n):
    """One time's jumps, as a step of the batch solution."""
    scale = np.prod([np.ones(n), *(jump["scale"] for jump in jumps)], axis=0)
    shift = sum((jump["shift"] for jump in jumps), np.zeros(n))
    return np.diag(scale), shift, sum((jump["Q"] for jump in jumps), np.zeros((n, n)))


def run_shuffled(kind, seed):
    """Return a filter that had everything late, and the batch solution with three more steps."""
    rng = np.random.default_rng(seed)
    m, us = LinearModel.random(rng), rng.normal(size=(STEPS + 3, 2))
    jumps = [(k, random_jump(rng, 3)) for k in (0, 2, 3, 3, 3, STEPS)]
    zs = rng.normal(size=(STEPS + 1, 3))
    events = [*jumps, *((k, {row: z[row]}) for k, z in enumerate(zs) for row in range(3))]
    events = [events[i] for i in rng.permutation(len(events))]
    arrivals = [rng.integers(k, STEPS + 1) for k, _ in events]
    kf = linear_filter(kind, m)
    for now in range(STEPS + 1):
        if now:
            kf.predict(u=us[now - 1])
        for (k, event), arrival in zip(events, arrivals, strict=True):
            if arrival == now:
                kf.add_jump(t=k, **event) if "Q" in event else kf.update(event, t=k)
    steps = []  # state 2k is the one before the jumps of time k, and 2k + 1 the one after
    for k, u in enumerate(us):
        steps += [as_step([jump for at, jump in jumps if at == k], 3), (m.F, m.B @ u, m.Q)]
    return kf, us, *batch(m.x0, m.P0, steps, [(2 * k, m.H, m.R, z) for k, z in enumerate(zs)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", EXACT)
def test_jumps_in_any_order_and_forecasts_equal_the_batch_solution(kind, seed):
    kf, us, xs, Ps = run_shuffled(kind, seed)
    now = 2 * STEPS + 1
    assert_close(kf.x, xs[now])
    assert_close(kf.P, Ps[now])
    _, smoothed, smoothed_Ps = kf.smooth()
    assert_close(smoothed, xs[:now:2])
    assert_close(smoothed_Ps, Ps[:now:2])
    times, ahead, ahead_Ps = kf.forecast(3, u=us[STEPS:])
    assert_close(times, STEPS + np.arange(1, 4))
    assert_close(ahead, xs[now + 1 :: 2])
    assert_close(ahead_Ps, Ps[now + 1 :: 2])


def test_an_ensemble_agrees_within_its_sampling_error():
    kf, _, xs, Ps = run_shuffled("enkf", 0)
    now = 2 * STEPS + 1
    assert_close(kf.x, xs[now], 0.04)
    assert_close(np.cov(kf.sigmas.T), Ps[now], 0.04)
    assert_close(kf.smooth()[1], xs[:now:2], 0.04)


def exact_step(A, B, u, Qc, dt):
    n = len(A)
    van_loan = expm(dt * np.block([[-A, Qc], [np.zeros((n, n)), A.T]]))
    F = van_loan[n:, n:].T
    return F, np.linalg.solve(A, (F - np.eye(n)) @ B @ u), F @ van_loan[:n, n:]


def test_jumps_between_uneven_steps_equal_the_batch_solution():
    rng = np.random.default_rng(1)
    kf, u = zoo.make("kf", continuous=True), np.array([0.4])
    jumps = {t: random_jump(rng, 2) for t in (0.45, 0.1, 0.3)}
    zs = {t: rng.normal(size=3) for t in (0.45, 0.2, 0.62)}
    for dt in (0.3, 0.05, 0.35):
        kf.predict(u, dt=dt)
    for (t, jump), (sampled, z) in zip(jumps.items(), zs.items(), strict=True):
        kf.add_jump(t=t, **jump)
        kf.update(z, t=sampled)
    kf.update({"lab": 5.0}, t=0.1)
    kf.retract("lab", 0.1)  # the step stays split, for the jump's sake
    times, steps = [0.0, 0.1, 0.2, 0.3, 0.35, 0.45, 0.62, 0.7], []
    for t, dt in zip(times, np.diff(times), strict=False):
        steps.append(as_step([jumps[t]] if t in jumps else [], 2))
        steps.append(exact_step(zoo.A, zoo.B, u, zoo.Q / zoo.DT, dt))
    groups = [(2 * times.index(t), zoo.H, zoo.R, z) for t, z in zs.items()]
    xs, Ps = batch(zoo.X0, zoo.P0, steps, groups)
    for actual, expected in zip(kf.smooth(), (times, xs[::2], Ps[::2]), strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize("seed", range(3))
def test_a_lifted_filters_jumps_within_frames_equal_the_batch_solution(seed):
    rng = np.random.default_rng(seed)
    Qc, R, u = zoo.Q / zoo.DT, np.diag([0.04, 0.09, 0.02]), np.array([0.4])
    lifted = lift(zoo.A, zoo.B, zoo.H, frame=1.0, output_times=[0, 0.25, 0.75], disturbance="white")
    kf = LiftedKalmanFilter(lifted, Q=Qc, R=R)
    kf.x, kf.P = zoo.X0.copy(), zoo.P0.copy()
    jumps = {t: random_jump(rng, 2) for t in (0.0, 0.5, 1.0, 1.25, 2.875, 3.0)}
    for t in (0.5, 1.25, 2.875):
        jumps[t]["scale"] = np.ones(2)
    zs = {k + at: rng.normal(size=3) for k in range(4) for at in (0, 0.25, 0.75)}
    for _ in range(3):
        kf.predict(u)
    events = [*jumps.items(), *zs.items()]
    for t, event in (events[i] for i in rng.permutation(len(events))):
        if isinstance(event, dict):
            kf.add_jump(t=t, **event)
        else:
            kf.update(dict(zip(kf.channels, event, strict=True)), t=t, u=u)
    times, steps = sorted({*jumps, *zs, 4.0}), []
    for t, dt in zip(times, np.diff(times), strict=False):
        steps += [as_step([jumps[t]] if t in jumps else [], 2), exact_step(zoo.A, zoo.B, u, Qc, dt)]
    groups = [(2 * times.index(t), zoo.H, R, z) for t, z in zs.items()]
    xs, Ps = batch(zoo.X0, zoo.P0, steps, groups)
    starts = [2 * times.index(t) for t in range(4)]
    assert_close(kf.x, xs[starts[-1] + 1])
    assert_close(kf.P, Ps[starts[-1] + 1])
    assert_close(kf.smooth()[1], xs[starts])
    assert_close(kf.smooth()[2], Ps[starts])
    assert_close(kf.forecast(1, u)[1], xs[-1:])
    assert_close(kf.forecast(1, u)[2], Ps[-1:])
    with pytest.raises(InputError, match="start of a frame"):
        kf.add_jump(scale=0.5, t=2.5)


JUMPS = [
    (0.3, {"shift": {0: 0.2}, "Q": {0: 0.01}}),
    (0.3, {"scale": 0.7}),
    (0.3, {"shift": [0.1, 0.3]}),
    (0.6, {"shift": {"x[1]": -0.1}, "scale": {0: 1.1}}),
]


def with_jumps(kind, late):
    kf = zoo.make(kind)
    for k, (u, z) in enumerate(zip(*zoo.plant(8), strict=True), start=1):
        kf.predict(u=u)
        for t, jump in JUMPS:
            if not late and round(t / zoo.DT) == k:
                kf.add_jump(**jump)
        kf.update([z[0], z[1], np.nan])
    for t, jump in reversed(JUMPS if late else []):
        kf.add_jump(t=t, **jump)
    return kf


@pytest.mark.parametrize("kind", zoo.BUILDERS)
def test_late_jumps_equal_punctual_ones_and_survive_storing(kind, tmp_path):
    punctual, late, loaded = with_jumps(kind, False), with_jumps(kind, True), zoo.make(kind)
    assert np.abs(punctual.x - zoo.run(zoo.make(kind)).x).max() > 0.01
    late.save_state(tmp_path / "state.npz")
    loaded.load_state(tmp_path / "state.npz")
    others = [late, loaded, pickle.loads(pickle.dumps(late)), copy.deepcopy(late)]
    for kf in (punctual, *others):
        kf.update({"lab": 0.7}, t=0.2)
    for kf in others:
        assert_close(kf.x, punctual.x, 1e-12)
        assert_close(kf.P, punctual.P, 1e-12)
        assert_close(kf.smooth()[1], punctual.smooth()[1], 1e-12)


@pytest.mark.parametrize("kind", zoo.BUILDERS)
def test_a_jump_shows_at_once_and_a_forecast_changes_nothing(kind):
    kf = zoo.run(zoo.make(kind))
    x, P = kf.x.copy(), kf.P.copy()
    kf.add_jump({1: 0.5}, scale={0: 0.5}, Q=[0.0, 0.1])
    assert_close(kf.x, x * [0.5, 1] + [0, 0.5])
    assert_close(kf.P, P * [[0.25, 0.5], [0.5, 1]] + np.diag([0, 0.1]))
    before, us = zoo.everything(kf), [0.1, -0.2, 0.3]
    rows = zip(us, *kf.forecast(3, us), strict=True)
    assert zoo.everything(kf) == before
    for u, t, x, P in rows:
        kf.predict(u=u)
        assert (kf.t, kf.x.tolist(), kf.P.tolist()) == (t, x.tolist(), P.tolist())


def test_the_chain_of_linearised_innovations_includes_a_scale():
    kf = zoo.run(zoo.make("kf"), steps=2)
    kf.add_jump(scale=[0.5, 2.0], t=0.1)
    assert_close(kf.innovations(linearised=True)[-1].F, kf.F * [0.5, 2.0])


@pytest.mark.parametrize("kind", ["kf", "enkf", "receding"])
def test_project_applies_after_a_jump(kind):
    kf = zoo.run(zoo.make(kind, project=lambda x: np.maximum(x, [0.0, -np.inf])))
    kf.add_jump({0: -5.0})
    assert kf.x[0] == 0.0
    assert abs(kf.forecast(1, 0.0)[1][0, 0]) < 0.1


def test_a_shape_is_not_imposed_across_a_jump_of_its_quantity():
    kf = RecedingHorizonKalmanFilter(
        1,
        1,
        fx=lambda x, dt: x + 0.1,
        hx=lambda x: x,
        constraints=[Nondecreasing(0), Bounds(lower=0)],
    )
    kf.x, kf.Q, kf.R = np.array([5.0]), np.eye(1) * 0.01, np.eye(1) * 0.01
    for k in range(1, 9):
        kf.predict()
        kf.update(truth := 5.0 + 0.1 * k - 3.0 * (k > 3))
        assert_close(kf.x, truth, 1e-6)
        if k == 3:
            kf.add_jump([-3.0])
    kf.add_jump([-10.0])
    assert kf.x[0] == 0.0


def test_a_marked_samples_result_sees_the_state_before_the_jump():
    m = LinearModel.random(np.random.default_rng(0))
    marked, replayed = linear_filter("receding", m), m.filter()
    marked.mark_sample(0)
    for kf in (marked, replayed):
        for _ in range(5):
            kf.add_jump([1.0, 0.0, 0.0], scale=0.9, Q=0.1)
            kf.predict(u=np.ones(2))
        kf.add_jump(scale=2.0)
        kf.update({0: 1.0}, t=0.0)
    assert_close(marked.x, replayed.x)
    assert_close(marked.P, replayed.P)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, InputError, "needs a shift"),
        ({"shift": {"V": 1.0}}, InputError, "unknown state 'V' in shift"),
        ({"shift": 1.0}, InputError, r"shift must have shape \(2,\)"),
        ({"shift": {0: 1.0, "x[0]": 1.0}}, InputError, "twice"),
        ({"scale": {0: np.nan}}, InputError, "finite"),
        ({"Q": {0: -1.0}}, InputError, "semidefinite"),
        ({"scale": 2.0, "t": 5.0}, InputError, "future"),
        ({"scale": 2.0, "t": 0.1}, LateMeasurementError, "max_delay"),
    ],
)
def test_a_refused_jump_changes_nothing(arguments, error, message):
    kf = zoo.run(zoo.make("ekf", max_delay=0.4))
    before = zoo.everything(kf)
    with pytest.raises(error, match=message):
        kf.add_jump(**arguments)
    assert zoo.everything(kf) == before


def test_a_forecast_tells_a_vector_of_inputs_from_a_series():
    kf = LinearModel.random(np.random.default_rng(0)).filter()
    assert_close(kf.forecast(2, [1.0, 2.0])[1], kf.forecast(2, [[1.0, 2.0]] * 2)[1])
    with pytest.raises(InputError, match=r"\(3, 2\) for one a step; got shape \(3,\)"):
        kf.forecast(3, [1.0, 2.0, 3.0])
    with pytest.raises(InputError, match="steps"):
        kf.forecast(0)


def test_a_forecast_that_fails_changes_nothing():
    kf = zoo.run(zoo.make("mixed ukf"))
    before = zoo.everything(kf)
    with pytest.raises(TypeError):
        kf.forecast(2, unknown=1.0)
    assert zoo.everything(kf) == before


def test_the_stored_file_of_version_2_still_loads():
    loaded, expected = zoo.make("kf"), with_all_that_version_2_added()
    loaded.load_state(Path(__file__).parents[1] / "checkpoints" / "kf_v2.npz")
    for kf in (loaded, expected):
        kf.update({"lab": 0.7}, t=0.2)
    assert_close(loaded.x, expected.x)
    assert loaded.valid == expected.valid


def with_all_that_version_2_added():
    kf = with_jumps("kf", late=True)
    kf.valid, kf.relative_noise = {"lab": (0, None)}, {"lab": 0.1}
    kf.update({"lab": Above(0.9)}, t=0.5)
    return kf
