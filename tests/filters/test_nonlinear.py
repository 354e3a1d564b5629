"""The extended, unscented and ensemble filters: beside their hosts and the Kalman filter."""

import numpy as np
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    JulierSigmaPoints,
    MerweScaledSigmaPoints,
    SimplexSigmaPoints,
    UnscentedKalmanFilter,
    unscented_transform,
)
from scipy.linalg import sqrtm

from mrest_plugin import (
    InputError,
    ModelError,
    MultirateEnsembleKalmanFilter,
    MultirateExtendedKalmanFilter,
    MultirateUnscentedKalmanFilter,
)
from mrest_plugin.filters.engine.functions import numerical_jacobian
from tests.filters import zoo
from tests.filters.oracle import LinearModel, assert_close, assert_same_estimate
from tests.filters.zoo import DT, P0, X0, HJacobian, Q, R, everything, fx, hx, make, plant, run

SHOWN = ["x", "P", "x_prior", "P_prior", "x_post", "P_post", "y", "S", "SI", "K", "z"]
SHOWN += ["log_likelihood", "mahalanobis"]
KINDS = ["ekf", "ukf", "enkf"]


def build(kind, dim_x, dim_z, fx, hx, N=50, **options):
    if kind == "ekf":
        return MultirateExtendedKalmanFilter(dim_x, dim_z, fx=fx, hx=hx, **options)
    if kind == "ukf":
        points = MerweScaledSigmaPoints(dim_x, 0.5, 2.0, 0.0)
        return MultirateUnscentedKalmanFilter(dim_x, dim_z, 1.0, hx, fx, points, **options)
    x, P = np.zeros(dim_x), np.eye(dim_x)
    return MultirateEnsembleKalmanFilter(x, P, dim_z, 1.0, N, hx, fx, **{"seed": 0, **options})


def stay(x, dt):
    return x


def whole(x):
    return x


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def wrapped_difference(a, b):
    return wrap(a - b)


def circular_mean(points, weights):
    return np.arctan2(weights @ np.sin(points), weights @ np.cos(points))


def assert_shows_the_same(ours, host, names=SHOWN):
    for name in names:
        assert np.shape(getattr(ours, name)) == np.shape(getattr(host, name)), name
        assert_close(getattr(ours, name), getattr(host, name))


def swinging(base):
    class Swinging(base):
        gravity, steps = 1.0, 0

        def predict_x(self, u=0):
            self.F[1, 0] = -DT * self.gravity * np.cos(self.x.flat[0])
            self.x = self.x + DT * np.array([self.x[1], u - self.gravity * np.sin(self.x[0])])
            self.steps += 1

    kf = Swinging(2, 3)
    kf.x, kf.P, kf.Q, kf.R, kf.F[0, 1] = X0.copy(), P0.copy(), Q, R, DT
    kf.gravity, kf.steps = 1.0, 0
    return kf


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_ekf_equals_filterpys(shape):
    def Hx(x, scale):
        assert x.ndim == len(shape)
        return scale * hx(x)

    def jacobian(x, scale):
        return scale * HJacobian(x.ravel())

    host, ours = swinging(ExtendedKalmanFilter), swinging(MultirateExtendedKalmanFilter)
    for k, (u, z) in enumerate(zip(*plant(20), strict=True)):
        for kf in (host, ours):
            kf.x, z = kf.x.reshape(shape), z.reshape(shape)
            kf.predict(u)
            kf.update(z, jacobian, Hx, [None, 0.3, 2 * R][k % 3], 1.1, (1.1,), wrapped_difference)
            if k % 4 == 0:
                kf.update(z - 0.1, jacobian, Hx, args=1.0, hx_args=1.0)
            if k % 5 == 0:
                kf.update(None, jacobian, Hx)
        assert_shows_the_same(ours, host, [*SHOWN[: 10 if k % 5 == 0 else None], "F", "steps"])


def test_ekf_with_matrices_and_predict_update_equals_filterpys():
    host, ours = ExtendedKalmanFilter(2, 3), MultirateExtendedKalmanFilter(2, 3)
    for kf in (host, ours):
        kf.x, kf.F, kf.B, kf.R = X0, np.eye(2) + DT * zoo.A, DT * zoo.B, R
        for u, z in zip(*plant(6), strict=True):
            kf.predict(np.array([u]))
            kf.update(z, HJacobian, hx)
            kf.predict_update(z, HJacobian, hx, u=np.array([u]))
    assert_shows_the_same(ours, host, ["x", "P", "y", "S", "K"])
    assert ours.t == 12.0


