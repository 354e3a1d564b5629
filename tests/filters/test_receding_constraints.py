"""The constrained update, declared and inferred."""

import casadi
import numpy as np
import pytest
from do_mpc.model import Model
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from mrest_plugin import (
    Below,
    Bounds,
    Concave,
    Convex,
    InferredShapes,
    InputError,
    LinearEquality,
    MultirateExtendedKalmanFilter,
    Nondecreasing,
    Nonincreasing,
    RecedingHorizonKalmanFilter,
    SolverError,
)
from tests.filters import zoo
from tests.filters.oracle import assert_same_estimate
from tests.filters.receding_oracle import CHANNELS, Plant, quadratic_programme

CONSTRAINTS = [
    Bounds([-0.5, None, -np.inf], [np.inf, 0.4, None]),
    Nondecreasing(0),
    Nonincreasing({1: 1.0, 2: 0.5}),
    Convex([1.0, -1.0, 0.0]),
    Concave(2),
]
MOVES = [0.3, 0.4, 0.1, 0.03, 0.17]


def rows_by_hand(states):
    level, slope, bend = (np.diff(np.eye(states), order, axis=0) for order in range(3))
    parts = [
        (level, [1, 0, 0], -0.5),
        (level, [0, -1, 0], -0.4),
        (slope, [1, 0, 0], 0),
        (slope, [0, -1, -0.5], 0),
        (bend, [1, -1, 0], 0),
        (bend, [0, 0, -1], 0),
    ]
    A = np.vstack([np.kron(in_time, weights) for in_time, weights, _ in parts])
    return A, np.concatenate([np.full(len(in_time), limit) for in_time, _, limit in parts])


def windows_by_hand(plant, readings, steps, window):
    """The last window: from the constrained filtered estimate before it, each reading once."""
    filtered = []
    for step in range(steps + 1):
        start = step - window
        x, P = filtered[start] if start >= 0 else (plant.x, plant.P)
        origin = max(start, 0)
        inside = {(k - origin, name): z for (k, name), z in readings.items() if start < k <= step}
        mean, P = plant.posterior(*plant.prediction(x, P, step - origin), inside)
        states = min(window, step + 1)
        own = slice(-3 * states, None)
        solution, multipliers = quadratic_programme(mean[own], P[own, own], *rows_by_hand(states))
        filtered.append((solution[-3:], P[-3:, -3:]))
    return solution, multipliers


@pytest.mark.parametrize("seed", range(5))
def test_every_window_is_the_solution_of_an_independent_qp(seed):
    plant = Plant(seed)
    rnk, known = plant.receding(window=4, constraints=CONSTRAINTS), {}

    def check(step):
        expected, multipliers = windows_by_hand(plant, known, step, 4)
        assert_allclose(rnk.x_window.ravel(), expected, atol=1e-7)
        A, b = rows_by_hand(len(rnk.x_window))
        assert (A @ rnk.x_window.ravel() - b).min() > -1e-9
        assert_array_equal(rnk.x, rnk.x_window[-1])
        assert bool(rnk.constraint_report.active) == multipliers.any()

    for step in range(1, 14):
        rnk.predict()
        check(step)
        for sampled, name in ((step, "fast"), (step - 2, "lab1"), (step - 6, "lab2")):
            if sampled >= 0:
                known[sampled, name] = plant.rng.normal()
                rnk.update({name: known[sampled, name]}, t=sampled)
                check(step)
    assert sum(bool(report.active) for report in rnk.constraint_reports()) > 10
    xs = rnk.smooth()[1]
    assert_allclose(xs[-4:], rnk.x_window, atol=1e-12)
    assert xs[:, 0].min() >= -0.5 and xs[:, 1].max() <= 0.4


