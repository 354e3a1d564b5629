"""A user's existing filterpy subclass under `MultirateMixin`."""

import numpy as np
import pytest
from filterpy.kalman import InformationFilter, KalmanFilter

from mrest_plugin import (
    Below,
    InputError,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateMixin,
)
from tests.filters import zoo
from tests.filters.oracle import LinearModel, assert_close, assert_same_estimate
from tests.filters.zoo import make, plant, run


@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "enkf"])
def test_it_equals_the_filter_that_does_the_same_mathematics(kind):
    mixed, plain = run(make(f"mixed {kind}", gate=4.0)), run(make(kind, gate=4.0))
    for kf in (mixed, plain):
        kf.update({"lab": Below(0.7)}, t=0.2)
        kf.update({"lab": 9.0}, t=0.4)
        kf.update({"lab": 0.6, "rate": 0.0}, R={"lab": 0.01}, t=0.5)
    assert_same_estimate(mixed, plain)
    for mine, theirs in zip(mixed.innovations(), plain.innovations(), strict=True):
        assert_close(mine.y, theirs.y)
        assert (mine.rejected == theirs.rejected).all()
    # The mixin's smoother differentiates the step's mean, where the unscented one regresses.
    assert_close(mixed.smooth()[1], plain.smooth()[1], 1e-3 if kind == "ukf" else 1e-8)


def test_with_nothing_new_it_equals_the_subclass():
    original, mixed = zoo.Pendulum(0.1), zoo.MixedEKF(0.1)
    for kf in (original, mixed):
        kf.x = zoo.X0
        for u, z in zip(*plant(5), strict=True):
            kf.predict(u)
            kf.update(z)
    for name in ("x", "P", "y", "S", "K", "likelihood"):
        assert_close(getattr(mixed, name), getattr(original, name), 1e-12)
    assert isinstance(mixed, zoo.Pendulum)
    assert isinstance(mixed, MultirateExtendedKalmanFilter)
    assert mixed.t == 0.5


class Tracker(KalmanFilter):
    def __init__(self, noise):
        super().__init__(dim_x=2, dim_z=2)
        self.H, self.noise, self.steps, self.log = np.eye(2), noise, 0, []

    def predict(self, dt=0.5):
        self.steps += 1
        self.F[0, 1], self.Q = dt, self.noise * dt * self.steps * np.eye(2)
        super().predict()
        self.log.append(self.steps)


class LateTracker(MultirateMixin, Tracker):
    pass


def test_the_subclasss_own_state_is_replayed_but_changed_only_once():
    late, punctual = LateTracker(0.1, channels=["p", "v"], max_delay=200), Tracker(0.1)
    for k in range(1, 81):
        for kf in (late, punctual):
            kf.noise = 0.1 / k
            kf.predict(*([2.0] if k % 2 else []))
        if k == 2:
            punctual.update([1.0, 2.0])
    late.update({"p": 1.0, "v": 2.0}, t=2.5)
    assert_same_estimate(late, punctual)
    assert (late.t, late.steps, late.log) == (100.0, 80, punctual.log)
    assert_close(late.Q, punctual.Q)


def test_a_class_without_overrides_and_the_bare_host():
    class Preset(KalmanFilter):
        def __init__(self):
            KalmanFilter.__init__(self, 3, 3)

    model = LinearModel.random(np.random.default_rng(0))
    preset = type("A", (MultirateMixin, Preset), {})(dt=2.0)
    bare = type("B", (MultirateMixin, KalmanFilter), {})(3, 3, dt=2.0)
    filters = [model.fill(kf) for kf in (preset, bare, MultirateKalmanFilter(3, 3, dt=2.0))]
    for kf in filters:
        kf.batch_filter([[1.0, np.nan, 0.0]] * 3)
        kf.update({1: 2.0}, t=2.0)
        assert_same_estimate(kf, filters[0], 0.0)


def test_an_update_that_cannot_leave_a_channel_out_says_so():
    class FixedGain(KalmanFilter):
        def update(self, z):
            self.x = self.x + 0.5 * (z - self.x)

    kf = type("Late", (MultirateMixin, FixedGain), {})(2, 2)
    kf.predict()
    kf.update([2.0, 4.0], t=0)
    with pytest.raises(InputError, match="z must have every channel"):
        kf.update([1.0, np.nan])
    assert_close(kf.x, [[1.0], [2.0]])


def test_wrong_bases_are_explained():
    with pytest.raises(InputError, match="must come before Tracker"):
        type("Wrong", (Tracker, MultirateMixin), {})
    with pytest.raises(InputError, match="InformationFilter"):
        type("Other", (MultirateMixin, InformationFilter), {})(1, 1)


class Quirky(KalmanFilter):
    """Takes a plain number, adapts R, depends on the order of updates, and returns something."""

    count = 0

    def update(self, z, R=None, H=None):
        if z is None:
            self.P = 2 * self.P
            return None
        super().update(float(z), R, H)
        self.x, self.R = np.tanh(self.x), 0.9 * self.R + 0.1 * self.y**2
        self.count += 1
        return self.count


def test_quirks_of_the_subclass_are_kept():
    filters = Quirky(2, 1), type("Late", (MultirateMixin, Quirky), {})(2, 1)
    for kf in filters:
        kf.H = np.eye(1, 2)
        for z in (1.0, 3, None, 2.0):
            kf.predict()
            kf.update(z)
            kf.update(-1.0)
        assert kf.update(0.5, 2.0, np.ones((1, 2))) == 8
    assert_same_estimate(*filters, 1e-12)
    assert_close(filters[0].R, filters[1].R, 1e-12)


def test_an_update_that_only_forwards_changes_nothing():
    class Forwarding(KalmanFilter):
        def update(self, z, R=None, H=None):
            super().update(z, R, H)

    model = LinearModel.random(np.random.default_rng(1))
    filters = model.filter(), model.fill(type("Late", (MultirateMixin, Forwarding), {})(3, 3))
    for kf in filters:
        kf.batch_filter([[1.0, np.nan, 0.0], None, {1: 1.0}])
        kf.update({1: 3.0}, t=1)
        kf.update([1.0], 2.0, np.ones((1, 3)))
        kf.update({0: 2.0})
        kf.retract(2, t=1)
    assert_same_estimate(*filters)
