"""The whole `make_step` of the MHE on large models, beside do-mpc's, in turns of one step."""

import multiprocessing
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np

from mrest_plugin import MultirateMHE
from tests.benchmarks import scale_cases as cases
from tests.benchmarks.timing import report, take_turns
from tests.mhe.projects import host_class

STEPS = 60


def compare(title, case, others=None):
    estimators, set_up = {}, {}
    for name, cls in (("do-mpc", host_class()), ("MultirateMHE", MultirateMHE)):
        began = perf_counter()
        estimators[name] = case.estimator(cls)
        set_up[name] = perf_counter() - began
    contenders = {
        name: lambda k, mhe=mhe: mhe.make_step(case.y[k]) for name, mhe in estimators.items()
    }
    seconds = take_turns(contenders | (others or {}), len(case.y))
    report(title, seconds)
    host, ours = (mhe.data["_x"] for mhe in estimators.values())
    means = (f"{seconds['do-mpc'].mean() / each.mean():.1f}" for each in [*seconds.values()][1:])
    print(
        f"  largest difference {np.abs(ours - host).max():.1e}; ratio of means {', '.join(means)}; "
        f"set-up {set_up['do-mpc']:.2f} s and {set_up['MultirateMHE']:.2f} s"
    )


def against_the_host():
    small = cases.distillation(32, 2 * STEPS)
    assays = {"covariances, late assays and P": cases.with_assays(small, 2 * STEPS)}
    compare("column of 32", small, assays)
    compare("column of 100", cases.distillation(100, STEPS))
    compare("40 states, all coupled", cases.all_coupled(40, STEPS))
    compare("plate of 7 by 7", cases.plate(7, STEPS))


def peak_memory():
    """Return this process's peak in MB, on Linux. `getrusage` would give its parent's too."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else 0


def alone(n):
    """Return the set-up time, the median step, and how far they raised the peak memory."""
    case = cases.distillation(n, STEPS // 2)
    cases.distillation(4, 1).estimator(MultirateMHE)  # loads the libraries
    before, began = peak_memory(), perf_counter()
    mhe = case.estimator(MultirateMHE)
    set_up = perf_counter() - began
    seconds = take_turns({"step": lambda k: mhe.make_step(case.y[k])}, len(case.y))["step"]
    return set_up, np.median(seconds), peak_memory() - before


def growth():
    print("the column as it grows, each size in a process of its own")
    for n in (32, 100, 320):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            set_up, step, memory = pool.apply(alone, [n])
        print(f"  {n:3} states: set-up {set_up:.2f} s, step {1e3 * step:.1f} ms, {memory:.0f} MB")


def main():
    warnings.simplefilter("ignore", FutureWarning)  # the host's use of CasADi
    against_the_host()
    growth()
