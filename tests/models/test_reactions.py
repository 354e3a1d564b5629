import math
import subprocess
import sys

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from mrest_plugin import InputError, ReactionSystem
from mrest_plugin.models.constraints.shapes import differences, weights_of

SPECIES = ["A", "B", "C", "D", "E", "S"]
WEIGHTS = np.array([30.0, 40.0, 70.0, 100.0, 70.0, 18.0])
N = np.array([[-1, -1, 1, 0, 0, 0], [-1, 0, -1, 1, 0, 0], [0, 0, -1, 0, 1, 0]])
FEED = np.array([0, 0.01, 0, 0, 0, 0.6 / 18])
CHARGE = np.array([2.0, 0.5, 0, 0, 0, 50.0])
FLOWS = {"batch": [], "semi-batch": [20.0], "continuous": [20.0, 35.0]}
DOMAINS = ["extents", "moles", "independent"]
TIMES = np.linspace(0, 8, 17)


def rates(c, p):
    return [p["k"] * c["A"] * c["B"], 0.2 * c["A"] * c["C"], 0.3 * c["C"] - 0.1 * c["E"]]


def reactor(kind, **changes):
    options = {
        "inlets": {} if kind == "batch" else {"feed": FEED},
        "outlet": "mass" if kind == "continuous" else None,
        "volume": lambda n: sum(w * n[s] for w, s in zip(WEIGHTS, SPECIES, strict=True)) / 900,
        "molecular_weights": WEIGHTS,
        "reversible": ["r3"],
        "parameters": {"k": 0.7},
    }
    return ReactionSystem(SPECIES, N, rates, CHARGE, **options | changes)


def integrate(rhs, start):
    return solve_ivp(rhs, (0, 8), start, "DOP853", TIMES, rtol=1e-11, atol=1e-12).y.T


def balances_by_hand(kind):
    inflow, outflow = [*FLOWS[kind], 0, 0][:2]

    def rhs(t, n):
        mass = WEIGHTS @ n
        r = rates(dict(zip(SPECIES, n * 900 / mass, strict=True)), {"k": 0.7})
        return N.T @ r * mass / 900 + FEED * inflow - outflow / mass * n

    return integrate(rhs, CHARGE)


def right_hand_side(model, x, u=(), p=()):
    return model._rhs_fun(x, u, [], [], p, np.zeros(model.n_w)).full().ravel()


def simulate(system, domain, flows):
    model = system.model(domain)
    return integrate(lambda t, x: right_hand_side(model, x, flows), system.initial_state(domain))


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("kind", FLOWS)
def test_every_domain_simulates_the_mole_balance_within_its_constraints(kind, domain):
    system, expected = reactor(kind), balances_by_hand(kind)
    states = simulate(system, domain, FLOWS[kind])
    moles = system.convert(states, domain, "moles")
    assert_allclose(moles, expected, atol=1e-8)
    assert_allclose(system.convert(expected, "moles", domain), states, atol=1e-7)
    assert len(system.invariants) == 6 - 3 - len(FLOWS[kind])
    assert np.abs(moles @ system.invariants.T - system.invariant_values).max() < 1e-9
    for constraint in system.constraints(domain):
        weights = weights_of(constraint.of, states.shape[1], ())
        values = differences(constraint.order, np.diff(TIMES)) @ states @ weights.T
        lower, upper = constraint.limits(len(weights))
        assert (values > lower - 1e-8).all() and (values < upper + 1e-8).all(), constraint


def shapes(system, domain, **options):
    return {repr(c) for c in system.constraints(domain, **options) if c.order}


def test_shapes_follow_from_the_chemistry():
    always = {"Nonincreasing(moles of A)"}
    assert shapes(reactor("batch"), "moles") == always | {
        "Nonincreasing(moles of B)",
        "Nondecreasing(moles of D)",
    }
    assert shapes(reactor("semi-batch"), "extents", concave=["r1"]) == always | {
        "Nondecreasing(moles of D)",
        "Nondecreasing(moles of S)",
        "Nondecreasing(extent r1)",
        "Nondecreasing(extent r2)",
        "Nondecreasing(extent feed)",
        "Concave(extent r1)",
    }
    assert shapes(reactor("continuous"), "extents") == always | {"Nonincreasing(extent initial)"}
    with pytest.raises(InputError, match="no outlet"):
        reactor("continuous").constraints(convex=["r1"])


