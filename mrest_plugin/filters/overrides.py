"""Records and replays a user's own `predict` and `update`, whatever they do inside."""

from __future__ import annotations

import inspect
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.checkpoint import same
from ..core.checks import Array, as_number
from .base import MultirateFilter
from .engine import MOST_LAYERS_SORTED
from .functions import numerical_jacobian
from .methods import left_by, run_method, settings_of
from .opaque_update import OpaqueUpdate
from .records import RECORDS, Belief, Call, Continuous, Correction, Instant
from .snapshots import deferred_covariance, frozen, usable

_NUMBERS: Any = (np.ndarray, np.number, float, int)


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
    shape: tuple[int, ...] | None = None  # of z as it was given, if as a complete vector


if TYPE_CHECKING:
    _Filter = MultirateFilter
else:
    _Filter = object  # the filter comes after the user's class among the bases


class OverriddenMethods(_Filter):
    """The part of `MultirateMixin` that stands in front of the user's methods."""

    _records = (*RECORDS, Arguments, MethodStep, MethodSensor)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Call the subclass's `predict`, and move the clock on by `dt`."""
        if not self._intercepts("predict"):
            return self._theirs("predict")(*args, **kwargs)
        dt, arguments = self._take("dt", "predict", args, kwargs)
        self._offer(*args, *kwargs.values())
        step = MethodStep(self._length(dt), self._continuous_model(), arguments, settings_of(self))
        self._memo["live"] = step
        self._predict(step)
        return self._memo.pop("returned", None)

    def update(self, z: Any, *args: Any, t: float | None = None, **kwargs: Any) -> Any:
        """Call the subclass's `update` for readings sampled at `t`, which may be partial."""
        if not self._intercepts("update"):
            return self._theirs("update")(z, *args, **kwargs, **({} if t is None else {"t": t}))
        if z is None and t is None and self._takes_none(args, kwargs):
            returned = self._theirs("update")(None, *args, **kwargs)
            self._update(None, None, None)
            return returned
        R, arguments = self._take("R", "update", args, kwargs, skip=1)
        self._offer(*args, *kwargs.values())
        self._update(z, R, t, (arguments, t is None or as_number("t", t) >= self.t))
        return self._memo.pop("returned", None)

    def _takes_none(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Try on a scratch state whether their update has a meaning for None, as filterpy's has."""
        try:
            run_method(
                self, {}, {"_t0": self.t}, lambda: self._theirs("update")(None, *args, **kwargs)
            )
        except (TypeError, ValueError, AttributeError):
            return False
        return True

    def _theirs(self, name: str) -> Any:
        return getattr(super(), name)

    def _intercepts(self, name: str) -> bool:
        return not self._nested and _is_users(type(self).__mro__, name)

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
        if live:
            self._memo["returned"] = after["_returned"]
        return Belief(x, P, members), after

    def _advance(self, belief: Any, step: Any, time: float) -> Any:
        if not isinstance(step, MethodStep):
            return super()._advance(belief, step, time)
        start: dict[str, Any] = {"_t0": time - step.dt}
        if step.dt != step.settings.get("dt"):
            start["dt"] = step.dt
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
        H = self._take("H", "update", arguments.args, arguments.kwargs, skip=1)[0]
        # filterpy's batch_filter passes the filter's own H, which is not another sensor.
        if H is not None and same(H, sensor.settings.get("H")):
            H = None
        follows = H is not None or any(map(callable, arguments.args))
        follows |= any(arguments.kwargs.get(name) for name in ("hx", "Hx", "HJacobian"))
        size = self._size_of(z, R, follows)
        readings = self._channels_of(size).parse(z, None if same(R, sensor.R) else R)
        noise = self._shared_noise(sensor.R, readings, size)
        shape = np.shape(z) if isinstance(z, _NUMBERS) and len(readings.rows) == size else None
        sensor = MethodSensor(usable(noise), arguments, sensor.settings, None, shape)
        if live:
            self._memo["live update"] = sensor
        return Call(readings, sensor, size, follows or size != self._channels.size)

    def _must_follow(self, instant: Instant, call: Call) -> bool:
        # Their update may depend on the order of complete vectors, as it did before the mixin.
        repeated = isinstance(call.sensor, MethodSensor) and any(
            len(other.readings.rows) == len(call.readings.rows) == call.size
            for other in instant.calls[-MOST_LAYERS_SORTED:]
        )
        return repeated or super()._must_follow(instant, call)

    @staticmethod
    def _alike(a: Any, b: Any) -> bool:
        if isinstance(a, MethodSensor) and isinstance(b, MethodSensor):
            # A count that their update keeps must not part readings that belong together.
            return same(_essence(a), _essence(b))
        return type(a) is type(b) and same(a, b)

    def _fuse(self, belief: Any, call: Call, time: float, layer: int) -> tuple[Any, Correction]:
        sensor = call.sensor
        if not isinstance(sensor, MethodSensor) or sensor.arguments is None:
            return super()._fuse(belief, call, time, layer)
        arguments, size = sensor.arguments, call.size
        layout = (size, 1) if self.x.ndim == 2 else (size,)
        shape = layout if sensor.shape is None else sensor.shape

        def run(z: Array, R: Array, live: bool) -> tuple[Any, dict[str, Any]]:
            start = {"_t0": time, "_layer": layer, "y": np.zeros(layout)}
            start.update(S=np.zeros((size, size)), K=np.zeros((self.dim_x, size)))
            # What they write to self.R is kept, unless it has to carry this layer's noise.
            if arguments.place is None and (size != self.dim_z or not same(R, sensor.R)):
                start["R"] = R
            args, kwargs = arguments.filled(R.copy())
            given = z.reshape(shape) if shape else z.item()
            return self._run("update", belief, sensor, start, live, time, (given, *args), kwargs)

        live = self._memo.get("live update") is sensor and bool(self._memo.pop("live update"))
        return OpaqueUpdate(f"{type(self).__name__}.update", run, belief, call).fuse(live)


def _essence(sensor: MethodSensor) -> tuple[Any, ...]:
    """Return what decides the meaning of a sensor's readings."""
    args, kwargs, _ = sensor.arguments or ((), {}, None)
    kwargs = {"H": sensor.settings.get("H"), **{k: v for k, v in kwargs.items() if v is not None}}
    return sensor.R, [arg for arg in args if arg is not None], kwargs


def _owners(mro: tuple[type, ...], method: str) -> list[type]:
    """Return the classes behind the mixin that define a method."""
    return [base for base in mro[mro.index(OverriddenMethods) + 1 :] if method in vars(base)]


@lru_cache(maxsize=64)
def _is_users(mro: tuple[type, ...], method: str) -> bool:
    return not _owners(mro, method)[0].__module__.startswith("mrest_plugin.")


@lru_cache(maxsize=64)
def _parameter(mro: tuple[type, ...], method: str, name: str) -> tuple[int | None, bool, Any]:
    """Return a parameter's position in their method, whether that names it, and its default."""
    for depth, owner in enumerate(_owners(mro, method)):
        parameters = list(inspect.signature(vars(owner)[method]).parameters.values())[1:]
        for position, parameter in enumerate(parameters):
            if parameter.name == name:
                default = parameter.default if isinstance(parameter.default, float | int) else None
                by_position = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
                return position if by_position else None, depth == 0, default
        if not any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            break
    return None, False, None
