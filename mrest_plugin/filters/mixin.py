"""Multirate handling for a filterpy subclass that already exists."""

from __future__ import annotations

import inspect
from abc import ABCMeta
from functools import lru_cache, partial
from typing import Any, Self, cast

from ..core.checks import as_number
from ..core.errors import InputError, ModelError
from .base import MultirateFilter
from .engine.engine import Engine
from .engine.methods import is_setting
from .engine.records import RECORDS
from .engine.snapshots import fresh
from .engine.state import is_no_length
from .ensemble import MultirateEnsembleKalmanFilter
from .extended import MultirateExtendedKalmanFilter
from .kalman import MultirateKalmanFilter
from .overrides.equations import MethodEquations, NoReadings, TheirUpdate
from .overrides.records import Arguments
from .overrides.signatures import Signature
from .unscented import MultirateUnscentedKalmanFilter

_ADAPTERS = {
    adapter.__bases__[-1]: adapter
    for adapter in (
        MultirateKalmanFilter,
        MultirateExtendedKalmanFilter,
        MultirateUnscentedKalmanFilter,
        MultirateEnsembleKalmanFilter,
    )
}
_NOT_GIVEN: Any = object()


class _BetweenUserAndHost(ABCMeta):
    """Puts the matching multirate filter between a user's class and its filterpy base."""

    def __new__(mcls, name: str, bases: tuple[type, ...], *args: Any, **kwargs: Any) -> Any:
        for place, base in enumerate(bases):
            host = next((host for host in _ADAPTERS if issubclass(base, host)), None)
            if host is None or isinstance(base, mcls):
                continue
            if not any(isinstance(earlier, mcls) for earlier in bases[:place]):
                raise InputError(
                    f"MultirateMixin must come before {base.__name__} in {name}'s bases"
                )
            if not any(issubclass(other, MultirateFilter) for other in bases):
                bases = (*(other for other in bases if other is not host), _ADAPTERS[host])
            break
        return super().__new__(mcls, name, bases, *args, **kwargs)


