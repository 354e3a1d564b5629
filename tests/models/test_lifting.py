import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from scipy.linalg import expm

from mrest_plugin import InputError, MrestWarning, lift
from mrest_plugin.models.lifting import lifted as lifting
from mrest_plugin.plants import four_tanks
from tests.models.lifted_systems import integrate, random_system, simulate_frame

SCHEDULE = {"frame": 0.5, "input_times": [0, 0.2], "output_times": [0, 0.3]}
TANKS = {"A": four_tanks.A, "B": four_tanks.B, "C": four_tanks.C, "D": None, **SCHEDULE}


def assert_same_matrices(one, other):
    for name in "ABCDWJ":
        assert_allclose(getattr(one, name), getattr(other, name), atol=1e-14)


@pytest.mark.parametrize("seed", range(30))
def test_lifted_model_equals_integration_from_event_to_event(seed):
    system = random_system(seed)
    model, (n, inputs), steps = system.lifted, system.B.shape, len(system.input_times)
    x = simulated = system.rng.normal(size=n)
    for _ in range(3):
        us, phis = system.rng.normal(size=(steps, inputs)), system.rng.normal(size=(steps, n))
        simulated, readings = simulate_frame(system, simulated, us, phis)
        z = model.C @ x + model.D @ us.ravel() + model.J @ phis.ravel()
        x = model.A @ x + model.B @ us.ravel() + model.W @ phis.ravel()
        assert_allclose(z, readings, rtol=0, atol=1e-10)
        assert_allclose(x, simulated, rtol=0, atol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_white_noise_covariances_equal_the_integrated_lyapunov_equation(seed):
    system = random_system(seed, "white")
    A, model, n = system.A, system.lifted, len(system.A)

    def rate(_, flat):
        P = flat.reshape(n, n)
        return (A @ P + P @ A.T + system.Q).ravel()

    times = [system.frame, *model.entry_times]
    rows = [np.eye(n), *system.C[model.entry_outputs, None]]
    spread = {t: integrate(rate, 0, t, np.zeros(n * n)).reshape(n, n) for t in times}

    def between(s, t):
        return expm(A * (s - t)) @ spread[t] if s >= t else between(t, s).T

    pairs = list(zip(rows, times, strict=True))
    expected = np.block([[a @ between(s, t) @ b.T for b, t in pairs] for a, s in pairs])
    state, cross, output = model.disturbance_covariances(system.Q)
    assert_allclose(np.block([[state, cross], [cross.T, output]]), expected, atol=1e-10)
    for name in "ABCD":
        assert_allclose(getattr(model, name), getattr(random_system(seed).lifted, name))


def test_white_noise_in_a_stiff_model_has_its_stationary_variance():
    model = lift(-1e5, frame=1.0, output_times=[0.5], disturbance="white")
    assert_allclose(np.ravel(model.disturbance_covariances(2.0)), [1e-5, 0, 1e-5], atol=1e-16)


def test_integrator_has_the_closed_form():
    model = lift(0.0, 2.0, 1.0, 7.0, frame=0.5, input_times=[0, 0.2], output_times=[0, 0.2, 0.3])
    assert_allclose(model.B, [[0.4, 0.6]])
    assert_allclose(model.D, [[7, 0], [0.4, 7], [0.4, 7.2]])
    assert_allclose(model.J, [[0, 0], [0.2, 0], [0.2, 0.1]])


def test_instants_that_differ_by_rounding_are_one():
    model = lift(0.0, 0.0, 1.0, 1.0, frame=1, input_times=[0, 0.1 + 0.2], output_times=[0.3])
    assert_array_equal(model.D, [[0, 1]])


def test_model_without_inputs():
    model = lift(four_tanks.A, None, four_tanks.C, **SCHEDULE)
    assert (model.B.shape, model.D.shape) == ((4, 0), (8, 0))
    assert_allclose(model.W, lift(**TANKS).W)
    assert_same_matrices(model, lift(four_tanks.A, np.zeros((4, 0)), **SCHEDULE))


def test_flat_B_and_zero_D():
    assert_same_matrices(lift(**TANKS | {"B": four_tanks.B.ravel(), "D": 0}), lift(**TANKS))


def test_sensors_have_their_own_schedules():
    times = {"h4": [0.1], "h1": [0.1, 0.4], "h2": [0]}
    model = lift(**TANKS | {"output_times": times}, output_names=four_tanks.SENSORS)
    assert_array_equal(model.entry_times, [0, 0.1, 0.1, 0.4])
    assert_array_equal(model.entry_outputs, [1, 0, 3, 0])
    assert_same_matrices(model, lift(**TANKS | {"output_times": [[0.1, 0.4], [0], [], [0.1]]}))


def test_noise_covariances_are_spread_over_the_frame():
    model, R = lift(**TANKS), np.eye(4) + 0.5
    assert_array_equal(model.sensor_covariance(R), np.kron(np.eye(2), R))
    assert_array_equal(model.sensor_covariance(np.arange(8)), np.diag(np.arange(8)))
    for Q in (R, np.kron(np.eye(2), R)):
        cross = model.disturbance_covariances(Q)[1]
        assert_allclose(cross, model.W @ np.kron(np.eye(2), R) @ model.J.T)


def test_scipy_system():
    s = random_system(1)
    system = signal.StateSpace(s.A, s.B, s.C, s.D)
    assert_same_matrices(lift(system, **SCHEDULE), lift(s.A, s.B, s.C, s.D, **SCHEDULE))
    with pytest.raises(InputError, match="continuous"):
        lift(system.to_discrete(0.1), **SCHEDULE)
    with pytest.raises(InputError, match="left out"):
        lift(system, s.B, **SCHEDULE)


def test_do_mpc_linear_model():
    from do_mpc.model import LinearModel, Model

    model = LinearModel("continuous")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", -2 * x + u)
    model.set_meas("level", x)
    model.set_meas("flow", x[0] + 3 * u)
    with pytest.raises(InputError, match="setup"):
        lift(model, **SCHEDULE)
    model.setup()
    lifted = lift(model, **SCHEDULE)
    C = [[1, 0], [0, 1], [1, 0]]
    assert_same_matrices(lifted, lift(-2 * np.eye(2), [1, 1], C, [0, 0, 3], **SCHEDULE))
    assert lifted.output_names == ("level[0]", "level[1]", "flow")
    with pytest.raises(InputError, match="continuous"):
        lift(LinearModel("discrete"), **SCHEDULE)
    with pytest.raises(InputError, match="LinearModel"):
        lift(Model("continuous"), **SCHEDULE)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"input_times": [0, 0.3, 0.2]}, "input_times.*unsorted"),
        ({"output_times": [0.3, 0]}, "output_times.*unsorted"),
        ({"input_times": [0, 0.2, 0.2]}, "input_times.*repeated"),
        ({"output_times": [[0], [0], [0.1, 0.1], [0]]}, r"output_times\[2\].*repeated"),
        ({"output_times": [0, 0.5]}, "output_times.*outside"),
        ({"output_times": [-0.1]}, "output_times.*outside"),
        ({"input_times": [0, 0.7]}, "input_times.*outside"),
        ({"input_times": [0.1]}, "input_times must start at 0"),
        ({"input_times": []}, "input_times must start at 0"),
        ({"output_times": []}, "at least one"),
        ({"output_times": [np.nan]}, "output_times must be finite"),
        ({"output_times": [[0], [0]]}, "each of the 4 outputs, got 2"),
        ({"output_times": {"pH": [0]}}, "unknown output 'pH'"),
        ({"frame": 0}, "frame must be greater than 0"),
        ({"A": np.ones((4, 3))}, "A must be square"),
        ({"B": np.ones((3, 1))}, r"B must have shape \(4, any\)"),
        ({"C": np.ones((2, 3))}, r"C must have shape \(any, 4\)"),
        ({"D": np.ones((4, 2))}, r"D must have shape \(4, 1\)"),
        ({"disturbance": "pink"}, "disturbance must be one of"),
        ({"output_names": ["a", "a", "b", "c"]}, "output_names must be 4 distinct"),
    ],
)
def test_errors_name_the_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        lift(**TANKS | change)


