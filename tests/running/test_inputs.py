import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import (
    InputError,
    LiftedKalmanFilter,
    MrestWarning,
    MultirateKalmanFilter,
    lift,
    replay,
)
from tests.running.trial import KINDS, B, F, Q, make, simulate


def tank():
    """The volume in litres, in steps of a minute, with a feed in litres a minute."""
    kf = MultirateKalmanFilter(1, 1, dim_u=1, channels=["volume"])
    kf.H[:], kf.B = 1.0, np.ones((1, 1))
    return kf


def feed(times, values, **columns):
    return pd.DataFrame({"time": times, "channel": "feed", "value": values, **columns})


@pytest.mark.parametrize(("opens", "when_held"), [(2.2, 0.0), (1.9, 10.0)])
def test_a_pulse_inside_a_step_adds_its_amount_or_is_warned_of(opens, when_held):
    log, options = feed([0, opens, opens + 0.3], [0, 10, 0]), {"inputs": ["feed"], "end": 5}
    averaged = replay(tank(), log, mean_inputs=True, **options)
    assert averaged.estimates.iloc[-1, 0] == pytest.approx(3.0, abs=1e-12)
    assert averaged.inputs["feed"].sum() == pytest.approx(3.0, abs=1e-12)
    with pytest.warns(MrestWarning, match=r"mean_inputs=\['feed'\]") as caught:
        assert replay(tank(), log, **options).estimates.iloc[-1, 0] == when_held
    assert caught[0].filename == __file__
    assert replay(tank(), log, mean_inputs=False, **options).estimates.iloc[-1, 0] == when_held


def test_a_mean_uses_what_has_arrived_when_its_step_ends():
    rng = np.random.default_rng(0)
    t = np.append(0, rng.choice(np.arange(1, 1000), 60, replace=False)) / 100
    due, values = t + np.append(0, rng.exponential(0.7, 60)), rng.normal(size=61)
    expected = []
    for k in range(10):
        cells = k + (np.arange(100) + 0.5) / 100
        known = (t < cells[:, None]) & (due <= k + 1)
        expected.append(values[np.where(known, t, -1).argmax(axis=1)].mean())
    log = feed(t, values, arrival=due)
    result = replay(tank(), log, inputs=["feed"], mean_inputs=["feed"], end=10)
    assert_allclose(np.diff(result.estimates.iloc[:, 0]), expected, atol=1e-12)


def test_a_lifted_filter_takes_the_mean_between_its_input_instants():
    lifted = lift(0.0, 1.0, 1.0, frame=1.0, input_times=[0, 0.4], output_times=[0])
    log = feed([0, 1.3, 1.6], [0, 10, 0])
    result = replay(LiftedKalmanFilter(lifted), log, inputs=["feed"], mean_inputs=True, end=2)
    assert_allclose(result.inputs["feed"][[1.0, 1.4]], [1 / 0.4, 2 / 0.6])
    assert_allclose(result.estimates.iloc[:, 0], [0, 0, 3], atol=1e-12)


def test_noise_and_slow_moves_are_held_without_a_warning():
    t = np.arange(0, 100, 0.1)
    for values in (5 + np.random.default_rng(0).normal(0, 0.05, len(t)), np.sin(t / 5)):
        result = replay(tank(), feed(t, values), inputs=["feed"], end=99)
        assert_allclose(result.inputs["feed"], values[::10])


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "enkf"])
def test_a_log_of_inputs_alone_runs_the_model(kind):
    log = simulate(8)[0].query("channel == 'u'")
    result = replay(make(kind), log, inputs=["u"])
    x, P = np.zeros(2), np.eye(2)
    for u in log["value"].iloc[:-1]:
        x, P = F @ x + B[:, 0] * u, F @ P @ F.T + Q
    assert_allclose(result.estimates.iloc[-1], x, atol=1e-8)
    assert_allclose(result.covariances[-1], P, atol=1e-8)
    assert result.readings.empty
    assert "too few readings" in repr(result)


def test_misnamed_sensors_are_not_taken_for_a_log_of_inputs():
    log = simulate(4)[0].replace({"fast": "Fast", "lab": "Lab"})
    with pytest.raises(InputError, match="none of the estimator's"):
        replay(make(), log, inputs=["u"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": ["u"], "mean_inputs": ["fast"]}, "unknown input in mean_inputs: 'fast'"),
        ({"inputs": np.sin, "mean_inputs": True}, "channels of the log"),
        ({"inputs": ["u"], "mean_inputs": 2}, "True, False or a list"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        replay(make(), simulate(4)[0], **options)


def test_a_reading_above_a_limit_is_not_taken_for_that_number():
    log = simulate(4)[0]
    result = replay(make(), log.assign(above=log.index == 1), inputs=["u"])
    assert result.unused.empty
    assert list(result.innovations["above"]) == list(result.readings["above"])
    assert result.estimates.iloc[0, 0] > replay(make(), log, inputs=["u"]).estimates.iloc[0, 0]
