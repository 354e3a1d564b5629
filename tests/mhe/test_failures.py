"""No one reading or failed solve is fatal, and a step's work is bounded."""

import copy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import InputError, MrestWarning, MultirateMHE, SolverError
from mrest_plugin.plants import cstr
from mrest_plugin.solver import budget
from tests.mhe.hard import PLANTS
from tests.mhe.linear import new_model
from tests.mhe.projects import scalar_mhe

RUN = cstr.simulate(30)


def reactor(horizon, bounded=True, **settings):
    variances = (cstr.NOISE * RUN.x0) ** 2
    mhe = MultirateMHE(cstr.make_model())
    mhe.set_param(n_horizon=horizon, t_step=cstr.T_STEP, **settings)
    mhe.set_covariances(P0=100 * variances, Q=variances, R=variances[1:])
    for name, (low, high) in {"c": (0, 1.5), "T": (280, 380), "h": (0.3, 1)}.items():
        if bounded:
            mhe.bounds["lower", "_x", name], mhe.bounds["upper", "_x", name] = low, high
    mhe.setup()
    mhe.x0 = RUN.x0
    return mhe


@pytest.mark.parametrize("value", [1e30, -1e300, 1e12])
@pytest.mark.parametrize(
    ("horizon", "delay", "bounded"), [(5, 0, True), (1, 0, False), (3, 2, True), (3, 8, False)]
)
def test_an_absurd_reading_is_named_and_leaves_no_mark(value, horizon, delay, bounded):
    mhe, clean, reported = reactor(horizon, bounded), reactor(horizon, bounded), []
    with pytest.warns(MrestWarning, match="without the reading of 'T_meas' at t=2$") as caught:
        for k, (y, u) in enumerate(zip(RUN.y, RUN.u, strict=True), start=1):
            if delay and k == 10 + delay:
                mhe.add_measurement({"T_meas": value}, t=2.0)
            x = mhe.make_step([value if not delay else None, y[1]] if k == 10 else y, u=u)
            right = clean.make_step([None, y[1]] if k == 10 else y, u=u)
            assert (np.abs(x - right).ravel() < 0.2 * np.sqrt(clean.P.diagonal())).all()
            assert_allclose(mhe.P.diagonal(), clean.P.diagonal(), rtol=0.05)
            reported += mhe.solver_stats.get("left_out", [])
    assert len(caught) == 1
    assert reported == [("T_meas", pytest.approx(2.0))]
    flagged = [
        (r.time, r.channels[i]) for r in mhe.innovations() for i in np.flatnonzero(r.rejected)
    ]
    assert flagged == [(pytest.approx(2.0), "T_meas")]


@pytest.mark.filterwarnings("ignore::mrest_plugin.MrestWarning")
@pytest.mark.parametrize("horizon", [1, 5])
@pytest.mark.parametrize("value", [-999.0, 0.0, 9999.0])
def test_an_instruments_error_code_is_outlived_without_bounds(horizon, value):
    mhe = reactor(horizon, bounded=False)
    for k, (y, u) in enumerate(zip(RUN.y, RUN.u, strict=True)):
        x = mhe.make_step([value, y[1]] if k == 5 else y, u=u)
    assert mhe.solver_stats["success"]
    assert_allclose(x.ravel(), RUN.x[-1], rtol=0.02)


def test_only_the_bad_replicate_is_left_out():
    mhe, clean = scalar_mhe(), scalar_mhe()
    for each in (mhe, clean):
        each.make_step([1.0])
    mhe.add_measurement([1e30])
    with pytest.warns(MrestWarning, match="'y' at t=1"):
        assert_allclose(mhe.make_step([2.0]), clean.make_step([2.0]))
    assert_allclose(mhe.P, clean.P)
    records = [(r.time, r.rejected.item()) for r in mhe.innovations()]
    assert records == [(1.0, False), (1.0, True), (2.0, False)]


def test_raising_names_the_cause_and_changes_nothing():
    mhe = scalar_mhe(on_failure="raise")
    mhe.make_step([1.0])
    twin = copy.deepcopy(mhe)
    with pytest.raises(SolverError, match="likely cause is the reading of 'y' at t=2"):
        mhe.make_step([1e30])
    assert mhe.make_step([2.0]) == twin.make_step([2.0])


def tank(exact, prepare=None, **settings):
    model = new_model("discrete")
    h, u = model.set_variable("_x", "h"), model.set_variable("_u", "u")
    pump = model.set_variable("_tvp", "pump")
    model.set_rhs("h", 0.9 * h + u * pump, process_noise=True)
    model.set_meas("level", h)
    model.set_meas("exact", {"pump": pump, "h": h, "u": u}[exact], meas_noise=False)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(**{"n_horizon": 3, "t_step": 1.0} | settings)
    mhe.set_covariances(P0=1.0, Q=0.01, R=0.04)
    template = mhe.get_tvp_template()
    template["_tvp", :, "pump"] = 1.0
    mhe.set_tvp_fun(lambda t: template)
    mhe.bounds["lower", "_x", "h"] = 0.0
    mhe.bounds["upper", "_u", "u"] = 1.0
    if prepare:
        prepare(mhe)
    mhe.setup()
    mhe.set_initial_guess()
    return mhe


