"""On a linear Gaussian model the MHE is the batch least-squares solution, at any horizon."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

from mrest_plugin import MultirateMHE
from tests.mhe.linear import System, assert_equals_batch, new_model, run_with_delays


@pytest.mark.parametrize("horizon", [1, 3, 10])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), n_x=st.integers(1, 4), n_y=st.integers(1, 3))
def test_random_models_with_random_delays(horizon, seed, n_x, n_y):
    rng = np.random.default_rng(seed)
    system = System.random(rng, n_x, n_y)
    mhe = system.mhe(horizon)
    run_with_delays(system, mhe, rng, steps=24)
    assert mhe.solver_stats["solver"] == "fast"


@pytest.mark.parametrize("drift", [0.0, 0.05])
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "ipopt"}, {"symbols": "MX"}, {"arrival_cost": "ukf"}, {"horizon": 1}],
    ids=str,
)
def test_parameters_solvers_symbols_and_the_unscented_arrival_cost(drift, options):
    rng = np.random.default_rng(1)
    system = System.random(rng, n_p=2, drift=drift)
    run_with_delays(system, system.mhe(**options), rng)


def test_scaling_changes_nothing():
    def scale(mhe):
        mhe.scaling["_x", "x"] = np.array([10.0, 0.01, 3.0])
        mhe.scaling["_u", "u"], mhe.scaling["_p_est", "p"] = 7.0, 100.0

    rng = np.random.default_rng(2)
    system = System.random(rng, n_p=1, drift=0.01)
    run_with_delays(system, system.mhe(before_setup=scale), rng)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize(
    "case", ["no Q", "zero in Q", "dense singular Q", "singular P0", "zero in R"]
)
def test_singular_covariances(case, solver):
    rng = np.random.default_rng(3)
    system, direction = System.random(rng), rng.standard_normal((3, 1))
    if case == "no Q":
        system.Q = np.zeros((3, 3))
    elif case == "zero in Q":
        system.Q = np.diag([0.1, 0.0, 0.2])
    elif case == "dense singular Q":
        system.Q = direction @ direction.T
    elif case == "singular P0":
        system.P0 = direction @ direction.T
    else:
        system.R = block_diag(0.0, system.R[1:, 1:])
    run_with_delays(system, system.mhe(solver=solver), rng)


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("arrival_cost", ["ekf", "ukf"])
def test_continuous_model_and_dae_equal_the_exact_discretisation(algebraic, arrival_cost):
    rng = np.random.default_rng(4)
    model = new_model("continuous")
    a, b = model.set_variable("_x", "a"), model.set_variable("_x", "b")
    u, z = model.set_variable("_u", "u"), a - 0.5 * b
    if algebraic:
        z = model.set_variable("_z", "z")
        model.set_alg("flow", 2 * z - 2 * a + b)
    model.set_rhs("a", -z + u, process_noise=True)
    model.set_rhs("b", z - 0.3 * b)
    model.set_meas("level", b)
    model.set_meas("flow", z)
    model.setup()
    # The noise is held over a step like the input, so they share a column.
    exact = expm(0.25 * np.array([[-1, 0.5, 1], [1, -0.8, 0], [0, 0, 0]]))
    B, C, R = exact[:2, 2:], np.array([[0, 1], [1, -0.5]]), np.array([[0.1, 0.03], [0.03, 0.2]])
    system = System(exact[:2, :2], B, C, np.eye(1), R, np.array([1.0, -1.0]), np.eye(2), G=B)
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=3, t_step=0.25, collocation_deg=3, collocation_ni=2)
    mhe.settings.arrival_cost = arrival_cost
    mhe.set_covariances(P0=1.0, Q=1.0, R=R)
    mhe.setup()
    mhe.x0 = system.x0
    run_with_delays(system, mhe, rng)


@pytest.mark.parametrize("arrival_cost", ["ekf", "ukf"])
@pytest.mark.parametrize("variance", [0.0, 0.3])
def test_an_input_that_is_measured_acts_as_noise_about_its_reading(variance, arrival_cost):
    rng = np.random.default_rng(5)
    system = System.random(rng, n_x=2, n_y=1)
    model = new_model("discrete")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", ca.DM(system.A) @ x + ca.DM(system.B) @ u, process_noise=True)
    model.set_meas("y", ca.DM(system.C) @ x)
    model.set_meas("u_read", u, meas_noise=variance > 0)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=2, t_step=1.0, arrival_cost=arrival_cost)
    mhe.set_covariances(system.P0, system.Q, block_diag(system.R, *[variance] * (variance > 0)))
    mhe.setup()
    mhe.x0 = system.x0
    system.Q = system.Q + variance * system.B @ system.B.T
    for k, (y, u) in enumerate(rng.standard_normal((8, 2)), start=1):
        system.inputs.append(u)
        system.readings.append((k, 0, y))
        mhe.make_step([y, u])
        assert_equals_batch(system, mhe)
    assert mhe.solver_stats["solver"] == "fast"


def test_an_input_that_is_not_known_has_a_flat_prior():
    rng = np.random.default_rng(6)
    system = System.random(rng)
    mhe = system.mhe(2)
    system.Q = system.Q + 1e7 * system.B @ system.B.T
    for k, y in enumerate(rng.standard_normal((6, 3)), start=1):
        system.inputs.append(0.0)
        system.readings += [(k, i, value) for i, value in enumerate(y)]
        mhe.make_step(y, u=[np.nan])
        assert_equals_batch(system, mhe, tolerance=1e-5)


@pytest.mark.parametrize("age", [0, 1, 5])
def test_replicates_own_variances_and_retraction(age):
    rng = np.random.default_rng(7)
    system = System.random(rng)
    mhe = system.mhe()
    for y in rng.standard_normal((7, 3)):
        system.step(mhe, y, 0.5)
    t = 7 - age
    mhe.add_measurement({"y1": 0.4}, t=t)
    mhe.add_measurement({"y2": -0.7}, t=t, R=0.01)
    mhe.add_measurement({"y0": 99.0}, t=t)
    mhe.retract("y0", t=t, value=99.0)
    mhe.retract("y0", t=t - 1)
    system.readings = [r for r in system.readings if r[:2] != (t - 1, 0)]
    for y in rng.standard_normal((4, 3)):
        system.step(mhe, y, 0.5)
        assert_equals_batch(system, mhe, [(t, 1, 0.4, system.R[1, 1]), (t, 2, -0.7, 0.01)])


def test_the_hosts_weights_serve_a_filter_arrival_cost_as_covariances():
    rng = np.random.default_rng(8)
    system, inv = System.random(rng, n_p=1), np.linalg.inv

    def weights(mhe):
        P0, Q = inv(system.P0), inv(system.Q[:3, :3])
        mhe.set_default_objective(P0[:3, :3], inv(system.R), P0[3:, 3:], Q)

    mhe = system.mhe(before_setup=weights, arrival_cost="ekf")
    run_with_delays(system, mhe, rng)
    mhe.add_measurement([0.1, 0.2, 0.3], t=16, R=[0.5, 0.6, 0.7])
    system.step(mhe, [np.nan] * 3, 0.0)
    assert_equals_batch(system, mhe, [(16, i, 0.1 * (i + 1), 0.5 + 0.1 * i) for i in range(3)])


@pytest.mark.parametrize("steps", [2, 9])
def test_smooth_equals_the_batch_and_sees_a_reading_at_once(steps):
    rng = np.random.default_rng(9)
    system = System.random(rng, n_p=1, drift=0.02)
    mhe = system.mhe(4)
    for y in rng.standard_normal((steps, 2)):
        system.step(mhe, [*y, np.nan], 0.3)
    before = mhe.P
    system.late(mhe, 1, 2, 0.8)
    system.late(mhe, steps, 2, -0.2)
    times, xs, Ps = mhe.smooth()
    assert_allclose(times, np.arange(steps + 1))
    assert_allclose(xs, system.batch()[0], atol=1e-8)
    assert_allclose(Ps, system.batch()[1], atol=1e-8)
    assert (before == mhe.P).all()


def test_innovations_are_those_of_a_kalman_filter():
    from filterpy.kalman import KalmanFilter

    rng = np.random.default_rng(10)
    system, kf, expected = System.random(rng), KalmanFilter(3, 3), []
    kf.x, kf.P, kf.F, kf.H, kf.Q, kf.R = (
        system.x0,
        system.P0,
        system.A,
        system.C,
        system.Q,
        system.R,
    )
    mhe = system.mhe()
    for y in rng.standard_normal((8, 3)):
        system.step(mhe, y, 0.0)
        kf.predict()
        kf.update(y)
        expected.append((kf.y, kf.S))
    records = mhe.innovations(since=2)
    assert [record.time for record in records] == [2, 3, 4, 5, 6, 7, 8]
    for record, (y, S) in zip(records, expected[1:], strict=True):
        assert record.channels == ("y0", "y1", "y2")
        assert_allclose(record.y, y, atol=1e-9)
        assert_allclose(record.S, S, atol=1e-9)


@pytest.mark.parametrize("delay", [1, 6])
def test_a_late_sample_uses_the_tvp_and_parameters_of_its_own_time(delay):
    model = new_model("discrete")
    x, gain = model.set_variable("_x", "x"), model.set_variable("_tvp", "gain")
    offset = model.set_variable("_p", "offset")
    model.set_rhs("x", x)
    model.set_meas("y", gain * x + offset)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=3, t_step=1.0)
    mhe.set_covariances(P0=1.0, R=1.0)
    tvp, p = mhe.get_tvp_template(), mhe.get_p_template()

    def tvp_fun(t):
        for k in range(4):
            tvp["_tvp", k, "gain"] = t + k - 1  # the time at which stage k ends
        return tvp

    def p_fun(t):
        p["offset"] = t + 1
        return p

    mhe.set_tvp_fun(tvp_fun)
    mhe.set_p_fun(p_fun)
    mhe.setup()
    for _ in range(3 + delay):
        mhe.make_step(None)
    mhe.add_measurement({"y": 13.0}, t=3.0)
    assert_allclose(mhe.make_step(None), 3 * (13 - 3) / (3 * 3 + 1))
