"""The filters in ``tests/checkpoints/*_v1.pickle``, and how each is carried on.

Release 0.1.0 pickled ``(mid_run(kind), carry_on(mid_run(kind)))``. The files name classes and
functions of this module and of the zoo, so those must stay.
"""

import do_mpc
import numpy as np
from filterpy.kalman import KalmanFilter

import mrest_plugin as mr
from tests.filters import zoo


class Drifting(mr.MultirateExtendedKalmanFilter):
    """Has its own step, and attributes of its own."""

    def predict_x(self, u=0):
        self.F = zoo.FJacobian(self.x, self.dt)
        self.x = zoo.fx(self.x, self.dt, u + self.drift)
        self.drift += 0.01


class Adapting(KalmanFilter):
    def update(self, z, R=None):
        super().update(z, R)
        self.count += 1


class LateAdapting(mr.MultirateMixin, Adapting):
    count = 0


class Beacon:
    def __init__(self, offset):
        self.offset = offset


def seen_from(x, beacon):
    return zoo.hx(x) + beacon.offset


def rate(x, u=0.0):
    return [x[1], u - x[0]]


def model(kind):
    model = do_mpc.model.Model(kind)
    a, b = model.set_variable("_x", "a"), model.set_variable("_x", "b")
    u, z = model.set_variable("_u", "u"), model.set_variable("_z", "z")
    rates = b, u - z
    for name, state, change in zip("ab", (a, b), rates, strict=True):
        model.set_rhs(name, change if kind == "continuous" else state + zoo.DT * change)
    model.set_alg("spring", z + 0.1 * z**3 - a)
    for name, expression in zip(zoo.CHANNELS, (a, b, a + 0.3 * a * b), strict=True):
        model.set_meas(name, expression)
    model.setup()
    return model


def lifted(**options):
    names, times = zoo.CHANNELS, [0.0, 0.05]
    frames = mr.lift(zoo.A, zoo.B, zoo.H, frame=zoo.DT, output_times=times, output_names=names)
    return mr.LiftedKalmanFilter(frames, Q=0.01, R=0.04, **options)


def subclass(cls, **attributes):
    kf = cls(2, 3, dt=zoo.DT, channels=zoo.CHANNELS)
    vars(kf).update(attributes)
    return kf


CONSTRAINTS = [mr.Bounds(of=1, lower=-0.3), mr.Nonincreasing(of=0)]
BUILDERS = {
    **{kind: lambda kind=kind: zoo.make(kind, True, gate=5.0) for kind in zoo.BUILDERS},
    "unused": lambda: zoo.make("enkf", t0=0.0, max_delay=2.0),
    "lifted": lifted,
    "steady lifted": lambda: lifted(steady=True),
    "own step": lambda: subclass(Drifting, hx=zoo.hx, drift=0.1),
    "own update": lambda: subclass(LateAdapting, H=zoo.H),
    "own arguments": lambda: subclass(mr.MultirateExtendedKalmanFilter, hx=zoo.hx),
    "marked": lambda: mr.RecedingHorizonKalmanFilter(
        2,
        3,
        fx=zoo.fx,
        hx=zoo.hx,
        dt=zoo.DT,
        channels=zoo.CHANNELS,
        window=3,
        constraints=[*CONSTRAINTS, mr.InferredShapes(of=1, rhs=rate)],
    ),
    "model ekf": lambda: mr.MultirateExtendedKalmanFilter.from_model(model("continuous"), zoo.DT),
    "model ukf": lambda: mr.MultirateUnscentedKalmanFilter.from_model(model("discrete"), zoo.DT),
    "model receding": lambda: mr.RecedingHorizonKalmanFilter.from_model(
        model("continuous"), zoo.DT, window=3, constraints=[*CONSTRAINTS, mr.InferredShapes()]
    ),
}


def step(kf, steps, seed):
    for u, z in zip(*zoo.plant(steps, seed), strict=True):
        kf.predict(u=u)
        kf.update({"height": z[0], "rate": z[1]})


def mid_run(kind):
    """Return a filter whose laboratory results of t=0.1 and t=0.2 are still to come."""
    kf = BUILDERS[kind]()
    if kind == "unused":
        return kf
    kf.x = zoo.X0.copy()
    step(kf, 1, 0)
    if kind == "marked":
        kf.mark_sample("lab")
    step(kf, 4, 1)
    if kind == "own arguments":
        kf.update([0.9, 0.0, 0.8], Hx=seen_from, hx_args=Beacon(np.full(3, 0.1)))
    kf.update({"lab": mr.Below(0.7)}, R=0.01, t=0.35)
    return kf


def carry_on(kf):
    """Return what can be seen of the filter at first, and after each of some more calls."""
    seen = []
    for call in (
        lambda: None,
        lambda: step(kf, 4, 2),
        lambda: kf.update({"lab": 0.8}, t=0.1),
        lambda: kf.update({"lab": 0.6}, t=0.2),
        lambda: kf.retract("rate", t=0.3),
    ):
        call()
        shown = kf.t, kf.max_delay, kf.x, kf.P, kf.x_prior, kf.K, kf.S, getattr(kf, "drift", 0)
        seen.append([np.array(value) for value in (*shown, *kf.smooth())])
        seen.append([record.y for record in (*kf.innovations(), kf.innovation) if record])
    return seen
