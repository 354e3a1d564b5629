"""The arrival costs other than "ekf", and the fixed structure."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import InputError, MrestWarning, MultirateMHE
from tests.mhe.linear import System, new_model, state_of
from tests.mhe.projects import pendulum, pendulum_mhe, pendulum_readings, scalar_mhe


def test_the_ensemble_approaches_the_kalman_filter_as_it_grows():
    def error(size, seed):
        rng = np.random.default_rng(0)
        system = System.random(rng, n_y=1)
        mhe = system.mhe(1, arrival_cost="enkf", ensemble_size=size, seed=seed)
        for y in rng.standard_normal((10, 1)):
            system.step(mhe, y, 0.2)
        xs, Ps = system.batch()
        return np.linalg.norm(state_of(mhe) - xs[-1]) + np.linalg.norm(mhe.P - Ps[-1])

    small, large = (np.mean([error(size, seed) for seed in range(4)]) for size in (30, 12000))
    assert large < small / 8  # 20 times in expectation
    assert large < 0.03


@pytest.mark.parametrize("arrival_cost", ["ukf", "enkf"])
def test_arrival_order_does_not_matter_to_a_sampling_arrival_cost(arrival_cost):
    punctual, late = (
        pendulum_mhe(model=pendulum(algebraic=True), arrival_cost=arrival_cost) for _ in range(2)
    )
    readings = pendulum_readings(14)
    for y in readings:
        punctual.make_step(y)
        late.make_step(y * [1, np.nan, 1])
    for k in np.random.default_rng(0).permutation(14):
        late.add_measurement({"speed": readings[k, 1]}, t=0.1 * (k + 1))
    assert_allclose(late.make_step(readings[-1]), punctual.make_step(readings[-1]), atol=1e-7)


def test_the_unscented_prior_has_the_moments_of_a_square():
    model = new_model("discrete")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", x**2)
    model.set_meas("y", x)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=1, t_step=1.0, arrival_cost="ukf", kappa=2.0)
    mhe.set_covariances(P0=0.04, R=1.0)
    mhe.setup()
    mhe.x0 = 1.0
    mhe.make_step(None)
    assert mhe.make_step(None) == pytest.approx((1 + 0.04) ** 2)
    assert mhe.smooth()[2][1] == pytest.approx(4 * 0.04 + 2 * 0.04**2)


def test_sigma_points_outside_the_models_domain_fall_back_to_a_linearised_step():
    model = new_model("discrete")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", x, process_noise=True)
    model.set_meas("y", ca.log(x))
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=1, t_step=1.0, arrival_cost="ukf")
    mhe.set_covariances(P0=4.0, Q=1e-4, R=1e-4)
    mhe.setup()
    mhe.x0 = 1.0
    with pytest.warns(MrestWarning, match="linearised step"):
        estimates = [mhe.make_step([0.1]) for _ in range(5)]
    assert estimates[-1] == pytest.approx(np.exp(0.1), rel=1e-4)


def test_smoothed_is_the_papers_recursion():
    """A random walk with unit variances: the prior is the last window's estimate, predicted."""
    horizon, y = 3, np.random.default_rng(1).standard_normal(12)
    mhe = scalar_mhe(arrival_cost="smoothed", n_horizon=horizon)
    mean, variance, window = 0.0, 1.0, None
    for k in range(1, len(y) + 1):
        start = max(k - horizon, 0)
        if start:
            mean = window[0]
            variance = (variance / (1 + variance) if start > 1 else variance) + 1
        elif k == horizon:
            mean = window[0]
        identity, read = np.eye(k - start + 1), np.arange(max(start, 1), k + 1)
        rows = np.vstack(
            [identity[0] / variance**0.5, np.diff(identity, axis=0), identity[read - start]]
        )
        targets = np.concatenate([[mean / variance**0.5], np.zeros(k - start), y[read - 1]])
        window = np.linalg.lstsq(rows, targets)[0]
        assert mhe.make_step([y[k - 1]]) == pytest.approx(window[-1])


def test_smoothed_does_not_lose_a_reading_older_than_the_window():
    mhe = scalar_mhe(arrival_cost="smoothed", noise=False, n_horizon=2)
    for _ in range(8):
        mhe.make_step(None)
    mhe.add_measurement([4.0], t=1.0)
    assert mhe.make_step(None) == pytest.approx(2.0)


class OwnKalmanFilter:
    def advance(self, x, P, stage):
        if stage.time > 0:
            x, P = stage.propagate([x])[0, :1], P + stage.Q
        for y, R in zip(stage.y, stage.R, strict=True):
            x, P = x + P[0] / (P[0] + R) * (y - x), P * R / (P + R)
        return x, P


def test_a_users_own_arrival_cost():
    own, built_in = scalar_mhe(arrival_cost=OwnKalmanFilter(), n_horizon=2), scalar_mhe(n_horizon=2)
    for k, y in enumerate(np.random.default_rng(2).standard_normal(9)):
        for mhe in (own, built_in) * (k == 6):
            mhe.add_measurement([3.0], t=2.0)
        assert_allclose(own.make_step([y]), built_in.make_step([y]))


def test_a_users_arrival_cost_that_returns_no_covariance():
    class Broken:
        def advance(self, x, P, stage):
            return x, -P

    with pytest.raises(InputError, match=r"P from Broken\.advance at t=0"):
        scalar_mhe(arrival_cost=Broken(), n_horizon=1).make_step([1.0])


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("sampled", [{1: [2, 6, 10], 2: [3, 9]}, {1: [2, 3, 9], 2: [5, 6, 7]}])
def test_the_fixed_structure_weights_a_sample_by_the_steps_that_hold_it(sampled, delay):
    rng, horizon, periods = np.random.default_rng(3), 7, {1: 4, 2: 6}
    system = System.random(rng)
    system.R = np.diag(system.R.diagonal())
    mhe = system.mhe(horizon, structure="fixed", slow_period={"y1": 4.0, "y2": 6.0})
    y, arrived = rng.standard_normal((15, 3)), []
    for k in range(1, 15):
        row = [y[k, 0], np.nan, np.nan]
        for channel, steps in sampled.items():
            if k - delay in steps:
                arrived.append((k - delay, channel))
                if delay:
                    mhe.add_measurement({f"y{channel}": y[k - delay, channel]}, t=k - delay)
                else:
                    row[channel] = y[k, channel]
        system.inputs.append(0.0)
        system.readings.append((k, 0, y[k, 0]))
        x = mhe.make_step(row, u=0.0)
        slow = []
        for step, channel in arrived:
            held = min([s for s, c in arrived if c == channel and s > step], default=k + 1) - step
            weight = min(1, held / periods[channel]) if step > k - horizon else 1
            slow.append((step, channel, y[step, channel], system.R[channel, channel] / weight))
        xs, Ps = system.batch(slow)
        assert_allclose(x.ravel(), xs[-1], atol=1e-8)
        assert_allclose(mhe.P, Ps[-1], atol=1e-8)
