import casadi as ca
import numpy as np
import pytest
from do_mpc.model import Model
from numpy.testing import assert_allclose

from mrest_plugin import InputError, ModelError, select_variables, sensitivity_matrix
from mrest_plugin.plants import cstr
from tests.models.test_dompc import from_rates, with_everything

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.3], [0.0, 0.1, 0.7]])
C = np.array([[1.0, 0.0, 0.5], [0.0, 2.0, 0.0]])
LINEAR = (lambda x, dt: A @ x, lambda x: C @ x)


def reactor(model_type="discrete", measured=("T", "h"), steps=400, **options):
    model = cstr.make_model(model_type, parameters=cstr.PARAMETERS, measured=measured)
    u = cstr.simulate(steps).u
    return sensitivity_matrix(
        model, cstr.STATES, steps, t_step=cstr.T_STEP, u=u, p=cstr.PARAMETERS, **options
    )


@pytest.mark.parametrize("x0", [[1, 2, 3], [0, 0, 0]])
def test_a_linear_system_gives_its_observability_matrix(x0):
    model = from_rates(lambda x: ca.DM(A) @ x, 3, "discrete")
    for system, H in [(LINEAR, C), (model, np.eye(3))]:
        S = sensitivity_matrix(system, x0, 2, normalisation="none")
        expected = np.vstack([H, H @ A, H @ A @ A])
        assert_allclose(S, expected, atol=1e-9)
        assert_allclose(S.observability_matrix(2), expected, atol=1e-9)
        assert S.rank == 3
        assert S.condition_number == pytest.approx(np.linalg.cond(expected))


@pytest.mark.parametrize("model_type", ["discrete", "continuous"])
def test_direct_and_finite_differences_agree_on_the_reactor(model_type):
    direct = reactor(model_type, steps=60)
    differences = reactor(model_type, steps=60, method="finite_difference")
    assert_allclose(differences, direct, atol=1e-6)
    assert direct.rank == differences.rank == 9


def test_the_reactor_has_rank_nine_and_two_scaling_symmetries():
    S = reactor()
    assert (S.rank, S.condition_number) == (9, np.inf)
    assert reactor(normalisation="none").rank == 9
    # Sizes are absolute values, and dH is negative.
    column = dict(zip(S.names, S.matrix.T, strict=True))
    assert_allclose(column["c"] + column["c0"], -column["dH"], atol=1e-11)
    assert_allclose(column["U"] + column["Cp"], column["dH"], atol=1e-11)
    assert set(select_variables(S, 0.034).selected_names) == {
        "T",
        "h",
        "F0",
        "T0",
        "c0",
        "E_R",
        "U",
    }


def test_a_slow_assay_breaks_the_concentration_symmetry_only():
    S = reactor(measured=("T", "h", "c"), sampled={"c_meas": 25})
    assert len(S.rows) == 2 * 401 + 17
    assert S.rank == 10
    null = dict(zip(S.names, np.linalg.svd(S.matrix)[2][-1], strict=True))
    assert {name for name, part in null.items() if abs(part) > 1e-6} == {"U", "Cp", "dH"}
    selected = set(select_variables(S, 0.034).selected_names)
    assert {"c", "c0"} <= selected
    assert not {"U", "Cp", "dH"} <= selected


def test_only_readings_that_are_taken_give_rows():
    full = sensitivity_matrix(LINEAR, [1, 2, 3], 4, channels=["a", "b"])
    S = sensitivity_matrix(LINEAR, [1, 2, 3], 4, channels=["a", "b"], sampled={"a": 3, "b": [1]})
    assert S.rows == [(0, "a"), (1, "b"), (3, "a")]
    assert_allclose(S, full.matrix[[0, 3, 6]])
    nothing = sensitivity_matrix(LINEAR, [1, 2, 3], 4, sampled=np.zeros((5, 2), bool))
    assert (nothing.rank, select_variables(nothing, 0.1).selected) == (0, [])


def test_plain_functions_with_parameters_and_each_normalisation():
    functions = (lambda x, dt, u, p: p["a"] * x + dt * u, lambda x, p: p["g"] * x)
    options = {"t_step": 0.5, "u": [2.0, 4.0], "p": {"a": 0.5, "g": 3.0}}
    exact = np.array([[3, 0, 4], [1.5, 12, 3], [0.75, 15, 3.5]])
    S = sensitivity_matrix(functions, {"level": 4.0}, 2, **options)
    assert S.names == ("level", "a", "g")
    assert_allclose(S, exact * [4, 0.5, 3] / [[12], [9], [10.5]], atol=1e-9)
    noise = {"normalisation": "noise", "prior_sd": {"x": 2, "g": 0.1}, "noise_sd": 0.5}
    S = sensitivity_matrix(functions, 4.0, 2, p_est_list=["g"], **options, **noise)
    assert_allclose(S, exact[:, [0, 2]] * [2, 0.1] / 0.5, atol=1e-9)


def test_series_by_name_reach_a_do_mpc_model():
    S = sensitivity_matrix(
        with_everything(),
        {"level": 1, "pair": [1, 1]},
        2,
        u={"u": [1, 2]},
        tvp={"load": [10, 20]},
        p={"a": 0.5, "b": [2, 3], "c": 1},
        p_est_list=["b"],
    )
    assert S.names == ("level", "pair[0]", "pair[1]", "b[0]", "b[1]")
    assert_allclose(S.outputs, [[1, 1, 11], [3, 5, 20.5], [7, 17, 45.25]])


def test_the_relative_form_is_safe_at_zero():
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]]) + 1e-14
    S = sensitivity_matrix((lambda x, dt: turn @ x, lambda x: x[:1]), [1.0, 0.0], 7)
    norms = np.linalg.norm(S, axis=0)
    assert norms.max() < 2 * norms.min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": A}, r"pair \(fx, hx\)"),
        ({"method": "direct"}, "finite_difference"),
        ({"sampled": {"z": 2}}, "unknown channel"),
        ({"sampled": {"y": [9]}}, "end by sample 4"),
        ({"sampled": np.ones((4, 2), bool)}, r"shape \(5, 2\)"),
        ({"normalisation": "noise", "prior_sd": 1}, "noise_sd must give"),
        ({"prior_sd": 1}, "normalisation='noise'"),
        ({"u": np.ones((3, 1))}, "4 rows"),
        ({"p_est_list": ["k"]}, "unknown parameter"),
        ({"model": cstr.make_model("continuous")}, "t_step must be given"),
        ({"model": cstr.make_model(parameters=["U"])}, r"p must give a value for \['U'\]"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        sensitivity_matrix(**{"model": LINEAR, "x0": [1, 2, 3], "steps": 4} | options)


def test_a_run_that_turns_nan_says_where():
    with pytest.raises(ModelError, match="fx is not finite at sample 2"):
        sensitivity_matrix((lambda x, dt: np.where(x > 1.5, x - 1, np.nan), lambda x: x), [3], 5)


@pytest.mark.parametrize("method", ["direct", "finite_difference"])
def test_a_reading_sees_the_input_of_the_step_that_led_to_it(method):
    model = Model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", 0.5 * x)
    model.set_meas("y", u * x)
    model.setup()
    S = sensitivity_matrix(model, [1.0], 3, u=[2.0, 3.0, 5.0], normalisation="none", method=method)
    assert_allclose(S.matrix.ravel(), [2, 2 / 2, 3 / 4, 5 / 8])
