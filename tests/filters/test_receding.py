"""The receding-horizon filter without constraints: its window, both priors and marked samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrest_plugin import (
    Below,
    InputError,
    LateMeasurementError,
    MultirateExtendedKalmanFilter,
    RecedingHorizonKalmanFilter,
)
from tests.filters.oracle import assert_same_estimate
from tests.filters.receding_oracle import CHANNELS, Plant

LAB = CHANNELS[1:]


def assert_same_hindsight(first, second):
    for ours, theirs in zip(first.smooth(), second.smooth(), strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("marked", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("window", [1, 2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_the_default_equals_the_batch_solution_after_every_arrival(seed, window, marked):
    plant = Plant(seed, singular=seed == 3)
    rnk, kf, rng = plant.receding(window=window), plant.kalman(), plant.rng
    known, due = {}, []
    for step in range(22):
        if step:
            rnk.predict(), kf.predict()
        due += [(step, step, "fast")] * (rng.random() < 0.8)
        if step % 2 == 0 and step < 13:
            due += [(step + rng.integers(0, 9), step, name) for name in LAB]
            if rng.random() < marked:
                rnk.mark_sample(LAB)
        for _, sampled, name in (item for item in due if item[0] == step):
            known[sampled, name] = value = rng.normal()
            rnk.update({name: value}, t=sampled), kf.update({name: value}, t=sampled)
            assert_same_estimate(rnk, kf)
        mean, P = plant.batch(step, known)
        size = 3 * min(window, step + 1)
        assert_allclose(rnk.x_window.ravel(), mean[-size:], atol=1e-9)
        assert_allclose(rnk.P_window, P[-size:, -size:], atol=1e-9)
        assert_array_equal(rnk.t_window, np.arange(step + 1)[-window:])
    assert rnk.samples == {}
    assert_same_hindsight(rnk, kf)
    assert_allclose(rnk.smooth()[1].ravel(), mean, atol=1e-8)


def pendulum(kind, **options):
    def fx(x, dt, u=0.0):
        return x + dt * np.array([x[1], u - np.sin(x[0])])

    def hx(x):
        return np.array([np.sin(x[0]), x[1] ** 3 + x[1]])

    kf = kind(2, 2, fx=fx, hx=hx, dt=0.1, channels=["a", "b"], **options)
    kf.x, kf.Q, kf.R = np.array([[0.5], [0.1]]), 0.01 * np.eye(2), 0.05 * np.eye(2)
    return kf


@pytest.mark.parametrize("continuous", [False, True])
def test_it_offers_all_that_the_extended_filter_does(continuous):
    options = {"gate": 4.0, "project": lambda x: np.minimum(x, 0.6)}
    pair = [pendulum(RecedingHorizonKalmanFilter, window=3, **options)]
    pair.append(pendulum(MultirateExtendedKalmanFilter, **options))
    for kf in pair:
        if continuous:
            kf.set_continuous(0.1)
        for k in range(12):
            kf.predict(u=0.3)
            kf.update([0.55 + 0.1 * np.sin(k), 50.0 if k == 4 else None])
        kf.update({"b": Below(0.0)}, t=0.33)
        kf.update({"b": 0.2}, t=0.74)
        kf.update({"b": 0.1}, R=0.01, t=1.12)
        kf.retract("b", t=0.74)
        kf.predict_update([0.5, 0.1], u=0.1)
    rnk, ekf = pair
    for name in ("x", "P", "x_prior", "P_prior", "F", "K", "y", "S", "log_likelihood"):
        assert np.shape(getattr(rnk, name)) == np.shape(getattr(ekf, name))
        assert_allclose(getattr(rnk, name), getattr(ekf, name), atol=1e-8)
    assert_same_hindsight(rnk, ekf)
    records = [kf.innovations(linearised=True) for kf in pair]
    assert sum(record.rejected.sum() for record in records[0]) == 1
    for ours, theirs in zip(*records, strict=True):
        assert (ours.time, ours.channels) == (theirs.time, theirs.channels)
        for name in ("y", "S", "K", "H", "F", "rejected", "below"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)


@pytest.mark.parametrize("prior", ["filtered", "smoothed"])
def test_a_subclass_may_bring_its_own_step(prior):
    class Counting(RecedingHorizonKalmanFilter):
        steps = 0

        def predict_x(self, u=0):
            self.steps += 1
            self.x = self.x + 1.0

    rnk = Counting(1, 1, window=2, prior=prior)
    for _ in range(4):
        rnk.predict()
    assert_allclose(rnk.x_window, [[3.0], [4.0]])
    assert rnk.steps == 4


@pytest.mark.parametrize("window", [1, 4])
def test_the_smoothed_prior_is_the_printed_recursion(window):
    plant = Plant(5)
    rnk, known = plant.receding(window=window, prior="smoothed"), {}
    x, P, start = plant.x, plant.P, 0
    for step in range(1, 15):
        known |= {(step, name): plant.rng.normal() for name in CHANNELS[: 1 + step % 3]}
        rnk.predict()
        rnk.update({name: value for (k, name), value in known.items() if k == step})
        inside = {(k - start, name): value for (k, name), value in known.items() if k > start}
        mean, joint = plant.posterior(*plant.prediction(x, P, step - start), inside)
        assert_allclose(rnk.x_window.ravel(), mean[-3 * window :], atol=1e-9)
        assert_allclose(rnk.P, joint[-3:, -3:], atol=1e-9)
        if step >= window - 1:
            oldest = slice(len(mean) - 3 * window, len(mean) - 3 * window + 3)
            x, P, start = mean[oldest], joint[oldest, oldest], step - window + 1
    assert_allclose(rnk.smooth()[1][-window:], rnk.x_window, atol=1e-9)


@pytest.mark.parametrize(
    ("prior", "claimed", "true"), [("filtered", 0.0100, 0.0100), ("smoothed", 0.0048, 0.0132)]
)
def test_random_walk_variances(prior, claimed, true):
    rnk = RecedingHorizonKalmanFilter(
        1, 1, hx=lambda x: x, HJacobian=lambda x: np.eye(1), prior=prior, max_delay=0
    )
    rnk.Q, rnk.P = 1e-4 * np.eye(1), claimed * np.eye(1)
    response = []
    for step in range(1000):
        rnk.predict()
        rnk.update(float(step == 300))
        response.append(rnk.x.item())
    # The estimate is linear in the readings, so its impulse response gives the true variance.
    variance = np.sum(np.square(response)) + 1e-4 * np.sum((1 - np.cumsum(response)[300:]) ** 2)
    assert rnk.P.item() == pytest.approx(claimed, abs=6e-5)
    assert variance == pytest.approx(true, abs=6e-5)


@pytest.mark.parametrize("prior", ["filtered", "smoothed"])
def test_the_smoothed_prior_repeats_the_gate_and_the_censoring(prior):
    plant = Plant(1)
    gated, plain = (plant.receding(window=3, prior=prior, gate=gate) for gate in (6.0, None))
    for step in range(8):
        gated.predict(), plain.predict()
        outlier = {"lab1": 1e3} if step == 2 else {}
        gated.update({"fast": 0.3, "lab2": Below(-0.5), **outlier})
        plain.update({"fast": 0.3, "lab2": Below(-0.5)})
        assert_same_estimate(gated, plain)


def test_a_marked_result_costs_no_steps_and_may_be_older_than_the_history():
    plant, calls = Plant(0), []

    def fx(x, dt):
        calls.append(dt)
        return plant.F @ x

    rnk = plant.receding(fx=fx, FJacobian=lambda x, dt: plant.F, window=2, max_delay=0)
    kf = plant.kalman()
    assert rnk.mark_sample("lab1") == rnk.mark_sample(2) == 0.0
    for _ in range(30):
        rnk.predict(), kf.predict()
    rnk.R = 100 * plant.R  # the sample keeps the noise of its own time
    for name, left in (("lab2", {0.0: ("lab1",)}), ("lab1", {})):
        rnk.update({name: 1.0}, t=0.2), kf.update({name: 1.0}, t=0.2)
        assert rnk.samples == left
        assert (rnk.innovation.time, rnk.innovation.channels) == (0.0, (name,))
        assert_same_estimate(rnk, kf)
    assert len(calls) == 30
    rnk.predict()
    assert rnk._multirate.state.timeline.last.posterior.mean.size == 6
    with pytest.raises(LateMeasurementError):
        rnk.update({"lab1": 1.0}, t=0.0)


@pytest.mark.parametrize(
    "results",
    [
        [({"lab1": 0.4}, 0.05), ({"lab2": 0.1}, None)],
        [({"lab1": 0.4}, None), ({"lab1": 0.5}, None), ({"lab2": 0.1}, None)],
        [({"lab1": 1e3}, None), ({"lab2": 0.1}, None)],
        [({"lab1": 0.4}, None), ({"lab2": Below(-1.0)}, None)],
    ],
    ids=["own variance", "replicate", "outlier", "censored"],
)
def test_marked_results_of_every_kind_equal_a_replay(results):
    plant = Plant(2)
    rnk, kf = plant.receding(window=2, gate=8.0), plant.kalman(gate=8.0)
    rnk.mark_sample(LAB)
    for estimator in (rnk, kf):
        estimator.update({"fast": 0.2})
        for z, R in results:
            for _ in range(3):
                estimator.predict()
            estimator.update(z, R=R, t=0.0)
    assert_same_estimate(rnk, kf)


def test_marked_results_can_be_withdrawn_and_are_listed_at_their_sample_time():
    plant = Plant(4)
    rnk, kf = plant.receding(window=2), plant.kalman()
    for step in range(1, 9):
        for estimator in (rnk, kf):
            estimator.predict()
            estimator.update({"fast": 0.1 * step})
            if step in (5, 7):
                estimator.update({LAB[step == 7]: 1.0}, t=2.0)
        if step == 2:
            rnk.mark_sample(LAB)
    listed = [(record.time, *record.channels) for record in rnk.innovations(since=2)]
    assert listed[:4] == [(2, "fast"), (2, "lab1"), (2, "lab2"), (3, "fast")]
    assert all(record.time >= 3 for record in rnk.innovations(since=3))
    assert all(record.H.shape == (1, 3) for record in rnk.innovations(linearised=True))
    with pytest.raises(InputError, match="no reading of channel 'lab1' at t=5"):
        rnk.retract("lab1", t=5.0)
    for channel, t in (("fast", 5.0), ("fast", 2.0), ("lab1", 2.0), ("lab2", 2.0)):
        rnk.retract(channel, t=t), kf.retract(channel, t=t)
        assert_same_estimate(rnk, kf)
        assert_same_hindsight(rnk, kf)


def test_a_mark_ends_when_cancelled_read_on_time_or_the_state_is_written():
    rnk = Plant(0).receding(window=1)
    for _ in range(3):
        rnk.predict()
        rnk.mark_sample(LAB)
    rnk.update({"lab1": 0.0})
    assert rnk.samples == {1.0: ("lab1", "lab2"), 2.0: ("lab1", "lab2"), 3.0: ("lab2",)}
    rnk.cancel_sample(2.0)
    with pytest.raises(InputError, match=r"outstanding sample, one of \[1.0, 3.0\], got 2.0"):
        rnk.cancel_sample(2.0)
    for channels in ("ph", []):
        with pytest.raises(InputError, match="channel"):
            rnk.mark_sample(channels)
    rnk.predict()
    assert list(rnk.samples) == [1.0, 3.0]
    rnk.x[0] = 5.0
    assert rnk.samples == {}
    with pytest.raises(LateMeasurementError, match="x was written to"):
        rnk.update({"lab1": 0.0}, t=1.0)


def test_marks_survive_steps_that_late_readings_split():
    def make(kind, **options):
        kf = kind(1, 2, fx=lambda x, dt: np.exp(-0.1 * dt) * x, hx=lambda x: [x, 2 * x], **options)
        kf.R = np.array([[1.0, 0.5], [0.5, 1.0]])
        kf.set_continuous(0.3)
        kf.predict(dt=0.7)
        return kf

    rnk, ekf = make(RecedingHorizonKalmanFilter, window=2), make(MultirateExtendedKalmanFilter)
    drawn = rnk.mark_sample(1)
    for kf in (rnk, ekf):
        kf.update([0.4, None])
        for _ in range(4):
            kf.predict()
        for t in (0.3, 0.9, 4.2):
            kf.update([1.0, None], t=t)
        kf.update([None, 0.5], t=drawn)
        kf.retract(0, t=0.9)
    assert rnk.samples == {}
    assert_same_estimate(rnk, ekf)
    assert_same_hindsight(rnk, ekf)
