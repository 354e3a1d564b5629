import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, fsolve

from mrest_plugin.models.dompc.functions import ModelFunctions
from mrest_plugin.plants import column, cstr, ph, reactor, three_tanks

CSTR_VARIANCES = (cstr.NOISE * cstr.steady_state()) ** 2


@pytest.mark.parametrize(
    ("plant", "process", "readings"),
    [
        (column, column.Q, column.R.diagonal()),
        (cstr, CSTR_VARIANCES, CSTR_VARIANCES[1:]),
        (ph, ph.Q, ph.R),
        (reactor, reactor.Q.diagonal(), reactor.R.diagonal()),
        (three_tanks, three_tanks.Q.diagonal(), three_tanks.R.diagonal()),
    ],
)
def test_a_run_is_its_model_plus_the_stated_noise(plant, process, readings):
    run, f = plant.simulate(1000, seed=1), ModelFunctions(plant.make_model(), plant.T_STEP)
    predicted = [f.step(x, u=u) for x, u in zip([run.x0, *run.x[:-1]], run.u, strict=True)]
    assert_allclose(np.mean((run.x - predicted) ** 2, axis=0), process, rtol=0.15)
    assert_allclose(np.mean((run.y - f.output(run.x)) ** 2, axis=0), readings, rtol=0.15)
    assert_array_equal(plant.simulate(1000, np.random.default_rng(1)).y, run.y)


@pytest.mark.parametrize(("plant", "tolerance"), [(cstr, 1e-4), (ph, 1e-9), (reactor, 1e-8)])
def test_discrete_and_continuous_models_agree(plant, tolerance):
    run = plant.simulate(20)
    discrete, continuous = (
        ModelFunctions(plant.make_model(kind), plant.T_STEP).step(run.x, u=run.u[0])
        for kind in ("discrete", "continuous")
    )
    assert_allclose(discrete, continuous, rtol=tolerance)


def test_the_cstr_rests_at_its_steady_state_in_either_units():
    f = ModelFunctions(cstr.make_model(), cstr.T_STEP)
    assert_allclose(f.step(cstr.steady_state(), 100, cstr.INPUTS), cstr.steady_state(), rtol=5e-4)
    names = list(cstr.PARAMETERS)
    f = ModelFunctions(cstr.make_model(parameters=names, nominal=True), cstr.T_STEP, names)
    run = cstr.simulate(1, nominal=True, noise=0.0)
    assert_allclose(f.step(np.ones(11), u=run.u[0])[:3], run.x[0])
    assert_allclose(cstr.simulate(400, noise=0.0).x[9::10, 2], cstr.STATES["h"])


@pytest.mark.parametrize("acid", [1.9e-3, 1.0e-3, 9.7e-4, 9.3e-4, 5.4e-4, 5.0e-4, 0.0])
def test_ph_and_its_gradient_solve_the_charge_balance(acid):
    base, buffer, K = 5.4e-4, 4.3e-4, ph.KW / ph.KX

    def excess_charge(value):
        xi = 10.0**-value
        return xi + base - acid + buffer * xi / (xi + K) - ph.KW / xi

    expected = brentq(excess_charge, 1, 13, xtol=1e-14)
    xi = 10.0**-expected
    slope = -1 / (np.log(10) * (xi + buffer * K * xi / (xi + K) ** 2 + ph.KW / xi))
    x = ca.SX.sym("x", 3)
    function = ca.Function("ph", [x], [ph.ph_of(x), ca.gradient(ph.ph_of(x), x)])
    value, gradient = function([acid, base, buffer])
    assert float(value) == pytest.approx(expected, abs=1e-11)
    assert_allclose(gradient.full().ravel(), slope * np.array([1, -1, -xi / (xi + K)]), rtol=1e-8)


def test_the_ph_process_settles_near_five():
    f = ModelFunctions(ph.make_model(), ph.T_STEP)
    assert f.output(ph.X0)[0] == pytest.approx(6.02, abs=0.005)
    assert f.output(f.step(ph.X0, 50, ph.INPUTS))[0] == pytest.approx(4.97, abs=0.005)


def test_the_reactor_has_three_steady_states_and_the_middle_one_is_unstable():
    f = ModelFunctions(reactor.make_model(), reactor.T_STEP)
    for listed, stable in zip(reactor.STEADY_STATES, (True, False, True), strict=True):
        found = fsolve(lambda x: f.step(x, u=reactor.FEED) - x, listed)
        assert_allclose(found, listed, rtol=4e-4)
        F = f.linearise_step(found, u=reactor.FEED)[1]
        assert (np.abs(np.linalg.eigvals(F)).max() < 1) == stable


@pytest.mark.parametrize("n", [4, 9, 32, 320])
def test_the_column_follows_its_stage_balances_and_rests_at_its_steady_state(n):
    model, x = column.make_model(n=n), np.random.default_rng(n).uniform(size=n)
    rates = ca.Function("rates", [model.x, model.u, model.w], [model._rhs])
    alpha, L, V = 1.6 ** (32 / n), 0.2 * 3.3, 0.2 * 3.3 + 0.2
    y, liquid = alpha * x / (1 + (alpha - 1) * x), L + 0.4 * (np.arange(n) >= n // 2)
    trays = [
        liquid[i - 1] * x[i - 1] - liquid[i] * x[i] + V * (y[i + 1] - y[i]) + 0.2 * (i == n // 2)
        for i in range(1, n - 1)
    ]
    ends = V * (y[1] - x[0]) / 0.5, (L + 0.4) * x[-2] - 0.2 * x[-1] - V * y[-1]
    expected = [ends[0], *np.divide(trays, 0.25), ends[1]]
    assert_allclose(rates(x, 3.3, 0).full().ravel(), expected, atol=1e-12)
    assert_allclose(rates(column.steady_state(n), column.REFLUX, 0).full(), 0, atol=1e-11)


def test_the_columns_assays_arrive_late_with_their_sample_times():
    run = column.simulate(60, n=8)
    due = {k + 1: found for k in range(60) if (found := column.assays_due(run, k))}
    assert {arrival: t for arrival, (_, t) in due.items()} == {35: 20.0, 55: 40.0}
    assert due[35][0] == {"distillate": run.y[19, 4], "bottoms": run.y[19, 5]}
