"""A refused or interrupted call names its cause and changes nothing."""

import copy
import os
import signal

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import (
    Below,
    InputError,
    LateMeasurementError,
    MrestWarning,
    MultirateMHE,
    SolverError,
)
from tests.mhe.linear import System, new_model
from tests.mhe.projects import (
    bounded_noise,
    pendulum,
    pendulum_mhe,
    pendulum_readings,
    scalar_mhe,
    scalar_model,
)


def assert_carries_on_alike(mhe, twin, y, **arguments):
    for _ in range(4):
        assert (mhe.make_step(y, **arguments) == twin.make_step(y, **arguments)).all()
    assert (mhe.P == twin.P).all()
    for name in ("_time", "_x", "_y", "success"):
        np.testing.assert_array_equal(mhe.data[name], twin.data[name])


@pytest.fixture(scope="module")
def running():
    rng = np.random.default_rng(0)
    system = System.random(rng, n_p=1)
    mhe = system.mhe(max_delay=6.0)
    for y in rng.standard_normal((9, 2)):
        system.step(mhe, [*y, np.nan], 0.1)
    return mhe


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m.make_step({"ph": 1.0}, u=0), InputError, r"'ph'.*\['y0', 'y1', 'y2'\]"),
        (lambda m: m.make_step([1.0, 2.0], u=0), InputError, r"y0 must have shape \(3,\)"),
        (lambda m: m.make_step([1, np.inf, 2], u=0), InputError, "inf.*'y1'"),
        (lambda m: m.make_step([1, "high", 2], u=0), InputError, "'high'"),
        (lambda m: m.make_step([1, 2, 3], u=[1, 2]), InputError, r"u must have shape \(1,\)"),
        (lambda m: m.make_step([1, 2, 3], u={"v": 1}), InputError, "'v'.*'u'"),
        (lambda m: m.make_step([1, 2, 3], u=np.inf), InputError, "u must hold finite"),
        (lambda m: m.make_step([1, 2, 3], u=[Below(1)]), InputError, "u must hold numbers"),
        (lambda m: m.make_step([1, 2, 3]), InputError, r"u must be given.*\['u'\]"),
        (lambda m: m.add_measurement({"y2": 1.0}, t=10.0), InputError, "future"),
        (lambda m: m.add_measurement({"y2": 1.0}, t=-2.0), LateMeasurementError, "start"),
        (lambda m: m.add_measurement({"y2": 1.0}, t=2.0), LateMeasurementError, "max_delay=6"),
        (lambda m: m.add_measurement({"y2": 1.0}, t=np.nan), InputError, "t must be finite"),
        (lambda m: m.add_measurement({"y2": 1.0}, t=4.0, R=-1.0), InputError, "R must be"),
        (lambda m: m.add_measurement([1, 2, 3], R=np.ones((3, 3))), InputError, "correlated"),
        (lambda m: m.retract("y2", t=4.0), InputError, "no reading of channel 'y2'"),
        (lambda m: m.make_step([1, 2, 3], u={}), InputError, "u must be given"),
        (lambda m: m.bounds.__setitem__(("upper", "_x", "x"), np.nan), InputError, "a number"),
        (lambda m: m.hold("x"), InputError, r"'x'.*\['p'\]"),
        (lambda m: m.set_covariances(P0=1.0), InputError, "after setup"),
        (lambda m: setattr(m, "x0", [1.0, 2.0]), InputError, r"shape \(3,\)"),
    ],
)
def test_refused_calls(running, call, error, message):
    mhe, twin = copy.deepcopy(running), copy.deepcopy(running)
    with pytest.raises(error, match=message):
        call(mhe)
    assert_carries_on_alike(mhe, twin, [0.1, 0.2, 0.3], u=0.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"Q": [[1, 0.5], [0.1, 1]], "R": [[1, 0.5], [0.1, 1]]},
            "Q must be a scalar or have shape",
        ),
        ({"R": [[1, 0.5], [0.1, 1]]}, "R must be symmetric"),
        ({"P0": [[1, 2], [2, 1]]}, "P0 must be positive semidefinite"),
        ({"R": {"height": 1.0}}, "R must give 'speed_noise' once"),
        ({"R": {"height": 1.0, "speed": 1.0, "torque_read": 1.0}}, "unknown name in R"),
        ({"P_p": None}, "P_p must be given"),
        ({"Q": "small"}, "Q must hold real numbers"),
    ],
)
def test_refused_covariances(change, message):
    mhe = MultirateMHE(pendulum(), ["damping"])
    with pytest.raises(InputError, match=message):
        mhe.set_covariances(**{"P0": 1.0, "Q": {"rate": 1.0}, "R": 1.0, "P_p": 1.0} | change)


