import warnings

import casadi as ca
import numpy as np
import pytest
from do_mpc.model import LinearModel, Model
from do_mpc.simulator import Simulator
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mrest_plugin import (
    InputError,
    MrestWarning,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateMHE,
    MultirateUnscentedKalmanFilter,
    augment,
)
from mrest_plugin.plants import four_tanks

ALL = {"offsets": ["T[1]", "probe"], "gains": ["feed"], "disturbances": {"c": 2.0}}


def plant(kind, symbols, algebraic):
    """Has one of everything, with its noise declared out of order."""
    model = Model(kind, symbols)
    c, T = model.set_variable("_x", "c"), model.set_variable("_x", "T", (2, 1))
    feed = model.set_variable("_u", "feed", (2, 1))
    valve = model.set_variable("_u", "valve", input_type_integer=True)
    k, air = model.set_variable("_p", "k"), model.set_variable("_tvp", "air")
    rate = k * c**2 * feed[0]
    if algebraic:
        z = model.set_variable("_z", "z")
        model.set_alg("balance", 2 * z - 2 * rate)
        rate = z
    model.set_expression("table", ca.horzcat(T * rate, feed))
    model.set_rhs("T", -0.5 * T + feed + air, process_noise=True)
    model.set_rhs("c", valve - 0.1 * rate - 0.3 * c, process_noise=True)
    probe = model.set_meas("probe", c + feed[1])
    model.set_meas("feed_set", feed, meas_noise=False)
    model.set_meas("T", T)
    model.set_meas("lab", 2 * probe + rate)
    model.setup()
    return model


def simulated(model, x0, u, w, v):
    simulator = Simulator(model)
    simulator.settings.t_step = 0.2
    if model.model_type == "continuous" and model.n_z:
        simulator.settings.integration_tool = "idas"
    p, tvp = simulator.get_p_template(), simulator.get_tvp_template()
    p["k"], tvp["air"] = 0.7, 0.4
    simulator.set_p_fun(lambda t: p)
    simulator.set_tvp_fun(lambda t: tvp)
    simulator.setup()
    simulator.x0 = np.array(x0)
    simulator.set_initial_guess()
    columns = [np.array(vector, float)[:, None] for vector in (u, v, w)]
    ys = [simulator.make_step(*columns).ravel() for _ in range(3)]
    return np.array(ys), simulator.data["_x"], simulator.data["_aux"]


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_do_mpc_simulates_it_as_the_old_model_with_the_errors_put_in_by_hand(
    kind, symbols, algebraic
):
    old = plant(kind, symbols, algebraic)
    x0, v = [1.0, 2.0, 3.0], [0.01, 0.02, 0.03, 0.04]
    before = simulated(old, x0, [0.8, 3.0, 1.0], [0.1, 0.2, 0.3 + 0.25], v)
    new = augment(old, **ALL | {"disturbances": {"c": np.inf}})
    assert new.x.keys() == ["c", "T", "T_1_offset", "probe_offset", "feed_gain", "c_disturbance"]
    assert (new.integer, new.symvar_type, new.aux["table"].shape) == (["valve"], symbols, (2, 2))
    for group in ("u", "z", "p", "tvp", "y", "v", "aux"):
        assert getattr(new, group).labels() == getattr(old, group).labels()

    added, w = [0.5, -1.0, 0.8, 1.5, 0.25], [0.1, 0.2, 0.3, 0, 0, 0, 0, 0]
    ys, xs, aux = simulated(new, x0 + added, [1.0, 2.0, 1.0], w, v)
    assert_allclose(ys, before[0] + [-1.0, 0.2, -1.0, 0, 0.5, 0], rtol=1e-6)
    assert_allclose(xs, np.hstack([before[1], [added] * 3]), rtol=1e-6)
    assert_allclose(aux, before[2], rtol=1e-6)
    again = simulated(old, x0, [0.8, 3.0, 1.0], [0.1, 0.2, 0.3 + 0.25], v)
    assert old.n_x == 3
    assert_allclose(again[0], before[0], rtol=0)


def lag(kind="continuous", symbols="SX", pole=-1.0, channels=("probe", "lab")):
    model = Model(kind, symbols)
    c, feed = model.set_variable("_x", "c"), model.set_variable("_u", "feed")
    model.set_rhs("c", pole * c + feed, process_noise=True)
    for name in channels:
        model.set_meas(name, c)
    model.setup()
    return model


