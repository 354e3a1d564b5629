"""Ordinary filterpy programs that changing the class name must not disturb, by kind."""

import gc
import threading
import tracemalloc
from collections import deque
from types import SimpleNamespace

import filterpy.kalman as fk
import numpy as np
import pandas as pd
import pytest
from filterpy.common import Q_discrete_white_noise, Saver, kinematic_kf
from scipy.stats import multivariate_normal

import mrest_plugin as mr
from mrest_plugin import InputError, LateMeasurementError, ModelError
from tests.filters import zoo
from tests.filters.oracle import assert_close, assert_same_estimate
from tests.filters.zoo import everything, make, run

KF, EKF = mr.MultirateKalmanFilter, mr.MultirateExtendedKalmanFilter
UKF, EnKF = mr.MultirateUnscentedKalmanFilter, mr.MultirateEnsembleKalmanFilter


def mixed(cls):
    return type(f"Late{cls.__name__}", (mr.MultirateMixin, cls), {})


def scalar_ukf(cls, dt=1.0, hx=np.square, fx=lambda x, dt: x):
    kf = cls(1, 1, dt, hx, fx, fk.MerweScaledSigmaPoints(1, 1.0, 2.0, 2.0))
    kf.x = np.array([0.4])
    return kf


def bytes_held(build):
    gc.collect()
    tracemalloc.start()
    try:
        built = build()
        gc.collect()
        return built and tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


# Names.


@pytest.mark.parametrize("kind", zoo.BUILDERS)
def test_a_filter_has_one_private_name_and_few_bases(kind):
    kf = run(make(kind), 2)
    ours = [base for base in type(kf).__mro__ if base.__module__.startswith("mrest_plugin")]
    names = {name for base in ours for name in vars(base)} | set(vars(kf))
    hosts = {"_I", "_alpha_sq", "_abc_impl", "_dim_x", "_dim_z", "_dt", "_num_sigmas", "_mean"}
    hosts |= {"_mean_z", "_likelihood", "_log_likelihood", "_mahalanobis"}
    assert {n for n in names - hosts if n[0] == "_" != n[1]} == {"_multirate"}
    assert len(ours) <= 4


def test_a_subclasss_names_survive_a_checkpoint_and_a_saver(tmp_path):
    kf, loaded = make("kf", t0=0.0, max_delay=5.0), make("kf", max_delay=5.0)
    kf._t0, kf._max_delay, kf.innovation = "mine", [1, 2], 0.25
    saver = Saver(run(kf), save_current=True)
    kf.save_state(tmp_path / "state")
    loaded.load_state(tmp_path / "state")
    assert (loaded._t0, loaded._max_delay, loaded.max_delay) == ("mine", [1, 2], 5.0)
    assert saver.innovation == [loaded.innovation] == [0.25]


@pytest.mark.parametrize("where", ["class", "before", "property"])
@pytest.mark.parametrize("base", [KF, EKF, fk.KalmanFilter, fk.ExtendedKalmanFilter])
def test_a_subclasss_dt_is_the_step(base, where):
    class Own(base):
        if where != "before":
            dt = 2 if where == "class" else property(lambda self: 2)

        def __init__(self):
            if where == "before":
                self.dt = 2
            super().__init__(1, 1)

    kf = (Own if base in (KF, EKF) else mixed(Own))()
    kf.predict()
    assert (kf.dt, type(kf.dt), kf.t, kf.max_delay) == (2, int, 2.0, 2000.0)


def test_a_subclasss_seed_and_vectorized_are_kept_unless_given():
    own = type("Own", (EnKF,), {"seed": 7, "vectorized": True})
    arguments = np.zeros(1), np.eye(1), 1, 1.0, 5, np.sin, lambda x, dt: x
    assert own(*arguments).vectorized
    assert (own(*arguments).sigmas == EnKF(*arguments, seed=7).sigmas).all()
    assert own(*arguments, seed=0).seed == 0


# Constructors.


