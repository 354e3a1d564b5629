import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import InputError, replay, select_variables
from tests.running.trial import make, simulate

OPTIONS = {"inputs": ["u"], "delays": {"lab": 1.0}, "state_names": ["a", "b"]}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labels(figure):
    return [ax.get_ylabel() for ax in figure.axes]


@pytest.mark.parametrize(("kind", "guard"), [("kf", {"gate": 5}), ("mhe", {"huber": 2.0})])
@pytest.mark.parametrize("wild", [900.0, -900.0])
def test_a_rejected_outlier_is_marked_at_the_edge_of_its_panel(kind, guard, wild):
    log, _ = simulate()
    log.loc[log.index[log["channel"] == "lab"][4], "value"] = wild
    (ax,) = replay(make(kind, **guard), log, **OPTIONS).plot(["lab"]).axes
    assert np.ptp(ax.get_ylim()) < 8
    (mark,) = (line for line in ax.lines if line.get_label().endswith("to show"))
    assert_allclose(mark.get_xydata(), [[8.0, ax.get_ylim()[wild > 0]]])


def test_a_state_that_a_channel_reads_directly_has_no_panel_of_its_own():
    kf = make()
    kf.H = np.array([[1.0, 0.0], [1.0, 1.0]])
    result = replay(kf, simulate()[0], **OPTIONS)
    assert labels(result.plot()) == ["fast (a)", "lab", "b"]
    assert labels(result.plot(axes=plt.subplots(4)[1])) == ["fast", "lab", "a", "b"]


def test_units_inputs_and_residuals():
    log, _ = simulate()
    log.attrs["units"] = {"fast": "K"}
    result = replay(make(), log, **OPTIONS)
    figure = result.plot(units={"b": "g/L", "u": "W", "time": "h"}, inputs=True, residuals=True)
    assert labels(figure) == [
        *("fast (a), K", "fast\nresidual / sd", "lab (b), g/L", "lab\nresidual / sd", "u, W")
    ]
    assert figure.axes[-1].get_xlabel() == "time, h"
    lab = result.innovations.query("channel == 'lab'")
    assert_allclose(figure.axes[3].lines[0].get_xydata(), lab[["time", "normalised"]])
    given = log.query("channel == 'u'")[["time", "value"]]
    assert_allclose(figure.axes[4].lines[0].get_xydata()[: len(given)], given)
    with pytest.raises(InputError, match="unknown name in units: 'c'"):
        result.plot(units={"c": "K"})


def test_names_with_dollar_signs_stay_text():
    names = ["$Tank_1_PV$", "$Tank_2_PV$"]  # as mathematics, these do not parse
    log = simulate()[0].replace({"fast": names[0], "u": names[1]})
    result = replay(make(channels=[names[0], "lab"]), log, inputs=names[1:])
    figure = result.plot(inputs=True, residuals=True, units={"time": "$_1_2$"})
    figure.canvas.draw()
    assert labels(figure)[-1] == names[1]
    ax = select_variables(np.eye(2), names=names).plot()
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == names
