"""A step's solves stop when its time or work is used up."""

import casadi as ca
import pytest

from mrest_plugin.solver import budget as budget_module
from mrest_plugin.solver.budget import Budget
from mrest_plugin.solver.ipopt import QUIET
from tests.solver.problems import minimise


def valley(x):
    """A narrow, winding valley, which IPOPT takes over 300 iterations to follow."""
    return 1e3 * (x[1] - ca.sin(3 * x[0])) ** 2 + 1e-3 * (x[0] - 12) ** 2, []


def test_one_solve_leaves_work_for_others_until_all_is_used():
    budget = Budget()
    _, stats = minimise(valley, [0.0, 0.0], "ipopt", budget=budget)
    assert (stats["success"], stats["return_status"]) == (False, "Maximum_Step_Work_Exceeded")
    assert not budget.expired
    for _ in range(6):
        minimise(valley, [0.0, 0.0], "ipopt", budget=budget)
    assert budget.expired
    assert budget.work == 2000
    _, stats = minimise(lambda x: (x**2, []), [1.0], "auto", budget=budget)
    assert (stats["return_status"], stats["iter_count"]) == ("Maximum_Step_Work_Exceeded", 0)


@pytest.mark.parametrize(
    ("patient", "options"), [(True, {}), (False, {"ipopt.max_iter": 5000})], ids=["host", "user"]
)
def test_ipopt_can_be_left_to_its_own_limit(patient, options):
    x, stats = minimise(
        valley, [0.0, 0.0], "ipopt", options=QUIET | options, budget=Budget(patient=patient)
    )
    assert stats["success"]
    assert stats["iter_count"] > 300
    assert x[0] == pytest.approx(12.0, abs=1e-4)


@pytest.mark.parametrize("choice", ["fast", "ipopt", "auto"])
def test_time_stops_either_solver(choice, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(budget_module, "perf_counter", lambda: next(ticks))
    budget = Budget(4.5, patient=True)

    def slow(x):
        return x[1] ** 2, [x[1] - ca.exp(x[0]) + 1]

    _, stats = minimise(slow, [30.0, 0.0], choice, budget=budget)
    assert (stats["success"], stats["return_status"]) == (False, "Maximum_Step_Time_Exceeded")
    assert 0 < budget.work <= 5


def test_a_declined_attempt_is_counted_and_explained():
    def bump(x):
        return ca.log(1 + x**2), []

    # So close to the inflection, the first step lands where the cost curves downwards.
    alone, both, declined = (minimise(bump, [0.99], way)[1] for way in ("ipopt", "auto", "fast"))
    assert declined["iter_count"] > 0
    assert not declined["success"]
    assert both["fast_path_declined"] == declined["return_status"]
    assert both["iter_count"] == alone["iter_count"] + declined["iter_count"]
    assert both["cost"] == pytest.approx(0.0, abs=1e-12)