@pytest.mark.parametrize("arrival_cost", ["ekf", "fixed"])
@pytest.mark.parametrize(
    ("exact", "value", "u"), [("pump", 1.001, 0.1), ("h", -0.001, 0.1), ("u", 1.001, np.nan)]
)
def test_an_impossible_exact_reading_costs_no_other(exact, value, u, arrival_cost):
    mhe, clean = (tank(exact, arrival_cost=arrival_cost) for _ in range(2))
    for k in range(1, 7):
        with pytest.warns(MrestWarning, match=f"solved without the reading of 'exact' at t={k}$"):
            x = mhe.make_step([0.3 * k, value], u=u)
        assert_allclose(x, clean.make_step([0.3 * k, None], u=u), atol=1e-5)
        assert_allclose(mhe.P, clean.P, rtol=1e-5)


def test_a_constraint_that_cannot_be_met_is_waived_alone_and_only_then():
    def prepare(mhe):
        mhe.set_nl_cons("ceiling", mhe.model.x["h"], ub=0.5)
        mhe.set_nl_cons("small input", mhe.model.u["u"], ub=0.5)

    mhe = tank("pump", prepare)
    for k in range(1, 9):
        if k == 4:
            with pytest.warns(MrestWarning, match="without the constraint 'small input' at t=4$"):
                x = mhe.make_step([2.0, None], u=0.8)
            assert mhe.solver_stats["waived"] == [("small input", 4.0)]
        else:
            x = mhe.make_step([2.0, None], u=0.1)
        assert x.item() == pytest.approx(0.5)
    assert mhe.smooth()[1].max() == pytest.approx(0.5)


def test_without_any_solver_the_estimate_is_the_kalman_filters():
    def refuse(**_):
        raise RuntimeError("out of order")

    mhe, sound = scalar_mhe(solver="ipopt", n_horizon=2), scalar_mhe(n_horizon=2)
    solver, mhe.S = mhe.S, refuse
    for y in (1.0, 2.0, 0.5, 1.5, 3.0):
        with pytest.warns(MrestWarning, match="Kalman filter's update$"):
            assert_allclose(mhe.make_step([y]), sound.make_step([y]))
        assert_allclose(mhe.P, sound.P)
        assert mhe.solver_stats["fallback"] == "filter"
    mhe.S = solver
    assert_allclose(mhe.make_step([1.0]), sound.make_step([1.0]), atol=1e-7)


def test_the_filter_steps_off_a_point_with_no_slope():
    model = new_model("continuous")
    h = model.set_variable("_x", "h")
    model.set_rhs("h", 1 - ca.sqrt(h), process_noise=True)
    model.set_meas("level", h)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=2, t_step=0.1, max_step_time=1e-9)
    mhe.set_covariances(P0=1.0, Q=0.01, R=1e-4)
    mhe.setup()
    with pytest.warns(MrestWarning, match="Maximum_Step_Time_Exceeded.*Kalman filter"):
        assert mhe.make_step([0.08]).item() == pytest.approx(0.08, abs=0.01)


def test_a_step_stops_solving_when_its_time_is_up(monkeypatch):
    """Each look at the clock takes a millisecond here."""
    ticks = iter(range(10**9))
    monkeypatch.setattr(budget, "perf_counter", lambda: 1e-3 * next(ticks))
    plant = PLANTS["three species"]
    (xs, ys), mhe, spent = plant.simulate(0), plant.mhe(5, max_step_time=0.02), []
    with pytest.warns(MrestWarning, match="Maximum_Step_Time_Exceeded"):
        for _, x in plant.drive(mhe, ys[:25]):
            spent.append(next(ticks))
            assert (x >= 0).all() and (mhe.P.diagonal() > 0).all()
    assert np.diff(spent).max() < 35
    mhe.settings.max_step_time = None
    x = mhe.make_step(ys[25], u=0.0).ravel()
    assert (np.abs(x - plant.all_at_once(xs, ys, 26)[-1]) < 0.5 * np.sqrt(mhe.P.diagonal())).all()


def test_the_statistics_cover_every_solve():
    plant = PLANTS["2A -> B"]
    mhe = plant.mhe(2)
    stats = [mhe.solver_stats for _ in plant.drive(mhe, plant.simulate(0)[1][:10])]
    revising = [each for each in stats if each["revised_stages"]]
    assert revising
    assert all(each["iter_count"] >= 2 * each["solves"] >= 4 for each in revising)


@pytest.mark.parametrize("value", [0, -1.0, "soon"])
def test_a_bad_time_limit(value):
    with pytest.raises(InputError, match="max_step_time"):
        scalar_mhe(max_step_time=value)
