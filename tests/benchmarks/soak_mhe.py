"""100,000 MHE steps with dropouts, late samples and solver failures.

A failure is injected as a wild reading that contradicts the bounds, and is then retracted.
MREST_SOAK_STEPS sets another length.
"""

import gc
import os
import sys
import warnings
from time import perf_counter

import numpy as np

from mrest_plugin import MrestWarning, MultirateMHE
from mrest_plugin.plants import reactor

BLOCKS, FAILURE_PERIOD = 10, 1000


def make_mhe():
    mhe = MultirateMHE(reactor.make_model())
    mhe.set_param(n_horizon=10, t_step=reactor.T_STEP, max_delay=500.0, max_data_rows=500)
    mhe.set_covariances(P0=0.01, Q=reactor.Q, R=reactor.R)
    mhe.bounds["upper", "_x", "T"], mhe.bounds["upper", "_v", "T_meas"] = 450.0, 50.0
    mhe.setup()
    mhe.x0 = reactor.STEADY_STATES[0]
    return mhe


def stepper(mhe, run):
    """Return a function that takes step k, and returns its estimate."""
    rng, at_the_lab = np.random.default_rng(0), {}

    def step(k):
        now, (assay, T) = (k + 1) * reactor.T_STEP, run.y[k]
        if k % 10 == 0:
            at_the_lab.setdefault(k + rng.integers(1, 60), []).append((now, assay))
        wild, dropped = k % FAILURE_PERIOD == FAILURE_PERIOD // 2, rng.random() < 0.1
        with warnings.catch_warnings(action="ignore" if wild else "error", category=MrestWarning):
            for t, value in at_the_lab.pop(k, ()):
                mhe.add_measurement({"CA_meas": value}, t=t)
            x = mhe.make_step({"T_meas": 9999.0 if wild else None if dropped else T}, u=run.u[k])
        assert mhe.solver_stats["success"] != wild
        if wild:
            mhe.retract("T_meas")
        return x.ravel()

    return step


def main():
    steps = int(os.environ.get("MREST_SOAK_STEPS", 100_000))
    run, mhe, blocks = reactor.simulate(steps), make_mhe(), []
    step = stepper(mhe, run)
    for block in np.split(np.arange(steps), BLOCKS):
        errors, smallest = [], np.inf
        for k in block.tolist():
            error = step(k) - run.x[k]
            if k % 20 == 0:
                P = mhe.P
                assert (P == P.T).all()
                errors.append(error @ np.linalg.solve(P, error) / len(P))
                smallest = min(smallest, np.linalg.eigvalsh(P)[0])
        gc.collect()
        blocks.append(sys.getallocatedblocks())
        print(
            f"step {k + 1:>7,}  {blocks[-1]:,} memory blocks  least eigenvalue {smallest:.1e}  "
            f"error / claimed {np.mean(errors):.2f}",
            flush=True,
        )
        assert mhe.t0[0] == (k + 1) * reactor.T_STEP
        assert smallest > 0
    assert blocks[-1] < blocks[1] + 2000, "memory grows"

    young, seconds = make_mhe(), []
    for k in range(2000):
        for each in (young, mhe) if k >= 1000 else (young,):
            start = perf_counter()
            each.make_step([np.nan, run.y[k, 1]], u=run.u[k])
            seconds.append(perf_counter() - start)
    early, late = np.median(np.reshape(seconds[1000:], (-1, 2)), axis=0)
    print(f"a step after {steps:,} takes {late / early:.2f} times a step after 1,000, in turns")