def with_a_bystander(plant, constraint, **options):
    """A fourth state, independent of the rest, keeps a constraint active. They must not notice."""
    rnk = RecedingHorizonKalmanFilter(
        4,
        3,
        constraints=[constraint],
        fx=lambda x, dt: np.append(plant.F @ x[:3], x[3] - 1),
        FJacobian=lambda x, dt: block_diag(plant.F, 1.0),
        hx=lambda x: plant.H @ x[:3],
        HJacobian=lambda x: np.hstack([plant.H, np.zeros((3, 1))]),
        channels=CHANNELS,
        **options,
    )
    rnk.x, rnk.R = np.append(plant.x, 0.0), plant.R
    rnk.P, rnk.Q = block_diag(plant.P, 1.0), block_diag(plant.Q, 1.0)
    return rnk


@pytest.mark.parametrize("seed", range(12))
def test_any_sequence_of_calls_counts_each_reading_once(seed):
    plant, window = Plant(seed, singular=seed > 8), 1 + seed % 4
    constraint = Nondecreasing(3) if seed % 2 else Bounds(lower=0, of=3)
    rnk, twin = (
        with_a_bystander(plant, constraint, window=window, prior=prior)
        for prior in ("filtered", "smoothed")
    )
    rng, known, now = plant.rng, {}, 0
    for move in rng.choice(["predict", "update", "mark", "cancel", "retract"], 90, p=MOVES):
        t = max(now - rng.integers(8), 0)
        if rnk.samples and (move == "cancel" or rng.random() < 0.6):
            t = int(rng.choice(list(rnk.samples)))
        name, value = rng.choice(CHANNELS), rng.normal()
        for kf in (rnk, twin):
            if move == "predict":
                kf.predict()
            elif move == "mark":
                kf.mark_sample(CHANNELS[1:])
            elif move == "cancel" and t in kf.samples:
                kf.cancel_sample(t)
            elif move == "update" and (t, name) not in known:
                kf.update({name: value}, t=t)
            elif move == "retract" and (t, name) in known:
                kf.retract(name, t)
        now += move == "predict"
        if move == "update":
            known.setdefault((t, name), value)
        elif move == "retract":
            known.pop((t, name), None)
        mean, P = plant.batch(now, known)
        assert_allclose(rnk.x_window[:, :3], mean.reshape(-1, 3)[-window:], atol=1e-8)
        assert_allclose(rnk.P[:3, :3], P[-3:, -3:], atol=1e-8)
        assert np.linalg.eigvalsh(rnk.P - twin.P)[0] > -1e-9  # reuse only ever shrinks P
    assert rnk.constraint_report.active
    assert_allclose(rnk.smooth()[1][:, :3].ravel(), mean, atol=1e-6)


@pytest.mark.parametrize("window", [1, 3])
def test_predicting_the_window_again_repeats_the_gate_and_the_censoring(window):
    plant = Plant(3)
    kf = plant.kalman(gate=8.0)
    rnk = with_a_bystander(plant, Bounds(lower=0, of=3), window=window, gate=8.0)
    for step in range(1, 20):
        rnk.predict(), kf.predict()
        assert rnk.constraint_report.active
        if step % 3 == 0:
            rnk.mark_sample(["lab1", "lab2"])
        updates = [({"fast": 1e3 if step == 6 else plant.rng.normal()}, step)]
        if step > 3 and step % 3 == 1:
            updates.append(({"lab1": plant.rng.normal()}, step - 1))
        if step > 7 and step % 3 == 2:
            updates.append(({"lab2": Below(0.0) if step == 17 else plant.rng.normal()}, step - 5))
        for z, t in updates:
            rnk.update(z, t=t), kf.update(z, t=t)
        # A limit is matched to the moments at its arrival, so that a replay differs a little.
        tolerance = 1e-7 if step < 17 else 0.05
        assert_allclose(rnk.x[:3], kf.x, atol=tolerance)
        assert_allclose(rnk.P[:3, :3], kf.P, atol=tolerance)
        if step == 16:
            assert_allclose(rnk.smooth()[1][:, :3], kf.smooth()[1], atol=1e-7)
            assert_allclose(rnk.smooth()[2][:, :3, :3], kf.smooth()[2], atol=1e-7)


