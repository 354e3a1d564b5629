"""Records and replays a subclass's own `predict` and `update`, whatever they do inside."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.checkpoint import same
from ...core.checks import Array
from ...core.errors import InputError, ModelError
from ...core.jumps import Jump
from ...core.readings import Readings
from ..engine import reports
from ..engine.engine import MOST_LAYERS_SORTED, Engine
from ..engine.equations import Equations
from ..engine.functions import numerical_jacobian
from ..engine.methods import RESULTS, Outcome, left_by, run_method, step_length
from ..engine.records import Belief, Call, Correction, Instant
from ..engine.screening import option
from ..engine.snapshots import Checked, deferred_covariance, fresh, usable
from ..engine.state import Nested
from .attributes import Attributes, rederived
from .opaque_update import OpaqueUpdate, correction_of_whole_call
from .records import METHOD_RECORDS, Arguments, MethodSensor, MethodStep
from .signatures import Signature, filled, kept

_NUMBERS: Any = (np.ndarray, np.number, float, int)
_COPIES = {False: ("x_prior", "P_prior"), True: ("x_post", "P_post")}  # by whether it is an update


class TheirUpdate(NamedTuple):
    """The options of an update that goes to the subclass's method."""

    arguments: Arguments
    live: bool
    whole: bool = False  # the readings are among the arguments, in a form of the subclass's own


class NoReadings(InputError):
    """The first argument of an update is not a vector of the filter's channels."""


