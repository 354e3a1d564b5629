"""What every filter must do."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Saver

from mrest_plugin import Below, InputError, LateMeasurementError
from tests.filters.oracle import assert_close, assert_same_estimate
from tests.filters.zoo import BUILDERS, CHANNELS, DT, everything, make, plant, run

pytestmark = pytest.mark.parametrize("kind", BUILDERS)


@pytest.mark.parametrize("gate", [None, 1.2])
def test_shuffled_late_readings_equal_punctual_ones(kind, gate):
    rng = np.random.default_rng(1)
    inputs, zs = plant(10)
    punctual, late, pending = make(kind, gate=gate), make(kind, gate=gate), []
    for k, (u, z) in enumerate(zip(inputs, zs, strict=True), start=1):
        readings = dict(zip(CHANNELS, z, strict=True))
        if k % 4 == 0:
            readings["lab"] = Below(0.6)
        punctual.predict(u=u)
        punctual.update(readings)
        late.predict(u=u)
        pending += [({name: value}, k * DT) for name, value in readings.items()]
        if k % 3 == 0:
            punctual.update({"lab": z[2] + 0.1}, R=0.05)
            pending.append(({"lab": z[2] + 0.1}, k * DT, 0.05))
        rng.shuffle(pending)
        while pending and (k == len(zs) or rng.random() < 0.6):
            reading, t, *variance = pending.pop()
            late.update(reading, t=t, **({"R": variance[0]} if variance else {}))
    assert_same_estimate(late, punctual)
    for mine, theirs in zip(late.smooth(), punctual.smooth(), strict=True):
        assert_close(mine, theirs)
    rejected = [[r.rejected.tolist() for r in kf.innovations()] for kf in (late, punctual)]
    assert rejected[0] == rejected[1]
    assert any(map(any, rejected[0])) == (gate is not None)


def test_a_late_reading_moves_the_estimate_and_retracting_it_undoes_that(kind):
    kf, untouched = run(make(kind)), run(make(kind))
    kf.update({"lab": 1.4}, t=0.3)
    kf.update({"lab": 1.5}, t=0.3)
    assert np.abs(kf.x - untouched.x).max() > 1e-3
    kf.retract("lab", t=0.3)
    assert_same_estimate(kf, untouched, 1e-12)


def test_one_replicate_or_one_entry_of_a_vector_can_be_retracted(kind):
    kf, expected = make(kind), make(kind)
    for f, z in ((kf, [0.7, 0.1, 0.9]), (expected, [0.7, None, 0.9])):
        f.predict()
        f.update(z)
    kf.update({"lab": 5.0})
    run(kf), run(expected)
    kf.retract("lab", t=DT, value=5.0)
    kf.retract(1, t=DT)
    assert_same_estimate(kf, expected, 1e-12)


def test_every_way_to_say_not_sampled(kind):
    forms = [
        {"rate": 0.1},
        {1: 0.1, "lab": None},
        [None, 0.1, pd.NA],
        np.array([[np.nan], [0.1], [np.nan]]),
        np.ma.array([9.0, 0.1, 9.0], mask=[True, False, True]),
        pd.Series({"lab": np.nan, "rate": 0.1}),
        pd.Series([None, 0.1, None], dtype="Float64"),
        pd.DataFrame({"rate": [0.1], "lab": [np.nan], "height": [np.nan]}),
    ]
    results = []
    for z in forms:
        kf = make(kind)
        kf.predict()
        kf.update(z)
        results.append(everything(kf))
        assert kf.innovation.channels == ("rate",)
    assert len(set(results)) == 1


def test_a_step_is_split_at_an_off_grid_sample_and_made_whole_on_retraction(kind):
    late, stepped, plain = (make(kind, continuous=True) for _ in range(3))
    for kf in (late, plain):
        for u in (0.5, -0.5):
            kf.predict(u=u)
            kf.update({"rate": 0.1})
    late.update({"lab": 0.9}, t=0.08)
    late.update({"lab": 1.0}, t=0.03)
    for dt, u, z in [
        (0.03, 0.5, {"lab": 1.0}),
        (0.05, 0.5, {"lab": 0.9}),
        (0.02, 0.5, {"rate": 0.1}),
        (0.1, -0.5, {"rate": 0.1}),
    ]:
        stepped.predict(u=u, dt=dt)
        stepped.update(z)
    assert_same_estimate(late, stepped)
    assert_close(late.smooth()[0], [0, 0.03, 0.08, 0.1, 0.2])
    late.retract("lab", t=0.03)
    late.retract("lab", t=0.08)
    assert_same_estimate(late, plain)
    assert_close(late.smooth()[0], [0, 0.1, 0.2])


def test_project_is_replayed(kind):
    def clip(x):
        return np.maximum(x, -0.25)

    late, punctual = make(kind, project=clip), make(kind, project=clip)
    for k in range(6):
        for kf in (late, punctual):
            kf.predict(u=-1.0)
            kf.update({"height": 0.7})
        if k == 1:
            punctual.update({"lab": 0.5})
    late.update({"lab": 0.5}, t=0.2)
    assert_same_estimate(late, punctual)
    assert -0.25 <= late.x[1] < -0.2
    assert late.smooth()[1].min() >= -0.25


@pytest.mark.parametrize("name", ["x", "P"])
def test_writing_in_place_starts_a_new_history(kind, name):
    kf = run(make(kind))
    getattr(kf, name)[...] *= 0.75
    written = getattr(kf, name).copy()
    with pytest.raises(LateMeasurementError, match=f"t=0.8 because {name} was written to"):
        kf.update({"lab": 1.0}, t=0.5)
    assert_close(kf.smooth()[1 if name == "x" else 2], [written])
    run(kf).update({"lab": 1.0}, t=0.8)


def test_refused_calls_name_the_cause_and_change_nothing(kind):
    kf = run(make(kind, max_delay=0.5))
    before = everything(kf)
    for call, message in [
        (lambda: kf.update({"lap": 1.0}), r"'lap'.*\['height', 'rate', 'lab'\]"),
        (lambda: kf.update([1.0, 2.0]), r"z must have shape \(3,\), got shape \(2,\)"),
        (lambda: kf.update([1.0, np.inf, 2.0]), "finite.*inf.*'rate'"),
        (lambda: kf.update({"lab": "0.9"}), "'0.9'.*'lab'"),
        (lambda: kf.update({"lab": 1.0}, R=-1.0), "R must be at least 0"),
        (lambda: kf.update([1, 2, 3], R=np.triu(np.ones((3, 3)))), "R must be symmetric"),
        (lambda: kf.update([1, 2, 3], R=1 - np.eye(3)), "R must be positive semidefinite"),
        (lambda: kf.update({"lab": 1.0}, t=0.9), "future"),
        (lambda: kf.update({"lab": 1.0}, t=-1.0), "before the start"),
        (lambda: kf.update({"lab": 1.0}, t=0.2), "max_delay=0.5"),
        (lambda: kf.update({"lab": 1.0}, t=np.nan), "t must be finite"),
        (lambda: kf.retract("lab", t=0.5), "no reading of channel 'lab' at t=0.5"),
        (lambda: kf.retract("rate", t=0.5, value=7.0), "equal to 7.0"),
        (lambda: kf.predict(dt=-1.0), "dt must be at least 0"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
        assert everything(kf) == before


def test_history_is_bounded_and_reaches_max_delay(kind):
    kf = run(make(kind, max_delay=0.5, t0=100.0), steps=20)
    assert kf.t == 102.0
    assert_close(kf.smooth()[0], 101.5 + DT * np.arange(6))
    kf.update({"lab": 0.2}, t=101.5)
    assert [r.channels for r in kf.innovations()[:2]] == [tuple(CHANNELS), ("height", "rate")]
    assert [r.time for r in kf.innovations(since=101.9)] == [101.9, 102.0]


@pytest.mark.parametrize("way", ["deepcopy", "copy", "pickle", "file"])
def test_a_copy_carries_on_exactly_and_independently(kind, way, tmp_path):
    kf = run(make(kind, continuous=True, gate=4.0))
    kf.update({"lab": Below(0.7)}, t=0.25)
    if way == "file":
        kf.save_state(tmp_path / "state")
        twin = make(kind)
        twin.load_state(tmp_path / "state")
    else:
        twin = pickle.loads(pickle.dumps(kf)) if way == "pickle" else getattr(copy, way)(kf)
    before = everything(kf)
    assert everything(twin) == before
    for f in (twin, kf):
        assert everything(kf) == before
        f.update({"lab": 0.7})
        run(f, 3, seed=2).update({"lab": 0.6}, t=0.42)
        f.retract("lab", t=0.25)
    assert everything(twin) == everything(kf)


def test_smoothing_reduces_the_covariance_and_ends_at_the_estimate(kind):
    kf, filtered = make(kind), []
    for u, z in zip(*plant(8), strict=True):
        kf.predict(u=u)
        kf.update(z)
        filtered.append(np.trace(kf.P))
    _, xs, Ps = kf.smooth()
    assert_close(xs[-1], kf.x)
    assert np.trace(Ps[1:4], axis1=1, axis2=2).sum() < 0.8 * sum(filtered[:3])


def test_saver_stacks_every_attribute(kind):
    kf = make(kind, continuous=True, gate={"lab": 5.0})
    saver, from_the_start = Saver(kf), Saver(kf, save_current=True)
    for z in (None, [0.7, 0.0, 0.8], {"rate": 0.1}, None, [np.nan] * 3, {"lab": Below(1.0)}):
        kf.predict()
        saver.save()
        kf.update(z)
        saver.save()
    saver.to_array()
    from_the_start.save()
    from_the_start.to_array()
    assert from_the_start.x_prior.shape == (2, 2)
    assert from_the_start.y.shape == (2, 3)
    assert saver.x.shape == (12, 2)
    assert_close(saver.t, np.repeat(DT * np.arange(1, 7), 2))
    assert "_timeline" not in saver.keys
    assert "x = " in repr(kf)


def test_a_continuous_step_of_no_length_predicts_the_estimate_itself(kind):
    kf, spared = run(make(kind, continuous=True)), run(make(kind, continuous=True))
    kf.predict(dt=0)
    assert_close(kf.x_prior, spared.x)
    assert_close(kf.P_prior, spared.P)
    assert everything(run(kf, 2)) == everything(run(spared, 2))