def test_constraints_that_are_never_active_leave_the_extended_filter():
    options = {"fx": zoo.fx, "hx": zoo.hx, "dt": zoo.DT}
    rnk = RecedingHorizonKalmanFilter(2, 3, constraints=[Bounds(-9, 9)], **options)
    ekf = MultirateExtendedKalmanFilter(2, 3, **options)
    for kf in (rnk, ekf):
        kf.x, kf.P, kf.Q, kf.R = zoo.X0, zoo.P0, zoo.Q, zoo.R
        zoo.run(kf, 12)
    assert_same_estimate(rnk, ekf)


def test_the_smoothed_prior_starts_from_the_constrained_estimate():
    plant = Plant(7)
    rnk = plant.receding(window=3, constraints=CONSTRAINTS, prior="smoothed")
    z = plant.rng.normal(size=(12, 3))
    for step in range(12):
        x, P = rnk.x_window[0], rnk.P_window[:3, :3]
        rnk.predict()
        rnk.update(z[step])
        if step >= 2:
            inside = {
                (k + 1, name): z[step - 2 + k, i]
                for k in range(3)
                for i, name in enumerate(CHANNELS)
            }
            mean, joint = plant.posterior(*plant.prediction(x, P, 3), inside)
            expected, _ = quadratic_programme(mean[3:], joint[3:, 3:], *rows_by_hand(3))
            assert_allclose(rnk.x_window.ravel(), expected, atol=1e-7)


def walk(size=1, **options):
    rnk = RecedingHorizonKalmanFilter(size, size, hx=lambda x: x, **options)
    rnk.x = np.zeros(size)
    return rnk


def test_active_constraints_are_reported_with_their_quantity_and_time():
    bounds, rising = Bounds(lower=0), Nondecreasing(0, name="level")
    rnk = walk(2, window=2, constraints=[bounds, rising])
    rnk.update([5.0, 5.0])
    assert rnk.constraint_report.active == ()
    rnk.predict()
    rnk.update([1.0, -9.0])
    assert set(rnk.constraint_report.active) == {(bounds, 1, 1.0), (rising, 0, 1.0)}
    assert rnk.x[1] == 0.0
    assert [report.time for report in rnk.constraint_reports(since=1)] == [1.0]


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e4])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_repeated_equalities_hold_in_any_units_and_without_process_noise(scale, noise):
    balance = LinearEquality([1.0, 1 / scale], 1.0)
    rnk = walk(2, constraints=[balance, LinearEquality([2.0, 2 / scale], 2.0), Bounds(lower=0)])
    units = np.diag([1.0, scale**2])
    rnk.P, rnk.Q, rnk.R = units, noise * units, units
    readings = np.random.default_rng(0).normal(0.3, 0.3, (12, 2))
    for z in readings:
        rnk.predict()
        rnk.update(z * [1, scale])
        assert_allclose(rnk.x_window @ [1, 1 / scale], 1.0, atol=1e-9)
    if not noise:
        assert rnk.x[0] == pytest.approx(0.5 + (readings @ [1, -1]).sum() / 26)


def test_curvature_is_measured_on_an_uneven_grid():
    rnk = walk(window=4, fx=lambda x, dt: x + dt, constraints=[Convex(0), Concave(0)])
    rnk.set_continuous(1.0)
    for dt in (1.0, 0.2, 3.0):
        rnk.predict(dt=dt)
    rnk.update(4.0, t=1.7)
    assert_allclose(rnk.t_window, [1.0, 1.2, 1.7, 4.2])
    slopes = np.diff(rnk.x_window[:, 0]) / np.diff(rnk.t_window)
    assert np.ptp(slopes) < 1e-8 and slopes[0] > 1.01


def test_the_model_is_evaluated_only_within_the_bounds():
    rnk = walk(fx=lambda x, dt: x - 0.3 * np.sqrt(x), constraints=[Bounds(lower=1e-6)])
    rnk.x[0] = -1.0
    for z in np.random.default_rng(1).normal(0, 1, 30):
        rnk.predict()
        rnk.update(z)
        assert rnk.x_window.min() >= 1e-6