@pytest.mark.parametrize("kind", ["kf", "ekf", "mixed kf"])
def test_calling_the_constructor_again_starts_afresh(kind):
    used, new = run(make(kind, continuous=True)), make(kind)
    for kf in (used, new):
        kf.__init__(2, 3)
        kf.x = zoo.X0
        kf.predict()
    assert everything(used) == everything(new)


@pytest.mark.parametrize("dt", [0, None])
def test_a_filter_without_a_step_length_hands_fx_what_filterpy_does(dt):
    given = {}
    for cls in (fk.UnscentedKalmanFilter, UKF):
        lengths = given[cls] = []
        kf = scalar_ukf(cls, dt, fx=lambda x, dt, lengths=lengths: lengths.append(dt) or x)
        kf.predict()
        kf.predict(dt=0.25)
    assert given[UKF] == given[fk.UnscentedKalmanFilter]
    assert kf.t == 1.25


# Arguments of the model's functions.


class Robot:
    def __init__(self):
        self.kf, self.bias, self.map = EKF(1, 1), 0.0, np.zeros(50_000)

    def step(self, z, **more):
        self.kf.update(z, lambda x, r: np.eye(1), seen_by, args=self, hx_args=self, **more)


def seen_by(x, robot):
    return x + robot.bias + robot.map[0]


def test_an_owner_as_argument_is_replayed_as_it_was_and_its_map_is_held_once():
    def drive(late):
        robot = Robot()
        for k in range(1, 31):
            robot.kf.predict()
            robot.bias = 0.1 * k
            robot.map[0] = k > 15
            if not (late and k == 3):
                robot.step(1.0)
        if late:
            robot.bias, robot.map[0] = 0.1 * 3, 0
            robot.step(1.0, t=3)
        return robot

    assert_same_estimate(drive(True).kf, drive(False).kf, 1e-12)
    assert bytes_held(lambda: drive(False)) < 4 * Robot().map.nbytes


@pytest.mark.parametrize("log", [[], {}, deque(), np.zeros(3), SimpleNamespace(), set()])
def test_the_punctual_call_gets_the_users_own_object(log):
    seen = []
    kf = EKF(1, 1, fx=lambda x, dt, log: seen.append(log) or x)
    kf.predict(log=log)
    kf.update(1.0, lambda x: np.eye(1), lambda x, log: seen.append(log) or x, hx_args=(log,))
    assert len(seen) > 1
    assert all(given is log for given in seen)


def test_a_replay_gets_an_unchanged_object_itself_and_cannot_write_to_a_changed_one():
    key, lock, counter = Robot(), threading.Lock(), SimpleNamespace(calls=0)
    offsets = {key: 0.5, lock: 0.25}

    def hx(x, key, lock, counter):
        counter.calls += 1
        return x + offsets[key] + offsets[lock]

    kf = EKF(1, 1, hx=lambda x: x)
    kf.predict()
    kf.update(1.0, lambda x: np.eye(1), hx, hx_args=(key, lock, counter))
    kf.update(0.0, t=0)
    assert counter.calls == 1
    assert_close(kf.x, [[0.25 * 1.5 / 2.5]])


def test_a_long_list_as_argument_is_shared_and_saved(tmp_path):
    def build():
        return EKF(1, 1, fx=lambda x, dt, table: x + table[0], hx=lambda x: x)

    kf, loaded, table = build(), build(), [0.5] * 5000
    assert bytes_held(lambda: [kf.predict(table=table) for _ in range(40)]) < 200_000
    table[0] = 9.0
    kf.save_state(tmp_path / "state")
    loaded.load_state(tmp_path / "state")
    for f in (kf, loaded):
        f.update(0.0, t=0)
        assert_close(f.x, [[20.0]])


@pytest.mark.parametrize("cls", [KF, EKF])
def test_without_a_history_a_filter_stays_small(cls):
    def tracks(cls, **options):
        filters = [cls(4, 2, **options) for _ in range(20)]
        H = np.eye(2, 4)
        functions = ((lambda x: H), H.dot) if issubclass(cls, fk.ExtendedKalmanFilter) else ()
        for kf in filters * 20:
            kf.predict()
            kf.update(np.ones((2, 1)), *functions)
        return filters

    stock = bytes_held(lambda: tracks(cls.__bases__[-1]))
    assert bytes_held(lambda: tracks(cls, max_delay=0)) < 6 * stock


