from decimal import Decimal
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from mrest_plugin import Below, InputError
from mrest_plugin.core.channels import Channels
from mrest_plugin.core.readings import pack

CHANNELS = Channels.from_sizes({"T": 1, "c": 2})
R = np.array([[1.0, 0.1, 0.2], [0.1, 2.0, 0.3], [0.2, 0.3, 3.0]])


def test_a_name_may_cover_several_entries():
    assert CHANNELS.names == ("T", "c[0]", "c[1]")
    assert [CHANNELS.rows(key) for key in ("c", "c[1]", 0)] == [(1, 2), (2,), (0,)]


@pytest.mark.parametrize(
    "z",
    [
        [1, None, 3.0],
        (np.float32(1), np.ma.masked, Decimal(3)),
        [np.array([1.0]), np.nan, np.array([3.0])],
        np.array([[1.0, np.nan, 3.0]]),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        {"c": [pd.NA, 3], "T": 1},
        {"c[1]": np.array(3.0), 0: [1.0]},
        pd.Series({"c[1]": 3.0, "T": 1.0}),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame([[1.0, np.nan, 3.0]]),
    ],
)
def test_forms_of_the_same_readings(z):
    readings = CHANNELS.parse(z)
    assert (readings.rows, readings.values.tolist(), readings.below) == ((0, 2), [1.0, 3.0], None)


def test_nothing_sampled_and_labels_without_channel_names():
    assert all(CHANNELS.parse(z).rows == () for z in (None, {}, {"c": None}, [np.nan] * 3))
    assert Channels(2).parse(pd.Series({"b": 1.0, "a": 2.0})).values.tolist() == [1.0, 2.0]


@pytest.mark.parametrize(
    ("z", "own", "message"),
    [
        ({"c": 1.0}, None, r"z\['c'\] must have shape \(2,\), got 1.0"),
        ({"c": [1, 2], "c[0]": 1}, None, "twice"),
        ({3: 1.0}, None, "unknown channel 3"),
        ([1, 2j, 3], None, "got 2j for channel"),
        (np.array(["1", "2", "3"]), None, "got '1' for channel 'T'"),
        ([1, [2, 3], 4], None, r"got \[2, 3\]"),
        (np.zeros(3, "datetime64[ns]"), None, "z must"),
        ({"T": 1}, {"t": 1}, "unknown channel 't'"),
        ({"T": 1}, [1, 2], "R must be a scalar or have shape"),
        ({"c[0]": 1, "T": 1}, [1, 2], "not in the channels' order"),
    ],
)
def test_refusals(z, own, message):
    with pytest.raises(InputError, match=message):
        CHANNELS.parse(z, own)


@pytest.mark.parametrize("names", ["ab", ["a", "a"], ["a", 1], {"a", "b"}])
def test_unfit_names(names):
    with pytest.raises(InputError, match="channels must"):
        Channels(names)


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        (None, [[1, 0.2], [0.2, 3]]),
        (5, [[5, 0], [0, 5]]),
        ([5, 6], [[5, 0], [0, 6]]),
        ([5, np.nan, 6], [[5, 0], [0, 6]]),
        (2 * R, [[2, 0.4], [0.4, 6]]),
        ({"c": [7, 8]}, [[1, 0], [0, 8]]),
        ({"c[0]": 7}, [[1, 0.2], [0.2, 3]]),
    ],
)
def test_own_variance(own, expected):
    assert CHANNELS.parse([1, None, 3], own).noise(R).tolist() == expected


def test_packing_does_not_depend_on_arrival_order():
    calls = [
        CHANNELS.parse({"T": 1.0}),
        CHANNELS.parse({"T": 2.0}, 0.5),
        CHANNELS.parse({"c": [3.0, Below(4.0)]}),
        CHANNELS.parse({"c[1]": 5.0}),
    ]
    for order in permutations(calls):
        first, second = pack(order)
        assert (first.values.tolist(), first.below.tolist()) == ([1, 3, 4], [False, False, True])
        assert (first.noise(R) == R).all()
        assert (second.rows, second.noise(R).tolist()) == ((0, 2), [[0.5, 0], [0, 3]])


def test_the_readings_of_one_call_stay_together():
    layers = pack([CHANNELS.parse([1, 2, None]), CHANNELS.parse([None, 3, 4])])
    assert [layer.values.tolist() for layer in layers] == [[1, 2], [3, 4]]


def test_retraction_of_all_replicates_or_of_one():
    calls = [CHANNELS.parse(z) for z in ([1, 2, 3], {"T": 4}, {"T": 4})]

    def left(channel, value=None):
        return [call.values.tolist() for call in CHANNELS.retract(calls, channel, value, 0.0)]

    assert left("T") == [[2, 3], [], []]
    assert left("T", 4) == [[1, 2, 3], [4], []]
    assert left("c") == left("c", [2, 3]) == [[1], [4], [4]]
    with pytest.raises(InputError, match="equal to 9 at t=0 to retract; that instant holds T = 1"):
        left("T", 9)
