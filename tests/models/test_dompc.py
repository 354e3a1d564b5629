import copy
import pickle
import subprocess
import sys

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from do_mpc.model import LinearModel, Model
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

from mrest_plugin import InputError, ModelError
from mrest_plugin.models.dompc.functions import ModelFunctions
from mrest_plugin.plants import cstr, ph

both_symbols = pytest.mark.parametrize("symbols", ["SX", "MX"])
both_types = pytest.mark.parametrize("model_type", ["discrete", "continuous"])


@pytest.fixture
def exact_only(monkeypatch):
    """Keep differences from standing in for a Jacobian that failed."""
    monkeypatch.setattr("mrest_plugin.models.dompc.functions._DIFFERENCE_STEP", np.nan)


def from_rates(rates, size, model_type="continuous", symbols="SX"):
    model = Model(model_type, symbols)
    x = model.set_variable("_x", "x", (size, 1))
    model.set_rhs("x", rates(x))
    model.setup()
    return model


def with_algebraic_state(model_type, symbols, equation=lambda x, z, a: z**3 + z - a * x):
    model = Model(model_type, symbols)
    x, z, a = (model.set_variable(*pair) for pair in [("_x", "x"), ("_z", "z"), ("_p", "a")])
    model.set_rhs("x", model.set_variable("_u", "u") - z)
    model.set_alg("balance", equation(x, z, a))
    model.set_meas("y", z * x)
    model.setup()
    return model


def with_everything(symbols="SX"):
    model = Model("discrete", symbols)
    level, pair = model.set_variable("_x", "level"), model.set_variable("_x", "pair", (2, 1))
    u, load = model.set_variable("_u", "u", (2, 1)), model.set_variable("_tvp", "load")
    a, b, c = (
        model.set_variable("_p", name, size) for name, size in zip("abc", (1, 2, 1), strict=True)
    )
    model.set_rhs("pair", b * pair + u, process_noise=True)
    model.set_rhs("level", a * level + load, process_noise=True)
    model.set_meas("both", c * pair)
    model.set_meas("sum", level + load, meas_noise=False)
    model.setup()
    return model


def differences(function, x, step=1e-5):
    moves = np.diag(step * np.abs(x))
    return ((function(x + moves) - function(x - moves)) / (2 * moves.diagonal()[:, None])).T


@both_symbols
def test_names_values_and_noise_follow_the_model(symbols):
    f = ModelFunctions(with_everything(symbols), 1.0, ["c", "b"], p={"a": 0.5})
    assert f.state_names == ("level", "pair[0]", "pair[1]", "b[0]", "b[1]", "c")
    assert f.channels == ("both[0]", "both[1]", "sum")
    assert f.input_names == ("u[0]", "u[1]")
    assert f.output_needs == {"tvp"}
    assert_array_equal(f.noise_map @ [1, 2, 3], [3, 1, 2, 0, 0, 0])
    x = [1, 2, 3, 4, 5, 6]
    for u in ([10, 20], {"u": [10, 20]}, pd.Series({"u[1]": 20, "u[0]": 10}), ca.DM([10, 20])):
        assert_array_equal(f.step(x, u=u, tvp={"load": 7}), [7.5, 18, 35, 4, 5, 6])
    assert f.step(x, u=[0, 0], tvp=0, p={"a": 3})[0] == 3
    assert f.step(x, u=[0, 0], tvp=0)[0] == 0.5
    assert_array_equal(f.output(x, tvp=7), [12, 18, 8])


@both_symbols
@both_types
@pytest.mark.usefixtures("exact_only")
def test_jacobians_match_differences_in_physical_units(model_type, symbols):
    model = cstr.make_model(model_type, parameters=["k0", "U"], symvar_type=symbols)
    f = ModelFunctions(model, cstr.T_STEP, ["k0", "U"])
    x, u = np.array([0.9, 326.0, 0.7, 7e10, 55.0]), [0.1, 301.0]
    end, F = f.linearise_step(x, 0.6, u)
    assert_allclose(end, f.step(x, 0.6, u), rtol=1e-8)
    relative = x / x[:, None]
    assert_allclose(F * relative, differences(lambda X: f.step(X, 0.6, u), x) * relative, atol=2e-5)
    assert_array_equal(f.linearise_output(x)[1], np.eye(5)[1:3])


@pytest.mark.parametrize("size", [0.0, 1e-12, 1e-4, 1e6])
@pytest.mark.parametrize("fastest", [3.0, 1e7])
@pytest.mark.usefixtures("exact_only")
def test_linear_flow_is_the_exponential_at_any_scale_and_at_rest(size, fastest):
    A = np.array([[-fastest, fastest, 0], [0, -0.2, 4], [0, -4, -0.2]])
    f = ModelFunctions(from_rates(lambda x: ca.DM(A) @ x, 3), 1.0)
    x = size * np.array([1.0, 0.0, -2.0])
    for dt in (0.0, 1e-9, 0.37, 2.0):
        assert_allclose(f.step(x, dt), expm(A * dt) @ x, atol=1e-7 * size)
        assert_allclose(f.linearise_step(x, dt)[1], expm(A * dt), atol=1e-7)


