"""The accuracy that the examples' plants must reach, at full size. It takes several minutes."""

from functools import partial

from examples import cstr_variable_selection as selection
from examples import multirate_structures as structures
from examples import ph_arrival_cost as ph
from mrest_plugin import monte_carlo
from mrest_plugin.plants import three_tanks

WEAK_PRIOR = "Case 1, prior 100 %"


def check_ph(study):
    assert (study.mean.loc[["UKF 3", "MHE-UKF 8"]] <= [0.15, 0.14, 0.145]).all(axis=None)
    assert (study.difference("MHE-UKF 8", "UKF 3")["relative"].abs() <= 0.03).all()


def check_tanks(study, delay):
    change = study.difference("fixed", "variable")["relative"]
    assert abs(change["leak RMSE"]) <= 0.03
    assert 1 / (1 + change["correction"]) >= {0: 3.0, 3: 1.5}[delay]


def check_cstr(study):
    rmse = study.mean["RMSE_xa"]
    assert study.scores["Case 2"]["paper's set"].sum() >= 18
    for name in ("Case 2", "Case 3"):
        assert not study.failures[name]
        assert rmse[name] <= 4.6
        assert study.scores[name]["RMSE_xa"].max() < rmse[WEAK_PRIOR]


def main():
    def run(simulate, estimators, runs):
        study = monte_carlo(simulate, estimators, runs, n_jobs=-1)
        print(study.mean.iloc[:, :3], flush=True)
        return study

    check_ph(run(ph.simulate, ph.estimators(ph.HEADLINE[:2]), 100))
    for delay in (0, 3):
        estimators = structures.tank_estimators(delay)
        check_tanks(run(partial(three_tanks.simulate, 300), estimators, 100), delay)
    cases = {name: selection.CASES[name] for name in (WEAK_PRIOR, "Case 2", "Case 3")}
    check_cstr(run(selection.simulate, selection.estimators(cases), 20))
