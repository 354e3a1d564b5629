"""`Above`, `valid` and `relative_noise`."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.integrate import trapezoid
from scipy.stats import multivariate_normal, norm

from mrest_plugin import (
    Above,
    Below,
    InputError,
    LiftedKalmanFilter,
    MrestWarning,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateMixin,
    lift,
)
from mrest_plugin.plants import yeast
from tests.filters import zoo
from tests.filters.oracle import assert_close, assert_same_estimate


@pytest.mark.parametrize("limit", [-3.0, 0.5, 0.9, 2.5])
def test_above_matches_numerical_integration(limit):
    kf = zoo.make("kf")
    kf.update({"rate": 0.1, "lab": Above(limit)})
    axis = np.linspace(-2.5, 4.0, 651)
    x = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    error, R = 0.1 - x @ zoo.H[1], zoo.R  # the two noises are correlated
    lab = x @ zoo.H[2] + R[1, 2] / R[1, 1] * error
    weight = multivariate_normal(zoo.X0, zoo.P0).pdf(x) * norm.pdf(error, 0, R[1, 1] ** 0.5)
    weight *= norm.sf(limit, lab, (R[2, 2] - R[1, 2] ** 2 / R[1, 1]) ** 0.5)
    mean = np.tensordot(weight, x, 2) / weight.sum()
    assert_close(kf.x, mean)
    assert_close(kf.P, np.einsum("ij,ijk,ijl->kl", weight, x - mean, x - mean) / weight.sum())
    assert_close(kf.log_likelihood, np.log(trapezoid(trapezoid(weight, axis), axis)))
    assert (kf.innovation.above.tolist(), kf.innovation.below.any()) == ([False, True], False)


@pytest.mark.parametrize("kind", zoo.BUILDERS)
def test_above_may_be_late_gated_stored_and_withdrawn(kind, tmp_path):
    plain, kf, loaded = zoo.run(zoo.make(kind)), zoo.run(zoo.make(kind, gate=6.0)), zoo.make(kind)
    kf.update({"lab": Above(-50.0)}, t=0.5)
    assert not kf.innovation.rejected.any()
    kf.update({"lab": Above(50.0)}, t=0.6)
    assert kf.innovation.rejected.all()
    kf.update({"lab": Above(0.9)}, t=0.7)
    assert kf.x[0] > plain.x[0] + 0.02
    kf.save_state(tmp_path / "state.npz")
    loaded.load_state(tmp_path / "state.npz")
    with pytest.raises(InputError, match=r"lab > 0\.9"):
        loaded.retract("lab", 0.7, value=Below(0.9))
    loaded.retract("lab", 0.7, value=Above(0.9))
    loaded.retract("lab", 0.6)
    loaded.retract("lab", 0.5)
    assert_same_estimate(loaded, plain)


@pytest.mark.parametrize("kind", zoo.BUILDERS)
def test_an_invalid_reading_is_reported_and_leaves_no_trace(kind):
    kf, clean = zoo.run(zoo.make(kind, valid={"lab": (-5, None)})), zoo.run(zoo.make(kind))
    with pytest.warns(MrestWarning, match=r"lab = -999 of t=0\.4 .* \(-5, inf\)") as caught:
        kf.update({"height": 0.7, "lab": -999.0}, t=0.4)
    assert [warning.filename for warning in caught] == [__file__]
    clean.update({"height": 0.7}, t=0.4)
    assert zoo.everything(kf) == zoo.everything(clean)


def test_a_limit_is_invalid_only_if_it_excludes_the_whole_range():
    kf = zoo.make("kf", valid={"lab": (0.1, 10)})
    for value in (0.1, 10.0, Below(0.1), Below(20.0), Above(10.0), Above(-1.0)):
        kf.update({"lab": value})
        assert kf.innovation.channels == ("lab",)
    for value in (0.09, 10.1, Below(0.09), Above(10.1)):
        with pytest.warns(MrestWarning, match="set aside"):
            kf.update({"lab": value})
        assert kf.innovation.channels == ()


def test_the_fixed_gain_takes_no_invalid_reading_and_no_relative_noise():
    kf = MultirateKalmanFilter(1, 1, valid={0: (0, 1)})
    kf.H = kf.K = np.ones((1, 1))
    with pytest.warns(MrestWarning):
        kf.update_steadystate(-999.0)
    assert kf.x.item() == 0.0
    kf.relative_noise = 0.1
    with pytest.raises(InputError, match="relative_noise"):
        kf.update_steadystate(0.5)


def test_a_model_takes_names_of_inputs_and_states():
    kf = MultirateExtendedKalmanFilter.from_model(
        yeast.make_model(), 0.1, yeast.PARAMETERS, valid={"feed": (0, 1)}
    )
    kf.x = np.array([1.0, 1.0, 0.0, 0.5, 1.0, 1.0, 1.0])
    with pytest.raises(InputError, match=r"input feed .* \(0, 1\), got -999"):
        kf.predict(u={"feed": -999.0, "drawn": 0.0})
    kf.add_jump({"V": 0.25})
    xs = kf.forecast(2, [{"feed": 0.1, "drawn": 0.0}, {"feed": 0.2, "drawn": 0.0}])[1]
    assert_close(xs[:, 3], [0.76, 0.78])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"valid": (0, 1)}, "valid must be a dict"),
        ({"valid": {"lab": (2, 1)}}, "low <= high"),
        ({"valid": {"lab": 3}}, r"valid\['lab'\] must be \(low, high\)"),
        ({"valid": {"lba": (0, 1)}}, "unknown channel 'lba'"),
        ({"relative_noise": {"lab": -0.1}}, "at least 0"),
        ({"relative_noise": {"lba": 0.1}}, "unknown channel 'lba'"),
    ],
)
def test_unfit_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        zoo.make("kf", **options)


@pytest.mark.parametrize("kind", zoo.BUILDERS)
def test_relative_noise_is_a_share_of_the_prediction_at_the_sample_time(kind):
    punctual, late = (zoo.make(kind, relative_noise={"lab": 0.3}) for _ in range(2))
    by_hand = zoo.make(kind)
    for kf in (punctual, late, by_hand):
        kf.predict(u=0.0)
    punctual.update({"lab": 1.5})
    predicted = 1.5 - punctual.innovation.y.item()
    by_hand.R[2, 2] = (zoo.R[2, 2] ** 0.5 + 0.3 * abs(predicted)) ** 2
    by_hand.update({"lab": 1.5})
    assert_same_estimate(punctual, by_hand)
    assert_close(punctual.innovation.S, by_hand.innovation.S)
    for kf in (punctual, late, by_hand):
        zoo.run(kf, steps=2)
    late.update({"lab": 1.5}, t=0.1)
    assert_same_estimate(late, punctual)


@pytest.mark.parametrize("steady", [False, True])
def test_the_lifted_filter_takes_all_three(steady):
    def make(**options):
        lifted = lift(-1.0, 1.0, 1.0, frame=1.0, output_times=[0, 0.5], output_names=["level"])
        kf = LiftedKalmanFilter(lifted, Q=0.5, R=0.04, steady=steady, **options)
        kf.x = np.array([2.0])
        return kf

    kf, by_hand = make(valid={"level": (0, 9)}, relative_noise=0.1), make()
    variances = (0.2 + 0.1 * 2.0 * np.exp([0.0, -0.5])) ** 2
    kf.update([1.5, 1.0], u=0.0)
    by_hand.update([1.5, 1.0], np.diag(variances), u=0.0)
    assert_same_estimate(kf, by_hand)
    with pytest.warns(MrestWarning):
        kf.update({"level": -999.0}, t=0.5)
    assert_same_estimate(kf, by_hand)
    kf.update({"level": Above(3.0)}, t=0.5)
    assert kf.x > by_hand.x


def test_relative_noise_does_not_bias_the_estimate_low():
    """A share of each reading in its place does."""
    rng, truth, share = np.random.default_rng(0), 10.0, 0.2
    ours, naive = MultirateKalmanFilter(1, 1, relative_noise=share), MultirateKalmanFilter(1, 1)
    for kf in (ours, naive):
        kf.x, kf.P, kf.Q, kf.H, kf.R = np.array([8.0]), np.eye(1) * 9, 0.0, np.eye(1), np.eye(1) * 0
    for z in truth * (1 + share * rng.normal(size=4000)):
        ours.predict()
        ours.update(z)
        naive.predict()
        naive.update(z, (share * z) ** 2)
    error = share * truth / np.sqrt(4000)
    assert abs(ours.x.item() - truth) < 3 * error
    assert ours.P.item() ** 0.5 == pytest.approx(error, rel=0.05)
    assert naive.x.item() < 0.94 * truth


class OwnNames(KalmanFilter):
    def update(self, z):
        self.valid, self.relative_noise = True, 0.5
        super().update(z)


class ByName(KalmanFilter):
    def update(self, tag, level):
        super().update(level)


def mixed(cls, **options):
    kf = type("Mixed", (MultirateMixin, cls), {})(1, 1, **options)
    kf.x, kf.H = np.array([2.0]), np.eye(1)
    return kf


def test_a_subclass_keeps_its_own_attributes_of_these_names():
    kf, plain = mixed(OwnNames), mixed(KalmanFilter)
    for each in (kf, plain, kf, plain):
        each.update(3.0)
    assert_same_estimate(kf, plain)


def test_readings_in_a_form_of_the_subclasss_own_are_screened_once():
    options = {"valid": {0: (0, 9)}, "relative_noise": 0.5}
    kf, plain = mixed(ByName, **options), mixed(KalmanFilter, **options)
    for each in (kf, plain):
        each.predict()
    with pytest.warns(MrestWarning):
        kf.update("LT1", -999.0)
    kf.update("LT1", 3.0, t=0.0)
    plain.update(3.0, t=0.0)
    assert_same_estimate(kf, plain)
    assert_close(kf.x, 2.0 + 1 / 5)
