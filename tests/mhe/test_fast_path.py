"""The fast path finds IPOPT's optimum, and really runs where it should."""

from collections import Counter

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from mrest_plugin import MultirateMHE
from tests.benchmarks import scale_cases
from tests.mhe.linear import new_model
from tests.mhe.projects import host_class, scalar_mhe


def random_problem(seed):
    """A mildly nonlinear plant whose truth often lies outside the estimator's limits."""
    rng = np.random.default_rng(seed)
    n, kind = rng.integers(2, 5), ["discrete", "continuous"][seed % 2]
    A = rng.standard_normal((n, n))
    A = ca.DM(0.8 * A / np.abs(np.linalg.eigvals(A)).max())
    C = ca.DM(rng.standard_normal((2, n)))
    model = new_model(kind)
    x, gain = model.set_variable("_x", "x", (n, 1)), model.set_variable("_p", "gain")
    rhs = A @ x + 0.15 * ca.sin(x) + 0.2 * gain
    model.set_rhs("x", rhs if kind == "discrete" else rhs - x, process_noise=True)
    model.set_meas("y", C @ x + 0.1 * ca.tanh(x[:2]))
    model.setup()
    limits = rng.choice(["none", "states", "noise", "hard", "soft", "single slack"])
    x0 = rng.standard_normal(n) * rng.choice([0.1, 5.0])
    variances = rng.choice([0.1, 0.01], size=n)
    settings = {"n_horizon": int(rng.integers(1, 9)), "t_step": 0.5}
    settings["arrival_cost"] = str(rng.choice(["fixed", "ekf"]))
    settings["nl_cons_single_slack"] = bool(limits == "single slack")
    readings = np.where(rng.random((12, 2)) < 0.2, np.nan, 0.7 * rng.standard_normal((12, 2)))

    def make(solver):
        mhe = MultirateMHE(model, ["gain"])
        mhe.set_param(solver=solver, **settings)
        mhe.settings.nlpsol_opts |= {"ipopt.tol": 1e-12, "ipopt.bound_relax_factor": 0.0}
        mhe.set_covariances(P0=4.0, Q=variances, R=0.1, P_p=0.5)
        if limits == "states":
            mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = 0.0, 0.5
            mhe.bounds["lower", "_p_est", "gain"] = 0.0
        elif limits == "noise":
            mhe.bounds["lower", "_w", "x"], mhe.bounds["upper", "_w", "x"] = -0.05, 0.05
        elif limits != "none":
            radius = ca.sumsqr(model.x["x"])
            mhe.set_nl_cons("radius", radius, 0.2, bool(limits != "hard"), penalty_term_cons=3.0)
        mhe.setup()
        mhe.x0 = x0
        mhe.set_initial_guess()
        return mhe

    return make, readings, limits


def read_through(sensor, solver):
    """An estimator, not yet set up, of a random walk."""
    model = new_model("discrete")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", x, process_noise=True)
    model.set_meas("y", sensor(x))
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=3, t_step=1.0, solver=solver)
    return mhe


def test_agrees_with_ipopt_on_many_problems():
    ran, active = Counter(), 0
    for seed in range(60):
        make, readings, limits = random_problem(seed)
        fast, ipopt = make("auto"), make("ipopt")
        for k, y in enumerate(readings):
            assert_allclose(fast.make_step(y), ipopt.make_step(y), atol=2e-6, err_msg=f"{seed}")
            assert ipopt.solver_stats["solver"] == "ipopt"
            ran[k > 0, fast.solver_stats["solver"]] += 1
            active += np.abs(fast.lam_x_num.full()).max() > 1e-3 and limits == "states"
            if limits == "none":
                assert fast.solver_stats["solver"] == "fast"
    assert active > 50
    assert ran[True, "fast"] >= 0.98 * 60 * 11, "with a warm start"
    assert ran[False, "fast"] >= 0.8 * 60, "from the user's guess, half of them poor"