def test_bounds_rescue_the_gas_phase_reaction_that_the_extended_filter_loses():
    def fx(x, dt):  # 2 A -> B, of which only the total pressure is measured
        a = x[0] / (1 + 2 * 0.16 * dt * x[0])
        return np.array([a, x[1] + (x[0] - a) / 2])

    options = {"fx": fx, "hx": lambda x: x.sum(), "dt": 0.1}
    ekf = MultirateExtendedKalmanFilter(2, 1, **options)
    rnk = RecedingHorizonKalmanFilter(2, 1, constraints=[Bounds(lower=0)], **options)
    truth = np.array([3.0, 1.0])
    for kf in (ekf, rnk):
        kf.x, kf.P, kf.Q, kf.R = np.array([0.1, 4.5]), 36 * np.eye(2), 1e-6 * np.eye(2), 0.01
    for noise in np.random.default_rng(0).normal(0, 0.1, 100):
        truth = fx(truth, 0.1)
        for kf in (ekf, rnk):
            kf.predict()
            kf.update(truth.sum() + noise)
    assert ekf.x[0] < -1
    assert_allclose(rnk.x, truth, atol=0.15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bounds(1, 0), "contradict each other: lower must not exceed upper"),
        (
            lambda: [
                Bounds(lower=0),
                Nondecreasing(0),
                LinearEquality([1, 1], -1),
                Bounds(upper=9),
            ],
            r"no state satisfies Bounds\(lower=0\) together with LinearEquality\(.*value=-1\)$",
        ),
        (lambda: [LinearEquality(0, 1), LinearEquality(0, 2)], "contradict each other"),
        (lambda: Bounds(), "lower, upper or both"),
        (lambda: Bounds(np.nan), "lower must be finite"),
        (lambda: Bounds([0, 0, 0]), r"lower must be one number or have shape \(2,\)"),
        (lambda: Nondecreasing(2), "indices from 0 to 1, got 2"),
        (lambda: Nondecreasing("level"), "only a filter made by from_model"),
        (lambda: Nondecreasing([0]), "a weight for each state"),
        (lambda: Nondecreasing([0, 0]), "other than zero"),
        (lambda: Convex(0), "window must be at least 3"),
        (lambda: InferredShapes(), "needs rhs"),
        (lambda: InferredShapes(slope=-1), "slope must be at least 0"),
        (lambda: [Bounds], "constraints must be a list of"),
    ],
)
def test_bad_constraints_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        walk(2, window=2, constraints=make())


def test_a_constraint_that_a_certain_model_breaks_is_named_and_nothing_changes():
    rnk = walk(fx=lambda x, dt: x - 1, constraints=[Bounds(upper=5), Nondecreasing(0)])
    rnk.Q = np.zeros((1, 1))
    with pytest.raises(SolverError, match=r"t=1 cannot satisfy Nondecreasing\(of=0\):"):
        rnk.predict()
    assert rnk.t == 0.0 and rnk.x == 0.0


def decay_model(kind):
    """a decays at the rate k, b gains what a loses, and c rises at the rate u."""
    model = Model(
        "discrete" if kind == "discrete" else "continuous", "MX" if kind == "MX" else "SX"
    )
    a, b, c = (model.set_variable("_x", name) for name in "abc")
    u, rate = model.set_variable("_u", "u"), model.set_variable("_p", "k") * a
    if kind == "algebraic":
        z = model.set_variable("_z", "rate")
        model.set_alg("law", casadi.sinh(z) - casadi.sinh(rate))
        rate = z
    for name, state, change in (("a", a, -rate), ("b", b, rate), ("c", c, u)):
        model.set_rhs(name, state + 0.1 * change if kind == "discrete" else change)
        model.set_meas(f"y_{name}", state)
    model.setup()
    return model


def names(shapes):
    return [(type(shape).__name__, shape.of) for shape in shapes]


