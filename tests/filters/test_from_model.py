"""Filters made from do-mpc models, against the linear filter."""

import copy
import pickle

import casadi as ca
import do_mpc
import numpy as np
import pytest
from filterpy.common import Saver

from mrest_plugin import (
    InputError,
    ModelError,
    MultirateEnsembleKalmanFilter,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateUnscentedKalmanFilter,
)
from tests.filters.oracle import assert_close, assert_same_estimate

FILTERS = [
    MultirateExtendedKalmanFilter,
    MultirateUnscentedKalmanFilter,
    MultirateEnsembleKalmanFilter,
]


def model_of(kind):
    """Linear in (a, b, bias). The algebraic state is 2 a, and "lab" has an offset that varies."""
    model = do_mpc.model.Model("discrete" if kind == "discrete" else "continuous")
    a, b = model.set_variable("_x", "a"), model.set_variable("_x", "b")
    u, offset = model.set_variable("_u", "u"), model.set_variable("_tvp", "offset")
    bias, gain = model.set_variable("_p", "bias"), model.set_variable("_p", "gain")
    twice = 2 * a
    if kind == "dae":
        twice = model.set_variable("_z", "twice")
        model.set_alg("doubling", twice - 2 * a)
    model.set_rhs("a", -0.5 * a + gain * u + bias)
    model.set_rhs("b", twice - rate_of(kind) * b)
    model.set_meas("fast", a)
    model.set_meas("lab", b + offset)
    model.setup()
    return model


def rate_of(kind):
    return 1e3 if kind == "stiff" else 0.8


def drive(kf, modelled):
    kf.x, kf.P, kf.R = np.array([1.0, 0.0, 0.1]), 0.1 * np.eye(3), np.diag([0.1, 0.01])
    for k in range(1, 6):
        kf.predict(u=[np.sin(k)], **({"tvp": {"offset": k}} if modelled else {}))
        kf.update({"fast": 0.2 * k})
    kf.update({"lab": 0.4 + (2 if modelled else 0)}, t=1.0)
    return kf


@pytest.mark.parametrize("kind", ["discrete", "continuous", "stiff", "dae"])
@pytest.mark.parametrize("cls", FILTERS)
def test_equals_the_kalman_filter_on_a_linear_model(cls, kind):
    sampled = cls is MultirateEnsembleKalmanFilter
    options = {"seed": 0, "N": 20000 if kind == "discrete" else 200} if sampled else {}
    ours = cls.from_model(model_of(kind), 0.5, ["bias"], p={"gain": 3.0}, **options)
    assert (ours.state_names, ours.channels) == (("a", "b", "bias"), ("fast", "lab"))
    kf = MultirateKalmanFilter(3, 2, dt=0.5, channels=ours.channels)
    A, B = np.array([[-0.5, 0, 1], [2, -rate_of(kind), 0], [0, 0, 0]]), np.array([[3.0], [0], [0]])
    if kind == "discrete":
        kf.F, kf.B = A + np.diag([0, 0, 1]), B
    else:
        exact = copy.copy(kf)
        exact.set_continuous(A, 0.0, B)
        kf.F, kf.B = exact.F, exact.B
    kf.H, kf.Q, ours.Q = np.eye(2, 3), 0.01 * np.eye(3), 0.01
    assert_same_estimate(drive(ours, True), drive(kf, False), 0.1 if sampled else 1e-6)


@pytest.mark.parametrize("cls", FILTERS)
def test_off_grid_samples_copies_and_checkpoints(cls, tmp_path):
    def build():
        return cls.from_model(model_of("continuous"), 0.5, ["bias"], p={"gain": 3.0})

    kf, loaded = build(), build()
    kf.set_continuous(0.02)
    drive(kf, True).save_state(tmp_path / "state.npz")
    loaded.load_state(tmp_path / "state.npz")
    filters = [kf, loaded, copy.deepcopy(kf), pickle.loads(pickle.dumps(kf))]
    for f in filters:
        f.update({"lab": 3.5}, t=1.3)
        assert abs(f.innovation.y[0]) < 2  # so the offset was that step's 3, not the last one's 5
        assert_same_estimate(f, kf, 0.0)
    saver = Saver(kf, save_current=True)
    saver.save()
    saver.to_array()
    assert saver.x.shape == (2, 3)


@pytest.mark.parametrize("cls", FILTERS)
def test_errors(cls):
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", x + ca.sqrt(u))
    model.set_meas("y", x)
    model.setup()
    kf = cls.from_model(model, 1.0)
    with pytest.raises(InputError, match="u must give the model a value"):
        kf.predict()
    with pytest.raises(ModelError, match=r"fx .* NaN at t=1"):
        kf.predict(u=-1.0)
    with pytest.raises(InputError, match="continuous model"):
        kf.set_continuous(1.0)
    assert_close([kf.t, *kf.x], [0.0, 0.0])