# Writes.


def test_written_sigma_points_start_a_new_history_unless_they_change_nothing():
    host, kf = scalar_ukf(fk.UnscentedKalmanFilter), scalar_ukf(UKF)
    for f in (host, kf):
        f.predict()
        f.update([0.5])
        f.sigmas_f = f.points_fn.sigma_points(f.x, f.P)  # the idiom for a second update
        f.update([0.6])
    assert kf.smooth()[0][0] == 0.0
    for f in (host, kf):
        f.predict()
        f.sigmas_f[f.sigmas_f < 0] = 0.0
        f.update([0.7])
    assert_same_estimate(kf, host, 1e-12)
    with pytest.raises(LateMeasurementError, match="sigmas_f was written to"):
        kf.update([1.0], t=1.0)


@pytest.mark.parametrize("base", [EKF, mr.RecedingHorizonKalmanFilter])
def test_what_predict_x_writes_to_P_and_Q_is_used_and_replayed(base):
    def fading(base):
        def predict_x(self, u=0):
            self.P, self.Q = 1.2 * self.P, 0.3

        return type("Fading", (base,), {"predict_x": predict_x})(2, 1)

    host, kf, H = fading(fk.ExtendedKalmanFilter), fading(base), np.array([[1.0, 0.5]])
    host.update(1.0, lambda x: H, H.dot)
    for f in (host, kf) * 3:
        f.predict()
    kf.update(1.0, lambda x: H, H.dot, t=0)
    assert_same_estimate(kf, host, 1e-12)


# The mixin and signatures.


class Plane(fk.KalmanFilter):
    def __init__(self):
        super().__init__(3, 3)
        self.H = np.tri(3)


class Point(Plane):
    def update(self, x, y, z):
        super().update([x, y, z])


class Corners(Plane):
    def update(self, corners, *, scale=1.0):
        super().update(scale * np.mean(corners, axis=0))


class Packet(Plane):
    def update(self, packet):
        super().update(packet.values)


class Keyed(Plane):
    def update(self, fields):
        super().update([fields[name] for name in "enu"])


class Named(Plane):
    def update(self, *, position, weight=1.0):
        super().update(position, R=1 / weight)


class Listed(Plane):
    def update(self, z):
        super().update([*z[:2], *z[2:]] if isinstance(z, list) else None)


CALLS = [
    (Point, (1.0, 2.0, 4.0), {}),
    (Point, (), {"z": 4.0, "x": 1.0, "y": 2.0}),
    (Corners, ([[0, 1, 2], [1, 1, 2]],), {"scale": 2.0}),
    (Packet, (SimpleNamespace(values=[1.0, 2.0, 4.0]),), {}),
    (Keyed, (), {"fields": {"e": 1.0, "n": 2.0, "u": 4.0}}),
    (Named, (), {"position": [1.0, 2.0, 4.0]}),
]


@pytest.mark.parametrize(("cls", "args", "kwargs"), [*CALLS, (Listed, ([1.0, 2.0, 4.0],), {})])
def test_an_update_of_any_signature_can_be_late(cls, args, kwargs):
    host, kf = cls(), mixed(cls)()
    host.update(*args, **kwargs)
    for f in (host, kf):
        f.predict()
        f.update(*args, **kwargs)
    kf.update(*args, **kwargs, t=0)
    assert_same_estimate(kf, host, 1e-12)


@pytest.mark.parametrize(("cls", "args", "kwargs"), CALLS)
def test_its_readings_can_be_gated_and_retracted(cls, args, kwargs):
    kf, plain = mixed(cls)(gate={2: 1.0}), mixed(Plane)(gate={2: 1.0})
    kf.update(*args, **kwargs)
    plain.update([1.0, 2.0, 4.0])
    assert kf.innovation.rejected.tolist() == [False, False, True]
    for f in (kf, plain):
        f.predict()
        f.retract(0, t=0)
    assert_same_estimate(kf, plain, 1e-12)


