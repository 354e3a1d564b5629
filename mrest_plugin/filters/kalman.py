"""The linear Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter

from ..core.checkpoint import same
from ..core.checks import Array, as_array, as_count, as_matrix
from ..core.discretise import discretise
from ..core.errors import InputError
from ..core.gaussian import steadied
from ..core.quick_checks import covariance, matrix
from . import quick
from .filterpy_internals import fading
from .fusion import linear_update, weigh
from .kalman_extras import KalmanExtras, OwnModel
from .records import Belief, Call, Continuous, Correction, Instant, LinearSensor, LinearStep
from .reports import Likelihood
from .snapshots import (
    broadcast_covariance,
    deferred_covariance,
    deferred_matrix,
    input_effect,
    transition,
    usable,
)

_MOST_PATTERNS = 64


class MultirateKalmanFilter(KalmanExtras, Likelihood, KalmanFilter):
    """filterpy's ``KalmanFilter``, for readings that are partial, late or withdrawn.

    The model is::

        x[k] = F x[k-1] + B u + w,    w ~ N(0, Q)
        z[k] = H x[k] + v,            v ~ N(0, R)

    A late reading is put in at its sample time, and the steps since are taken again with the
    matrices and inputs that they had. So `x` and `P` are those of a filter that had it on time.

    Parameters
    ----------
    dim_x, dim_z, dim_u : int
        As in filterpy.
    dt : float
        The length of a step, by which `predict` moves the clock `t`.
    t0 : float
        The time of the initial `x` and `P`.
    channels : sequence of str, optional
        Names for the entries of `z`. By default ``z[0]``, ``z[1]``, ...
    max_delay : float, optional
        The longest delay of a reading, and so the span of the kept history. By default 1,000 steps.
    gate : float or dict by channel, optional
        Refuse a reading that is more than this many standard deviations from its prediction.
    project : callable, optional
        ``project(x)`` returns the state clipped or normalised. It is applied after every predict
        and update, on replay too. Writing to `x` or `P` instead starts a new history.

    Examples
    --------
    >>> kf = MultirateKalmanFilter(dim_x=1, dim_z=2, channels=["fast", "lab"])
    >>> kf.H = np.ones((2, 1))
    >>> kf.predict()
    >>> kf.update([1.1, np.nan])
    >>> kf.predict()
    >>> kf.update({"lab": 0.9}, t=1.0)
    """

    _kind = "Kalman filter"
    _clears_y_on_none = True
    _takes_quick_path = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._takes_quick_path = quick.is_inherited(cls, MultirateKalmanFilter)

    def __init__(
        self,
        dim_x: int,
        dim_z: int,
        dim_u: int = 0,
        *,
        dt: float = 1.0,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
    ) -> None:
        super().__init__(
            as_count("dim_x", dim_x, minimum=1),
            as_count("dim_z", dim_z, minimum=1),
            as_count("dim_u", dim_u),
        )
        self._configure(
            dt=dt, t0=t0, channels=channels, max_delay=max_delay, gate=gate, project=project
        )

    def set_continuous(self, A: Any, Qc: Any, B: Any = None) -> None:
        """Give the model as dx/dt = A x + B u + w, with `u` held over each step.

        From then on a late reading is fused at its exact time, and ``predict(dt=...)`` takes any
        length. `F`, `Q` and `B` are set to those of a step of `dt`. To change them, call it again;
        the attribute `Qc` can also be set directly.

        Parameters
        ----------
        A : array, shape (dim_x, dim_x)
        Qc : float or array
            The spectral density of the white noise w: a scalar, a diagonal or a matrix.
        B : array, shape (dim_x, dim_u), optional
        """
        A, Qc = transition("A", A, self.dim_x), covariance("Qc", Qc, self.dim_x)
        if B is not None:
            B = as_array("B", B)
            B = as_matrix("B", B[:, None] if B.ndim == 1 else B, self.dim_x, None)
        self._adopt_continuous(Continuous(Qc, A, B, {}))

    def predict(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None, *, dt: float | None = None
    ) -> None:
        """Take one step, and move the clock `t` on.

        Parameters
        ----------
        u, B, F, Q : optional
            As in filterpy: the input, and matrices for this step alone.
        dt : float, optional
            The step's length. It needs `set_continuous`, or else the `F` that goes with it.
        """
        usual = self._takes_quick_path and dt is None and (B is None or B is self.B)
        if Q is not None and (type(Q) is not np.ndarray or Q.size == 1):
            usual = False  # a scalar means one thing here, and another as the attribute
        F_used, Q_used = self.F if F is None else F, self.Q if Q is None else Q
        if not (usual and quick.predict(self, u, F_used, Q_used)):
            self._predict(self._step(u, B, F, Q, dt))
            if usual:
                quick.learn(self, F_used, Q_used)

    def update(self, z: Any, R: Any = None, H: Any = None, *, t: float | None = None) -> None:
        """Fuse readings. Afterwards `x` and `P` belong to the present, whatever `t` is.

        Parameters
        ----------
        z : array, dict by channel, Series or None
            NaN, None, ``pd.NA`` and masked entries were not sampled. An entry may be `Below`.
        R : float, array or dict by channel, optional
            These readings' own variance.
        H : array, optional
            These readings' own measurement matrix, with any number of rows.
        t : float, optional
            The sample time. By default, now.

        Raises
        ------
        LateMeasurementError
            If `t` is older than `max_delay`, or than the last write to `x` or `P`.
        InputError
            If an argument is unfit. The filter is then as it was.
        """
        if H is not None and H is self.H and R is self.R and isinstance(R, np.ndarray):
            R = H = None  # batch_filter hands over the filter's own
        if not (R is H is t is None and self._takes_quick_path and quick.update(self, z)):
            self._update(z, R, t, None if H is None else OwnModel(H))

    def _step(self, u: Any, B: Any, F: Any, Q: Any, dt: Any) -> LinearStep:
        size, checked, length = self.dim_x, self._memo.checked, self._length(dt)
        if self._continuous is not None and all(
            given is None or given is own for given, own in ((B, self.B), (F, self.F), (Q, self.Q))
        ):
            model = self._continuous_model()
            assert model is not None
            rate = None if u is None or model.B is None else input_effect(model.B, u, size)
            return self._continuous_step(model, length, rate, fading(self) ** (length / self.dt))
        if dt is not None and F is None and abs(length - self.dt) > 1e-9 * self.dt:
            raise InputError(
                f"dt must be the filter's {self.dt:g}, for which F and Q hold, got {length:g}; "
                "call set_continuous first, or give this step's F and Q"
            )
        F = checked("F", self.F if F is None else F, transition, size)
        if Q is None:
            Q = checked("Q", self.Q, broadcast_covariance, size)
        else:
            Q = checked("Q", Q, covariance, size)
        B = self.B if B is None else B
        push = None if u is None or B is None else input_effect(checked("B", B, as_array), u, size)
        return LinearStep(length, None, F, Q, push, fading(self))

    def _discretised(self, model: Continuous, dt: float) -> tuple[Array, Array, Array]:
        assert model.A is not None
        known = self._memo.get("discretised")
        if known is not None and known[0] is model.Qc and known[1] == dt:
            return known[2]
        matrices = discretise(model.A, model.Qc, dt)
        if dt == self.dt:
            self._memo["discretised"] = model.Qc, dt, matrices
        return matrices

    def _discrete_attributes(self, model: Continuous, dt: float) -> dict[str, Any]:
        F, G, Q = self._discretised(model, dt)
        return {"F": F, "Q": Q, "B": None if model.B is None else G.dot(model.B)}

    def _continuous_step(
        self, model: Continuous, dt: float, rate: Array | None, fade: float
    ) -> LinearStep:
        F, G, Q = self._discretised(model, dt)
        return LinearStep(dt, model, F, Q, None if rate is None else G.dot(rate), fade, rate)

    def _part(self, step: Any, dt: float) -> Any:
        return self._continuous_step(step.continuous, dt, step.rate, step.fading ** (dt / step.dt))

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        _, _, F, Q, push, fade, _ = step
        x, P = F.dot(belief.x), F.dot(belief.P).dot(F.T)
        if push is not None:
            x += push
        if fade != 1.0:
            P *= fade
        P += Q
        return Belief(x, P)

    def _next_prior(self, last: Instant, step: Any, time: float) -> Any:
        prior = self._predicted(last.posterior, step, time)
        P = steadied(prior.P, last.prior.P)
        return prior if P is prior.P else prior._replace(P=P)

    def _slope(self, belief: Any, instant: Instant) -> Array:
        return instant.step.F

    def _sensor(self, step: Any, previous: Any) -> Any:
        checked, size = self._memo.checked, self.dim_z
        return LinearSensor(
            checked("H", self.H, deferred_matrix, size, self.dim_x),
            checked("R", self.R, deferred_covariance, size),
        )

    def _call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        H, follows = sensor.H, False
        if options is not None:
            if options.H is not None:
                H = matrix("H", options.H, None, self.dim_x)
            follows = options.follows or not same(H, sensor.H)
        size = len(usable(H))
        if isinstance(R, np.ndarray) and same(R, sensor.R):
            R = None
        readings = self._channels_of(size).parse(z, R)
        if follows:
            sensor = LinearSensor(H, self._shared_noise(sensor.R, readings, size), options.M)
        elif isinstance(sensor.R, str):
            sensor = LinearSensor(H, self._shared_noise(sensor.R, readings, size))
        return Call(readings, sensor, size, follows or size != self._channels.size)

    def _rows_of(self, sensor: LinearSensor, rows: tuple[int, ...]) -> tuple[Array, Array]:
        """Return H and R for some of a sensor's channels, made once for each pattern."""
        H, R, _ = sensor
        if len(rows) == len(H):
            return H, R
        known: Any = self._memo.get("patterns")
        if (
            known is None
            or known[0] is not H
            or known[1] is not R
            or len(known[2]) > _MOST_PATTERNS
        ):
            self._memo["patterns"] = known = H, R, {}
        if rows not in known[2]:
            known[2][rows] = H.take(rows, 0), R.take(rows, 0).take(rows, 1)
        return known[2][rows]

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        x, P, readings, M = belief.x, belief.P, call.readings, call.sensor.M
        H, R = self._rows_of(call.sensor, readings.rows)
        y, R = readings.values - H.dot(x), readings.noise(R)
        if M is None:
            kernel = self._memo.kernel(H.shape)
            x, P, correction = linear_update(x, P, readings, y, H, R, self.inv, kernel)
            return Belief(x, P), correction
        M = M.take(readings.rows, 1)
        cross = P.dot(H.T) + M
        correction = weigh(readings, y, H.dot(cross) + M.T.dot(H.T) + R, cross, H, self.inv)
        return Belief(x + correction.shift, P - correction.K.dot(cross.T)), correction
