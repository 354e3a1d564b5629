"""The filters beside filterpy's, at 6 states and 3 channels; late readings; checkpoints."""

import tempfile
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np
from filterpy.kalman import (
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)

from mrest_plugin import (
    MultirateEnsembleKalmanFilter,
    MultirateExtendedKalmanFilter,
    MultirateKalmanFilter,
    MultirateUnscentedKalmanFilter,
)
from tests.benchmarks.timing import report, take_turns

RNG = np.random.default_rng(0)
F, H = 0.9 * np.eye(6) + 0.04 * RNG.normal(size=(6, 6)), RNG.normal(size=(3, 6))
ZS = RNG.normal(size=(4096, 3))
VARYING = [(s * F, s * 0.01 * np.eye(6), s * H, s * np.eye(3)) for s in RNG.uniform(0.9, 1, 64)]


def linear_fx(x, dt):
    """For one point or for a row each, as are the next two."""
    return x.dot(F.T)


def fx(x, dt):
    return x.dot(F.T) + 0.01 * dt * np.sin(x)


def hx(x):
    return x.dot(H.T)


def linear(cls, transition=F, **options):
    kf = cls(6, 3, **options)
    kf.x, kf.F, kf.H, kf.Q = np.zeros(6), transition, H, 0.01 * np.eye(6)
    return kf


def stepping(kf, *arguments, readings=ZS):
    def step(k):
        kf.predict()
        kf.update(readings[k % len(readings)], *arguments)

    return step


def new_step(kf):
    """Other matrices at every step, made beforehand, as attributes."""

    def step(k):
        kf.F, kf.Q, _, _ = VARYING[k % len(VARYING)]
        kf.predict()
        kf.update(ZS[k % len(ZS)])

    return step


def new_everything(kf):
    """The same as arguments."""

    def step(k):
        F, Q, H, R = VARYING[k % len(VARYING)]
        kf.predict(F=F, Q=Q)
        kf.update(ZS[k % len(ZS)], R, H)

    return step


def compare(case, rounds, contenders):
    report(case, take_turns(contenders, rounds, warm_up=rounds // 4))


def steps():
    partial = np.where(np.arange(3) == 2, np.nan, ZS)
    contenders = {
        "filterpy": stepping(linear(KalmanFilter)),
        "multirate, P settled": stepping(linear(MultirateKalmanFilter)),
        # Three of this model's states are unobservable, so its P grows for ever.
        "multirate, P never settles": stepping(linear(MultirateKalmanFilter, np.eye(6))),
        "multirate, one channel missing": stepping(linear(MultirateKalmanFilter), readings=partial),
    }
    for name in list(contenders)[1:]:
        compare("Kalman filter step", 4000, {key: contenders[key] for key in ("filterpy", name)})

    for case, idiom in (("F and Q", new_step), ("F, Q, H and R", new_everything)):
        host, ours = (idiom(linear(cls)) for cls in (KalmanFilter, MultirateKalmanFilter))
        compare(f"Kalman filter step, new {case}", 2000, {"filterpy": host, "multirate": ours})

    pair = ExtendedKalmanFilter, MultirateExtendedKalmanFilter
    host, ours = (stepping(linear(cls), lambda x: H, hx) for cls in pair)
    compare("EKF step", 2000, {"filterpy": host, "multirate": ours})

    points = MerweScaledSigmaPoints(6, 0.5, 2.0, 0.0)
    for model, step in (("linear fx", linear_fx), ("nonlinear fx", fx)):
        arguments = 6, 3, 1.0, hx, step, points
        classes = UnscentedKalmanFilter, MultirateUnscentedKalmanFilter
        compare(f"UKF step, {model}", 1000, sampling(*classes, arguments, step, 13))
        arguments = np.zeros(6), np.eye(6), 3, 1.0, 150, hx, step
        classes = EnsembleKalmanFilter, MultirateEnsembleKalmanFilter
        compare(f"EnKF step, 150 members, {model}", 250, sampling(*classes, arguments, step, 150))


def large():
    """From about 100 states on, BLAS uses threads. A history that still grows takes new memory."""
    for n, (history, kept) in product((30, 100), (("growing", 1000), ("of 20 steps", 20))):
        sensors, readings = RNG.normal(size=(n // 2, n)), np.zeros((1, n // 2))
        host, ours = KalmanFilter(n, n // 2), MultirateKalmanFilter(n, n // 2, max_delay=kept)
        host.H = ours.H = sensors
        contenders = {
            "filterpy": stepping(host, readings=readings),
            "multirate": stepping(ours, readings=readings),
        }
        compare(f"Kalman filter step, {n} states, history {history}", 200, contenders)


def sampling(host, ours, arguments, step, count):
    """The last contender bounds the speed-up of a filter that calls them point by point."""
    points = list(RNG.normal(size=(count, 6)))
    return {
        "filterpy": stepping(host(*arguments)),
        "multirate": stepping(ours(*arguments)),
        "multirate, vectorized": stepping(ours(*arguments, vectorized=True)),
        "fx and hx alone, point by point": lambda k: [hx(step(x, 1.0)) for x in points],
    }


def after(count, **options):
    kf = linear(MultirateKalmanFilter, np.eye(6), **options)
    step = stepping(kf)
    for k in range(count):
        step(k)
    return kf


def late_readings():
    def late(kf, delay):
        def call(k):
            stepping(kf)(k)
            kf.update({2: 0.5}, t=kf.t - delay)

        return call

    contenders = {
        f"delay {delay}, history {kept}": late(after(kept, max_delay=kept), delay)
        for delay, kept in ((10, 100), (10, 20_000), (100, 1000), (1000, 1000))
    }
    compare("A step and a late reading", 40, contenders)
    young, old = stepping(after(1000)), stepping(after(100_000))
    compare("Flat cost", 2000, {"from step 1,000": young, "from step 100,000": old})


def checkpoints():
    kf = after(1000)
    with tempfile.TemporaryDirectory() as folder:
        path, start = Path(folder, "state.npz"), perf_counter()
        kf.save_state(path)
        saved = perf_counter()
        kf.load_state(path)
        print(
            f"Checkpoint of 1,000 steps: {path.stat().st_size / 1e3:.0f} kB, "
            f"save {1e3 * (saved - start):.0f} ms, load {1e3 * (perf_counter() - saved):.0f} ms"
        )


def main():
    steps()
    large()
    late_readings()
    checkpoints()
