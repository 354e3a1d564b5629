"""The horizon sets the cost, not the answer: the MHE beside one solve of all the data."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from mrest_plugin import MultirateMHE, read_log, replay
from tests.mhe.hard import PLANTS
from tests.mhe.linear import System, new_model, run_with_delays
from tests.mhe.projects import scalar_mhe


@pytest.mark.parametrize("name", PLANTS)
def test_within_half_a_deviation_at_any_horizon(name):
    plant, steps = PLANTS[name], (7, 14, 28, 44, 50)
    xs, ys = plant.simulate(seed=0)
    right = {k: plant.all_at_once(xs, ys, k) for k in steps}
    for horizon in (2, 5, 10):
        mhe = plant.mhe(horizon)
        for k, x in plant.drive(mhe, ys[: steps[-1]]):
            if k in steps:
                gap = np.abs(x - right[k][-1]) / np.sqrt(mhe.P.diagonal())
                assert gap.max() < 0.5, (horizon, k)
        times, smoothed, Ps = mhe.smooth()
        assert_allclose(times, np.arange(steps[-1] + 1))
        deviations = np.sqrt(np.diagonal(Ps, axis1=1, axis2=2))
        assert (np.abs(smoothed - right[steps[-1]]) / deviations).max() < 0.02, horizon


def walk(kind="discrete", prepare=None, horizon=3, **settings):
    """x+ = x + u + w, read as y, and algebraically as z = 2 x."""
    model = new_model(kind)
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    z = model.set_variable("_z", "z")
    model.set_rhs("x", u if kind == "continuous" else x + u, process_noise=True)
    model.set_alg("double", z - 2 * x)
    model.set_meas("y", x)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=horizon, t_step=1.0, **settings)
    mhe.set_covariances(P0=0.04, Q=0.01, R=0.25)
    if prepare:
        prepare(mhe)
    mhe.setup()
    mhe.x0 = 1.0
    mhe.set_initial_guess()
    return mhe


def floor_on(kind, name):
    def prepare(mhe):
        if kind == "nl_cons":
            mhe.set_nl_cons("floor", -mhe.model.x["x"], ub=0.0)
        else:
            mhe.bounds["lower", kind, name] = 0.0

    return prepare


def bounded_walk(u, y):
    identity = np.eye(len(u) + 1)
    rows = np.vstack([identity[:1] / 0.2, np.diff(identity, axis=0) / 0.1, identity[1:] / 0.5])
    return lsq_linear(rows, np.r_[1 / 0.2, u / 0.1, y / 0.5], (0, np.inf), method="bvls").x


@pytest.mark.parametrize("arrival_cost", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("kind", "floor", "settings"),
    [
        ("discrete", ("_x", "x"), {}),
        ("discrete", ("_x", "x"), {"solver": "ipopt"}),
        ("discrete", ("_z", "z"), {}),
        ("discrete", ("nl_cons", ""), {}),
        ("continuous", ("_x", "x"), {}),
        ("continuous", ("_x", "x"), {"solver": "ipopt"}),
        ("continuous", ("_z", "z"), {"collocation_type": "legendre"}),
        ("continuous", ("nl_cons", ""), {"nl_cons_check_colloc_points": True}),
    ],
    ids=str,
)
def test_the_pull_alone_keeps_the_prior_from_winding_up(kind, floor, settings, arrival_cost):
    """With no history kept there is little to revise, so the arrival cost must do it."""
    u = np.r_[np.full(40, -0.2), np.full(6, 0.3)]
    y = np.r_[np.maximum(1 + np.cumsum(u[:40]), 0), np.cumsum(u[40:])]
    mhe = walk(kind, floor_on(*floor), arrival_cost=arrival_cost, max_delay=0.0, **settings)
    for k in range(len(u)):
        x = mhe.make_step([y[k]], u=u[k])
    assert x.item() == pytest.approx(bounded_walk(u, y)[-1], abs=0.01)


@pytest.mark.parametrize(("kind", "name"), [("_w", "x"), ("_v", "y")])
def test_bounds_on_noise_stay_in_the_arrival_cost(kind, name):
    def prepare(mhe):
        mhe.bounds["lower", kind, name], mhe.bounds["upper", kind, name] = -0.05, 0.05

    y = 1 + 0.4 * np.arange(1, 13) if kind == "_w" else 1 + 0.3 * np.arange(1, 13) ** 0.5
    short, whole = (
        walk(prepare=prepare, horizon=2),
        walk(prepare=prepare, horizon=20),
    )
    for reading in [*y, None, None, None]:
        estimates = [mhe.make_step([reading], u=0.0).item() for mhe in (short, whole)]
        if reading is None:  # with the right pull, nothing moves and nothing needs revising
            assert short.solver_stats["solves"] == 1
    assert estimates[0] == pytest.approx(estimates[1], abs=0.02)


def test_an_unknown_input_on_its_bound_stays_there():
    def prepare(mhe):
        mhe.bounds["lower", "_u", "u"], mhe.bounds["upper", "_u", "u"] = 0.0, 0.1

    short, whole = walk(prepare=prepare, horizon=2), walk(prepare=prepare, horizon=20)
    for k in range(15):
        estimates = [mhe.make_step([1 + 0.5 * k], u=np.nan).item() for mhe in (short, whole)]
        assert abs(estimates[0] - estimates[1]) < 0.2 * whole.P.item() ** 0.5


def test_a_bound_that_is_moved_does_not_reach_back():
    mhe = walk(prepare=floor_on("_x", "x"))
    for k in range(20):
        if k == 15:
            mhe.bounds["lower", "_x", "x"] = 2.0
        mhe.make_step([1.0], u=0.0)
    xs = mhe.smooth()[1].ravel()
    assert xs[:10].max() < 1.7
    assert xs[14:].min() == pytest.approx(2.0)


def test_a_linear_model_without_constraints_is_never_revised():
    rng = np.random.default_rng(0)
    system = System.random(rng)
    mhe = system.mhe(2, store_solver_stats=["success", "t_wall_total"])
    steps, make_step = [], mhe.make_step
    mhe.make_step = lambda *a, **k: (make_step(*a, **k), steps.append(mhe.solver_stats["solves"]))[
        0
    ]
    run_with_delays(system, mhe, rng, steps=40)
    assert set(steps) == {1}


def test_revisions_do_not_grow_with_the_run():
    """A level that sits on its bound never forgets, and is revised all the time."""
    plant = replace(PLANTS["level at zero"], w=[1e-4], steps=700)
    mhe = plant.mhe(2)
    revised = [mhe.solver_stats["revised_stages"] for _ in plant.drive(mhe, plant.simulate(1)[1])]
    assert sum(revised) > 0
    assert np.mean(revised[400:]) < 100


@pytest.mark.parametrize("name", ["starved culture", "three species", "outliers"])
def test_a_copy_and_a_checkpoint_carry_on_through_revisions(name, tmp_path):
    plant = PLANTS[name]
    ys, mhe, others, revised = plant.simulate(2)[1][:45], plant.mhe(3), [], 0
    for k, x in plant.drive(mhe, ys):
        y, late = plant.arrivals(ys, k)
        for other in others:
            for reading, t in late:
                other.add_measurement(reading, t=t)
            assert (other.make_step(y, u=plant.u(k - 1)).ravel() == x).all()
            revised += other.solver_stats["revised_stages"]
        if k == 12:
            mhe.save_state(tmp_path / "state")
            others = [copy.deepcopy(mhe), plant.mhe(3)]
            others[1].load_state(tmp_path / "state")
    assert revised


@pytest.mark.parametrize("max_delay", [0.0, 3.0, 4.5])
def test_a_replay_revises_no_further_back_than_a_run_can(max_delay):
    plant = PLANTS["three species"]
    ys, mhe = plant.simulate(0)[1][:20], plant.mhe(2, max_delay=max_delay)
    run = [x for _, x in plant.drive(mhe, ys)]
    log = read_log(pd.DataFrame({"time": np.arange(21.0), "y0": np.r_[np.nan, ys[:, 0]], "u": 0.0}))
    result = replay(plant.mhe(2, max_delay=max_delay), log, inputs=["u"])
    assert (result.estimates.to_numpy()[1:] == run).all()
    assert len(result.smoothed) == 21


@pytest.mark.parametrize("arrival_cost", ["ukf", "enkf"])
def test_sampling_costs_stay_sound_from_a_prior_far_outside_the_bounds(arrival_cost):
    plant = PLANTS["three species"]
    (xs, ys), mhe = plant.simulate(3), plant.mhe(10, arrival_cost=arrival_cost)
    for _, x in plant.drive(mhe, ys[:40]):
        assert (mhe.P.diagonal() > 0).all() and (x >= 0).all()
    assert (np.abs(x - xs[40]) < 4 * np.sqrt(mhe.P.diagonal())).all()


@pytest.mark.parametrize("arrival_cost", ["ukf", "enkf"])
def test_sampling_costs_call_the_model_within_the_bounds_only(arrival_cost):
    plant = replace(PLANTS["level at zero"], f=lambda x, u: x - 0.05 * x**1.5 + 0.02, start=[0.3])
    mhe = plant.mhe(2, arrival_cost=arrival_cost)
    for _ in plant.drive(mhe, plant.simulate(0)[1][:10]):  # a linearised step would warn
        assert mhe.solver_stats["success"]


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_a_constraint_holds_at_the_newest_state(kind, soft):
    def prepare(mhe):
        mhe.set_nl_cons("ceiling", mhe.model.x["x"] ** 2, 1.44, soft, penalty_term_cons=1e3)

    mhe = walk(kind, prepare)
    for _ in range(6):
        assert mhe.make_step([5.0], u=0.3).item() == pytest.approx(1.2, abs=1e-6)
    assert mhe.smooth()[1].max() == pytest.approx(1.2, abs=1e-6)


@pytest.mark.parametrize("horizon", [1, 4])
def test_an_algebraic_state_is_read_at_its_sample_time_under_legendre(horizon):
    model = new_model("continuous")
    x, z = model.set_variable("_x", "x"), model.set_variable("_z", "z")
    model.set_rhs("x", -x)
    model.set_alg("cube", z + z**3 - 2 * x)
    model.set_meas("z", z)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=horizon, t_step=0.5, collocation_type="legendre", collocation_deg=3)
    mhe.set_covariances(P0=1.0, R=1e-8)
    mhe.setup()
    mhe.x0 = 1.3
    for truth in np.exp(-0.5 * np.arange(1, 7)):
        reading = max(np.roots([1, 0, 1, -2 * truth]).real)
        assert mhe.make_step([reading]).item() == pytest.approx(truth, rel=1e-5)


def test_the_first_reading_stays_an_outlier_once_it_has_left():
    def prepare(mhe):
        mhe.set_covariances(P0=100.0, Q=1e-6, R=0.01)

    mhe = scalar_mhe(prepare, n_horizon=1, huber=2.0)
    for y in [50.0] + [0.0] * 20:
        x = mhe.make_step([y])
    assert not mhe.solver_stats["revised_stages"]  # the arrival cost has it right by itself
    assert x.item() == pytest.approx(2 * 0.1 / 20, abs=0.15 * mhe.P.item() ** 0.5)
    assert [record.rejected.item() for record in mhe.innovations()] == [True] + [False] * 20