def test_covariances_match_those_of_converted_samples():
    system = reactor("continuous")
    extents = np.random.default_rng(0).normal(size=(40, 5))
    moles = system.to_moles(extents)
    assert_allclose(system.to_extents(moles), extents, atol=1e-10)
    assert system.to_moles(extents[0][:, None]).shape == (6, 1)
    for domain in DOMAINS:
        expected = np.cov(system.convert(moles, "moles", domain).T)
        carried = system.convert_covariance(np.cov(extents.T), "extents", domain)
        assert_allclose(carried, expected, atol=1e-9)
        back = system.convert_covariance(carried, domain, "extents")
        assert_allclose(back, np.cov(extents.T), atol=1e-7)


def test_the_independent_species_can_be_chosen():
    system = reactor("batch", independent=["E", "A", "B"])
    assert system.model("independent").x.keys() == ["E", "A", "B"]
    assert_allclose(simulate(system, "independent", []), balances_by_hand("batch")[:, [4, 0, 1]])
    with pytest.raises(InputError, match="3 species that determine all the others"):
        reactor("batch", independent=["A", "B", "S"])


def test_volume_outlet_inputs_parameters_and_measurements():
    system = ReactionSystem(
        ["A", "B"],
        {"decay": {"A": -1, "B": 2}},
        lambda c, p: {"decay": p["k"] * casadi.exp(-p["E"] / p["T"]) * c["A"]},
        {"A": 4.0},
        inlets={"feed": {"A": 2.0}},
        outlet="volume",
        volume=2.0,
        parameters={"k": 1.0, "E": 300.0},
        inputs=["T"],
    )
    channels = {"lab": "B", "sum": lambda c: c["A"] + c["B"]}
    model = system.model("moles", measurements=channels, estimate=["k"])
    assert model.u.keys()[1:] == ["feed", "outflow", "T"]
    reaction = 3.0 * math.exp(-1) * 4.0
    assert_allclose(
        right_hand_side(model, [4.0, 1.0], [0.5, 0.4, 300.0], [3.0]),
        [1.0 - reaction - 0.8, 2 * reaction - 0.2],
    )
    assert_allclose(model._meas_fun([4, 1], 0, [], [], 3, 0).full().ravel(), [0.5, 2.5])
    # The charge has the feed's composition, so the moles cannot tell the two apart.
    with pytest.raises(InputError, match=r"'initial' = 2 \* 'feed'"):
        system.to_extents([4.0, 0.0])
    assert_allclose(system.to_moles(system.initial_state()), [4.0, 0.0])


def test_dependent_reactions_are_named():
    cycle = {"ab": {"A": -1, "B": 1}, "bc": {"B": -1, "C": 1}, "ac": {"A": -2, "C": 2}}
    with pytest.raises(InputError, match=r"dependent ones: 'ac' = 2 \* 'ab' \+ 2 \* 'bc'"):
        ReactionSystem(["A", "B", "C"], cycle, rates, {"A": 1})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inlets": {"feed": {"Z": 1}}}, "unknown species.*'Z'"),
        ({"inlets": {"feed": {"A": -1}}}, "no negative amount"),
        ({"inlets": {"r1": FEED}}, "distinct names"),
        ({"outlet": True}, "outlet must be one of"),
        ({"outlet": "mass", "molecular_weights": None}, "needs molecular_weights"),
        ({"molecular_weights": {"A": 30}}, "positive for every species"),
        ({"volume": 0}, "volume must be greater than 0"),
        ({"volume": lambda n: math.sqrt(n["A"])}, "not the math module"),
        ({"volume": lambda n: [1, 2]}, "volume must return 1 value"),
        ({"reversible": ["r9"]}, "unknown reaction"),
    ],
)
def test_bad_descriptions_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        reactor("batch", **changes).model()


def test_the_algebra_does_not_import_do_mpc():
    code = "import sys; from mrest_plugin import ReactionSystem; sys.exit('do_mpc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