@pytest.mark.parametrize(
    ("kind", "t_step", "left"),
    [("continuous", None, -0.25), ("discrete", 0.5, -0.25), ("discrete", None, -0.5)],
)
def test_a_disturbance_decays_with_its_time_constant(kind, t_step, left):
    model = augment(lag(kind), disturbances={"c": 2.0}, t_step=t_step)
    ekf = MultirateExtendedKalmanFilter.from_model(model, 0.5)
    ekf.x = np.array([0.0, 1.0])
    ekf.predict(u=[0.0])
    assert_allclose(ekf.x[1], np.exp(left), rtol=1e-7)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_estimators_equal_a_kalman_filter_that_is_written_out(symbols):
    model = augment(
        lag("discrete", symbols, 0.8), offsets=["probe"], gains=["feed"], disturbances={"c": 2.0}
    )
    x0, P, Q, R = [0.0, 0.0, 1.0, 0.0], np.eye(4), np.diag([1e-3, 1e-5, 1e-5, 1e-3]), 0.01
    kf = MultirateKalmanFilter(4, 2)
    kf.H = np.array([[1.0, 1, 0, 0], [1, 0, 0, 0]])
    filters = [kf] + [
        kind.from_model(model, 1.0)
        for kind in (MultirateExtendedKalmanFilter, MultirateUnscentedKalmanFilter)
    ]
    for each in filters:
        each.x, each.P, each.Q, each.R = np.array(x0), P.copy(), Q, R * np.eye(2)
    mhe = MultirateMHE(model)
    mhe.set_param(n_horizon=4, t_step=1.0)
    mhe.set_covariances(P0=P, Q=dict(zip(model.x.keys(), Q.diagonal(), strict=True)), R=R)
    mhe.setup()
    mhe.x0 = np.array(x0)
    mhe.set_initial_guess()
    c = 0.0
    for k in range(30):
        u = 2 + np.sin(k)
        c = 0.8 * c + 0.7 * u
        z = [c + 0.4, c if k % 3 == 0 else np.nan]
        kf.predict(F=np.diag([0.8, 1, 1, np.exp(-0.5)]) + np.outer([1, 0, 0, 0], [0, 0, u, 1]))
        for each in filters[1:]:
            each.predict(u=[u])
        for each in filters:
            each.update(z)
        estimate = mhe.make_step(z, u=[u]).ravel()
    assert_allclose(kf.x[1:3], [0.4, 0.7], atol=0.01)
    for x in (filters[1].x, estimate):
        assert_allclose(x, kf.x, atol=1e-6)
    assert_allclose(filters[2].x, kf.x, atol=1e-3)  # filterpy's does not draw again after Q


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
def test_the_mhe_takes_its_input_from_a_channel_and_still_finds_the_gain(kind):
    model = Model(kind)
    c, z = model.set_variable("_x", "c"), model.set_variable("_z", "z")
    feed = model.set_variable("_u", "feed")
    model.set_alg("inflow", z - 0.5 * feed)
    model.set_rhs("c", z + (0.5 if kind == "discrete" else -0.5) * c)
    model.set_meas("lab", c)
    model.set_meas("feed_set", feed, meas_noise=False)
    model.setup()
    mhe = MultirateMHE(augment(model, gains=["feed"]))
    mhe.set_param(n_horizon=3, t_step=1.0)
    mhe.set_covariances(P0=1.0, Q=0.0, R=1e-6)
    mhe.setup()
    mhe.x0 = np.ones(2)
    mhe.set_initial_guess()
    for _ in range(6):
        estimate = mhe.make_step({"lab": 1.4, "feed_set": 2.0})
    assert_allclose(estimate.ravel(), [1.4, 0.7], atol=1e-4)


def linear(A, C):
    model = LinearModel("continuous")
    model.set_variable("_x", "h", (len(A), 1))
    model.set_variable("_u", "q")
    model.setup(np.array(A, float), np.eye(len(A), 1), np.array(C, float))
    return model


def test_a_linear_model_stays_one_unless_it_gets_a_gain():
    old = linear(four_tanks.A, four_tanks.C)
    new = augment(old, offsets=["y[2]"], disturbances={"h[0]": 4.0})
    A = block_diag(four_tanks.A, 0.0, -0.25)
    A[0, 5] = 1.0
    assert_allclose(new.sys_A, A)
    assert_allclose(new.sys_C, np.column_stack([np.eye(4), [0, 0, 1, 0], np.zeros(4)]))
    assert (new.n_w, new.n_v) == (6, 4)
    assert type(augment(old, gains=["q"])) is Model