def test_an_update_that_knows_no_None_runs_once_and_leaves_nothing():
    class Logging(Plane):
        def update(self, z):
            self.seen.append(z)
            self.count += 1
            super().update(2 * z)

    kf = mixed(Logging)()
    kf.seen, kf.count = [], 0
    kf.update(None)
    assert (kf.seen, kf.count) == ([], 0)


def test_what_the_methods_derive_follows_a_retraction_and_a_checkpoint(tmp_path):
    class Adaptive(Plane):
        def update(self, z):
            super().update(z)
            self.residuals.append(float(np.abs(self.y).max()))
            self.Q = np.mean(self.residuals) * np.eye(3)

    host, kf, loaded = Adaptive(), mixed(Adaptive)(), mixed(Adaptive)()
    for f in (host, kf):
        f.residuals = deque(maxlen=2)
        for k in range(4):
            f.predict()
            if k or f is kf:
                f.update(np.full(3, 9.0 - k))
    kf.save_state(tmp_path / "state")
    loaded.load_state(tmp_path / "state")
    for channel in range(3):
        loaded.retract(channel, t=1)
    assert_same_estimate(loaded, host, 1e-12)
    assert_close(loaded.residuals, host.residuals, 1e-12)


# Types.


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("dt", [0.013, 1 / 30, 0.7])
def test_a_singular_Q_in_single_precision_is_taken_and_an_indefinite_one_is_not(size, dt):
    Q = Q_discrete_white_noise(size, dt, 2.0).astype(np.float32)
    for given in (Q, Q.astype(float)):
        kf = KF(size, 1)
        kf.predict(Q=given)
        assert_close(kf.P, np.eye(size) + Q.astype(float), 1e-15)
    Q[0, 1] = Q[1, 0] = 1.001 * Q[0, 1]
    with pytest.raises(InputError, match="positive semidefinite"):
        kf.predict(Q=Q)


@pytest.mark.parametrize("kind", ["kf", "ukf"])
def test_batch_filter_takes_a_table(kind):
    zs = zoo.plant(4)[1]
    zs[1, 0] = np.nan
    expected = make(kind).batch_filter(zs)[0]
    table = pd.DataFrame(zs, index=[7, 5, 3, 1], columns=zoo.CHANNELS)
    for form in (table, table[["lab", "height", "rate"]], table.set_axis(range(3), axis=1)):
        assert_close(make(kind).batch_filter(form)[0], expected, 0.0)


@pytest.mark.parametrize("unit", ["ns", "s"])
def test_a_numpy_time_difference_is_no_number(unit):
    span, kf = np.timedelta64(1, unit), KF(1, 1)
    for call in (
        lambda: KF(1, 1, dt=span),
        lambda: KF(1, 1, max_delay=span),
        lambda: KF(span, 1),
        lambda: kf.predict(dt=span),
        lambda: kf.update(1.0, t=span),
        lambda: kf.update({0: span}),
    ):
        with pytest.raises(InputError):
            call()


# Numbers.


@pytest.mark.parametrize("seed", range(20))
def test_the_likelihood_of_redundant_exact_sensors_is_the_density_on_their_plane(seed):
    rng = np.random.default_rng(seed)
    kf, truth = KF(2, 4), rng.normal(size=2)
    kf.H, kf.R = rng.normal(size=(4, 2)), np.zeros((4, 4))
    kf.update(kf.H @ truth)
    stretch = 0.5 * np.linalg.slogdet(kf.H.T @ kf.H)[1]
    assert_close(kf.log_likelihood, multivariate_normal(np.zeros(2)).logpdf(truth) - stretch)


@pytest.mark.parametrize("where", ["the predicted P", "S", "the updated P"])
def test_the_unscented_filter_refuses_a_negative_variance(where):
    def bowl(x, dt=None):
        return np.r_[x[0] + x[1:] @ x[1:], x[1:]]

    fx, hx = (bowl, lambda x: x[:1]) if "pre" in where else (lambda x, dt: x, lambda x: bowl(x)[:1])
    kf = UKF(6, 1, 1.0, hx, fx, fk.JulierSigmaPoints(6, kappa=-3))
    kf.Q, kf.R = np.zeros((6, 6)), 9.5 if "upd" in where else 1.0
    with pytest.raises(ModelError, match=f"{where} at t=1 is not positive semidefinite.*-1"):
        kf.predict()
        kf.update([1.0])
    assert_close(kf.P, np.eye(6))


