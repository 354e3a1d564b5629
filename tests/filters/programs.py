"""Random programs that filterpy runs: subclasses, writes between calls, odd shapes and types.

They leave out only what docs/moving-from-filterpy.md lists as a difference.
"""

from collections import deque

import filterpy.kalman as fk
import numpy as np

import mrest_plugin as mr

HOSTS = {
    "kf": (fk.KalmanFilter, mr.MultirateKalmanFilter),
    "ekf": (fk.ExtendedKalmanFilter, mr.MultirateExtendedKalmanFilter),
    "ukf": (fk.UnscentedKalmanFilter, mr.MultirateUnscentedKalmanFilter),
    "enkf": (fk.EnsembleKalmanFilter, mr.MultirateEnsembleKalmanFilter),
}
OWN_ATTRIBUTES = ("count", "level", "window", "Q", "R", "_history", "_step", "_t0")


def spread(rng, size):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / size + 0.05 * np.eye(size)


def scale(array, factor):
    array *= factor


# What a subclass may do before or after filterpy's method. Each takes the filter.


def count(kf):
    kf.count += 1


def note_level(kf):
    kf.level = 0.5 * kf.level + float(np.abs(kf.x).max())


def adapt_R(kf):
    kf.R = 0.8 * kf.R + np.diag(0.1 + 0.1 * np.tanh(np.ravel(kf.y) ** 2 + kf.level))


def adapt_Q(kf):
    kf.Q = 0.9 * kf.Q + 0.01 * np.tanh(np.abs(kf.x - kf.x_prior).sum()) * np.eye(len(kf.x))


def use_window(kf):
    kf.window.append(float(np.abs(kf.x).sum()))
    kf.R = np.eye(len(kf.R)) * (0.5 + np.tanh(np.mean(kf.window)))


def inflate(kf):
    kf.P *= 1.05


def clip(kf):
    kf.x = np.clip(kf.x, -1.5, 1.5)


def clip_points(kf):
    kf.sigmas_f = kf.x + np.clip(kf.sigmas_f - kf.x, -0.8, 0.8)


class Gain:
    """An argument of the model's functions. Both they and the program write to it."""

    def __init__(self):
        self.value, self.table, self.used = 1.0, np.ones(200), False