@pytest.mark.usefixtures("exact_only")
def test_a_large_model_uses_the_vector_graph():
    A = np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20)
    f = ModelFunctions(from_rates(lambda x: ca.sparsify(ca.DM(A)) @ x, 20), 1.0)
    assert_allclose(f.linearise_step(np.arange(20))[1], expm(A), atol=1e-8)


def robertson(x):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return ca.vertcat(-slow, slow - fast, fast)


def overflow(x):
    uptake = 1.6 * x[0] / (x[0] + 0.05)
    burnt = ca.fmin(uptake, 0.48)
    return ca.vertcat(1.4 - uptake * x[1], 0.5 * burnt * x[1], 0.4 * (uptake - burnt) * x[1])


@pytest.mark.parametrize(
    ("rates", "x", "dt"), [(robertson, [1, 0, 0], 40.0), (overflow, [1, 15, 0], 0.5)]
)
@pytest.mark.usefixtures("exact_only")
def test_stiff_and_kinked_models_match_scipy(rates, x, dt):
    f = ModelFunctions(from_rates(rates, 3), dt)
    reference = solve_ivp(
        lambda t, x: rates(x).full().ravel(), (0, dt), x, "LSODA", rtol=1e-11, atol=1e-15
    ).y[:, -1]
    assert_allclose(f.step(x), reference, rtol=1e-6)
    x = np.array(x) + 1e-5 * (rates is robertson) + 0.1 * (rates is overflow)
    end, F = f.linearise_step(x)
    assert_allclose(end, f.step(x), rtol=1e-6)
    assert_allclose(F[:, 0], differences(f.step, x, 1e-3)[:, 0], rtol=1e-3, atol=1e-6)


@both_symbols
@both_types
@pytest.mark.usefixtures("exact_only")
def test_algebraic_states_are_eliminated(model_type, symbols):
    f = ModelFunctions(with_algebraic_state(model_type, symbols), 0.5, ["a"])
    x = np.array([2.0, 5.0])

    def root(x):
        return brentq(lambda z: z**3 + z - 5 * x, -9, 9, xtol=1e-14)

    flow = solve_ivp(lambda t, x: [1 - root(x[0])], (0, 0.5), [2.0], rtol=1e-11, atol=1e-12)
    expected = flow.y[0, -1] if f.continuous else -1.0
    assert_allclose(f.step(x, u=1), [expected, 5], rtol=1e-7)
    assert_allclose(np.append(*f.rhs_arguments([x], u=1)), [2, 5, 2, 1])
    assert_allclose(f.output([x, [0, 5]]), [[4], [0]], atol=1e-13)
    assert_allclose(
        f.linearise_step(x, u=1)[1], differences(lambda X: f.step(X, u=1), x, 1e-3), atol=1e-5
    )
    assert_allclose(f.linearise_output(x)[1], differences(f.output, x), atol=1e-8)


def test_the_guess_picks_the_root_and_tiny_equations_are_solved():
    model = with_algebraic_state("discrete", "SX", lambda x, z, a: z**2 - a * x)
    for z0, sign in [(None, 1), ({"z": -3}, -1)]:
        f = ModelFunctions(model, 1.0, p=[1e-14], z0=z0)
        assert_allclose(f.output([4.0]), [sign * 8e-7], rtol=1e-13)
    with pytest.raises(ModelError, match=r"algebraic.*z0"):
        f.output([-4.0])


@pytest.mark.usefixtures("exact_only")
def test_a_charge_balance_as_an_algebraic_equation():
    model, K = Model("continuous"), ph.KW / ph.KX
    x, xi = model.set_variable("_x", "x", (3, 1)), model.set_variable("_z", "xi")
    model.set_rhs("x", (ca.DM([1.2e-3, 5.3e-4, 6.625e-4]) - 1.265 * x) / 2.5)
    b, c = K + x[2] + x[1] - x[0], (x[1] - x[0] - ph.KX) * K
    model.set_alg("charge", xi**3 + b * xi**2 + c * xi - K * ph.KW)
    model.set_meas("pH", -ca.log10(xi))
    model.setup()
    implicit, explicit = ModelFunctions(model, 5.0), ModelFunctions(ph.make_model(), ph.T_STEP)
    for method in ("linearise_step", "linearise_output"):
        step = {"dt": 5.0} if method == "linearise_step" else {}
        expected = getattr(explicit, method)(ph.X0, u=ph.INPUTS, **step)
        for found, wanted in zip(getattr(implicit, method)(ph.X0), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-6, atol=1e-12)


