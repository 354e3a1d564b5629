"""Variable selection and held parameters in the MHE."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import qr

from mrest_plugin import MultirateMHE
from tests.mhe.linear import System, new_model, state_of


def product_mhe(**settings):
    """x+ = 0.5 x + a b u, where the true product is 3."""
    model = new_model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    a, b = model.set_variable("_p", "a"), model.set_variable("_p", "b")
    model.set_rhs("x", 0.5 * x + a * b * u, process_noise=True)
    model.set_meas("y", x)
    model.setup()
    mhe = MultirateMHE(model, ["a", "b"])
    mhe.set_param(n_horizon=5, t_step=1.0, selection_cutoff=0.05, selection_keep=["x"])
    mhe.set_param(**settings)
    mhe.set_covariances(P0=0.01, Q=1e-4, R=1e-4, P_p=0.09)
    mhe.setup()
    mhe.x0, mhe.p_est0 = 6.0, [1.3, 2.0]
    mhe.set_initial_guess()
    return mhe


@pytest.mark.parametrize(
    "settings",
    [{"arrival_cost": kind} for kind in ("ekf", "ukf", "enkf", "smoothed", "fixed")]
    + [{"solver": "ipopt"}, {"selection_span": 3.0}, {"selection_span": 12.0}],
    ids=str,
)
def test_of_two_confounded_parameters_one_stays_and_the_product_converges(settings):
    mhe, rng, x, waiting = product_mhe(**settings), np.random.default_rng(0), 6.0, {}
    delay = 3 if settings.get("arrival_cost") == "fixed" else 8
    for k in range(1, 61):
        u = rng.uniform(0.5, 1.5)
        x = 0.5 * x + 3 * u + 0.01 * rng.standard_normal()
        y = x + 0.01 * rng.standard_normal()
        if k % 4 == 0:
            waiting[k], y = y, np.nan
        if k - delay in waiting:
            mhe.add_measurement([waiting[k - delay]], t=k - delay)
        mhe.make_step([y], u=u)
        assert mhe.solver_stats["solver"] == settings.get("solver", "fast")
    _, a, b = state_of(mhe)
    assert b == 2.0
    assert a * b == pytest.approx(3.0, rel=0.01)
    assert mhe.selected == ["x", "a"]
    assert not mhe.data["selected"][:, 2].any()
    assert mhe.P[2, 2] == pytest.approx(0.09)


@pytest.mark.parametrize("span", [None, 2.0, 7.0])
def test_the_order_is_that_of_a_pivoted_qr_of_the_rows_that_were_read(span):
    rng = np.random.default_rng(1)
    system = System.random(rng, n_x=3, n_y=2, n_p=3)
    mhe = system.mhe(3, selection_count=5, selection_normalisation="prior", selection_span=span)
    for y in rng.standard_normal((11, 1)):
        system.step(mhe, [*y, np.nan], 0.0)
    for step in (6, 11):
        system.late(mhe, step, 1, 0.5)
    system.step(mhe, [0.1, 0.2], 0.0)
    first = 0 if span is None else 12 - int(span)
    S = [
        system.C[i] @ np.linalg.matrix_power(system.A, k - first) / system.R[i, i] ** 0.5
        for k, i, _ in system.readings
        if k > first
    ] * np.sqrt(system.P0.diagonal())
    before = mhe.data["selected"][-2]
    order = qr(S * (1 + 0.05 * before), pivoting=True)[2][: min(5, np.linalg.matrix_rank(S))]
    assert mhe.selected == [mhe.state_names[i] for i in order]


def test_an_unselected_state_is_held_at_the_start_however_short_the_horizon():
    rng = np.random.default_rng(2)
    system = System.random(rng, n_x=2, n_y=1)
    system.Q, system.P0 = np.diag([0.1, 0.0]), np.eye(2)
    mhe = system.mhe(2, selection_count=1, selection_keep=["x[0]"])
    system.P0 = np.diag([1.0, 0.0])
    for y in rng.standard_normal((8, 1)):
        assert_allclose(system.step(mhe, y, 0.0), system.batch()[0][-1], atol=1e-8)
    mhe.settings.selection_count, system.P0 = 2, np.eye(2)
    assert_allclose(system.step(mhe, [0.3], 0.0), system.batch()[0][-1], atol=1e-8)


def test_over_a_finite_span_an_unselected_state_follows_the_model_from_its_last_estimate():
    rng = np.random.default_rng(2)
    system = System.random(rng, n_x=2, n_y=1)
    mhe = system.mhe(4, selection_count=1, selection_keep=["x[0]"], selection_span=4.0)
    for y in rng.standard_normal((8, 1)):
        start = mhe.opt_x_num["_x", 1, -1].full()
        system.step(mhe, y, 0.0)
        w = np.hstack(mhe.opt_x_num["_w"])
        assert w[0].any()
        assert not w[1].any()
        assert float(mhe.opt_x_num["_x", 0, -1, "x", 1]) == pytest.approx(start[1, 0])


def test_a_held_parameter_keeps_its_value_and_uncertainty_and_loses_no_reading():
    rng = np.random.default_rng(3)
    system = System.random(rng, n_p=2)
    mhe = system.mhe()
    for y in rng.standard_normal((5, 3)):
        system.step(mhe, y, 0.3)
    value, variance = state_of(mhe)[4], mhe.P[4, 4]
    mhe.hold("p[1]")
    for y in rng.standard_normal((6, 3)):
        system.step(mhe, y, 0.3)
        x, P = (result[-1] for result in system.batch())
        regression = P[:, 4] / P[4, 4]
        assert state_of(mhe)[4] == value
        assert_allclose(state_of(mhe), x + regression * (value - x[4]), atol=1e-8)
        assert_allclose(
            mhe.P, P + np.outer(regression, regression) * (variance - P[4, 4]), atol=1e-8
        )
    assert mhe.selected == ["x[0]", "x[1]", "x[2]", "p[0]"]
    mhe.release("p")
    system.step(mhe, [0.1, 0.2, 0.3], 0.0)
    assert_allclose(state_of(mhe), system.batch()[0][-1], atol=1e-8)


@pytest.mark.parametrize("host_objective", [False, True])
def test_a_held_parameter_does_not_drift(host_objective):
    def weights(mhe):
        mhe.set_default_objective(np.eye(3), np.eye(3), np.eye(1), np.eye(3))

    rng = np.random.default_rng(4)
    system = System.random(rng, n_p=1, drift=0.1)
    mhe = system.mhe(before_setup=weights if host_objective else None)
    mhe.hold("p")
    for y in rng.standard_normal((6, 3)):
        system.step(mhe, y, 0.3)
    assert_allclose(mhe.smooth()[1][-3:, 3], system.x0[3])
    assert mhe.solver_stats["solver"] == "fast"