def test_predict_x_and_arguments_are_replayed_as_they_were():
    def Hx(x, offset):
        return hx(x) + offset

    late, punctual = swinging(MultirateExtendedKalmanFilter), swinging(ExtendedKalmanFilter)
    offset, lab = np.zeros(3), (np.array([0.3]), lambda x: np.eye(1, 2), lambda x: x[:1], np.eye(1))
    for k, (u, z) in enumerate(zip(*plant(6), strict=True), start=1):
        offset[:] = 0.01 * k
        for kf in (late, punctual):
            kf.gravity = 1 + 0.2 * k
            kf.predict(u)
            kf.update(z, HJacobian, Hx, hx_args=offset)
        if k == 2:
            punctual.update(*lab)
    late.update(*lab, t=2)
    assert_same_estimate(late, punctual)
    assert (late.steps, late.gravity) == (6, punctual.gravity)


def test_ekf_passes_u_only_when_it_is_given():
    seen = []

    def step(x, dt, **args):
        seen.append(args)
        return x

    ekf = MultirateExtendedKalmanFilter(1, 1, fx=step, FJacobian=lambda x, dt, **args: 1.0)
    ekf.predict()
    ekf.predict(u=0, gain=2)
    assert seen == [{}, {"u": 0, "gain": 2}]
    with pytest.raises(InputError, match="update needs Hx"):
        ekf.update(1.0)


def test_numerical_jacobians_match_exact_ones():
    assert_same_estimate(run(make("numerical ekf")), run(make("ekf")), 1e-8)
    x = np.array([2e-9, 3e5, np.pi - 1e-7, 0.0])

    def function(x):
        if x[3] < 0:
            raise ModelError("outside the domain")
        return np.array([np.log(x[0]), np.sqrt(x[1]), wrap(x[2]), 2 * x[3]])

    jacobian = numerical_jacobian(function, x, np.diag([1e-20, 1, 1, 1]), function(x))
    np.testing.assert_allclose(jacobian, np.diag([5e8, 0.5 / 3e5**0.5, 1, 2]), rtol=1e-8)