def test_q_for_a_model_without_process_noise():
    with pytest.raises(InputError, match=r"Q must be None.*process_noise=True"):
        MultirateMHE(scalar_model(noise=False)).set_covariances(P0=1.0, Q=1.0, R=1.0)


def test_an_unknown_parameter_to_estimate():
    with pytest.raises(InputError, match=r"'drag'.*'gravity', 'damping'"):
        MultirateMHE(pendulum(), ["drag"])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("n_horizon", None, "n_horizon must be set"),
        ("n_horizon", 0, "n_horizon must be a whole number"),
        ("t_step", -1.0, "t_step must be greater than 0"),
        ("max_delay", -1.0, "max_delay must be at least 0"),
        ("arrival_cost", "kalman", "'ekf'.*'kalman'"),
        ("arival_cost", "ekf", "unknown setting 'arival_cost'"),
        ("solver", "fast", "settings.solver"),
        ("structure", "fixed", "slow_period"),
        ("selection_cutoff", -0.1, "selection_cutoff must be at least 0"),
        ("selection_count", 2, "selection_count must lie between"),
        ("selection_keep", ["k0"], "'k0'.*'x'"),
    ],
)
def test_refused_settings(name, value, message):
    with pytest.raises(InputError, match=message):
        scalar_mhe(lambda mhe: setattr(mhe.settings, name, value))


def test_a_setting_that_setup_has_fixed():
    mhe = scalar_mhe()
    mhe.settings.n_horizon = 7
    with pytest.raises(InputError, match="n_horizon cannot change after setup"):
        mhe.make_step([1.0])
    mhe.settings.n_horizon = 5
    assert mhe.make_step([1.0]) == pytest.approx(2 / 3)


def test_calls_before_setup():
    mhe = MultirateMHE(scalar_model())
    with pytest.raises(InputError, match=r"setup\(\) must be called before make_step"):
        mhe.make_step([1.0])
    mhe.set_param(n_horizon=2, t_step=1.0)
    with pytest.raises(InputError, match="set_covariances"):
        mhe.setup()


def test_the_fixed_arrival_cost_refuses_a_reading_that_the_next_window_cannot_hold():
    mhe = scalar_mhe(covariances=False, noise=False, n_horizon=3)
    for _ in range(5):
        mhe.make_step(None)
    with pytest.raises(LateMeasurementError, match="arrival_cost = 'ekf'"):
        mhe.add_measurement([4.0], t=3.0)
    mhe.add_measurement([4.0], t=4.0)
    mhe.add_measurement([2.0], t=4.0)
    assert mhe.make_step(None) == pytest.approx((4 + 2) / 3)


def test_an_exact_reading_of_an_input_must_agree_with_u():
    mhe = pendulum_mhe()
    with pytest.raises(InputError, match="'torque_read' measures an input exactly"):
        mhe.make_step([0.4, 0.0, 0.2], u=0.3)
    assert_allclose(
        mhe.make_step([0.4, 0.0, 0.2], u=0.2), pendulum_mhe().make_step([0.4, 0.0, 0.2])
    )


def test_writing_x0_starts_a_new_history_and_the_error_says_so():
    mhe = scalar_mhe()
    for _ in range(3):
        mhe.make_step([1.0])
    mhe.x0["x"] = 5.0
    with pytest.raises(LateMeasurementError, match="x0 or p_est0 was written to"):
        mhe.add_measurement([1.0], t=1.0)
    assert mhe.make_step([2.0]) == pytest.approx(5 + 2 / 3 * (2 - 5))


