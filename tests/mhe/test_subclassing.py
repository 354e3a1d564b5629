"""A project's overrides, edits and assignments count, or are refused, with our features too."""

import copy

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrest_plugin import InputError, MultirateMHE
from tests.mhe.linear import new_model
from tests.mhe.projects import (
    host_class,
    pendulum,
    pendulum_mhe,
    pendulum_readings,
    scalar_mhe,
    scalar_model,
)


def feed(mhe, readings):
    return np.array([mhe.make_step(np.atleast_1d(y)).ravel() for y in readings])


def both(**arguments):
    model = pendulum()
    return [pendulum_mhe(cls, model, **arguments) for cls in (MultirateMHE, host_class())]


def test_the_estimator_adds_one_private_name_to_the_hosts():
    ours, host = both()
    for mhe in (ours, host):
        feed(mhe, pendulum_readings(2))
    added = {name for name in {*dir(ours)} - {*dir(host)} if not name.endswith("__")}
    assert {name for name in added if name.startswith("_")} == {"_mrest"}
    assert MultirateMHE.__bases__ == (host_class(),)
    assert type(ours.data) is type(host.data)


def test_a_projects_own_p_is_kept_but_not_taken_for_the_covariance():
    mhe = scalar_mhe(covariances=False)
    mhe.P = "mine"
    mhe.make_step([1.0])
    assert mhe.P == "mine"
    del mhe.P
    assert mhe.P.shape == (1, 1)
    with pytest.raises(AttributeError, match="P is computed"):
        scalar_mhe().P = np.eye(1)


def test_a_shallow_copy_is_independent_too():
    mhe = scalar_mhe()
    assert copy.copy(mhe).make_step([3.0]) == mhe.make_step([3.0]) == pytest.approx(2.0)


def test_the_hosts_settings_object_stays_in_use():
    from do_mpc.estimator import MHESettings

    mhe, settings = MultirateMHE(scalar_model()), MHESettings(t_step=1.0)
    mhe.settings = settings
    settings.n_horizon = 3
    assert mhe.settings.n_horizon == 3


@pytest.mark.parametrize("covariances", [True, False])
def test_the_clock_is_the_hosts_under_its_objective_and_otherwise_does_not_drift(covariances):
    mhe = scalar_mhe(covariances=covariances, t_step=0.1)
    feed(mhe, np.ones(10))
    assert mhe.t0 == (1.0 if covariances else np.cumsum(np.full(10, 0.1))[-1])
    mhe.add_measurement([1.0], t=1.0)


def test_a_second_setup_starts_a_new_history_from_the_estimate():
    mhe = scalar_mhe()
    x = feed(mhe, [1.0, 2.0]).item(-1)
    mhe.settings.n_horizon = 2
    mhe.setup()
    assert (mhe.t0, len(mhe.data["_x"])) == (2.0, 0)
    assert mhe.make_step([5.0]) == pytest.approx(x + 2 / 3 * (5 - x))


def test_a_second_setup_with_soft_constraints():
    def limit(mhe):
        mhe.set_nl_cons("limit", mhe.model.x["x"], ub=0.5, soft_constraint=True)

    once, twice = (scalar_mhe(limit, covariances=False) for _ in range(2))
    twice.setup()
    assert_allclose(feed(twice, [2.0, 3.0]), feed(once, [2.0, 3.0]))


def test_a_refused_second_setup_leaves_the_run_as_it_was():
    mhe = scalar_mhe()
    feed(mhe, [1.0, 2.0])
    twin = copy.deepcopy(mhe)
    mhe.settings.store_solver_stats = ["success", "speed"]  # refused last of all, by the host
    with pytest.raises(AssertionError, match="speed"):
        mhe.setup()
    mhe.settings.store_solver_stats = twin.settings.store_solver_stats
    assert_array_equal(feed(mhe, [3.0, 1.0]), feed(twin, [3.0, 1.0]))
    assert_array_equal(mhe.data["_x"], twin.data["_x"])


@pytest.mark.parametrize("cap", [None, 2])
def test_a_reading_corrected_in_data_counts_under_a_filter_arrival_cost(cap):
    mhe, clean = scalar_mhe(max_data_rows=cap), scalar_mhe()
    feed(mhe, [1.0, 2.0, 3.0, 50.0])
    mhe.data._y[-1] = 4.0
    later = np.arange(5.0, 13.0)
    assert_allclose(feed(mhe, later), feed(clean, np.arange(1.0, 13.0))[4:])


