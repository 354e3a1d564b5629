"""Features that meet: the gate with bounds and measured inputs, jumps with the host's prior."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import InputError, LateMeasurementError, MultirateMHE
from mrest_plugin.mhe.stepping.effort import Effort
from mrest_plugin.mhe.tuner import tuner_of
from mrest_plugin.solver import budget
from tests.mhe.hard import PLANTS, Plant
from tests.mhe.linear import new_model
from tests.mhe.projects import scalar_mhe


def tank(horizon, meter_noise=None, **settings):
    """The level has a lower bound. A meter reads the inflow, unless its noise is None."""
    model = new_model("continuous")
    level, inflow = model.set_variable("_x", "level"), model.set_variable("_u", "inflow")
    model.set_rhs("level", inflow - 0.3 * level, process_noise=True)
    model.set_meas("gauge", level)
    if meter_noise is not None:
        model.set_meas("meter", inflow, meas_noise=meter_noise > 0)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=horizon, t_step=1.0, **settings)
    mhe.set_covariances(P0=0.01, Q=1e-4, R=[0.01, meter_noise] if meter_noise else 0.01)
    mhe.bounds["lower", "_x", "level"] = 0.0
    mhe.scaling["_u", "inflow"] = 3.0
    mhe.setup()
    mhe.x0 = 0.1
    return mhe


def refused(mhe):
    records = mhe.innovations()
    return [(r.time, r.channels[i]) for r in records for i in np.flatnonzero(r.rejected)]


@pytest.mark.parametrize("horizon", [1, 5])
def test_the_gate_refuses_no_good_reading_of_an_empty_tank(horizon):
    plant = PLANTS["empty tank"]
    ys = plant.simulate(0)[1]
    ys[29, 0] += 5.0
    mhe = plant.mhe(horizon, gate=4.0)
    list(plant.drive(mhe, ys))
    assert refused(mhe) == [(30.0, "y0")]


@pytest.mark.parametrize("horizon", [1, 4])
def test_the_gate_leaves_an_exactly_measured_input_alone(horizon):
    gated, plain = tank(horizon, 0.0, gate=4.0), tank(horizon, 0.0)
    level = 0.1
    for inflow in [0.3, 0.0, 0.0, 0.7, 0.0, 0.1, 0.0, 0.0, 0.0]:
        level += (1 - np.exp(-0.3)) * (inflow / 0.3 - level)
        y = [level + 0.05, inflow]
        assert_allclose(gated.make_step(y), plain.make_step(y), atol=1e-9)
        assert_allclose(gated.P, plain.P)
    assert not refused(gated)


def test_a_refused_reading_is_reported_against_the_measured_input():
    mhe = tank(2, 1e-4, gate=4.0)
    for k in range(6):
        mhe.make_step([0.1 + 2.0 * (k == 2), 0.03])
    (record,) = (record for record in mhe.innovations() if record.rejected.any())
    assert (record.time, record.channels) == (3.0, ("gauge",))
    assert record.y.item() == pytest.approx(2.0, abs=1e-3)
    assert 0.01 < record.S.item() < 0.02


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_fixed_arrival_cost_takes_a_jump_at_the_start_of_its_window(horizon):
    mhe = scalar_mhe(noise=False, arrival_cost="fixed", n_horizon=horizon)
    for _ in range(5):
        mhe.make_step(None)
    with pytest.raises(LateMeasurementError, match="cannot take a jump"):
        mhe.add_jump([3.0], t=5 - horizon)
    mhe.add_jump([3.0], t=6 - horizon)
    assert [mhe.make_step(None).item() for _ in range(4)] == pytest.approx([3.0] * 4)


def test_steps_that_are_taken_again_share_the_time_of_one(monkeypatch):
    monkeypatch.setattr(budget, "perf_counter", lambda: 0.0)
    effort = Effort("auto", 1.0, patient=False)
    monkeypatch.setattr(budget, "perf_counter", lambda: 2.0)
    effort.renew()
    assert effort.exhausted


def test_the_readings_of_the_start_show_before_the_first_step():
    mhe = scalar_mhe(gate=4.0)
    assert mhe.innovations() == []
    mhe.add_measurement([1.0])
    mhe.add_measurement([50.0])
    mhe.add_jump([3.0], scale=2.0)
    assert np.ravel([each.item() for each in mhe.smooth()]) == pytest.approx([0.0, 0.5, 0.5])
    assert [each.item() for each in mhe.forecast(1)] == pytest.approx([1.0, 4.0, 3.0])
    assert mhe.innovations(since=1.0) == []
    before = mhe.innovations(linearised=True)
    mhe.make_step(None)
    for then, now in zip(before, mhe.innovations(linearised=True), strict=True):
        for name in ("y", "S", "rejected", "K", "H", "F"):
            assert_allclose(getattr(then, name), getattr(now, name))
    assert [record.rejected.item() for record in before] == [False, True]


@pytest.mark.parametrize("horizon", [1, 2, 4])
def test_the_gate_keeps_a_precise_reading_just_beyond_the_bound_of_a_vague_state(horizon):
    plant = Plant(lambda x, u: x + u, lambda x: x, [0.0], [0.3], [1.0], [1e-3], [0.05], lower=0.0)
    mhe = plant.mhe(horizon, gate=4.0)
    for y in [None, None, -0.08, *[None] * 6]:
        x = mhe.make_step([y], u=0.01)
    assert not refused(mhe)
    assert x.item() == pytest.approx(0.09, abs=1e-3)  # it rose from the bound at the start


@pytest.mark.filterwarnings("ignore::mrest_plugin.MrestWarning")
@pytest.mark.parametrize(("steps", "seconds"), [(12, 1e-9), (230, None)])
def test_an_absurd_late_reading_is_found_however_old_and_with_no_time(steps, seconds):
    mhe = scalar_mhe(noise=False, n_horizon=2, max_step_time=seconds)
    for _ in range(steps):
        mhe.make_step([1.0])
    mhe.add_measurement([1e30], t=3)
    assert mhe.make_step([1.0]).item() == pytest.approx((steps + 1) / (steps + 2))
    assert mhe.solver_stats["left_out"] == [("y", 3.0)]
    assert mhe.make_step([1.0]).item() == pytest.approx((steps + 2) / (steps + 3))


def test_a_jump_does_not_drop_the_users_solver():
    mhe = scalar_mhe()
    mhe.S = ca.nlpsol("own", "ipopt", mhe.nlp)
    with pytest.raises(InputError, match="assigning S"):
        mhe.add_jump([1.0])
    assert mhe.S.name() == "own"


def test_new_noise_reaches_the_whole_history_though_a_late_jump_follows():
    mhe = scalar_mhe(noise=False, n_horizon=2)
    for _ in range(9):
        mhe.make_step([1.0])
    tuner_of(mhe).retune(np.zeros((1, 1)), np.full((1, 1), 5.0), {}, None)
    mhe.add_jump([3.0], t=8)
    x = mhe.make_step([4.0]).item()  # less the jump, nine readings of 1 and one of -2
    assert (x, mhe.P.item()) == pytest.approx((3 + 7 / 15, 1 / 3))
