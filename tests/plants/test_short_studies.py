"""Short versions of tests/benchmarks/study_papers.py, through the examples' own code."""

from functools import partial

import numpy as np
import pytest

from examples import cstr_variable_selection as selection
from examples import multirate_structures as structures
from examples import ph_arrival_cost as ph
from mrest_plugin import monte_carlo
from mrest_plugin.plants import three_tanks


def test_the_ph_mhe_stays_close_to_its_filter_and_beats_the_model_alone():
    study = monte_carlo(ph.simulate, ph.estimators(ph.HEADLINE[:2]), 2)
    total = study.mean.sum(axis=1)
    assert total["MHE-UKF 8"] == pytest.approx(total["UKF 3"], rel=0.03)
    assert total["MHE-UKF 8"] < total["no readings"]


@pytest.mark.parametrize(("delay", "factor"), [(0, 3.0), (3, 1.5)])
def test_the_fixed_structure_cuts_the_jumps_of_the_leak(delay, factor):
    estimators = structures.tank_estimators(delay)
    del estimators["smoothed"]
    jumps = monte_carlo(partial(three_tanks.simulate, 300), estimators, 2).mean["correction"]
    assert jumps["variable"] > factor * jumps["fixed"]


def test_the_cstr_gets_the_papers_set_and_an_assay_adds_the_concentration():
    trial, names = selection.simulate(np.random.default_rng(0), 250), np.array(selection.NAMES)
    errors, selected = selection.estimate(trial, selection.CASE_2)
    assert set(names[selected[-1]]) == selection.PAPER_SET
    assert errors[-1, ~selected[-1]][1:] == pytest.approx(selection.MISMATCH)

    errors, selected = selection.estimate(trial, selection.CASES["Case 2, assay of c"])
    chosen = set(names[selected[-1]])
    # The assay breaks the symmetry of (c, c0, dH). That of (U, Cp, dH) remains.
    assert {"c", "c0"} <= chosen
    assert not {"U", "Cp", "dH"} <= chosen
    assert abs(errors[-1, 0]) < 0.01
