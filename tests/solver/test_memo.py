"""What the fast path keeps between solves changes its speed, and never its numbers."""

import copy

import numpy as np

from mrest_plugin import MultirateMHE
from mrest_plugin.solver.fast.memo import Memo
from tests.benchmarks import mhe_cases as cases


def test_a_memo_notices_an_array_that_was_changed_in_place():
    calls, values = [], np.ones(3)
    total = Memo(lambda array: calls.append(None) or array.sum())
    assert (total(values), total(values.copy()), len(calls)) == (3.0, 3.0, 1)
    values[1] = 5.0
    assert (total(values), len(calls)) == (7.0, 2)


def test_a_solver_that_has_kept_nothing_takes_the_same_step_as_bounds_come_and_go():
    y, run = cases.readings(24)
    mhe = cases.estimator(MultirateMHE, cases.reactor_model(), horizon=4)
    limit, held = np.quantile(run.x[:, 0], 0.3), 0
    for k, readings in enumerate(y):
        if k % 4 == 0:
            mhe.bounds["upper", "_x", "x0", 0] = limit if k % 8 else np.inf
        fresh = copy.deepcopy(mhe)
        x = mhe.make_step(readings)
        np.testing.assert_array_equal(x, fresh.make_step(readings))
        held += x[0, 0] == limit
    assert 0 < held < len(y)
