"""Random do-mpc projects give the stock MHE's results, whatever they override or write.

Set MREST_RANDOM_PROJECTS to try more of them.
"""

import os

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import MultirateMHE
from tests.mhe.projects import host_class
from tests.mhe.random_projects import (
    ACTIONS,
    Dice,
    correct_a_reading,
    random_estimator,
    random_reading,
    set_up_again,
)

PROJECTS = int(os.environ.get("MREST_RANDOM_PROJECTS", "60"))
VECTORS = "x0", "p_est0", "u0", "z0", "opt_x_num", "opt_x_num_unscaled", "opt_p_num", "opt_aux_num"


def observe(mhe, limited):
    """Return all the numbers that a project can read."""
    seen = {name: getattr(mhe, name).cat for name in VECTORS}
    seen |= {f"data.{name}": vars(mhe.data)[name] for name in mhe.data.data_fields}
    seen.pop("data.t_wall_total", None)
    problem = ca.Function("problem", [mhe.opt_x, mhe.opt_p], [mhe.nlp_obj, mhe.nlp_cons])
    seen["nlp_obj"], seen["nlp_cons"] = problem(mhe.opt_x_num, mhe.opt_p_num)
    for name in ("nlp_cons_lb", "nlp_cons_ub", "opt_g_num", "lam_g_num", "lam_x_num"):
        seen[name] = getattr(mhe, name, None)
    seen["lb_opt_x"], seen["ub_opt_x"] = mhe._lb_opt_x.cat, mhe._ub_opt_x.cat
    if limited:  # limits that hold together can share their multipliers in many ways
        seen = {name: value for name, value in seen.items() if "lam_" not in name}
    seen = {name: np.array(value) for name, value in seen.items() if value is not None}
    # IPOPT moves a bounded variable that appears nowhere to an arbitrary place.
    used = ca.which_depends(ca.vertcat(mhe.nlp_obj, mhe.nlp_cons), mhe.opt_x.cat, 1, False)
    for name in seen.keys() & {"opt_x_num", "opt_x_num_unscaled", "data._opt_x_num"}:
        seen[name] = seen[name].reshape(-1, len(used))[:, used]
    return seen


def run(cls, seed):
    """Yield the estimator and the features so far after each step, and each action."""
    dice = Dice(seed)
    mhe = random_estimator(dice, cls)
    for _ in range(7):
        if dice.rng.random() < 0.35:
            action = dice.pick(*ACTIONS)
            if len(mhe.data["_y"]) or action is not correct_a_reading:
                dice.features.append(action.__name__)
                action(mhe)
                if action is not set_up_again:  # where the host keeps its old multipliers
                    yield mhe, dice.features, 0.0
        dice.features.append("step")
        yield mhe, dice.features, mhe.make_step(random_reading(dice, mhe))


@pytest.mark.parametrize("seed", range(PROJECTS))
def test_a_random_project(seed):
    ours = run(MultirateMHE, seed)
    for host, features, expected in run(host_class(), seed):
        if not getattr(host, "solver_stats", {"success": True})["success"]:
            pytest.skip("the host fails to solve this project")
        mhe, _, estimate = next(ours)
        limited = any("limit" in feature for feature in features)
        seen = observe(mhe, limited) | {"estimate": estimate}
        for name, right in ({"estimate": expected} | observe(host, limited)).items():
            assert np.shape(seen[name]) == np.shape(right), f"{name} with {features}"
            assert_allclose(seen[name], right, 1e-5, 1e-5, err_msg=f"{name} with {features}")
        assert mhe.t0 == host.t0
    assert mhe.calls == host.calls
    assert mhe.flags == host.flags
    assert set(dir(host)) <= set(dir(mhe))
