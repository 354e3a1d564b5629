"""With nothing new in use, the numbers are do-mpc's."""

import pickle

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import MultirateMHE
from tests.mhe.linear import new_model
from tests.mhe.projects import host_class, pendulum, pendulum_mhe, pendulum_readings


def assert_same(ours, theirs, name=""):
    assert_allclose(np.array(ours), np.array(theirs), rtol=1e-5, atol=1e-6, err_msg=name)


def run_both(prepare=None, extend=None, model=None, solver="auto", between=None, **settings):
    model = model or pendulum()
    host = pendulum_mhe(host_class(), model, prepare, extend, **settings)
    ours = pendulum_mhe(MultirateMHE, model, prepare, extend, solver=solver, **settings)
    for k, y in enumerate(pendulum_readings()):
        assert_same(ours.make_step(y), host.make_step(y))
        assert host.solver_stats["success"]
        assert ours.solver_stats["solver"] == ("fast" if solver == "auto" else "ipopt")
        if between and k == 7:
            between(ours)
            between(host)
    assert ours.data.data_fields == host.data.data_fields
    for name in ("_time", "_x", "_y", "_u", "_z", "_tvp", "_p", "_aux", "opt_p_num", "success"):
        assert_same(ours.data[name], host.data[name], name)
    return ours, host


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_every_kind_of_model_and_every_stored_field(kind, symbols, algebraic, solver):
    ours, host = run_both(model=pendulum(kind, symbols, algebraic), solver=solver)
    for name in ("_opt_x_num", "_opt_aux_num", "_lam_g_num"):
        assert_same(ours.data[name], host.data[name], name)
    for name in ("opt_x_num", "opt_x_num_unscaled", "opt_p_num", "opt_aux_num", "x0", "u0", "z0"):
        assert getattr(ours, name).labels() == getattr(host, name).labels()
        assert_same(getattr(ours, name).cat, getattr(host, name).cat, name)
    for name in ("lam_g_num", "lam_x_num", "opt_g_num", "t0"):
        assert_same(getattr(ours, name), getattr(host, name), name)


@pytest.mark.parametrize(
    "settings",
    [
        {"collocation_deg": 3, "collocation_ni": 2},
        {"collocation_type": "legendre"},
        {"n_horizon": 1},
    ],
    ids=str,
)
def test_settings(settings):
    ours, host = run_both(model=pendulum(algebraic=True), **settings)
    assert_same(ours.data["_lam_g_num"], host.data["_lam_g_num"])


def test_scaling_and_active_bounds():
    def prepare(mhe):
        mhe.scaling["_x", "rate"], mhe.scaling["_u", "torque"] = 10.0, 0.1
        mhe.bounds["lower", "_x", "rate"] = -0.8
        mhe.bounds["upper", "_p_est", "damping"] = 0.32

    ours, host = run_both(prepare)
    assert ours.data["_x", "rate"].min() == pytest.approx(-0.8)
    assert ours.bounds["lower", "_x", "rate"] == host.bounds["lower", "_x", "rate"]


@pytest.mark.parametrize(
    "settings", [{}, {"nl_cons_single_slack": True}, {"nl_cons_check_colloc_points": True}], ids=str
)
@pytest.mark.parametrize("soft", [False, True])
def test_nonlinear_constraints(soft, settings):
    def prepare(mhe):
        energy = mhe.model.x["rate"] ** 2 + 0.1 * mhe._p_est["damping"]
        mhe.set_nl_cons("energy", energy, ub=0.7, soft_constraint=soft, penalty_term_cons=1.0)

    ours, host = run_both(prepare, **settings)
    assert np.abs(ours.data["_x"] - run_both()[0].data["_x"]).max() > 1e-2
    assert_same(ours.opt_x_num["_eps"], host.opt_x_num["_eps"])


def test_custom_objective_with_a_time_varying_weight():
    def prepare(mhe):
        v, w, load = mhe._v.cat, mhe._w.cat, mhe.model.tvp["load"]
        stage = (20 + 50 * load) * ca.sum1(ca.sqrt(0.1 + v**2)) + w**2 + w**4
        step = mhe._x.cat - mhe._x_prev.cat
        mhe.set_objective(stage, ca.sumsqr(step) + 9 * (mhe._p_est.cat - mhe._p_est_prev.cat) ** 2)

    run_both(prepare)


def test_a_users_y_fun():
    def prepare(mhe):
        template = mhe.get_y_template()

        def y_fun(t):
            rows = mhe.data["_y"]
            for k in range(1, min(len(rows), 5) + 1):
                template["y_meas", -k] = rows[-k] * (1 - 0.02 * k)
            return template

        mhe.set_y_fun(y_fun)

    run_both(prepare, meas_from_data=False)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_terms_added_between_prepare_nlp_and_create_nlp(symbols):
    def extend(mhe):
        first, last = mhe.opt_x["_x", 0, -1, "rate"], mhe.opt_x["_x", -1, -1, "rate"]
        mhe.nlp_obj += 3 * (last - mhe.opt_p["_x_prev", "rate"]) ** 2
        mhe.nlp_cons.append(first - last)
        mhe.nlp_cons_lb.append(-np.inf)
        mhe.nlp_cons_ub.append(0.2)

    ours, host = run_both(extend=extend, model=pendulum(symbols=symbols))
    assert np.abs(ours.data["_lam_g_num"][:, -1]).max() > 0.1
    assert_same(ours.data["_lam_g_num"], host.data["_lam_g_num"])


