import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

from examples import fermentation_extents as example
from mrest_plugin import (
    InputError,
    MultirateExtendedKalmanFilter,
    MultirateMHE,
    RecedingHorizonKalmanFilter,
)
from mrest_plugin.plants import fermentation as plant


def test_the_extents_follow_the_papers_balances():
    def balances(t, c):
        X, G, LA, HA = c
        mu = 1.05 * G / ((2 + G + G**2 / 150) * (1 + LA / 25) * (1 + HA / 2))
        return np.array([mu - 0.02, -mu / 0.112, 4.2 * mu + 0.2, 0.11 * mu + 0.004]) * X

    times = np.linspace(0.1, 10, 100)
    expected = solve_ivp(balances, (0, 10), [0.05, 40, 0, 0], t_eval=times, rtol=1e-10, atol=1e-12)
    assert_allclose(plant.SYSTEM.to_moles(plant.simulate().x), expected.y.T, atol=1e-6)


def test_process_noise_breaks_the_shapes():
    assert np.diff(plant.simulate(20, process_noise=True).x[:, 1]).min() < -0.1


def test_the_printed_covariance_is_refused_with_its_fault():
    rnk = RecedingHorizonKalmanFilter.from_model(plant.make_model(), plant.T_STEP)
    printed = plant.R_FAST_PRINTED
    for R, message in (
        (printed, r"R must be symmetric, got R\[1, 3\] = 0.0038 and R\[3, 1\] = 0.0028"),
        ((printed + printed.T) / 2, "R must be positive semidefinite"),
    ):
        rnk.R = block_diag(R, plant.R_SLOW)
        with pytest.raises(InputError, match=message):
            rnk.update({"X": 0.05})


@pytest.mark.parametrize("prior", ["filtered", "smoothed"])
@pytest.mark.parametrize("domain", ["extents", "independent", "moles"])
def test_every_window_obeys_the_chemistry_and_its_inferred_shapes(domain, prior):
    system, run = plant.SYSTEM, plant.simulate()
    rnk = RecedingHorizonKalmanFilter.from_model(
        plant.make_model(domain),
        plant.T_STEP,
        prior=prior,
        constraints=[*system.constraints(domain), *plant.constraints(domain)],
    )
    rnk.x, rnk.R = system.initial_state(domain), plant.R
    rnk.P, rnk.Q = (system.convert_covariance(c, "extents", domain) for c in (plant.P0, plant.Q))
    for y in run.y:
        rnk.predict()
        rnk.update([*y[:4], None, None, None, None])
        moles = system.convert(rnk.x_window, domain, "moles")
        assert moles.min() > -1e-7
        assert (np.diff(moles[:, 1:], axis=0) * [-1, 1, 1]).min() > -1e-7
        assert_allclose(moles @ system.invariants.T - system.invariant_values, 0, atol=1e-7)
        for shape in rnk.constraint_report.inferred:
            weights = {shape.of: 1} if isinstance(shape.of, str) else shape.of
            values = rnk.x_window @ [weights.get(name, 0) for name in rnk.state_names]
            assert (shape.sign * np.diff(values, shape.order)).min() > -1e-7
    reports = rnk.constraint_reports()
    assert sum(bool(report.inferred) for report in reports) > 50
    assert sum(bool(report.active) for report in reports) > 20
    assert_allclose(moles[-1], system.to_moles(run.x[-1]), atol=0.5)


def test_the_laboratory_helps_and_the_filters_beat_the_spectroscopy():
    runs = [plant.simulate(seed=seed) for seed in range(4)]
    raw, fast, both = (
        np.mean([example.score(variant, run)["mean"] for run in runs])
        for variant in (None, example.Variant(False), example.Variant(True, "extents"))
    )
    assert both < 0.8 * fast and 8 * fast < raw


@pytest.mark.parametrize("domain", ["extents", "independent", "moles"])
def test_other_estimators_take_the_model_in_every_domain(domain):
    system, model = plant.SYSTEM, plant.make_model(domain)
    P0, Q = (system.convert_covariance(c, "extents", domain) for c in (plant.P0, plant.Q))
    ekf = MultirateExtendedKalmanFilter.from_model(model, plant.T_STEP)
    ekf.x, ekf.P, ekf.Q, ekf.R = system.initial_state(domain), P0, Q, plant.R
    mhe = MultirateMHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step = 3, plant.T_STEP
    mhe.set_covariances(P0=P0, Q=Q / plant.T_STEP**2, R=plant.R)
    mhe.setup()
    mhe.x0 = system.initial_state(domain)
    mhe.set_initial_guess()
    run = plant.simulate(9)
    for y in run.y:
        fast = dict(zip(plant.SPECIES, y, strict=False))
        ekf.predict()
        ekf.update(fast)
        x = mhe.make_step(fast)
    # Without constraints the domain makes no difference.
    expected = example.estimate(example.Variant(False), run)[-1]
    assert_allclose(system.convert(ekf.x, domain, "moles"), expected, atol=1e-7)
    assert_allclose(system.convert(x.ravel(), domain, "moles"), expected, atol=0.02)