def test_active_bounds_give_the_bounded_least_squares_solution():
    def bound(mhe):
        mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = -0.2, 0.4

    mhe, y = scalar_mhe(bound, n_horizon=12), np.random.default_rng(0).standard_normal(12)
    for value in y:
        mhe.make_step([value])
        assert mhe.solver_stats["solver"] == "fast"
    identity = np.eye(13)
    rows = np.vstack([identity[0], np.diff(identity, axis=0), identity[1:]])
    expected = lsq_linear(rows, np.concatenate([np.zeros(13), y]), (-0.2, 0.4), "bvls")
    assert np.count_nonzero(expected.active_mask) >= 3
    assert_allclose(mhe.smooth()[1].ravel(), expected.x, atol=1e-9)


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
@pytest.mark.parametrize("units", [(1e-4, 1e2), (1e-9, 1e6), (1e5, 1e5), (1e-7, 1e-7)])
def test_the_units_of_a_model_do_not_matter(kind, units):
    def run(unit):
        model = new_model(kind)
        a, b = (model.set_variable("_x", name) / u for name, u in zip("ab", unit, strict=True))
        for name, u, state, rate in zip("ab", unit, (a, b), (1 - a * b, a - b**2), strict=True):
            rhs = 0.2 * rate + state * (kind == "discrete")
            model.set_rhs(name, u * rhs, process_noise=True)
        model.set_meas("y", unit[0] * a * ca.sqrt(b))
        model.setup()
        mhe = MultirateMHE(model)
        mhe.set_param(n_horizon=8, t_step=1.0)
        mhe.set_covariances(P0=0.1 * unit**2, Q=1e-4 * unit**2, R=1e-3 * unit[0] ** 2)
        mhe.bounds["upper", "_x", "b"] = 1.003 * unit[1]
        mhe.setup()
        mhe.x0, estimates = np.array([1.4, 0.7]) * unit, []
        for y in 1 + 0.05 * np.random.default_rng(0).standard_normal(30):
            estimates.append(mhe.make_step([y * unit[0]]).ravel() / unit)
            assert mhe.solver_stats["solver"] == "fast"
        return np.array(estimates)

    expected = run(np.ones(2))
    assert expected[:, 1].max() == 1.003
    assert_allclose(run(np.array(units)), expected, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("bounded", [True, False])
def test_a_start_where_the_slope_is_infinite(solver, bounded):
    mhe = read_through(ca.sqrt, solver)
    mhe.set_covariances(P0=1e6, Q=1.0, R=1e-6)
    if bounded:
        mhe.bounds["lower", "_x", "x"] = 0.0
    mhe.setup()  # from x0 = 0
    assert mhe.make_step([2.0]) == pytest.approx(4.0, rel=1e-6)
    assert mhe.solver_stats["solver"] == solver.replace("auto", "fast")


def test_ipopt_takes_over_in_the_same_step_and_hands_back():
    mhe = read_through(lambda x: x, "auto")
    mhe.set_param(meas_from_data=True)
    # Cauchy's cost curves downwards far from zero, which the fast path leaves to IPOPT.
    x, before, v, w = mhe._x, mhe._x_prev, mhe._v, mhe._w
    mhe.set_objective(
        ca.log(1 + ca.sumsqr(v.cat)) + ca.sumsqr(w.cat), 1e-9 * ca.sumsqr(x.cat - before.cat)
    )
    mhe.setup()
    mhe.set_initial_guess()
    assert mhe.make_step([2.0]) == pytest.approx(2.0, rel=1e-6)
    mhe.opt_x_num["_v"] = 3.0
    assert mhe.make_step([2.0]) == pytest.approx(2.0, rel=1e-6)
    assert mhe.solver_stats["solver"] == "ipopt"
    assert "not convex" in mhe.solver_stats["fast_path_declined"]
    assert mhe.make_step([2.0]) == pytest.approx(2.0, rel=1e-6)
    assert mhe.solver_stats["solver"] == "fast"


@pytest.mark.parametrize("late", [False, True])
def test_a_tank_that_overflows_stays_on_the_fast_path(late):
    model = new_model("discrete")
    h = model.set_variable("_x", "h")
    model.set_rhs("h", ca.fmin(h + 0.4 - 0.1 * ca.sqrt(h), 10), process_noise=True)
    model.set_meas("y", h)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=8, t_step=1.0)
    mhe.set_covariances(P0=0.25, Q=0.005, R=1e-4)
    mhe.setup()
    mhe.x0 = 9.0
    for k in range(1, 25):
        if late and k == 20:
            mhe.add_measurement({"y": 10.2}, t=9.0)
        mhe.make_step([10.2 if k == 9 and not late else np.nan])
        assert (mhe.solver_stats["solver"], mhe.solver_stats["success"]) == ("fast", True)
        assert mhe.solver_stats["iter_count"] < 100
    # The step before the reading can do no more than fill the tank to the brim.
    times, levels = mhe.smooth()[:2]
    before = levels.ravel()[np.ravel(times) == 8.0].item()
    assert before + 0.4 - 0.1 * np.sqrt(before) == pytest.approx(10.0, abs=1e-7)


def test_gross_outliers_under_huber_stay_on_the_fast_path():
    rng, estimates = np.random.default_rng(0), []
    y, wild = 1 + 0.1 * rng.standard_normal(40), rng.choice([-1, 0, 0, 0, 0, 1], 40)
    for solver, size in (("ipopt", 10.0), ("auto", 10.0), ("auto", 1e5)):
        mhe = read_through(lambda x: x + 0.1 * ca.sin(x), solver)
        mhe.settings.huber = 1.5
        mhe.set_covariances(P0=0.1, Q=0.001, R=0.01)
        mhe.setup()
        mhe.x0, estimates = 1.0, [*estimates, []]
        for value in y + size * wild:
            estimates[-1].append(mhe.make_step([value]).item())
            assert mhe.solver_stats["solver"] == solver.replace("auto", "fast")
    assert_allclose(estimates[1], estimates[0], atol=1e-5)
    assert_allclose(estimates[2], estimates[0], atol=1e-2)


def test_a_large_model_gives_the_hosts_estimates():
    case = scale_cases.distillation(32, 14)
    ours, host = case.estimator(MultirateMHE), case.estimator(host_class())
    for y in case.y:
        assert_allclose(ours.make_step(y), host.make_step(y), atol=1e-7)
        assert ours.solver_stats["solver"] == "fast"


def test_a_model_that_has_no_scalar_form():
    model = new_model("discrete", "MX")
    x = model.set_variable("_x", "x", (2, 1))
    table = ca.interpolant("table", "bspline", [np.linspace(-5, 5, 11)], np.linspace(-10, 10, 11))
    mixing = ca.MX.eye(2) + 0.1 * x @ x.T
    model.set_rhs("x", ca.solve(mixing, x, "qr"), process_noise=True)
    model.set_meas("y", table(x[0]) + x[1])
    model.setup()
    estimates = []
    for solver in ("auto", "ipopt"):
        mhe = MultirateMHE(model)
        mhe.set_param(n_horizon=3, t_step=1.0, solver=solver)
        mhe.set_covariances(P0=1.0, Q=0.1, R=0.1)
        mhe.setup()
        estimates.append([mhe.make_step([y]) for y in (1.0, 1.2, 0.7, 0.9, 1.1)])
        assert mhe.solver_stats["solver"] == solver.replace("auto", "fast")
    assert_allclose(*estimates, atol=1e-6)
