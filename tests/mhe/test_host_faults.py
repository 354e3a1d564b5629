"""Where do-mpc's MHE is wrong, this one gives the right value."""

import copy
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import MultirateMHE, SolverError
from tests.mhe.linear import new_model
from tests.mhe.projects import pendulum, pendulum_mhe, pendulum_readings, scalar_mhe


def test_a_scaled_parameter_reaches_every_expression_in_its_own_units():
    def run(scaling):
        model = new_model("discrete")
        x, g = model.set_variable("_x", "x"), model.set_variable("_p", "g")
        model.set_rhs("x", x)
        model.set_meas("y", g * x)
        model.set_expression("twice", 2 * g)
        model.setup()
        mhe = MultirateMHE(model, ["g"])
        mhe.set_param(n_horizon=3, t_step=1.0, meas_from_data=True)
        mhe.set_objective((1 + g**2) * mhe._v.cat**2, 1e8 * (mhe._x.cat - mhe._x_prev.cat) ** 2)
        mhe.set_nl_cons("limit", mhe._p_est["g"], ub=4.0)
        mhe.scaling["_p_est", "g"] = scaling
        mhe.setup()
        mhe.x0, mhe.p_est0 = 1.0, 2.9
        mhe.set_initial_guess()
        results = []
        for y in (3.0, 3.0, 5.0, 5.0, 5.0):
            mhe.make_step(np.array([y]))
            results.append((float(mhe.p_est0["g"]), mhe.data["_aux", "twice"][-1, 0]))
        return np.array(results)

    scaled = run(10.0)
    assert_allclose(scaled[[0, -1]], [[3, 6], [4, 8]], rtol=1e-6)
    assert_allclose(scaled, run(1.0), rtol=1e-6)


def test_a_nan_is_skipped():
    mhe = scalar_mhe(covariances=False, noise=False, n_horizon=3)
    estimates = [mhe.make_step(np.array([y])).item() for y in (1.0, np.nan, 2.0)]
    first = 3 / 4
    second = (first + 1 + 1) / 3
    assert_allclose(estimates, [first, second, (second + 1 + 2) / 3])
    assert mhe.data["success"].all()


@pytest.mark.parametrize("covariances", [True, False])
def test_the_first_reading_counts_once(covariances):
    mhe = scalar_mhe(covariances=covariances, arrival_cost="ekf")
    assert mhe.make_step(np.ones(1)) == pytest.approx(2 / 3)
    assert pytest.approx(2 / 3) == mhe.P


def test_the_fixed_arrival_cost_keeps_the_hosts_padding():
    assert scalar_mhe(arrival_cost="fixed").make_step([1.0]) == pytest.approx(0.993, abs=5e-4)


@pytest.mark.parametrize("covariances", [True, False])
def test_bounds_reach_the_newest_state_without_collocation_checks(covariances):
    def bound(mhe):
        mhe.bounds["lower", "_x", "x"] = 0.0

    mhe = scalar_mhe(bound, covariances, cons_check_colloc_points=False)
    assert mhe.make_step(np.array([-1.0])) == 0.0


@pytest.mark.parametrize("arrival_cost", ["fixed", "enkf"])
@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_a_deep_copy_is_independent(symbols, arrival_cost):
    original, reference, other = (
        pendulum_mhe(model=pendulum(symbols=symbols), arrival_cost=arrival_cost) for _ in range(3)
    )
    readings = pendulum_readings(16)
    for y in readings[:8]:
        for mhe in (original, reference, other):
            mhe.make_step(y)
    twin = copy.deepcopy(original)
    for mhe in (twin, other):
        mhe.bounds["lower", "_x", "rate"] = -0.9
        mhe.add_measurement({"speed": -0.5}, t=0.7)
    for y in readings[8:]:
        assert (twin.make_step(0.9 * y) == other.make_step(0.9 * y)).all()
        assert (original.make_step(y) == reference.make_step(y)).all()
    assert (twin.data["_y"] == other.data["_y"]).all()
    assert (original.data["_y"] == readings).all()


def test_a_copy_made_before_setup_can_be_set_up():
    copies = []
    original = pendulum_mhe(prepare=lambda mhe: copies.append(copy.deepcopy(mhe)))
    (twin,) = copies
    twin.setup()
    twin.x0, twin.p_est0 = original.x0, original.p_est0
    twin.set_initial_guess()
    y = pendulum_readings()[0]
    assert_allclose(twin.make_step(y), original.make_step(y))


@pytest.mark.skipif(not shutil.which("gcc"), reason="compile_nlp needs a C compiler")
def test_compile_nlp_serves_both_solvers_and_notices_a_stale_library(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for horizon in (2, 3):
        compiled, plain = (scalar_mhe(n_horizon=horizon) for _ in range(2))
        compiled.compile_nlp()
        for solver, y in zip(["auto", "ipopt"] * 2, (1.0, 2.0, 0.5, 3.0), strict=True):
            compiled.settings.solver = solver
            assert compiled.make_step([y]) == pytest.approx(plain.make_step([y]))
    compiled.compile_nlp(compiler_command="exit 1")  # the library is current, so this is not run
    with pytest.raises(SolverError, match="exit 1"):
        compiled.compile_nlp(overwrite=True, compiler_command="exit 1")


def test_data_does_not_copy_its_history_at_each_step():
    mhe, moves, last = scalar_mhe(), 0, None
    for k in range(300):
        mhe.make_step([float(k)])
        moves += last is None or not np.shares_memory(last, mhe.data["_y"])
        last = mhe.data["_y"]
    assert moves <= 6
    assert (last.ravel() == np.arange(300)).all()
