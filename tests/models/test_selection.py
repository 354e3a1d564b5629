import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import qr

from mrest_plugin import InputError, select_variables
from mrest_plugin.models.selection.orthogonalisation import noise_cutoff, select_columns


def random_matrix(seed, rows=30, columns=7):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)) * 10 ** rng.uniform(-2, 1, columns)


def by_projection(S, cutoff, keep):
    chosen = list(keep)
    while True:
        X = S[:, chosen]
        norms = np.linalg.norm(S - X @ np.linalg.pinv(X) @ S, axis=0)
        if norms.max() < cutoff:
            return chosen
        chosen.append(int(norms.argmax()))


@given(st.integers(0, 999), st.integers(1, 12))
def test_the_order_is_that_of_a_pivoted_qr(seed, rows):
    S = random_matrix(seed, rows)
    _, R, pivots = qr(S, pivoting=True)
    result = select_variables(S)
    assert result.selected == pivots[:rows].tolist()
    assert_allclose(result.residual_norms[result.selected], np.abs(R.diagonal()), rtol=1e-7)
    assert select_variables(S, count=1).selected == result.selected[:1]


@given(st.integers(0, 999), st.integers(1, 12), st.lists(st.integers(0, 6), unique=True))
def test_kept_columns_are_projected_out_first(seed, rows, keep):
    S = random_matrix(seed, rows)
    S[:, 0], S[:, 1] = 0, 0.3 * S[:, 2]
    expected = by_projection(S, 0.05, keep)
    assert select_variables(S, 0.05, keep).selected == expected
    assert select_columns(qr(S, mode="economic")[1], 0.05, None, keep) == expected


def test_nearly_parallel_columns_are_resolved():
    S = np.array([[1, 1, 1], [0, 1e-9, 0], [0, 0, 1e-10]]) * [2, 1, 1]
    assert select_variables(S, 1e-11).selected == [0, 1, 2]
    assert select_variables(S, 5e-10).selected == [0, 1]


def test_the_cutoff_is_tested_before_a_column_is_accepted():
    S = np.diag([1.0, 3.0, 2.0])
    assert [select_variables(S, c).selected for c in (4, 2, 0)] == [[], [1, 2], [1, 2, 0]]
    assert select_variables(S, count=0).selected == []
    assert select_variables(S, keep=[0], count=2).selected == [0, 1]


@pytest.mark.parametrize("rows", [0, 4])
def test_an_empty_or_zero_matrix_selects_nothing(rows):
    result = select_variables(np.zeros((rows, 3)), 0.0)
    assert result.selected == []
    assert str(result).count("no effect") == 3
    result.plot(Figure().subplots())
    assert select_variables(np.zeros((rows, 3)), 0.0, keep=[1]).selected == [1]


def test_confounded_columns_do_not_take_turns():
    rng = np.random.default_rng(0)
    for _ in range(50):
        S = np.outer(rng.normal(size=5), 1 + rng.uniform(-0.02, 0.02, 2))
        assert select_variables(S, 1e-6, prefer=[1]).selected == [1]
        assert select_variables(S[:, [0, 0]] * [1 / 3, 1] * [3, 1], 1e-6).selected == [0]
    assert select_variables([[1.2, 1.0]], prefer=[1]).selected == [0]


def test_the_report_names_the_reason_for_each_drop():
    S = pd.DataFrame(
        np.diag([5, 4, 0, 0.01, 0, 1.0]), columns=["a", "b", "mix", "weak", "idle", "f"]
    )
    S["mix"] = 0.2 * S["a"] + 0.5 * S["b"]
    result = select_variables(S, 0.1, keep="b", count=2)
    assert result.selected_names == ["b", "a"]
    assert result.confounded_with == {"mix": ["b", "a"], "weak": [], "idle": [], "f": []}
    lines = {line.split()[1]: line for line in str(result).splitlines()}
    for name, remark in [
        ("b", "kept"),
        ("mix", "confounded with b, a"),
        ("weak", "too weak"),
        ("idle", "no effect on the readings"),
        ("f", "beyond the count"),
    ]:
        assert lines[name].endswith(remark)
    ax = result.plot(Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()][:4] == ["b", "a", "f", "weak"]


def test_a_vector_variable_is_kept_whole():
    assert select_variables(np.eye(3), 2, ["k"], names=["a", "k[0]", "k[1]"]).selected == [1, 2]


def test_the_cutoff_formula():
    assert noise_cutoff(6e-4, 6e-4) == pytest.approx(0.0017, abs=5e-6)
    assert noise_cutoff(3, 4, alpha=3) == 15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cutoff": -1}, "cutoff must be at least 0"),
        ({"count": 4}, "number of variables, 3, got 4"),
        ({"count": 1, "keep": [0, 1]}, "kept variables, 2"),
        ({"keep": ["d"], "names": list("abc")}, r"'d'.*\['a', 'b', 'c'\]"),
        ({"keep": [3]}, "from 0 to 2, got 3"),
        ({"keep": [True, False, True]}, "got True"),
        ({"names": list("aab")}, "3 different names"),
        ({"S": [[1, np.nan]]}, "S must be finite"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        select_variables(**{"S": np.eye(3)} | arguments)
