import numpy as np
import pytest

from mrest_plugin import InputError, MrestError
from mrest_plugin.core import checks


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: checks.as_array("a", "1.0"), "a must hold real numbers, got '1.0'"),
        (lambda: checks.as_array("a", [1, 2j]), "real numbers"),
        (lambda: checks.as_array("a", [[1, 2], [3]]), "real numbers"),
        (lambda: checks.as_array("a", np.array([1, "2"], object)), "real numbers"),
        (lambda: checks.as_array("a", [1, np.inf]), "a must be finite"),
        (lambda: checks.as_array("a", None), "a must be finite, got None"),
        (lambda: checks.as_number("n", [1, 2]), r"one number, got shape \(2,\)"),
        (lambda: checks.as_number("n", -1, minimum=0), "at least 0, got -1"),
        (lambda: checks.as_number("n", 0, minimum=0, above=True), "greater than 0, got 0"),
        (lambda: checks.as_count("n", 2.0), "whole number"),
        (lambda: checks.as_count("n", True), "whole number"),
        (lambda: checks.as_count("n", 0, minimum=1), "at least 1, got 0"),
        (lambda: checks.as_vector("v", np.eye(2), 4), r"shape \(4,\), got shape \(2, 2\)"),
        (lambda: checks.as_matrix("M", np.eye(2), None, 3), r"shape \(any, 3\)"),
        (lambda: checks.as_covariance("R", [1, 2, 3], 2), r"\(2, 2\), got shape \(3,\)"),
        (lambda: checks.as_covariance("R", [[1, 0.5], [0, 1]], 2), r"symmetric, got R\[0, 1\]"),
        (lambda: checks.as_covariance("R", [[1, 2], [2, 1]], 2), "eigenvalue -1"),
        (lambda: checks.as_covariance("R", [[1e-8, 2], [2, 1e8]], 2), "semidefinite"),
        (lambda: checks.check_choice("mode", "c", "ab"), r"one of \['a', 'b'\], got 'c'"),
        (lambda: checks.check_names("state", ["c"], ["a"]), r"unknown state 'c'.*\['a'\]"),
    ],
)
def test_an_error_names_the_argument_and_what_came(call, message):
    with pytest.raises(InputError, match=message) as caught:
        call()
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, MrestError)


def test_results_are_new_float_arrays_of_the_expected_shape():
    given = np.array([[1.0], [2.0]])
    assert not np.shares_memory(checks.as_vector("v", given, 2), given)
    assert checks.as_vector("v", given, 2).tolist() == [1.0, 2.0]
    assert checks.as_matrix("M", [1, 2], 1, None).dtype == float
    assert checks.as_number("n", np.array([3])) == 3.0


def test_the_forms_of_a_covariance():
    for value in (2, [2, 2], [[2, 0], [0, 2]]):
        assert checks.as_covariance("R", value, 2).tolist() == [[2, 0], [0, 2]]
    column = np.array([[1e-8], [3.0], [0.0], [1e7]])
    for singular in (np.zeros((4, 4)), column @ column.T, np.diag([1.0, 1.0, 1.0, -1e-18])):
        assert (checks.as_covariance("R", singular, 4) == singular).all()
