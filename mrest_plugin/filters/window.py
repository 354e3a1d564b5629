"""The mathematics of the receding-horizon filter: a Gaussian over several states at once.

Steps and readings act on the joint mean and covariance as they would without constraints, but are
linearised at the constrained estimates. Those are the solution of a quadratic programme after each.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core import gaussian
from ..core.checks import Array
from ..core.readings import merge
from ..models.window_constraints import Outcome, Rule, WindowConstraints
from .extended import MultirateExtendedKalmanFilter
from .fusion import linear_update
from .records import Call, Correction, Instant
from .window_records import Observation, SampleSensor, Slot, Window, WindowStep


class WindowFilter(MultirateExtendedKalmanFilter):
    """An extended Kalman filter whose belief is a `Window`, and whose steps are `WindowStep`s."""

    _window: int
    _prior: str
    _constraints: WindowConstraints

    def _first_belief(self, x: Array, P: Array, time: float) -> Any:
        belief = Window(x, P, None, (Slot(time, None, x),), x, P, x[None], np.zeros(len(x)))
        return self._constrained(belief)._replace(x=x)  # `x` must stay what the user wrote

    def _part(self, step: Any, dt: float) -> Any:
        return step._replace(inner=super()._part(step.inner, dt))

    def _slope(self, belief: Any, instant: Instant) -> Array:
        return instant.prior.F

    def _published(self, instant: Instant, updated: bool) -> dict[str, Any]:
        step = instant.step and instant.step.inner
        return super()._published(instant._replace(step=step), updated)

    def _entries(self, places: Sequence[int]) -> Array:
        """Return where the states at `places` lie in the joint mean."""
        size = self.dim_x
        return np.array([place * size + i for place in places for i in range(size)], dtype=int)

    def _in_mean(self, place: int) -> slice:
        return slice(place * self.dim_x, (place + 1) * self.dim_x)

    # Prediction.

    def _advance(self, belief: Any, step: WindowStep, time: float) -> Any:
        slots, size = belief.slots, self.dim_x
        oldest = len(slots) - self._window  # the place of the state that now leaves the window
        if self._prior == "smoothed" and oldest >= 0:
            mean, covariance, F, x_next = self._predicted_again(belief, oldest, step, time)
        else:
            point = belief.estimates[-1]
            x_next, F, Q = self._linearised_step(point, belief.P, step.inner, time)
            expected = x_next + F.dot(belief.mean[-size:] - point)
            mean, covariance = _appended(belief.mean, belief.covariance, expected, F, Q)
        self._memo["F of"] = step.inner, F
        if "written" in self._memo and self._memo["written"][0] is step.inner:
            self._keep_written(step, self._memo["written"][1])

        retained = [i for i, slot in enumerate(slots) if i > oldest or slot.time in step.marked]
        if len(retained) < len(slots):
            entries = self._entries([*retained, len(slots)])
            mean, covariance = mean[entries], covariance.take(entries, 0).take(entries, 1)
        slots = (*(slots[i] for i in retained), Slot(time, step.inner, x_next))
        estimates = np.concatenate((belief.estimates.take(retained, 0), x_next[None]))
        joint = slots, mean, covariance, estimates, np.zeros(len(mean))
        return self._constrained(Window(x_next, belief.P, belief.x, *joint, F, tuple(retained)))

    def _predicted_again(
        self, belief: Window, oldest: int, step: WindowStep, time: float
    ) -> tuple[Array, Array, Array, Array]:
        """Run open loop from the smoothed state at `oldest`, and fuse the later readings anew."""
        size, (start, stop) = self.dim_x, (oldest * self.dim_x, (oldest + 1) * self.dim_x)
        mean, covariance = belief.mean[:stop].copy(), belief.covariance[:stop, :stop]
        if oldest:  # the constraints have moved the marked states too
            moved = belief.estimates[oldest:].ravel() - belief.mean[start:]
            spread = belief.covariance[start:, start:]
            mean[:start] += belief.covariance[:start, start:].dot(gaussian.solve(spread, moved))
        mean[start:] = x = belief.estimates[oldest]

        later, live = belief.slots[oldest + 1 :], self._memo.get("live")
        for then, taken in [*((slot.time, slot.step) for slot in later), (time, step.inner)]:
            self._memo["live"] = live  # each linearisation uses it up, and the new step comes last
            x, F, Q = self._linearised_step(x, covariance[-size:, -size:], taken, then)
            if self.project is not None:
                x = self._project(x, then)
            mean, covariance = _appended(mean, covariance, x, F, Q)
        open_loop = mean
        for place, slot in enumerate(later, start=oldest + 1):
            own = self._in_mean(place)
            for call, extra in slot.observations:
                point = open_loop[own]
                y, H, R = self._linearised_readings(point, covariance[own, own], call, slot.time)
                y = y - H.dot(mean[own] - point)
                if extra is not None:
                    added = extra.take(call.readings.rows)
                    used = np.isfinite(added)
                    y, H, R = y[used], H[used], (R + np.diag(added))[np.ix_(used, used)]
                H = _widened(H, own, len(mean))
                mean, covariance, _, _ = gaussian.update(mean, covariance, y, H, R)
        return mean, covariance, F, x

    # Readings.

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        place, partner, origin = len(belief.slots) - 1, None, belief.origin
        if isinstance(call.sensor, SampleSensor):
            time, sensor, follows = call.sensor
            call, origin = call._replace(sensor=sensor, follows=follows), None
            place = [slot.time for slot in belief.slots].index(time)
            partner = self._partner(belief.slots[place], call)
        slot, point, own = belief.slots[place], belief.estimates[place], self._in_mean(place)
        P = belief.covariance[own, own]
        if partner is None:
            y, H, R = self._linearised_readings(point, P, call, time, origin)
        else:
            y, H, R = self._given(slot.observations[partner], point, P, call, time)
        mean, covariance, made = linear_update(
            belief.mean,
            belief.covariance,
            call.readings,
            y - H.dot(belief.mean[own] - point),
            _widened(H, own, len(belief.mean)),
            R,
        )
        slot = slot._replace(observations=_recorded(slot.observations, partner, call, made))
        if self._constraints.inferring:
            slot = _measured(slot, made, y - H.dot(slot.measured - point), H, R)
        slots = (*belief.slots[:place], slot, *belief.slots[place + 1 :])
        belief = belief._replace(
            slots=slots, mean=mean, covariance=covariance, shift=belief.shift + made.shift
        )
        newest = slice(-self.dim_x, None)
        made = made._replace(
            K=made.K[newest].copy(),
            shift=made.shift[newest].copy(),
            cross=made.cross[newest].copy(),
            H=H if place == len(slots) - 1 else None,
        )
        return self._constrained(belief), made

    def _partner(self, slot: Slot, call: Call) -> int | None:
        """Return which earlier readings a result would have joined, had it been on time."""
        for i, (earlier, _) in enumerate(slot.observations):
            if (
                not (call.follows or earlier.follows)
                and set(earlier.readings.rows).isdisjoint(call.readings.rows)
                and self._alike(earlier.sensor, call.sensor)
            ):
                return i
        return None

    def _given(
        self, earlier: Observation, point: Array, P: Array, call: Call, time: float
    ) -> tuple[Array, Array, Array]:
        """Linearise readings, less the part of their noise that `earlier` ones have revealed."""
        both = merge([earlier.call.readings, call.readings])
        y, H, R = self._linearised_readings(point, P, call._replace(readings=both), time)
        added = np.zeros(len(y)) if earlier.extra is None else earlier.extra.take(both.rows)
        new = np.array([row in call.readings.rows for row in both.rows])
        old = ~new & np.isfinite(added)
        shared = R[new][:, old]
        weights = gaussian.gain(shared, R[old][:, old] + np.diag(added[old]))
        return (
            y[new] - weights.dot(y[old]),
            H[new] - weights.dot(H[old]),
            R[new][:, new] - weights.dot(shared.T),
        )

    # Constraints.

    def _constrained(self, belief: Window) -> Window:
        """Return the belief with `estimates`, `x` and `P` brought up to date."""
        slots = belief.slots[-self._window :]
        shapes: tuple[Rule, ...] = ()
        if self._constraints.inferring and len(slots) > 1:
            measured = np.array([slot.measured for slot in slots])
            arguments = [getattr(slot.step, "kwargs", {}) for slot in slots[1:]]
            with np.errstate(invalid="ignore", over="ignore"):
                shapes = self._constraints.infer(measured, arguments)
        estimates, outcome = self._solved(slots, belief.mean, belief.covariance, shapes)
        if len(slots) < len(belief.slots):
            estimates = np.concatenate((belief.estimates[: -len(slots)], estimates))
        P = belief.covariance[-self.dim_x :, -self.dim_x :].copy()
        return belief._replace(x=estimates[-1], P=P, estimates=estimates, outcome=outcome)

    def _solved(
        self, slots: Sequence[Slot], mean: Array, covariance: Array, shapes: tuple[Rule, ...]
    ) -> tuple[Array, Outcome]:
        own = slice(-len(slots) * self.dim_x, None)
        if not self._constraints.given:
            return mean[own].reshape(len(slots), -1), Outcome()
        steps = tuple(slot.step.dt for slot in slots[1:])
        return self._constraints.solve(
            mean[own], covariance[own, own], steps, shapes, slots[-1].time
        )

    def _projected(self, belief: Any, time: float) -> Any:
        x = self._project(belief.x, time)
        if np.array_equal(x, belief.x):
            return belief
        mean = belief.mean.copy()
        mean[-self.dim_x :] = x + (mean[-self.dim_x :] - belief.x)
        return self._constrained(belief._replace(mean=mean))

    # Hindsight.

    def _smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        """Smooth the joint beliefs, and take each state from the last window that held it."""
        results: dict[float, tuple[Array, Array]] = {}
        later = None
        for instant in reversed(instants):
            belief = instant.posterior
            if later is None or self._prior == "smoothed":
                change, covariance = np.zeros(len(belief.mean)), belief.covariance
            else:
                cross = np.hstack(
                    [
                        belief.covariance[:, self._entries(later.prior.retained)],
                        belief.covariance[:, -self.dim_x :].dot(later.prior.F.T),
                    ]
                )
                shift = change + later.posterior.shift
                change, covariance = gaussian.smooth_step(
                    belief.covariance, cross, later.prior.covariance, shift, covariance
                )
            later, slots = instant, belief.slots[-self._window :]
            if slots[0].time in results:
                continue
            states, _ = self._solved(
                slots, belief.mean + change, covariance, belief.outcome.inferred
            )
            for place, slot in enumerate(slots):
                own = self._in_mean(len(belief.slots) - len(slots) + place)
                x = states[place]
                if self.project is not None and not self._constraints.given:
                    x = self._project(x, slot.time)
                results.setdefault(slot.time, (x, covariance[own, own]))
        return [results[instant.time] for instant in reversed(instants)]


def _appended(mean: Array, P: Array, expected: Array, F: Array, Q: Array) -> tuple[Array, Array]:
    """Return the joint moments with one more state, which is F times the last one plus noise."""
    old, size = len(mean), len(expected)
    joint = np.empty((old + size, old + size))
    joint[:old, :old] = P
    joint[old:, :old] = cross = F.dot(P[-size:])
    joint[:old, old:] = cross.T
    joint[old:, old:] = gaussian.symmetric(cross[:, -size:].dot(F.T)) + Q
    return np.concatenate((mean, expected)), joint


def _widened(H: Array, columns: slice, size: int) -> Array:
    wide = np.zeros((len(H), size))
    wide[:, columns] = H
    return wide


def _recorded(
    observations: tuple[Observation, ...], partner: int | None, call: Call, made: Correction
) -> tuple[Observation, ...]:
    """Return a state's observations with the readings that `made` has just fused."""
    readings, extra = call.readings, None
    if made.stand_in is not None:
        # The gain has zero columns for what the gate refused, and for limits that say nothing.
        used, extra = made.K.any(axis=0), np.zeros(call.size)
        extra[list(readings.rows)] = np.where(used, made.extra, np.inf)  # type: ignore[arg-type]
        values = readings.values + np.where(used, made.stand_in - made.y, 0.0)
        call = call._replace(readings=readings._replace(values=values, below=None))
    if partner is None:
        return (*observations, Observation(call, extra))
    earlier, earlier_extra = observations[partner]
    if earlier_extra is not None:
        extra = earlier_extra if extra is None else extra + earlier_extra
    call = call._replace(readings=merge([earlier.readings, call.readings]))
    return (*observations[:partner], Observation(call, extra), *observations[partner + 1 :])


def _measured(slot: Slot, made: Correction, y: Array, H: Array, R: Array) -> Slot:
    """Return the slot with its least-squares state moved by readings whose residual there is y."""
    if made.stand_in is not None:
        numbers = made.K.any(axis=0) & ~made.readings.censored()
        y, H, R = y[numbers], H[numbers], R[np.ix_(numbers, numbers)]
    weighted = gaussian.solve(R, H).T
    information = weighted.dot(H) + (0.0 if slot.information is None else slot.information)
    measured = slot.measured + gaussian.solve(information, weighted.dot(y))
    return slot._replace(measured=measured, information=information)
