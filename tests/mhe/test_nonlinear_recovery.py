"""On nonlinear plants, late and wrong readings and awkward starts leave no lasting mark."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import Below, CheckpointError, InputError, MrestWarning, MultirateMHE
from mrest_plugin.plants import cstr, reactor
from tests.mhe.linear import new_model, state_of
from tests.mhe.projects import bounded_noise, scalar_mhe, small_mhe


def decay(x, k):
    return x + 0.1 * (1 - k * x)


@pytest.mark.parametrize("delay", [0, 2, 3, 4, 5, 12, 25])
def test_a_poor_guess_is_corrected_however_late_the_readings_are(delay):
    mhe, truth = small_mhe(decay, [lambda x, k: x]), [0.2]
    for step in range(1, 81):
        truth.append(decay(truth[-1], 1.0))
        mhe.make_step(None)
        if step > delay and (step - delay) % 5 == 0:
            mhe.add_measurement([truth[step - delay]], t=step - delay)
    assert abs(state_of(mhe)[1] - 1) < 2 * mhe.P[1, 1] ** 0.5 < 0.01


@pytest.mark.parametrize("horizon", [1, 5, 30])
@pytest.mark.parametrize("noticed_after", [2, 12])
@pytest.mark.filterwarnings("ignore::mrest_plugin.MrestWarning")
def test_a_retracted_typo_leaves_no_trace(horizon, noticed_after):
    run, estimates = reactor.simulate(30), []
    for typo in (np.nan, 79.0):
        mhe = MultirateMHE(reactor.make_model())
        mhe.set_param(n_horizon=horizon, t_step=reactor.T_STEP)
        mhe.settings.nlpsol_opts["ipopt.max_iter"] = 50
        mhe.set_covariances(P0=1.0, Q=reactor.Q, R=reactor.R)
        mhe.setup()
        mhe.x0 = run.x0
        for k in range(1, 31):
            mhe.make_step([typo if k == 10 else np.nan, run.y[k - 1, 1]], u=run.u[0])
            if k == 10 + noticed_after and typo == 79.0:
                mhe.retract("CA_meas", t=10 * reactor.T_STEP)
        estimates.append([*state_of(mhe), *mhe.P.ravel()])
    assert_allclose(*estimates, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::mrest_plugin.MrestWarning")
def test_a_glitch_that_makes_the_prediction_explode_is_outlived():
    run, mhe = cstr.simulate(50), MultirateMHE(cstr.make_model())
    variances = (cstr.NOISE * run.x0) ** 2
    mhe.set_param(n_horizon=5, t_step=cstr.T_STEP)
    mhe.settings.nlpsol_opts["ipopt.max_iter"] = 100
    mhe.set_covariances(P0=variances, Q=variances, R=variances[1:])
    mhe.setup()
    mhe.x0 = run.x0
    for k, (y, u) in enumerate(zip(run.y, run.u, strict=True)):
        x = mhe.make_step([450.0, y[1]] if k == 10 else y, u=u)
    assert_allclose(x.ravel(), run.x[-1], rtol=0.01)


@pytest.mark.parametrize("arrival_cost", ["ekf", "ukf"])
@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_a_channel_that_is_not_read_may_be_undefined(solver, arrival_cost):
    channels = [lambda x, k: x, lambda x, k: ca.log(x - 1)]
    mhe = small_mhe(lambda x, k: x, channels, solver=solver, arrival_cost=arrival_cost)
    for _ in range(8):
        x = mhe.make_step({"y0": -1.0})
    assert x == pytest.approx(-1.0, abs=1e-4)
    assert 0 < mhe.P[0, 0] < 1e-4


def test_bounds_keep_an_algebraic_state_in_its_domain_from_the_first_step():
    model = new_model("continuous")
    x, z = model.set_variable("_x", "x"), model.set_variable("_z", "z")
    model.set_rhs("x", 0 * x, process_noise=True)
    model.set_alg("same", ca.log(z) - ca.log(x))
    model.set_meas("y", z)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=5, t_step=1.0)
    mhe.set_covariances(P0=1.0, Q=1.0, R=1.0)
    mhe.bounds["lower", "_z", "z"] = 1e-3
    mhe.setup()
    mhe.x0 = 2.0
    assert mhe.make_step([1.0]) == pytest.approx(2 - 2 / 3)


def test_a_constraint_on_a_drifting_parameter_reaches_its_newest_value():
    def prepare(mhe):
        mhe.set_covariances(P0=1e-8, Q=1e-8, R=1e-4, P_p=1.0, Q_p=1.0)
        mhe.set_nl_cons("limit", mhe._p_est["k"], ub=2.5)

    mhe = small_mhe(lambda x, k: x, [lambda x, k: k], prepare)
    mhe.make_step([3.0])
    assert state_of(mhe)[1] == pytest.approx(2.5)


@pytest.mark.parametrize("arrival_cost", ["fixed", "ekf"])
def test_a_value_written_to_a_held_parameter_stays(arrival_cost):
    mhe = small_mhe(lambda x, k: x, [lambda x, k: k * x], arrival_cost=arrival_cost)
    mhe.make_step([2.0])
    mhe.hold("k")
    mhe.p_est0 = 3.0
    for _ in range(3):
        mhe.make_step([2.0])
        assert state_of(mhe)[1] == 3.0


def with_y_fun(**settings):
    def prepare(mhe):
        template = mhe.get_y_template()

        def y_fun(t):
            for k in range(1, min(len(mhe.data["_y"]), 5) + 1):
                template["y_meas", -k] = mhe.data["_y"][-k]
            return template

        mhe.set_y_fun(y_fun)

    return scalar_mhe(prepare, **settings)


def test_a_y_fun_that_reads_data_loses_nothing(tmp_path):
    mhe, plain, restarted = with_y_fun(), scalar_mhe(), with_y_fun()
    for y, R in ((1.0, None), (100.0, 1e6), (Below(-5), None), (2.0, None)):
        assert_allclose(mhe.make_step([y], R=R), plain.make_step([y], R=R))
    mhe.save_state(tmp_path / "state")
    restarted.load_state(tmp_path / "state")
    assert_allclose(restarted.make_step([1.0]), plain.make_step([1.0]))
    with pytest.raises(InputError, match="max_data_rows must be at least n_horizon"):
        with_y_fun(max_data_rows=2)


def test_a_checkpoint_of_another_model_or_objective_is_refused(tmp_path):
    mhe, path = small_mhe(decay, [lambda x, k: x]), tmp_path / "state"
    mhe.make_step([0.9])
    mhe.save_state(path)
    with pytest.raises(CheckpointError, match="equations differ"):
        small_mhe(lambda x, k: 0.99 * decay(x, k), [lambda x, k: x]).load_state(path)
    retuned = small_mhe(decay, [lambda x, k: x], lambda m: m.set_covariances(1.0, 1e-6, 1e-3, 1.0))
    with pytest.raises(CheckpointError, match="measurement noise differ"):
        retuned.load_state(path)


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_window_without_a_solution_does_not_spoil_those_solved_again_after_it(horizon):
    def run(typo):
        mhe = scalar_mhe(bounded_noise, n_horizon=horizon)
        with pytest.warns(MrestWarning):
            for y in (0.5, typo, 0.6, 9.0, 0.7, 0.4, 0.5, 0.6):
                mhe.make_step([y])
        if typo:
            mhe.retract("y", t=2.0)
        return mhe.make_step([0.5])

    assert_allclose(run(0.1), run(None))
