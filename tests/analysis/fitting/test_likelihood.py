"""The recursion against a joint density, against the filter itself, and against differences."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from do_mpc.model import Model
from numpy.testing import assert_allclose

import mrest_plugin as mp
from mrest_plugin.analysis.fitting.likelihood.residuals import whiten
from mrest_plugin.analysis.fitting.problem import Problem
from mrest_plugin.analysis.fitting.unknowns import read_parameters
from mrest_plugin.plants import column
from tests.analysis.fitting.cases import Culture, Lags, as_log, as_mhe


def problem_of(estimator, log, parameters, per_run=(), **options):
    logs = [log] * (1 + bool(per_run))
    options = [{"predict_args": None, **options} for _ in logs]
    chosen = {"states": None, "channels": None, "per_run": per_run}
    return Problem(estimator, logs, options, read_parameters(parameters), **chosen)


def check(problem, tolerance=1e-9):
    """The recursion must be the filter, and have its own derivatives."""
    (run, *_), (by_filter, *_) = problem.recursions(), problem.filter_runs()
    vector = problem.unknowns.guess * np.linspace(0.9, 1.1, len(problem.unknowns.guess))

    def height(at):
        return run.residuals(at).log_likelihood()

    if not problem.unknowns.per_run:
        expected = by_filter.residuals(vector).log_likelihood()
        assert height(vector) == pytest.approx(expected, rel=tolerance)
    sizes = problem.unknowns.sizes(vector)
    forward, backward = run.score(vector, np.nan * sizes).gradient, run.gradient(vector)
    differences = [(height(vector + h) - height(vector - h)) / 2e-6 for h in np.diag(1e-6 * sizes)]
    assert_allclose(forward * sizes, differences, rtol=1e-5, atol=1e-5)
    assert_allclose(backward * sizes, forward * sizes, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("estimator", [Lags.ekf, Lags.mhe, lambda: Lags.matrix_filter])
@pytest.mark.parametrize("per_run", [[], ["gain"]])
def test_it_equals_the_joint_density_of_a_linear_model(estimator, per_run):
    rng = np.random.default_rng(0)
    logs = [Lags.simulate(rng, 24, spread=0.2) for _ in range(3)]
    options = {"per_run": per_run, "inputs": ["u"], "states": [0], "channels": []}
    fitted = mp.fit(estimator(), logs, Lags.guess, **options)
    spread = fitted.spreads["value"].sum()
    expected = sum(Lags.log_density(x, fitted.values, fitted.Q, fitted.R, spread) for x in logs)
    assert fitted.log_likelihood == pytest.approx(expected, abs=1e-8)
    assert fitted.converged


def test_correlated_noise():
    kf, log = Lags.ekf(), Lags.simulate(np.random.default_rng(0), 30)
    kf.Q, kf.R = np.array([[0.1, 0.05], [0.05, 0.1]]), np.array([[0.1, -0.06], [-0.06, 0.1]])
    problem = problem_of(kf, log, Lags.guess)
    check(problem)
    vector = np.array([0.8, 0.5, 2.0, 0.5, 2.0, 3.0, 0.7])
    noise = problem.unknowns.noise(vector, problem.source.driver.noise())
    expected = Lags.log_density(log, Lags.true, noise.Q, noise.R)
    assert problem.recursions()[0].residuals(vector).log_likelihood() == pytest.approx(expected)


def untidy(log):
    """Off the grid, with replicates, variances of their own, and limits near and far."""
    rng, lab = np.random.default_rng(1), log[log["channel"] == "lab"]
    lab = lab.assign(time=lab["time"] + rng.uniform(0, 0.2, len(lab)), below=False)
    lab.iloc[[3, 8], -1] = True
    lab.iloc[8, 2] -= 2
    lab = lab.assign(above=np.arange(len(lab)) == 5)
    again = lab[1:3].assign(value=lab["value"] + 0.1, variance=0.02)
    return pd.concat([log[log["channel"] != "lab"].assign(below=False, above=False), lab, again])


@pytest.mark.parametrize("exact_times", [False, True])
def test_a_nonlinear_model_with_untidy_readings(exact_times):
    kf = Culture.ekf(
        project=lambda x: np.clip(x, [0, 0.9], [4, np.inf]), relative_noise={"lab": 0.03}
    )
    if exact_times:
        kf.set_continuous(kf.Q)
    log = untidy(Culture.simulate(np.random.default_rng(0), 40))
    jumps = [
        {"time": 0.0, "state": "food", "shift": 0.2},
        {"time": 2.0, "state": "food", "shift": 1.0, "variance": 0.1, "arrival": 5.0},
        {"time": 2.05, "state": "food", "scale": 0.9},
        {"time": 6.6, "state": "cells", "scale": 0.95, "shift": 0.1},
        {"time": 30.0, "state": "cells", "scale": 0.5},
    ]
    check(problem_of(kf, log, Culture.guess, jumps=jumps), 1e-6)
    check(problem_of(kf, log, Culture.guess, ["rate", "cells"], jumps=jumps))


def vessel(kind, algebraic, speed=1.0):
    model = Model(kind)
    x, k = model.set_variable("_x", "x"), model.set_variable("_p", "k")
    warm = model.set_variable("_tvp", "warm")
    flow = k * x
    if algebraic:
        flow = model.set_variable("_z", "flow")
        model.set_alg("balance", 1e-9 * (flow + flow**3 - k * x))
    change = speed * (warm - flow)
    model.set_rhs("x", change if kind == "continuous" else x + change, process_noise=True)
    model.set_meas("y", flow if kind == "continuous" else ca.sin(x))
    model.setup()
    kf = mp.MultirateExtendedKalmanFilter.from_model(model, 1.0)
    kf.x[:] = 1.0
    return kf


@pytest.mark.parametrize(
    "kf",
    [
        lambda: vessel("continuous", True),
        lambda: vessel("discrete", True),
        lambda: vessel("continuous", False, speed=200.0),
    ],
    ids=["continuous DAE", "discrete DAE", "stiff"],
)
def test_algebraic_states_stiffness_and_time_varying_parameters(kf):
    log = as_log([(t, "y", np.cos(t)) for t in range(12)])
    arguments = {"predict_args": lambda t: {"tvp": [1.0 + (t > 5)]}}
    check(problem_of(kf(), log, {"k": 0.5, "x": 1.2}, **arguments), 1e-5)


def test_a_model_too_large_for_a_scalar_graph():
    kf = mp.MultirateExtendedKalmanFilter.from_model(column.make_model(n=16, assays=False), 1.0)
    kf.x, kf.P, kf.Q, kf.R = column.steady_state(16), 1e-4 * np.eye(16), 1e-6 * np.eye(16), 1e-3
    log = as_log([(t, name, 0.4) for t in range(3) for name in kf.channels])
    kf.Q[2:] = 0
    check(problem_of(kf, log, {}, inputs=lambda t: 3.0), 1e-5)


@pytest.mark.parametrize("exact_times", [False, True])
def test_an_mhe_has_its_noise_on_the_rate(exact_times):
    model = Model("continuous")
    x, k, d = (model.set_variable(*name) for name in (("_x", "x"), ("_p", "k"), ("_p", "d")))
    model.set_rhs("x", d - k * x, process_noise=True)
    model.set_meas("y", x)
    model.setup()
    settings = {"collocation_deg": 5, "exact_times": exact_times}
    noise = {"P0": 1.0, "Q": 0.5, "R": 0.1, "P_p": 1, "Q_p": 0.2}
    mhe = as_mhe(model, 0.5, [1], {"k": 2.0, "d": 0.0}, ["d"], settings, **noise)
    log = as_log([(t / 2 - 0.1 * (t % 3), "y", np.cos(t)) for t in range(1, 12)])
    problem = problem_of(mhe, log, {"k": 2.0})
    found = problem.recursions()[0].residuals(problem.unknowns.guess).log_likelihood()
    mp.replay(mhe, log)
    assert found == pytest.approx(whiten(mhe.innovations()).log_likelihood(), abs=1e-5)


def test_python_code_in_a_filter_is_honoured_by_running_it():
    class Leaky(mp.MultirateExtendedKalmanFilter):
        def predict(self, u=None):
            super().predict(0.5 * u)

    log = Lags.simulate(np.random.default_rng(0), 15)
    assert problem_of(Lags.ekf(project=lambda x: np.maximum(x, 0)), log, Lags.guess).recursions()
    assert not problem_of(Lags.ekf(project=np.abs), log, Lags.guess).recursions()
    leaky, options = Leaky.from_model(Lags.model(), 1.0), {"states": [], "channels": []}
    plain = mp.MultirateExtendedKalmanFilter.from_model(Lags.model(), 1.0)
    ours, usual = (mp.fit(kf, log, Lags.guess, **options).values["gain"] for kf in (leaky, plain))
    assert ours == pytest.approx(2 * usual, rel=1e-2)