@pytest.mark.parametrize("kind", ["SX", "MX", "algebraic", "discrete"])
def test_shapes_are_inferred_from_the_model_at_the_measured_states(kind):
    shapes = InferredShapes(slope=0.01, curvature=0.1)
    rnk = RecedingHorizonKalmanFilter.from_model(
        decay_model(kind), 0.1, ["k"], window=3, constraints=[shapes]
    )
    rnk.x, rnk.P, rnk.Q = np.array([1.0, 0, 0, 0.5]), np.diag([1, 1, 1, 1e-8]), [0.1, 0.1, 0.1, 0]

    def after(readings_of_a, u):
        for a in readings_of_a:
            rnk.predict(u=u)
            rnk.update([a, 0.0, None])
        return names(rnk.constraint_report.inferred)

    # The curvature of a is k^2 a, which passes the tolerance at a = 0.4.
    assert after([1, 2, 0.41], 1) == [("Convex", "a"), ("Concave", "b"), ("Nondecreasing", "c")]
    assert np.diff(rnk.x_window[:, 0], 2) > -1e-9
    assert ("Convex", "a") in names(item.constraint for item in rnk.constraint_report.active)
    assert after([0.39], -1) == [("Nonincreasing", "a"), ("Nondecreasing", "b")]
    assert after([0.01], -1) == [("Nonincreasing", "c")]


def test_a_change_of_input_against_the_curvature_rules_the_curvature_out():
    shapes = InferredShapes(rhs=lambda x, u: u - x)
    rnk = walk(window=3, fx=lambda x, dt, u: x + 0.1 * (u - x), constraints=[shapes])
    found = []
    for u in (5.0, 5.0, 9.0, 7.0):
        rnk.predict(u=u)
        found += [type(shape) for shape in rnk.constraint_report.inferred]
    assert found == [Nondecreasing, Concave, Nondecreasing, Concave]


def test_inferred_shapes_that_cannot_hold_are_dropped_and_recorded():
    # The first state falls by 1 a step for certain, though rhs says that both rise.
    shapes = InferredShapes(rhs=lambda x: [1, 1])
    rnk = walk(2, window=2, fx=lambda x, dt: x - 1, constraints=[shapes])
    rnk.Q = np.diag([0.0, 1.0])
    rnk.predict()
    assert_allclose(np.diff(rnk.x_window, axis=0), [[-1.0, 0.0]], atol=1e-9)
    rnk.Q = np.eye(2)
    rnk.predict()
    first, second = rnk.constraint_reports(since=1)
    assert names(first.dropped) == [("Nondecreasing", 0)]
    assert names(first.inferred) == [("Nondecreasing", 1)]
    assert second.dropped == () and len(second.inferred) == 2


@pytest.mark.parametrize("window", [1, 2])
def test_an_active_bound_pulls_a_marked_state_along(window):
    """A random walk whose bound is active at t=4 alone, after the sample of t=1 left the window."""
    q, r, lab, zs = 0.2, 0.5, 0.4, [1.0, 0.8, 0.6, -3.0, 4.0, 3.0, 3.0]
    options = {"window": window, "constraints": [Bounds(lower=0.0)], "channels": ["probe", "lab"]}
    kf = RecedingHorizonKalmanFilter(1, 2, hx=lambda x: np.tile(x, 2), **options)
    kf.x, kf.Q, kf.R = np.ones(1), np.full((1, 1), q), np.diag([r, 0.01])
    active = []
    for t, z in enumerate(zs, start=1):
        kf.predict()
        kf.update({"probe": z})
        active += [t] * bool(kf.constraint_report.active)
        if t == 1:
            kf.mark_sample("lab")
    kf.update({"lab": lab}, t=1)
    assert active == [4]

    # Whitened least squares in x[0] to x[4] with the bound, and then in all the states without.
    states = np.eye(8)
    steps, probes = np.diff(states, axis=0) / q**0.5, states[1:] / r**0.5
    early = np.vstack([states[:1], steps[:4], probes[:4]])
    targets = np.r_[1.0, np.zeros(4), np.array(zs[:4]) / r**0.5]
    bounded = lsq_linear(early[:, :5], targets, ([-np.inf] * 4 + [0.0], np.inf), "bvls").x
    A = np.vstack([early, steps[4:], probes[4:], states[1] / 0.1])
    b = np.r_[early[:, :5] @ bounded, np.zeros(3), np.array(zs[4:]) / r**0.5, lab / 0.1]
    np.testing.assert_allclose(kf.x, np.linalg.lstsq(A, b)[0][-1], rtol=1e-9)