def test_matrix_states_and_default_channels_are_kept():
    model = Model("discrete")
    X = model.set_variable("_x", "X", (2, 2))
    model.set_rhs("X", 0.5 * X.T)
    model.setup()
    new = augment(augment(model, disturbances={"X[1]": 3.0}), offsets=["X"])
    ekf = MultirateExtendedKalmanFilter.from_model(new, 1.0)
    ekf.x = np.array([1.0, 2, 3, 4, 10, 0.1, 0.2, 0.3, 0.4])
    ekf.predict()
    assert_allclose(ekf.hx(ekf.x), [0.6, 11.7, 1.3, 2.4])


def reactor():
    """At values near 1 its rate underflows, and only that ties c to the sensor."""
    model = Model("continuous", "MX")
    c, T = model.set_variable("_x", "c"), model.set_variable("_x", "T")
    rate = 7.2e10 * ca.exp(-8750 / T) * c
    model.set_rhs("c", model.set_variable("_u", "feed") - c - rate)
    model.set_rhs("T", 350 - T + 200 * rate)
    model.set_meas("T", T)
    model.setup()
    return model


def leaky(symbols):
    """Through z, its outflow is k c."""
    model = Model("continuous", symbols)
    c, z = model.set_variable("_x", "c"), model.set_variable("_z", "z")
    model.set_alg("outflow", 3 * z - 3 * model.set_variable("_p", "k") * c)
    model.set_rhs("c", -z)
    model.set_meas("probe", z)
    model.setup()
    return model


CLOSED = [[-0.1, 0.1, 0], [0.3, -0.3 - 0.7, 0.7], [0, 0.2, -0.2]]
CHAIN = np.eye(40, k=-1) * 1e-3 - np.diag(np.linspace(1, 50, 40))
BOTH = {"offsets": ["probe"], "disturbances": {"c": np.inf}}


@pytest.mark.parametrize(
    ("model", "additions", "hidden"),
    [
        (lambda: lag(pole=0.0, channels=["probe"]), {"offsets": ["probe"]}, ["probe_offset"]),
        (lambda: lag("discrete", "MX", 1.0, ["probe"]), {"offsets": ["probe"]}, ["probe_offset"]),
        (lambda: lag(pole=0.0), {"offsets": ["probe"]}, []),
        (lambda: lag(pole=0.0), {"offsets": ["probe", "lab"]}, ["probe_offset", "lab_offset"]),
        (lambda: lag(channels=["probe"]), BOTH, ["probe_offset", "c_disturbance"]),
        (lambda: lag(channels=["probe"]), BOTH | {"disturbances": {"c": 1e4}}, []),
        (lambda: lag(channels=["probe"]), {"offsets": ["probe"], "gains": ["feed"]}, []),
        (lambda: leaky("SX"), BOTH, ["probe_offset", "c_disturbance"]),
        (lambda: leaky("MX"), {"disturbances": {"c": np.inf}}, []),
        (lambda: linear(CLOSED, [[0, 0, 1]]), {"offsets": ["y"]}, ["y_offset"]),
        (lambda: linear(CHAIN, np.eye(40)[-1:]), {"gains": ["q"]}, []),
        (
            lambda: linear(CHAIN, np.eye(40)[5:6]),
            {"disturbances": {"h[4]": 3.0, "h[6]": 3.0}},
            ["h_6_disturbance"],
        ),
        # It fades just as the first tank's starting level does.
        (
            lambda: linear(CHAIN, np.eye(40)[1:2]),
            {"disturbances": {"h[1]": 1}},
            ["h_1_disturbance"],
        ),
        (reactor, {"gains": ["feed"]}, []),
    ],
)
def test_it_names_what_the_sensors_cannot_tell(model, additions, hidden):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MrestWarning)
        augment(model(), **additions)
    said = [str(w.message).split(" from")[0] for w in caught if w.category is MrestWarning]
    assert said == ([f"the sensors cannot tell {hidden}"] if hidden else [])


@pytest.mark.parametrize(
    ("additions", "cause"),
    [
        ({"offsets": "probe"}, "offsets must be a list"),
        ({"offsets": ["prob"]}, "prob"),
        ({"offsets": [["probe"]]}, "probe"),
        ({"offsets": ["lab", "lab"]}, "each entry once"),
        ({"offsets": ["probe"]}, "'probe_offset', but that name is taken"),
        ({"gains": ["c"]}, "name in gains"),
        ({"disturbances": ["c"]}, "dict of time constants"),
        ({"disturbances": {"c": 0}}, "time constant above 0"),
        ({"disturbances": {"c": np.nan}}, "time constant above 0"),
        ({"t_step": -1}, "t_step"),
    ],
)
def test_unfit_additions_are_refused(additions, cause):
    with pytest.raises(InputError, match=cause):
        augment(augment(lag(), offsets=["probe"]), **additions)
