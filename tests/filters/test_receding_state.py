"""The receding-horizon filter unattended: restarts, copies, interruptions and replayed logs."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Saver
from numpy.testing import assert_allclose

from mrest_plugin import (
    Below,
    Bounds,
    CheckpointError,
    Convex,
    InferredShapes,
    RecedingHorizonKalmanFilter,
    replay,
)
from mrest_plugin.plants import fermentation
from tests.filters import zoo
from tests.filters.oracle import assert_same_estimate
from tests.filters.test_unattended import interrupt

VERSION_1 = Path(__file__).parents[1] / "checkpoints" / "receding_v1.npz"


def rhs(x, u=0.0):
    return [x[1], u - x[0] - 0.2 * x[1]]


def make(**options):
    defaults = {
        "window": 3,
        "constraints": [Bounds(upper=0.75, of=0), Convex(1), InferredShapes(0, rhs=rhs)],
        "fx": zoo.fx,
        "hx": zoo.hx,
        "FJacobian": zoo.FJacobian,
        "HJacobian": zoo.HJacobian,
        "gate": 6.0,
    }
    rnk = RecedingHorizonKalmanFilter(2, 3, dt=zoo.DT, channels=zoo.CHANNELS, **defaults | options)
    rnk.x, rnk.P, rnk.Q, rnk.R = zoo.X0.copy(), zoo.P0.copy(), zoo.Q.copy(), zoo.R.copy()
    return rnk


def with_samples_out(rnk):
    """Leaves the samples of t = 0.2 (half delivered) and t = 0.7 at the laboratory."""
    rnk.predict(), rnk.predict()
    rnk.mark_sample(["rate", "lab"])
    zoo.run(rnk, 5).update({"lab": Below(0.9)}, t=0.2)
    rnk.mark_sample("lab")
    return rnk


def carry_on(rnk):
    zoo.run(rnk, 4, seed=1).update({"rate": -0.3}, t=0.2)
    rnk.update({"lab": 0.6}, t=0.7)
    rnk.update({"lab": 0.7}, t=0.4)
    rnk.retract("lab", t=0.2)
    return zoo.run(rnk, 2, seed=2)


def everything(rnk):
    own = rnk.x_window.tolist(), rnk.samples, rnk.constraint_reports()
    return zoo.everything(rnk) + repr(own)


def through_a_file(rnk, path):
    rnk.save_state(path)
    fresh = make(prior=rnk.prior)
    fresh.load_state(path)
    return fresh


@pytest.mark.parametrize("prior", ["filtered", "smoothed"])
@pytest.mark.parametrize(
    "duplicate",
    [through_a_file, lambda kf, _: copy.deepcopy(kf), lambda kf, _: pickle.loads(pickle.dumps(kf))],
    ids=["file", "deepcopy", "pickle"],
)
def test_a_copy_carries_on_exactly_and_independently(duplicate, prior, tmp_path):
    original = with_samples_out(make(prior=prior))
    before, twin = everything(original), duplicate(original, tmp_path / "state")
    assert list(twin.samples.values()) == [("rate",), ("lab",)]
    carry_on(twin)
    assert everything(original) == before
    assert everything(carry_on(original)) == everything(twin)
    assert twin.samples == {}


def test_the_version_1_file_still_loads():
    loaded, expected = make(), with_samples_out(make())
    loaded.load_state(VERSION_1)
    assert loaded.samples == expected.samples
    assert_same_estimate(carry_on(loaded), carry_on(expected), 1e-7)


@pytest.mark.parametrize(
    "options", [{"window": 4}, {"prior": "smoothed"}, {"constraints": [Bounds(upper=0.8, of=0)]}]
)
def test_another_configuration_is_named_and_changes_nothing(options):
    rnk = zoo.run(make(**options), 2)
    before = everything(rnk)
    with pytest.raises(CheckpointError, match=f"{next(iter(options))} is .* in the file"):
        rnk.load_state(VERSION_1)
    assert everything(rnk) == before


@pytest.mark.parametrize(
    "call",
    [
        lambda kf: kf.predict(),
        lambda kf: kf.update({"rate": -0.3}, t=0.2),
        lambda kf: kf.retract("lab", t=0.2),
    ],
)
def test_ctrl_c_leaves_a_call_done_or_not_begun(call):
    def seen(kf):
        return repr((kf.t, kf.x, kf.x_window, kf.P_window, kf.samples))

    start = with_samples_out(make())
    done = copy.copy(start)
    call(done)
    outcomes, line = (seen(start), seen(done)), 0
    while interrupt(call, rnk := copy.copy(start), line):
        assert seen(rnk) in outcomes, line
        line += 7
    assert line > 50 and seen(rnk) == outcomes[1]


def test_what_is_kept_does_not_grow():
    rnk, sizes = make(max_delay=0.3, constraints=[Bounds(upper=0.0)], gate=None), []
    for _ in range(30):
        drawn = rnk.mark_sample("lab")
        zoo.run(rnk, 6).update({"lab": 0.5}, t=drawn)
        sizes.append(len(pickle.dumps(rnk)))
    assert sizes[-1] < 1.05 * sizes[4]


def test_saver_stacks_a_run_with_a_growing_window_and_marks():
    rnk = make()
    saver = Saver(rnk)
    for step in range(5):
        zoo.run(rnk, 1)
        if step == 2:
            rnk.mark_sample("lab")
        saver.save()
    saver.to_array()
    assert saver.x.shape == (5, 2)


def fermenter():
    rnk = RecedingHorizonKalmanFilter.from_model(
        fermentation.make_model(), fermentation.T_STEP, constraints=fermentation.constraints()
    )
    rnk.P, rnk.Q, rnk.R = fermentation.P0, fermentation.Q, fermentation.R
    return rnk


def test_replay_drives_a_filter_made_from_a_model(tmp_path):
    y, direct = fermentation.simulate(20).y, fermenter()
    rows = [(0.1 * k, "G", y[k - 1, 1]) for k in range(1, 21)] + [(0.5, "X_lab", y[4, 4])]
    driven = pickle.loads(pickle.dumps(fermenter()))
    replay(driven, pd.DataFrame(rows, columns=["time", "channel", "value"]), delays={"X_lab": 0.8})
    for k in range(1, 21):
        direct.predict()
        direct.update({"G": y[k - 1, 1], "X_lab": y[4, 4] if k == 5 else None})
    assert_same_estimate(driven, direct)

    driven.save_state(tmp_path / "state")
    loaded = fermenter()
    loaded.load_state(tmp_path / "state")
    for rnk in (loaded, direct):
        rnk.update({"LA_lab": 1.0}, t=1.5)
    assert_allclose(loaded.x_window, direct.x_window, atol=1e-9)
    assert np.diff(loaded.x_window, axis=0).min() > -1e-9