@pytest.mark.parametrize(
    "points",
    [
        MerweScaledSigmaPoints(2, 0.1, 2.0, 1.0),
        MerweScaledSigmaPoints(2, 0.3, 2.0, 0.0, sqrt_method=sqrtm, subtract=wrapped_difference),
        JulierSigmaPoints(2, 1.0),
        SimplexSigmaPoints(2),
    ],
)
@pytest.mark.parametrize("hooks", [False, True])
def test_ukf_equals_filterpys(points, hooks):
    def inflating(*args):
        mean, P = unscented_transform(*args)
        return mean, 1.1 * P

    options = dict.fromkeys(["residual_x", "residual_z"], wrapped_difference)
    options.update(x_mean_fn=circular_mean, z_mean_fn=circular_mean)
    options.update(state_add=lambda x, dx: wrap(x + 0.9 * dx))
    host, ours = (
        cls(2, 3, DT, hx, fx, points, **(options if hooks else {}))
        for cls in (UnscentedKalmanFilter, MultirateUnscentedKalmanFilter)
    )
    steps = [{}, {"dt": 0.2}, {"UT": inflating}, {"fx": lambda x, dt, u: 0.9 * x}]
    updates = [{}, {"R": 0.2}, {"hx": lambda x, gain: gain * hx(x), "gain": 1.1}, {"UT": inflating}]
    for kf in (host, ours):
        kf.x, kf.P, kf.Q, kf.R = X0, P0, Q, R
    for k, (u, z) in enumerate(zip(*plant(16), strict=True)):
        for kf in (host, ours):
            kf.predict(u=u, **steps[k % 4])
            kf.update(z, **updates[k // 4])
        assert_shows_the_same(ours, host, [*SHOWN, "sigmas_f", "sigmas_h"])
    ours.update({0: 0.5}, t=0.1)
    ours.retract(0, t=0.1, value=0.5)
    assert_same_estimate(ours, host)


def test_ukf_batch_filter_and_smoothers_equal_filterpys():
    host, ours = UnscentedKalmanFilter(2, 3, DT, hx, fx, zoo.points()), make("ukf")
    host.x, host.P, host.Q, host.R = X0, P0, Q, R
    filtered = [kf.batch_filter(plant(8)[1]) for kf in (host, ours)]
    smoothed = [kf.rts_smoother(*filtered[0]) for kf in (host, ours)]
    for theirs, mine in zip(filtered[0] + smoothed[0], filtered[1] + smoothed[1], strict=True):
        assert_close(mine, theirs)
    for mine, theirs in zip(ours.smooth()[1:], smoothed[0], strict=False):
        assert_close(mine[1:], theirs)


def test_ukf_uses_sqrt_fn_and_a_subclasss_hooks():
    def hooked(base):
        class Hooked(base):
            def compute_process_sigmas(self, dt, fx=None, **args):
                super().compute_process_sigmas(dt, fx, **args)
                self.sigmas_f *= 0.9

            def cross_variance(self, *args):
                return 0.5 * super().cross_variance(*args)

        return Hooked

    points = MerweScaledSigmaPoints(2, 0.5, 2.0, 1.0, sqrt_method=sqrtm)
    host = hooked(UnscentedKalmanFilter)(2, 3, DT, hx, fx, points)
    ours = hooked(MultirateUnscentedKalmanFilter)(2, 3, DT, hx, fx, zoo.points(), sqrt_fn=sqrtm)
    zs = plant(5)[1]
    host.batch_filter(zs)
    ours.batch_filter([None, *zs[1:]])
    ours.update(zs[0], t=DT)
    assert_same_estimate(ours, host)


def test_ukf_updates_twice_and_without_a_predict():
    twice, first = build("ukf", 1, 1, stay, whole), build("ukf", 1, 1, stay, whole)
    twice.predict()
    twice.update(1)
    twice.update(1)
    first.update(1)
    assert_close([twice.x[0], twice.P[0, 0], first.x[0]], [0.8, 0.4, 0.5])


def test_ukf_smoother_uses_Qs():
    model = LinearModel.random(np.random.default_rng(0))
    kf, ukf = model.filter(), build("ukf", 3, 3, lambda x, dt: model.F @ x, whole)
    Qs = [model.Q * k for k in range(1, 6)]
    filtered = kf.batch_filter(np.ones((5, 3)), Qs=Qs)[:2]
    results = ukf.rts_smoother(*filtered, Qs=Qs), kf.rts_smoother(*filtered, Qs=Qs)
    for mine, expected in zip(*results, strict=False):
        assert_close(mine, expected)


def linear_run(kf):
    rng = np.random.default_rng(1)
    for k in range(1, 9):
        kf.predict(u=rng.normal(size=2))
        kf.update({0: rng.normal()})
        if k > 3:
            kf.update({1: rng.normal(), 2: rng.normal()}, t=k - 3)
    return kf


def linear(kind, **options):
    model = LinearModel.random(np.random.default_rng(2))

    def step(x, dt, u):
        return x @ model.F.T + model.B @ u

    kf = model.fill(build(kind, 3, 3, step, lambda x: x @ model.H.T, **options))
    return linear_run(kf), linear_run(model.filter())


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_on_a_linear_model_it_is_the_kalman_filter(kind):
    ours, kf = linear(kind)
    for mine, expected in zip(ours.smooth(), kf.smooth(), strict=True):
        assert_close(mine, expected)
    for pair in zip(*(f.innovations(linearised=True) for f in (ours, kf)), strict=True):
        for field in "ySKHF":
            assert_close(*(getattr(record, field) for record in pair), 1e-8)


def test_the_ensemble_filter_approaches_the_kalman_filter():
    errors = []
    for N in (50, 20000):
        ours, kf = linear("enkf", N=N, vectorized=True)
        pairs = zip(ours.smooth()[1:], kf.smooth()[1:], strict=True)
        errors.append(np.array([np.abs(mine - exact).max() for mine, exact in pairs]))
    assert (errors[1] < errors[0] / 5).all()
    assert (errors[1] < 0.05).all()


@pytest.mark.parametrize("kind", ["ukf", "enkf"])
def test_vectorized_functions_give_the_same(kind):
    assert_same_estimate(linear(kind, vectorized=True)[0], linear(kind)[0])


def test_the_ensemble_depends_on_its_seed_alone():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second, other = (linear("enkf", seed=seed)[0] for seed in (1, 1, 2))
    assert everything(first) == everything(second)
    assert np.abs(first.x - other.x).max() > 1e-3
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    start = np.zeros(1), np.eye(1), 1, 1.0, 5, whole, stay
    assert_close(*(MultirateEnsembleKalmanFilter(*start).sigmas for _ in range(2)), 0.0)
    unseeded = linear("enkf", seed=None)[0]
    assert everything(unseeded) == everything(linear("enkf", seed=unseeded.seed)[0])


def test_writes_to_the_ensemble_filter_reach_its_members():
    kf = build("enkf", 1, 1, stay, whole, N=4000)
    kf.Q = 0.0
    kf.predict()
    spread = kf.sigmas - kf.x
    kf.x = np.array([5.0])
    kf.predict()
    assert_close(kf.sigmas, 5 + spread)
    kf.P *= 100
    kf.predict()
    assert 90 < kf.P.item() < 110
    kf.sigmas[:] = 2.0
    kf.predict()
    assert_close([kf.x.item(), kf.P.item()], [2, 0])
    kf.initialize(np.array([-3.0]), np.array([[1e-4]]))
    kf.predict()
    assert_close(kf.x, [-3.0], 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_singular_prior_and_noise_free_readings(kind):
    kf = make(kind)
    kf.P, kf.Q, kf.R = np.diag([0.1, 0.0]), np.diag([0.0, 1e-3]), np.zeros((3, 3))
    for _ in range(20):
        kf.predict()
        kf.update({"rate": 0.1})
        kf.update({"rate": 0.1})
        assert_close(kf.x[1], 0.1, 1e-6)
        assert np.linalg.eigvalsh(kf.P)[0] > -1e-15
    assert np.isfinite(kf.smooth()[2]).all()


def test_ukf_survives_10000_steps_of_nearly_exact_readings():
    kf = build("ukf", 2, 1, lambda x, dt: x @ [[1, 0], [1, 1]], lambda x: x[:, :1], vectorized=True)
    kf.P, kf.Q, kf.R = 1e6 * np.eye(2), 1e-4 * np.array([[0.25, 0.5], [0.5, 1]]), 1e-12
    for k in range(10000):
        kf.predict()
        kf.update(0.01 * k)
        assert 0.9e-12 < kf.P[0, 0] < 1.1e-12
    assert_close(kf.x, [99.99, 0.01], 1e-5)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_179_and_a_late_minus_179_degrees_meet_near_180(kind):
    hooks = {"residual_x": wrapped_difference, "residual_z": wrapped_difference}
    hooks.update(x_mean_fn=circular_mean, z_mean_fn=circular_mean)
    kf = build(
        kind, 1, 1, lambda x, dt: wrap(x), wrap, project=wrap, **(hooks if kind == "ukf" else {})
    )
    kf.x, kf.P, kf.Q, kf.R = np.radians([179.0]), 0.0101, 0.0, 0.01
    for _ in range(3):
        kf.predict()
    kf.update(np.radians(-179), t=1, **({"residual": wrapped_difference} if kind == "ekf" else {}))
    assert -180 < np.degrees(kf.x[0]) < -179.9
    assert_close(kf.smooth()[1], np.tile(kf.x, (4, 1)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_channel_silent_for_1000_steps_resumes(kind):
    kf = build(kind, 2, 2, stay, whole, N=2000, **({} if kind == "ekf" else {"vectorized": True}))
    for _ in range(1000):
        kf.predict()
        kf.update({0: 0.0})
    assert kf.P[1, 1] > 800
    kf.update({1: 30.0})
    assert abs(kf.x.flat[1] - 30) < 1
    assert kf.P[1, 1] < 1


@pytest.mark.parametrize("kind", KINDS)
def test_an_unfit_result_names_the_function_and_the_time(kind):
    def growth(x, dt, rate=1.0):
        return rate * x

    def outputs(x):
        return [x.flat[0], np.nan]

    kf = build(kind, 1, 2, growth, outputs)
    kf.predict()
    kf.update({0: 1.0})
    before = everything(kf)
    for call, message in [
        (lambda: kf.predict(rate=np.nan), r"fx \(growth\) returned NaN at t=2"),
        (lambda: kf.predict(rate=np.ones(2)), r"fx \(growth\) returned shape .* at t=2"),
        (lambda: kf.update({1: 1.0}, t=0), r"hx \(outputs\) returned NaN at t=0"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()
        assert everything(kf) == before


@pytest.mark.parametrize("kind", KINDS)
def test_functions_may_write_to_their_arguments_and_reuse_a_buffer(kind):
    buffer = np.zeros(3)

    def careless_fx(x, dt, u):
        x[:] = fx(x, DT, u[0])
        return x

    def careless_hx(x):
        buffer[:], x[:] = hx(x), 0
        return buffer

    careless = build(kind, 2, 3, careless_fx, careless_hx)
    careful = build(kind, 2, 3, lambda x, dt, u: fx(x, DT, u[0]), hx)
    for kf in (careless, careful):
        kf.x, u = X0, np.zeros(1)
        for u[0], z in zip(*plant(4), strict=True):
            kf.predict(u=u)
            kf.update(z)
        kf.update({2: 1.0}, t=1)
    assert_same_estimate(careless, careful)


def test_an_update_with_its_own_functions_does_not_call_earlier_ones_again():
    host, ours = ExtendedKalmanFilter(2, 3), MultirateExtendedKalmanFilter(2, 3)
    for kf in (host, ours):
        kf.x = X0
        for beacon in range(4):
            kf.update(np.ones(3), HJacobian, lambda x: hx(x) + beacon)  # noqa: B023
    assert_same_estimate(ours, host)
