"""The mathematics of the linear Kalman filter."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.checkpoint import same
from ..core.checks import Array, as_matrix
from ..core.discretise import discretise
from ..core.errors import InputError
from ..core.gaussian import steadied
from ..core.quick_checks import covariance, matrix
from .engine.engine import Engine
from .engine.equations import Equations
from .engine.filterpy_internals import NEW_LIKELIHOOD, fading
from .engine.fusion import RepeatedUpdates, linear_update, weigh
from .engine.records import (
    Belief,
    Call,
    Continuous,
    Correction,
    Instant,
    LinearSensor,
    LinearStep,
    new_belief,
    new_call,
    new_linear_step,
)
from .engine.screening import screened
from .engine.snapshots import (
    Checked,
    CheckedPair,
    any_array,
    broadcast_covariance,
    deferred_covariance,
    deferred_matrix,
    input_effect,
    transition,
    usable,
)
from .engine.state import FilterState

_MOST_PATTERNS = 64


class OwnModel(NamedTuple):
    """What an update brings, and whether it follows the other readings even with the filter's H."""

    H: Any
    M: Array | None = None
    follows: bool = False


class LinearEquations(Equations):
    """The Kalman filter, with filterpy's fading factor alpha::

        advance    x = F x + B u        P = alpha^2 F P F' + Q
        fuse       y = z - H x          S = H P H' + R        K = P H' inv(S)
                   x = x + K y          P = (I - K H) P (I - K H)' + K R K'

    Noise that has the cross-covariance M with the state's error adds H M + M' H' to S and M to
    P H', and then P = P - K (P H' + M)'.

    With constant matrices P settles; see `gaussian.steadied`. The same arrays then come back at
    every step, so the covariance arithmetic is not repeated, and the history shares its results.
    """

    kind = "Kalman filter"
    clears_y_on_none = True

    def __init__(self, state: FilterState) -> None:
        super().__init__(state)
        self._F, self._B = Checked("F", transition), Checked("B", any_array)
        self._Q, self._given_Q = Checked("Q", broadcast_covariance), Checked("Q", covariance)
        self._H, self._R = Checked("H", deferred_matrix), Checked("R", deferred_covariance)
        self._usual_step = CheckedPair(lambda *_: self._step_by())
        self._usual_sensor = CheckedPair(self._sensor_of)
        self._repeated = RepeatedUpdates()
        # The latest of each, with what it was made from.
        self._sensor = LinearSensor(None, None)
        self._patterns: tuple[Any, dict[tuple[int, ...], tuple[Array, Array]]] = None, {}
        self._settled: tuple[Any, Any, Any] = None, None, None
        self._discrete: tuple[Any, Any, Any] = None, None, None

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        F, Q, fade = step.F, step.Q, step.fading
        x, P = F.dot(belief.x), belief.P
        if step.push is not None:
            x += step.push
        start, end, by = self._settled
        if P is start and end is earlier and F is by.F and Q is by.Q and fade == by.fading:
            return new_belief(x, self._settled[1])
        P = F.dot(P).dot(F.T)
        if fade != 1.0:
            P *= fade
        P += Q
        if earlier is not None and (P := steadied(P, earlier)) is earlier:
            self._settled = belief.P, P, step
        return new_belief(x, P)

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        x, P = belief.x, belief.P
        readings, sensor = call.readings, call.sensor
        H, R, M = sensor.H, sensor.R, sensor.M
        if len(readings.rows) < call.size:
            H, R = self._rows_of(sensor, readings.rows)
        if readings.R is not None:
            R = readings.noise(R)
        y = readings.values - H.dot(x)
        if M is None:
            P, correction = linear_update(P, readings, y, H, R, self.kf.inv, self._repeated)
        else:
            M, R = M.take(readings.rows, 1), readings.with_relative_noise(R, readings.values - y)
            cross = P.dot(H.T) + M
            correction = weigh(readings, y, H.dot(cross) + M.T.dot(H.T) + R, cross, H, self.kf.inv)
            P = P - correction.K.dot(cross.T)
        return new_belief(x + correction.shift, P), correction

    def slope(self, belief: Any, instant: Instant) -> Array:
        return instant.step.F

    # From the filter's attributes and a call's arguments to records.

    def step(self, u: Any, B: Any, F: Any, Q: Any, dt: Any) -> LinearStep:
        kf, state = self.kf, self.state
        if state.continuous is not None and all(
            given is None or given is own for given, own in ((B, kf.B), (F, kf.F), (Q, kf.Q))
        ):
            return self._exact_step(u, state.length(dt))
        if F is Q is dt is None:
            step = self._usual_step.of(kf.F, kf.Q, (kf.dim_x, kf.dt, fading(kf)))
        else:
            step = self._step_by(F, Q, dt)
        if u is None or (B := kf.B if B is None else B) is None:
            return step
        push = input_effect(self._B.of(B), u, kf.dim_x)
        return new_linear_step(step.dt, None, step.F, step.Q, push, step.fading)

    def _step_by(self, F: Any = None, Q: Any = None, dt: Any = None) -> LinearStep:
        """Return a step without input. For None it takes the filter's attribute."""
        kf, state = self.kf, self.state
        size, length = kf.dim_x, state.length(dt)
        if dt is not None and F is None and abs(length - (usual := state.length())) > 1e-9 * usual:
            raise InputError(
                f"dt must be the filter's {usual:g}, for which F and Q hold, got {length:g}; "
                "call set_continuous first, or give this step's F and Q"
            )
        F = self._F.of(kf.F if F is None else F, size)
        # A scalar means one thing as an argument, and another as the attribute.
        Q = self._Q.of(kf.Q, size) if Q is None else self._given_Q.of(Q, size)
        return new_linear_step(length, None, F, Q, None, fading(kf))

    def read_Q(self, name: str, value: Any, size: int) -> Array:
        return broadcast_covariance(name, value, size)

    def sensor(self, step: Any, previous: Any) -> Any:
        kf = self.kf
        return self._usual_sensor.of(kf.H, kf.R, kf.dim_z)

    def _sensor_of(self, H: Any, R: Any, size: int) -> LinearSensor:
        H, R = self._H.of(H, (size, self.kf.dim_x)), self._R.of(R, size)
        if H is not self._sensor.H or R is not self._sensor.R:
            self._sensor = LinearSensor(H, R)
        return self._sensor

    def call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        """`options` is None or an `OwnModel`."""
        state, H, follows = self.state, sensor.H, False
        if options is not None:
            if options.H is not None:
                H = matrix("H", options.H, None, self.kf.dim_x)
            follows = options.follows or not same(H, sensor.H)
        size, channels = len(usable(H)), state.channels
        if size != channels.size:
            channels = state.channels_of(size)
        if R is not None and isinstance(R, np.ndarray) and same(R, sensor.R):
            R = None
        readings = channels.parse(z, R)
        if follows or isinstance(sensor.R, str):
            M = options.M if follows else None
            sensor = LinearSensor(H, state.shared_noise(sensor.R, readings, size), M)
        return new_call(readings, sensor, size, follows or channels is not state.channels)

    def _rows_of(self, sensor: LinearSensor, rows: tuple[int, ...]) -> tuple[Array, Array]:
        """Return H and R for some of a sensor's channels, made once for each pattern."""
        source, known = self._patterns
        if source is not sensor or len(known) > _MOST_PATTERNS:
            self._patterns = _, known = sensor, {}
        if rows not in known:
            known[rows] = sensor.H.take(rows, 0), sensor.R.take(rows, 0).take(rows, 1)
        return known[rows]

    # A continuous model.

    def part(self, step: Any, dt: float) -> Any:
        return self._continuous_step(step.continuous, dt, step.rate, step.fading ** (dt / step.dt))

    def discrete_attributes(self, model: Continuous, dt: float) -> dict[str, Any]:
        F, G, Q = self._discretised(model, dt)
        return {"F": F, "Q": Q, "B": None if model.B is None else G.dot(model.B)}

    def _exact_step(self, u: Any, dt: float) -> LinearStep:
        model = self.continuous_model()
        assert model is not None
        rate = None if u is None or model.B is None else input_effect(model.B, u, self.kf.dim_x)
        return self._continuous_step(model, dt, rate, fading(self.kf) ** (dt / self.state.length()))

    def _continuous_step(
        self, model: Continuous, dt: float, rate: Array | None, fade: float
    ) -> LinearStep:
        F, G, Q = self._discretised(model, dt)
        return LinearStep(dt, model, F, Q, None if rate is None else G.dot(rate), fade, rate)

    def _discretised(self, model: Continuous, dt: float) -> tuple[Array, Array, Array]:
        assert model.A is not None
        Qc, length, matrices = self._discrete
        if Qc is not model.Qc or length != dt:
            matrices = discretise(model.A, model.Qc, dt)
            if dt == self.kf.dt:
                self._discrete = model.Qc, dt, matrices
        return matrices


