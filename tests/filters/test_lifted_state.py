"""Refused calls, interruptions, copies and checkpoints of the lifted filter."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrest_plugin import (
    Below,
    CheckpointError,
    InputError,
    LateMeasurementError,
    LiftedKalmanFilter,
    MultirateKalmanFilter,
    lift,
)
from mrest_plugin.plants import four_tanks
from tests.filters.lifted_oracle import assert_same_estimate, run

VERSION_1 = Path(__file__).parents[1] / "checkpoints" / "lifted_v1.npz"
US = 1000.0 * np.arange(1, 17).reshape(8, 2)
ZS = 5 + 3 * np.sin(np.arange(64.0)).reshape(8, 8)


def fresh(disturbance="held", **options):
    options = {"Q": 100.0, "R": 4.0, "max_delay": 2.0, "steady": True, "gate": 6.0, **options}
    return LiftedKalmanFilter(four_tanks.lifted_model(disturbance), **options)


def in_mid_frame(**options):
    """At t = 3, with a gap, a censored replicate, and half of the current frame."""
    kf = run(fresh(**options), ZS[:6], US)
    kf.retract("h2", 2.3)
    kf.update({"h1": Below(4.0)}, R=1.0, t=2.5)
    kf.update([*ZS[6, :4], *[np.nan] * 4], u=US[6])
    return kf


def carry_on(kf):
    kf.update({"h2": 6.0}, t=2.3)
    kf.update({"h4": 5.0}, t=3.3)
    kf.retract("h1", 1.8)
    kf.predict()
    return run(kf, ZS[7:], US[7:])


def assert_same_future(kf, other):
    for one, two in zip(carry_on(kf).smooth(), carry_on(other).smooth(), strict=True):
        assert_array_equal(one, two)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda kf: kf.update(np.ones(4)), InputError, r"z must have shape \(8,\)"),
        (lambda kf: kf.update({"pH": 1.0}), InputError, "unknown channel 'pH'"),
        (lambda kf: kf.update({"h1": [1, 2, 3]}), InputError, r"shape \(2,\)"),
        (lambda kf: kf.update(ZS[0], u=np.ones(3)), InputError, r"u must have shape \(2,\)"),
        (lambda kf: kf.update(ZS[0], u=[1, 1], R=-1), InputError, "R must be at least 0"),
        (lambda kf: kf.update(ZS[0], H=np.ones((8, 4))), InputError, "H must be the lifted"),
        (lambda kf: kf.update(ZS[0], u=US[0], t=2.5), InputError, "u must be left out"),
        (lambda kf: kf.update({"h1": 1.0}, t=3.5), InputError, "future"),
        (lambda kf: kf.update({"h1": 1.0}, t=np.nan), InputError, "t must be finite"),
        (lambda kf: kf.update({"h1": 1.0}, t=0.8), LateMeasurementError, "max_delay"),
        (lambda kf: kf.update_steadystate(np.ones(3)), InputError, "z must have shape"),
        (lambda kf: kf.update_sequential(7, [1, 2], 1.0), InputError, "z_i must have"),
        (lambda kf: kf.predict([np.nan, 1]), InputError, "u must be finite"),
        (lambda kf: kf.predict(US[0], Q=np.eye(3)), InputError, r"Q must .*\(4, 4\)"),
        (lambda kf: kf.predict(F=np.eye(4)), InputError, "F must be the lifted"),
        (lambda kf: setattr(kf, "dt", 1.0), InputError, "dt must be the lifted"),
        (lambda kf: kf.retract("h2", 2.3), InputError, "no reading of channel 'h2' at 0.3"),
        (lambda kf: kf.batch_filter(ZS, us=US), InputError, "update_first"),
        (lambda kf: kf.rts_smoother(None, None), InputError, r"smooth\(\)"),
    ],
)
@pytest.mark.parametrize("steady", [False, True])
def test_refused_call_names_its_cause_and_changes_nothing(call, error, cause, steady):
    kf = in_mid_frame(steady=steady)
    with pytest.raises(error, match=cause):
        call(kf)
    assert_same_future(kf, in_mid_frame(steady=steady))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"Q": np.eye(3)}, "Q must"), ({"R": np.ones(5)}, "R must"), ({"gate": {"pH": 3}}, "pH")],
)
def test_unfit_settings_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        fresh(**options)
    with pytest.raises(InputError, match="result of lift"):
        LiftedKalmanFilter(4, 8)


def test_forgotten_input_is_refused_where_it_matters():
    kf = run(fresh(), ZS[:1], US)
    with pytest.raises(InputError, match=r"u must be given.*\[4, 5, 6, 7\]"):
        kf.update(ZS[1])
    kf.update({"h1": 1.0})
    assert np.isnan(kf.filtered_outputs).ravel().tolist() == [False] * 4 + [True] * 4


def test_max_delay_counts_from_the_sample_time():
    kf = run(fresh(max_delay=0.7), ZS[:2], US)
    kf.update({"h1": 1.0}, t=0.3)
    with pytest.raises(LateMeasurementError):
        kf.update({"h1": 1.0}, t=0.0)
    assert len(run(kf, ZS, US).smooth()[0]) == 3


@pytest.mark.parametrize(
    "call", [lambda kf: kf.update({"h3": 1.0}, t=1.3), lambda kf: kf.predict(US[0])]
)
def test_interruption_changes_nothing(call):
    countdown = []

    def project(x):
        if countdown and countdown.pop():
            raise KeyboardInterrupt
        return x

    kf = in_mid_frame(project=project)
    countdown += [True, False]
    with pytest.raises(KeyboardInterrupt):
        call(kf)
    assert_same_future(kf, in_mid_frame(project=project))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda kf: pickle.loads(pickle.dumps(kf))])
def test_copy_is_independent(duplicate):
    kf = in_mid_frame()
    assert_same_future(duplicate(kf), in_mid_frame())
    assert_same_future(kf, in_mid_frame())
    with pytest.raises(ValueError, match="read-only"):
        duplicate(kf).F[0, 0] = 1.0


@pytest.mark.parametrize("steady", [False, True])
def test_saved_state_carries_on_exactly(tmp_path, steady):
    kf, loaded = in_mid_frame(steady=steady), fresh(Q=1.0, R=1.0, gate=None)
    kf.save_state(tmp_path / "state.npz")
    loaded.load_state(tmp_path / "state.npz")
    assert_array_equal(loaded.innovation.y, kf.innovation.y)
    assert_array_equal(loaded.filtered_outputs, kf.filtered_outputs)
    assert_same_future(loaded, kf)


def test_version_1_file_loads():
    kf = fresh()
    kf.load_state(VERSION_1)
    assert_same_estimate(carry_on(kf), carry_on(in_mid_frame()))
    assert_allclose(kf.smooth()[1], carry_on(in_mid_frame()).smooth()[1])


def test_file_from_another_estimator_is_refused(tmp_path):
    moved = lift(
        *four_tanks.lifted_model().continuous[:4],
        frame=0.5,
        input_times=[0, 0.2],
        output_times=[0, 0.4],
        output_names=four_tanks.SENSORS,
    )
    others = {
        "disturbance": fresh("white"),
        "output instants": LiftedKalmanFilter(moved, max_delay=2.0),
        "estimator": MultirateKalmanFilter(4, 8),
    }
    kf, path = in_mid_frame(), tmp_path / "state.npz"
    for cause, other in others.items():
        other.save_state(path)
        with pytest.raises(CheckpointError, match=cause):
            kf.load_state(path)
    path.write_bytes(VERSION_1.read_bytes()[:-100])
    with pytest.raises(CheckpointError, match="truncated"):
        kf.load_state(path)
    assert_same_future(kf, in_mid_frame())
