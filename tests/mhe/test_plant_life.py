"""Jumps, uneven steps, samples between steps, forecasts, and how far a channel is believed."""

import copy
from dataclasses import dataclass, field
from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

from mrest_plugin import Above, Below, InputError, MrestWarning, MultirateMHE
from tests.mhe.hard import PLANTS
from tests.mhe.linear import new_model
from tests.mhe.projects import pendulum_mhe, scalar_mhe

A, B = np.array([[-0.3, 0.4], [-0.5, -0.2]]), np.array([0.0, 1.0])
Q, R, P0, X0 = np.diag([0.02, 0.05]), np.array([0.1, 0.01]), np.eye(2), np.array([1.0, 0.0])
T_STEP = 0.5


def oscillator(horizon, kind="continuous", **settings):
    model = new_model(kind)
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    F, G = (A, B) if kind == "continuous" else Record.step_of(T_STEP)[:2]
    model.set_rhs("x", ca.DM(F) @ x + ca.DM(G) * u, process_noise=True)
    model.set_meas("probe", x[0])
    model.set_meas("lab", x[1])
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=horizon, t_step=T_STEP, collocation_deg=4, **settings)
    mhe.set_covariances(P0=P0, Q=Q, R=R)
    mhe.setup()
    mhe.x0 = X0
    return mhe


@dataclass
class Record:
    """What the estimator was told, and the joint Gaussian of it all."""

    discrete: bool = False
    inputs: dict = field(default_factory=dict)  # by the end of their step
    readings: list = field(default_factory=list)
    jumps: list = field(default_factory=list)

    @staticmethod
    def step_of(dt):
        both = expm(np.block([[A, np.eye(2)], [np.zeros((2, 4))]]) * dt)
        return both[:2, :2], both[:2, 2:] @ B, both[:2, 2:]

    def batch(self):
        """Return the instants, and the mean and covariance of each, before its jumps."""
        times = sorted({0.0, *self.inputs, *(each[0] for each in self.readings + self.jumps)})
        size = 2 + 4 * len(times)
        means, maps, noises = [X0], [np.eye(2, size)], [P0]
        for k, (t, end) in enumerate(pairwise(times)):
            here = [jump for jump in self.jumps if jump[0] == t]
            scale = np.prod([np.ones(2)] + [jump[1] for jump in here], axis=0)
            mean = scale * means[-1] + sum(jump[2] for jump in here)
            M = scale[:, None] * maps[-1] + np.eye(2, size, 2 + 4 * k)
            F, G, W = self.step_of(end - t)
            means.append(F @ mean + G * self.inputs[min(e for e in self.inputs if e >= end)])
            maps.append(F @ M + (np.eye(2) if self.discrete else W) @ np.eye(2, size, 4 + 4 * k))
            noises += [sum((jump[3] for jump in here), np.zeros((2, 2))), Q * T_STEP / (end - t)]
        noise = block_diag(*noises, np.zeros((4, 4)))
        H = np.array([maps[times.index(t)][i] for t, i, _ in self.readings])
        residual = [value - means[times.index(t)][i] for t, i, value in self.readings]
        S = H @ noise @ H.T + np.diag([R[i] for _, i, _ in self.readings])
        gain = np.linalg.solve(S, H @ noise).T
        noise = noise - gain @ H @ noise
        xs = [mean + M @ gain @ residual for mean, M in zip(means, maps, strict=True)]
        return np.array(times), np.array(xs), np.array([M @ noise @ M.T for M in maps])


def live(mhe, record, rng, steps, uneven=False, between=False, check=True):
    """Take steps with late readings and late jumps, and compare each with the batch solution."""
    for _ in range(steps):
        now, grid = mhe.t0.item(), [0.0, *record.inputs]
        for event in rng.integers(4, size=2):
            t = rng.uniform(max(now - 4, 0), now) if between else rng.choice(grid[-9:])
            if event == 0:
                record.readings.append((t, 1, rng.normal()))
                mhe.add_measurement({"lab": record.readings[-1][2]}, t=t)
            elif event == 1:
                root = rng.normal(size=(2, 2)) * [np.zeros((2, 2)), np.eye(2), 1][rng.integers(3)]
                jump = t, rng.uniform(0.5, 1.2, 2), rng.normal(size=2), 0.1 * root @ root.T
                record.jumps.append(jump)
                mhe.add_jump(jump[2], t, scale=jump[1], Q=jump[3])
        u, y, dt = rng.normal(), rng.normal(), rng.uniform(0.05, 0.8) if uneven else None
        x = mhe.make_step({"probe": y}, u=u, dt=dt)
        record.inputs[mhe.t0.item()] = u
        record.readings.append((mhe.t0.item(), 0, y))
        if check:
            _, xs, Ps = record.batch()
            assert_allclose(x.ravel(), xs[-1], atol=1e-6)
            assert_allclose(mhe.P, Ps[-1], atol=1e-6)