class MethodEquations(Equations):
    """Takes each step and update by the subclass's method, or by the filter's `own` equations.

    `theirs(name)` returns the subclass's bound method.
    """

    records = METHOD_RECORDS
    saved = ("derived",)

    def __init__(
        self, engine: Engine, theirs: Callable[[str], Any], predict: Signature, update: Signature
    ) -> None:
        super().__init__(engine.state)
        self._engine, self._own, self._theirs = engine, engine.own, theirs
        self._update, self.own_predict = update, predict.is_overridden
        self._attributes = Attributes(self.state)
        self._R = Checked("R", deferred_covariance)
        self._returned: Any = None  # by the last live run

    @property
    def derived(self) -> list[str]:
        return self._attributes.derived

    @derived.setter
    def derived(self, names: list[str]) -> None:
        self._attributes.derived = names

    def take_returned(self) -> Any:
        """Return what their method returned in the call that has just been made."""
        returned, self._returned = self._returned, None
        return returned

    def _run(
        self,
        name: str,
        arguments: tuple[Sequence[Any], dict[str, Any]],
        seen: dict[str, Any],
        start: dict[str, Any],
        nested: Nested,
        live: bool,
        time: float,
    ) -> tuple[Belief, Outcome]:
        """Return the belief that their method makes of the `nested` one, and what else it did."""
        kf, own, belief = self.kf, self._own, nested.belief
        shown = own.shown(Instant(time, None, None, (), belief, belief), False)
        start = {key: value for key, value in shown.items() if key not in seen} | start
        size = len(belief.x)

        def method() -> tuple[Any, Belief]:
            returned = self._theirs(name)(*arguments[0], **arguments[1])
            x, P = (
                left_by(name, "x", kf.x, (size,), time),
                left_by(name, "P", kf.P, (size, size), time),
            )
            return returned, Belief(x, P, own.members_left(x, P, time))

        absent = self._attributes.not_yet_made(seen)
        try:
            self._engine.equations = own  # for its calls of super()
            after = run_method(self.state, method, seen, start, nested, live, absent)
        finally:
            self._engine.equations = self
        returned, result = after.returned
        if live:
            self._returned = returned
        attributes = self._attributes.left_by(after, seen)
        return self._carrying(result, attributes, name == "update", after.changed), after

    def _carrying(
        self, belief: Any, attributes: dict[str, Any], updated: bool, theirs: Collection[str] = ()
    ) -> Any:
        """Return the belief with the attributes, and with its copies unless they are `theirs`."""
        copies = zip(_COPIES[updated], (self.shaped(belief.x), belief.P), strict=True)
        ours = {name: value for name, value in copies if name not in theirs}
        return belief._replace(attributes=attributes | ours)

    # Steps.

    def step(self, *args: Any) -> MethodStep:
        inner = self._own.step(*args)
        return MethodStep(inner.dt, inner.continuous, None, *self._attributes.now(), inner)

    def their_step(self, dt: Any, arguments: Arguments) -> MethodStep:
        length, continuous = self.state.length(dt), self._own.continuous_model()
        step = MethodStep(length, continuous, kept(self.state, arguments), *self._attributes.now())
        return self.state.mark_live(step)

    def advance(self, belief: Any, step: Any, time: float, earlier: Array | None = None) -> Any:
        if not isinstance(step, MethodStep):
            return self._own.advance(belief, step, time, earlier)
        seen = self._attributes.seen_by(step, belief)
        if step.arguments is None:
            prior = self._own.advance(belief, self._inner_step(step, seen), time, earlier)
            return self._carrying(prior, seen, False)
        start = step_length(self.kf, seen, step.dt)
        if step.continuous is not None:
            start |= self._own.discrete_attributes(step.continuous, step.dt)
        arguments, nested = (
            filled(self.state, step.arguments, step.dt),
            Nested(time - step.dt, belief),
        )
        live = self.state.is_first_run(step)
        return self._run("predict", arguments, seen, start, nested, live, time)[0]

    def _inner_step(self, step: MethodStep, seen: dict[str, Any]) -> Any:
        if step.continuous is not None:
            return step.inner
        return rederived(step.inner, step.settings, seen, self._own)

    def part(self, step: Any, dt: float) -> Any:
        if not isinstance(step, MethodStep):
            return self._own.part(step, dt)
        return step._replace(dt=dt, inner=step.inner and self._own.part(step.inner, dt))

    def slope(self, belief: Any, instant: Instant) -> Array:
        step = instant.step
        if isinstance(step, MethodStep) and step.arguments is None:
            step = self._inner_step(step, self._attributes.seen_by(step, belief))
        if not isinstance(step, MethodStep):
            return self._own.slope(belief, instant._replace(step=step))

        def mean(x: Array) -> Array:
            members = None if belief.members is None else belief.members + (x - belief.x)
            return self.advance(belief._replace(x=x, members=members), step, instant.time).x

        return numerical_jacobian(mean, belief.x, belief.P, mean(belief.x))

    # Readings.

    def sensor(self, step: Any, previous: Any) -> Any:
        inner = self._own.sensor(_inner(step), _inner(previous))
        settings, edited = self._attributes.now()
        R = self._R.of(self.kf.R, self.kf.dim_z)
        if previous is None:  # the step to this instant has taken the user's edits in
            edited = ()
        elif isinstance(previous, MethodSensor) and not self._update.is_overridden:
            # This call may be fused ahead of the one that took an edit in.
            edited = tuple(dict.fromkeys((*(previous.edited or ()), *edited)))
        return MethodSensor(R, None, settings, inner, edited=edited)

    def call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        if not isinstance(sensor, MethodSensor):
            return self._own.call(z, R, sensor, options)
        if not isinstance(options, TheirUpdate):
            call = self._own.call(z, R, sensor.inner, options)
            return call._replace(sensor=sensor._replace(R=None, inner=call.sensor))
        if options.whole:
            channels = self.state.channels
            unknown = Readings(channels.all_rows, np.full(channels.size, np.nan))
            call = Call(unknown, sensor._replace(form="whole"), channels.size, follows=True)
        else:
            call = self._their_readings(z, R, sensor, options.arguments)
        sensor = call.sensor._replace(arguments=kept(self.state, options.arguments), inner=None)
        return call._replace(sensor=self.state.mark_live(sensor) if options.live else sensor)

    def _their_readings(self, z: Any, R: Any, sensor: MethodSensor, arguments: Arguments) -> Call:
        state, (args, kwargs, _) = self.state, arguments
        H = self._update.take("H", args, kwargs)[0]
        # filterpy's batch_filter passes the filter's own H, which is not another sensor.
        follows = H is not None and not same(H, sensor.settings.get("H"))
        follows |= any(map(callable, args)) or any(map(kwargs.get, ("hx", "Hx", "HJacobian")))
        try:
            size = state.size_of(z, R, follows)
            readings = state.channels_of(size).parse(z)
        except ValueError as error:
            raise NoReadings(*error.args) from error
        if R is not None and not same(R, sensor.R):
            readings = state.channels_of(size).parse(z, R)
        sensor = sensor._replace(R=usable(state.shared_noise(sensor.R, readings, size)))
        if len(readings.rows) == size and isinstance(z, _NUMBERS):
            sensor = sensor._replace(shape=np.shape(z))
        elif len(readings.rows) == size and type(z) in (list, tuple):
            sensor = sensor._replace(shape=np.shape(np.array(z, object)), form=type(z).__name__)
        return Call(readings, sensor, size, follows or size != state.channels.size)

    def fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        sensor = call.sensor
        if not isinstance(sensor, MethodSensor):
            return self._own.fuse(belief, call, time, layer)
        seen = self._attributes.seen_by(sensor, belief)
        if sensor.arguments is None:
            inner = rederived(sensor.inner, sensor.settings, seen, self._own)
            posterior, correction = self._own.fuse(belief, call._replace(sensor=inner), time, layer)
            results = reports.update_attributes(correction, call.size, self.kf.x.ndim == 2)
            return self._carrying(
                posterior, seen | {n: results[n] for n in results.keys() & RESULTS}, True
            ), correction

        live, nested = self.state.is_first_run(sensor), Nested(time, belief, layer)
        name = f"{type(self.kf).__name__}.update"
        if sensor.form == "whole":
            arguments, nested = (
                filled(self.state, sensor.arguments, None),
                nested._replace(screen=call.readings, live=live),
            )
            posterior, after = self._run("update", arguments, seen, {}, nested, live, time)
            correction = correction_of_whole_call(
                name, call, after, posterior.x - belief.x, option(self.kf, "valid")
            )
        else:
            call = call._replace(sensor=rederived(sensor, sensor.settings, seen, self._own))
            run = partial(self._run_update, call, seen, nested)
            posterior, correction = OpaqueUpdate(name, run, belief, call).fuse(live)
        if not self._own.keeps_members:
            posterior = posterior._replace(members=None)
        return posterior, correction

    def _run_update(
        self, call: Call, seen: dict[str, Any], nested: Nested, z: Array, R: Array, live: bool
    ) -> tuple[Belief, Outcome]:
        """Hand a complete vector and its covariance to their update."""
        sensor = call.sensor
        place, time = sensor.arguments.place, nested.time
        is_usual = call.size == self.kf.dim_z and same(R, sensor.R)

        def attempt(given: Any, start: dict[str, Any], live: bool) -> tuple[Belief, Outcome]:
            args, kwargs = filled(self.state, sensor.arguments, R.copy())
            arguments = [fresh(given), *args], kwargs
            return self._run("update", arguments, seen, start, nested, live, time)

        def run(given: Any) -> tuple[Belief, Outcome]:
            # What they write to self.R is kept, unless it has to carry this layer's noise.
            by_attribute = place is None and not is_usual
            if place == "R" and "R" not in self._update.names and not is_usual:
                report = attempt(given, {}, False)[1].report  # do they hand their **kwargs on?
                by_attribute = not (report and report[2] and report[2].readings.R is not None)
            return attempt(given, {"R": R} if by_attribute else {}, live)

        if sensor.shape is None:
            return run(self.shaped(z))
        given = z.reshape(sensor.shape)
        if sensor.form == "array":
            return run(given if sensor.shape else z.item())
        try:
            return run(given.tolist() if sensor.form == "list" else tuple(given.tolist()))
        except (ModelError, TypeError, ValueError, AttributeError):  # it is written for arrays
            return run(self.shaped(z))

    def must_follow(self, instant: Instant, call: Call) -> bool:
        # Their update may depend on the order of complete vectors, as it did before the mixin.
        return _is_theirs(call.sensor) and any(
            len(other.readings.rows) == len(call.readings.rows) == call.size
            for other in instant.calls[-MOST_LAYERS_SORTED:]
        )

    def alike(self, a: Any, b: Any) -> bool:
        if not (_is_theirs(a) or _is_theirs(b)):
            return self._own.alike(_inner(a), _inner(b))
        return type(a) is type(b) and same(_essence(a), _essence(b))

    # The rest is the filter's own.

    def first_belief(self, x: Array, P: Array, time: float) -> Any:
        return self._own.first_belief(x, P, time)._replace(attributes=self._attributes.at_start())

    def shown(self, instant: Instant, updated: bool) -> dict[str, Any]:
        attributes = self._own.shown(instant._replace(step=_inner(instant.step)), updated)
        carried = instant.posterior.attributes
        if carried and self.kf.project is None and (instant.calls or not updated):
            # Their method may have gone on to change x and P after filterpy took its copies.
            attributes |= {name: fresh(carried[name]) for name in _COPIES[updated]}
        return self._attributes.to_show(instant.posterior) | attributes

    def jump(self, belief: Any, jump: Jump, time: float) -> Any:
        return self._carrying(self._own.jump(belief, jump, time), belief.attributes or {}, True)

    def projected(self, belief: Any, time: float) -> Any:
        return self._own.projected(belief, time)._replace(attributes=belief.attributes)

    def smoothed(self, instants: Sequence[Instant]) -> list[tuple[Array, Array]]:
        if self._own.keeps_members:  # an ensemble needs no slopes
            return self._own.smoothed(instants)
        return super().smoothed(instants)

    def moved(self, x: Array, change: Array, time: float) -> Array:
        return self._own.moved(x, change, time)

    def configuration(self) -> dict[str, Any]:
        return self._own.configuration()


def _inner(record: Any) -> Any:
    """Return the filter's own step or sensor within a record, if it has one."""
    return record.inner if isinstance(record, MethodStep | MethodSensor) else record


def _is_theirs(sensor: Any) -> bool:
    return isinstance(sensor, MethodSensor) and sensor.arguments is not None


def _essence(sensor: MethodSensor) -> tuple[Any, ...]:
    """Return what decides the meaning of their readings, which a count that they keep does not."""
    args, kwargs, _ = sensor.arguments or ((), {}, None)
    kwargs = {"H": sensor.settings.get("H"), **{k: v for k, v in kwargs.items() if v is not None}}
    return sensor.R, [arg for arg in args if arg is not None], kwargs