# filterpy's steady-state calls leave P as it is. A late reading needs the true P, so each of them
# starts a new history.


def fixed_gain_predict(engine: Engine, u: Any, B: Any) -> None:
    """Step x and the clock."""
    step, timeline = engine.own.step(u, B, None, None, None), engine.history()
    time, belief = timeline.next_time(step.dt), timeline.last.posterior
    x = engine.own.advance(belief, step, time).x
    instant = _lone_instant(engine, time, step, Belief(x, belief.P))
    clock = timeline.restart(timeline.last, None)
    clock.append(instant, step.dt, 0.0)
    timeline = clock.restart(instant, "predict_steadystate does not keep P up to date")
    shown = engine.equations.shown(instant, False)
    engine.commit(timeline, -1, [instant], shown, engine.state.report)


def fixed_gain_update(engine: Engine, z: Any) -> None:
    """Move x by the filter's attribute K."""
    kf, channels = engine.kf, engine.state.channels
    readings = channels.parse(z)
    if kf.valid is not None or kf.relative_noise is not None:
        call = Call(readings, None, channels.size)
        readings = screened(call, engine.state, engine.state.t).readings
    if not readings.rows:
        engine.update(None if z is None else {}, None, None)
        return
    if readings.share is not None:
        raise InputError("the fixed gain K cannot follow relative_noise; use update instead")
    if len(readings.rows) < channels.size or readings.has_limits():
        raise InputError(
            f"z must have a number for every channel, because the fixed gain K holds only "
            f"then, got {z!r}; use update for it"
        )
    timeline = engine.history()
    last, belief = timeline.last, timeline.last.posterior
    y = readings.values - as_matrix("H", kf.H, kf.dim_z, kf.dim_x).dot(belief.x)
    x = belief.x + as_matrix("K", kf.K, kf.dim_x, len(y)).dot(y)
    instant = _lone_instant(engine, last.time, last.step, Belief(x, belief.P))
    shown = engine.equations.shown(instant, True)
    shown.update(NEW_LIKELIHOOD, y=engine.own.shaped(y), z=engine.own.shaped(readings.values))
    timeline = timeline.restart(instant, "update_steadystate does not keep P up to date")
    engine.commit(timeline, -1, [instant], shown, None)


def _lone_instant(engine: Engine, time: float, step: Any, belief: Belief) -> Instant:
    if engine.kf.project is not None:
        belief = engine.own.projected(belief, time)
    return Instant(time, step, engine.equations.sensor(step, None), (), belief, belief)