# A subclass that has a say in assignments.


def guarded(name, change):
    """Return the members of a class whose attribute `name` is a property."""

    def setter(kf, value):
        kf._held = change(value)

    return {name: property(lambda kf: kf._held, setter)}


def capping(kf, name, value):
    object.__setattr__(kf, name, np.minimum(value, 1.0) if name == "x" else value)


def three_steps(cls, late=False):
    kf = cls(2, 1)
    kf.F, kf.H = np.array([[1.0, 0.1], [0.0, 1.0]]), np.eye(1, 2)
    for k, z in enumerate([1.0, 2.5, 2.0]):
        kf.predict()
        if k or not late:
            kf.update(z)
    if late:
        kf.update(1.0, t=1.0)
    return kf


@pytest.mark.parametrize(
    "members",
    [
        guarded("x", lambda x: np.minimum(x, 1.0)),
        guarded("P", lambda P: P + 0.1 * np.eye(2)),
        guarded("K", np.copy),
        {"__setattr__": capping},
    ],
)
def test_properties_and_setattr_see_what_a_call_assigns(members):
    stock = type("Guarded", (fk.KalmanFilter,), members)
    host = three_steps(stock)
    for cls in (type("Guarded", (KF,), members), mixed(stock)):
        kf = three_steps(cls)
        assert_same_estimate(kf, host, 1e-12)
        assert_close(kf.K, host.K, 1e-12)


def test_a_property_that_changes_nothing_allows_late_readings():
    kf = three_steps(type("Guarded", (KF,), guarded("x", np.copy)), late=True)
    assert_same_estimate(kf, three_steps(fk.KalmanFilter), 1e-12)


def test_predict_x_and_initialize_work_through_a_property():
    def predict_x(kf, u=0):
        kf.x = 0.9 * kf.x + 1

    members = {**guarded("x", np.copy), "predict_x": predict_x}
    host, kf = (type("Guarded", (base,), members)(2, 1) for base in (fk.ExtendedKalmanFilter, EKF))
    for f in (host, kf, host, kf):
        f.predict()
    assert_same_estimate(kf, host, 1e-12)
    ensemble = type("Guarded", (EnKF,), members)(np.ones(2), np.eye(2), 1, 1.0, 5, np.sum, np.add)
    ensemble.initialize([5.0, 6.0], np.eye(2))
    assert ensemble.x.tolist() == [5.0, 6.0]


# Hooks and rounding.


def test_the_unscented_filter_uses_an_approximate_inv_as_filterpy_does():
    points = fk.MerweScaledSigmaPoints(2, 1.0, 2.0, 1.0)
    host, kf = (
        cls(2, 2, 1.0, np.cumsum, lambda x, dt: x, points)
        for cls in (fk.UnscentedKalmanFilter, UKF)
    )
    for f in (host, kf):
        f.R, f.inv = 9 * np.eye(2), lambda S: np.diag(1 / S.diagonal())
        f.predict()
        f.update([1.0, 2.0])
    assert_same_estimate(kf, host, 1e-12)


def test_one_sensor_of_many_unobservable_states_gives_filterpys_S():
    """Rounding decides S here by the last step, so only filterpy's own arithmetic agrees."""
    host, kf = kinematic_kf(dim=7, order=5), KF(42, 1)
    kf.F, kf.H = host.F, host.H
    for k in range(100):
        for f in (host, kf):
            f.predict()
            f.update([k])
    assert_close(kf.S, host.S, 1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("places", [[(0, 0)], [(0, 2)], [(2, 0)], [(1, 2), (2, 1)], [(-1, -1)]])
def test_a_covariance_that_is_not_finite_anywhere_is_refused(bad, size, places):
    Q = np.eye(size)
    for place in places:
        Q[place] = bad
    with pytest.raises(InputError, match="Q must be finite"):
        KF(size, 1).predict(Q=Q)
