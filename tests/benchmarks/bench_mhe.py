"""The whole `make_step` of the MHE beside do-mpc's, and how its cost grows."""

import warnings

import numpy as np

from mrest_plugin import MultirateMHE
from mrest_plugin.plants import cstr
from tests.benchmarks import mhe_cases as cases
from tests.benchmarks.timing import report, take_turns
from tests.mhe.projects import host_class

STEPS, TURN = 300, 20


def compare(title, model, y, turn, prepare=None, peers=None):
    ours = cases.estimator(MultirateMHE, model, prepare=prepare)
    estimators = {"do-mpc": cases.estimator(host_class(), model, prepare=prepare)}
    estimators |= {"MultirateMHE": ours} | (peers or {})
    estimates, fast = {name: [] for name in estimators}, []

    def contender(name):
        def step(k):
            estimates[name].append(estimators[name].make_step(y[k]))
            if estimators[name] is ours:
                fast.append(ours.solver_stats["solver"] == "fast")

        return step

    report(title, take_turns({name: contender(name) for name in estimators}, len(y), turn=turn))
    gap = max(np.abs(np.array(x) / estimates["do-mpc"] - 1).max() for x in estimates.values())
    print(f"  largest relative difference {gap:.1e}; fast path on {sum(fast)} of {len(y)} steps")
    return ours


def against_the_host(turn):
    print(f"-- turns of {turn}")
    y, run = cases.readings(STEPS)
    model = cases.reactor_model()
    peers = {"solver='ipopt'": cases.estimator(MultirateMHE, model, solver="ipopt")}
    compare("discrete", model, y, turn, peers=peers | {"Fatrop": cases.FatropMHE()})
    compare("collocation", cases.reactor_model("continuous"), y, turn)
    mhe = compare("active bound", model, y, turn, cases.bound_active_half_the_time(run))
    share = np.mean(mhe.data["_x"][:, 0] >= float(mhe.bounds["upper", "_x", "x0", 0]))
    print(f"  newest estimate on the bound in {share:.0%} of steps")
    large, y_large = cases.reactor_model(reactors=3, parameters=["U"]), cases.readings(STEPS, 3)[0]
    compare("9 states, a parameter, set_nl_cons", large, y_large, turn, cases.limit_reaction_rate)

    host = cases.estimator(host_class(), model)
    ours = cases.estimator(MultirateMHE, cases.reactor_model(assay=True))
    y_ours = np.hstack([y, np.full((STEPS, 1), np.nan)])

    def with_assays(k):
        if k >= 30 and k % 5 == 0:
            ours.add_measurement({"assay": run.x[k - 30, 0]}, t=(k - 29) * cstr.T_STEP)
        ours.make_step(y_ours[k])

    contenders = {"do-mpc": lambda k: host.make_step(y[k]), "MultirateMHE": with_assays}
    seconds = take_turns(contenders, STEPS, turn=turn)
    report("EKF arrival cost, an assay every 5 steps and 29 late", seconds)
    print(f"  ratio of means {seconds['do-mpc'].mean() / seconds['MultirateMHE'].mean():.1f}")


def growth():
    y, _ = cases.readings(500)
    model, contenders = cases.reactor_model(), {}
    for horizon in (200, 20):
        mhe = cases.estimator(MultirateMHE, model, horizon)
        contenders[f"horizon {horizon}"] = lambda k, mhe=mhe: mhe.make_step(y[k])
    report(
        "horizon, once the window is full", take_turns(contenders, len(y), warm_up=200, turn=TURN)
    )
    for reactors in (1, 3, 5, 10):
        y_large, _ = cases.readings(60, reactors)
        compare(f"{3 * reactors} states", cases.reactor_model(reactors=reactors), y_large, TURN)


def set_up():
    for kind in ("discrete", "continuous"):
        model = cases.reactor_model(kind)
        for horizon in (20, 200):
            classes = {"do-mpc": host_class(), "MultirateMHE": MultirateMHE}
            contenders = {
                name: lambda k, given=(cls, model, horizon): cases.estimator(*given)
                for name, cls in classes.items()
            }
            report(f"set-up, {kind}, horizon {horizon}", take_turns(contenders, 4, warm_up=1))


def selection():
    run, contenders = cstr.simulate(STEPS, nominal=True), {}
    model = cstr.make_model(parameters=cstr.PARAMETERS, nominal=True)
    for name, cutoff in (("with selection", 0.034), ("without", None)):
        mhe = MultirateMHE(model, list(cstr.PARAMETERS))
        mhe.set_param(n_horizon=20, t_step=cstr.T_STEP, selection_cutoff=cutoff)
        mhe.set_covariances(P0=0.05**2, Q=cstr.NOISE**2, R=cstr.NOISE**2, P_p=0.05**2)
        mhe.setup()
        mhe.x0, mhe.p_est0 = run.x0, np.full(8, 1.01)
        contenders[name] = lambda k, mhe=mhe: mhe.make_step(run.y[k], u=run.u[k])
    report("variable selection among 11", take_turns(contenders, STEPS, warm_up=20, turn=TURN))


def main():
    warnings.simplefilter("ignore", FutureWarning)  # the host's use of CasADi
    against_the_host(TURN)
    against_the_host(1)
    growth()
    set_up()
    selection()
