from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Saver
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mrest_plugin import (
    Below,
    InputError,
    LiftedKalmanFilter,
    MultirateKalmanFilter,
    SolverError,
    lift,
    replay,
)
from mrest_plugin.plants import four_tanks
from tests.filters.lifted_oracle import (
    FRAMES,
    assert_same_estimate,
    batch,
    filter_of,
    problem,
    run,
)
from tests.models.lifted_systems import instants_of


def readings_of(system):
    return list(zip(*system.lifted.unstack(system.zs), strict=True))


@pytest.mark.parametrize("seed", range(8))
def test_filter_predictor_outputs_and_smoother_equal_the_batch_solution(seed):
    system = problem(seed)
    system.zs[system.rng.random(system.zs.shape) < 0.3] = system.zs[3] = np.nan
    kf = filter_of(system)
    for k, (z, u) in enumerate(zip(system.zs, system.us, strict=True)):
        xs, Ps, outputs = batch(system, system.zs[: k + 1])
        prior = kf.x.copy()
        kf.update(z, u=u)
        assert_allclose(kf.x, xs[k], atol=1e-9)
        assert_allclose(kf.P, Ps[k], atol=1e-9)
        assert_allclose(kf.filtered_outputs, outputs[k], atol=1e-9)
        assert_allclose(prior + kf.K @ kf.y, xs[k], atol=1e-9)
        assert_allclose(kf.F @ prior + kf.B @ u + kf.L @ kf.y, xs[k + 1], atol=1e-9)
        kf.predict(u)
        assert_allclose(kf.x, xs[k + 1], atol=1e-9)
        assert_allclose(kf.P, Ps[k + 1], atol=1e-9)
    times, smoothed, covariances = kf.smooth()
    assert_allclose(times, system.frame * np.arange(FRAMES + 1))
    assert_allclose(smoothed, xs, atol=1e-9)
    assert_allclose(covariances, Ps, atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_white_noise_filter_equals_the_multirate_filter_run_event_by_event(seed):
    system = problem(seed, "white")
    model, kf = system.lifted, filter_of(system)
    events = MultirateKalmanFilter(kf.dim_x, len(system.C))
    events.x, events.H, events.R = system.x0.copy(), system.C, system.R
    events.set_continuous(system.A, system.Q, system.B)
    for z, u in zip(system.zs, system.us, strict=True):
        for start, end in pairwise([*instants_of(system), system.frame]):
            held = u.reshape(len(system.input_times), -1)[system.input_times <= start][-1]
            due, reading = model.entry_times == start, np.full(len(system.C), np.nan)
            reading[model.entry_outputs[due]] = z[due]
            events.update(reading - system.D @ held)
            events.predict(held, dt=end - start)
        assert_same_estimate(run(kf, [z], [u]), events)


@pytest.mark.parametrize("seed", range(5))
def test_arrival_order_does_not_matter(seed):
    system = problem(seed)
    punctual, kf = run(filter_of(system), system.zs, system.us), filter_of(system)
    waiting = [readings_of(system)[i] for i in system.rng.permutation(system.zs.size)]
    for k, u in enumerate(system.us):
        last = k == FRAMES - 1
        kf.update(None, u=u)
        for reading in list(waiting):
            t, name, value = reading
            if t < (k + 1 - 1e-9) * system.frame and (last or system.rng.random() < 0.4):
                kf.update({name: value}, t=t)
                waiting.remove(reading)
        kf.predict()
    assert not waiting
    assert_same_estimate(kf, punctual)
    for one, other in zip(kf.innovations(), punctual.innovations(), strict=True):
        assert one.channels == other.channels
        assert_allclose(one.y, other.y, atol=1e-10)


def test_late_part_of_a_lifted_vector_and_its_retraction():
    system = problem(1)
    t, name, value = readings_of(system)[2 * system.zs.shape[1] - 1]
    punctual = run(filter_of(system), system.zs, system.us)
    late = np.full(system.zs.shape[1], np.nan)
    late[-1], system.zs[1, -1] = value, np.nan
    without, kf = (run(filter_of(system), system.zs, system.us) for _ in range(2))
    kf.update(late, t=system.frame, u=system.us[1])
    assert_same_estimate(kf, punctual)
    assert (kf.innovation.time, kf.innovation.channels) == (system.frame, (name,))
    assert kf.innovations(since=t)[0].time == system.frame
    kf.retract(name, t)
    assert_same_estimate(kf, without)
    with pytest.raises(InputError, match="no reading"):
        kf.retract(name, t)


@pytest.mark.parametrize("seed", range(3))
def test_replay_of_a_delayed_log_equals_the_batch_solution(seed):
    system = problem(seed)
    model, kf = system.lifted, filter_of(system)
    log = pd.DataFrame(readings_of(system), columns=["time", "channel", "value"])
    starts = (system.frame * np.arange(FRAMES)[:, None] + model.input_times).ravel()
    held = system.us.reshape(len(starts), -1)
    replay(
        kf,
        log,
        inputs=lambda t: held[np.searchsorted(starts, t + 1e-9) - 1],
        delays={"b": 2.5 * system.frame},
    )
    assert_allclose(kf.smooth()[1][: FRAMES + 1], batch(system, system.zs)[0], atol=1e-9)


def tank_filter(**options):
    return LiftedKalmanFilter(four_tanks.lifted_model(), Q=100.0, R=4.0, **options)


def test_ways_to_give_readings_and_inputs_agree():
    z, u = np.arange(8.0), 1000.0
    expected = run(tank_filter(), [z], [[u, u]])
    by_name = dict(zip(four_tanks.SENSORS, z.reshape(2, 4).T, strict=True))
    for given in (z[:, None], list(z), by_name, pd.Series(by_name), dict(enumerate(z))):
        for held in (u, [u], np.full((2, 1), u)):
            assert_same_estimate(run(tank_filter(), [given], [held]), expected)
    kf = tank_filter()
    kf.update(dict(zip(kf.channels, z[:4], strict=True)), R=4 * np.eye(4))
    kf.update(pd.Series(z[4:], kf.channels), R=dict.fromkeys(kf.channels, 4), t=0.31)
    kf.predict(u)
    assert_same_estimate(kf, expected)


def test_a_frame_has_the_input_and_Q_that_it_ends_with():
    system = problem(2)
    kf = filter_of(system)
    for z, u in zip(system.zs, system.us, strict=True):
        kf.Q = 5.0
        kf.update(z, u=u + 1)
        kf.predict(u, Q=system.Q)
    assert_allclose(kf.smooth()[1], batch(system, system.zs)[0], atol=1e-9)


def test_replay_uses_the_noise_and_inputs_as_they_were():
    system = problem(4)
    punctual = run(filter_of(system), system.zs, system.us)
    kf = run(filter_of(system), [None, *system.zs[1:]], system.us)
    kf.Q *= 3
    kf.R *= 3
    system.us[:] = 0
    kf.update(system.zs[0], t=0.0)
    assert_same_estimate(kf, punctual)


def test_replicates_halve_the_variance():
    twice, once = tank_filter(), tank_filter()
    twice.update({"h2": 1.0}, t=0.3)
    twice.update({"h2": 3.0}, t=0.3)
    once.update({"h2": 2.0}, R=2.0, t=0.3)
    twice.predict()
    once.predict()
    assert_same_estimate(twice, once)


def test_below_gives_the_moments_of_the_truncated_normal():
    kf, m = tank_filter(), four_tanks.lifted_model()
    kf.update({"h1": Below(-1.0)}, t=0.3)
    assert kf.innovation.below.tolist() == [True]
    kf.predict()
    variance = m.C[4] @ m.C[4] + 100 * m.J[4] @ m.J[4] + 4
    gain = (m.A @ m.C[4] + 100 * m.W @ m.J[4]) / variance
    reading = stats.truncnorm(-np.inf, -1 / np.sqrt(variance), scale=np.sqrt(variance))
    P = m.A @ m.A.T + 100 * m.W @ m.W.T - np.outer(gain, gain) * (variance - reading.var())
    assert_allclose(kf.x.ravel(), gain * reading.mean())
    assert_allclose(kf.P, P)


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("gate", [4.0, {"h2": 4.0}])
def test_gate_refuses_one_entry(gate, steady):
    z = np.ones(8)
    z[5] = 100
    gated = run(tank_filter(gate=gate, steady=steady), [z], [0])
    assert np.flatnonzero(gated.innovation.rejected).tolist() == [5]
    z[5] = np.nan
    assert_same_estimate(gated, run(tank_filter(steady=steady), [z], [0]))


def test_clipping_by_hook_or_by_hand_keeps_the_estimate_of_the_disturbance():
    z = np.array([-9.0, 5, 5, 5, 9, 9, 9, 9])
    free, hooked, by_hand = tank_filter(), tank_filter(project=lambda x: x.clip(0)), tank_filter()
    for kf in (free, hooked, by_hand):
        kf.update(z)
    by_hand.x = by_hand.x.clip(0)
    moved = by_hand.x - free.x
    assert moved.any()
    for kf in (free, hooked, by_hand):
        kf.predict()
    assert_allclose(by_hand.x, free.x + free.F @ moved)
    assert_same_estimate(hooked, by_hand)


def test_innovations_are_white_with_covariance_S_only_with_the_cross_covariance():
    frames, model = 6000, four_tanks.lifted_model()
    data = four_tanks.simulate(frames, seed=0, disturbance_variance=100.0)
    kf, naive = tank_filter(steady=True, max_delay=0), KalmanFilter(4, 8)
    naive.F, naive.B, naive.H = model.A, model.B, model.C
    naive.Q, naive.R = 100 * model.W @ model.W.T, 100 * model.J @ model.J.T + 4 * np.eye(8)
    naive.x = np.zeros(4)
    ours, theirs = [], []
    for z, u in zip(data.zs, data.us, strict=True):
        ours.append(run(kf, [z], [u]).innovation.y)
        naive.update(z - model.D @ u)
        naive.predict(u)
        theirs.append(naive.y)

    def worst_correlation_error(ys):
        """In standard errors, over lags 0 to 3."""
        white = np.linalg.solve(np.linalg.cholesky(kf.S), np.transpose(ys))
        errors = [white[:, lag:] @ white[:, : frames - lag].T / frames for lag in range(4)]
        errors[0] = (errors[0] - np.eye(8)) / np.sqrt(1 + np.eye(8))
        return np.abs(errors).max() * np.sqrt(frames)

    limit = stats.norm.isf(0.01 / 2 / (36 + 3 * 64))
    assert worst_correlation_error(ours) < limit
    assert worst_correlation_error(theirs) > 3 * limit


@pytest.mark.parametrize(("seed", "disturbance"), [(0, "held"), (1, "white"), (2, "held")])
def test_steady_state_is_the_limit_of_the_recursion(seed, disturbance):
    system = problem(seed, disturbance)
    kf = run(filter_of(system), [system.zs[0]] * 200, [0] * 200)
    kf.update(system.zs[0])
    for name, value in kf.steady_state()._asdict().items():
        assert_allclose(getattr(kf, name), value, atol=1e-9)


def test_steady_gains_give_the_fixed_predictor():
    system = problem(1)
    kf, m, x = filter_of(system), system.lifted, system.x0
    steady = kf.steady_state()
    for z, u in zip(system.zs, system.us, strict=True):
        y = z - m.C @ x - m.D @ u
        kf.update_steadystate(z, u=u)
        assert_allclose(kf.x, x + steady.K @ y)
        kf.predict_steadystate(u)
        x = m.A @ x + m.B @ u + steady.L @ y
        assert_allclose(kf.x, x)
        assert_array_equal(kf.P, steady.P_prior)


def test_steady_filter_stays_exact_through_a_gap_and_settles_again():
    data = four_tanks.simulate(30, seed=1)
    late = data.zs[3, 6]
    data.zs[3, 6] = np.nan
    kf, plain = tank_filter(steady=True), tank_filter()
    plain.P = kf.P.copy()
    for each in (kf, plain):
        run(each, data.zs[:4], data.us)
    assert_same_estimate(kf, plain)
    assert not np.allclose(kf.P, kf.steady_state().P_prior)
    for each in (kf, plain):
        run(each, data.zs[4:], data.us[4:]).update({"h3": late + 1}, t=1.8)
        each.retract("h3", 1.8)
    assert_same_estimate(kf, plain)
    assert_array_equal(kf.P, kf.steady_state().P_prior)


def test_steady_state_needs_a_detectable_pair():
    model = lift(np.diag([-1.0, 0.1]), C=[1, 0], frame=1.0)
    kf = LiftedKalmanFilter(model)
    for call in (kf.steady_state, lambda: kf.update_steadystate(1.0)):
        with pytest.raises(InputError, match=r"undetectable.*1\.105"):
            call()
    with pytest.raises(InputError, match="undetectable"):
        LiftedKalmanFilter(model, steady=True)
    kf.update(1.0)
    assert_allclose(kf.x.ravel(), [0.5, 0])


def test_steady_state_of_an_undisturbed_oscillator_is_refused():
    kf = LiftedKalmanFilter(lift([[0, 1], [-1, 0]], C=[1, 0], frame=1.0), Q=0.0)
    with pytest.raises(SolverError, match="unit circle"):
        kf.steady_state()


@pytest.mark.parametrize("update_first", [False, True])
def test_one_reading_at_the_start_of_each_frame_gives_filterpy_s_numbers(update_first):
    system = problem(5)
    model = lift(system.A, system.B, system.C, frame=0.4)
    kf, host = LiftedKalmanFilter(model, system.Q, system.R), KalmanFilter(*model.C.T.shape)
    host.F, host.B, host.H, host.R = model.A, model.B, model.C, system.R
    host.Q = model.W @ system.Q @ model.W.T
    kf.alpha = host.alpha = 1.05
    zs, us = system.zs[:, : kf.dim_z, None], system.us[:, : kf.dim_u, None]
    saver = Saver(kf)
    ours = kf.batch_filter(zs, us=us, update_first=update_first, saver=saver)
    for one, other in zip(
        ours, host.batch_filter(zs, us=us, update_first=update_first), strict=True
    ):
        assert_allclose(one, other, atol=1e-12)
    for name in ("K", "y", "S", "SI", "z", "x_post", "P_prior", "log_likelihood", "mahalanobis"):
        assert_allclose(getattr(kf, name), getattr(host, name), atol=1e-12)
    assert_allclose(kf.log_likelihood_of(zs[0]), host.log_likelihood_of(zs[0]))
    saver.to_array()
    assert saver.filtered_outputs.shape == (FRAMES, kf.dim_z, 1)
    assert isinstance(kf, KalmanFilter)
    assert "dim_x" in repr(kf)


def test_filterpy_s_other_methods_agree_with_update_and_predict():
    system = problem(7)
    kf, other, z, u = filter_of(system), filter_of(system), system.zs[-1], system.us[-1]
    run(kf, system.zs[:-1], system.us)
    other.batch_filter(system.zs[:-1], us=system.us[:-1], update_first=True)
    kf.test_matrix_dimensions(z)
    x, P = kf.get_update(z, u=u)
    kf.update_correlated(z, u=u)
    assert_array_equal(kf.x, x)
    assert_array_equal(kf.P, P)
    assert_allclose(kf.residual_of(z), kf.y)
    x, P = kf.get_prediction()
    kf.predict()
    assert_array_equal(kf.x, x)
    assert_array_equal(kf.P, P)
    other.update_sequential(2, z[2:], u=u)
    other.update_sequential(0, z[:2])
    other.predict()
    assert_same_estimate(kf, other)


def test_the_likelihood_of_sensors_in_very_different_units():
    kf = LiftedKalmanFilter(lift(-np.eye(2), frame=1.0), Q=0.0, R=[1e-6, 1e12])
    kf.update([1.0, 1.0])
    expected = stats.norm.logpdf(1.0, scale=np.sqrt([1 + 1e-6, 1 + 1e12])).sum()
    assert kf.log_likelihood == pytest.approx(expected)
