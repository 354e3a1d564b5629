"""A saved MHE carries on exactly."""

import copy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import Below, CheckpointError, MultirateMHE
from mrest_plugin.plants import cstr
from tests.mhe import released_runs
from tests.mhe.projects import pendulum, pendulum_mhe, pendulum_readings, scalar_mhe

RUN = cstr.simulate(30, nominal=True, measured=("T", "h", "c"))


def reactor(**settings):
    names = ["F0", "U", "k0"]
    model = cstr.make_model(parameters=names, nominal=True, measured=("T", "h", "c"))
    mhe = MultirateMHE(model, names)
    mhe.set_param(n_horizon=4, t_step=0.2, max_delay=3.0, ensemble_size=20, **settings)
    mhe.set_covariances(P0=1e-4, Q=4e-7, R=4e-7, P_p=1e-4, Q_p={"U": 1e-8})
    mhe.bounds["upper", "_p_est", "U"] = 1.002
    mhe.setup()
    mhe.x0, mhe.p_est0 = RUN.x0, [1.01, 1.0, 0.99]
    return mhe


def drive(mhe, steps):
    estimates = []
    for k in steps:
        if k % 3 == 0 and k > 8:
            mhe.add_measurement({"c_meas": RUN.y[k - 8, 2]}, t=0.2 * (k - 7))
        x = mhe.make_step([*RUN.y[k, :2], Below(1.2) if k == 5 else None], u=RUN.u[k])
        estimates.append([*x.ravel(), *mhe.P.ravel(), *mhe.t0])
    return np.array(estimates)


def saved_reactor(steps=14, **settings):
    mhe = reactor(**settings)
    mhe.add_measurement({"c_meas": 1.001}, t=0.0)
    drive(mhe, range(steps))
    mhe.hold("k0")
    mhe.add_measurement({"c_meas": 1.0}, R=1e-4)
    return mhe


@pytest.mark.parametrize("steps", [0, 2, 14])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"arrival_cost": "enkf", "selection_cutoff": 0.01},
        {"arrival_cost": "smoothed", "huber": 2},
    ],
    ids=str,
)
def test_carries_on_to_the_last_bit(tmp_path, settings, steps):
    mhe, fresh = saved_reactor(steps, **settings), reactor(**settings)
    mhe.save_state(tmp_path / "state")
    fresh.load_state(tmp_path / "state")
    assert (fresh.P == mhe.P).all()
    assert (drive(fresh, range(steps, 30)) == drive(mhe, range(steps, 30))).all()
    assert fresh.selected == mhe.selected


@pytest.mark.parametrize("steps", [2, 8])
def test_a_host_style_project(tmp_path, steps):
    mhe, fresh = (pendulum_mhe(model=pendulum(algebraic=True)) for _ in range(2))
    for y in pendulum_readings()[:steps]:
        mhe.make_step(y)
    mhe.save_state(tmp_path / "state.npz")
    fresh.load_state(tmp_path / "state.npz")
    for y in pendulum_readings()[steps:]:
        assert (fresh.make_step(y) == mhe.make_step(y)).all()


def test_a_file_that_does_not_fit_changes_nothing(tmp_path):
    path, mhe = tmp_path / "state.npz", scalar_mhe()
    for settings, message in (
        ({"n_horizon": 3}, "n_horizon is 3"),
        ({"arrival_cost": "ukf"}, "'ukf'"),
    ):
        scalar_mhe(**settings).save_state(path)
        with pytest.raises(CheckpointError, match=message):
            mhe.load_state(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(CheckpointError, match="truncated"):
        mhe.load_state(path)
    assert mhe.make_step([1.0]) == pytest.approx(2 / 3)


def test_the_version_1_file_still_opens():
    settings = {"arrival_cost": "enkf", "selection_cutoff": 0.01}
    loaded = reactor(**settings)
    loaded.load_state(Path(__file__).parents[1] / "checkpoints" / "mhe_v1.npz")
    expected = drive(saved_reactor(**settings), range(14, 30))
    assert_allclose(drive(loaded, range(14, 30)), expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("nl_cons", [0.7762849490868377, 0.4921080174728312]),
        ("correlated_huber", [0.8443752572408432, 0.5052769092031936]),
        ("legendre_dae", [0.7779374994117615, 0.4939127850208275]),
    ],
)
def test_a_released_run_opens_whole_though_its_problem_has_changed(name, saved):
    loaded, own = released_runs.build(name), released_runs.build(name)
    loaded.load_state(Path(__file__).parents[1] / "checkpoints" / f"mhe_{name}_v1.npz")
    assert loaded.x0.cat.nonzeros() == saved
    released_runs.drive(own, range(released_runs.SAVED_AT))
    for found, right in zip(loaded.smooth()[:2], own.smooth()[:2], strict=True):
        assert_allclose(found, right, atol=1e-6)

    steps = range(released_runs.SAVED_AT, released_runs.STEPS)
    untouched = copy.deepcopy(loaded), copy.deepcopy(own)
    assert_allclose(*(released_runs.drive(mhe, steps) for mhe in untouched), atol=5e-3)
    for mhe in (loaded, own):  # the file's own records are absorbed again
        mhe.retract("probe", t=3)
        mhe.add_jump([0.01, 0.0], t=4)
    assert_allclose(*(released_runs.drive(mhe, steps) for mhe in (loaded, own)), atol=1e-6)