def new_guess(mhe):
    mhe.x0 = np.array([0.0, -0.5])
    mhe.set_initial_guess()


def bound_one_stage(mhe):
    mhe.lb_opt_x["_x", -1, -1, "rate"] = -0.6


def write_in_place(mhe):
    mhe.p_est0["damping"] = 0.6
    mhe.opt_x_num["_x", 1, -1, "angle"] = 0.5


@pytest.mark.parametrize(
    "between",
    [
        new_guess,
        bound_one_stage,
        write_in_place,
        lambda mhe: mhe.reset_history(),
        lambda mhe: setattr(mhe, "t0", 5.0),
        lambda mhe: mhe.bounds.__setitem__(("upper", "_p_est", "damping"), 0.1),
    ],
)
def test_changes_while_running(between):
    run_both(between=between)


def test_solve_again_with_changed_parameters():
    ours, host = run_both()
    for mhe in (ours, host):
        mhe.opt_p_num["_y_meas", -1, "speed"] = 0.5
        mhe.solve()
    assert_same(ours.opt_x_num.cat, host.opt_x_num.cat)


def test_a_structure_that_the_user_holds_stays_current():
    mhe = pendulum_mhe()
    x0, solution = mhe.x0, mhe.opt_x_num
    x = mhe.make_step(pendulum_readings()[0])
    assert_allclose(x0.cat, x)
    assert_allclose(solution["_x", -1, -1], x)


def test_linear_model():
    from do_mpc.model import LinearModel

    model = LinearModel("discrete")
    model.set_variable("_x", "x", (2, 1))
    model.set_variable("_u", "u")
    model.setup(np.array([[0.9, 0.2], [0, 0.8]]), np.array([[0], [1.0]]), np.eye(2))
    estimates = []
    for cls in (MultirateMHE, host_class()):
        mhe = cls(model)
        mhe.set_param(n_horizon=4, t_step=1.0, meas_from_data=True)
        mhe.settings.supress_ipopt_output()
        mhe.set_default_objective(np.eye(2), np.eye(2), None, np.eye(2))
        mhe.setup()
        mhe.set_initial_guess()
        estimates.append([mhe.make_step(y[:2]) for y in pendulum_readings()])
    assert_same(*estimates)


def test_integer_inputs_go_to_bonmin(capfd):
    model = new_model("discrete")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", x + model.set_variable("_u", "n", input_type_integer=True))
    model.set_meas("y", x)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=2, t_step=1.0, arrival_cost="ekf")
    mhe.set_covariances(P0=1e-4, R=1.0)
    mhe.bounds["lower", "_u", "n"], mhe.bounds["upper", "_u", "n"] = 0, 5
    mhe.setup()
    assert mhe.make_step([2.3], u=[np.nan]) == pytest.approx(2.0, abs=1e-3)
    assert mhe.solver_stats["solver"] == "bonmin"


@pytest.mark.parametrize("cap", [None, 4])
def test_graphics_and_save_results(tmp_path, cap):
    import do_mpc

    mhe = pendulum_mhe(max_data_rows=cap)
    graphics = do_mpc.graphics.Graphics(mhe.data)
    graphics.add_line("_x", "rate", plt.subplots()[1])
    rates = [0.1] + [mhe.make_step(y)[1, 0] for y in pendulum_readings(40)]
    graphics.plot_results()
    expected = rates[:-1][-(cap or 40) :]
    assert_allclose(np.ravel(graphics.result_lines["_x", "rate"][0].get_ydata()), expected)
    plt.close("all")

    do_mpc.data.save_results([mhe], result_path=f"{tmp_path}/")
    assert b"mrest_plugin" not in (tmp_path / "results.pkl").read_bytes()
    loaded = do_mpc.data.load_results(tmp_path / "results.pkl")["estimator"]
    assert_allclose(loaded["_x", "rate"].ravel(), expected)
    assert_allclose(pickle.loads(pickle.dumps(loaded))["_time"], mhe.data["_time"])


def test_the_hosts_own_settings_object():
    from do_mpc.estimator import MHESettings

    def prepare(mhe):
        mhe.settings = MHESettings(5, 0.1, True, "discrete", nlpsol_opts=mhe.settings.nlpsol_opts)

    model, y = pendulum("discrete"), pendulum_readings()[0]
    ours, host = (pendulum_mhe(cls, model, prepare) for cls in (MultirateMHE, host_class()))
    assert_same(ours.make_step(y), host.make_step(y))