@pytest.mark.parametrize("horizon", [1, 3, 12])
@pytest.mark.parametrize(
    ("kind", "uneven", "between", "arrival_cost"),
    [
        ("discrete", False, False, "ekf"),
        ("discrete", False, False, "ukf"),
        ("continuous", True, False, "ekf"),
        ("continuous", True, True, "ekf"),
        ("continuous", False, True, "ukf"),
    ],
)
def test_any_order_of_events_gives_the_batch_solution(horizon, kind, uneven, between, arrival_cost):
    mhe = oscillator(horizon, kind, exact_times=between, arrival_cost=arrival_cost)
    rng, record = np.random.default_rng(horizon), Record(kind == "discrete")
    live(mhe, record, rng, 16, uneven, between)

    # Hindsight and a forecast see what has come since the last step.
    t = mhe.t0.item() - 0.3 if between else sorted(record.inputs)[-2]
    record.jumps.append((t, np.ones(2), np.array([0.5, 0.0]), np.diag([0.1, 0.0])))
    mhe.add_jump({"x[0]": 0.5}, t, Q={"x[0]": 0.1})
    record.readings.append((t, 1, 0.3))
    mhe.add_measurement({"lab": 0.3}, t=t)
    for found, right in zip(mhe.smooth(), record.batch(), strict=True):
        assert_allclose(found, right, atol=1e-6)
    record.jumps.append((mhe.t0.item(), np.full(2, 0.9), np.zeros(2), np.zeros((2, 2))))
    mhe.add_jump(scale=0.9)
    ahead = mhe.forecast(3, u=[1.0, 0.0, -1.0])
    record.inputs |= dict(zip(ahead[0], [1.0, 0.0, -1.0], strict=True))
    for found, right in zip(ahead, record.batch(), strict=True):
        assert_allclose(found, right[-3:], atol=1e-6)


def test_a_checkpoint_and_a_copy_carry_jumps_and_split_steps(tmp_path):
    mhe, restarted = (oscillator(3, exact_times=True, meas_from_data=True) for _ in range(2))
    record = Record()
    live(mhe, record, np.random.default_rng(0), 9, True, True, check=False)
    mhe.add_jump([1.0, 0.0])
    record.jumps.append((mhe.t0.item(), np.ones(2), np.array([1.0, 0.0]), np.zeros((2, 2))))
    mhe.save_state(tmp_path / "state")
    restarted.load_state(tmp_path / "state")
    estimators = [mhe, copy.deepcopy(mhe), restarted]
    for each in estimators:
        live(each, copy.deepcopy(record), np.random.default_rng(1), 5, True, True)
        assert (each.x0.cat.full() == mhe.x0.cat.full()).all()


@pytest.mark.parametrize("arrival_cost", ["ekf", "fixed"])
@pytest.mark.parametrize("steps", [0, 2])
def test_a_jump_of_the_present_shows_at_once_and_loses_no_assay(steps, arrival_cost):
    mhe = scalar_mhe(noise=False, arrival_cost=arrival_cost)
    for _ in range(steps):
        mhe.make_step(None)
    mhe.add_jump({"x": 3.0}, scale=2.0, Q=0.5)
    assert (float(mhe.x0["x"]), mhe.P.item()) == pytest.approx((3.0, 4.5))
    mhe.add_measurement([1.0])  # it was taken before the jump
    assert mhe.make_step(None).item() == pytest.approx(4.0)
    assert mhe.P.item() == pytest.approx(2.5)


def test_a_late_bolus_in_a_nonlinear_bounded_plant_is_as_good_as_a_punctual_one():
    plant = PLANTS["starved culture"]
    ys, estimates = plant.simulate(0)[1][:36], []
    for reported in (20, 32):
        mhe = plant.mhe(4)
        for k, x in plant.drive(mhe, ys):
            if k == reported:
                mhe.add_jump({"x[1]": 0.2}, t=20, scale={"x[0]": 0.95}, Q={"x[1]": 0.01})
            estimates.append(x)
    gap = np.abs(estimates[35] - estimates[-1]) / np.sqrt(mhe.P.diagonal())
    assert gap.max() < 0.3


def test_a_sample_between_steps_of_a_nonlinear_model_counts_at_its_own_time():
    model = new_model("continuous")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", -(x**2))
    model.set_meas("y", x)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=2, t_step=0.5, collocation_deg=4, exact_times=True)
    mhe.set_covariances(P0=1.0, R=1e-10)
    mhe.setup()
    mhe.x0 = 1.5
    for _ in range(6):
        mhe.make_step(None)
    mhe.add_measurement([1 / 1.37], t=0.37)  # x = 1 / (1 + t)
    assert mhe.make_step(None).item() == pytest.approx(1 / 4.5, rel=1e-5)
    assert [record.time for record in mhe.innovations()] == [0.37]
    with pytest.raises(InputError, match=r"no reading .* at t=0\.4 "):
        mhe.retract("y", t=0.4)
    mhe.retract("y", t=0.37)
    assert mhe.make_step(None).item() == pytest.approx(1 / (1 / 1.5 + 4), rel=1e-4)