@pytest.mark.parametrize(
    ("hidden", "detectable"), [(-0.5, True), (0.0, False), (0.5, False), (-1.0, True)]
)
def test_unobservable_mode_is_found_in_any_basis(hidden, detectable):
    T = np.random.default_rng(0).normal(size=(3, 3))
    A = np.array([[-1, 1, 0], [0, -2, 0], [1, 1, hidden]])
    model = lift(np.linalg.solve(T, A @ T), None, T[:1], **SCHEDULE)
    assert (model.observable, model.detectable) == (False, detectable)
    assert_allclose(model.unobservable_modes, [np.exp(0.5 * hidden)])


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_hidden_unstable_mode_is_found_among_many(seed, rotated):
    rng, n = np.random.default_rng(seed), 40
    A, C = rng.normal(size=(n, n)) / np.sqrt(n) - 0.3 * np.eye(n), rng.normal(size=n)
    assert lift(A, None, C, frame=1.0).observable
    A[:, -1], A[-1, -1], C[-1] = 0, 0.1, 0
    U = np.linalg.qr(rng.normal(size=(n, n)))[0] if rotated else np.eye(n)
    assert_allclose(lift(U.T @ A @ U, None, C @ U, frame=1.0).unobservable_modes, [np.exp(0.1)])


def test_long_chain_is_observable_from_one_end():
    A = np.eye(30, k=1) - np.eye(30, k=-1) - 0.01 * np.eye(30)
    assert lift(A, None, np.eye(1, 30), frame=1.0).observable


