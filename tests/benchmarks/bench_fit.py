"""A likelihood pass with its gradient against a replay of the same log, at two lengths."""

import copy

import numpy as np

from mrest_plugin import fit, replay
from tests.analysis.fitting.cases import Culture, Lags
from tests.analysis.fitting.test_likelihood import problem_of
from tests.benchmarks.timing import report, take_turns

STEPS = 1000


def main():
    for plant in (Lags, Culture):
        kf, rng = plant.ekf(), np.random.default_rng(0)
        short, long = plant.simulate(rng, STEPS), plant.simulate(rng, 10 * STEPS)
        fitted = fit(kf, short, plant.guess)
        fitted.apply(kf)
        problems = [problem_of(kf, log, fitted.values) for log in (short, long)]
        (run,), (long_run,) = (problem.recursions() for problem in problems)
        at = problems[0].unknowns.guess
        contenders = {
            "replay": lambda k, kf=kf, log=short: replay(copy.deepcopy(kf), log),
            "likelihood and gradient": lambda k, run=run, at=at: run.gradient(at),
            "the same, ten times as long": lambda k, run=long_run, at=at: run.gradient(at),
            "with the information matrix": lambda k, run=run, at=at: run.score(at, 1e-5 * at),
        }
        case = f"{plant.__name__}: {STEPS} steps, {len(at)} unknowns"
        report(case, take_turns(contenders, rounds=8, warm_up=1))