@pytest.mark.parametrize("covariances", [True, False])
def test_data_from_before_a_checkpoint_is_not_taken_for_readings(covariances, tmp_path):
    saved, used = (scalar_mhe(covariances=covariances) for _ in range(2))
    feed(saved, np.arange(7.0))
    feed(used, np.full(9, -20.0))
    saved.save_state(tmp_path / "state.npz")
    used.load_state(tmp_path / "state.npz")
    for mhe in (saved, used):
        mhe.make_step([50.0])
        mhe.data._y[-1] = 7.0
    assert_allclose(feed(used, np.arange(8.0, 15.0)), feed(saved, np.arange(8.0, 15.0)))


def test_a_data_class_of_the_users_sees_every_row():
    from do_mpc.data import Data

    class Logged(Data):
        def update(self, **rows):
            seen.extend(np.ravel(rows.get("_y", [])))
            super().update(**rows)

    seen, mhe = [], scalar_mhe(lambda mhe: setattr(mhe, "data", Logged(mhe.model)), max_data_rows=2)
    feed(mhe, [1.0, 2.0, 3.0])
    assert seen == [1.0, 2.0, 3.0]
    assert mhe.data["_y"].ravel().tolist() == [2.0, 3.0]


def test_an_own_solve_under_a_filter_arrival_cost():
    def solve():
        mhe.opt_p_num["_y_meas", -1] = ca.fmin(mhe.opt_p_num["_y_meas", -1], 3.0)
        MultirateMHE.solve(mhe)

    mhe, plain = (scalar_mhe(meas_from_data=False, n_horizon=2) for _ in range(2))
    mhe.solve, readings = solve, np.array([1.0, 9.0, 2.0, 7.0, 1.0, 2.0])
    assert_allclose(feed(mhe, readings), feed(plain, np.minimum(readings, 3.0)))


def test_a_filter_arrival_cost_refuses_an_own_solve_that_moves_the_prior():
    def solve():
        mhe.opt_p_num["_x_prev"] = 5.0
        MultirateMHE.solve(mhe)

    mhe, plain = scalar_mhe(), scalar_mhe()
    mhe.solve = solve
    with pytest.raises(InputError, match="must leave _x_prev"):
        mhe.make_step([1.0])
    del mhe.solve
    assert mhe.make_step([2.0]) == plain.make_step([2.0])
    assert_array_equal(mhe.data["_y"], plain.data["_y"])


def test_a_solve_patched_onto_the_class(monkeypatch):
    calls, solve = [], MultirateMHE.solve
    monkeypatch.setattr(MultirateMHE, "solve", lambda mhe: (calls.append(mhe), solve(mhe)))
    assert scalar_mhe().make_step([3.0]) == pytest.approx(2.0)
    assert len(calls) == 1


def test_overrides_that_would_never_run_are_refused():
    class Discretised(MultirateMHE):
        def _setup_discretization(self):
            raise NotImplementedError

    class Theirs(host_class()):
        def solve(self):
            raise NotImplementedError

    class WrongOrder(MultirateMHE, Theirs):
        pass

    class Created(MultirateMHE):
        def _create_nlp(self):
            self.flags["setup"] = True

    class Prepared(MultirateMHE):
        def _prepare_nlp(self):
            self._nlp_obj = 0

    for cls in (Created, Prepared):
        with pytest.raises(InputError, match="must call the one that it overrides"):
            pendulum_mhe(cls)
    with pytest.raises(InputError, match="_setup_discretization cannot be overridden"):
        pendulum_mhe(Discretised)
    with pytest.raises(InputError, match=r"Theirs must come before MultirateMHE.*solve"):
        pendulum_mhe(WrongOrder)


def test_an_assigned_solver_runs_and_one_for_another_problem_is_refused():
    mhe = scalar_mhe(covariances=False)
    nlp = {"x": mhe.opt_x, "p": mhe.opt_p, "f": mhe.nlp_obj, "g": mhe.nlp_cons}
    with pytest.raises(InputError, match=r"S must be a solver for mhe\.nlp"):
        mhe.S = ca.nlpsol("S", "ipopt", nlp)
    mhe.S = own = ca.nlpsol("S", "ipopt", mhe.nlp, mhe.settings.nlpsol_opts)
    mhe.make_step([1.0])
    assert own.stats()["success"]