def test_states_in_very_different_units_are_observable():
    units = np.diag([1e-6, 1.0, 1e3, 1e7])
    A = np.linalg.solve(units, four_tanks.A @ units)
    for sensor in (0, 3):
        assert lift(A, None, units[sensor], frame=0.5).observable


@pytest.mark.parametrize(("output_times", "verdict"), [([0], "not"), ([0, 1], "still")])
def test_pathological_period_warns(output_times, verdict):
    oscillator = {"A": [[0, 1], [-1, 0]], "C": [1, 0], "output_times": output_times}
    with pytest.warns(MrestWarning, match=f"pathological.*{verdict} observable"):
        model = lift(**oscillator, frame=np.pi)
    assert model.observable == model.detectable == (verdict == "still")
    with warnings.catch_warnings(action="error"):
        assert lift(**oscillator, frame=3.1).observable


@pytest.mark.parametrize("instants", [5, 40])
def test_one_exponential_an_instant(monkeypatch, instants):
    calls = []
    monkeypatch.setattr(lifting, "expm", lambda M: calls.append(M) or expm(M))
    times = np.linspace(0, 0.5, instants, endpoint=False)
    lift(**TANKS | {"input_times": times[::2], "output_times": times[1::2]})
    assert len(calls) == instants


def test_readings_are_stacked_and_unstacked():
    model = four_tanks.lifted_model()
    zs = model.stack([11.31, 10.0, 10.49], ["h2", "h4", "h1"], [1.0, 2.0, 3.0], t0=10)
    expected = np.full((3, 8), np.nan)
    expected[2, 5], expected[0, 3], expected[1, 0] = 1, 2, 3
    assert_array_equal(zs, expected)
    times, channels, values = model.unstack(zs, t0=10)
    assert_allclose(times, [10, 10.5, 11.3])
    assert (channels, values.tolist()) == (["h4", "h1", "h2"], [2, 3, 1])
    assert_allclose(model.stack_inputs(lambda t: [t, -t], 2)[1], [0.5, -0.5, 0.7, -0.7])


@pytest.mark.parametrize(
    ("times", "channels", "cause"),
    [
        ([0.0], ["lab"], "near an instant at which 'lab' is read"),
        ([0.3, 0.31], ["lab", "lab"], "second one"),
        ([-0.2], ["lab"], "before t0"),
        ([0.3], ["pH"], "unknown channel"),
        ([0.3], [], "same length"),
    ],
)
def test_readings_that_have_no_entry_are_refused(times, channels, cause):
    model = lift(-1.0, frame=0.5, output_times=[0.3], output_names=["lab"])
    with pytest.raises(InputError, match=cause):
        model.stack(times, channels, np.ones(len(times)))