class Program:
    """One seed's model, subclass and calls. `way` is "swapped" or "mixin"."""

    def __init__(self, kind, way, seed):
        self.kind, self.way, self.seed = kind, way, seed
        rng = np.random.default_rng([seed, len(kind), len(way)])
        self.n, self.m = n, m = int(rng.integers(2, 5)), int(rng.integers(1, 3))
        self.column = kind in ("kf", "ekf") and rng.random() < 0.5
        self.F, self.H = 0.7 * np.eye(n) + 0.1 * rng.normal(size=(n, n)), rng.normal(size=(m, n))
        self.habits = {}
        for method in ("predict", "update"):
            if rng.random() < 0.7:
                self.habits[method] = [self._habits(rng, method, after) for after in (False, True)]
        self.step_habits = self._habits(rng, "predict", False) if rng.random() < 0.5 else None

    def _habits(self, rng, method, after):
        choices = [count, note_level]
        if self.kind != "enkf":  # whose noise is drawn, so that it is compared without any
            choices += [adapt_R, adapt_Q, use_window]
            # filterpy's unscented update keeps the points that were drawn before such a write.
            if self.kind != "ukf" or after == (method == "update"):
                choices += [inflate, clip]
            elif after or method == "update":
                choices += [clip_points]
        return [habit for habit in choices if rng.random() < 0.3]

    def subclass(self, base):
        def overriding(name, before, after):
            def method(kf, *args, **kwargs):
                for habit in before:
                    habit(kf)
                getattr(super(own, kf), name)(*args, **kwargs)
                for habit in after:
                    habit(kf)
                return kf.count

            return method

        members = {name: overriding(name, *habits) for name, habits in self.habits.items()}
        step = {"ekf": "predict_x", "ukf": "compute_process_sigmas"}.get(self.kind)
        if step and self.step_habits is not None:
            habits = [h for h in self.step_habits if self.kind == "ekf" or h not in (inflate, clip)]
            members[step] = overriding(step, habits, [])
        own = type("Own", (base,), {"count": 0, **members})
        return own

    def filters(self):
        """Return the program's filter on filterpy, and on this package."""
        host, ours = HOSTS[self.kind]
        if self.way == "swapped":
            return self._built(self.subclass(host)), self._built(self.subclass(ours))
        stock = self.subclass(host)
        return self._built(stock), self._built(type("Late", (mr.MultirateMixin, stock), {}))

    def _built(self, cls):
        rng, n, m = np.random.default_rng(self.seed), self.n, self.m
        if self.kind == "ukf":
            kf = cls(n, m, 0.5, self.hx, self.fx, fk.MerweScaledSigmaPoints(n, 1.0, 2.0, 1.0))
        elif self.kind == "enkf":
            kf = cls(np.zeros(n), np.eye(n), m, 0.5, 40, self.hx, self.fx)
            kf.sigmas = rng.normal(size=(40, n))
            kf.x, kf.P = kf.sigmas.mean(axis=0), np.cov(kf.sigmas.T)
        else:
            kf = cls(n, m)
            kf.F, kf.H, kf.B = self.F.copy(), self.H.copy(), np.ones((n, 1))
        if self.kind == "enkf":
            kf.Q, kf.R = np.zeros((n, n)), np.zeros((m, m))
        else:
            kf.x, kf.Q, kf.R = self.laid_out(rng.normal(size=n)), spread(rng, n), spread(rng, m)
            kf.x_prior = kf.x.copy()
        kf.level, kf.window, kf.gain = 0.0, deque(maxlen=3), Gain()
        kf._history, kf._step, kf._t0 = [1], 2, 3.0
        return kf

    def laid_out(self, vector):
        return np.reshape(vector, (-1, 1) if self.column else -1)

    def fx(self, x, dt, gain=None):
        return self.F @ x + 0.2 * dt * np.sin(x) * (gain.value if gain else 1)

    def hx(self, x, gain=None):
        if gain is None:
            return self.H @ (x + 0.3 * np.sin(x))
        gain.used = True
        return gain.value * gain.table[0] * self.H @ x

    def predict(self, rng):
        """Return a call of `predict`, as a function of the filter."""
        u, Q, choice = self.laid_out(rng.normal(size=1)), spread(rng, self.n), rng.integers(4)
        arguments = {
            "kf": [{}, {"u": u}, {"Q": 0.3, "F": self.F.T}, {"Q": Q.astype(np.float32)}],
            "ekf": [{} if self.column else {"u": u}, {"u": u}] * 2,
            "ukf": [{}, {"dt": 0.5}, {"gain": None}, {"fx": lambda x, dt: 0.9 * x}],
            "enkf": [{}] * 4,
        }[self.kind][choice]
        return lambda kf: kf.predict(
            **{k: kf.gain if k == "gain" else v for k, v in arguments.items()}
        )

    def update(self, rng):
        """Return a call of `update`, as a function of the filter and more keywords."""
        values, own_R = rng.integers(-8, 8, self.m) / 4, [None, None, 0.7, spread(rng, self.m)]
        forms = [values, values.astype(np.float32), np.round(values).astype(int)]
        forms = [self.laid_out(form) for form in forms]
        if not self.column or self.kind == "kf":
            forms += [values, values.tolist(), tuple(values)]
        if self.m == 1 and self.kind != "enkf":
            forms += [values.item()]
        z, R = forms[rng.integers(len(forms))], own_R[rng.integers(4 if self.kind != "enkf" else 1)]
        with_gain = rng.random() < 0.5

        def call(kf, **more):
            more |= {} if R is None else {"R": R}
            if self.kind == "ekf":
                return kf.update(
                    z, lambda x: self.H, self.hx, hx_args=(kf.gain,) * with_gain, **more
                )
            return kf.update(
                z, **more, **({"gain": kf.gain} if self.kind == "ukf" and with_gain else {})
            )

        return call

    def write(self, rng, to_estimate):
        """Return something that a program does to a filter between calls."""
        factor, Q = rng.uniform(0.8, 1.2), spread(rng, self.n)
        writes = [
            lambda kf: setattr(kf.gain, "value", factor),
            lambda kf: scale(kf.gain.table, factor),
            lambda kf: setattr(kf, "level", factor),
        ]
        if self.kind != "enkf":
            writes += [lambda kf: scale(kf.R, factor), lambda kf: setattr(kf, "Q", Q.copy())]
        if self.kind == "kf":
            writes += [lambda kf: scale(kf.F, factor), lambda kf: setattr(kf, "alpha", 1.02)]
        if to_estimate and self.kind != "enkf":
            writes += [inflate, clip, lambda kf: setattr(kf, "P", Q.astype(np.float32))]
        return writes[rng.integers(len(writes))]