class MultirateMixin(metaclass=_BetweenUserAndHost):
    """Gives an existing subclass of a filterpy filter partial, late and withdrawn readings.

    List it first. The new class is also an instance of the matching multirate filter, and has all
    its methods. The subclass's own `predict`, `update` and `predict_x` are kept, and are called
    again on replay, with their arguments and the filter's numeric attributes as they were then.
    What `predict` and `update` themselves write is worked out anew. So they may write to `x`, `P`
    or `R` freely, but should not act on anything outside the filter.

    Parameters
    ----------
    *args, **kwargs
        For the subclass's constructor.
    dt, t0, channels, max_delay, gate, project, valid, relative_noise : optional
        As for `MultirateKalmanFilter`, and likewise the other filters' further keywords. The
        default `dt` is the subclass's attribute of that name, or else 1.

    Examples
    --------
    >>> class LateRobot(MultirateMixin, RobotEKF):  # doctest: +SKIP
    ...     pass
    >>> ekf = LateRobot(dt=0.1, channels=["heading", "east", "north"])  # doctest: +SKIP
    """

    _multirate: Engine

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if not issubclass(cls, MultirateFilter):
            raise InputError(
                f"MultirateMixin needs a subclass of one of {[h.__name__ for h in _ADAPTERS]}, "
                f"got the bases {[base.__name__ for base in cls.__bases__]}"
            )
        self = super().__new__(cls)
        engine, signatures = self._multirate, _signatures(cls)
        if any(signature.is_overridden for signature in signatures):
            if engine.own.records is not RECORDS:
                raise InputError(f"MultirateMixin cannot replay the methods of a {engine.own.kind}")
            behind = super(MultirateMixin, self)
            engine.equations = MethodEquations(engine, partial(getattr, behind), *signatures)
        return self

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        engine, constructor = self._multirate, super().__init__
        if constructor.__module__.startswith("mrest_plugin."):
            constructor(*args, **kwargs)
            return
        adapter = next(adapter for adapter in _ADAPTERS.values() if isinstance(self, adapter))
        theirs = inspect.signature(constructor).parameters
        ours = {
            name: kwargs[name] if name in theirs else kwargs.pop(name)
            for name, parameter in inspect.signature(vars(adapter)["__init__"]).parameters.items()
            # A keyword that their constructor names is theirs, but for dt, which means one thing.
            if parameter.kind is parameter.KEYWORD_ONLY
            and name in kwargs
            and (name not in theirs or name == "dt")
        }
        if "dt" in theirs and is_no_length(ours.get("dt")):
            ours.pop("dt", None)
        engine.reset()
        constructor(*args, **kwargs)
        state = engine.state
        if state.configured:  # their constructor reached ours, and may have passed keywords on
            named = state.channels.names if state.channels.named else None
            ours = {"t0": state.t0, "max_delay": state.max_delay, "channels": named, **ours}
        engine.configure(**ours)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Call the subclass's `predict`, and move the clock on by `dt`."""
        engine, signature = self._multirate, _signatures(type(self))[0]
        equations, behind = cast(MethodEquations, engine.equations), cast(Any, super())
        if not signature.is_overridden or engine.state.nested is not None:
            return behind.predict(*args, **kwargs)
        engine.state.offer((*args, *kwargs.values()))
        engine.predict(equations.their_step(*signature.take("dt", args, kwargs)))
        return equations.take_returned()

    def update(self, z: Any = _NOT_GIVEN, *args: Any, t: float | None = None, **kwargs: Any) -> Any:
        """Call the subclass's `update` for readings sampled at `t`.

        If its first argument holds the filter's channels, that may be partial. Any other arguments
        are handed over as they are.
        """
        engine, signature = self._multirate, _signatures(type(self))[1]
        behind = cast(Any, super())
        first = next(iter(signature.names), "z")
        if first in kwargs and not args and first not in signature.keywords:
            if z is not _NOT_GIVEN:
                kwargs["z"] = z  # another of their parameters, as in update(x, y, z)
            z = kwargs.pop(first)
        given = () if z is _NOT_GIVEN else (z, *args)
        is_recorded = signature.is_overridden and engine.state.nested is None
        if t is not None and ("t" in signature.names or not is_recorded):
            kwargs["t"] = t
        if not is_recorded:
            return behind.update(*given, **kwargs)
        engine.state.offer((*args, *kwargs.values()))
        if z is None:
            returned = _with_none(self, behind.update, given, kwargs) if t is None else None
            engine.update(None, None, t)
            return returned
        return _recorded_update(engine, signature, given, kwargs, t)


def _recorded_update(
    engine: Engine, signature: Signature, given: tuple[Any, ...], kwargs: dict[str, Any], t: Any
) -> Any:
    """Take the first argument for the readings, or failing that hand the whole call over."""
    live = t is None or as_number("t", t) >= engine.state.t
    whole = TheirUpdate(Arguments(given, kwargs, None), live, whole=True)
    if not given:
        engine.update(given, None, t, whole)
    else:
        R, others = signature.take("R", given[1:], kwargs)
        try:
            engine.update(given[0], R, t, TheirUpdate(others, live))
        except NoReadings as refusal:
            try:
                engine.update(given, None, t, whole)
            except InputError:
                raise
            except (ModelError, TypeError, ValueError) as error:
                raise InputError(*refusal.args) from error  # neither they nor we can read it
    return cast(MethodEquations, engine.equations).take_returned()


@lru_cache(maxsize=64)
def _signatures(cls: type) -> tuple[Signature, Signature]:
    """Return those of the `predict` and `update` that the mixin stands in front of."""
    behind = cls.__mro__[cls.__mro__.index(MultirateMixin) + 1 :]
    predicts, updates = (
        [getattr(base, name) for base in behind if name in vars(base)]
        for name in ("predict", "update")
    )
    return Signature(predicts, skipped=1), Signature(updates, skipped=2)


def _with_none(kf: Any, update: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Call their update with None. If it has no meaning for that, undo what it began."""
    before = {
        name: fresh(value) if name in ("x", "P") or is_setting(name, value) else value
        for name, value in vars(kf).items()
    }
    try:
        return update(*args, **kwargs)
    except (TypeError, ValueError, AttributeError):
        kf.__dict__ = before
        return None