def test_a_forecast_follows_the_tvp_fun_and_changes_nothing():
    mhe = pendulum_mhe(arrival_cost="ekf")
    mhe.make_step([0.4, 0.1, 0.2])
    twin, u = copy.deepcopy(mhe), mhe.u0.cat.full().ravel()
    times, xs, Ps = mhe.forecast(3)
    for t, x, P in zip(times, xs, Ps, strict=True):
        assert_allclose(mhe.make_step(None, u=u), twin.make_step(None, u=u))
        assert_allclose([*mhe.t0, *mhe.x0.cat.nonzeros()], [t, *x[:2]], atol=1e-6)
        assert_allclose(mhe.P, P, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("age", [0, 6])
@pytest.mark.parametrize("limit", [-1.0, 1.0])
def test_above_mirrors_below(limit, age):
    above, below = scalar_mhe(n_horizon=2), scalar_mhe(n_horizon=2)
    for mhe, reading in ((above, Above(limit)), (below, Below(-limit))):
        for _ in range(7):
            mhe.make_step(None)
        mhe.add_measurement([reading], t=7 - age)
        mhe.add_measurement([type(reading)(0.5 * reading.limit)], t=7 - age)
    for _ in range(4):
        x = above.make_step(None)
        assert_allclose(x, -below.make_step(None), atol=1e-9)
        assert_allclose(above.P, below.P)
    assert x.item() == pytest.approx(max(limit, 0) * (8 - age) / (9 - age))
    assert above.innovations()[0].above.all() and not above.innovations()[0].below.any()


def test_a_reading_outside_its_range_never_reaches_the_model():
    mhe, clean = (oscillator(2, valid={"probe": (-5, 5), "u": (0, 1)}) for _ in range(2))
    with pytest.warns(MrestWarning, match=r"probe = -999 of t=0\.5 is outside"):
        x = mhe.make_step([-999.0, 0.2], u=0.0)
    assert (x == clean.make_step([None, 0.2], u=0.0)).all()
    with pytest.warns(MrestWarning, match="set aside"):
        mhe.add_measurement({"probe": 7.0}, t=0.0)
    with pytest.raises(InputError, match="u = -999 outside"):
        mhe.make_step(None, u=-999.0)
    assert (mhe.make_step(None, u=0.0) == clean.make_step(None, u=0.0)).all()


@pytest.mark.parametrize("horizon", [1, 4])
def test_relative_noise_is_a_share_of_the_prediction_in_any_order(horizon):
    rng, mhe = np.random.default_rng(0), scalar_mhe(n_horizon=horizon, relative_noise=0.2)
    ys, x, P = 10 + 3 * rng.standard_normal(15), 0.0, 1.0
    for k, y in enumerate(ys):
        mhe.make_step(None if k % 3 else [y])
        P += 1
        gain = P / (P + (1 + 0.2 * abs(x)) ** 2)
        x, P = x + gain * (y - x), P * (1 - gain)
    for k in rng.permutation(15):
        if k % 3:
            mhe.add_measurement([ys[k]], t=k + 1)
    assert (mhe.make_step(None).item(), mhe.P.item()) == pytest.approx((x, P + 1))


def extended(mhe):
    mhe.nlp_obj += mhe.opt_x["_x", -1, -1][0] ** 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scalar_mhe().make_step([1.0], dt=0.3), "dt must be t_step=1 for a discrete"),
        (lambda: oscillator(2).make_step(None, u=0.0, dt=0.0), "dt must"),
        (lambda: scalar_mhe(exact_times=True), "needs a continuous model"),
        (lambda: oscillator(2, exact_times=True, arrival_cost="fixed"), "filter arrival cost"),
        (lambda: scalar_mhe().add_jump({"V": 1.0}), "unknown state 'V'"),
        (lambda: scalar_mhe().add_jump([1.0], t=3.0), "in the future"),
        (lambda: pendulum_mhe().add_jump(scale=0.5), "estimated parameter needs a filter"),
        (lambda: pendulum_mhe(extend=extended).add_jump([1.0, 0.0, 0.0]), "got additions"),
        (lambda: scalar_mhe().forecast(0), "steps must"),
        (lambda: scalar_mhe(valid={"y": (2, 1)}), "low <= high"),
    ],
)
def test_what_cannot_be_served_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