def test_a_reading_of_the_start_survives_setting_x0():
    mhe = scalar_mhe(noise=False)
    mhe.add_measurement([3.0], t=0.0)
    mhe.x0 = 1.0
    mhe.set_initial_guess()
    assert mhe.make_step(None) == pytest.approx(2.0)


def test_a_failed_step_leaves_the_impossible_reading_out_and_keeps_the_others():
    mhe, reference = scalar_mhe(bounded_noise), scalar_mhe(bounded_noise)
    before = mhe.make_step([0.9])
    assert before == pytest.approx(0.6)
    mhe.add_measurement([0.2], t=0.0)
    with pytest.warns(MrestWarning, match="t=2 failed.* without the reading of 'y' at t=2"):
        assert mhe.make_step([9.0]) == pytest.approx(0.58)  # given 0.2 and 0.9
    assert mhe.data["success"].ravel().tolist() == [1, 0]
    mhe.retract("y", t=2.0)
    reference.add_measurement([0.2], t=0.0)
    expected = [reference.make_step(y) for y in ([0.9], None, [0.8])][-1]
    assert_allclose(mhe.make_step([0.8]), expected)


def test_a_failed_step_can_raise_instead():
    mhe = scalar_mhe(bounded_noise, on_failure="raise", n_horizon=2)
    for y in (0.9, 0.7, 0.8):
        mhe.make_step([y])
    twin = copy.deepcopy(mhe)
    with pytest.raises(SolverError, match="t=4 failed"):
        mhe.make_step([9.0])
    assert_carries_on_alike(mhe, twin, [0.5])


def test_a_model_that_is_not_finite_for_a_step():
    model = new_model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", 0.5 * x + ca.sqrt(u), process_noise=True)
    model.set_meas("y", x)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=2, t_step=1.0)
    mhe.set_covariances(P0=1.0, Q=1.0, R=1.0)
    mhe.setup()
    mhe.x0 = 2.0
    with pytest.warns(MrestWarning):
        estimates = [mhe.make_step([2.0], u=u) for u in (1, -1, 1, 1, 1)]
    assert_allclose(estimates, 2.0)
    assert mhe.data["success"].ravel().tolist() == [1, 0, 0, 1, 1]


class Flaky:
    """An arrival cost that fails on its third call from when it is armed."""

    error, calls = None, 0

    def advance(self, x, P, stage):
        self.calls += self.error is not None
        if self.calls == 3:
            self.calls = 4
            raise self.error
        return stage.kalman_step(x, P)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_in_the_middle_of_a_replay(error):
    mhe = scalar_mhe(arrival_cost=Flaky(), n_horizon=2)
    for y in range(10):
        mhe.make_step([float(y)])
    twin = copy.deepcopy(mhe)
    mhe.settings.arrival_cost.error = error
    with pytest.raises(error):
        mhe.add_measurement([50.0], t=1.0)
    assert_carries_on_alike(mhe, twin, [1.0])


def test_an_exception_or_nan_from_a_users_function():
    mhe = pendulum_mhe()
    mhe.make_step(pendulum_readings()[0])
    twin, p_fun = copy.deepcopy(mhe), mhe.p_fun
    for broken, error in ((lambda t: 1 // 0, ZeroDivisionError), (lambda t: [np.nan], InputError)):
        mhe.p_fun = broken
        with pytest.raises(error):
            mhe.make_step(pendulum_readings()[1])
    mhe.p_fun = p_fun
    assert_carries_on_alike(mhe, twin, pendulum_readings()[1])


@pytest.mark.skipif(os.name == "nt", reason="sends itself a signal")
def test_ctrl_c_inside_ipopt_is_not_taken_for_a_failed_solve():
    mhe = scalar_mhe(solver="ipopt")
    mhe.make_step([1.0])
    twin, solver = copy.deepcopy(mhe), mhe.S

    def interrupted(**arguments):
        signal.raise_signal(signal.SIGINT)
        return solver(**arguments)

    mhe.S, handler = interrupted, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mhe.make_step([2.0])
    finally:
        signal.signal(signal.SIGINT, handler)
    mhe.S = solver
    assert_carries_on_alike(mhe, twin, [0.5])
