"""Records and replays a user's own `predict` and `update`, whatever they do inside."""

from __future__ import annotations

import inspect
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core import gaussian
from ..core.checkpoint import same
from ..core.checks import Array, as_number
from ..core.errors import InputError, ModelError
from ..core.readings import Readings
from .base import MultirateFilter
from .functions import numerical_jacobian
from .fusion import weigh, widened
from .methods import left_by, run_method, settings_of
from .records import RECORDS, Belief, Call, Continuous, Correction, Instant
from .snapshots import deferred_covariance, frozen, usable

# Noise this many times larger leaves a reading no weight, to double precision.
_IGNORED = 1e60


class Arguments(NamedTuple):
    """A call's arguments, and the position or keyword of the one that a replay fills in."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    place: int | str | None

    def filled(self, value: Any) -> tuple[list[Any], dict[str, Any]]:
        args, kwargs = list(frozen(self.args)), frozen(self.kwargs)
        if isinstance(self.place, int):
            args[self.place] = value
        elif self.place is not None:
            kwargs[self.place] = value
        return args, kwargs


class MethodStep(NamedTuple):
    """A call of the user's `predict`."""

    dt: float
    continuous: Continuous | None
    arguments: Arguments
    settings: dict[str, Any]


class MethodSensor(NamedTuple):
    """What the user's `update` needs. `inner` serves the filter's other kinds of update."""

    R: Any
    arguments: Arguments | None
    settings: dict[str, Any]
    inner: Any = None


if TYPE_CHECKING:
    _Filter = MultirateFilter
else:
    _Filter = object  # the filter comes after the user's class among the bases


