"""The mathematics of the receding-horizon filter: a Gaussian over several states at once.

Readings act on the joint mean and covariance as they would without constraints. The estimates are
the solution of a quadratic programme on those. The constraints reach later windows through the
anchor, which is the constrained belief in the state just before the window: the window is
predicted from it, and its readings are fused again.

The filtered prior spares what it can. While no constraint has been active, the window just moves on
by one state, as the extended Kalman filter does. And the model is linearised again, along the
anchor's open-loop prediction, only after a bound or an equality has been active: an estimate at
the edge of the feasible region is the sign that the earlier linearisations were poor.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...core import gaussian
from ...core.checks import Array
from ...core.errors import SolverError
from ...core.jumps import Jump
from ...models.constraints.window import ConstraintReport, Outcome, Rule, WindowConstraints
from ..engine.fusion import linear_update
from ..engine.records import Call, Correction, Instant
from ..engine.snapshots import fresh
from ..extended import ExtendedEquations
from . import readings as window_readings
from .records import (
    WINDOW_RECORDS,
    Anchor,
    Observation,
    Samples,
    SampleSensor,
    Slot,
    Window,
)


class WindowEquations(ExtendedEquations):
    """The extended filter's equations, for beliefs that are `Window`s and `WindowStep`s."""

    kind = "receding-horizon Kalman filter"
    takes_long_states = False
    records = WINDOW_RECORDS
    saved = ("window", "prior", "samples")
    built = (*ExtendedEquations.built, "constraints")
    tells_steps_by_time = True
    window: int
    prior: str
    constraints: WindowConstraints
    samples: Samples

    def configuration(self) -> dict[str, Any]:
        return {
            **super().configuration(),
            "window": self.window,
            "prior": self.prior,
            "constraints": self.constraints.description(),
        }

    def first_belief(self, x: Array, P: Array, time: float) -> Any:
        belief = Window(x, P, None, (Slot(time, None, None, x),), x, P, x[None], np.zeros(len(x)))
        return self._constrained(belief)._replace(x=x)  # `x` must stay what the user wrote

    def part(self, step: Any, dt: float) -> Any:
        return step._replace(inner=super().part(step.inner, dt))

    def slope(self, belief: Any, instant: Instant) -> Array:
        return instant.prior.slots[-1].linear[2]

    def slope_from(self, before: Instant, instant: Instant) -> Array:
        return self.slope(before.posterior, instant)  # a slot's transition holds the jump

    def jump(self, belief: Any, jump: Jump, time: float) -> Any:
        """The window keeps the states that readings see, so a jump is part of the next step."""
        belief = belief._replace(x=jump.mean(belief.x), P=jump.covariance(belief.P), jump=jump)
        return _jumped_to(belief, self.constraints.clipped(belief.x))

    def shown(self, instant: Instant, updated: bool) -> dict[str, Any]:
        step = instant.step and instant.step.inner
        return super().shown(instant._replace(step=step), updated)

    def _entries(self, places: Sequence[int]) -> Array:
        """Return where the states at `places` lie in a joint mean."""
        size = self.kf.dim_x
        return np.array([place * size + i for place in places for i in range(size)], dtype=int)

    def _in_mean(self, place: int) -> slice:
        return slice(place * self.kf.dim_x, (place + 1) * self.kf.dim_x)

    def _marginal(self, mean: Array, P: Array, places: Sequence[int]) -> tuple[Array, Array]:
        if places[-1] - places[0] == len(places) - 1:
            run = slice(places[0] * self.kf.dim_x, (places[-1] + 1) * self.kf.dim_x)
            return mean[run], P[run, run]
        entries = self._entries(places)
        return mean[entries], P.take(entries, 0).take(entries, 1)

    # Prediction.

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        slots, size, smoothed = belief.slots, self.kf.dim_x, self.prior == "smoothed"
        if self.constraints.given or smoothed:
            marked = [i for i, slot in enumerate(slots[:-1]) if slot.time in step.marked]
            filtered = self._anchor(belief, [*marked, len(slots) - 1])
            slots = (*slots[:-1], slots[-1]._replace(filtered=filtered))
        leaving = len(slots) - self.window  # negative while the window grows
        first = max(leaving, 0)
        retained = [i for i, slot in enumerate(slots) if i > leaving or slot.time in step.marked]

        anchors = [slot.filtered for slot in slots[first:] if slot.filtered]
        if smoothed or any(anchor.pull is not None for anchor in anchors):
            anchor = anchors[0]
            if smoothed and leaving >= 0:
                anchor = self._anchor(belief, range(leaving + 1))
            # What `project` did to the states is no part of the stored linearisations.
            afresh = smoothed or self.kf.project is not None or any(a.at_limit for a in anchors)
            mean, P, times, point = self._from_anchor(
                anchor, slots[first + 1 :], leaving < 0, afresh
            )
            places = [*(times.index(slots[i].time) for i in retained), len(times)]
        else:
            mean, P, afresh = belief.mean, belief.covariance, False
            places = [*retained, len(slots)]
        if not afresh:
            point = belief.estimates[-1]

        x, F, Q = self._transition(point, P[-size:, -size:], step.inner, time, belief.jump)
        newest = Slot(time, step.inner, (point, x, F, Q), x, jump=belief.jump)
        mean, P = self._marginal(*_appended(mean, P, *newest.linear), places)
        slots = (*[slots[i] for i in retained], newest)
        estimates = np.concatenate((belief.estimates.take(retained, 0), x[None]))
        joint = slots, mean, P, estimates, np.zeros(len(mean))
        return self._constrained(Window(x, belief.P, belief.x, *joint, tuple(retained)))

    def _transition(
        self, x: Array, P: Array, step: Any, time: float, jump: Jump | None
    ) -> tuple[Array, Array, Array]:
        """Return the next state, F and Q. What a `predict_x` adds to P counts as process noise."""
        if jump is not None:
            point = self.constraints.clipped(after := jump.mean(x))
            x_next, F, Q = self._transition(point, jump.covariance(P), step, time, None)
            return x_next + F.dot(after - point), F * jump.scale, Q + F.dot(jump.Q).dot(F.T)
        x_next, F, P_left, Q = self.linearised_step(x, P, step, time)
        return x_next, F, Q if P_left is P else Q + F.dot(P_left - P).dot(F.T)

    def _anchor(self, belief: Window, places: Sequence[int]) -> Anchor:
        """Return the belief in the states at `places`."""
        pull = None
        if belief.outcome.active:
            pull = belief.estimates.ravel() - belief.mean
            if (start := len(pull) - self.window * self.kf.dim_x) > 0:
                # The marked states before the window move with it, as far as they are correlated.
                P = belief.covariance
                pull[:start] = P[:start, start:].dot(
                    gaussian.solve(P[start:, start:], pull[start:])
                )
            pull = pull[self._entries(places)]
        times = tuple(belief.slots[place].time for place in places)
        mean, P = self._marginal(belief.mean, belief.covariance, places)
        return Anchor(times, mean, P, pull, belief.outcome.at_limit)

    def _from_anchor(
        self, anchor: Anchor, later: Sequence[Slot], growing: bool, afresh: bool
    ) -> tuple[Array, Array, list[float], Array]:
        """Return the joint moments of the anchor and the `later` slots, given their readings.

        Also their times and, if the model is linearised `afresh`, the last open-loop state. While
        the window is `growing` it covers the anchor's state, which is then constrained anew.
        """
        size, P, times = self.kf.dim_x, anchor.covariance, list(anchor.times)
        constrained = anchor.mean if anchor.pull is None else anchor.mean + anchor.pull
        mean = anchor.mean if growing else constrained
        point, points = self.constraints.clipped(constrained[-size:]), {}
        # A smoothed anchor has seen every reading of its own states, whenever it arrived.
        seen = anchor.times[-1] if self.prior == "smoothed" and not growing else -np.inf
        for slot in later:
            linear = slot.linear
            if afresh:
                x, F, Q = self._transition(
                    point, P[-size:, -size:], slot.step, slot.time, slot.jump
                )
                x = x if self.kf.project is None else self.project(x, slot.time)
                linear = point, x, F, Q
                points[slot.time] = point = self.constraints.clipped(x)
            mean, P = _appended(mean, P, *linear)
            times.append(slot.time)
            # This equals one joint update, but an unstable model's covariance has no time to grow.
            for observation in slot.arrivals:
                if observation.time <= seen:
                    continue
                own = self._in_mean(times.index(observation.time))
                at, linear = observation.point, observation.linear
                if observation.time in points:
                    at, linear = points[observation.time], None
                y, H, R = linear or self._linearised(observation, at, P[own, own])
                mean, P, _, _ = gaussian.update(mean, P, *_on_joint(y, H, at, mean, own), R)
        return mean, P, times, point

    # Readings.

    def call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        if not isinstance(sensor, SampleSensor):
            return super().call(z, R, sensor, options)
        call = super().call(z, R, sensor.sensor, options)
        sensor = SampleSensor(sensor.time, call.sensor, call.follows)
        return call._replace(sensor=sensor, follows=True)

    def sample_time(self, call: Call, arrival: float) -> float:
        return call.sensor.time if isinstance(call.sensor, SampleSensor) else arrival

    def _linearised(
        self, observation: Observation, x: Array, P: Array, origin: Array | None = None
    ) -> window_readings.Linearised:
        return window_readings.linearised(
            lambda call: self.linearised_readings(x, P, call, observation.time, origin),
            observation,
        )

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        slots, earlier, origin = list(belief.slots), None, belief.origin
        place = newest = len(slots) - 1
        if isinstance(call.sensor, SampleSensor):
            time, sensor, follows = call.sensor
            call, origin = call._replace(sensor=sensor, follows=follows), None
            place = [slot.time for slot in slots].index(time)
            earlier = window_readings.partner(slots[place], call, self.alike)
        point, own = belief.estimates[place], self._in_mean(place)
        observation = Observation(time, call, point, earlier)
        if call.readings.share is not None:
            y, H, R = self.linearised_readings(
                point, belief.covariance[own, own], call, time, origin
            )
            residual = _on_joint(y, H, point, belief.mean, own)[0]
            observation = window_readings.with_relative_noise(observation, residual, R)
            call = observation.call
        y, H, R = self._linearised(observation, point, belief.covariance[own, own], origin)
        observation = Observation(time, call, point, earlier, observation.extra, (y, H, R))
        residual, wide = _on_joint(y, H, point, belief.mean, own)
        P, made = linear_update(belief.covariance, call.readings, residual, wide, R)

        observation = window_readings.as_fused(observation, made)
        slots[place] = slot = window_readings.with_layer(slots[place], observation)
        if self.constraints.inferring:
            residual = y - H.dot(slot.measured - point)
            slots[place] = window_readings.with_measurement(slot, made, residual, H, R)
            if place < newest:
                slots[place + 1] = slots[place + 1]._replace(trends=None)
        slots[-1] = slots[-1]._replace(arrivals=(*slots[-1].arrivals, observation))
        mean, shift = belief.mean + made.shift, belief.shift + made.shift
        belief = belief._replace(slots=tuple(slots), mean=mean, covariance=P, shift=shift)
        now = self._in_mean(newest)
        return self._constrained(belief), made._replace(
            K=made.K[now].copy(),
            shift=made.shift[now].copy(),
            cross=made.cross[now].copy(),
            H=H if place == newest else None,
        )

    # Constraints.

    def times(self, belief: Window) -> list[float]:
        return [slot.time for slot in belief.slots[-self.window :]]

    def report_on(self, belief: Window) -> ConstraintReport:
        return self.constraints.report(belief.outcome, self.times(belief))

    def _constrained(self, belief: Window) -> Window:
        """Return the belief with `estimates`, `x` and `P` brought up to date."""
        slots, start = list(belief.slots), max(len(belief.slots) - self.window, 0)
        shapes: tuple[Rule, ...] = ()
        if self.constraints.inferring and len(slots) > 1:
            trends = []
            for i in range(start + 1, len(slots)):
                if (trend := slots[i].trends) is None:
                    ends = np.array([slots[i - 1].measured, slots[i].measured])
                    if (jump := slots[i].jump) is not None:
                        ends[0] = jump.mean(ends[0])
                    kwargs = fresh(getattr(slots[i].step, "kwargs", {}))
                    trend = self.constraints.trends(ends, kwargs)
                    slots[i] = slots[i]._replace(trends=trend)
                trends.append(trend)
            shapes = self.constraints.infer(trends)
        estimates, outcome = self._solved(slots[start:], belief.mean, belief.covariance, shapes)
        if start:
            estimates = np.concatenate((belief.estimates[:start], estimates))
        P = belief.covariance[-self.kf.dim_x :, -self.kf.dim_x :].copy()
        return belief._replace(
            x=estimates[-1], P=P, slots=tuple(slots), estimates=estimates, outcome=outcome
        )

    def _solved(
        self, slots: Sequence[Slot], mean: Array, P: Array, shapes: tuple[Rule, ...]
    ) -> tuple[Array, Outcome]:
        own = slice(-len(slots) * self.kf.dim_x, None)
        if not self.constraints.given:
            return mean[own].reshape(len(slots), -1), Outcome()
        steps = tuple(slot.step.dt for slot in slots[1:])
        jumps = tuple((k, slot.jump.moved()) for k, slot in enumerate(slots) if k and slot.jump)
        return self.constraints.solve(mean[own], P[own, own], steps, shapes, slots[-1].time, jumps)

    def projected(self, belief: Any, time: float) -> Any:
        x = self.project(belief.x, time)
        if np.array_equal(x, belief.x):
            return belief
        if belief.jump is not None:
            return _jumped_to(belief, self.constraints.clipped(x))
        mean = belief.mean.copy()
        mean[-self.kf.dim_x :] = x + (mean[-self.kf.dim_x :] - belief.x)
        return self._constrained(belief._replace(mean=mean))

    # Hindsight.

    def smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Smooth the joint beliefs, and take each state from the last window that held it."""
        results: dict[float, tuple[Array, Array]] = {}
        later = None
        for instant in reversed(instants):
            belief = instant.posterior
            if later is None:
                change, P = np.zeros(len(belief.mean)), belief.covariance
            else:
                change, P = self._step_back(belief, later, change, P)
            later, slots = instant, belief.slots[-self.window :]
            if slots[0].time in results:
                continue
            states = belief.estimates[-self.window :]
            with suppress(SolverError):  # a nonlinear model without noise may leave no room
                states, _ = self._solved(slots, belief.mean + change, P, belief.outcome.inferred)
            for place, slot in enumerate(slots):
                x, own = states[place], self._in_mean(len(belief.slots) - len(slots) + place)
                if self.kf.project is not None:
                    x = self.constraints.clipped(self.project(x, slot.time))
                results.setdefault(slot.time, (x, P[own, own]))
        return [results[instant.time] for instant in reversed(instants)]

    def _step_back(
        self, belief: Window, later: Instant, change: Array, smoothed: Array
    ) -> tuple[Array, Array]:
        """From the next belief's change of mean and smoothed covariance, return this one's."""
        P, shared = belief.covariance, self._entries(later.prior.retained)
        if self.window == 1:  # the two have only marked states in common, so go through the step
            cross = np.hstack(
                [P[:, shared], P[:, -self.kf.dim_x :].dot(self.slope(belief, later).T)]
            )
            shift = change + later.posterior.shift
            return gaussian.smooth_step(P, cross, later.prior.covariance, shift, smoothed)
        common = slice(len(shared))
        shift = (later.posterior.mean + change)[common] - belief.mean[shared]
        return gaussian.smooth_step(
            P, P[:, shared], P[np.ix_(shared, shared)], shift, smoothed[common, common]
        )


def _jumped_to(belief: Window, x: Array) -> Window:
    """Return a belief whose jump is amended to end at `x`."""
    assert belief.jump is not None
    return belief._replace(x=x, jump=belief.jump._replace(shift=belief.jump.shift + (x - belief.x)))


def _appended(
    mean: Array, P: Array, point: Array, x: Array, F: Array, Q: Array
) -> tuple[Array, Array]:
    """Return the joint moments with one more state: x + F (the last state - point) + noise."""
    old, size = len(mean), len(x)
    joint = np.empty((old + size, old + size))
    joint[:old, :old] = P
    joint[old:, :old] = cross = F.dot(P[-size:])
    joint[:old, old:] = cross.T
    joint[old:, old:] = cross[:, -size:].dot(F.T) + Q
    return np.concatenate((mean, x + F.dot(mean[-size:] - point))), joint


def _on_joint(y: Array, H: Array, point: Array, mean: Array, own: slice) -> tuple[Array, Array]:
    """Carry a residual and a Jacobian at one state's `point` over to the joint `mean`."""
    wide = np.zeros((len(H), len(mean)))
    wide[:, own] = H
    return y - H.dot(mean[own] - point), wide
