"""The less common methods of filterpy's ``KalmanFilter``, made to agree with the history."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from filterpy.kalman import KalmanFilter

from ..core.checks import Array, as_array, as_count, as_matrix
from ..core.errors import InputError
from ..core.quick_checks import covariance
from ..core.readings import Readings
from ..core.timeline import Timeline
from .base import MultirateFilter
from .filterpy_internals import NEW_LIKELIHOOD
from .records import Belief, Instant, LinearStep
from .reports import log_density
from .snapshots import input_effect


class OwnModel(NamedTuple):
    """What an update brings, and whether it follows the other readings even with the filter's H."""

    H: Any
    M: Array | None = None
    follows: bool = False


class KalmanExtras(MultirateFilter):
    """A part of `MultirateKalmanFilter`."""

    H: Any
    S: Any
    K: Any
    M: Any
    B: Any

    def _step(self, u: Any, B: Any, F: Any, Q: Any, dt: Any) -> LinearStep:
        raise NotImplementedError

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        """Step `x` and the clock, but not `P`, as in filterpy.

        A late reading needs the true `P`, so this starts a new history.
        """
        step, timeline = self._step(u, B, None, None, None), self._history()
        time, belief = timeline.next_time(step.dt), timeline.last.posterior
        belief = Belief(self._advance(belief, step, time).x, belief.P)
        instant = self._fixed_gain_instant(time, step, belief)
        cause = "predict_steadystate does not keep P up to date"
        timeline = timeline.restart(timeline.last, None)
        timeline.append(instant, step.dt, 0.0)
        attributes = self._published(instant, False)
        self._commit(timeline.restart(instant, cause), -1, [instant], attributes, self._report)

    def update_steadystate(self, z: Any) -> None:
        """Update `x` with the fixed gain `K`, as in filterpy. This starts a new history.

        `K` holds only for a complete vector, so `z` must have every channel or none.
        """
        readings = self._channels.parse(z)
        if not readings.rows:
            self._update(z, None, None)
            return
        if len(readings.rows) < self._channels.size or readings.below is not None:
            raise InputError(
                f"z must have a number for every channel, because the fixed gain K holds only "
                f"then, got {z!r}; use update for it"
            )
        timeline: Timeline[Instant] = self._history()
        time, step, _, _, _, belief, _, _ = timeline.last
        y = readings.values - as_matrix("H", self.H, self.dim_z, self.dim_x).dot(belief.x)
        x = belief.x + as_matrix("K", self.K, self.dim_x, len(y)).dot(y)
        instant = self._fixed_gain_instant(time, step, Belief(x, belief.P))
        shape = (-1, 1) if self.x.ndim == 2 else (-1,)
        attributes = self._published(instant, True)
        attributes.update(NEW_LIKELIHOOD, y=y.reshape(shape), z=readings.values.reshape(shape))
        cause = "update_steadystate does not keep P up to date"
        self._commit(timeline.restart(instant, cause), -1, [instant], attributes, None)

    def _fixed_gain_instant(self, time: float, step: Any, belief: Belief) -> Instant:
        if self.project is not None:
            belief = self._projected(belief, time)
        return Instant(time, step, self._sensor(step, None), (), belief, belief)

    def update_correlated(
        self, z: Any, R: Any = None, H: Any = None, *, t: float | None = None
    ) -> None:
        """Do as `update`, for noise that has the cross-covariance `M` with the state's error."""
        size = self.dim_z if H is None else len(as_matrix("H", H, None, self.dim_x))
        self._update(z, R, t, OwnModel(H, as_matrix("M", self.M, self.dim_x, size), True))

    def update_sequential(
        self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None, *, t: float | None = None
    ) -> None:
        """Fuse the channels from position `start` on, as independent of the others.

        As in filterpy, it changes only those channels' parts of `z`, `y` and `K`.
        """
        entries: list[Any] = list(np.ma.asarray(z_i, dtype=object).ravel())
        size = self._channels.size
        block = slice(as_count("start", start), start + len(entries))
        if block.stop > size:
            raise InputError(
                f"z_i must have at most {max(size - start, 0)} entries from start={start} on, "
                f"got {len(entries)}"
            )
        H = R = None
        if R_i is not None:
            R = np.eye(size)
            R[block, block] = covariance("R_i", R_i, len(entries))
        if H_i is not None:
            H, rows = np.zeros((size, self.dim_x)), as_array("H_i", H_i)
            flat = rows.size == H[block].size
            H[block] = (
                rows.reshape(-1, self.dim_x) if flat else as_matrix("H_i", rows, *H[block].shape)
            )
        before = {name: np.array(getattr(self, name)) for name in ("z", "y", "K", "S", "SI")}
        z = [None] * start + entries + [None] * (size - block.stop)
        self._update(z, R, t, OwnModel(H, None, True))
        others = np.ones(size, bool)
        others[block] = False
        for name, old in before.items():
            new = getattr(self, name)
            if old.size != new.size or new.dtype == object:
                continue
            old = old.reshape(new.shape).astype(float)
            if name in ("S", "SI"):
                new[np.ix_(others, others)] = old[np.ix_(others, others)]
            elif name == "K":
                new[:, others] = old[:, others]
            else:
                new[others] = old[others]

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None, *, dt: float | None = None
    ) -> tuple[Array, Array]:
        """Return the `x` and `P` that `predict` would give. The filter does not change."""
        step, timeline = self._step(u, B, F, Q, dt), self._history()
        belief = self._predicted(timeline.last.posterior, step, timeline.next_time(step.dt))
        return belief.x.reshape(self.x.shape), belief.P

    def get_update(self, z: Any = None) -> tuple[Array, Array]:
        """Return the `x` and `P` that `update` would give. The filter does not change."""
        instant = self._history().last
        sensor = self._sensor(instant.step, instant.sensor)
        belief = self._amended(instant, sensor, z, None, None)[0].posterior
        return belief.x.reshape(self.x.shape).copy(), belief.P.copy()

    def residual_of(self, z: Any) -> Array:
        """Return `z` minus its prediction from `x_prior`, with NaN where it has no number."""
        readings, full = self._numbers(z), np.full(self._channels.size, np.nan)
        full[list(readings.rows)] = readings.values
        return KalmanFilter.residual_of(self, full)

    def log_likelihood_of(self, z: Any) -> float:
        """Return filterpy's log-likelihood of `z`, over the channels in which it has a number."""
        if z is None:
            return KalmanFilter.log_likelihood_of(self, None)
        readings = self._numbers(z)
        rows = list(readings.rows)
        if not rows:
            return 0.0
        S = self.S[np.ix_(rows, rows)]
        if self._report is not None and not S.diagonal().all():
            raise InputError(
                f"z must have only channels of the last update, as S covers no others, got {z!r}"
            )
        return log_density(readings.values - np.ravel(np.dot(self.H, self.x))[rows], S)

    def _numbers(self, z: Any) -> Readings:
        readings = self._channels_of(self.dim_z).parse(z)
        return readings.select(np.flatnonzero(~readings.censored()).tolist())

    def rts_smoother(
        self,
        Xs: Any,
        Ps: Any,
        Fs: Any = None,
        Qs: Any = None,
        inv: Any = np.linalg.inv,
        *,
        us: Any = None,
        Bs: Any = None,
    ) -> tuple[Array, Array, Array, Array]:
        """Smooth the output of `batch_filter`, as in filterpy, and with its inputs `us` and `Bs`.

        Without `us` it takes the inputs to have been zero. `smooth` needs no arguments at all.
        """
        xs, Ps, Ks, priors = KalmanFilter.rts_smoother(self, Xs, Ps, Fs, Qs, inv)
        if us is not None:
            Bs = [self.B] * len(xs) if Bs is None else Bs
            if not len(us) == len(Bs) == len(xs):
                raise InputError(
                    f"us and Bs must have the length {len(xs)} of Xs, got {len(us)} and {len(Bs)}"
                )
            change = np.zeros(self.dim_x)  # the smoother is linear, so the inputs' part adds on
            for k in range(len(xs) - 1, 0, -1):
                if us[k] is not None and Bs[k] is not None:
                    change = change - input_effect(as_array("B", Bs[k]), us[k], self.dim_x)
                change = Ks[k - 1].dot(change)
                xs[k - 1] += change.reshape(xs[k - 1].shape)
        return xs, Ps, Ks, priors