def test_status_and_cost_are_where_the_host_has_them():
    ours, host = both()
    for mhe in (ours, host):
        feed(mhe, pendulum_readings(3))
    assert ours.solver_stats["solver"] == "fast"
    assert ours.S.stats()["return_status"] == host.S.stats()["return_status"]
    costs = [mhe.solver_stats["iterations"]["obj"][-1] for mhe in (ours, host)]
    assert_allclose(*costs, rtol=1e-6)


def test_the_hosts_differentiator():
    from do_mpc.differentiator import DoMPCDifferentiator

    sensitivities = []
    for mhe in both():
        differentiator = DoMPCDifferentiator(mhe)
        feed(mhe, pendulum_readings(7))
        sensitivities.append(np.array(differentiator.differentiate()[0]))
    assert np.abs(sensitivities[0]).max() > 0.5
    assert_allclose(*sensitivities, atol=1e-6)
    with pytest.raises(InputError, match=r"DoMPCDifferentiator.*'fixed' arrival cost"):
        DoMPCDifferentiator(scalar_mhe())
    mhe = scalar_mhe()
    assert ca.is_equal(mhe.nlp_obj, mhe.nlp["f"])
    assert mhe.nlp_cons.numel() == mhe.n_opt_lagr


def limit_rate(mhe):
    mhe.set_nl_cons("limit", -mhe.model.x["rate"], ub=5.0)


@pytest.mark.parametrize("block", [-2, -1])
def test_either_copy_of_a_constraint_can_be_tightened(block):
    def tighten(mhe):
        mhe.nlp_cons_ub[block] = 0.3

    ours, host = (feed(m, pendulum_readings(8)) for m in both(prepare=limit_rate, extend=tighten))
    assert_allclose(ours, host, atol=1e-6)
    assert np.abs(ours - feed(pendulum_mhe(), pendulum_readings(8))).max() > 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda blocks: blocks.reverse(), "removed or moved"),
        (lambda blocks: blocks.append(blocks.pop() + 1), "both copies"),
    ],
)
def test_refused_changes_to_nlp_cons(change, message):
    with pytest.raises(InputError, match=message):
        pendulum_mhe(prepare=limit_rate, extend=lambda mhe: change(mhe.nlp_cons))


def test_an_input_fixed_by_its_bounds_is_fixed_over_the_whole_window():
    model = new_model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", x + u)
    model.set_meas("y", x)
    model.setup()
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=3, t_step=1.0, meas_from_data=True)
    mhe.set_default_objective(np.eye(1), np.eye(1))
    mhe.setup()
    mhe.set_initial_guess()
    for value in (0.1, 0.2, 0.3):
        mhe.bounds["lower", "_u", "u"] = mhe.bounds["upper", "_u", "u"] = value
        mhe.make_step([1.0])
        assert_allclose(np.ravel(mhe.opt_x_num["_u"]), value)


def test_a_sparse_measurement_that_the_host_misreads_is_refused():
    model, sparse = new_model("discrete"), ca.SX(2, 1)
    sparse[1] = x = model.set_variable("_x", "x")
    model.set_rhs("x", x)
    model.set_meas("y", sparse, meas_noise=False)
    model.setup()
    with pytest.raises(InputError, match="densify"):
        MultirateMHE(model)


@pytest.mark.parametrize("arrival_cost", ["fixed", "ekf"])
def test_a_nan_is_refused_only_where_the_problem_reads_it(arrival_cost):
    mhe, plain = (pendulum_mhe(arrival_cost=arrival_cost) for _ in range(2))
    tvp_fun, y = mhe.tvp_fun, pendulum_readings()[0]

    def with_gap(row):
        def gapped(t):
            tvp = tvp_fun(t)
            tvp["_tvp", row, "load"] = np.nan
            return tvp

        return gapped

    mhe.tvp_fun = with_gap(-2)
    with pytest.raises(InputError, match="tvp_fun must return finite numbers"):
        mhe.make_step(y)
    mhe.tvp_fun = with_gap(-1)  # the row after the window only goes into data
    assert_array_equal(mhe.make_step(y), plain.make_step(y))
