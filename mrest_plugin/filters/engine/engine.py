"""How a filter steps, takes readings in, and replays. The mathematics is left to its equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...core.checkpoint import same
from ...core.checks import Array, as_array, as_number, as_vector
from ...core.errors import InputError
from ...core.jumps import Jump, combined
from ...core.quick_checks import covariance
from ...core.timeline import Timeline, as_max_delay
from . import reports
from .equations import Equations
from .filterpy_internals import dimensions
from .functions import set_functions
from .fusion import layers_of, share_of
from .methods import has_setters
from .records import Call, Correction, Instant, new_instant
from .screening import screened, screened_within, set_options
from .state import FilterState, Report

# An update fuses its instant afresh. Further replicates follow in arrival order instead, so that a
# long run of updates without a predict does not cost the square of its length.
MOST_LAYERS_SORTED = 16

Amended = tuple[Instant, dict[str, Any], Report]
"""An instant with one more update, the attributes that show that update, and its report."""


class Engine:
    """Runs a filter's equations along its history.

    Every call computes with records that are never modified, and ends with one `commit`.

    Attributes
    ----------
    own : Equations
        The filter's mathematics.
    equations : Equations
        What is run: `own`, or under the mixin the subclass's methods around it.
    """

    def __init__(self, kf: Any, equations: type[Equations]) -> None:
        self.kf, self.state = kf, FilterState(kf)
        self.own: Any = equations(self.state)
        self.equations: Equations = self.own
        self._has_setters = has_setters(type(kf))

    def reset(self) -> None:
        """Forget the history. A constructor starts with this, as it may be called again."""
        if self.state.continuous is not None:
            vars(self.kf).pop("Qc", None)
        self.state.reset()

    def configure(
        self,
        *,
        dt: float | None = None,
        t0: float = 0.0,
        channels: Sequence[str] | None = None,
        max_delay: float | None = None,
        gate: float | Mapping[str, float] | None = None,
        project: Callable[[Array], Any] | None = None,
        valid: Mapping[str, Any] | None = None,
        relative_noise: float | Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        """Take the constructor's keywords, once filterpy's has run. The equations get the rest."""
        kf, state = self.kf, self.state
        kf.dim_x, kf.dim_z = dimensions(kf)
        if dt is not None:
            kf.dt = as_number("dt", dt, minimum=0.0, above=True)
        elif not hasattr(kf, "dt"):
            kf.dt = 1.0
        state.first_dt, state.t0 = state.length(), as_number("t0", t0)
        state.name_channels(channels)
        state.max_delay = None if max_delay is None else as_max_delay(max_delay)
        set_options(state, gate, valid, relative_noise)
        set_functions(kf, project=project)
        reports.shape_placeholders(kf, kf.dim_z)
        state.configured = True
        self.own.configure(**options)

    # The history.

    def history(self, updating: bool = False) -> Timeline[Instant]:
        """Begin a call. Return the timeline, or a new one if the user wrote to the estimate.

        A new one is adopted only by `commit`.
        """
        state = self.state
        timeline, state.written = state.timeline, None
        if timeline is None:
            return self.new_history(None, state.t0)
        last = timeline.last
        name = self.own.written(last.posterior, updating)
        return timeline if name is None else self.new_history(f"{name} was written to", last.time)

    def new_history(self, cause: str | None, time: float) -> Timeline[Instant]:
        """Return a history that starts from the filter's attributes."""
        kf, old = self.kf, self.state.timeline
        x = as_vector("x", kf.x, kf.dim_x)
        if old is not None and same(kf.P, old.last.posterior.P):
            P = old.last.posterior.P
        else:
            P = covariance("P", kf.P, kf.dim_x)
        belief = self.equations.first_belief(x, P, time)
        if not isinstance(kf.x, np.ndarray) or not kf.x.ndim:
            given = as_array("x", kf.x)
            kf.x = given if given.ndim else given.reshape(np.shape(kf.x_prior))
        step, sensor = (None, None) if old is None else (old.last.step, old.last.sensor)
        first = Instant(time, step, self.equations.sensor(step, sensor), (), belief, belief)
        return Timeline(first, cause) if old is None else old.restart(first, cause)

    def set_time(self, time: float) -> None:
        state = self.state
        if state.timeline is None:
            state.t0 = time
        elif time != state.t:
            state.written = None
            timeline = self.new_history("t was written to", time)
            shown = self.equations.shown(timeline.last, True)
            self.commit(timeline, -1, [timeline.last], shown, None)

    def commit(
        self,
        timeline: Timeline[Instant],
        position: int,
        instants: Sequence[Instant],
        attributes: dict[str, Any],
        report: Report | None,
    ) -> None:
        """Put `instants` in from `position` on (0 appends), and show the result: all or nothing."""
        state, newest = self.state, instants[-1]
        if state.max_delay is None:
            state.max_delay = state.longest_delay()
        if state.timeline is None and state.nested is None:
            reports.shape_placeholders(self.kf, state.channels.size)
        if state.written:
            attributes = {**state.written, **attributes}
        if state.live:
            state.live = {}
        show = self.assign if self._has_setters else self.kf.__dict__.update
        try:
            if position:
                timeline.swap(position, instants)
            else:
                timeline.append(newest, newest.step.dt, state.max_delay)
            show(attributes)
            state.timeline, state.report = timeline, report
        except BaseException:  # Ctrl-C between two of those lines
            if timeline.last is newest:
                state.timeline, state.report = timeline, report
                show(attributes)
            raise

    def assign(self, attributes: dict[str, Any]) -> None:
        """Set attributes one by one, so that a subclass's setters see them."""
        for name, value in attributes.items():
            setattr(self.kf, name, value)

    def commit_replay(
        self,
        timeline: Timeline[Instant],
        position: int,
        instants: Sequence[Instant],
        attributes: dict[str, Any],
        report: Report | None,
    ) -> None:
        """Commit a history that has been computed again, so that the prediction is new as well."""
        newest = instants[-1]
        attributes.update(self.equations.shown(newest._replace(posterior=newest.prior), False))
        attributes.update(self.equations.shown(newest, True))
        self.commit(timeline, position, instants, attributes, report)

    # Steps.

    def predict(self, step: Any, update: tuple[Any, Any, Any] | None = None) -> None:
        """Take a step, and in the same transaction an `update` (z, R, options) if one is given."""
        timeline, equations, report = self.history(), self.equations, self.state.report
        last, dt = timeline.last, step.dt
        if not dt and step.continuous is not None:  # the estimate is its own prediction
            shown = self.own.shown(last._replace(prior=last.posterior, step=None), False)
            self.commit(timeline, -1, [last], shown, report)
            return
        if not dt and self.own.tells_steps_by_time:
            raise InputError("dt must be greater than 0 without set_continuous, got 0")
        time = timeline.next_time(dt)
        prior = self.predicted(last.posterior, step, time, last.prior.P)
        instant = new_instant(time, step, equations.sensor(step, None), (), prior, prior)
        attributes = equations.shown(instant, False)
        if update is not None:
            instant, of_update, report = self.amended(instant, instant.sensor, *update)
            attributes.update(equations.shown(instant, True), **of_update)
        self.commit(timeline, 0, (instant,), attributes, report)

    def predicted(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        prior = self.equations.advance(belief, step, time, earlier)
        if self.kf.project is None or self.state.nested is not None:
            return prior
        return self.equations.projected(prior, time)

    # Readings.

    def update(self, z: Any, R: Any, t: Any, options: Any = None) -> None:
        """Fuse readings sampled at `t`. `options` go to the equations' `call`."""
        timeline = self.history(True)
        if t is not None:
            position, found = self.find(timeline, t)
            if position < -1 or len(found) > 1:
                self._update_past(timeline, position, found, z, R, options)
                return
        last, equations = timeline.last, self.equations
        sensor = equations.sensor(last.step, last.sensor)
        instant, attributes, report = self.amended(last, sensor, z, R, options)
        attributes |= equations.shown(instant, True)
        self.commit(timeline, -1, (instant,), attributes, report)

    def _update_past(
        self, timeline: Timeline[Instant], position: int, found: list[Instant], *update: Any
    ) -> None:
        instant = found[0]
        amended, attributes, report = self.amended(instant, instant.sensor, *update)
        if amended.calls is instant.calls:  # nothing was sampled
            self.commit(timeline, -1, [timeline.last], attributes, report)
            return
        instants = self.replayed(timeline, position, amended, *found[1:])
        self.commit_replay(timeline, position, instants, attributes, report)

    def replayed(
        self, timeline: Timeline[Instant], position: int, amended: Instant, *rest_of_step: Instant
    ) -> list[Instant]:
        """Return the instants from `position` on, once the one that `find` gave is `amended`."""
        instants = [amended, *(self.recomputed(amended, rest) for rest in rest_of_step)]
        return timeline.replay(position, instants, self.recomputed)

    def find(self, timeline: Timeline[Instant], t: Any) -> tuple[int, list[Instant]]:
        """Return the position for a sample time, and the instant there: two if a step is split."""
        dt, max_delay = self.state.length(), self.state.longest_delay()
        if self.state.continuous is not None:
            position, exact = timeline.locate(t, dt, max_delay)
            after = timeline[position]
            if exact:
                return position, [after]
            if after.step.continuous is not None:
                return position, self._split(timeline[position - 1], after, as_number("t", t))
        position = timeline.nearest(t, dt, max_delay)
        return position, [timeline[position]]

    def _split(self, before: Instant, after: Instant, t: float) -> list[Instant]:
        """Return a new instant at `t`, and `after` with the rest of its step."""
        step = self.equations.part(after.step, t - before.time)
        prior = self.predicted(before.posterior, step, t)
        inserted = Instant(t, step, after.sensor, (), prior, prior, inserted=True)
        return [inserted, after._replace(step=self.equations.part(after.step, after.time - t))]

    def amended(self, instant: Instant, sensor: Any, z: Any, R: Any, options: Any) -> Amended:
        """Return the instant with one more update. Nothing changes."""
        kf, nested = self.kf, self.state.nested
        time, step, _, calls, prior, before, corrections, inserted, jumps, _ = instant
        call = None if z is None else self.equations.call(z, R, sensor, options)
        if nested is not None:
            call = call and screened_within(call, self.state, nested)
        elif not (kf.gate is kf.valid is kf.relative_noise is None):
            call = call and screened(call, self.state, time)
        if call is None or not call.readings.rows:
            return self._unsampled(instant._replace(sensor=sensor), call)
        if corrections and (
            len(corrections) >= MOST_LAYERS_SORTED or self.equations.must_follow(instant, call)
        ):
            call = call._replace(follows=True)
        if jumps:
            before = instant.before_jumps
        calls += (call,)
        if call.follows or not corrections:
            posterior, own = self.fused(before, call, time, len(corrections))
            corrections += (own,)
        else:
            posterior, corrections = self.fuse_instant(self.opened(instant), calls, time)
            own = self._share(before, calls, corrections, time)
        instant = new_instant(
            time, step, sensor, calls, prior, posterior, corrections, inserted, jumps
        )
        if jumps:
            instant = self.jumped(instant)
        size = call.size
        return instant, reports.update_attributes(own, size, kf.x.ndim == 2), (time, size, own)

    def preview(self, z: Any, options: Any) -> Any:
        """Return the belief that a punctual update would give. Nothing changes."""
        last = self.history().last
        sensor = self.equations.sensor(last.step, last.sensor)
        return self.amended(last, sensor, z, None, options)[0].posterior

    def _unsampled(self, instant: Instant, call: Call | None) -> Amended:
        kf, clears_y = self.kf, self.own.clears_y_on_none
        size = self.state.channels.size if call is None else call.size
        attributes = reports.blank_attributes(kf.dim_x, size, kf.x.ndim == 2)
        # For None, filterpy leaves the rest as the last update set it. That must still fit y.
        if call is None and not (clears_y and np.size(kf.S) != size * size):
            attributes = reports.after_none(attributes, clears_y)
        return instant, attributes, (instant.time, size, None)

    def _share(
        self, before: Any, calls: Sequence[Call], corrections: Sequence[Correction], time: float
    ) -> Correction:
        """Return what the newest call adds to the others, wherever it is in the order of fusing."""
        newest, layers = calls[-1], layers_of(calls, self.equations.alike)
        index = next(i for i, (_, members) in enumerate(layers) if len(calls) - 1 in members)
        correction, (_, members) = corrections[index], layers[index]
        if len(members) > 1:
            return share_of(correction, newest.readings)
        if index == len(layers) - 1 or correction.rejected is not None:
            return correction
        ungated = newest._replace(readings=newest.readings._replace(gate=None))
        return self.equations.fuse(before, ungated, time, index)[1]

    def fused(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        result = self.equations.fuse(belief, call, time, layer)
        if self.kf.project is None or self.state.nested is not None:
            return result
        return self.equations.projected(result[0], time), result[1]

    def fuse_instant(
        self, belief: Any, calls: Sequence[Call], time: float
    ) -> tuple[Any, tuple[Correction, ...]]:
        """Return the belief after an instant's calls, and a correction for each of `layers_of`."""
        corrections: list[Correction] = []
        for layer, _ in layers_of(calls, self.equations.alike):
            belief, correction = self.fused(belief, layer, time, len(corrections))
            corrections.append(correction)
        return belief, tuple(corrections)

    def recomputed(self, previous: Instant, instant: Instant) -> Instant:
        """Return `instant` as it follows from `previous`: one step of a replay."""
        time, step, sensor, calls, _, _, _, inserted, jumps, _ = instant
        prior = self.predicted(previous.posterior, step, time)
        if jumps:
            return self.fused_again(instant._replace(prior=prior))
        posterior, corrections = self.fuse_instant(prior, calls, time) if calls else (prior, ())
        return new_instant(time, step, sensor, calls, prior, posterior, corrections, inserted)

    def fused_again(self, instant: Instant) -> Instant:
        """Return `instant` as it follows from its own prior, calls and jumps."""
        belief, corrections = self.fuse_instant(self.opened(instant), instant.calls, instant.time)
        instant = instant._replace(posterior=belief, corrections=corrections)
        return self.jumped(instant) if instant.jumps else instant

    # Jumps.

    def add_jump(self, jump: Jump, t: Any) -> None:
        """Change the state after the readings of time `t`."""
        timeline = self.history(True)
        position, (instant, *rest) = (-1, [timeline.last]) if t is None else self.find(timeline, t)
        amended = self.jumped(
            instant._replace(posterior=instant.fused, jumps=(*instant.jumps, jump))
        )
        instants = self.replayed(timeline, position, amended, *rest)
        self.commit_replay(timeline, position, instants, {}, self.state.report)

    def opened(self, instant: Instant) -> Any:
        """Return the belief that an instant's readings start from."""
        return instant.prior

    def jumped(self, instant: Instant) -> Instant:
        """Return the instant after its jumps, given its `posterior` before them."""
        after = self.equations.jump(instant.posterior, combined(instant.jumps), instant.time)
        if self.kf.project is not None and self.state.nested is None:
            after = self.equations.projected(after, instant.time)
        return instant._replace(posterior=after, before_jumps=instant.posterior)