@pytest.mark.usefixtures("exact_only")
@pytest.mark.parametrize("x", [[1.0, 0.0], [0.5, 1e-6]])
def test_a_stiff_dae_equals_its_ode(x):
    model = Model("continuous")
    states, rest = model.set_variable("_x", "x", (2, 1)), model.set_variable("_z", "rest")
    model.set_rhs("x", robertson(ca.vertcat(states, rest))[:2])
    model.set_alg("total", ca.sum1(states) + rest - 1)
    model.setup()
    ode = from_rates(lambda x: robertson(ca.vertcat(x, 1 - ca.sum1(x)))[:2], 2)
    found, expected = (np.append(*ModelFunctions(m, 40).linearise_step(x)) for m in (model, ode))
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(("level", "end", "slope"), [(4, 0.25, 0.25), (1, 0, 0), (-1, -1, 1)])
def test_a_tank_may_run_dry(level, end, slope):
    f = ModelFunctions(from_rates(lambda x: -ca.sqrt(ca.fmax(x, 0)), 1), 3.0)
    assert_allclose(f.step([level]), end, atol=1e-8)
    assert_allclose(np.append(*f.linearise_step([level])), [end, slope], atol=1e-5)


@pytest.mark.usefixtures("exact_only")
def test_linear_model_and_a_model_with_no_scalar_form():
    model = LinearModel("continuous")
    model.set_variable("_x", "x", (2, 1))
    model.set_variable("_u", "u")
    A = np.array([[0.0, 1.0], [0.0, 0.0]])
    model.setup(A, np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]]))
    assert_allclose(ModelFunctions(model, 2.0).step([1, 1], u=3), [9, 7])

    table = ca.interpolant("table", "bspline", [np.linspace(-1, 3, 9)], np.linspace(1, -3, 9))
    model = from_rates(lambda x: ca.solve(ca.MX(2) + 0 * x, table(x), "qr"), 1, symbols="MX")
    end, F = ModelFunctions(model, 2.0).linearise_step([2.0])
    assert_allclose([end[0], F[0, 0]], [2 / np.e, 1 / np.e], rtol=1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda: from_rates(overflow, 3, symbols="MX"),
        lambda: from_rates(robertson, 3),
        lambda: with_algebraic_state("continuous", "MX"),
    ],
)
def test_results_do_not_depend_on_company_history_or_copying(build):
    model = build()
    f = ModelFunctions(model, 1.0, ["a"] * model.n_p)
    points, u = np.random.default_rng(0).uniform(0.1, 2, (4, f.dim_x)), np.ones(f.dim_u)
    together = f.step(points, u=u)
    F = f.linearise_step(points[0], u=u)[1]
    for other in (f, copy.deepcopy(f), pickle.loads(pickle.dumps(f))):
        assert_array_equal([other.step(x, u=u) for x in points[::-1]], together[::-1])
        assert_array_equal(other.linearise_step(points[0], u=u)[1], F)


@pytest.mark.parametrize("rates", [lambda x: x**2, lambda x: ca.sqrt(-x)])
def test_a_failed_integration_is_a_quiet_error(rates, capfd):
    f = ModelFunctions(from_rates(rates, 1), 2.0)
    for method in (f.step, f.linearise_step):
        with pytest.raises(ModelError, match="could not be integrated over 2"):
            method([1.0])
    assert capfd.readouterr() == ("", "")


def test_bad_arguments_are_named():
    model = with_everything()
    f, x = ModelFunctions(model, 1.0, ["b"], p={"c": 1}, tvp=[0]), np.ones(5)
    for call, message in [
        (lambda: ModelFunctions("model", 1.0), "do_mpc.model.Model"),
        (lambda: ModelFunctions(Model("discrete"), 1.0), "setup"),
        (lambda: ModelFunctions(model, 0.0), "t_step"),
        (lambda: ModelFunctions(model, 1.0, "b"), "list of parameter names"),
        (lambda: ModelFunctions(model, 1.0, ["d"]), r"'d'.*\['a', 'b', 'c'\]"),
        (lambda: ModelFunctions(model, 1.0, ["b"], p={"b": [1, 2]}), "name in p.*'b'"),
        (lambda: f.step(x, p={"a": 1}), r"u must give.*u\[0\]"),
        (lambda: f.step(x, u=[1, 2]), r"p must give.*'a'"),
        (lambda: f.step(x, u=[1, np.nan], p={"a": 1}), "u must be finite"),
        (lambda: f.step(x, 0.5, u=[1, 2], p={"a": 1}), "whole multiple"),
        (lambda: f.output(x[:4]), r"x must have shape \(5,\)"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_do_mpc_is_not_imported():
    script = "import sys, mrest_plugin.models.dompc; sys.exit('do_mpc' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
