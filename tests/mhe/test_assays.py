"""Censored readings and outliers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import huber

from mrest_plugin import Below, InputError, MultirateMHE
from tests.mhe.linear import new_model
from tests.mhe.projects import scalar_mhe


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize(("limit", "expected"), [(1.0, 0.0), (-1.0, -2 / 3)])
def test_in_the_window_a_limit_pulls_only_from_above(limit, expected, solver):
    mhe = scalar_mhe(solver=solver)
    assert mhe.make_step([Below(limit)]) == pytest.approx(expected, abs=1e-7)
    assert mhe.innovations()[0].below.all()
    assert np.isnan(mhe.data["_y"]).all()


@pytest.mark.parametrize(("limit", "expected", "variance"), [(0.3, 0.0, 1.0), (-1.0, -0.5, 0.5)])
def test_behind_the_window_a_limit_acts_as_it_does_inside(limit, expected, variance):
    mhe = scalar_mhe(noise=False, n_horizon=2)
    for _ in range(5):
        mhe.make_step(None)
    mhe.add_measurement({"y": Below(limit)}, t=1.0)
    assert mhe.make_step(None) == pytest.approx(expected, abs=1e-9)
    assert pytest.approx(variance) == mhe.P


@pytest.mark.parametrize("age", [0, 4])
@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_hubers_cost_inside_and_behind_the_window(solver, age):
    mhe = scalar_mhe(noise=False, n_horizon=2, huber=1.5, solver=solver)
    for _ in range(5):
        mhe.make_step(None)
    mhe.add_measurement([20.0], t=5.0 - age)
    expected = minimize_scalar(lambda x: x**2 / 2 + huber(1.5, 20 - x)).x
    assert mhe.make_step(None) == pytest.approx(expected, abs=1e-6)
    assert [record.rejected.item() for record in mhe.innovations()] == [True]


def test_a_mistyped_assay_is_reported_and_costs_little():
    model = new_model("discrete")
    c, T = model.set_variable("_x", "c"), model.set_variable("_x", "T")
    model.set_rhs("c", 0.98 * c + 0.02, process_noise=True)
    model.set_rhs("T", 0.8 * T + 0.2 * c, process_noise=True)
    model.set_meas("T", T)
    model.set_meas("assay", c)
    model.setup()
    rng, truth = np.random.default_rng(0), [np.ones(2)]
    for w in 0.01 * rng.standard_normal((300, 2)):
        truth.append(np.array([[0.98, 0], [0.2, 0.8]]) @ truth[-1] + [0.02, 0] + w)
    truth = np.array(truth)
    y = truth[:, ::-1] + [0.1, 0.03] * rng.standard_normal(truth.shape)

    def run(factor, threshold):
        mhe, errors = MultirateMHE(model), []
        mhe.set_param(n_horizon=10, t_step=1.0, huber=threshold)
        mhe.set_covariances(P0=1e-3, Q=1e-4, R={"T": 0.1**2, "assay": 0.03**2})
        mhe.setup()
        mhe.x0 = truth[0]
        for k in range(1, 301):
            if k % 10 == 6:
                mhe.add_measurement({"assay": y[k - 6, 1] * (factor if k == 106 else 1)}, t=k - 6)
            errors.append(mhe.make_step({"T": y[k, 0]})[0, 0] - truth[k, 0])
            assert mhe.solver_stats["solver"] == "fast"
        flagged = [r.time for r in mhe.innovations() if r.rejected[-1] and "assay" in r.channels]
        return np.sqrt(np.mean(np.square(errors))), flagged

    clean, (robust, flagged) = run(1, None)[0], run(10, 2.0)
    assert 100.0 in flagged
    assert robust <= 1.1 * clean
    assert run(10, None)[0] > 5 * clean


def test_huber_needs_covariances():
    with pytest.raises(InputError, match="needs set_covariances"):
        scalar_mhe(covariances=False, huber=2.0)


def test_a_number_overrules_a_limit_of_the_same_instant():
    both, number = scalar_mhe(), scalar_mhe()
    for mhe in (both, number):
        mhe.make_step([-1.0])
    both.add_measurement([Below(0.5)])
    assert_allclose(both.make_step(None), number.make_step(None))