class OverriddenMethods(_Filter):
    """The part of `MultirateMixin` that stands in front of the user's methods."""

    _records = (*RECORDS, Arguments, MethodStep, MethodSensor)

    def predict(self, *args: Any, **kwargs: Any) -> None:
        """Call the subclass's `predict`, and move the clock on by `dt`."""
        if not self._intercepts("predict"):
            return self._theirs("predict")(*args, **kwargs)
        dt, arguments = self._take("dt", "predict", args, kwargs)
        self._offer(*args, *kwargs.values())
        step = MethodStep(self._length(dt), self._continuous_model(), arguments, settings_of(self))
        self._memo["live"] = step
        return self._predict(step)

    def update(self, z: Any, *args: Any, t: float | None = None, **kwargs: Any) -> None:
        """Call the subclass's `update` for readings sampled at `t`, which may be partial."""
        if not self._intercepts("update"):
            return self._theirs("update")(z, *args, **kwargs, **({} if t is None else {"t": t}))
        R, arguments = self._take("R", "update", args, kwargs, skip=1)
        self._offer(*args, *kwargs.values())
        return self._update(z, R, t, (arguments, t is None or as_number("t", t) >= self.t))

    def _theirs(self, name: str) -> Any:
        return getattr(super(), name)

    def _intercepts(self, name: str) -> bool:
        return not self._nested and not self._theirs(name).__module__.startswith("mrest_plugin.")

    def _has_own_step(self) -> bool:
        return self._intercepts("predict") or self._theirs("_has_own_step")()

    def _take(
        self, name: str, method: str, args: tuple[Any, ...], kwargs: dict[str, Any], skip: int = 0
    ) -> tuple[Any, Arguments]:
        """Return the argument `name`, and the others. A method that lacks it gets an attribute."""
        position, named, default = _parameter(type(self).__mro__, method, name)
        if position is not None and (place := position - skip) < len(args):
            others = frozen((*args[:place], None, *args[place + 1 :]))
            return args[place], Arguments(others, frozen(kwargs), place)
        kwargs = dict(kwargs)
        value = kwargs.pop(name, default)
        needed = named and (value is not None or name == "dt")
        return value, Arguments(frozen(args), frozen(kwargs), name if needed else None)

    def _run(
        self, method: str, belief: Any, record: Any, start: Any, live: bool, *call: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Return the belief that their method makes of `belief`, and the attributes it left."""
        time, args, kwargs = call
        shown = self._published(Instant(time, None, None, (), belief, belief), False)
        after, written = run_method(
            self,
            record.settings,
            {**shown, **start},
            lambda: self._theirs(method)(*args, **kwargs),
            live,
        )
        x = left_by(method, after, "x", (self.dim_x,), time)
        P = left_by(method, after, "P", (self.dim_x, self.dim_x), time)
        members = belief.members
        if members is not None:
            members = left_by(method, after, "sigmas", members.shape, time)
        self._keep_written(record, written)
        return Belief(x, P, members), after

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        if not isinstance(step, MethodStep):
            return super()._advance(belief, step, time)
        start: dict[str, Any] = {"dt": step.dt, "_t0": time - step.dt}
        if step.continuous is not None:
            start.update(self._discrete_attributes(step.continuous, step.dt))
        live = self._memo.pop("live", None) is step
        args, kwargs = step.arguments.filled(step.dt)
        return self._run("predict", belief, step, start, live, time, args, kwargs)[0]

    def _part(self, step: Any, dt: float) -> Any:
        return step._replace(dt=dt) if isinstance(step, MethodStep) else super()._part(step, dt)

    def _slope(self, belief: Any, instant: Instant) -> Array:
        if not isinstance(instant.step, MethodStep):
            return super()._slope(belief, instant)

        def mean(x: Array) -> Array:
            members = None if belief.members is None else belief.members + (x - belief.x)
            return self._advance(Belief(x, belief.P, members), instant.step, instant.time).x

        return numerical_jacobian(mean, belief.x, belief.P, mean(belief.x))

    def _sensor(self, step: Any, previous: Any) -> Any:
        inner = super()._sensor(step, getattr(previous, "inner", previous))
        if not self._intercepts("update"):
            return inner
        R = self._memo.checked("R", self.R, deferred_covariance, self.dim_z)
        return MethodSensor(R, None, settings_of(self), inner)

    def _call(self, z: Any, R: Any, sensor: Any, options: Any) -> Call:
        if not isinstance(sensor, MethodSensor):
            return super()._call(z, R, sensor, options)
        if type(options) is not tuple:
            return super()._call(z, R, sensor.inner, options)
        arguments, live = options
        # filterpy's batch_filter passes the filter's own H, which is not another sensor.
        kwargs = {
            name: value
            for name, value in arguments.kwargs.items()
            if not (name == "H" and same(value, sensor.settings.get("H")))
        }
        follows = any(map(callable, arguments.args)) or any(
            kwargs.get(name) is not None for name in ("H", "hx", "Hx", "HJacobian")
        )
        size = self._size_of(z, R, follows)
        readings = self._channels_of(size).parse(z, None if same(R, sensor.R) else R)
        noise = self._shared_noise(sensor.R, readings, size)
        sensor = MethodSensor(usable(noise), arguments, sensor.settings)
        if live:
            self._memo["live update"] = sensor
        return Call(readings, sensor, size, follows or size != self._channels.size)

    @staticmethod
    def _alike(a: Any, b: Any) -> bool:
        if isinstance(a, MethodSensor) and isinstance(b, MethodSensor):
            # A count that their update keeps must not part readings that belong together.
            return same(
                (a.R, a.arguments, a.settings.get("H")), (b.R, b.arguments, b.settings.get("H"))
            )
        return type(a) is type(b) and same(a, b)

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        if not isinstance(call.sensor, MethodSensor):
            return super()._fuse(belief, call, time, layer)
        readings, R = call.readings, call.readings.noise(call.sensor.R)
        live = self._memo.get("live update") is call.sensor and bool(self._memo.pop("live update"))
        screened = readings.gate is not None or readings.below is not None
        run = belief, call, time, layer
        result, found = self._fuse_numbers(*run, readings, R, live and not screened)
        if not screened:
            return result, found
        if not found.S.any() and not same(result.x, belief.x):
            raise InputError(
                f"a gate and Below need the self.y and self.S of {type(self).__name__}.update, "
                "which does not set them"
            )
        # Their update has told us the residual. Now give it only what is left of the readings.
        correction = weigh(readings, found.y, found.S, found.cross)
        used = np.flatnonzero(correction.K.any(axis=0))
        if not len(used):
            return belief, correction
        if correction.stand_in is not None:
            readings = readings._replace(values=readings.values - found.y + correction.stand_in)
        R = widened(R, correction)[np.ix_(used, used)]
        result, found = self._fuse_numbers(*run, readings.select(used.tolist()), R, live)
        return result, correction._replace(shift=found.shift)

    def _fuse_numbers(
        self,
        belief: Any,
        call: Call,
        time: float,
        layer: int,
        readings: Readings,
        R: Array,
        live: bool,
    ) -> tuple[Any, Correction]:
        """Have their update fuse some of a vector's channels."""
        rows, size = list(readings.rows), call.size

        def attempt(filler: float, noise: Array, live: bool) -> tuple[Any, dict[str, Any]]:
            z = np.full(size, filler)
            z[rows], noise[np.ix_(rows, rows)] = readings.values, R
            args, kwargs = call.sensor.arguments.filled(noise.copy())
            shape = (size, 1) if self.x.ndim == 2 else (size,)
            start = {"R": noise, "_t0": time, "_layer": layer, "y": np.zeros(shape)}
            start.update(S=np.zeros((size, size)), K=np.zeros((self.dim_x, size)))
            call_with = time, (z.reshape(shape), *args), kwargs
            return self._run("update", belief, call.sensor, start, live, *call_with)

        if len(rows) == size:
            result, after = attempt(0.0, np.eye(size), live)
        else:
            result, after = self._partial(attempt, size, np.abs(R).max(), live)
        return result, _correction_from(after, readings, size, result.x - belief.x)

    def _partial(self, attempt: Any, size: int, scale: float, live: bool) -> tuple[Any, Any]:
        """Leave channels out with NaN if their update passes that on, else with vast noise."""
        try:
            with np.errstate(invalid="ignore"):
                result, after = attempt(np.nan, np.eye(size), False)
            if after["_report"] is not None:
                return attempt(np.nan, np.eye(size), True) if live else (result, after)
        except (ModelError, ValueError):
            pass  # their own algebra met the NaN; an error that has another cause comes again below
        vast = _IGNORED * max(scale, 1.0)
        other = attempt(1.0, vast * np.eye(size), False)[0]
        result, after = attempt(0.5, vast * np.eye(size), live)
        if not np.allclose(result.x, other.x, rtol=1e-9, atol=1e-20):
            raise InputError(
                f"z must have every channel: {type(self).__name__}.update neither passes NaN on to "
                "super().update nor weighs readings by self.R, so none can be left out"
            )
        return result, after


def _correction_from(
    after: dict[str, Any], readings: Readings, size: int, moved: Array
) -> Correction:
    """Read the result from the attributes that filterpy's updates set."""
    rows = list(readings.rows)
    y, S, K = np.zeros(size), np.zeros((size, size)), np.zeros((len(moved), size))
    for name, array in (("y", y), ("S", S), ("K", K)):
        if np.size(after[name]) == array.size:
            array[...] = np.reshape(after[name], array.shape)
    y, S, K = y[rows], S[np.ix_(rows, rows)], K[:, rows]
    shift = K.dot(y) if K.any() and moved.any() else moved  # `moved` may hold an angle's wrap
    return Correction(readings, y, S, gaussian.inverse(S), K, shift, None, K.dot(S))


@lru_cache(maxsize=64)
def _parameter(mro: tuple[type, ...], method: str, name: str) -> tuple[int | None, bool, Any]:
    """Return a parameter's position in their method, whether that names it, and its default."""
    later = mro[mro.index(OverriddenMethods) + 1 :]
    for depth, function in enumerate(vars(base)[method] for base in later if method in vars(base)):
        parameters = list(inspect.signature(function).parameters.values())[1:]
        for position, parameter in enumerate(parameters):
            if parameter.name == name:
                default = parameter.default if isinstance(parameter.default, float | int) else None
                by_position = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
                return position if by_position else None, depth == 0, default
        if not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            break
    return None, False, None
